"""`streamod demo`: the service itself, fed a simulated scenario in place of a transport."""

import asyncio
from collections.abc import Callable, Sequence

from streamod.cli.demo_display import Scoreboard, displayed
from streamod.cli.terminal import console
from streamod.earth.time import SECOND_NS, clock
from streamod.engine.messages import Measurement, Message
from streamod.engine.warmup import warm_up
from streamod.formats.wire import JSON
from streamod.service.pacing import paced
from streamod.service.runtime import Service
from streamod.service.serve import stopped_by_signals
from streamod.simulation.demo import demo_scenario
from streamod_adapters import Chunk, Inbox


def run_demo(duration_s: float) -> None:
    warm_up()
    asyncio.run(_run(duration_s))


async def _run(duration_s: float) -> None:
    scenario = demo_scenario()
    timed = [(clock().parse(measurement.time), measurement, "demo") for measurement in scenario.measurements]
    speed = (timed[-1][0] - timed[0][0]) / SECOND_NS / duration_s
    service, board = Service(scenario.config), Scoreboard(scenario)

    async def play(inbox: Inbox, ready: Callable[[], object]) -> None:
        ready()
        for wait_s, batch in paced(timed, speed):
            await asyncio.sleep(wait_s)
            measurements = [record for record in batch.records if isinstance(record, Measurement)]
            await inbox.put(Chunk("demo", JSON.encode(measurements)))

    screen = console()
    screen.print(
        f"Tracking a simulated satellite at {speed:,.0f} times real time. The service is not told of its burn.\n"
    )
    with stopped_by_signals(service), displayed(board, screen) as show:

        async def watch(messages: Sequence[Message]) -> None:
            show(messages)

        await service.run([play], [watch], ready=lambda: None)
