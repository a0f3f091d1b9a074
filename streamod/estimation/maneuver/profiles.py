"""The shapes that a burn's thrust may have: its times, degree and knots, and the richer ones next to each."""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import exp
from typing import Literal, NamedTuple

import numpy as np

from streamod.numerics.jit import Floats

MAX_SPLINES = 16
LAW_DEGREE, LAW_KNOTS = 3, np.array([0, 0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1, 1])

Pointing = Literal["rtn", "inertial", "velocity"]


class Law(NamedTuple):
    """See `laws`."""

    pointing: Pointing
    is_steered: bool
    mass_fraction: float  # a priori


@dataclass(frozen=True)
class Shape:
    """`timing` is the middle, the log of the duration, and the inner knots as fractions of the burn.

    With a `law`, the inner knots give way to the log of its mass fraction over the a priori one; and if it is steered,
    to the angles of pitch and yaw through which it turns.
    """

    timing: Floats
    under_way: bool = False
    planned: bool = False
    degree: int = 0
    breaks: tuple[bool, ...] = ()  # for each inner knot, whether the thrust may jump there
    law: Law | None = None

    @property
    def duration_s(self) -> float:
        return exp(self.timing[1])

    @property
    def start_s(self) -> float:
        return float(self.timing[0]) - self.duration_s / 2

    @property
    def times_s(self) -> list[float]:
        inner = [] if self.law else self.timing[2:].tolist()
        return [self.start_s + self.duration_s * fraction for fraction in (0.0, *inner, 1.0)]

    @property
    def knots(self) -> Floats:
        if self.law:
            return LAW_KNOTS
        places = zip((0.0, *self.timing[2:].tolist(), 1.0), (True, *self.breaks, True), strict=True)
        return np.array(sorted(place for place, jumps in places for _ in range(self.degree + 1 if jumps else 1)))


def elaborations(shape: Shape) -> list[Shape]:
    """The shapes one step richer: a higher degree, a new jump, or, where the thrust can bend, a new plain knot."""
    edges = np.sort([0.0, *shape.timing[2:], 1.0])
    places = [a + (b - a) * fraction for a, b in pairwise(edges) for fraction in (0.15, 0.5, 0.85)]
    richer = [replace(shape, degree=shape.degree + 1)] if shape.degree < 3 else []
    return richer + [
        replace(shape, timing=np.append(shape.timing, place), breaks=(*shape.breaks, jumps))
        for jumps in ((True, False) if shape.degree else (True,))
        for place in places
    ]


def ramps(shape: Shape) -> list[Shape]:
    """What a staircase may stand for: thrust that changes linearly between even knots. No one step leads there."""
    counts = range(len(shape.breaks), len(shape.breaks) + 3) if shape.breaks and not shape.degree else ()
    return [
        replace(shape, timing=np.append(shape.timing[:2], np.arange(1, n + 1) / (n + 1)), degree=1, breaks=(False,) * n)
        for n in counts
        if n + 2 <= MAX_SPLINES
    ]
