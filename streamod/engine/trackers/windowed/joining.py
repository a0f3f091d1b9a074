"""Objects that observe one another are tracked together, with their cross-covariance (Pan et al. 2009)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamod.dynamics.thrust import forced_node
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.parameters.apriori import Apriori
from streamod.engine.parameters.layout import StateLayout, orbit_columns
from streamod.engine.setup.configured_orbit import ConfiguredOrbit, moved
from streamod.engine.setup.context import Context
from streamod.engine.setup.defaults import Member
from streamod.engine.trackers.anomaly import Anomaly, ChannelChange
from streamod.engine.trackers.ephemeris import EphemerisSegment
from streamod.engine.trackers.window import Window
from streamod.engine.trackers.windowed.sampler import Sampler
from streamod.engine.trackers.windowed.tracker import WindowedTracker
from streamod.estimation.iterated import solve
from streamod.estimation.model.state import Prior
from streamod.measurements.records import OBSERVATION
from streamod.numerics.jit import Records
from streamod.numerics.square_root import triangular_root

MAX_MEMBERS = 8  # the cost of a step grows with the cube


class Joined(NamedTuple):
    tracker: WindowedTracker  # it has yet to filter its log
    since_ns: int
    ephemeris_segments: list[EphemerisSegment]  # the ephemeris from before then


def join(
    context: Context,
    trackers: Sequence[WindowedTracker],
    starts: dict[str, ConfiguredOrbit],
    sampler: Sampler,
    now_ns: int,
) -> Joined:
    """One tracker for those given and for objects not yet tracked, from the latest time that a window begins.

    Raises `PropagationError`.
    """
    windows = [tracker.window for tracker in trackers if tracker.window is not None]
    priors = {name: start.prior(now_ns) for name, start in starts.items()}
    since_ns = max([w.saved_states[0].prior.node_ns for w in windows] or [prior.node_ns for prior in priors.values()])
    buffer, layout, aprioris, parts, ephemeris_segments = (
        ObservationBuffer(),
        StateLayout(context, ()),
        [],
        [np.zeros(0, OBSERVATION)],
        [],
    )
    faults: list[Anomaly] = []
    for tracker, window in zip(trackers, windows, strict=True):
        sampler.take_over(tracker.sampler)
        apriori, before = _cut(window, sampler, since_ns)
        aprioris.append(apriori)
        ephemeris_segments += before
        parts.append(_renumbered(window.buffer.observations(apriori.index), len(buffer.channels)))
        layout = replace(
            layout,
            members=layout.members + window.layout.members,
            tuned={**layout.tuned, **window.layout.tuned},
        )
        faults += [_on_channels_from(each, len(buffer.channels)) for each in window.sensor_anomalies]
        buffer.channels += window.buffer.channels
    for name, prior in priors.items():
        aprioris.append(Apriori(0, orbit_columns(name), moved(context, name, prior, since_ns)))
        layout = replace(layout, members=(*layout.members, Member.of(name, prior.mean)))
    observations = np.concatenate(parts, dtype=OBSERVATION)
    observations = observations[np.argsort(observations["time_ns"], kind="stable")]
    window = Window(
        buffer,
        replace(layout, channels=tuple(buffer.channels)).covering(observations),
        _side_by_side(aprioris),
        anomalies=faults,
    )
    window.reentered = frozenset().union(*(each.reentered for each in windows))
    joint = WindowedTracker(context, buffer, [member.name for member in layout.members], window, sampler)
    buffer.append(observations)
    return Joined(joint, since_ns, ephemeris_segments)


def _cut(window: Window, sampler: Sampler, time_ns: int) -> tuple[Apriori, list[EphemerisSegment]]:
    """A window's state at a time from the observations before it, and its ephemeris until then."""
    first = window.saved_states[0]
    if first.prior.node_ns == time_ns:
        return first, []
    system = window.system.extended(thrust=forced_node(time_ns))
    problem = window.problem(first)
    solution = solve(problem._replace(end_ns=max(problem.end_ns, time_ns)), system, window.reference_trajectory)
    steps, forward = solution.model.steps, solution.forward
    step = int(np.searchsorted(steps.nodes_ns, time_ns))
    prior = Prior(time_ns, steps.references[step] + forward.predicted_means[step], forward.predicted_root(step))
    index = window.buffer.index_at(time_ns, window.first, window.index)
    return Apriori(index, window.layout.columns, prior), sampler.sample(window, solution, time_ns)


def _on_channels_from(fault: Anomaly, first_channel: int) -> Anomaly:
    return replace(fault, channel=fault.channel + first_channel) if isinstance(fault, ChannelChange) else fault


def _renumbered(observations: Records, first_channel: int) -> Records:
    observations = observations.copy()
    observations["channel"] += first_channel
    return observations


def _side_by_side(aprioris: list[Apriori]) -> Apriori:
    """Independent priors as one. Of a parameter that several have, such as a station's bias, the first's is kept."""
    columns = tuple(dict.fromkeys(column for apriori in aprioris for column in apriori.columns))
    mean, factors, taken = np.zeros(len(columns)), [], set[tuple[str, int]]()
    for apriori in aprioris:
        own = [k for k, column in enumerate(apriori.columns) if column not in taken]
        places = [columns.index(apriori.columns[k]) for k in own]
        factors.append(np.zeros((len(apriori.prior.root), len(columns))))
        mean[places], factors[-1][:, places] = apriori.prior.mean[own], apriori.prior.root[:, own]
        taken |= set(apriori.columns)
    return Apriori(0, columns, Prior(aprioris[0].prior.node_ns, mean, triangular_root(np.vstack(factors))))
