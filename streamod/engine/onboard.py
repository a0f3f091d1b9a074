"""The onboard profile's policy: one pass forwards, keeping only the filter and, to start it, a few readings."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Self

import numpy as np

from streamod.dynamics.propagator import PropagationError
from streamod.earth.time import SECOND_NS
from streamod.engine.acquisition import acquire, placeholder
from streamod.engine.expectations import Member
from streamod.engine.follower import Coaster, Journal, Snapshot
from streamod.engine.hindsight import Stretch
from streamod.engine.layout import Layout, orbit_columns
from streamod.engine.log import Log
from streamod.engine.maneuvers import NEVER, Maneuvers
from streamod.engine.messages import Status
from streamod.engine.onboard_filter import OnboardFilter
from streamod.engine.onboard_navigator import Navigator
from streamod.engine.sensors import BadMeasurement, Sensor
from streamod.engine.starts import Start, moved
from streamod.engine.window import Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation.burn_search import Plan
from streamod.estimation.live import OUTCOME
from streamod.estimation.solver import Prior
from streamod.kernels import Records

FIRST_ORBIT_READINGS, FIRST_ORBIT_NS = 32, 3600 * SECOND_NS  # the most that a first orbit is sought in


def check_onboard(sensor: Sensor) -> None:
    """Raises `BadMeasurement` for a sensor that would make the filter grow."""
    if len(sensor.objects) > 1:
        raise BadMeasurement("the onboard profile tracks each object alone, so an observer must be a station")
    if sensor.pass_sigmas:
        raise BadMeasurement("the onboard profile takes no frequency that wanders between passes")


class OnboardTracker:
    """A `Follower`. Its ephemeris is the filter's own, without hindsight."""

    def __init__(self, world: World, log: Log, name: str, start: Start | Window | None, step_ns: int | None) -> None:
        self.world, self.log = world, log
        self.names: tuple[str, ...] = (name,)
        self.index = self._unacquired = log.end
        self.maneuvers = Maneuvers()  # always empty: a burn is ridden out, not measured
        self.plans: tuple[tuple[int, Plan], ...] = ()
        self._start, self._lost = start if isinstance(start, Start) else None, False
        self._navigator = Navigator(OnboardFilter(start.layout, start.head())) if isinstance(start, Window) else None
        self._step_ns, self._next_sample_ns, self._next_parameters_ns = step_ns, NEVER, -NEVER

    @property
    def first(self) -> int:
        return self.index if self._navigator else self._unacquired

    @property
    def has_orbit(self) -> bool:
        return self._navigator is not None

    @property
    def window(self) -> Window | None:
        """An empty one at the filter's state, from which another config can take up the track."""
        if self._navigator is None:
            return None
        return Window(self.log, self._navigator.filter.layout, self._navigator.filter.head(self.index))

    def statuses(self) -> list[Status]:
        if self._navigator is None:
            return ["lost" if self._lost else "acquiring"]
        if self._navigator.astray:
            return ["lost"]
        return ["maneuvering" if self._navigator.filter.thrusting else "tracking"]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._navigator = self._navigator and self._navigator.copy()
        return twin

    def coaster(self) -> Coaster | None:
        return partial(_coast, self._navigator.copy(), self.plans) if self._navigator else None

    def run(self, end: int, journal: Journal) -> None:
        while self.index < end:
            index, reading = self.index, self.log.readings(self.index, self.index + 1)
            time_ns, at = self.log.time_ns(index), index - journal.first
            self._begin(time_ns)
            self._sample_ahead(journal, self._grid(self._next_sample_ns, time_ns))
            self.index += 1
            outcome = self._filtered(reading)
            journal.filtered[at] = outcome is not None
            journal.outcomes[at] = (self._seek_orbit(journal, time_ns) if outcome is None else outcome)[0]
            journal.statuses.append(self.statuses())
            self.log.used(index, self.index)[:] = journal.outcomes["accepted"][at]
            if self._navigator and time_ns >= self._next_parameters_ns:
                self._next_parameters_ns = time_ns + round(self.world.config.engine.parameters_s * 1e9)
                self._note_parameters(journal)

    def finish(self, journal: Journal) -> None:
        if self._navigator and self._step_ns:
            self._sample_ahead(journal, [self._navigator.filter.now_ns])
        self._note_parameters(journal)

    def _begin(self, time_ns: int) -> None:
        """At the first reading: the ephemeris's grid, and the configured first guess."""
        self._next_sample_ns = time_ns if self._next_sample_ns == NEVER else self._next_sample_ns
        if start := self._start:
            self._start = None
            with suppress(PropagationError):
                name, prior = self.names[0], start.prior(time_ns)
                layout = Layout(self.world, (Member.of(name, prior.mean),))
                self._navigator = Navigator(OnboardFilter(layout, Checkpoint(self.index, orbit_columns(name), prior)))

    def _filtered(self, reading: Records) -> Records | None:
        """None if there is no orbit, or if it is lost with this reading."""
        if self._navigator is None:
            return None
        try:
            self._navigator.fly(self.plans, int(reading["time_ns"][0]))
            return self._navigator.take(reading, self.log.channels)
        except PropagationError:
            self._navigator, self._lost, self._unacquired = None, True, self.index - 1
            return None

    def _seek_orbit(self, journal: Journal, time_ns: int) -> Records:
        name, stale = self.names[0], self.log.index_at(time_ns - FIRST_ORBIT_NS, self._unacquired, self.index)
        self._unacquired = max(stale, self.index - FIRST_ORBIT_READINGS)
        if window := acquire(self.world, self.log, name, self._unacquired, self.index):
            with suppress(PropagationError):
                found = OnboardFilter(window.layout, window.head())
                outcome = found.predict(time_ns)
                self._sample_back(journal, found.head().prior, self._grid(self.log.time_ns(self._unacquired), time_ns))
                self._navigator = Navigator(found)
                return outcome
        return placeholder(self.world, self.log, name, self.index - 1)

    def _grid(self, from_ns: int, before_ns: int) -> Sequence[int]:
        """The ephemeris's times in a span, but for those that it has."""
        if not self._step_ns:
            return ()
        from_ns = max(from_ns, self._next_sample_ns)
        return range(from_ns + (self._next_sample_ns - from_ns) % self._step_ns, before_ns, self._step_ns)

    def _sample_ahead(self, journal: Journal, times_ns: Sequence[int]) -> None:
        if times_ns and (coaster := self.coaster()):
            found = [outcome for at_ns in times_ns if (outcome := coaster(0, at_ns)) is not None]
            if found:  # those before any fall
                outcomes, own_ns = np.concatenate(found, dtype=OUTCOME), np.array(times_ns[: len(found)])
                self._keep(journal, Stretch(self.names[0], own_ns, outcomes["state"].copy(), outcomes["covariance"]))

    def _sample_back(self, journal: Journal, prior: Prior, times_ns: Sequence[int]) -> None:
        """Over the readings that gave a first orbit."""
        orbit = Prior(prior.node_ns, prior.mean[:6], prior.root[:, :6])
        if found := [moved(self.world, self.names[0], orbit, at_ns) for at_ns in times_ns]:
            roots = np.array([each.root for each in found])
            states = np.array([each.mean for each in found])
            self._keep(journal, Stretch.of(self.names[0], np.array(times_ns), states, roots.mT @ roots))

    def _keep(self, journal: Journal, stretch: Stretch) -> None:
        journal.stretches.append(stretch)
        self._next_sample_ns = int(stretch.times_ns[-1]) + (self._step_ns or 0)

    def _note_parameters(self, journal: Journal) -> None:
        if self._navigator:
            own = self._navigator.filter
            journal.notes.setdefault(self.index - 1, []).append(Snapshot(own.scaled_layout(), own.head(self.index)))


def _coast(own: Navigator, plans: tuple[tuple[int, Plan], ...], _member: int, time_ns: int) -> Records | None:
    try:
        own.fly(plans, time_ns)
        return own.filter.predict(time_ns)
    except PropagationError:
        return None
