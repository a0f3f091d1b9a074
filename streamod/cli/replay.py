"""`streamod replay`."""

import time
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

from streamod.cli.outcome import make_folder, show_outcome
from streamod.cli.process import UNUSABLE, fail, say
from streamod.cli.terminal import progress_bar
from streamod.config import Config
from streamod.earth.time import clock
from streamod.engine.dispatcher import tracks_of
from streamod.engine.engine import Engine
from streamod.engine.output import SensorResiduals
from streamod.formats.config_file import load_config
from streamod.formats.hints import Hints
from streamod.formats.recording import Recording
from streamod.formats.records import BATCH_RECORDS, gathered
from streamod.formats.run_file import write_run
from streamod.formats.state_folder import journalled
from streamod.messages import Event, Message
from streamod.reporting.summary import Summary
from streamod.service.monitor import log_event
from streamod.service.pacing import playback
from streamod.service.replay import Journal, Observe, at_once, own_journal, replay
from streamod.service.replay_workers import FEWEST_RECORDS, replay_shared, useful_workers


def run_replay(
    files: list[Path],
    config_file: Path | None,
    folder: Path,
    step_s: float,
    speed: float | None,
    object_name: str | None,
    observer: str | None,
    workers: int | None = None,
) -> None:
    started_s = time.monotonic()
    config, journal = _config_and_journal(files, config_file)
    # A journal brings its own configs and tables, whose files may be gone.
    engine = Engine(Config() if journal else config, ephemeris_step_s=step_s)
    summary = Summary()
    hints = Hints(config=config, object=object_name, observer=observer)
    with Recording(files, clock() if journal else hints.clock, hints, journalled) as recording:
        make_folder(folder)
        write_run(folder, "replay", config)
        with progress_bar("replaying", recording) as show_progress:

            def observe(messages: Sequence[Message], residuals: Sequence[SensorResiduals]) -> None:
                summary.add(messages)
                summary.add_residuals(residuals)
                for message in messages:
                    if type(message) is Event:
                        log_event(message)
                show_progress()

            if journal or speed or not recording.size_bytes:  # a pipe may be live, so nothing waits for more
                steps = journal.steps(speed) if journal else playback(recording, speed)
                stream, *ephemerides = replay(engine, steps, folder, observe)
            else:
                stream, *ephemerides = _at_full_speed(engine, recording, folder, step_s, workers, observe)
    show_outcome(summary, stream, ephemerides, time.monotonic() - started_s)


def _at_full_speed(
    engine: Engine, recording: Recording, folder: Path, step_s: float, workers: int | None, observe: Observe
) -> list[Path]:
    context, batches = tracks_of(engine)[0], recording.batches()
    if workers is None:
        first = list(islice(batches, FEWEST_RECORDS // BATCH_RECORDS))
        workers, batches = useful_workers(context, first), chain(iter(first), batches)
        del first
    if workers == 1:
        return replay(engine, at_once(gathered(batches)), folder, observe)
    return replay_shared(context, gathered(batches), folder, step_s, workers, observe)


def _config_and_journal(files: list[Path], config_file: Path | None) -> tuple[Config, Journal | None]:
    given = load_config(config_file) if config_file else None
    if own := own_journal(files, given):
        return own
    if given is None:
        fail("--config is needed, unless the one recording is a state folder that holds its config", UNUSABLE)
    if own_journal(files, None):
        say(f"{files[0]} has not run under {config_file}, so the estimates will not be the service's")
    return given, None
