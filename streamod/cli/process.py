"""What every command's process has in common: warnings on standard error, and the exit status."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

from streamod.service.logs import JsonFormatter, use_json_logs

FAILED, UNUSABLE = 1, 2
_BAR_CELLS = 30
T = TypeVar("T")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


def say(text: str) -> None:
    # `sys.stderr` is looked up each time, because a live display stands in for it while it is drawn.
    print(f"streamod: {text}", file=sys.stderr, flush=True)


def _draw_compiling(done: float | None) -> None:
    """On a terminal that has no live display. The cursor is left at the start of the line, for what comes next."""
    if sys.stderr is sys.__stderr__ and sys.stderr and sys.stderr.isatty():
        bar = "" if done is None else f"compiling [{'#' * round(_BAR_CELLS * done):{_BAR_CELLS}}] {done:4.0%}"
        print(f"{bar:{_BAR_CELLS + 17}}", end="\r", file=sys.stderr, flush=True)


def fail(cause: object, status: int) -> NoReturn:
    if any(isinstance(handler.formatter, JsonFormatter) for handler in logging.getLogger().handlers):
        logging.getLogger(__name__).error("%s", cause)  # in the format that was asked for
    else:
        say(f"error: {cause}")
    raise SystemExit(status)


def run_async(main: Coroutine[Any, Any, T]) -> T:
    """Like `asyncio.run`, but always on a selector loop: MQTT and UDP watch sockets, which Windows's default cannot."""
    import asyncio  # slow to import, and most commands have no use for it

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


@contextmanager
def running(*, json_logs: bool = False) -> Iterator[None]:
    from streamod.config import ConfigError
    from streamod.formats.recording import RecordingError
    from streamod.numerics.compile_progress import PROGRESS
    from streamod_adapters import AddressError

    logging.basicConfig(level=logging.WARNING, format="%(message)s", handlers=[_StderrHandler()])
    if json_logs:
        use_json_logs()
    try:
        with PROGRESS.shown_by(_draw_compiling):
            yield
    except (AddressError, ConfigError, RecordingError) as error:
        fail(error, UNUSABLE)
    except OSError as error:
        fail(f"{error.filename}: {error.strerror}" if error.filename else error, FAILED)
    except KeyboardInterrupt:
        fail("interrupted", FAILED)
    finally:
        atexit.register(gc.freeze)  # or Python spends a fifth of a second collecting the compiler's objects as it ends


@contextmanager
def ignoring_hangups() -> Iterator[None]:
    """For a service, which SIGHUP must not end while it is still starting, or stopping."""
    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, previous)


@contextmanager
def printing() -> Iterator[None]:
    """For a command whose result is its standard output: a reader such as `head` may leave early, and is no fault."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it ends
