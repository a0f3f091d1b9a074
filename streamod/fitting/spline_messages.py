"""A fitted spline as messages."""

import numpy as np

from streamod.earth.frames import FRAMES
from streamod.engine.follower import Journal
from streamod.engine.log import Log
from streamod.engine.messages import Message, Segment
from streamod.engine.publisher import Publisher
from streamod.engine.spline_layout import SplineLayout
from streamod.estimation.spline import DEGREE
from streamod.estimation.spline_solver import SplineSolution
from streamod.estimation.triangles import lower_triangles

NO_MANEUVER = ""  # this segment is of the whole arc


def spline_messages(solution: SplineSolution, layout: SplineLayout) -> list[Message]:
    """A residual and an estimate for each reading, both after the fit; then the spline, and any parameters."""
    name, clock, knots, tracking = layout.members[0].name, layout.world.clock, solution.knots, solution.tracking
    log, journal = Log(), Journal(0, len(tracking.readings))
    log.channels += layout.channels
    log.append(tracking.readings)
    outcomes, journal.statuses = journal.outcomes, [["tracking"]] * log.end
    outcomes["state"], covariances = solution.states(tracking.readings["time_ns"])
    outcomes["covariance"], outcomes["accepted"] = lower_triangles(covariances), solution.used
    outcomes["residual"][tracking.components] = solution.rows.residuals * solution.sigmas
    outcomes["sigma"][tracking.components] = solution.spreads * solution.sigmas

    publisher = Publisher(clock, log, [name])
    messages = [message for line in publisher.readings(journal) for message in line]
    start, end = clock.format_all([knots.start_ns, knots.end_ns])
    knots_s = (knots.spacing_s * np.arange(-DEGREE, knots.size + 1)).tolist()
    coefficients_m = solution.coefficients_m.tolist()
    messages.append(Segment(name, NO_MANEUVER, start, end, FRAMES[knots.frame], DEGREE, knots_s, coefficients_m))
    if layout.parameters:
        covariance = solution.variance_factor * solution.formal.corner
        messages += publisher.notes(
            [layout.snapshot(log.end, knots.end_ns, solution.parameters, covariance)], knots.end_ns
        )
    return messages
