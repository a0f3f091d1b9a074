"""A stable sort in bounded memory."""

import heapq
import pickle
from collections.abc import Iterator
from operator import itemgetter
from tempfile import TemporaryFile
from typing import IO, Generic, TypeVar

Item = TypeVar("Item")

RUN_ITEMS = 32_768
_BLOCK_ITEMS = 128
_KEY = itemgetter(0)


class Sorter(Generic[Item]):
    """Sorted runs wait in a nameless temporary file, and are merged a block at a time."""

    def __init__(self) -> None:
        self._held: list[tuple[int, Item]] = []
        self._runs: list[list[int]] = []  # where each block begins
        self._file: IO[bytes] | None = None

    @property
    def has_spilled(self) -> bool:
        return self._file is not None

    def add(self, key: int, item: Item) -> None:
        self._held.append((key, item))
        if len(self._held) == RUN_ITEMS:
            self._spill()

    def drain(self) -> Iterator[tuple[int, Item]]:
        """Everything added so far, by key. Read it to its end before adding more."""
        held, runs, file = sorted(self._held, key=_KEY), self._runs, self._file
        self._held, self._runs, self._file = [], [], None
        if file is None:
            yield from held
            return
        with file:
            yield from heapq.merge(*(self._read(file, run) for run in runs), held, key=_KEY)

    def _spill(self) -> None:
        file = self._file = self._file or TemporaryFile()  # noqa: SIM115 - `drain` closes it
        self._held.sort(key=_KEY)
        self._runs.append([])
        for first in range(0, len(self._held), _BLOCK_ITEMS):
            self._runs[-1].append(file.tell())
            pickle.dump(self._held[first : first + _BLOCK_ITEMS], file)
        self._held.clear()

    @staticmethod
    def _read(file: IO[bytes], run: list[int]) -> Iterator[tuple[int, Item]]:
        for offset in run:
            file.seek(offset)
            yield from pickle.load(file)
