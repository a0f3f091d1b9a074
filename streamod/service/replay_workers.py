"""A replay with its objects shared among processes. It writes the same files as one process would."""

import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from itertools import chain, pairwise
from logging.handlers import QueueHandler, QueueListener
from operator import itemgetter
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from streamod.config import Config
from streamod.engine.dispatcher import Dispatcher, answers, finishing
from streamod.engine.engine import Engine
from streamod.engine.output import Answers, SensorResiduals
from streamod.engine.setup.context import Context
from streamod.formats.ccsds.oem_writer import OemWriter
from streamod.formats.records import Batch
from streamod.formats.run_file import STREAM_FILE
from streamod.formats.wire.answers import AnswerWriter, Text, with_room
from streamod.formats.wire.encodings import JSON, pack_batch, unpack_batch
from streamod.messages import Measurement, Message
from streamod.numerics.jit import Integers
from streamod.service.interpreter import tune_interpreter
from streamod.service.replay import Observe, output_of, write_ephemeris
from streamod.service.shards.routing import Router

FEWEST_RECORDS = 16_384  # with fewer, starting the workers takes longer than they save
_BATCHES_AHEAD = 2  # so that a worker with a hard batch does not hold up the others


class _Written(NamedTuple):
    """What a worker has made of its share of a batch. Places are those in the share."""

    file: Path  # with its `Text`'s content, which a pipe would copy many times over
    places: Integers
    ends: Integers
    headlines: list[tuple[int, Message]]
    residuals: list[SensorResiduals]


def useful_workers(context: Context, batches: Sequence[Batch]) -> int:
    """For a recording that begins with these: one for each core, as far as there are objects for them."""
    if sum(map(len, batches)) < FEWEST_RECORDS:
        return 1
    names = {record.object for batch in batches for record in batch.records if isinstance(record, Measurement)}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(min(cores, len({context.groups.of(context.names.object(name)) for name in names})), 1)


def replay_shared(
    context: Context, batches: Iterable[Batch], folder: Path, step_s: float, count: int, observe: Observe
) -> list[Path]:
    """As `write_results`, with this many workers. A group stays with the one that it was first given to."""
    router, homes = Router(context), dict[str | None, int]({None: 0})
    waiting: deque[list[tuple[Integers, Future[_Written]]]] = deque()
    with (folder / STREAM_FILE).open("wb") as stream, _workers(context.config, folder, step_s, count) as workers:
        merger = _Merger(stream, observe)
        for batch in batches:
            groups = router.groups_of(batch)
            for group in dict.fromkeys(groups):
                homes.setdefault(group, (len(homes) - 1) % count)
            chosen = np.array([homes[group] for group in groups])
            shares = {home: np.flatnonzero(chosen == home) for home in np.unique(chosen).tolist()}
            waiting.append([(own, workers[home].submit(_feed, _packed(batch, own))) for home, own in shares.items()])
            while len(waiting) > _BATCHES_AHEAD:
                merger.write_batch(waiting.popleft())
        endings = [workers[home].submit(_finish) for home in set(homes.values())]
        while waiting:
            merger.write_batch(waiting.popleft())
        by_track, ephemerides = zip(*(ending.result() for ending in endings), strict=True)
        merger.write_endings(chain.from_iterable(by_track))
    return [folder / STREAM_FILE, *chain.from_iterable(ephemerides)]


def _packed(batch: Batch, places: Integers) -> bytes:
    own = places.tolist()
    return pack_batch(Batch([batch.records[place] for place in own], [batch.sources[place] for place in own]))


class _Merger:
    """Writes the workers' answers in the order of the records."""

    def __init__(self, stream: BinaryIO, observe: Observe) -> None:
        self._stream, self._observe = stream, observe
        self._writer, self._content = AnswerWriter(), np.zeros(0, np.uint8)

    def write_batch(self, shares: Sequence[tuple[Integers, Future[_Written]]]) -> None:
        """Each share comes with its records' places in the batch."""
        done = [(places, future.result()) for places, future in shares]
        starts = np.cumsum([0, *(written.ends[-1] for _, written in done)])
        self._content = with_room(self._content, starts[-1])
        for (_, written), (start, end) in zip(done, pairwise(starts), strict=True):
            with written.file.open("rb") as file:
                file.readinto(self._content[start:end].data)
            written.file.unlink()
        answered = np.concatenate([places[written.places] for places, written in done])
        ends = np.concatenate([start + written.ends for (_, written), start in zip(done, starts[:-1], strict=True)])
        self._stream.write(self._writer.in_order(Text(self._content[: starts[-1]], answered, ends)).data)
        self._stream.flush()
        headlines = [(places[place], message) for places, written in done for place, message in written.headlines]
        residuals = [each for _, written in done for each in written.residuals]
        self._observe([message for _, message in sorted(headlines, key=itemgetter(0))], residuals)

    def write_endings(self, by_track: Iterable[tuple[str, list[Message]]]) -> None:
        for _, messages in sorted(by_track, key=itemgetter(0)):
            self._stream.write(JSON.encode_stream(messages))
            self._observe(messages, [])


@contextmanager
def _workers(config: Config, folder: Path, step_s: float, count: int) -> Iterator[list[ProcessPoolExecutor]]:
    """Each starts with its first job."""
    spawning = multiprocessing.get_context("spawn")
    log_records = spawning.Queue()
    listener = QueueListener(log_records, _EachOnce())
    listener.start()
    with ExitStack() as stack:
        stack.callback(listener.stop)
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix=".workers-", dir=folder)))
        arguments = config, folder, scratch, step_s, log_records
        workers = [ProcessPoolExecutor(1, spawning, _start, arguments) for _ in range(count)]
        for worker in workers:
            stack.callback(worker.shutdown, cancel_futures=True)
        try:
            yield workers
        except BrokenProcessPool:
            raise ChildProcessError("a worker process has ended unexpectedly") from None


class _EachOnce(logging.Handler):
    """Hands the workers' log records to this process's loggers. They all give the same warnings."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            logging.getLogger(record.name).handle(record)


class _Worker(NamedTuple):
    engine: Dispatcher
    ephemerides: OemWriter
    writer: AnswerWriter
    scratch: Path


_worker: _Worker  # in a worker's process


def _start(config: Config, folder: Path, scratch: Path, step_s: float, log_records: Any) -> None:
    global _worker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the main process ends the run
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logging.getLogger().addHandler(QueueHandler(log_records))
    _worker = _Worker(Engine(config, ephemeris_step_s=step_s), OemWriter(folder, scratch), AnswerWriter(), scratch)
    tune_interpreter()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _feed(packed: bytes) -> _Written:
    batch = unpack_batch(packed)
    given = answers(_worker.engine, batch.records, batch.sources)
    write_ephemeris(output_of(_worker.engine, given), _worker.ephemerides)
    content, places, ends = _worker.writer.text(given)
    with NamedTemporaryFile(dir=_worker.scratch, delete=False) as file:
        file.write(content.data)
    return _Written(Path(file.name), places, ends, given.headlines(), given.residuals())


def _finish() -> tuple[list[tuple[str, list[Message]]], list[Path]]:
    """The last messages of each track, by its name, and the ephemerides."""
    by_track = []
    for name, messages in finishing(_worker.engine):
        by_track.append((name, messages))
        write_ephemeris(output_of(_worker.engine, Answers.of(messages)), _worker.ephemerides)
    return by_track, _worker.ephemerides.finish()
