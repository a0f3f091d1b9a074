"""Many numbers as text at once. Python's own formatting would take as long as the filter that made them."""

from collections.abc import Sequence
from math import floor, isfinite, log10

import numpy as np
from numpy.typing import NDArray

from streamod.numerics.jit import Flags, Floats, Integers, kernel

_DECIMALS = 13
_WIDTH = _DECIMALS + 8  # sign, digit, point, decimals, e, sign, two digits, separator
_SPACE, _MINUS, _PLUS, _POINT, _E, _ZERO, _LINE_END = b" -+.e0\n"
_MOST_DIGITS = 16
_TEN = np.uint64(10)  # unsigned division is quicker
_POWERS = np.array([float(f"1e{power}") for power in range(-120, 121)])


def scientific_rows(values: Floats, separators: bytes) -> list[bytes]:
    """Each row as `"% .13e"` would have it, to one in the last digit, with a separator after each column."""
    text = np.empty((*values.shape, _WIDTH), np.uint8)
    text[:, :, -1] = np.frombuffer(separators, np.uint8)
    if not _write(np.ascontiguousarray(values).ravel(), _POWERS, text.reshape(-1, _WIDTH)):
        return [b"".join(b"% .13e%c" % pair for pair in zip(row, separators, strict=True)) for row in values.tolist()]
    return text.reshape(len(values), -1).view(f"S{values.shape[1] * _WIDTH}").ravel().tolist()  # type: ignore[no-any-return]


def fixed_rows(values: Floats, decimals: Sequence[int]) -> list[bytes]:
    """Each row as `" %.Nf"` would have it for each column, to one in the last digit, and a line end."""
    scaled = np.abs(values) * 10.0 ** np.array(decimals)
    if not (scaled < 2**53).all():
        line = b"".join(b" %%.%df" % count for count in decimals) + b"\n"
        return [line % tuple(row) for row in values.tolist()]
    text = np.zeros((len(values), len(decimals) * (_MOST_DIGITS + 3) + 1), np.uint8)
    _write_fixed(
        np.rint(scaled).astype(np.int64, order="C"), np.ascontiguousarray(values < 0), np.array(decimals), text
    )
    return text.view(f"S{text.shape[1]}").ravel().tolist()  # type: ignore[no-any-return]


@kernel
def _write_fixed(scaled: Integers, is_negative: Flags, decimals: Integers, text: NDArray[np.uint8]) -> None:
    for row, line in enumerate(text):
        at = 0
        for column, count in enumerate(decimals):
            line[at], line[at + 1] = _SPACE, _MINUS
            at += 1 + is_negative[row, column]
            digits, length = np.uint64(scaled[row, column]), count + 1
            while _POWERS[120 + length] <= digits:
                length += 1
            for place in range(at + length, at - 1, -1):
                if place == at + length - count:
                    line[place] = _POINT
                else:
                    line[place], digits = _ZERO + digits % _TEN, digits // _TEN
            at += length + 1
        line[at] = _LINE_END


@kernel
def _write(values: Floats, powers: Floats, text: NDArray[np.uint8]) -> bool:
    """False if a value has no exponent of two digits."""
    for index, value in enumerate(values):
        size, line = abs(value), text[index]
        if not isfinite(size) or (size > 0 and not 1e-98 < size < 1e98):
            return False
        exponent = floor(log10(size)) if size > 0 else 0
        exponent -= 0 < size < powers[120 + exponent]  # the logarithm may have rounded up
        digits = round(size * powers[120 + _DECIMALS - exponent])
        if digits >= 10 ** (_DECIMALS + 1):
            digits, exponent = digits // 10, exponent + 1
        rest = np.uint64(digits)
        for place in range(_DECIMALS + 2, 2, -1):
            line[place], rest = _ZERO + rest % _TEN, rest // _TEN
        line[0], line[1], line[2] = _MINUS if value < 0 else _SPACE, _ZERO + rest, _POINT
        line[_WIDTH - 5], line[_WIDTH - 4] = _E, _MINUS if exponent < 0 else _PLUS
        line[_WIDTH - 3], line[_WIDTH - 2] = _ZERO + abs(exponent) // 10, _ZERO + abs(exponent) % 10
    return True
