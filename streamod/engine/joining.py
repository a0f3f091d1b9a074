"""Objects that observe one another are tracked together, with their cross-covariance (Pan et al. 2009)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamod.dynamics.thrust import THRUST
from streamod.engine.expectations import Member
from streamod.engine.hindsight import Sampler, Stretch
from streamod.engine.layout import Layout, orbit_columns
from streamod.engine.log import Log
from streamod.engine.starts import Start, moved
from streamod.engine.tracker import Tracker
from streamod.engine.window import Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation.solver import Prior, solve
from streamod.estimation.square_root import triangular_root
from streamod.kernels import Records
from streamod.measurements.records import READING

MOST_MEMBERS = 8  # the cost of a step grows with the cube


class Joined(NamedTuple):
    tracker: Tracker  # it has yet to filter its log
    since_ns: int
    stretches: list[Stretch]  # the ephemeris from before then


def join(world: World, trackers: Sequence[Tracker], starts: dict[str, Start], sampler: Sampler, now_ns: int) -> Joined:
    """One tracker for those given and for objects not yet tracked, from the latest time that a window begins.

    Raises `PropagationError`.
    """
    windows = [tracker.window for tracker in trackers if tracker.window is not None]
    priors = {name: start.prior(now_ns) for name, start in starts.items()}
    since_ns = max([w.checkpoints[0].prior.node_ns for w in windows] or [prior.node_ns for prior in priors.values()])
    log, layout, anchors, parts, stretches = Log(), Layout(world, ()), [], [np.zeros(0, READING)], []
    for tracker, window in zip(trackers, windows, strict=True):
        sampler.take_over(tracker.sampler)
        anchor, before = _cut(window, sampler, since_ns)
        anchors.append(anchor)
        stretches += before
        parts.append(_renumbered(window.log.readings(anchor.index), len(log.channels)))
        layout = replace(
            layout,
            members=layout.members + window.layout.members,
            jumped=layout.jumped | {len(log.channels) + channel for channel in window.layout.jumped},
            tuned={**layout.tuned, **window.layout.tuned},
        )
        log.channels += window.log.channels
    for name, prior in priors.items():
        anchors.append(Checkpoint(0, orbit_columns(name), moved(world, name, prior, since_ns)))
        layout = replace(layout, members=(*layout.members, Member.of(name, prior.mean)))
    readings = np.concatenate(parts, dtype=READING)
    readings = readings[np.argsort(readings["time_ns"], kind="stable")]
    window = Window(log, replace(layout, channels=tuple(log.channels)).covering(readings), _side_by_side(anchors))
    joint = Tracker(world, log, [member.name for member in layout.members], window, sampler)
    log.append(readings)
    return Joined(joint, since_ns, stretches)


def _cut(window: Window, sampler: Sampler, time_ns: int) -> tuple[Checkpoint, list[Stretch]]:
    """A window's state at a time from the readings before it, and its ephemeris until then."""
    first = window.checkpoints[0]
    if first.prior.node_ns == time_ns:
        return first, []
    pause = np.array([(0, time_ns, time_ns, np.zeros((4, 3)), 0)], THRUST)  # it makes a step end there
    system = window.system._replace(thrust=np.concatenate([window.system.thrust, pause], dtype=THRUST))
    problem = window.problem(first)
    solution = solve(problem._replace(end_ns=max(problem.end_ns, time_ns)), system, window.guide)
    steps, run = solution.model.steps, solution.run
    step = int(np.searchsorted(steps.nodes_ns, time_ns))
    prior = Prior(time_ns, steps.references[step] + run.predicted_means[step], run.predicted_roots[step].copy())
    index = window.log.index_at(time_ns, window.first, window.index)
    return Checkpoint(index, window.layout.columns, prior), sampler.sample(window, solution, time_ns)


def _renumbered(readings: Records, first_channel: int) -> Records:
    readings = readings.copy()
    readings["channel"] += first_channel
    return readings


def _side_by_side(anchors: list[Checkpoint]) -> Checkpoint:
    """Independent priors as one. Of a parameter that several have, such as a station's bias, the first's is kept."""
    columns = tuple(dict.fromkeys(column for anchor in anchors for column in anchor.columns))
    mean, factors, taken = np.zeros(len(columns)), [], set[tuple[str, int]]()
    for anchor in anchors:
        own = [k for k, column in enumerate(anchor.columns) if column not in taken]
        places = [columns.index(anchor.columns[k]) for k in own]
        factors.append(np.zeros((len(anchor.prior.root), len(columns))))
        mean[places], factors[-1][:, places] = anchor.prior.mean[own], anchor.prior.root[:, own]
        taken |= set(anchor.columns)
    return Checkpoint(0, columns, Prior(anchors[0].prior.node_ns, mean, triangular_root(np.vstack(factors))))
