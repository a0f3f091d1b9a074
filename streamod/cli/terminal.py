"""Tables, figures and progress, as the commands show them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Column, Table

from streamod.formats.recording import Recording
from streamod.numerics.compile_progress import PROGRESS
from streamod.reporting.summary import Summary

_UNWRAPPED_COLUMNS = 400


def console() -> Console:
    """Standard output. Names come from the data, so nothing is read as markup; a log file gets whole lines."""
    width = None if Console().is_terminal else _UNWRAPPED_COLUMNS
    return Console(markup=False, emoji=False, highlight=False, width=width)


@contextmanager
def progress_bar(action: str, recording: Recording) -> Iterator[Callable[[], None]]:
    """A bar on standard error, if that is a terminal, and the function that brings it up to date."""
    stderr = Console(stderr=True)
    with Progress(console=stderr, transient=True, redirect_stdout=False, disable=not stderr.is_terminal) as progress:
        task = progress.add_task(action, total=recording.size_bytes)
        compiling = progress.add_task("compiling", total=1.0, visible=False)
        with PROGRESS.shown_by(lambda done: progress.update(compiling, completed=done, visible=done is not None)):
            yield lambda: progress.update(task, completed=recording.read_bytes)


def table(*texts: str, numbers: Iterable[str] = ()) -> Table:
    columns = [Column(name, overflow="fold") for name in texts] + [Column(name, justify="right") for name in numbers]
    return Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)


def distance(metres: float) -> str:
    if metres >= 1e4:
        return f"{metres / 1e3:,.1f} km"
    return f"{metres:,.{3 if metres < 1 else 2 if metres < 100 else 0}f} m"


def delta_v(rtn_m_s: Iterable[float]) -> str:
    return " ".join(f"{component:+.4f}" for component in rtn_m_s)


def clock_time(time: str) -> str:
    """A message's time, to the second."""
    return time[:19].replace("T", " ")


def refusal_lines(summary: Summary) -> Iterator[str]:
    for refusal in summary.first_refusals:
        yield f"refused {refusal.source}: {refusal.reason}"
    if summary.refused:
        yield f"{summary.refused:,} refused in all"
