"""A double as the shortest decimal that reads back as it, for kernels: the Schubfach method (Giulietti 2020).

A double c 2^q stands for all the reals that round to it. With 10^k the largest power of ten that is no wider than that
interval, it holds at most one multiple of 10^(k+1), and at least one of the two multiples of 10^k around the double.
"""

from collections.abc import Callable
from math import isfinite
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import types
from numpy import uint64
from numpy.typing import NDArray

from streamod.numerics.jit import kernel

Bytes = NDArray[np.uint8]
Word = Any  # an unsigned integer of 64 bits; numba makes a float of its sum with a signed one

MAX_CHARS = 24
SPARE_CHARS = 32  # that may be overwritten, from where a number begins

_DIGITS = 17
_FRACTION_BITS, _BIAS = 52, 1075
_LOWEST_POWER, _HIGHEST_POWER = -292, 324
_PLAIN_POINTS = -5, 16  # between which places of the decimal point there is no exponent
_MINUS, _POINT, _E, _ZERO = b"-.e0"
_NULL, _NOUGHT, _ZEROS = (int.from_bytes(text, "little") for text in (b"null", b"0.0", b"0" * 8))
_NUMBA = cast(Any, extending)


def _leading_bits(power: int) -> tuple[int, int]:
    """The first 128 of a power of ten, rounded up, as two words."""
    numerator, denominator = (10**power, 1) if power >= 0 else (1, 10**-power)
    shift = 128 - numerator.bit_length() if power >= 0 else 127 + denominator.bit_length()
    bits = -((-numerator << max(shift, 0)) // (denominator << max(-shift, 0)))
    return divmod(bits, 2**64)


_POWERS = np.array([_leading_bits(power) for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1)], uint64)


def _high_product(_context: Any, a: Any, b: Any) -> Any:
    """The upper word of the product of two."""

    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(each, wide) for each in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), build


def _store_word(_context: Any, text: Any, at: Any, word: Any) -> Any:
    """Eight characters at once, the first from the lowest byte: every processor that numba serves is little-endian."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        builder.store(arguments[2], builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer()), 1)

    return types.none(text, types.int64, types.uint64), build


high_product: Callable[[Word, Word], Word] = _NUMBA.intrinsic(_high_product)
store_word: Callable[[Bytes, int, Word], None] = _NUMBA.intrinsic(_store_word)


@kernel
def write_float(value: float, text: Bytes, at: int) -> int:
    """As msgspec writes it in JSON. Returns where it ends."""
    if not isfinite(value):
        store_word(text, at, _NULL)
        return at + 4
    bits: Any = np.float64(value).view(np.int64)
    text[at] = _MINUS
    at += int(bits < 0)
    if value == 0:
        store_word(text, at, _NOUGHT)
        return at + 3
    digits, power = _shortest(bits & (2**63 - 1))
    while digits < 10 ** (_DIGITS - 1):
        digits, power = 10 * digits, power - 1
    point = _DIGITS + power  # how many digits come before it

    if _PLAIN_POINTS[0] < point <= 0:
        store_word(text, at, _ZEROS)
        text[at + 1] = _POINT
        return _write_digits(digits, text, at + 2 - point)
    whole = point if 0 < point <= _PLAIN_POINTS[1] else 1
    end = _write_digits(digits, text, at + 1)
    for place in range(at, at + whole):
        text[uint64(place)] = text[uint64(place + 1)]
    text[at + whole] = _POINT
    if whole == point:
        return max(end, at + whole + 2)
    return _write_exponent(point - 1, text, end if end > at + 2 else at + 1)


@kernel
def _shortest(bits: int) -> tuple[int, int]:
    """The digits, which may end in zeros, and their power of ten. The interval is reckoned in quarters of 10^k."""
    fraction, exponent = bits & (2**_FRACTION_BITS - 1), bits >> _FRACTION_BITS
    c = fraction | 2**_FRACTION_BITS if exponent else fraction
    q = max(exponent, 1) - _BIAS
    is_lopsided = int(fraction == 0 and exponent > 1)  # the double below is nearer than the one above
    k = (q * 1262611 - is_lopsided * 524031) >> 22  # floor(log10(2^q)), or of three quarters of that
    shift = q + ((-k * 1741647) >> 19) + 1  # with floor(log2(10^-k))
    lower = _scaled((4 * c - 2 + is_lopsided) << shift, -k) + (c & 1)  # an odd c does not own the interval's ends
    middle = _scaled((4 * c) << shift, -k)
    upper = _scaled((4 * c + 2) << shift, -k) - (c & 1)

    below = middle >> 2
    round_below = np.int64(uint64(below) // uint64(10)) * 10
    has_below, has_above = lower <= 4 * round_below, 4 * (round_below + 10) <= upper
    if below >= 10 and has_below != has_above:
        return int(round_below + 10 * has_above), k
    has_below, has_above = lower <= 4 * below, 4 * (below + 1) <= upper
    is_nearer_above = middle + (below & 1) > 4 * below + 2  # a tie goes to the even one
    return below + int(has_above if has_below != has_above else is_nearer_above), k


@kernel
def _scaled(number: int, power: int) -> int:
    """Times a power of ten's leading bits, over 2^128. The last bit is set if that was not exact."""
    row = uint64(power - _LOWEST_POWER)
    high, low = _POWERS[row, 0], _POWERS[row, 1]
    carried = high_product(low, uint64(number))
    fraction = high * uint64(number) + carried
    return int(np.int64(high_product(high, uint64(number)))) + int(fraction < carried) | int(fraction > uint64(1))


@kernel
def _write_digits(digits: int, text: Bytes, at: int) -> int:
    """All seventeen. Returns where their trailing zeros begin."""
    upper, lower = uint64(digits) // uint64(10**8), uint64(digits) % uint64(10**8)
    text[at] = uint64(_ZERO) + upper // uint64(10**8)
    store_word(text, at + 1, _eight_digits(np.int64(upper % uint64(10**8))))
    store_word(text, at + 9, _eight_digits(np.int64(lower)))
    end = at + _DIGITS
    end -= int(text[uint64(end - 1)] == _ZERO)  # as likely as not, so it is done without a branch
    while text[uint64(end - 1)] == _ZERO:
        end -= 1
    return end


@kernel
def _eight_digits(number: Any) -> Word:
    """The word is halved three times, each part taking a quotient or a remainder. Shifts stand for the divisions."""
    quotient = (number * 109951163) >> 40
    fours = quotient | (number - 10_000 * quotient) << 32
    quotients = (fours * 10486) >> 20 & 0x7F_0000007F
    twos = quotients | (fours - 100 * quotients) << 16
    quotients = (twos * 103) >> 10 & 0xF_000F_000F_000F
    return uint64(_ZEROS + (quotients | (twos - 10 * quotients) << 8))


@kernel
def _write_exponent(exponent: int, text: Bytes, at: int) -> int:
    text[at] = _E
    text[at + 1] = _MINUS
    at += 1 + int(exponent < 0)
    size = abs(exponent)
    count = 1 + int(size >= 10) + int(size >= 100)
    store_word(text, at, _eight_digits(size) >> uint64(8 * (8 - count)))
    return at + count
