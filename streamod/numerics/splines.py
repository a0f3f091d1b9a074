"""The splines that tracking needs (de Boor 1978). scipy has them, but takes longer to import than a replay may last."""

import numpy as np

from streamod.numerics.jit import Floats, Integers, kernel


def local_bases(knots: Floats, degree: int, places: Floats, derivative: int = 0) -> tuple[Integers, Floats]:
    """[place, degree + 1]: which B-splines act at each place, and their values or a derivative.

    By the recurrence of Cox and de Boor, for knots t of which the first and the last come `degree` + 1 times:

        B(i, p)  = (x - t(i)) w(i) + (t(i+p+1) - x) w(i+1)         w(i) = B(i, p-1) / (t(i+p) - t(i))
        B'(i, p) = p (w(i) - w(i+1))
    """
    spans = (np.searchsorted(knots, places, "right") - 1).clip(degree, len(knots) - degree - 2)[:, None]
    x = places[:, None]
    bases = np.full(x.shape, float(derivative <= degree))
    for p in range(1, degree + 1):
        i = spans + np.arange(1 - p, 1)
        w = bases / (knots[i + p] - knots[i])
        rising, falling = (p, -p) if p > degree - derivative else (x - knots[i], knots[i + p] - x)
        bases = np.zeros((len(places), p + 1))
        bases[:, 1:] += rising * w
        bases[:, :-1] += falling * w
    return spans + np.arange(-degree, 1), bases


def least_squares_spline(knots: Floats, degree: int, places: Floats, values: Floats) -> Floats:
    """The coefficients c [spline, ...] that minimise |B c - values|², from the normal equations B'B c = B' values."""
    splines, bases = local_bases(knots, degree, places)
    count = len(knots) - degree - 1
    gram, moments = np.zeros((count, count)), np.zeros((count, values.shape[1]))
    np.add.at(gram, (splines[:, :, None], splines[:, None, :]), bases[:, :, None] * bases[:, None, :])
    np.add.at(moments, splines, bases[:, :, None] * values[:, None, :])
    return np.asarray(np.linalg.solve(gram, moments), np.float64)


def cubic_pieces(places: Floats, values: Floats) -> Floats:
    """[power, piece, column], from the highest power: the not-a-knot cubic spline through `values` [place, column].

    With widths h and chords' slopes d, the slopes s at the places make the second derivative continuous:

        h(i) s(i-1) + 2 (h(i-1) + h(i)) s(i) + h(i-1) s(i+1) = 3 (h(i) d(i-1) + h(i-1) d(i))

    At each end, the first two pieces are one cubic. Three places give a parabola, and two a line.
    """
    h = np.diff(places)[:, None]
    d = np.diff(values, axis=0) / h
    if len(h) > 2:
        bands, slopes = np.zeros((len(places), 3)), np.zeros(values.shape)
        bands[1:-1] = np.hstack([h[1:], 2 * (h[:-1] + h[1:]), h[:-1]])
        slopes[1:-1] = 3 * (h[1:] * d[:-1] + h[:-1] * d[1:])
        for end, inner, neighbour in ((0, 1, 2), (-1, -2, 0)):
            both = h[end, 0] + h[inner, 0]
            bands[end, [1, neighbour]] = h[inner, 0], both
            slopes[end] = ((h[end] + 2 * both) * h[inner] * d[end] + h[end] ** 2 * d[inner]) / both
        _solve_tridiagonal(bands, slopes)
    else:
        half_curvature = (d[-1] - d[0]) / h.sum()
        slopes = np.vstack([d - half_curvature * h, d[-1] + half_curvature * h[-1]])
    excess = (slopes[:-1] + slopes[1:] - 2 * d) / h
    return np.array([excess / h, (d - slopes[:-1]) / h - excess, slopes[:-1], values[:-1]])


@kernel
def _solve_tridiagonal(bands: Floats, sides: Floats) -> None:
    """In place, by Gaussian elimination. `bands` [row, 3] are below, on and above the diagonal."""
    last = len(bands) - 1
    for i in range(1, last + 1):
        factor = bands[i, 0] / bands[i - 1, 1]
        bands[i, 1] -= factor * bands[i - 1, 2]
        for column in range(sides.shape[1]):
            sides[i, column] -= factor * sides[i - 1, column]
    for i in range(last, -1, -1):
        for column in range(sides.shape[1]):
            later = bands[i, 2] * sides[i + 1, column] if i < last else 0.0
            sides[i, column] = (sides[i, column] - later) / bands[i, 1]
