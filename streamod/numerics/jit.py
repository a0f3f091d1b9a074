"""How hot loops are compiled: by numba, without the GIL or the heap, cached under a digest of their sources."""

import hashlib
import os
import re
from collections.abc import Callable
from functools import cache, cached_property
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba.core import cgutils, registry, types
from numba.extending import intrinsic
from numba.np import arrayobj
from numpy.typing import NDArray

from streamod.numerics.callees import WholeCompiler, callee_type
from streamod.numerics.compile_progress import PROGRESS
from streamod.numerics.kernel_cache import function_cache, say_unwritable

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = NDArray[Any]  # a structured array: named fields, one record per item
Record = Any  # one of its items; kernels read the fields as attributes

Function = TypeVar("Function", bound=Callable[..., Any])

PACKAGE_ROOT = Path(__file__).parents[1]
# Parsing every module with `ast` would add a tenth of a second to each start.
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,  # with it, the last bits depend on the order in which kernels were compiled or loaded
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counting: callers own all arrays, and kernels use `scratch`
}


class _Kernel(registry.CPUDispatcher):
    _cache: Any

    @cached_property
    def _numba_type_(self) -> Any:
        return callee_type(self.py_func, _OPTIONS, self._cache if hasattr(self._cache, "load_callee") else None)


def kernel(function: Function) -> Function:
    """Compile `function` on first use."""
    compiled: Any = _Kernel(function, targetoptions={**_OPTIONS, "nopython": True}, pipeline_class=WholeCompiler)
    PROGRESS.kernels += 1
    try:
        # Numba's cache notices a change only in a function's own file, so the folder's name stands for all it calls.
        compiled._cache = function_cache(function, cache_root() / source_digest(PACKAGE_ROOT, function.__module__))
    except OSError as error:
        say_unwritable(error)
    return cast(Function, compiled)


def cache_root() -> Path:
    """Raises `OSError` if there is no place for one."""
    if folder := os.environ.get("STREAMOD_CACHE"):
        return Path(folder)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "streamod"
    except RuntimeError:
        raise OSError("this user has no home folder") from None


@cache
def source_digest(root: Path, module: str) -> str:
    """A digest of a module's source and of every module of the package at `root` that it imports, even indirectly."""
    reached: set[str] = set()
    waiting = [module]
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += _imports(root, name)
    files = [_source_file(root, name) for name in sorted(reached)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files if file)).hexdigest()[:16]


@cache
def _source_file(root: Path, module: str) -> Path | None:
    """None for a name that is no module of the package."""
    package, *parts = module.split(".")
    path = root.joinpath(*parts)
    candidates = (path / "__init__.py", path.with_suffix(".py")) if package == root.name else ()
    return next((file for file in candidates if file.is_file()), None)


@cache
def _imports(root: Path, module: str) -> list[str]:
    """What a module imports at its top level: `from a import b` may mean the module `a.b` too."""
    if (file := _source_file(root, module)) is None:
        return []
    package = module if file.name == "__init__.py" else module.rpartition(".")[0]
    names = []
    for origin, members in _IMPORT.findall(file.read_text(encoding="utf-8")):
        prefix = resolve_name(origin, package) + "." if origin else ""
        names += [prefix[:-1], *(prefix + member for member in re.findall(r"[a-z_][\w.]*", members))]
    return [name for name in names if f"{name}.".startswith(f"{root.name}.")]


def _stack_array(_typing_context: Any, rows: Any, columns: Any) -> Any:
    """A zeroed rows x columns array on the calling kernel's stack. Both sizes must be constants."""
    if not (isinstance(rows, types.IntegerLiteral) and isinstance(columns, types.IntegerLiteral)):
        return None
    shape = (rows.literal_value, columns.literal_value)
    array_type = types.Array(types.float64, 2, "C")

    def build(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        code, arrays = cast(Any, cgutils), cast(Any, arrayobj)  # numba leaves these modules untyped
        data = code.alloca_once(builder, context.get_data_type(types.float64), size=shape[0] * shape[1])
        code.memset(builder, data, cgutils.intp_t(8 * shape[0] * shape[1]), 0)
        array = arrays.make_array(array_type)(context, builder)
        sizes = [cgutils.intp_t(n) for n in shape]
        strides = [cgutils.intp_t(8 * shape[1]), cgutils.intp_t(8)]
        arrays.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=8, meminfo=None)
        return array._getvalue()

    return array_type(rows, columns), build


scratch = cast(Callable[[int, int], Floats], intrinsic(prefer_literal=True)(_stack_array))
