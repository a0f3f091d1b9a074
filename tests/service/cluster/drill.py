"""`make test-cluster`: three servers and three workers track a fleet, while workers and a server fail.

The stream has burns, sensor faults and commands, and the workers are given a new config on the way.

A takeover lasts from a fault until every object has a stored estimate for the first epoch that was sent after it.
"""

import argparse
import asyncio
import json
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path

from bench import eventful
from bench.rig import write_config
from streamod.config import Config
from streamod.engine.dispatcher import Dispatcher
from streamod.engine.engine import checked_context
from streamod.engine.snapshot.format import reconfigure
from streamod.messages import Estimate, Maneuver
from streamod.service.cluster.status import status
from streamod.service.transports import service_at
from streamod.simulation.scenario import Fault
from tests.adapters.loopback import until
from tests.service.cluster.fleet import EVERY_S, histories, simulation, stored_messages
from tests.service.cluster.processes import WorkerProcess, command, settled
from tests.service.cluster.servers import linked, three_servers

LONGEST_TAKEOVER_S = 15.0
STAGES, STAGE_EPOCHS = 6, 30
STAGES_BEFORE_RELOAD, COMMANDS = 3, 48


class Drill:
    def __init__(self, folder, epochs, pace_s, new_tables):
        self._folder, self._epochs, self._pace_s, self._new_tables = folder, epochs, pace_s, new_tables
        self._sent, self._workers, self._began_s = 0, [], time.monotonic()
        self.faults = {}  # each with its time, and the first epoch sent after it

    async def run(self):
        async with AsyncExitStack() as stack:
            self._servers = await stack.enter_async_context(three_servers(self._folder))
            url = self._servers["nats-1"].url
            await command("cluster", "prepare", url, "--partitions", "12")
            self._link = await stack.enter_async_context(linked(url))
            self._send = await stack.enter_async_context(service_at(url))
            stack.callback(lambda: [worker.kill() for worker in self._workers])
            await self._join(*self._servers.values())
            await self._stages()
            for worker in self._workers:
                await worker.stop()
            return await stored_messages(self._link)

    async def _stages(self):
        await self._feed("three workers are running", 3)

        victim = await self._partitioner()
        await self._feed("killing the worker that deals", 2, "killed worker", victim.kill)
        self._workers.remove(victim)
        await asyncio.gather(self._feed("a new worker joins", 3), self._join(self._servers["nats-1"], settle=False))
        await self._reload()

        victim = await self._partitioner()
        await self._feed("freezing the worker that deals", 2, "frozen worker", lambda: victim.signal(signal.SIGSTOP))
        await self._feed("thawing it", 3, "thaw", lambda: victim.signal(signal.SIGCONT))
        assert "lost partition" in victim.log.read_text(), "the frozen worker did not run into the fence"

        leader = next(each.leader for each in (await status(self._link)).streams if each.name == "fleet-messages")
        await self._feed("killing the server that leads the messages", 3, "killed server", self._servers[leader].kill)
        assert self._sent == len(self._epochs)

    async def _join(self, *servers, settle=True):
        joining = [WorkerProcess(f"{server.url}?commands=true", self._folder) for server in servers]
        self._workers += joining
        for worker in joining:
            await worker.ready()
        if settle:
            await settled(self._link, len(self._workers))

    async def _reload(self):
        """Between two stages, since a cluster's journal does not say where a config began to hold."""
        assert self._sent == STAGES_BEFORE_RELOAD * STAGE_EPOCHS
        print(f"{time.monotonic() - self._began_s:5.0f} s  a new config", flush=True)
        write_config(self._folder, self._new_tables)
        for worker in self._workers:
            worker.signal(signal.SIGHUP)
        await until(lambda: all("The config has been read" in worker.log.read_text() for worker in self._workers))
        await settled(self._link, len(self._workers))

    async def _partitioner(self):
        owner = (await status(self._link)).leases[0].owner
        return next(worker for worker in self._workers if worker.name == owner)

    async def _feed(self, news, workers, name=None, fault=None):
        """One stage. Its fault comes just after its second epoch is sent, so that work is under way."""
        print(f"{time.monotonic() - self._began_s:5.0f} s  {news}", flush=True)
        for k in range(STAGE_EPOCHS):
            await self._send(self._epochs[self._sent])
            self._sent += 1
            if fault and k == 1:
                await asyncio.sleep(0.03)
                fault()
                self.faults[name] = time.time(), self._epochs[self._sent][0].time
            await asyncio.sleep(self._pace_s)
        await settled(self._link, workers)


def eventful_epochs(objects):
    """The config's tables, and each epoch's records. Every tenth receiver's clock slips, and the crosslink jumps."""
    names, duration_s = [f"SAT-{k}" for k in range(objects)], EVERY_S * STAGES * STAGE_EPOCHS
    faults = [Fault("SAT-0", "range", start_s=0.5 * duration_s, bias=40.0)]
    for k in range(2, objects, 10):
        start_s = duration_s * (0.8 - 0.6 * k / objects)
        faults.append(Fault(objects=(names[k],), start_s=start_s, end_s=start_s + 120.0, time_bias_s=0.01))
    fleet, epochs = simulation(objects, STAGES * STAGE_EPOCHS, faults=tuple(faults)), []
    for record in eventful.with_commands(fleet.measurements, names[3:], COMMANDS):
        if record.object == names[0] and record.type == "position":
            epochs.append([])
        epochs[-1].append(record)
    return fleet.tables, epochs


def unbroken(tables, new_tables, epochs):
    """The messages of one engine, which gets the new config at the same place."""
    engine, messages = Dispatcher(checked_context(Config.from_dict(tables))), []
    for k, records in enumerate(epochs):
        if k == STAGES_BEFORE_RELOAD * STAGE_EPOCHS:
            reconfigure(engine, checked_context(Config.from_dict(new_tables)))
        messages += engine.feed(records)
    return messages


def takeover_s(stored, objects, fault_s, epoch):
    answered = {}
    for message, when in stored:
        if isinstance(message, Estimate) and message.time == epoch:
            answered.setdefault(message.object, when.timestamp())
    return max(answered.get(name, float("inf")) for name in objects) - fault_s


def verdict(replayed, stored, faults, limit_s=LONGEST_TAKEOVER_S):
    """The line of figures, and whether they are as they must be."""
    messages = [message for message, _ in stored]
    expected, got = (histories(m for m in each if isinstance(m, Estimate)) for each in (replayed, messages))
    wanted, found = (
        Counter(json.dumps(estimate, sort_keys=True) for history in each.values() for estimate in history)
        for each in (expected, got)
    )
    missing, extra = (wanted - found).total(), (found - wanted).total()
    burns = len({message.object for message in messages if isinstance(message, Maneuver)})
    takeovers = {name: takeover_s(stored, expected, *fault) for name, fault in faults.items()}
    whole, heard = (histories(m for m in each if m.object) for each in (replayed, messages))
    identical = sum(heard.get(name) == history for name, history in whole.items())
    passed = heard == whole and burns > 0 and max(takeovers.values()) <= limit_s
    return passed, (
        f"{'passed' if passed else 'FAILED'}: {identical} of {len(expected)} objects identical to one engine's "
        f"({burns} with a burn found); {wanted.total():,} estimates, {missing} missing, {extra} extra; "
        f"takeover {', '.join(f'{s:.1f} s ({name})' for name, s in takeovers.items())}; limit {limit_s:g} s"
    )


async def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=200)
    parser.add_argument("--pace", type=float, default=0.8, help="seconds from one epoch to the next")
    parser.add_argument("--limit", type=float, default=LONGEST_TAKEOVER_S, help="seconds that a takeover may last")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, (tables, epochs) = Path(name), eventful_epochs(arguments.objects)
        write_config(folder, tables)
        new_tables = eventful.reweighed(tables, list(tables["objects"])[::4], 50.0)
        replayed = unbroken(tables, new_tables, epochs)
        drill, passed = Drill(folder, epochs, arguments.pace, new_tables), False
        try:
            passed, figures = verdict(replayed, await drill.run(), drill.faults, arguments.limit)
        finally:
            if not passed:
                for log in sorted(folder.glob("**/*.log")):
                    lines = [line for line in log.read_text().splitlines() if "streamod.service.monitor" not in line]
                    print(f"== {log.relative_to(folder)}", *lines[-60:], sep="\n")
        print(figures, eventful.Happenings(replayed), sep="\n")
        return passed


if __name__ == "__main__":
    sys.exit(0 if asyncio.run(main()) else 1)
