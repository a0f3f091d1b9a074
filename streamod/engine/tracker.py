"""One track's policy: what to do, and when, as its readings are filtered in time order.

Everything here is decided by the readings' times and count, never by how they were batched or when they arrived. A
tracker's state is therefore a function of the sorted readings alone, and a copy of it is a point to rewind to.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from streamod.dynamics.propagator import PropagationError
from streamod.earth.time import DAY_NS, SECOND_NS
from streamod.engine.acquisition import acquire, bridge, placeholder, pointing_errors_rad
from streamod.engine.expectations import Member
from streamod.engine.follower import Coaster, Journal, Snapshot
from streamod.engine.hindsight import Sampler
from streamod.engine.inquiry import CALM_READINGS, trouble_start
from streamod.engine.layout import Layout, orbit_columns
from streamod.engine.log import Log
from streamod.engine.maneuvers import NEVER, Case, Maneuvers
from streamod.engine.messages import Status
from streamod.engine.starts import Start
from streamod.engine.window import CHECKPOINT_NS, Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation import live
from streamod.estimation.burn_search import Plan
from streamod.estimation.rivals import strongest_impulse
from streamod.estimation.solver import Solution, improved, solve
from streamod.measurements.records import AZEL

# The whole window is solved and tuned again whenever it has grown by this factor.
FIRST_REVIEW_READINGS, REVIEW_GROWTH, SLIDING_REACH = 8, 1.7, 1.5
# The smoother's lag covers this many scalar measurements, within these limits; the window reaches half as far again.
LAG_ROWS, LAG_PERIODS, LONGEST_LAG_NS, MOST_LAG_READINGS = 6000, (2.0, 16.0), 7 * DAY_NS, 20_000
SUSPICIOUS_CHI_SQUARE = 30.0  # of an impulse that no alarm has caught
# A track is lost when most readings have been rejected for a whole orbit; or, if they are far off, for this long
# or by two observers.
LOST_SHARE, LOST_FIXES_NS, LOST_OTHERS_NS = 0.6, 120 * SECOND_NS, 1200 * SECOND_NS
FAR_OFF_SIGMAS = 30.0
MOST_UNACQUIRED_READINGS, LONGEST_UNACQUIRED_NS = 2000, 2 * DAY_NS
MOST_ALARM_PATIENCE = 60
BEYOND_LINEAR_RAD = 0.1
START_WIDENING = 100.0  # of a first guess's sigmas, if the readings are against it

_FAILURES = (PropagationError, np.linalg.LinAlgError)


class Tracker:
    def __init__(
        self, world: World, log: Log, names: Sequence[str], start: Start | Window | None, sampler: Sampler
    ) -> None:
        self.world, self.log, self.names = world, log, tuple(names)
        self.index = self._unacquired = log.end if not isinstance(start, Window) else start.index
        self.window = start if isinstance(start, Window) else None
        self.maneuvers = Maneuvers()
        self.plans: tuple[tuple[int, Plan], ...] = ()  # by member; those before the last reading have been dealt with
        self._start, self._sampler = start if isinstance(start, Start) else None, sampler
        self._lost = False
        self._guessed_at = -1  # the first reading of a window that began from a guess
        self._next_attempt = self.index + 1
        self._next_review = self.index + FIRST_REVIEW_READINGS
        self._next_mark_ns = self._next_parameters_ns = -NEVER
        self._first_alarm = self._last_alarm = -NEVER

    def copy(self) -> "Tracker":
        twin = copy.copy(self)
        twin.window = self.window and self.window.copy()
        twin.maneuvers, twin._sampler = copy.copy(self.maneuvers), copy.copy(self._sampler)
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
        return ["maneuvering" if self.maneuvers.is_open(member) else "tracking" for member in range(len(self.names))]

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
                journal.stretches += self._sampler.sample(window, solution, None)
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
                self.window, self._guessed_at = (
                    Window(log, layout, Checkpoint(index, orbit_columns(name), prior)),
                    index,
                )
                return
        self.index += 1
        stale = log.index_at(log.time_ns(index) - LONGEST_UNACQUIRED_NS, self._unacquired, index)
        self._unacquired = max(stale, self.index - MOST_UNACQUIRED_READINGS)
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
            self.window, self._lost, self._guessed_at = window, False, -1
            self._next_review = max(self.index + 1, window.first + FIRST_REVIEW_READINGS)

    def _filter(self, window: Window, end: int, journal: Journal) -> None:
        self._prepare(window)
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
            self._relinearise(window)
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
        if time_ns >= self._next_mark_ns:
            self._next_mark_ns = (time_ns // CHECKPOINT_NS + 1) * CHECKPOINT_NS
            window.mark()
            if self._lagging_anchor(window, reach=SLIDING_REACH).index > window.first:
                self._next_review = self.index + 1
        for member, plan in self.plans:
            if window.last_ns < plan.start_ns <= time_ns:
                with suppress(PropagationError):
                    self.maneuvers.expect(window, member, plan)

    def _next_stop(self, window: Window, end: int) -> int:
        """How far the filter can run before something falls due."""
        log, after = self.log, self.index + 1
        end = max(min(end, self._next_review, self.maneuvers.due, after if self._lost else end), after)
        if end == after:
            return end
        now_ns = log.time_ns(self.index)
        due_ns = min([self._next_mark_ns, *(plan.start_ns for _, plan in self.plans if plan.start_ns > now_ns)])
        end = log.index_at(due_ns, after, end)
        end = min(end, log.index_at(self._next_parameters_ns, self.index, end) + 1)
        if len(log.channels) > len(window.layout.channels):
            unknown = np.flatnonzero(log.readings(after, end)["channel"] >= len(window.layout.channels))
            end = after + int(unknown[0]) if len(unknown) else end
        return end

    def _restate(self, window: Window, journal: Journal) -> bool:
        """Bring the last reading's estimate up to date with a new solution."""
        member = window.system.channels["member"][self.log.readings(self.index - 1, self.index)["channel"][0]]
        if (fresh := window.probe(member, window.last_ns)) is None:
            return False
        outcome = journal.outcomes[self.index - 1 - journal.first]
        outcome["state"], outcome["covariance"] = fresh["state"][0], fresh["covariance"][0]
        outcome["accepted"] = self.log.used(self.index - 1, self.index)[0]
        return True

    def _relinearise(self, window: Window) -> None:
        """Solve again from the last time that the orbits were well known."""
        sharp = (
            c
            for c in reversed(window.checkpoints)
            if c.index < self.index and _doubt_m(window, c) < window.layout.linear_m
        )
        anchor = next(sharp, window.checkpoints[0])
        with suppress(*_FAILURES):
            solution = window.solve(anchor)
            if solution.converged:
                window.adopt(anchor, solution, window.burns)
        window.state.progress["rough_patience"] = (self.index - anchor.index) // 10

    def _review(self, window: Window, journal: Journal, final: bool = False) -> Solution | None:
        """Solve and tune the whole window, and slide it if it has outgrown its lag."""
        solution = None
        with suppress(*_FAILURES):
            anchor = window.checkpoints[0]
            solution = window.solve(anchor)
            if self._finds_quiet_burn(window, solution):
                self.maneuvers.refit_due(window, final)
                solution = window.solve(anchor)
            solution = improved(solution, tune=True)
            if solution.converged:
                window.adopt(anchor, solution, window.burns)
        if not final and self._lagging_anchor(window, reach=SLIDING_REACH).index > window.first:
            anchor = self._lagging_anchor(window, reach=1.0)
            if solution is not None:
                journal.stretches += self._sampler.sample(window, solution, anchor.prior.node_ns)
            self.maneuvers.retire(window, window.seen_until_ns(anchor))
            window.slide(anchor)
        self._next_review = self.index + max(round((self.index - window.first) * (REVIEW_GROWTH - 1)), 4)
        return solution

    def _finds_quiet_burn(self, window: Window, solution: Solution) -> bool:
        """Catch a burn too small for an alarm, before tuning takes it for noise."""
        found = False
        for member in range(len(self.names)):
            after_ns = max((burn.end_ns for burn in window.burns if burn.member == member), default=-NEVER)
            chi_square, time_ns = strongest_impulse(solution, member, after_ns)
            if chi_square > SUSPICIOUS_CHI_SQUARE:
                found |= self.maneuvers.on_alarm(window, member, hint_ns=time_ns)
        return found

    def _lagging_anchor(self, window: Window, reach: float) -> Checkpoint:
        """The checkpoint that lies `reach` times the smoother's lag behind the last reading."""
        now_ns, period_ns = window.last_ns, 1e9 * max(member.period_s for member in window.layout.members)
        if window.index == window.first:
            return window.checkpoints[0]
        if window_s := self.world.config.engine.window_s:
            lag_ns = window_s * 1e9
        else:
            sizes = window.system.channels["size"][
                self.log.readings(max(window.first, self.index - 50), self.index)["channel"]
            ]
            filled = self.index - round(LAG_ROWS / sizes.mean())
            lag_ns = now_ns - self.log.time_ns(filled) if filled >= window.first else np.inf
            lag_ns = min(np.clip(lag_ns, *np.multiply(LAG_PERIODS, period_ns)), LONGEST_LAG_NS)
        by_time = window.anchor_before(self.index - 1, now_ns - round(reach * lag_ns))
        by_count = window.anchor_before(self.index - round(reach * MOST_LAG_READINGS), NEVER)
        return max(by_time, by_count, key=lambda checkpoint: checkpoint.index)

    def _on_alarm(self, window: Window, journal: Journal) -> None:
        if self.index - self._last_alarm > CALM_READINGS + (self._last_alarm - self._first_alarm):
            self._first_alarm = self.index
        self._last_alarm = self.index
        recent = self.log.readings(max(window.first, self.index - 6), self.index)["channel"]
        channel = window.system.channels[recent[-1]]
        suspects = [int(member) for member in (channel["member"], channel["observer_member"]) if member >= 0]
        if self._start_in_doubt(window):
            explained = self._widen_start(window)
        elif len(self.names) == 1 and self._beyond_linear(window):
            explained = False
        else:
            explained = any(self.maneuvers.on_alarm(window, member) for member in suspects)
        if explained and self._mostly_rejected(window) is None:
            window.state.watches["drift"], window.state.progress["rejections"], self._lost = 0.0, 0, False
        elif len(self.names) == 1:
            self._try_afresh(window, journal)
        # Alarms that keep coming are looked into ever less often.
        patience = (self.index - self._first_alarm) // (4 * len(set(recent)))
        window.state.watches["patience"][recent] = min(patience, MOST_ALARM_PATIENCE)

    def _beyond_linear(self, window: Window) -> bool:
        """Whether the satellite is so far from its track that only a new orbit can show where a burn sent it."""
        rejected = np.flatnonzero(~window.verdicts()[-CALM_READINGS:]) + max(self.index - CALM_READINGS, window.first)
        errors_rad = pointing_errors_rad(window, rejected)
        if not len(errors_rad):  # a station's angles come with its range and range rate: wait for them
            return len(rejected) == 2 and AZEL in window.system.channels["kind"]
        return bool(np.median(errors_rad) > BEYOND_LINEAR_RAD)

    def _start_in_doubt(self, window: Window) -> bool:
        """Whether the readings have disagreed with a configured first guess from the outset; that is no burn."""
        verdicts = window.verdicts()
        return window.first == self._guessed_at and trouble_start(verdicts) < 3 and verdicts.mean() < 1 - LOST_SHARE / 2

    def _widen_start(self, window: Window) -> bool:
        anchor = window.checkpoints[0]
        anchor = replace(anchor, prior=anchor.prior._replace(root=START_WIDENING * anchor.prior.root))
        with suppress(*_FAILURES):
            problem = window.problem(anchor)
            solution = solve(problem, window.system, window.guide, np.ones_like(problem.used))
            if solution.converged and solution.cost < window.solve(window.checkpoints[0]).cost - 2 * np.log(
                START_WIDENING
            ):
                window.checkpoints = (anchor,)
                window.adopt(anchor, solution, window.burns)
                return True
        return False

    def _mostly_rejected(self, window: Window) -> int | None:
        """Where the present trouble began, if it has lasted and the gate has turned away most of it."""
        used = window.verdicts()
        backwards = used[trouble_start(used) :][::-1]
        # The stretch up to now in which rejections most outweigh what that share would allow.
        excess = np.cumsum(~backwards - LOST_SHARE)
        length = int(np.argmax(excess)) + 1 if len(excess) else 0
        return self.index - length if length >= CALM_READINGS and excess[length - 1] > 0 else None

    def _try_afresh(self, window: Window, journal: Journal) -> None:
        """Find the orbit that the rejected readings are of; join it on by a burn, or else start again from it."""
        if (first := self._mostly_rejected(window)) is None:
            return
        first = max(first, self.index - MOST_UNACQUIRED_READINGS)
        sensors = [
            self.log.channels[channel].sensor for channel in np.unique(self.log.readings(first, self.index)["channel"])
        ]
        patience_ns = LOST_FIXES_NS if sensors[0].kind.is_fix else LOST_OTHERS_NS
        lasted_ns, last = window.last_ns - self.log.time_ns(first), journal.outcomes[self.index - 1 - journal.first]
        far_off = (np.abs(last["residual"]) > FAR_OFF_SIGMAS * last["sigma"]).any()
        lasting = lasted_ns > 1e9 * window.layout.members[0].period_s
        if not (far_off or lasting):
            return
        was_lost, given_up = self._lost, lasting or lasted_ns > patience_ns or len({s.observer for s in sensors}) > 1
        self._lost |= given_up
        verdicts = self.log.used(first, self.index).copy()
        fresh = acquire(self.world, self.log, self.names[0], first, self.index)
        fresh_verdicts = self.log.used(first, self.index).copy()
        self.log.used(first, self.index)[:] = verdicts
        if fresh is None or (_agree(window, fresh) and not self._start_in_doubt(window)):
            self._lost = was_lost or (given_up and fresh is None)
            return
        guide = None if self._start_in_doubt(window) else bridge(window, fresh)
        if (
            guide is not None
            and self.maneuvers.on_alarm(window, 0, guide=guide)
            and self._mostly_rejected(window) is None
        ):
            self._lost = False
        elif (given_up and was_lost) or self._start_in_doubt(window):
            self._close(window, journal, first)
            self.log.used(first, self.index)[:] = fresh_verdicts
            self._take_up(fresh)
        else:
            self._lost = True

    def _abandon(self, window: Window, journal: Journal) -> None:
        """The orbit has met the ground: either it is wrong or the satellite is gone. Start again from nothing."""
        self._unacquired = window.first + trouble_start(window.verdicts())
        self._close(window, journal, self._unacquired)
        self.window, self._lost = None, True
        self._next_attempt = self.index + 1

    def _close(self, window: Window, journal: Journal, end: int) -> None:
        """End the ephemeris at the last reading before `end`: what the satellite did after it is not known."""
        self.maneuvers.retire(window, NEVER)
        if end > window.first:
            with suppress(*_FAILURES):
                anchor = window.checkpoints[0]
                solution = window.solve(anchor)
                journal.stretches += self._sampler.sample(window, solution, self.log.time_ns(end - 1) + 1)


def _doubt_m(window: Window, checkpoint: Checkpoint) -> float:
    orbits = checkpoint.prior.root[:, : window.system.orbit_size]
    return float(np.linalg.norm(orbits.reshape(len(orbits), -1, 6)[:, :, :3]))


def _agree(old: Window, new: Window) -> bool:
    """Whether a new orbit is the old one within its errors, as it is when the readings have only grown noisy."""
    after, expected = new.probe(0, new.last_ns), old.probe(0, new.last_ns)
    if after is None or expected is None:
        return False
    variance_m2 = after["covariance"][0, [0, 2, 5]].sum()
    return bool(np.sum((after["state"][0, :3] - expected["state"][0, :3]) ** 2) < 9 * variance_m2)
