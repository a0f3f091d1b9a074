"""Numba's cache of compiled functions, made to survive damaged files and a folder that cannot be written."""

import logging
import pickle
import zlib
from pathlib import Path
from typing import Any

from numba.core import caching

log = logging.getLogger(__name__)

_numba: Any = caching  # it is untyped
_CHECKSUM_BYTES = 4
_said_unwritable = False


def function_cache(function: Any, folder: Path) -> Any:
    """A cache for `function` under `folder` and nowhere else: numba's other places do not notice a changed import."""

    class Locator(_numba.UserProvidedCacheLocator):  # type: ignore[misc]
        @classmethod
        def from_function(cls, py_func: Any, py_file: str) -> Any:
            return cls(py_func, py_file)  # with no trial write, since a read-only cache is still worth reading

        def get_cache_path(self) -> str:
            return str(folder / self.get_suitable_cache_subpath(self._py_file))

    class Implementation(_numba.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = (Locator,)

    return _Cache(function, Implementation)


def say_unwritable(error: OSError) -> None:
    global _said_unwritable
    if not _said_unwritable:
        _said_unwritable = True
        log.warning(
            "the compiled kernels cannot be kept (%s), so each start compiles them; "
            "set STREAMOD_CACHE to a writable folder",
            error,
        )


class _Cache(_numba.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Any, implementation: type) -> None:
        self._impl_class = implementation
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, and scipy with it, which takes longer than the loading."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            say_unwritable(error)

    def load_callee(self, arguments: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._cache_file.load(("callee", self._index_key(arguments, context.codegen())))

    def save_callee(self, arguments: Any, context: Any, content: Any) -> None:
        try:
            self._impl.locator.ensure_cache_path()
            self._cache_file.save(("callee", self._index_key(arguments, context.codegen())), content)
        except OSError as error:
            say_unwritable(error)


class _CheckedFiles(_numba.IndexDataCacheFile):  # type: ignore[misc]
    """A file that cannot be read counts as absent, and is written again once the function is compiled."""

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        # The index is written before the code, so after a crash it may name the code of another signature.
        return stored[1] if stored is not None and stored[0] == key else None

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (key, code))

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # unpickling damaged bytes can raise anything
            return {}

    def _dump(self, content: Any) -> bytes:
        pickled: bytes = super()._dump(content)
        return pickled + zlib.crc32(pickled).to_bytes(_CHECKSUM_BYTES)  # pickle ignores what follows its end

    def _load_data(self, name: str) -> Any:
        """Damage within machine code would unpickle well, and then crash the process."""
        stored = Path(self._data_path(name)).read_bytes()
        pickled = stored[:-_CHECKSUM_BYTES]
        if not pickled or zlib.crc32(pickled) != int.from_bytes(stored[-_CHECKSUM_BYTES:]):
            return None
        return pickle.loads(pickled)
