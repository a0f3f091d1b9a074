"""One track's policy: what to do, and when, as its readings are filtered in time order.

Everything here is decided by the readings' times and count, never by how they were batched or when they arrived. A
tracker's state is therefore a function of the sorted readings alone, and a copy of it is a point to rewind to.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from streamod.dynamics.propagator import PropagationError
from streamod.engine.acquisition import LONGEST_WAIT_NS, MOST_READINGS, acquire, nowhere, placeholder
from streamod.engine.expectations import Member
from streamod.engine.follower import Coaster, Journal, Snapshot
from streamod.engine.hindsight import Sampler
from streamod.engine.inquiry import CALM_READINGS, trouble_start
from streamod.engine.layout import Layout, orbit_columns
from streamod.engine.log import Log
from streamod.engine.maneuvers import NEVER, Case, Maneuvers
from streamod.engine.messages import Status
from streamod.engine.recovery import (
    beyond_linear,
    mostly_rejected,
    start_in_doubt,
    try_afresh,
    widen_start,
    without_fallen,
)
from streamod.engine.review import next_anchor, relinearise, review
from streamod.engine.sensors import Sensor
from streamod.engine.starts import Start
from streamod.engine.window import CHECKPOINT_NS, Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation import live
from streamod.estimation.burn_search import Plan
from streamod.estimation.solver import FAILURES, Solution
from streamod.estimation.system import ABSENT

# The whole window is solved and tuned again whenever it has grown by this factor.
FIRST_REVIEW_READINGS, REVIEW_GROWTH = 8, 1.7
MOST_ALARM_PATIENCE = 60


class Tracker:
    def __init__(
        self, world: World, log: Log, names: Sequence[str], start: Start | Window | None, sampler: Sampler
    ) -> None:
        self.world, self.log, self.names = world, log, tuple(names)
        self.index = self._unacquired = log.end if not isinstance(start, Window) else start.index
        self.window = start if isinstance(start, Window) else None
        self.maneuvers = Maneuvers()
        self.plans: tuple[tuple[int, Plan], ...] = ()  # by member; those before the last reading have been dealt with
        self._start, self.sampler = start if isinstance(start, Start) else None, sampler
        self._lost = False
        self._next_attempt = self.index + 1
        self._last_review, self._next_review = self.index, self.index + FIRST_REVIEW_READINGS
        self._next_mark_ns = self._next_parameters_ns = -NEVER
        self._first_alarm = self._last_alarm = -NEVER

    def copy(self) -> "Tracker":
        twin = copy.copy(self)
        twin.window = self.window and self.window.copy()
        twin.maneuvers, twin.sampler = copy.copy(self.maneuvers), copy.copy(self.sampler)
        return twin

    @property
    def first(self) -> int:
        """The oldest reading that is still needed."""
        return self.window.first if self.window else self._unacquired

    @property
    def has_orbit(self) -> bool:
        return self.window is not None

    def coaster(self) -> Coaster | None:
        return None if self.window is None else partial(self.window.copy().probe, state=self.window.state.copy())

    def statuses(self) -> list[Status]:
        if self._lost or self.window is None:
            return ["lost" if self._lost else "acquiring"] * len(self.names)
        return [
            "lost" if name in self.window.fallen else "maneuvering" if self.maneuvers.is_open(member) else "tracking"
            for member, name in enumerate(self.names)
        ]

    def run(self, end: int, journal: Journal) -> None:
        """Filter the log's readings up to `end`."""
        while self.index < end:
            cases = self.maneuvers.cases
            if self.window is None:
                self._seek_orbit(journal)
            else:
                self._filter(self.window, end, journal)
            self._note_cases(cases, journal)

    def finish(self, journal: Journal) -> None:
        """Give every maneuver its last word, and the ephemeris its last stretch."""
        if (window := self.window) is not None and window.index > window.first:
            cases = self.maneuvers.cases
            self.maneuvers.refit_due(window, final=True)
            if solution := self._review(window, journal, final=True):
                journal.stretches += self.sampler.sample(window, solution, None)
            self._note_cases(cases, journal)
            journal.notes.setdefault(self.index - 1, []).append(Snapshot(window.layout, window.head()))

    def _note_cases(self, before: tuple[Case, ...], journal: Journal) -> None:
        if self.maneuvers.cases is not before:
            journal.notes.setdefault(self.index - 1, []).extend(c for c in self.maneuvers.cases if c not in before)

    def _seek_orbit(self, journal: Journal) -> None:
        name, log, index = self.names[0], self.log, self.index
        if (start := self._start) is not None:
            self._start = None
            with suppress(PropagationError):
                prior = start.prior(log.time_ns(index))
                layout = Layout(self.world, (Member.of(name, prior.mean),))
                self.window = Window(log, layout, Checkpoint(index, orbit_columns(name), prior), guessed=True)
                return
        self.index += 1
        stale = log.index_at(log.time_ns(index) - LONGEST_WAIT_NS, self._unacquired, index)
        self._unacquired = max(stale, self.index - MOST_READINGS)
        at = index - journal.first
        journal.filtered[at] = False
        if self.index >= self._next_attempt:
            self._next_attempt = self.index + 1 + (self.index - self._unacquired) // 5
            self._take_up(acquire(self.world, log, name, self._unacquired, self.index))
        if self.window is None or not self._restate(self.window, journal):
            journal.outcomes[at] = placeholder(self.world, log, name, index)[0]
        journal.statuses.append(self.statuses())

    def _take_up(self, window: Window | None) -> None:
        if window is not None:
            self.window, self._lost = window, False
            self._next_review = max(self.index + 1, window.first + FIRST_REVIEW_READINGS)

    def _filter(self, window: Window, end: int, journal: Journal) -> None:
        self._prepare(window)
        if window.fallen and not window.fallen.isdisjoint(self._next_sensor().objects):
            self._pass_over(window, journal)
            return
        stop = self._next_stop(window, end)
        reason = window.advance(stop, journal.outcomes[self.index - journal.first :])
        journal.statuses += [self.statuses()] * (window.index - self.index)
        self.index = window.index
        if reason == live.CRASHED:
            self._abandon(window, journal)
            return
        state = window.state
        if reason == live.ALARM:
            self._on_alarm(window, journal)
        elif reason == live.ROUGH:
            relinearise(window)
        if self.window is window:
            self.maneuvers.refit_due(window)
            if self.index >= self._next_review:
                self._review(window, journal)
            self._lost = self._lost and not self.log.used(self.index - CALM_READINGS // 2, self.index).all()
        assert self.window is not None
        if self.window.state is not state:
            self._restate(self.window, journal)
        journal.statuses[-1] = self.statuses()
        if self.window.last_ns >= self._next_parameters_ns:
            self._next_parameters_ns = self.window.last_ns + round(self.world.config.engine.parameters_s * 1e9)
            journal.notes.setdefault(self.index - 1, []).append(Snapshot(self.window.layout, self.window.head()))

    def _prepare(self, window: Window) -> None:
        """Whatever must come before the next reading."""
        reading = self.log.readings(self.index, self.index + 1)[0]
        time_ns = int(reading["time_ns"])
        if reading["channel"] >= len(window.layout.channels):
            window.with_channels(reading["channel"] + 1)
        if new := window.next_pass(self.index + 1):
            window.begin_pass(new)
        if time_ns >= self._next_mark_ns:
            self._next_mark_ns = (time_ns // CHECKPOINT_NS + 1) * CHECKPOINT_NS
            window.mark()
            if next_anchor(window) is not None:
                self._next_review = self.index + 1
        for member, plan in self.plans:
            if window.last_ns < plan.start_ns <= time_ns:
                with suppress(PropagationError):
                    self.maneuvers.expect(window, member, plan)

    def _next_stop(self, window: Window, end: int) -> int:
        """How far the filter can run before something falls due."""
        log, after = self.log, self.index + 1
        end = max(min(end, self._next_review, self.maneuvers.due, after if self._lost or window.fallen else end), after)
        if end == after:
            return end
        now_ns = log.time_ns(self.index)
        due_ns = min([self._next_mark_ns, *(plan.start_ns for _, plan in self.plans if plan.start_ns > now_ns)])
        end = log.index_at(due_ns, after, end)
        end = min(end, log.index_at(self._next_parameters_ns, self.index, end) + 1)
        if len(log.channels) > len(window.layout.channels):
            unknown = np.flatnonzero(log.readings(after, end)["channel"] >= len(window.layout.channels))
            end = after + int(unknown[0]) if len(unknown) else end
        if new := window.next_pass(end):
            end = log.index_at(new.start_ns, after, end)
        return end

    def _restate(self, window: Window, journal: Journal) -> bool:
        """Bring the last reading's estimate up to date with a new solution."""
        member = window.system.channels["member"][self.log.readings(self.index - 1, self.index)["channel"][0]]
        if (fresh := window.probe(member, window.last_ns)) is None:
            return False
        outcome = journal.outcomes[self.index - 1 - journal.first]
        outcome["state"], outcome["covariance"] = fresh["state"][0], fresh["covariance"][0]
        return True

    def _review(self, window: Window, journal: Journal, final: bool = False) -> Solution | None:
        solution = review(window, self.maneuvers, final)
        if not final and (anchor := next_anchor(window)) is not None:
            if solution is not None:
                journal.stretches += self.sampler.sample(window, solution, anchor.prior.node_ns)
            self.maneuvers.retire(window, window.seen_until_ns(anchor))
            window.slide(anchor)
        self._last_review = self.index
        self._next_review = self.index + max(round((self.index - window.first) * (REVIEW_GROWTH - 1)), 4)
        return solution

    def _on_alarm(self, window: Window, journal: Journal) -> None:
        if self.index - self._last_alarm > CALM_READINGS + (self._last_alarm - self._first_alarm):
            self._first_alarm = self.index
        self._last_alarm = self.index
        recent = self.log.readings(max(window.first, self.index - 6), self.index)["channel"]
        channel = window.system.channels[recent[-1]]
        suspects = [int(member) for member in (channel["member"], channel["observer_member"]) if member >= 0]
        if channel["wobble_column"] != ABSENT and self._mostly_untuned(window, recent[-1]):
            explained = self._review(window, journal) is not None
        elif start_in_doubt(window):
            explained = widen_start(window)
        elif len(self.names) == 1 and beyond_linear(window):
            explained = False
        else:
            explained = any(self.maneuvers.on_alarm(window, member) for member in suspects)
        if explained and mostly_rejected(window) is None:
            window.state.watches["drift"], window.state.progress["rejections"], self._lost = 0.0, 0, False
        elif len(self.names) == 1:
            outcome = journal.outcomes[self.index - 1 - journal.first]
            self._lost, fresh, verdicts = try_afresh(window, self.maneuvers, self._lost, outcome)
            if fresh is not None:
                self._close(window, journal, fresh.first)
                fresh.verdicts()[:] = verdicts
                self._take_up(fresh)
        # Alarms that keep coming are looked into ever less often.
        patience = (self.index - self._first_alarm) // (4 * len(set(recent)))
        window.state.watches["patience"][recent] = min(patience, MOST_ALARM_PATIENCE)

    def _mostly_untuned(self, window: Window, channel: int) -> bool:
        """Whether a channel has given many more readings since the last review than that review saw."""
        own = np.flatnonzero(self.log.readings(window.first, self.index)["channel"] == channel) + window.first
        return bool(
            np.sum(own >= self._last_review)
            > max(FIRST_REVIEW_READINGS, (REVIEW_GROWTH - 1) * np.sum(own < self._last_review))
        )

    def _abandon(self, window: Window, journal: Journal) -> None:
        """The orbit has met the ground: either it is wrong or the satellite is gone. Start again from nothing."""
        if len(self.names) > 1:
            self._close(window, journal, self.index)
            self.window = without_fallen(window, self.log.time_ns(self.index))
            return
        self._unacquired = window.first + trouble_start(window.verdicts())
        self._close(window, journal, self._unacquired)
        self.window, self._lost = None, True
        self._next_attempt = self.index + 1

    def _next_sensor(self) -> Sensor:
        return self.log.channels[int(self.log.readings(self.index, self.index + 1)["channel"][0])].sensor

    def _pass_over(self, window: Window, journal: Journal) -> None:
        """A reading of, or by, a member whose orbit has ended."""
        at, name = self.index - journal.first, self._next_sensor().object
        outcome = None if name in window.fallen else window.probe(self.names.index(name), self.log.time_ns(self.index))
        journal.outcomes[at], journal.filtered[at] = (nowhere() if outcome is None else outcome)[0], False
        journal.statuses.append(self.statuses())
        self.index = window.index = self.index + 1

    def _close(self, window: Window, journal: Journal, end: int) -> None:
        """End the ephemeris at the last reading before `end`: what the satellite did after it is not known."""
        self.maneuvers.retire(window, NEVER)
        if end > window.first:
            with suppress(*FAILURES):
                anchor = window.checkpoints[0]
                solution = window.solve(anchor)
                journal.stretches += self.sampler.sample(window, solution, self.log.time_ns(end - 1) + 1)
