"""`streamod demo`: the service itself, fed a simulated scenario in place of a transport."""

import asyncio
import os
import sys
import threading
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress

from rich.console import Console

from streamod.cli.demo_display import Scoreboard, displayed
from streamod.cli.process import say
from streamod.cli.terminal import console
from streamod.earth.time import SECOND_NS, clock
from streamod.engine.setup.context import Context
from streamod.engine.warmup import warm_up
from streamod.formats.wire.encodings import JSON
from streamod.messages import Measurement, Message
from streamod.prediction.warmup import warm_up_prediction
from streamod.service.http import http_server
from streamod.service.http.dashboard import Dashboard
from streamod.service.interpreter import tune_interpreter
from streamod.service.monitor import Monitor
from streamod.service.pacing import paced
from streamod.service.runtime import Service
from streamod.service.serve import stopped_by_signals
from streamod.simulation.demo import demo_mission
from streamod.simulation.simulator import Simulation
from streamod_adapters import AddressError, Chunk, Inbox

_PLAIN_S, _WATCHED_S = 20.0, 45.0
_ANY_LOCAL_PORT = ":0"


def run_demo(duration_s: float | None, address: str | None = None, may_browse: bool = True) -> None:
    warm_up()
    warm_up_prediction()
    tune_interpreter()
    with suppress(KeyboardInterrupt):
        asyncio.run(_run(duration_s, address, may_browse))


async def _run(duration_s: float | None, address: str | None, may_browse: bool) -> None:
    mission, screen, watched = demo_mission(), console(), sys.stdout.isatty()
    context, monitor = Context(mission.config), Monitor()
    page, url = Dashboard(context), None

    def observe(messages: Sequence[Message]) -> None:
        monitor.observe(messages)
        page.observe(messages)

    async with AsyncExitStack() as stack:
        try:
            url = await stack.enter_async_context(http_server(address or _ANY_LOCAL_PORT, monitor, page, context))
        except (AddressError, OSError) as error:
            if address:
                raise
            say(f"going on without the live page: {error}")
        else:
            monitor.ready = True
            screen.print(f"The live page is at {url}", soft_wrap=True)
            if watched and may_browse:
                _browse(url)
        whole = await _play(mission, duration_s or (_WATCHED_S if watched else _PLAIN_S), screen, observe)
        if url and whole and watched and duration_s is None:
            screen.print(f"\nThe page stays at {url} until you press Ctrl-C.")
            await asyncio.Event().wait()


def _browse(url: str) -> None:
    """With no desktop, `webbrowser` would start a text browser on this terminal. Some browsers hold their caller."""
    if sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


async def _play(
    mission: Simulation, duration_s: float, screen: Console, observe: Callable[[Sequence[Message]], None]
) -> bool:
    """False if a signal ended it early."""
    timed = [(clock().parse(measurement.time), measurement, "demo") for measurement in mission.measurements]
    speed = (timed[-1][0] - timed[0][0]) / SECOND_NS / duration_s
    service, played = Service(mission.config), asyncio.Event()
    burning = {burn.object for burn in mission.burns}  # the terminal has room for these; the page shows all

    async def play(inbox: Inbox, ready: Callable[[], object]) -> None:
        ready()
        for wait_s, batch in paced(timed, speed):
            await asyncio.sleep(wait_s)
            measurements = [record for record in batch.records if isinstance(record, Measurement)]
            await inbox.put(Chunk("demo", JSON.encode(measurements)))
        played.set()

    warm_up()  # before the live display, which leaves no line for the compiler's progress
    screen.print(f"Tracking simulated satellites at {speed:,.0f} times real time.")
    screen.print("The service is told of no burn, and of no wrong clock.\n")
    with stopped_by_signals(service), displayed(Scoreboard(mission), screen) as show:

        async def watch(messages: Sequence[Message]) -> None:
            observe(messages)
            show([message for message in messages if message.object in burning])

        await service.run([play], [watch], ready=lambda: None)
    return played.is_set()
