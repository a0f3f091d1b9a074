"""A running service's status: whether it is ready, each object's latest state, and its counts."""

import logging
import math
import re
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Literal

from streamod.earth.time import SECOND_NS
from streamod.engine.ingest.commands import says_forgotten
from streamod.engine.setup.context import Context
from streamod.messages import Estimate, Event, Maneuver, Message, Parameters, Refusal, Residual
from streamod.reporting.summary import event_counts_text, event_line, is_taken_back, one_line
from streamod.service.logs import news
from streamod.service.monitor_file import Memory, MonitorFile, digest_of

log = logging.getLogger(__name__)

Quantity = Literal[
    "udp_dropped_total",
    "clients_cut_off_total",
    "clients_refused_total",
    "messages_dropped_total",
    "backlog_bytes",
    "backlog_records",
    "journal_bytes",
    "earth_orientation_age_seconds",
]
QUANTITIES: dict[Quantity, str] = {
    "udp_dropped_total": "UDP datagrams dropped before the service could take them.",
    "clients_cut_off_total": "Clients disconnected for falling too far behind.",
    "clients_refused_total": "TCP clients turned away for want of the token, or of room.",
    "messages_dropped_total": "Messages that a broker would not take.",
    "backlog_bytes": "Input that is waiting to be decoded and journalled.",
    "backlog_records": "Records that have been taken, and whose messages are not yet published.",
    "journal_bytes": "The size of the state folder's journal.",
    "earth_orientation_age_seconds": "From the last measured Earth orientation to the newest estimate.",
}

MAX_OBJECTS = 100_000  # beyond this, the one that has been silent longest is forgotten
REFUSAL_LOG_S = 10.0  # in this time one refusal is logged of each file or sender
REFUSAL_ORIGINS = 50  # and of so many of them
_PLACE_IN_SOURCE = re.compile(r"(:\d+|\[\d+\])+$")
_MANEUVER_STATUSES = "open", "closed", "withdrawn"
_SAVE_EVERY_S = 5.0
# A save writes every object's time, so beyond a few objects new lines wait to share one.
_FEW_OBJECTS, _SAVE_PAUSE_PER_OBJECT_S = 100, 1e-4


def log_event(event: Event) -> None:
    fields = {key: getattr(event, key) for key in ("event", "object", "observer", "probability", "value")}
    log.warning("%s", event_line(event), extra=fields | {"epoch": event.time})


class Monitor:
    """Feed it from the event loop's thread, where the HTTP server reads it."""

    def __init__(self) -> None:
        self.ready = False  # from taking input until draining
        self.transports_work: Callable[[], bool] = lambda: True
        self.estimates: dict[str, Estimate] = {}
        self.parameters: dict[str, Parameters] = {}
        self.messages: Counter[str] = Counter()  # by kind
        self.residuals: Counter[tuple[str, str | None, bool]] = Counter()  # by type, observer and whether accepted
        self.events: Counter[str] = Counter()  # by name
        self.events_taken_back: Counter[str] = Counter()
        self.maneuvers = 0  # first reported in this run
        self._readers: dict[Quantity, Callable[[], float]] = {}
        self._refusals_since_s = -REFUSAL_LOG_S
        self._refused_origins: set[str] = set()
        self._memory = Memory()
        self._file: MonitorFile | None = None
        self._saved_s = -math.inf
        self._has_new_lines = False
        self._logged_earlier: set[str] = set()
        self._silent_first: OrderedDict[str, None] = OrderedDict()

    @property
    def is_ready(self) -> bool:
        return self.ready and self.transports_work()

    @property
    def measured_s(self) -> dict[str, float]:
        """When each object's last accepted measurement came, by the wall clock."""
        return self._memory.measured_s

    def resume(self, state_folder: Path, latest: Iterable[Message]) -> None:
        """Go on from an earlier run, whose `latest` messages were stored. Call `save` at the end of this one."""
        self._file = MonitorFile(state_folder)
        self._memory = self._file.read()
        self._logged_earlier = {digest for digests in self._memory.logged.values() for digest in digests}
        self.estimates.update({each.object: each for each in latest if isinstance(each, Estimate)})
        for name, estimate in self.estimates.items():
            epoch_s = datetime.fromisoformat(estimate.time[:16] + "Z").timestamp()  # datetime has no leap seconds
            self.measured_s.setdefault(name, min(epoch_s, time.time()))

    def save(self) -> None:
        if self._file:
            self._file.write(self._memory)

    def watch(self, quantity: Quantity, read: Callable[[], float]) -> None:
        """Report one of `QUANTITIES`. `read` is called at each scrape, so it must be quick."""
        self._readers[quantity] = read

    def watch_tables(self, context: Context) -> None:
        def age_s() -> float:
            if not self.estimates:
                return 0.0
            newest_ns = context.clock.parse(max(estimate.time for estimate in self.estimates.values()))
            return max(newest_ns - context.orientation.span.last_measured_ns, 0) / SECOND_NS

        self.watch("earth_orientation_age_seconds", age_s)

    def values(self) -> dict[Quantity, float]:
        return {quantity: read() for quantity, read in self._readers.items()}

    def observe(self, messages: Iterable[Message]) -> None:
        """Take note of a batch of published messages."""
        estimates: list[Estimate] = []
        residuals: list[Residual] = []
        for message in messages:
            if type(message) is Estimate:
                estimates.append(message)
            elif type(message) is Residual:
                residuals.append(message)
            else:
                self._note(message)
                if message.object and says_forgotten(message):
                    self.forget(message.object)
                    estimates = [each for each in estimates if each.object != message.object]
        self.messages.update(estimate=len(estimates), residual=len(residuals))
        self.residuals.update([(each.type, each.observer, each.accepted) for each in residuals])
        self.measured_s.update(dict.fromkeys([each.object for each in residuals if each.accepted], time.time()))
        for estimate in {each.object: each for each in estimates}.values():
            self._keep(estimate)
        unsaved_s = time.monotonic() - self._saved_s
        pause_s = _SAVE_PAUSE_PER_OBJECT_S * (len(self.measured_s) - _FEW_OBJECTS)
        if unsaved_s >= pause_s and (self._has_new_lines or (residuals and unsaved_s >= _SAVE_EVERY_S)):
            self.save()
            self._has_new_lines, self._saved_s = False, time.monotonic()

    def log_summary(self) -> None:
        """At the end of a run: how many events of each name it has had, if any."""
        if self.events:
            taken_back = self.events_taken_back.total()
            text = event_counts_text(self.events) + (f"; {taken_back:,} taken back" if taken_back else "")
            fields = {"event": "summary", "events": dict(self.events), "taken_back": dict(self.events_taken_back)}
            log.warning("this run had %s", text, extra=fields)

    def _keep(self, estimate: Estimate) -> None:
        name, status = estimate.object, estimate.status
        if name not in self.estimates or self.estimates[name].status != status:
            fields = {"event": "status", "object": name, "status": status, "epoch": estimate.time}
            if status != "lost":
                log.info("%s is %s", name, status, extra=fields)
            elif self._is_news("lost", name, estimate.time):
                log.warning("%s is lost", one_line(name), extra=fields)
        self.estimates[name] = estimate
        self._silent_first[name] = None
        self._silent_first.move_to_end(name)
        if len(self.estimates) > MAX_OBJECTS:
            self.forget(next(iter(self._silent_first)))

    def forget(self, name: str) -> None:
        for table in (self.estimates, self.parameters, self.measured_s, self._silent_first):
            table.pop(name, None)

    def _note(self, message: Message) -> None:
        self.messages[message.kind] += 1
        if isinstance(message, Parameters):
            self.parameters[message.object] = message
        elif isinstance(message, Event):
            counts = self.events_taken_back if is_taken_back(message) else self.events
            counts[message.event] += 1
            if self._is_news("event", message.sequence, event_line(message)):
                log_event(message)
        elif isinstance(message, Maneuver):
            self._note_maneuver(message)
        elif isinstance(message, Refusal):
            self._note_refusal(message)

    def _note_maneuver(self, maneuver: Maneuver) -> None:
        """Each is published many times, as it is refined, and is logged once for each status."""
        logged = self._memory.logged.get("maneuver", [])
        digests = {status: digest_of(maneuver.object, maneuver.id, status) for status in _MANEUVER_STATUSES}
        if digests[maneuver.status] in logged:
            return
        if not any(digest in logged for digest in digests.values()):
            self.maneuvers += 1
        self._note_line("maneuver", digests[maneuver.status])
        fields = {key: getattr(maneuver, key) for key in ("object", "id", "status", "start", "end", "delta_v_rtn")}
        news.info("%s", _maneuver_line(maneuver), extra={"event": "maneuver", **fields})

    def _note_refusal(self, refusal: Refusal) -> None:
        """A flood of bad input must not become a flood of logs, nor hide another input's first refusal."""
        if (now_s := time.monotonic()) >= self._refusals_since_s + REFUSAL_LOG_S:
            self._refusals_since_s = now_s
            self._refused_origins.clear()
        origin = _PLACE_IN_SOURCE.sub("", refusal.source)
        if origin in self._refused_origins or len(self._refused_origins) >= REFUSAL_ORIGINS:
            return
        self._refused_origins.add(origin)
        # A recovery is over once the service is ready, and the same refusal is then a new one.
        if self._is_news("refusal", refusal.source, refusal.reason, refusal.input) or self.ready:
            fields = {"event": "refusal", "source": refusal.source, "refused_in_all": self.messages["refusal"]}
            news.info("%s", one_line(f"refused {refusal.source}: {refusal.reason}"), extra=fields)

    def _is_news(self, kind: str, *identity: object) -> bool:
        """Notes a line, and tells whether no earlier run has logged it: a recovery publishes some messages again."""
        digest = digest_of(kind, *identity)
        self._note_line(kind, digest)
        return digest not in self._logged_earlier

    def _note_line(self, kind: str, digest: str) -> None:
        self._memory.note_line(kind, digest)
        self._has_new_lines = True


def _maneuver_line(maneuver: Maneuver) -> str:
    radial, transverse, normal = maneuver.delta_v_rtn
    size = f"{math.hypot(radial, transverse, normal):.4g} m/s (R {radial:z.3g}, T {transverse:z.3g}, N {normal:z.3g})"
    details = {
        "open": f"from {maneuver.start[:19]}, so far {size}",
        "closed": f"from {maneuver.start[:19]} to {maneuver.end[:19]}, {size}",
        "withdrawn": f"there was no such burn at {maneuver.start[:19]}",
    }
    return one_line(f"{maneuver.object}: maneuver {maneuver.id} is {maneuver.status}: {details[maneuver.status]}")
