"""Eight doubles at a time, for kernels.

The compiler will not vectorise a sum without fast math, which makes the last bits depend on how it was compiled, and it
does little for the short rows of a filter. Spelling the lanes out gives both speed and repeatable results. A processor
with narrower registers takes each operation in parts.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

from streamod.numerics.jit import Floats, kernel

LANES = 8

if TYPE_CHECKING:

    class Lanes:
        def __add__(self, other: "Lanes | float") -> "Lanes": ...
        def __sub__(self, other: "Lanes | float") -> "Lanes": ...
        def __mul__(self, other: "Lanes | float") -> "Lanes": ...

else:
    Lanes = object

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(ir.IntType(64), LANES)
_WORD = ir.IntType(32)
_NUMBA, _CODE = cast(Any, extending), cast(Any, cgutils)  # their annotations do not describe their use


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_TYPE = _LanesType()
_NUMBA.register_model(_LanesType)(lambda manager, kind: _NUMBA.models.PrimitiveModel(manager, kind, _DOUBLES))


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_WORD, LANES), order))


def _repeated(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, scalar, _WORD(0)), [0] * LANES)


def _as_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        value if kind == _TYPE else _repeated(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, arguments, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(_CODE.get_or_insert_function(builder.module, prototype, name), arguments)


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The address of `row[start]`, its alignment, and which lanes lie within the row."""
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    start = arguments[1]
    left = _repeated(builder, builder.sub(builder.extract_value(row.shape, 0), start))
    address = builder.bitcast(builder.gep(row.data, [start]), _DOUBLES.as_pointer())
    return [address, _WORD(8), builder.icmp_signed("<", ir.Constant(_INDICES, list(range(LANES))), left)]


def _is_row(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.ndim, kind.layout, kind.dtype) == (1, "C", types.float64)


def _read(_context: Any, row: Any, start: Any) -> Any:
    """`row[start : start + LANES]`, with zeros beyond the row's end."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        return _call(builder, "llvm.masked.load.v8f64.p0", _DOUBLES, [*place, ir.Constant(_DOUBLES, None)])

    return (_TYPE(row, types.int64), build) if _is_row(row) else None


def _write(_context: Any, row: Any, start: Any, lanes: Any) -> Any:
    """Set `row[start : start + LANES]`, as far as the row goes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, signature, arguments)
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), [arguments[2], *place])

    return (types.none(row, types.int64, lanes), build) if _is_row(row) else None


def _everywhere(_context: Any, value: Any) -> Any:
    return _TYPE(value), lambda *call: _as_lanes(*call)[0]


def _multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, where any of them may be a plain number."""
    return _TYPE(a, b, c), lambda *call: _call(call[1], "llvm.fmuladd.v8f64", _DOUBLES, _as_lanes(*call))


def _total(_context: Any, lanes: Any) -> Any:
    def build(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffled(builder, vector, [lane ^ distance for lane in range(LANES)]))
        return builder.extract_element(vector, _WORD(0))

    return types.float64(lanes), build


def _define(symbol: Any, instruction: str) -> None:
    @_NUMBA.intrinsic  # type: ignore[untyped-decorator]
    def operation(_context: Any, a: Any, b: Any) -> Any:
        return _TYPE(a, b), lambda *call: getattr(call[1], instruction)(*_as_lanes(*call))

    _NUMBA.overload(symbol, inline="always")(lambda a, b: (lambda a, b: operation(a, b)) if a == _TYPE else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
read: Callable[[Floats, int], Lanes] = _NUMBA.intrinsic(_read)
write: Callable[[Floats, int, Lanes], None] = _NUMBA.intrinsic(_write)
everywhere: Callable[[float], Lanes] = _NUMBA.intrinsic(_everywhere)
multiply_add: Callable[["Lanes | float", "Lanes | float", "Lanes | float"], Lanes] = _NUMBA.intrinsic(_multiply_add)
total: Callable[[Lanes], float] = _NUMBA.intrinsic(_total)


@kernel
def inner(a: Floats, b: Floats) -> float:
    """Over the length of `a`."""
    sums = everywhere(0.0)
    for at in range(0, len(a), LANES):
        sums = multiply_add(read(a, at), read(b, at), sums)
    return total(sums)


@kernel
def add_multiple(row: Floats, factor: float, term: Floats) -> None:
    for at in range(0, len(term), LANES):
        write(row, at, multiply_add(factor, read(term, at), read(row, at)))


@kernel
def assign(row: Floats, factor: float, source: Floats) -> None:
    """Set `row` to a multiple of `source`, and to zero beyond its end."""
    for at in range(0, len(row), LANES):
        write(row, at, read(source, at) * factor)


@kernel
def combine(out: Floats, weights: Floats, rows: Floats) -> None:
    """Set `out` to the weighted sum of the first of `rows`."""
    for at in range(0, len(out), LANES):
        sums = everywhere(0.0)
        for k in range(len(weights)):
            sums = multiply_add(weights[k], read(rows[k], at), sums)
        write(out, at, sums)
