"""Pages of bytes that tracks keep on disk, so that days of history take no memory."""

import os
import secrets
import shutil
import threading
import weakref
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

_HELD_BYTES = 2**16  # less than a page of observations, since a service has an archive for each object
_CRC_BYTES = 4


class PageError(Exception):
    """A page is missing or damaged."""


class Archive:
    """A page is written once, under a key that is never used again. Any thread may call."""

    def __init__(self, folder: Path | None = None, *, borrowed: Path | None = None) -> None:
        """Without a `folder` it is temporary, and stays in memory if no temporary folder can be written.

        It also has the pages of a `borrowed` folder, which is only read.
        """
        self._borrowed = borrowed
        self.is_temporary = folder is None
        self._folder = folder
        self._held: dict[str, bytes] = {}
        self._unsynced: set[str] = set()
        self._lock = threading.Lock()

    def put(self, data: bytes, key: str | None = None) -> str:
        key = key or secrets.token_hex(10)
        with self._lock:
            self._held[key] = data
            if sum(map(len, self._held.values())) > _HELD_BYTES:
                try:
                    self._write_held()
                except OSError:
                    if not self.is_temporary:
                        raise
        return key

    def get(self, key: str) -> bytes:
        with self._lock:
            if key in self._held:
                return self._held[key]
        content = b""
        for folder in filter(None, (self._folder, self._borrowed)):
            with suppress(FileNotFoundError):
                content = content or (folder / key).read_bytes()
        data = content[_CRC_BYTES:]
        if not data or zlib.crc32(data) != int.from_bytes(content[:_CRC_BYTES]):
            raise PageError(f"page {key} of its history is missing or damaged")
        return data

    def sync(self) -> None:
        """Make every page outlast a crash."""
        with self._lock:
            self._write_held()
            keys, self._unsynced = self._unsynced, set()
        if keys and self._folder:
            for key in keys:
                _sync(self._folder / key)
            if os.name == "posix":
                for folder in (self._folder, *self._folder.parents[:2]):
                    _sync(folder)

    def others(self, keys: Collection[str]) -> list[str]:
        """The keys of all pages but these."""
        with self._lock:
            written = [page.name for page in self._folder.iterdir()] if self._folder and self._folder.is_dir() else []
            return [key for key in (*self._held, *written) if key not in keys]

    def remove(self, keys: Iterable[str]) -> None:
        with self._lock:
            for key in keys:
                self._held.pop(key, None)
                self._unsynced.discard(key)
                if self._folder:
                    with suppress(FileNotFoundError):
                        (self._folder / key).unlink()

    def _write_held(self) -> None:
        for key, data in list(self._held.items()):
            if self._folder is None:
                self._folder = Path(mkdtemp(prefix="streamod-history-"))
                weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / key).write_bytes(zlib.crc32(data).to_bytes(_CRC_BYTES) + data)
            self._unsynced.add(key)
            del self._held[key]


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
