"""Doppler: range rate, one-way or two-way, and the received frequency of a one-way downlink."""

from streamod.earth.constants import EARTH_MU_M3_S2, LIGHT_SPEED_M_S
from streamod.earth.environment import Geometry
from streamod.measurements.kind import MAX_SPEED_M_S, Component, Kind, LinkScale, between
from streamod.measurements.light_time import Observer, set_partials, signal_range
from streamod.measurements.motion import Motion
from streamod.numerics.jit import Floats, Record, kernel
from streamod.numerics.vectors import add, dot, norm, scaled, store, subtract

RANGE_RATE = 3
FREQUENCY = 8

# An instantaneous rate is the mean over this span: both rounding and curvature then stay under 0.01 mm/s.
INSTANT_S = 0.01
_LINE_TURNING_S = 100.0  # in about this long, the line of sight to a low orbit turns by a radian
_TYPICAL_CARRIER_HZ = 1e9


def _frequency_as_distance_m(sigma_hz: float, link: LinkScale) -> float:
    return sigma_hz * _LINE_TURNING_S * LIGHT_SPEED_M_S / (link.carrier_hz or _TYPICAL_CARRIER_HZ)


KINDS = (
    Kind(
        name="range_rate",
        code=RANGE_RATE,
        components=(Component("range rate", "m/s", default_sigma=0.1),),
        bounds=between("range_rate", -MAX_SPEED_M_S, MAX_SPEED_M_S),
        sigma_as_distance_m=lambda sigma_m_s, _: sigma_m_s * _LINE_TURNING_S,
        options=("way", "integration_s"),
        by_station=True,
        by_object=True,
    ),
    Kind(
        name="frequency",
        code=FREQUENCY,
        components=(Component("frequency", "Hz", default_sigma=10.0),),
        bounds=between("frequency", 0, 1e15),
        sigma_as_distance_m=_frequency_as_distance_m,
        options=("integration_s", "carrier_hz"),
        by_station=True,
    ),
)


@kernel
def predict_range_rate(
    observation: Record, geometry: Geometry, target: Motion, observer: Observer, out: Record
) -> None:
    """The mean range rate over a count interval T that is centred on the time tag t.

        rate = (range(t + T/2) - range(t - T/2)) / T
        ∂rate/∂r = (u₊ - u₋) / T
        ∂rate/∂v = (u₊ + u₋) / 2

    u₋ and u₊ are the gradients of the two ranges. Source: Montenbruck and Gill (2000), on Doppler measurements.
    """
    count_s = max(observation.integration_s, INSTANT_S)
    one_way = observation.one_way
    before_m, gradient_before, light_s = signal_range(observation, one_way, geometry, -count_s / 2, target, observer)
    after_m, gradient_after, _ = signal_range(observation, one_way, geometry, count_s / 2, target, observer)
    out.value[0] = (after_m - before_m) / count_s
    out.curvature_per_m2[0] = 2 * norm(subtract(target.velocity_m_s, observer.motion.velocity_m_s)) / after_m**2
    by_position = scaled(1 / count_s, subtract(gradient_after, gradient_before))
    by_velocity = scaled(0.5, add(gradient_after, gradient_before))
    set_partials(out, 0, by_position, by_velocity, light_s)
    if not one_way:  # the uplink left two light times ago
        store(out.by_observer[0, 3:], subtract(scaled(light_s, by_position), by_velocity))


@kernel
def predict_frequency(observation: Record, geometry: Geometry, target: Motion, observer: Observer, out: Record) -> None:
    """The frequency received from a carrier f₀, given the one-way range rate.

        f = f₀ (1 - rate / c) (1 - ε_target + ε_observer)

    ε is a clock's relativistic rate offset, some parts in 10¹⁰. Source: Montenbruck and Gill (2000), on the Doppler
    shift.
    """
    predict_range_rate(observation, geometry, target, observer, out)
    hz_per_m_s = -observation.carrier_hz / LIGHT_SPEED_M_S
    out.curvature_per_m2[0] *= -hz_per_m_s
    for j in range(6):
        out.by_target[0, j] *= hz_per_m_s
        out.by_observer[0, j] *= hz_per_m_s
    received_hz = observation.carrier_hz + hz_per_m_s * out.value[0]
    target_shift_hz = _relativistic_shift_hz(-received_hz, target, out.by_target[0])
    observer_shift_hz = _relativistic_shift_hz(received_hz, observer.motion, out.by_observer[0])
    out.value[0] = received_hz + (target_shift_hz + observer_shift_hz)


@kernel
def _relativistic_shift_hz(frequency_hz: float, clock: Motion, partials: Floats) -> float:
    """f ε, where ε = (v² / 2 + μ / r) / c². Its gradient by the clock's state is added to `partials`."""
    scale = frequency_hz / LIGHT_SPEED_M_S**2
    radius_m = norm(clock.position_m)
    for j in range(3):
        partials[j] -= scale * EARTH_MU_M3_S2 * clock.position_m[j] / radius_m**3
        partials[3 + j] += scale * clock.velocity_m_s[j]
    return scale * (dot(clock.velocity_m_s, clock.velocity_m_s) / 2 + EARTH_MU_M3_S2 / radius_m)
