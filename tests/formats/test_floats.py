"""The kernel's text of a double against msgspec's, which is by another method (Ryū)."""

import msgspec
import numpy as np
import pytest

from streamod.formats.wire.floats import MAX_CHARS, SPARE_CHARS, write_float

RANDOM = np.random.default_rng(1)
POWERS = np.concatenate([np.ldexp(1.0, np.arange(-1074, 1024)), [float(f"1e{k}") for k in range(-323, 309)]])
SAMPLES = {
    "any bits": RANDOM.integers(0, 2**64, 40_000, np.uint64).view(float),
    "near the plain form's limits": RANDOM.normal(size=40_000) * 10.0 ** RANDOM.integers(-8, 19, 40_000),
    "few digits": np.array([float(f"{digits}e{k}") for digits in (1, 5, 12, 105, 99_999) for k in range(-30, 30)]),
    "powers, and their neighbours": np.concatenate([POWERS, np.nextafter(POWERS, 0), np.nextafter(POWERS, np.inf)]),
    "subnormal": np.arange(3000).view(float),
    "ties": np.concatenate([2.0**53 + 2 * np.arange(999), 2.0**50 + np.arange(999) / 4]),
    "special": np.array([0.0, -0.0, np.nan, np.inf, -np.inf, np.finfo(float).max, np.finfo(float).min]),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_double_is_written_as_msgspec_writes_it(name):
    text, values = np.zeros(SPARE_CHARS + 8, np.uint8), SAMPLES[name].tolist()
    written = [text[: write_float(value, text, 0)].tobytes() for value in values]
    assert written == list(map(msgspec.json.encode, values))
    assert max(map(len, written)) <= MAX_CHARS
    assert not text[SPARE_CHARS:].any()
