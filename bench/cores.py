"""Which cores a benchmark may use. The threads and processes that it starts inherit them. Linux only."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_CORES = os.sched_getaffinity(0) if sys.platform == "linux" else set()


@contextmanager
def on_cores(*, every: bool) -> Iterator[None]:
    """All of the machine's, or one."""
    if not _CORES:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, _CORES if every else {max(_CORES)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
