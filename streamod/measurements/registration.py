"""Measurement types of a user's own: their description, their partials, and their entry in the registry."""

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cache
from math import inf
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamod.config import ConfigError, ObjectConfig, StationConfig
from streamod.measurements import custom
from streamod.measurements.kind import MAX_COMPONENTS, Bound, Component, Kind, LinkScale
from streamod.measurements.models import KINDS
from streamod.numerics.jit import Floats

ENTRY_POINTS = "streamod.measurement_types"

_RESERVED_NAMES = {*StationConfig.__struct_fields__, *ObjectConfig.__struct_fields__}
_RESERVED_NAMES |= {"planned_burn", "restart", "exclude", "include", "forget", "refilter", "doppler", "geodetic"}
_LARGEST_VALUE = 1e14
_POSITION_STEP = 1e-5  # of the range: near the cube root of the rounding error, which suits a central difference
_VELOCITY_STEP_M_S = 0.01
# A low satellite in mid-pass, on which a model is tried, and from which its sigma is turned into a distance.
_TRIAL_DIRECTION = np.array([0.48, 0.6, 0.64])
_TRIAL_VELOCITY_M_S = np.array([5000.0, -4500.0, 1000.0])
_TRIAL_RANGE_M = 1e6
_TRIAL_MEAN_MOTION_RAD_S = 1e-3


@dataclass(frozen=True)
class MeasurementType:
    """A measurement type of your own: any function of the line of sight from an observer to an object.

    Give it to `register`, or name it in a package's entry points, in the group `streamod.measurement_types`.

    Args:
        name: The `type` of its measurements, in lower-case letters, digits and `_`.
        model: `model(position_m, velocity_m_s)` returns the components. The two arrays are the object as seen from the
            observer, in `axes`, when the signal left it. The engine adds the biases and corrects the time tags.
        units: Each component's unit, by its label; up to six. One in `deg` or `rad` wraps at a full turn.
        sigma: Where the estimate of its noise starts, unless the config or a measurement gives one.
        axes: `"ENU"` for a station's east, north and up, which turn with the Earth. With `"GCRF"` the observer may
            also be another object.
        refracted: Whether `position_m` is raised by the station's tropospheric refraction. It needs `"ENU"`.
        partials: `partials(position_m, velocity_m_s)` returns each component's six derivatives by those arguments.
            Without it, they are central differences.
    """

    name: str
    model: Callable[[Floats, Floats], ArrayLike]
    _: KW_ONLY
    units: Mapping[str, str]
    sigma: float | Sequence[float]
    axes: Literal["ENU", "GCRF"] = "ENU"
    refracted: bool = False
    partials: Callable[[Floats, Floats], ArrayLike] | None = None


def register(measurement_type: MeasurementType) -> None:
    """Make a measurement type known to this process. A later one of the same name takes its place.

    Raises:
        ValueError: If it is ill described, or its model fails on a trial line of sight.
    """
    _check(measurement_type)
    model = _Model(measurement_type)
    try:
        model.evaluate(_trial_line(_TRIAL_RANGE_M))
    except Exception as error:
        raise ValueError(f"the model of {measurement_type.name} fails on a trial line of sight: {error}") from error
    kind = _kind(measurement_type, model)
    for other in KINDS.values():
        if other.code == kind.code and other.name != kind.name:
            raise ValueError(f"the names {kind.name} and {other.name} give the same code; rename one of them")
    custom.MODELS[kind.code] = model.answer
    KINDS[kind.name] = kind


@cache
def register_installed() -> None:
    """Those that installed packages name in their entry points. Raises `ConfigError`."""
    from importlib.metadata import entry_points

    for entry in entry_points(group=ENTRY_POINTS):
        try:
            register(entry.load())
        except Exception as error:
            raise ConfigError(f"the installed measurement type {entry.name} = {entry.value}: {error}") from error


class _Model:
    def __init__(self, described: MeasurementType) -> None:
        self._described = described
        self._size = len(described.units)
        turns = [{"deg": 360.0, "rad": 2 * np.pi}.get(unit, 0.0) for unit in described.units.values()]
        self._wraps = np.flatnonzero(turns)
        self._turns = np.array(turns)[self._wraps]

    def answer(self, exchange: Floats) -> None:
        """For the kernel."""
        value, partials = self.evaluate(exchange[custom.LINE])
        exchange[custom.VALUE, : self._size] = self._nearest(value, exchange[custom.OBSERVED, : self._size])
        exchange[custom.PARTIALS : custom.PARTIALS + self._size] = partials

    def evaluate(self, line: Floats) -> tuple[Floats, Floats]:
        """h and ∂h/∂x [component, 6], where x is the line of sight and its rate."""
        value = self._value(line)
        if self._described.partials is None:
            partials = self._differences(line)
        else:
            partials = np.array(self._described.partials(line[:3].copy(), line[3:].copy()), float, ndmin=2)
        if partials.shape != (self._size, 6):
            raise ValueError(f"its partials have the shape {partials.shape}, and must have ({self._size}, 6)")
        if not (np.isfinite(value).all() and np.isfinite(partials).all()):
            raise ValueError(
                f"{self._described.name} is not finite at position_m {line[:3]} and velocity_m_s {line[3:]}"
            )
        return value, partials

    def sigma_as_distance_m(self, sigma: float, link: LinkScale) -> float:
        """From the first component's partials. An orbit's error of a metre comes with one of n metres a second."""
        partials = self.evaluate(_trial_line(link.range_m))[1][0]
        gradient_per_m = np.linalg.norm(partials[:3]) + _TRIAL_MEAN_MOTION_RAD_S * np.linalg.norm(partials[3:])
        return float(sigma / gradient_per_m) if gradient_per_m else link.range_m

    def _value(self, line: Floats) -> Floats:
        value = np.array(self._described.model(line[:3].copy(), line[3:].copy()), float, ndmin=1)
        if value.shape != (self._size,):
            raise ValueError(f"it returns {value.size} numbers, and its units name {self._size}")
        return value

    def _differences(self, line: Floats) -> Floats:
        """∂h/∂x_j ≈ (h(x + δ_j e_j) - h(x - δ_j e_j)) / 2 δ_j."""
        sizes = np.repeat([_POSITION_STEP * np.linalg.norm(line[:3]), _VELOCITY_STEP_M_S], 3)
        ahead = np.array([self._value(line + step) for step in np.diag(sizes)])
        behind = np.array([self._value(line - step) for step in np.diag(sizes)])
        return np.asarray((self._nearest(ahead, behind) - behind).T / (2 * sizes))

    def _nearest(self, values: Floats, others: Floats) -> Floats:
        """With each angle moved by whole turns to within half a turn of the other."""
        moved = values.copy()
        moved[..., self._wraps] -= self._turns * np.round((values - others)[..., self._wraps] / self._turns)
        return moved


def _trial_line(range_m: float) -> Floats:
    return np.concatenate([range_m * _TRIAL_DIRECTION, _TRIAL_VELOCITY_M_S])


def _check(described: MeasurementType) -> None:
    if not isinstance(described, MeasurementType):
        raise TypeError(f"expected a streamod.MeasurementType, got {type(described).__name__}")
    name = described.name
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise ValueError(f"a type's name is up to 40 lower-case letters, digits and _, which {name!r} is not")
    if name in _RESERVED_NAMES:
        raise ValueError(f"streamod has its own use for the name {name}; choose another")
    if not (isinstance(described.units, Mapping) and 1 <= len(described.units) <= MAX_COMPONENTS):
        raise ValueError(f"units has 1 to {MAX_COMPONENTS} components, like {{'x': 'deg', 'y': 'deg'}}")
    sigmas = np.ravel(described.sigma)
    if len(sigmas) not in (1, len(described.units)) or not ((sigmas > 0) & (sigmas < inf)).all():
        raise ValueError("sigma is one positive number, or one for each component")
    if described.axes not in ("ENU", "GCRF"):
        raise ValueError(f"axes is {described.axes!r}; it is 'ENU' or 'GCRF'")
    if described.refracted and described.axes != "ENU":
        raise ValueError("refracted needs axes='ENU'")


def _kind(described: MeasurementType, model: _Model) -> Kind:
    # A checkpoint holds the code, so it follows from the name and not from the order of registration.
    code = custom.FIRST_CODE + 4 * (zlib.crc32(described.name.encode()) % ((custom.END_CODE - custom.FIRST_CODE) // 4))
    if described.axes == "ENU":
        code |= custom.IN_HORIZON_AXES
    if described.refracted:
        code |= custom.IS_REFRACTED
    sigmas = np.broadcast_to(np.array(described.sigma, float), len(described.units)).tolist()
    return Kind(
        name=described.name,
        code=code,
        components=tuple(map(Component, described.units, described.units.values(), sigmas)),
        bounds=(_FINITE,),
        sigma_as_distance_m=model.sigma_as_distance_m,
        by_station=True,
        by_object=described.axes == "GCRF",
        is_refracted=described.refracted,
    )


_FINITE = Bound(
    lambda value: np.all(np.abs(value) < _LARGEST_VALUE, axis=0),
    lambda value: f"the value is {list(value)}; each number must be finite, and within ±{_LARGEST_VALUE:g}",
)
