"""Says once why the first run is slow, and tells whoever watches how far the compiler has come."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from numba.core import event

from streamod.numerics.callees import CALLEE_EVENT

log = logging.getLogger(__name__)

Show = Callable[[float | None], object]  # of the fraction of the kernels that are compiled; None while none is being


class CompileProgress(event.Listener):
    def __init__(self) -> None:
        self.kernels = 0  # that have been defined; a run needs most of them
        self._started = self._depth = 0
        self._show: Show = lambda _: None

    @contextmanager
    def shown_by(self, show: Show) -> Iterator[None]:
        former, self._show = self._show, show
        try:
            yield
        finally:
            self._show = former

    def on_start(self, started: Any) -> None:
        if _is_kernel(started):
            if not self._started:
                log.warning("compiling the numerical kernels; this happens once and takes under a minute")
            self._started += 1
            self._depth += 1
            self._show(min(self._started / self.kernels, 0.99))

    def on_end(self, ended: Any) -> None:
        if _is_kernel(ended):
            self._depth -= 1
            if not self._depth:
                self._show(None)


def _is_kernel(compiling: Any) -> bool:
    if compiling.kind == CALLEE_EVENT:
        return True
    function = compiling.data["dispatcher"].py_func
    return bool(function.__module__.startswith("streamod.") and function.__name__ != "<lambda>")


PROGRESS = CompileProgress()
for _kind in ("numba:compile", CALLEE_EVENT):
    cast(Any, event).register(_kind, PROGRESS)
