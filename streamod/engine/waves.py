"""Periodic errors of a track's sensors: found in the window, then estimated with the orbit."""

from dataclasses import replace

import numpy as np

from streamod.engine.layout import Layout, Waves
from streamod.estimation.periodic import Rows, find_waves, wave_columns
from streamod.estimation.solver import Solution
from streamod.estimation.sweep import whiten
from streamod.estimation.system import MAX_WAVES
from streamod.estimation.tuning import wobbling_channels
from streamod.kernels import Flags, Floats, Integers

LEAST_READINGS = 200  # fewer give frequencies that fit the window but do not carry on beyond it
RED_CORRELATION = 0.25  # between successive residuals; a sensor below it is not searched


def with_waves(layout: Layout, solution: Solution) -> Layout | None:
    """The layout with every sensor's waves found afresh; None if no sensor has any, or had."""
    waves, rows = dict(layout.waves), solution.model.rows
    row_channels = solution.problem.readings["channel"][rows.readings]
    standardised = solution.disturbances.row_scores / np.sqrt(solution.disturbances.row_information)
    wobbling = wobbling_channels(solution.system)
    steady = (sensor.name for sensor, _ in layout.channels if not (sensor.kind.is_fix or sensor.pass_sigmas))
    for name in dict.fromkeys(steady):
        channels = [index for index, channel in enumerate(layout.channels) if channel.sensor.name == name]
        own = np.isin(row_channels, channels) & solution.run.used
        if np.sum(rows.components[own] == 0) >= LEAST_READINGS and (
            name in waves or wobbling[channels[0]] or _is_red(standardised[own], rows.components[own])
        ):
            waves.pop(name, None)
            if found := _search(_without_waves(solution, channels[0]), own):
                waves[name] = found
    return replace(layout, waves=waves) if waves != layout.waves else None


def _is_red(standardised: Floats, components: Integers) -> bool:
    series = [standardised[components == k] for k in np.unique(components)]
    threshold = RED_CORRELATION + 2 / np.sqrt(len(standardised))
    return bool(sum(x[1:] @ x[:-1] for x in series) > threshold * sum(x @ x for x in series))


def _without_waves(solution: Solution, channel: int) -> Solution:
    record, rows, steps = solution.system.channels[channel], solution.model.rows, solution.model.steps
    columns = (record["wave_columns"][: record["wave_count"], None] + np.arange(2 * record["size"])).ravel()
    references = np.repeat(steps.references[:, columns], np.diff(steps.first_rows), axis=0)
    design, residuals = rows.design.copy(), rows.residuals + np.sum(rows.design[:, columns] * references, axis=1)
    design[:, columns] = 0
    return replace(solution, model=solution.model._replace(rows=rows._replace(design=design, residuals=residuals)))


def _search(solution: Solution, own: Flags) -> Waves | None:
    model, run, times_ns = solution.model, solution.run, solution.row_times_ns[own]
    rows = Rows(np.flatnonzero(own), (times_ns - times_ns[0]) * 1e-9, model.rows.components[own])
    data = np.where(run.used, run.innovations / np.sqrt(run.innovation_variances), 0.0)
    rates_rad_s = find_waves(lambda columns: whiten(model, run, columns), data, rows, MAX_WAVES)
    if not len(rates_rad_s):
        return None
    columns = whiten(model, run, wave_columns(rows, len(data), rates_rad_s).reshape(len(data), -1))
    if _is_red((data - columns @ np.linalg.lstsq(columns, data, rcond=1e-6)[0])[own], rows.components):
        return None  # a few sinusoids will follow any smooth error for a while, and then part from it
    scatter = float(np.sqrt(np.mean(run.innovations[own] ** 2)))
    return Waves(
        tuple(rates_rad_s.tolist()), int(times_ns[-1]), float(rows.times_s[-1]), len(np.unique(times_ns)), scatter
    )
