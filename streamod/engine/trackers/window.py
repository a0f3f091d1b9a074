"""A track's sliding window: the sequential filter at its end, and what it takes to solve any recent span again.

No covariance history is kept. The window holds the observations, a reference trajectory, the anomalies, its own edit
flags, and the filter's state every few minutes. A span is solved afresh with the saved state before it as its a priori.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamod.earth.time import NEVER, SECOND_NS
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.parameters.apriori import Apriori
from streamod.engine.parameters.layout import StateLayout
from streamod.engine.setup.defaults import Member
from streamod.engine.trackers.anomaly import (
    Anomaly,
    Burns,
    ChannelChange,
    ProcessNoiseGrowth,
    SensorFault,
    anomalies_since,
    sensor_offsets,
)
from streamod.estimation.iterated import Problem, Solution, solve
from streamod.estimation.maneuver.burn import Burn
from streamod.estimation.model.arc import ReferenceTrajectory
from streamod.estimation.model.state import BURST_BLOCK_NS, Prior, System
from streamod.estimation.model.step_cache import step_cache
from streamod.estimation.noise.bursts import prolonged
from streamod.estimation.sequential.driver import estimate_request, run_filter
from streamod.estimation.sequential.ekf import OUTCOME, FilterState, Workspace
from streamod.estimation.work import WorkBudget
from streamod.measurements.normal_points import NormalPoints, normal_points
from streamod.measurements.passes import GAP_NS, TrackingPass, new_passes, still_needed
from streamod.numerics.jit import Flags, Floats, Records

SAVE_INTERVAL_NS = 600 * SECOND_NS
YOUNG_OBSERVATIONS = 600
_RECENT = 24


class Window:
    def __init__(
        self,
        buffer: ObservationBuffer,
        layout: StateLayout,
        apriori: Apriori,
        guessed: bool = False,
        anomalies: Sequence[Anomaly] = (),
    ) -> None:
        self.buffer = buffer
        self.layout = layout = replace(layout, offsets=sensor_offsets(anomalies, apriori.prior.node_ns))
        self.index = apriori.index  # of the next observation to filter
        self.guessed = guessed  # whether the first a priori state is still a configured first guess
        self.saved_states: tuple[Apriori, ...] = (apriori,)
        self.anomalies = tuple(anomalies)  # in the order in which they were found
        self.reentered: frozenset[str] = frozenset()  # members whose orbits have ended, in a track that goes on
        self.autocorrelation_factors: Mapping[int, float] = {}  # of each channel's residuals, at the last smoothing
        self.bursts = layout.system.bursts
        self._solved_ns = apriori.prior.node_ns
        self._trajectories: tuple[ReferenceTrajectory, ...] = ()
        self._origin = apriori.index  # of the first observation that it ever had
        self._heard_before: frozenset[str] = frozenset()  # the sensors of the observations that it has left behind
        self._used = np.zeros(0, bool)  # from `first` on, with room to spare
        self._rebuild()
        prior = layout.conform(apriori.columns, apriori.prior)
        self.state = FilterState.at(self.system, prior.node_ns, prior.mean, prior.root, layout.relinearisation_m)

    def copy(self) -> "Window":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        twin._used = self.edit_flags().copy()
        return twin

    @property
    def first(self) -> int:
        return self.saved_states[0].index

    @property
    def is_young(self) -> bool:
        """Whether it holds the whole track, and that is still short enough to have absorbed an error unnoticed."""
        return self.first == self._origin and self.index - self.first <= YOUNG_OBSERVATIONS

    @property
    def provisional(self) -> tuple[Anomaly, ...]:
        """The last few anomalies, which are still weighed against other causes."""
        return tuple(each for each in self.anomalies if not each.settled)

    @property
    def sensor_anomalies(self) -> list[Anomaly]:
        """Those that go on mattering to any window that takes over from this one."""
        return [replace(each, settled=True) for each in self.anomalies if isinstance(each, SensorFault | ChannelChange)]

    @property
    def burns(self) -> list[Burn]:
        return [burn for each in self.anomalies if isinstance(each, Burns) for burn in each.burns]

    @property
    def last_ns(self) -> int:
        """The time of the last observation filtered."""
        return self.buffer.time_ns(self.index - 1) if self.index > self.first else self.saved_states[0].prior.node_ns

    @property
    def reference_trajectory(self) -> ReferenceTrajectory:
        if not self._trajectories:
            return ReferenceTrajectory(np.zeros(0, np.int64), np.zeros((0, self.system.size)))
        if len(self._trajectories) > 1:
            self._trajectories = (ReferenceTrajectory(*map(np.concatenate, zip(*self._trajectories, strict=True))),)
        return self._trajectories[0]

    def current(self) -> Apriori:
        return Apriori(self.index, self.layout.columns, self.state.prior())

    def advance(self, end: int, outcomes: Records) -> int:
        """Filter observations up to `end`, or until the filter has something to report. Returns `ekf`'s status."""
        observations = _corrected(self.buffer.observations(self.index, end), self.anomalies)
        environment = self.layout.context.environment
        with step_cache(environment, self.system.spacecraft) as cache:  # the window's next solution takes these steps
            run = run_filter(self._filter_system, environment, self.state, self._work, observations, outcomes, cache)
        self._trajectories += run.references
        first = self.index
        self.skip_to(first + run.done)
        self.edit_flags(first)[:] = outcomes["accepted"][: run.done]
        return run.status

    def skip_to(self, end: int) -> None:
        """Take in the observations up to `end` as rejected, without filtering them."""
        count = end - self.first
        if count > len(self._used):
            self._used = np.append(self._used, np.zeros(count + count // 8 - len(self._used), bool))
        self.index = end

    def predict(self, member: int, time_ns: int, state: FilterState | None = None) -> Records | None:
        """An `OUTCOME` with a member's estimate now or later. It moves `state` on, or else a copy of the filter's."""
        state = state or self.state.copy()
        request = estimate_request(member, time_ns)
        outcomes = np.zeros(1, OUTCOME)
        run = run_filter(self._filter_system, self.layout.context.environment, state, self._work, request, outcomes)
        return outcomes if run.done else None

    def mark(self) -> None:
        """Save the present state, as an a priori for later solutions."""
        if self.index > self.saved_states[-1].index:
            self.saved_states += (self.current(),)

    def relayout(self, layout: StateLayout) -> None:
        """Go on with more columns, or other noises."""
        before = self.current()
        nodes_ns, states = self.reference_trajectory
        self.layout = layout
        self._trajectories = (ReferenceTrajectory(nodes_ns, layout.rearranged(before.columns, states)),)
        self._rebuild()
        self._restart(layout.conform(before.columns, before.prior))

    def replan(self, anomalies: Sequence[Anomaly]) -> None:
        """Go on with other anomalies, which differ only in the future."""
        self.anomalies = tuple(anomalies)
        self.relayout(self.layout_with(self.anomalies))

    def rescale(self, member: int) -> None:
        """Take a member's time scales and noise defaults from the orbit that it has now."""
        members = list(self.layout.members)
        members[member] = Member.of(members[member].name, self.state.reference[6 * member : 6 * member + 6])
        self.relayout(replace(self.layout, members=tuple(members)))

    def layout_with(self, anomalies: Sequence[Anomaly]) -> StateLayout:
        offsets = sensor_offsets(anomalies, self.saved_states[0].prior.node_ns)
        return self.layout if offsets == self.layout.offsets else replace(self.layout, offsets=offsets)

    def system_with(self, layout: StateLayout, anomalies: Sequence[Anomaly]) -> System:
        system = layout.system._replace(bursts=self.bursts)
        for anomaly in anomalies:
            system = anomaly.in_system(system)
        return system

    def normal_points(self, apriori: Apriori, branches: Sequence["Window"]) -> NormalPoints:
        """The span's observations, averaged only where all these branches use them and none has an onset."""
        observations = self.buffer.observations(apriori.index, self.index)
        used = np.logical_and.reduce([branch.edit_flags(apriori.index) for branch in branches])
        onsets_ns = [each.onset_ns for branch in branches for each in branch.anomalies if not isinstance(each, Burns)]
        firsts = np.searchsorted(
            observations["time_ns"], [at_ns for at_ns in onsets_ns if at_ns > apriori.prior.node_ns]
        )
        averaged = used.copy()
        averaged[firsts[firsts < len(used)]] = False
        thrust = np.concatenate([branch.system.thrust for branch in branches], dtype=self.system.thrust.dtype)
        points = normal_points(observations, averaged, self.system.channels, thrust)
        points.used[points.owners[used & ~averaged]] = True
        return points

    def problem_with(
        self,
        apriori: Apriori,
        layout: StateLayout,
        anomalies: Sequence[Anomaly],
        points: NormalPoints,
        budget: WorkBudget | None,
    ) -> Problem:
        for anomaly in anomalies:
            apriori = anomaly.in_apriori(apriori)
        excluded = _excluded(points.observations, anomalies)
        return Problem(
            layout.context.environment,
            layout.conform(apriori.columns, apriori.prior),
            _corrected(points.observations, anomalies),
            points.used & ~excluded,
            points.owners,
            self.last_ns,
            layout.relinearisation_m,
            excluded,
            budget,
        )

    def problem(self, apriori: Apriori, budget: WorkBudget | None = None) -> Problem:
        return self.problem_with(apriori, self.layout, self.anomalies, self.normal_points(apriori, [self]), budget)

    def solve(self, apriori: Apriori, budget: WorkBudget | None = None) -> Solution:
        """Raises one of `FAILURES`."""
        return solve(self.problem(apriori, budget), self.system, self.reference_trajectory)

    def edit_flags(self, first: int | None = None) -> Flags:
        """A view of those from the observation `first` on."""
        return self._used[0 if first is None else first - self.first : self.index - self.first]

    def explained_flags(self) -> Flags:
        """Which observations are used, or known to be of something else."""
        return self.edit_flags() | _excluded(self.buffer.observations(self.first, self.index), self.anomalies)

    @property
    def ends_excluded(self) -> bool:
        return bool(_excluded(self.buffer.observations(self.index - 1, self.index), self.anomalies)[0])

    def last_heard_ns(self, channels: Sequence[int], before: int) -> int | None:
        """The time of these channels' last observation before the one at `before`; None if they have had none.

        If that is older than the window, the window's start stands in for it.
        """
        earlier = self.buffer.observations(self.first, before)
        own_ns = earlier["time_ns"][np.isin(earlier["channel"], channels)]
        if len(own_ns):
            return int(own_ns[-1])
        start = self.saved_states[0]
        names = {self.buffer.channels[channel].sensor.name for channel in channels}
        known = not names.isdisjoint(self._heard_before)
        return start.prior.node_ns if known else None

    def present_offset(self, target: str) -> Floats:
        """The filter's estimate of the offset that a fault has given a clock or a sensor."""
        name = next(each.name for each in reversed(self.layout.offsets) if each.target == target)
        own = [column for column, (parameter, _) in enumerate(self.layout.columns) if parameter == name]
        return np.asarray(self.state.prior().mean[own])

    def first_orbit_error_m(self) -> Floats:
        """The configured first position less the solved one."""
        return np.asarray(self.saved_states[0].prior.mean[:3] - self.reference_trajectory.states[0, :3])

    def apriori_before(self, index: int, time_ns: int) -> Apriori:
        """The latest saved state that has seen no observation from `index` on, nor any after `time_ns`."""
        for saved in reversed(self.saved_states[1:]):
            if saved.index <= index and self.seen_until_ns(saved) <= time_ns:
                return saved
        return self.saved_states[0]

    def last_well_known(self) -> Apriori:
        """The latest saved state whose orbits are within the relinearisation threshold, or else the first."""
        for saved in reversed(self.saved_states[1:]):
            positions = saved.prior.root[:, : self.system.orbit_size].reshape(len(saved.prior.root), -1, 6)[:, :, :3]
            if saved.index < self.index and np.linalg.norm(positions) < self.layout.relinearisation_m:
                return saved
        return self.saved_states[0]

    def seen_until_ns(self, saved: Apriori) -> int:
        if saved.index <= self.buffer.first:
            return saved.prior.node_ns
        return max(self.buffer.time_ns(saved.index - 1), saved.prior.node_ns)

    def reinitialise(
        self,
        apriori: Apriori,
        solution: Solution,
        anomalies: Sequence[Anomaly] | None = None,
        layout: StateLayout | None = None,
    ) -> None:
        """Accept a solution of the span from `apriori`, and restart the filter from its last state.

        It was solved with these `anomalies` in this `layout`; or else with the window's own, and may have been tuned.
        """
        nodes_ns, states = self.reference_trajectory.between(-NEVER, apriori.prior.node_ns)
        if anomalies is not None and layout is not None:
            states = layout.rearranged(self.layout.columns, states)
            self.anomalies = tuple(anomalies)
            self.layout = layout
        elif solution.system.noises is not self.system.noises:
            self.anomalies = tuple(
                replace(a, floors=()) if isinstance(a, ProcessNoiseGrowth) else a for a in self.anomalies
            )
            self.layout = self.layout.with_noises(solution.system.noises)
        self.edit_flags(apriori.index)[:] = solution.raw_edit_flags
        self._trajectories = (ReferenceTrajectory(nodes_ns, states), solution.reference_trajectory)
        self.bursts = solution.system.bursts
        self._solved_ns = self.last_ns
        self._rebuild()

        # A state is saved at the last step with observations in each interval.
        steps = solution.model.steps
        observed = np.flatnonzero(np.diff(steps.first_rows))
        closing = observed[:-1][np.diff(steps.nodes_ns[observed] // SAVE_INTERVAL_NS) > 0]
        earlier = [saved for saved in self.saved_states if saved.index <= apriori.index]
        later = [self._filtered_at(apriori, solution, step) for step in closing]
        self.saved_states = (*earlier, *later)
        self._restart(self._filtered_at(apriori, solution, len(steps.references) - 1).prior)
        self._recount_rejections(apriori.index)

    def slide(self, apriori: Apriori) -> None:
        """Make a later state the first."""
        start_ns = apriori.prior.node_ns
        left = np.unique(self.buffer.observations(self.first, apriori.index)["channel"]).tolist()
        self._heard_before |= {self.layout.channels[channel].sensor.name for channel in left}
        self._used = self.edit_flags(apriori.index).copy()
        self.guessed = False
        self.saved_states = (apriori, *(saved for saved in self.saved_states if saved.index > apriori.index))
        nodes_ns, states = self.reference_trajectory.between(start_ns, NEVER)
        self._trajectories = (ReferenceTrajectory(nodes_ns.copy(), states.copy()),)  # copies, to free the rest
        self.bursts = self.bursts[self.bursts["block"] >= start_ns // BURST_BLOCK_NS]
        self.anomalies = anomalies_since(self.anomalies, start_ns)
        if (layout := self.layout_with(self.anomalies)) is not self.layout:
            self.relayout(layout)
        self._rebuild()

    def make_room_for(self, observations: Records) -> None:
        """Add the columns that the next observation or GNSS epoch needs: of a new channel, a new arc or a new pass."""
        if (channel := max(observations["channel"].tolist())) >= len(self.layout.channels):
            self.relayout(replace(self.layout, channels=tuple(self.buffer.channels[: channel + 1])))
        if (layout := self.layout.with_slots_for(observations)) is not self.layout:
            self.relayout(layout)
        if new := self._next_pass(self.index + 1):
            kept = still_needed(self.layout.passes, self.buffer.observations(self.first, self.index))
            self.relayout(replace(self.layout, passes=(*kept, new)))
        if renewal := self._next_clock_renewal(self.index + 1):
            fault = renewal[1]
            renewed = replace(fault, renewals_ns=(*(fault.renewals_ns or ()), int(observations["time_ns"][0])))
            self.replan([renewed if each is fault else each for each in self.anomalies])

    def next_new_columns(self, end: int) -> int:
        """The first observation after the next that may need more columns, or else `end`; in no GNSS epoch's midst."""
        buffer = self.buffer
        after = buffer.epoch_end(self.index)
        known = len(self.layout.channels)
        if len(self.buffer.channels) > known:
            unknown = np.flatnonzero(self.buffer.observations(after, end)["channel"] >= known)
            end = after + int(unknown[0]) if len(unknown) else end
        if new := self._next_pass(end):
            end = self.buffer.index_at(new.start_ns, after, end)
        if renewal := self._next_clock_renewal(end):
            end = max(renewal[0], after)
        if buffer.has_gnss:
            lacking = np.flatnonzero(self.layout.lack_slots(buffer.observations(after, end)))
            end = after + int(lacking[0]) if len(lacking) else end
            end = buffer.index_at(buffer.time_ns(end), after, end) if end < buffer.end else end
        return end

    def _next_pass(self, end: int) -> TrackingPass | None:
        """The first that begins among the observations still to be filtered before `end`."""
        if not (channels := self.layout.channels_with_passes):
            return None
        buffer = self.buffer
        now_ns = buffer.time_ns(self.index)
        recent = buffer.observations(buffer.index_at(now_ns - GAP_NS, self.first, self.index), end)
        return next(
            (each for each in new_passes(recent, channels, self.layout.passes) if each.start_ns >= now_ns), None
        )

    def _next_clock_renewal(self, end: int) -> tuple[int, SensorFault] | None:
        """The first observation before `end` that begins a pass, of an observer whose clock is new in each."""
        latest = {each.sigmas[0][0]: each for each in self.anomalies if isinstance(each, SensorFault)}
        found = []
        for owner, fault in latest.items():
            if fault.renewals_ns is not None:
                channels = [k for k, channel in enumerate(self.buffer.channels) if channel.sensor.owner == owner]
                ahead = self.buffer.observations(self.index, end)
                own = np.flatnonzero(np.isin(ahead["channel"], channels))
                heard_ns = max(self.last_heard_ns(channels, self.index) or -NEVER, fault.onset_ns, *fault.renewals_ns)
                begins = own[np.diff(ahead["time_ns"][own], prepend=heard_ns) > GAP_NS]
                found += [(self.index + int(first), fault) for first in begins[:1]]
        return min(found, key=lambda pair: pair[0], default=None)

    def _rebuild(self) -> None:
        self.system = self.system_with(self.layout, self.anomalies)
        self._filter_system = self.system._replace(bursts=prolonged(self.bursts, self._solved_ns))
        self._work = Workspace.for_system(self.system)

    def _filtered_at(self, apriori: Apriori, solution: Solution, step: int) -> Apriori:
        """The state after a step's observations, in a solution of the span from `apriori`."""
        steps = solution.model.steps
        mean = steps.references[step] + solution.forward.filtered_means[step]
        prior = Prior(int(steps.nodes_ns[step]), mean, solution.forward.filtered_root(step))
        rows_seen = steps.first_rows[step + 1]
        points_seen = solution.model.rows.observations[rows_seen - 1] + 1 if rows_seen else 0
        index = apriori.index + int(np.searchsorted(solution.problem.owners, points_seen))
        return Apriori(index, self.layout.columns, prior)

    def _recount_rejections(self, first: int) -> None:
        """End the monitors' runs of rejections where a solution has taken the last observations back."""
        observations = self.buffer.observations(first, self.index)[-_RECENT:]
        used = self.edit_flags(first)[-_RECENT:]
        monitors = self.state.monitors
        for (time_ns, channel), accepted in zip(observations[["time_ns", "channel"]].tolist(), used, strict=True):
            monitors["rejections"][channel] = 0 if accepted else max(monitors["rejections"][channel], 1)
            monitors["accepted_ns"][channel] = time_ns if accepted else monitors["accepted_ns"][channel]
        if used[-1:].all():
            self.state.progress["rejections"] = 0

    def _restart(self, prior: Prior) -> None:
        """From another estimate, keeping the innovation monitors and the counts."""
        old = self.state
        self.state = FilterState.at(self.system, prior.node_ns, prior.mean, prior.root, self.layout.relinearisation_m)
        self.state.monitors[: len(old.monitors)] = old.monitors
        for key in ("relinearisation_holdoff", "rejections"):
            self.state.progress[key] = old.progress[key]


def _corrected(observations: Records, anomalies: Sequence[Anomaly]) -> Records:
    for anomaly in anomalies:
        observations = anomaly.in_observations(observations)
    return observations


def _excluded(observations: Records, anomalies: Sequence[Anomaly]) -> Flags:
    excluded = np.zeros(len(observations), bool)
    for anomaly in anomalies:
        if (own := anomaly.excludes(observations)) is not None:
            excluded |= own
    return excluded
