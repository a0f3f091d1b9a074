"""Runs the filter's kernel from Python, which must supply its tables and its memory."""

from typing import NamedTuple

import numpy as np

from streamod.earth.environment import Environment
from streamod.estimation.model.arc import ReferenceTrajectory
from streamod.estimation.model.state import System
from streamod.estimation.model.step_cache import NO_STEP_CACHE, StepCache
from streamod.estimation.sequential.ekf import FULL, FilterState, Workspace, advance
from streamod.measurements.records import OBSERVATION
from streamod.numerics.jit import Records

_NODES_PER_CALL = 256


class FilterRun(NamedTuple):
    done: int  # how many observations were filtered
    status: int  # why it stopped: `ekf`'s DONE, ALARM, REJECTED, NONLINEAR or CRASHED
    references: tuple[ReferenceTrajectory, ...]  # the nodes passed, in consecutive pieces


def run_filter(
    system: System,
    environment: Environment,
    state: FilterState,
    work: Workspace,
    observations: Records,
    outcomes: Records,
    cache: StepCache = NO_STEP_CACHE,
) -> FilterRun:
    """Move `state` on through the observations and fill their `outcomes`, until there is something to report."""
    tables = environment.tables(state.node_ns, observations["time_ns"][-1])
    nodes_ns = np.empty(_NODES_PER_CALL, np.int64)
    states = np.empty((_NODES_PER_CALL, len(state.root)))
    references = []
    done = 0
    status = FULL
    while status == FULL:
        count, nodes, status = advance(
            system, tables, cache, state, work, observations[done:], outcomes[done:], nodes_ns, states
        )
        done += count
        if nodes:
            references.append(ReferenceTrajectory(nodes_ns[:nodes].copy(), states[:nodes].copy()))
    return FilterRun(done, status, tuple(references))


def estimate_request(member: int, time_ns: int) -> Records:
    """A dummy observation, whose outcome is a member's estimate at that time."""
    request = np.zeros(1, OBSERVATION)
    request["time_ns"] = time_ns
    request["channel"] = -1 - member
    return request
