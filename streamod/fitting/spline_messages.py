"""A fitted spline as messages."""

import numpy as np

from streamod.earth.frames import FRAMES
from streamod.engine.ingest.buffer import ObservationBuffer
from streamod.engine.publisher import Publisher
from streamod.engine.trackers.protocol import Belief, FilterOutput
from streamod.engine.trackers.spline.layout import SplineLayout
from streamod.estimation.spline.basis import DEGREE
from streamod.estimation.spline.solver import SplineSolution
from streamod.messages import Message, Segment
from streamod.numerics.packed import lower_triangles

NO_MANEUVER = ""  # this segment is of the whole arc


def spline_messages(solution: SplineSolution, layout: SplineLayout) -> list[Message]:
    """A residual and an estimate for each observation, both after the fit; then the spline, and any parameters."""
    name = layout.members[0].name
    clock = layout.context.clock
    knots = solution.knots
    tracking = solution.tracking
    buffer = ObservationBuffer()
    buffer.channels += layout.channels
    buffer.append(tracking.observations)

    states, covariances = solution.states(tracking.observations["time_ns"])
    output = FilterOutput(0, len(tracking.observations))
    output.beliefs = [[Belief("tracking")]] * buffer.end
    outcomes = output.outcomes
    outcomes["state"] = states
    outcomes["covariance"] = lower_triangles(covariances)
    outcomes["accepted"] = solution.used
    outcomes["residual"][tracking.components] = solution.rows.residuals * solution.sigmas
    outcomes["sigma"][tracking.components] = solution.residual_sigmas * solution.sigmas

    publisher = Publisher(layout.context, buffer, [name])
    messages = [message for line in publisher.observations(output).messages() for message in line]
    start, end = clock.format_all([knots.start_ns, knots.end_ns])
    knots_s = (knots.spacing_s * np.arange(-DEGREE, knots.size + 1)).tolist()
    coefficients_m = solution.coefficients_m.tolist()
    messages.append(Segment(name, NO_MANEUVER, start, end, FRAMES[knots.frame], DEGREE, knots_s, coefficients_m))
    if layout.parameters:
        covariance = solution.variance_factor * solution.formal.corner
        estimate = layout.parameter_estimate(buffer.end, knots.end_ns, solution.parameters, covariance)
        messages += publisher.notes([estimate], knots.end_ns)
    return messages
