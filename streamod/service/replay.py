"""The engine over recordings, with everything that it publishes written to a folder."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from streamod.config import Config
from streamod.earth.time import NEVER, clock
from streamod.engine.dispatcher import Dispatcher, answers, finishing, rewind, tracks_of, voided
from streamod.engine.output import Answers, SensorResiduals
from streamod.engine.snapshot.format import reconfigure
from streamod.engine.snapshot.settings import comparable
from streamod.formats.ccsds.oem_writer import OemWriter
from streamod.formats.configuration import Configuration
from streamod.formats.recording import RecordingError, with_times
from streamod.formats.records import Batch, coalesce, gathered
from streamod.formats.run_file import STREAM_FILE
from streamod.formats.state_folder import Entry, configs, configured_entries, is_state_folder
from streamod.formats.wire.answers import AnswerWriter
from streamod.messages import Ephemeris, Message
from streamod.service.pacing import paced

Step = Configuration | tuple[float, Batch]  # a batch comes with the seconds to wait before it
Observe = Callable[[Sequence[Message], Sequence[SensorResiduals]], object]  # of the headlines, and the residuals


class Output(NamedTuple):
    answers: Answers
    taken_back: dict[str, str]  # by object, the time from which its earlier ephemeris is void; "" for all of it
    ephemeris: Sequence[Ephemeris]  # one that goes back in time replaces all that came from then on


class Journal:
    """A state folder's, to be played as the service took it: with each change of config or tables in its place."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def steps(self, speed: float | None) -> Iterator[Step]:
        """Raises `RecordingError`."""
        is_empty = True
        for configuration, run in groupby(
            configured_entries(self._folder), lambda s: None if isinstance(s, Entry) else s
        ):
            if isinstance(configuration, Configuration):
                yield configuration
                continue
            is_empty = False
            batches = coalesce(s.content for s in run if isinstance(s, Entry) and isinstance(s.content, Batch))
            yield from paced(with_times(batches, clock()), speed) if speed else at_once(gathered(batches))
        if is_empty:
            raise RecordingError(f"{self._folder} holds no measurement")


def at_once(batches: Iterable[Batch]) -> Iterator[Step]:
    return ((0.0, batch) for batch in batches)


def own_journal(files: Sequence[Path], given: Config | None) -> tuple[Config, Journal] | None:
    """A state folder by itself is played under its own configs, unless one is given that it has never had.

    With the journal comes the last of those configs.
    """
    own = configs(files[0]) if len(files) == 1 and is_state_folder(files[0]) else []
    if own and (given is None or comparable(given) in map(comparable, own)):
        return own[-1], Journal(files[0])
    return None


def replay(engine: Dispatcher, steps: Iterable[Step], folder: Path, observe: Observe) -> list[Path]:
    """As `write_results`."""
    return write_results(published(engine, steps), folder, lambda given: observe(*_digest(given)))


def published(engine: Dispatcher, steps: Iterable[Step]) -> Iterator[Output]:
    """The messages and the final ephemeris that come of each step, and then of the run's end."""
    for step in steps:
        if isinstance(step, Configuration):
            yield output_of(engine, Answers.of(rewind(engine)))
            reconfigure(engine, step.context)
            continue
        wait_s, batch = step
        time.sleep(wait_s)
        yield output_of(engine, answers(engine, batch.records, batch.sources))
    for _, messages in finishing(engine):
        yield output_of(engine, Answers.of(messages))


def write_results(outputs: Iterable[Output], folder: Path, observe: Callable[[Answers], object]) -> list[Path]:
    """Write `stream.jsonl` and an OEM for each object, and return their paths."""
    writer = AnswerWriter()
    with (folder / STREAM_FILE).open("wb") as stream, OemWriter(folder) as ephemerides:
        for output in outputs:
            stream.write(writer.text(output.answers).content.data)
            stream.flush()
            write_ephemeris(output, ephemerides)
            observe(output.answers)
        return [folder / STREAM_FILE, *ephemerides.finish()]


def write_ephemeris(output: Output, ephemerides: OemWriter) -> None:
    for name, time_text in output.taken_back.items():
        ephemerides.take_back(name, time_text)
    ephemerides.add(output.ephemeris)


def output_of(engine: Dispatcher, given: Answers) -> Output:
    """With the ephemeris that has become final since the last."""
    taken_back = {
        name: "" if after_ns == -NEVER else tracks_of(engine)[0].clock.format(after_ns + 1)
        for name, after_ns in voided(engine).items()
    }
    return Output(given, taken_back, engine.take_ephemeris(cut_at_burns=True, revised=True))


def _digest(given: Answers) -> tuple[list[Message], list[SensorResiduals]]:
    return [message for _, message in given.headlines()], given.residuals()
