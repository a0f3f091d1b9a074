"""Serves the live page, and pushes it the fleet and one chosen object as server-sent events."""

import asyncio
import logging
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from math import inf

import msgspec
from aiohttp import web

from streamod.earth.time import DAY_NS
from streamod.engine.messages import Message
from streamod.engine.world import World
from streamod.service.views.documents import Document, Portrait, fleet_document
from streamod.service.views.geography import next_passes, stations
from streamod.service.views.history import Fleet, History
from streamod.service.views.page import STATIC, content_policy, page, scripts
from streamod.service.views.thinning import Budget

log = logging.getLogger(__name__)

FRAME_S = 0.5
_REST_PER_WORK = 10  # a page waits this many times as long as its frame took, so that the engine comes first
_PASSES_KEPT_S = 3.0
_POINTS, _POINTS_A_SERIES, _MANEUVERS = 300_000, 800, 12
_HEADERS = {
    "Content-Security-Policy": content_policy("'self'") + "; connect-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


class Dashboard:
    """All of its methods are for the event loop."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._fleet = Fleet(world.clock, Budget(_POINTS, _POINTS_A_SERIES, DAY_NS), _MANEUVERS)
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="dashboard")
        self._closed = asyncio.Event()
        self._scripts = scripts("live.js")
        self._files = {path.name: path for path in (*self._scripts, STATIC / "land.json")}

    def observe(self, messages: Sequence[Message]) -> None:
        self._fleet.add(messages, time.monotonic())

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.get("/dashboard/events", self._events, allow_head=False),
            web.get("/dashboard/static/{name}", self._file),
        ]

    def close(self) -> None:
        """End the pages' streams. Call it before stopping the server, which would wait for them."""
        self._closed.set()
        self._thread.shutdown(wait=False)

    async def _page(self, _: web.Request) -> web.Response:
        tags = "\n".join(f'<script src="dashboard/static/{path.name}"></script>' for path in self._scripts)
        return web.Response(text=page("", tags), content_type="text/html", headers=_HEADERS)

    async def _file(self, request: web.Request) -> web.FileResponse:
        if not (path := self._files.get(request.match_info["name"])):
            raise web.HTTPNotFound
        return web.FileResponse(path, headers=_HEADERS)

    async def _events(self, request: web.Request) -> web.StreamResponse:
        headers = _HEADERS | {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        response, watch = web.StreamResponse(headers=headers), None
        with suppress(ConnectionError):
            await response.prepare(request)
            await response.write(b"retry: 1000\n" + _event("stations", stations(self._world)))
            while not self._closed.is_set():
                began_s = time.monotonic()
                fleet = _event("fleet", fleet_document(self._fleet) | {"now_s": began_s})
                work_s = time.monotonic() - began_s
                await response.write(fleet)
                if not watch and (history := self._fleet.histories.get(request.query.get("object", ""))):
                    watch = _Watch(self._world, history)
                if watch and watch.is_behind() and not self._closed.is_set():
                    frame, cpu_s = await asyncio.get_running_loop().run_in_executor(self._thread, watch.frame)
                    work_s += cpu_s
                    await response.write(frame)
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._closed.wait(), min(max(FRAME_S, _REST_PER_WORK * work_s), 5.0))
        return response


class _Watch:
    """One page's view of one object."""

    def __init__(self, world: World, history: History) -> None:
        self._world, self._history, self._portrait = world, history, Portrait(world, history)
        self._shown = self._predicted = -1  # the history's count of changes at each
        self._predicted_s = -inf
        self._passes: list[Document] | None = None

    def is_behind(self) -> bool:
        return self._shown != self._history.changes or self._passes_are_due()

    def frame(self) -> tuple[bytes, float]:
        """The event, and the processor time that it took. Runs off the event loop."""
        began_s, self._shown = time.thread_time(), self._history.changes
        try:
            if self._passes_are_due():
                self._predicted, self._predicted_s = self._shown, time.monotonic()
                self._passes = self._predict()
            event = _event("object", self._portrait.document() | {"passes": self._passes})
        except Exception:  # one strange orbit must not take the fleet's list off the page
            log.exception("the live page cannot draw %r", self._history.name)
            event = b""
        return event, time.thread_time() - began_s

    def _passes_are_due(self) -> bool:
        return self._predicted != self._history.changes and time.monotonic() - self._predicted_s > _PASSES_KEPT_S

    def _predict(self) -> list[Document] | None:
        config, orbit = self._world.config, self._history.orbit
        if not (orbit and config.stations and config.object(orbit.object).model == "forces"):
            return None
        return next_passes(self._world, orbit, self._history.parameters)


def _event(name: str, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (name.encode(), msgspec.json.encode(data))
