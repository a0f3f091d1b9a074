"""VLBI delay: how much later a wavefront reaches a second station than the first."""

from streamod.earth.constants import LIGHT_SPEED_M_S
from streamod.earth.environment import Geometry
from streamod.measurements.kind import Component, Kind, between
from streamod.measurements.light_time import Observer, set_partials, solve_leg, tropospheric_delay_m
from streamod.measurements.motion import Motion, position_after
from streamod.numerics.jit import Record, kernel
from streamod.numerics.vectors import ZERO, add, norm, scaled, store, subtract, unit

DELAY = 7

KINDS = (
    Kind(
        name="delay",
        code=DELAY,
        components=(Component("delay", "s", default_sigma=1e-8),),
        bounds=between("delay", -1, 1),
        sigma_as_distance_m=lambda sigma_s, _: sigma_s * LIGHT_SPEED_M_S,
        options=("second_observer",),
        by_station=True,
    ),
)


@kernel
def predict_delay(geometry: Geometry, target: Motion, observer: Observer, second: Observer, out: Record) -> None:
    """The near-field delay D of a wavefront that reaches the first station at t.

        d₁ = r(t - τ) - R₁(t)
        d₂ = r(t - τ) - R₂(t + D)
        c D = |d₂| - |d₁| + Δ₂ - Δ₁
        c ∂D/∂r = d₂ / |d₂| - d₁ / |d₁|

    Δ is a station's tropospheric delay. Source: Tapley, Schutz and Born (2004), on differenced measurements.
    """
    first_m, light_s = solve_leg(target, 0.0, observer.motion.position_m)
    source_m = add(observer.motion.position_m, first_m)
    second_m = first_m
    delay_s = 0.0
    for _ in range(3):
        second_m = subtract(source_m, position_after(second.motion, delay_s))
        delay_s = (norm(second_m) - norm(first_m)) / LIGHT_SPEED_M_S
    first_troposphere_m = tropospheric_delay_m(observer, geometry, 0.0, unit(first_m))
    second_troposphere_m = tropospheric_delay_m(second, geometry, 0.0, unit(second_m))
    out.value[0] = delay_s + (second_troposphere_m - first_troposphere_m) / LIGHT_SPEED_M_S
    gradient = scaled(1 / LIGHT_SPEED_M_S, subtract(unit(second_m), unit(first_m)))
    out.curvature_per_m2[0] = (norm(gradient) + abs(delay_s) / norm(first_m)) / min(norm(first_m), norm(second_m))
    set_partials(out, 0, gradient, ZERO, light_s)
    store(out.by_observer[0], scaled(1 / LIGHT_SPEED_M_S, unit(first_m)))
    store(out.by_second_observer[0], scaled(-1 / LIGHT_SPEED_M_S, unit(second_m)))
