"""The traits of a measurement type: all that the rest of the code knows of it besides its model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

MAX_COMPONENTS = 6
MAX_DISTANCE_M = 1e10
MAX_SPEED_M_S = 1e5


class Bound(NamedTuple):
    """What any possible value meets, in the measurement's own units. NaN never does."""

    holds: Callable[[Any], Any]  # of the components: numbers, or else arrays for many measurements at once
    reason: Callable[[Sequence[float]], str]  # for refusing a value


class Component(NamedTuple):
    label: str
    unit: str
    default_sigma: float  # where noise estimation starts if neither the config nor the measurement gives a sigma


class LinkScale(NamedTuple):
    """What turns an angle or a frequency into a distance."""

    range_m: float  # a typical one
    carrier_hz: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Kind:
    """A measurement type."""

    name: str  # a measurement's `type`, and the key of its entry in the config
    code: int  # stands for the type in kernels and records; the order of the codes means nothing
    components: tuple[Component, ...]
    bounds: tuple[Bound, ...]
    sigma_as_distance_m: Callable[[float, LinkScale], float]  # the position error that one sigma (SI) amounts to
    to_si: float = 1.0
    options: tuple[str, ...] = ()  # which of frame, way, integration_s, modulus_m, carrier_hz and second_observer apply
    by_station: bool = False  # the observer may be a ground station
    by_object: bool = False  # the observer may be another spacecraft
    is_angle: bool = False  # a longitude, which wraps at a full turn, and a latitude
    gives_direction: bool = False  # from a station it is a line of sight, whatever the orbit
    is_refracted: bool = False  # the troposphere acts on it by bending the signal, not by delaying it
    is_optical: bool = False  # a camera takes it, so the target must be lit
    is_gnss: bool = False  # a part of a receiver's raw epoch, which is modelled as a whole

    @cached_property
    def size(self) -> int:
        return len(self.components)

    @cached_property
    def is_fix(self) -> bool:
        """It has no observer, and is linear in the spacecraft's position and velocity."""
        return not (self.by_station or self.by_object or self.is_gnss)

    @cached_property
    def is_downlink(self) -> bool:
        """It measures the spacecraft's own carrier: one-way, and with the errors of its oscillator."""
        return "carrier_hz" in self.options

    @property
    def default_sigmas(self) -> tuple[float, ...]:
        return tuple(component.default_sigma for component in self.components)

    @property
    def unit(self) -> str:
        """Such as "m", or "m, m/s" where the components differ."""
        return ", ".join(dict.fromkeys(component.unit for component in self.components))

    def out_of_bounds(self, value: Sequence[float]) -> str | None:
        """Why a value is impossible; None if it is possible."""
        try:
            for holds, reason in self.bounds:
                if not holds(value):
                    return reason(value)
        except TypeError:
            return "the value is not made of numbers"
        return None


def between(name: str, lower: float, upper: float) -> tuple[Bound]:
    """The bounds of a type with one component."""
    return (
        Bound(
            lambda value: (lower < value[0]) & (value[0] < upper),
            lambda value: f"the {name} is {value[0]}; it must be between {lower:g} and {upper:g}",
        ),
    )
