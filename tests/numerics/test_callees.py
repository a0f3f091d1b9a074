"""Kernels that call kernels, and what is shown while they are compiled."""

import numpy as np

from streamod.numerics.compile_progress import PROGRESS
from streamod.numerics.jit import kernel

twice = None  # made a kernel by the test, once it has named the cache


def compile_both():
    """Anew, as another process would. Returns the fractions that were shown."""
    global twice
    twice, shown = kernel(doubled), []
    with PROGRESS.shown_by(shown.append):
        caller = kernel(both)
        caller._cache.disable()
        assert caller(np.array([1.25]), np.array([2**60 + 1])) == (2.5, 2**61 + 2)
    return shown


def test_a_callee_serves_each_type_and_python_too_and_is_compiled_once(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMOD_CACHE", str(tmp_path))
    first, _, second, last = compile_both()
    assert 0 < first <= second < 1
    assert (twice(0.25), last) == (0.5, None)
    assert compile_both() == []


def doubled(number):
    return 2 * number


def both(floats, integers):
    return twice(floats[0]), twice(integers[0])
