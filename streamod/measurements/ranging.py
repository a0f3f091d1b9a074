"""Range, one-way or two-way, by radio or laser, from a station or another spacecraft."""

from streamod.earth.environment import Geometry
from streamod.measurements.kind import MAX_DISTANCE_M, Component, Kind, between
from streamod.measurements.light_time import Observer, set_partials, signal_range
from streamod.measurements.motion import Motion
from streamod.numerics.jit import Record, kernel
from streamod.numerics.vectors import ZERO, scaled, store

RANGE = 2

KINDS = (
    Kind(
        name="range",
        code=RANGE,
        components=(Component("range", "m", default_sigma=20.0),),
        bounds=between("range", 0, MAX_DISTANCE_M),
        sigma_as_distance_m=lambda sigma_m, _: sigma_m,
        options=("way", "modulus_m"),
        by_station=True,
        by_object=True,
    ),
)


@kernel
def predict_range(observation: Record, geometry: Geometry, target: Motion, observer: Observer, out: Record) -> None:
    """The light path of `signal_range`. With u the unit vector towards the target, averaged over the legs:

        range = |r(t - τ) - R(t)| + Δ     (one way; two ways give the mean of the legs)
        ∂range/∂r = u

    Source: Tapley, Schutz and Born (2004), on ideal and conceptual range.
    """
    range_m, direction, light_s = signal_range(observation, observation.one_way, geometry, 0.0, target, observer)
    out.value[0] = range_m
    out.curvature_per_m2[0] = 1 / range_m
    set_partials(out, 0, direction, ZERO, light_s)
    if not observation.one_way:  # the uplink left two light times ago
        store(out.by_observer[0, 3:], scaled(light_s, direction))
