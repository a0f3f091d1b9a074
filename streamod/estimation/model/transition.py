"""One step of every member's reference orbit, and its state transition matrix."""

import numpy as np

from streamod.dynamics.parameters import OWN_COLUMNS, PATH_QUANTITY
from streamod.dynamics.step import QUANTITIES, VALUE, evaluate, step_end_ns, take_step
from streamod.dynamics.thrust import clip_step, is_coasting
from streamod.earth.environment import EnvironmentTables
from streamod.earth.time import NEVER
from streamod.estimation.model.state import ABSENT, System
from streamod.estimation.model.step_cache import KEY_SIZE, StepCache, recall, remember
from streamod.measurements.gnss import LONGEST_STEP_NS
from streamod.numerics.jit import Floats, kernel, scratch
from streamod.numerics.vectors import load


@kernel
def step_members(
    system: System, tables: EnvironmentTables, cache: StepCache, node_ns: int, reference: Floats, paths: Floats
) -> tuple[bool, int]:
    """Fill each member's path from the node. Returns whether all stay above the ground, and the step's end."""
    end_ns = NEVER
    for member, satellite in enumerate(system.spacecraft):
        state = reference[6 * member :]
        end_ns = min(end_ns, step_end_ns(satellite, node_ns, load(state), load(state[3:])))
    for channel in system.channels:
        if channel.clock_column != ABSENT:  # the biases of a receiver's arcs change only at the nodes
            end_ns = min(end_ns, (node_ns // LONGEST_STEP_NS + 1) * LONGEST_STEP_NS)
    end_ns = clip_step(system.thrust, node_ns, end_ns)
    offsets = scratch(1, QUANTITIES)[0]
    key = scratch(1, KEY_SIZE)[0].view(np.int64)
    for member, satellite in enumerate(system.spacecraft):
        for q in range(QUANTITIES):
            offsets[q] = 0.0
        for k in range(6, OWN_COLUMNS):
            column = system.own_columns[member, k]
            if column != ABSENT:
                offsets[PATH_QUANTITY[k]] += reference[column]
        state = reference[6 * member :]
        path = paths[member]
        is_cached = len(cache.keys) > 0 and is_coasting(system.thrust, member, node_ns, end_ns)
        if is_cached and recall(cache, member, node_ns, end_ns, state, offsets, key, path):
            continue
        if not take_step(satellite, member, system.field, tables, system.thrust, offsets, node_ns, end_ns, state, path):
            return False, end_ns
        if is_cached:
            remember(cache, key, path)
    return True, end_ns


@kernel
def step_transition(system: System, paths: Floats, step_ns: int, arrival: Floats, transition: Floats) -> None:
    """Set `arrival` to the orbits at the step's end, and `transition` to their rows of Φ(end, node)."""
    end = scratch(6, QUANTITIES)
    for member in range(len(paths)):
        evaluate(paths[member], step_ns, step_ns, end)
        for axis in range(6):
            row = transition[6 * member + axis]
            for column in range(len(row)):
                row[column] = 0.0
            add_partials(system, member, end[axis], row)
            arrival[6 * member + axis] = end[axis, VALUE]


@kernel
def add_partials(system: System, member: int, by_quantity: Floats, row: Floats) -> None:
    """Add partials by a path's quantities to a row over the state's columns."""
    for k in range(OWN_COLUMNS):
        column = system.own_columns[member, k]
        if column != ABSENT:
            row[column] += by_quantity[PATH_QUANTITY[k]]
