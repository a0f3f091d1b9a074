"""A sensor: one type of measurement of one object by one observer, and the checks that its measurements must pass."""

import struct
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache
from math import atan2, hypot, inf
from typing import NamedTuple

import msgspec

from streamod.config import Config, ConfigError, FrequencyConfig, SensorConfig, StationConfig, sensor_entry
from streamod.earth.constants import LIGHT_SPEED_M_S
from streamod.earth.frames import FRAMES, ITRF
from streamod.engine.setup.context import station_position_m
from streamod.measurements.aberration import with_annual_aberration
from streamod.measurements.ionosphere import LOWEST_CARRIER_HZ, vertical_delay_m
from streamod.measurements.kind import MAX_COMPONENTS, MAX_SPEED_M_S, Kind, LinkScale
from streamod.measurements.models import KINDS, types_to_send, types_with
from streamod.measurements.records import OBSERVATION
from streamod.measurements.registration import register_installed
from streamod.measurements.troposphere import StandardAtmosphere, SurfaceWeather, excess_fraction, standard_atmosphere
from streamod.messages import REFUSED_INPUT_CHARS, Measurement, Refusal
from streamod.numerics.jit import Records

Components = tuple[float, ...]

FREE_RUNNING = FrequencyConfig(pass_bias_sigma=5000.0, pass_drift_sigma=1.0)  # where a station says nothing of it
MAX_NAME_CHARS = 128
MAX_INTEGRATION_S = 600.0
MIN_SIGMA, MAX_SIGMA = 1e-15, 1e12
ZENITH_DEG, MAX_FLIPPED_ELEVATION_DEG = 90.0, 185.0  # a little below the far horizon

_IONOSPHERE_SIGNS = {"range": 1.0, "range_rate": -1.0, "frequency": -1.0}
_FRAME_CODES = {name: code for code, name in enumerate(FRAMES)}
_PACKED = struct.Struct(f"=qih??4d{2 * MAX_COMPONENTS}dd")
assert _PACKED.size == OBSERVATION.itemsize


class BadMeasurement(ValueError):
    """The reason for a refusal."""


class UnknownObserver(BadMeasurement):
    """Another config may take the measurement."""


@dataclass(frozen=True, eq=False)
class Sensor:
    object: str
    type: str
    observer: str | None
    second_observer: str | None
    name: str  # its entry in the config
    station: StationConfig | None
    sigmas: tuple[float, ...]  # like the next two: by component, in the measurement's units
    biases: tuple[float, ...]
    bias_sigmas: tuple[float, ...]
    pass_sigmas: tuple[float, ...] = ()  # of each pass's offset, drift and time tags, if it has its own
    carrier_hz: float | None = None
    astrometric: bool = False

    @property
    def kind(self) -> Kind:
        """Looked up, not held: a checkpoint stores sensors, and cannot store a type's functions."""
        return KINDS[self.type]

    @property
    def sigmas_si(self) -> Components:
        """What an observation gets if its measurement states none."""
        return tuple(self.kind.to_si * sigma for sigma in self.sigmas)

    def renew_sigmas(self, observations: Records, channel: int, former_si: Components) -> None:
        """Give the config's sigmas to those of a channel's observations that have a former config's."""
        sigmas = observations["sigma"][:, : len(former_si)]
        sigmas[(observations["channel"] == channel) & (sigmas == former_si).all(axis=1)] = self.sigmas_si

    @property
    def by_station(self) -> bool:
        return self.station is not None

    @property
    def owner(self) -> str:
        """The observer's entry in the config; for a fix, the object's."""
        return self.name.rpartition(".")[0]

    @property
    def key(self) -> tuple[str, str, str | None, str | None]:
        return self.object, self.type, self.observer, self.second_observer

    @property
    def objects(self) -> tuple[str, ...]:
        """The target, and the observer if that is an object too."""
        return (self.object,) if self.observer is None or self.by_station else (self.object, self.observer)

    def pack(self, measurement: Measurement, time_ns: int, channel: int) -> bytes:
        """The measurement as the bytes of an `OBSERVATION`, once it has passed every check."""
        kind = self.kind
        size = kind.size
        if kind.is_gnss:
            raise BadMeasurement(
                "only `replay` and `serve` take raw GNSS, as `gnss` epochs; `convert --format fixes` makes fixes of it"
            )
        values = measurement.value if isinstance(measurement.value, list | tuple) else [measurement.value]
        if len(values) != size:
            raise BadMeasurement(f"a {self.type} has {size} number{'s' * (size > 1)}, and this has {len(values)}")
        sigmas = self.sigmas if measurement.sigma is None else self._stated_sigmas(measurement.sigma)
        if self.type == "azel" and values[1] > ZENITH_DEG:
            values = _unflipped(values[0], values[1], sigmas[1])
        if reason := kind.out_of_bounds(values):
            raise BadMeasurement(reason)
        if kind.to_si != 1:
            values = [kind.to_si * value for value in values]
            sigmas = tuple(kind.to_si * sigma for sigma in sigmas)
        frame = _FRAME_CODES.get(measurement.frame or ("" if kind.is_fix else "GCRF"))
        if frame is None:
            raise BadMeasurement(f"frame is {measurement.frame!r}; a {self.type} needs one of {', '.join(FRAMES)}")
        if self.astrometric:
            if frame == ITRF:
                raise BadMeasurement(f"{self.name} is astrometric, so its frame is a celestial one, not ITRF")
            values = list(with_annual_aberration(values[0], values[1], time_ns, frame))
        if measurement.way not in (None, 1, 2):
            raise BadMeasurement(f"way is {measurement.way}; it is 1 or 2")
        count_s = measurement.integration_s or 0.0
        if not 0 <= count_s <= MAX_INTEGRATION_S:
            raise BadMeasurement(f"integration_s is {count_s}; it is from 0 to {MAX_INTEGRATION_S:g}")
        one_way = measurement.way == 1 or kind.is_downlink
        at_transmit = False
        modulus_m = carrier_hz = air_excess = ionosphere_m = 0.0
        if not kind.is_fix:
            at_transmit = self._tagged_at_transmit(measurement, kind)
            modulus_m = self._modulus_m(measurement, kind)
            carrier_hz = self._carrier_hz(measurement, values[0]) if kind.is_downlink else 0.0
            air_excess = tropospheric_excess(self.station, measurement)
            if self.station and (link_hz := carrier_hz or measurement.carrier_hz or self.station.carrier_hz):
                ionosphere_m = ionospheric_delay_m(self.station, self.type, time_ns, link_hz)
        padding = (0.0,) * (MAX_COMPONENTS - size)
        return _PACKED.pack(
            time_ns, channel, frame, one_way, at_transmit, count_s, modulus_m, carrier_hz, air_excess,
            *values, *padding, *sigmas, *padding, ionosphere_m,
        )  # fmt: skip

    def packs_alike(self, measurement: Measurement) -> bool:
        """Whether `pack` would do nothing with this one's time, value and sigma but check them and put them in SI."""
        has_ionosphere = self.station and (measurement.carrier_hz or self.station.carrier_hz)
        return not (self.astrometric or self.kind.is_downlink or has_ionosphere)

    def _tagged_at_transmit(self, measurement: Measurement, kind: Kind) -> bool:
        if measurement.time_tag not in (None, "receive", "transmit"):
            raise BadMeasurement("time_tag is receive or transmit")
        if measurement.time_tag == "transmit" and "second_observer" in kind.options:
            raise BadMeasurement(f"a {self.type} is tagged at reception")
        return measurement.time_tag == "transmit"

    def _modulus_m(self, measurement: Measurement, kind: Kind) -> float:
        if (modulus_m := measurement.modulus_m) and not ("modulus_m" in kind.options and 1 <= modulus_m < inf):
            types = " or ".join(types_with("modulus_m"))
            raise BadMeasurement(f"modulus_m is {modulus_m}; only a {types} has one, of at least a metre")
        return modulus_m or 0.0

    def _carrier_hz(self, measurement: Measurement, received_hz: float) -> float:
        if measurement.way == 2:
            raise BadMeasurement("a frequency is of a one-way downlink; give two-way Doppler as a range_rate")
        if not (carrier_hz := measurement.carrier_hz or self.carrier_hz):
            raise BadMeasurement(f"a frequency needs objects.{self.object}.carrier_hz, or its own carrier_hz")
        if not abs(received_hz / carrier_hz - 1) < MAX_SPEED_M_S / LIGHT_SPEED_M_S:
            raise BadMeasurement(
                f"{received_hz:.0f} Hz is no Doppler shift away from the carrier's {carrier_hz:.0f} Hz"
            )
        return carrier_hz

    def _stated_sigmas(self, sigma: float | list[float]) -> tuple[float, ...]:
        sigmas = tuple(sigma) if isinstance(sigma, list | tuple) else (sigma,) * self.kind.size
        if len(sigmas) != self.kind.size:
            raise BadMeasurement(f"sigma is one number, or one for each of a {self.type}'s {self.kind.size}")
        if not all(MIN_SIGMA <= each <= MAX_SIGMA for each in sigmas):
            raise BadMeasurement(f"sigma is {sigma}; it must be positive and finite")
        return sigmas


def _unflipped(azimuth_deg: float, elevation_deg: float, sigma_deg: float) -> list[float]:
    """A rotator that has gone over the top reads the azimuth + 180°, and 180° - the elevation.

    An elevation that noise alone may have carried past the zenith is left as it is.
    """
    if abs(azimuth_deg) <= 720 and ZENITH_DEG + min(3 * sigma_deg, 1.0) < elevation_deg <= MAX_FLIPPED_ELEVATION_DEG:
        return [(azimuth_deg + 180) % 360, 180 - elevation_deg]
    return [azimuth_deg, elevation_deg]


class Channel(NamedTuple):
    """A sensor of a track, with the sigmas (SI) of its first observation."""

    sensor: Sensor
    sigmas: tuple[float, ...]

    def sigma_as_distance_m(self, range_m: float) -> float:
        """The position error that one sigma amounts to, for a target about this far away."""
        return self.sensor.kind.sigma_as_distance_m(self.sigmas[0], LinkScale(range_m, self.sensor.carrier_hz))


def tropospheric_excess(station: StationConfig | None, measurement: Measurement) -> float:
    """An observation's `air_excess`, from the measurement's own weather and wavelength. Raises `ValueError`."""
    reported = measurement.weather
    if (reported is None and measurement.wavelength_nm is None) or station is None or station.atmosphere == "none":
        return 0.0
    weather = None
    if reported is not None:
        weather = SurfaceWeather(reported.pressure_hpa, reported.temperature_k, reported.humidity_percent / 100)
    refracted = KINDS[measurement.type].is_refracted
    return excess_fraction(_standard_atmosphere(station), weather, measurement.wavelength_nm, refracted)


def ionospheric_delay_m(station: StationConfig, type_: str, time_ns: int, carrier_hz: float) -> float:
    """An observation's `ionosphere_m`. Doppler is counted on the carrier, whose phase the ionosphere advances."""
    if station.atmosphere != "radio" or type_ not in _IONOSPHERE_SIGNS or not LOWEST_CARRIER_HZ <= carrier_hz < inf:
        return 0.0
    return _IONOSPHERE_SIGNS[type_] * vertical_delay_m(time_ns, *_latitude_and_longitude_rad(station), carrier_hz)


@lru_cache(maxsize=256)
def _latitude_and_longitude_rad(station: StationConfig) -> tuple[float, float]:
    x, y, z = station_position_m(station).tolist()
    return atan2(z, hypot(x, y)), atan2(y, x)


@lru_cache(maxsize=256)
def _standard_atmosphere(station: StationConfig) -> StandardAtmosphere:
    return standard_atmosphere(station_position_m(station), laser=station.atmosphere == "laser")


def find_sensor(config: Config, measurement: Measurement) -> Sensor:
    """The sensor that a measurement names. Raises `BadMeasurement`."""
    target, type_, observer = measurement.object, measurement.type, measurement.observer
    check_object_name(config, target)
    if (kind := KINDS.get(type_)) is None:
        raise BadMeasurement(f"unknown type {type_[:40]!r}; it is one of {', '.join(types_to_send())}")
    needs_second = "second_observer" in kind.options
    second = measurement.second_observer if needs_second else None
    if kind.is_fix or kind.is_gnss:
        observer = None
        owner, entry = f"objects.{target}", sensor_entry(config.object(target), type_)
    elif observer is None:
        raise BadMeasurement(f"a {type_} needs an observer")
    elif observer in config.stations and kind.by_station:
        owner, entry = f"stations.{observer}", sensor_entry(config.stations[observer], type_)
    elif observer in config.objects and kind.by_object and observer != target:
        owner, entry = f"objects.{observer}", sensor_entry(config.objects[observer], type_)
    else:
        raise _unfit_observer(config, kind, type_, observer)
    if needs_second and (second not in config.stations or second == observer):
        error = BadMeasurement if second in (None, observer) or second in config.objects else UnknownObserver
        raise error(f"a {type_} needs another station as second_observer, not {str(second)[:40]!r}")
    name = f"{owner}.{type_}"
    statistics = _statistics(name, type_, entry)
    sensor = Sensor(target, type_, observer, second, name, config.stations.get(observer or ""), *statistics)
    if type_ == "radec" and config.is_astrometric(observer or ""):
        sensor = replace(sensor, astrometric=True)
    own = config.object(target)
    if own.model == "spline" and kind.is_gnss:
        raise BadMeasurement("a spline takes no raw GNSS; `streamod convert --format fixes` makes fixes of it")
    if own.model == "spline" and sensor.station and sensor.station.time_bias_sigma_s:
        raise BadMeasurement(
            f"a spline cannot estimate a clock; remove {owner}.time_bias_sigma_s, and give time_bias_s"
        )
    if kind.is_downlink:
        oscillator = entry or FREE_RUNNING
        pass_sigmas = oscillator.pass_bias_sigma, oscillator.pass_drift_sigma, oscillator.pass_time_sigma_s
        sensor = replace(sensor, carrier_hz=own.carrier_hz)
    else:
        pass_sigmas = 0.0, 0.0, entry.pass_time_sigma_s if entry else 0.0
    if not any(pass_sigmas):
        return sensor
    if own.model == "spline":
        raise BadMeasurement("a spline cannot be told from a sensor's errors that change between passes")
    return replace(sensor, pass_sigmas=pass_sigmas)


def refusal(record: Measurement, error: Exception, source: str) -> Refusal:
    text = msgspec.json.encode(record, enc_hook=repr)[: 4 * REFUSED_INPUT_CHARS].decode(errors="ignore")
    named = isinstance(record.object, str) and record.object.isprintable() and 0 < len(record.object) <= MAX_NAME_CHARS
    return Refusal(str(error), source, text[:REFUSED_INPUT_CHARS], record.object if named else None)


def check_object_name(config: Config, name: str) -> None:
    if not (0 < len(name) <= MAX_NAME_CHARS and name.isprintable() and name.strip()):
        raise BadMeasurement(f"an object's name is 1 to {MAX_NAME_CHARS} printable characters")
    if name in config.stations:
        raise BadMeasurement(f"{name!r} is a station, not an object")


def check_sensors(config: Config) -> None:
    """Raises `ConfigError` for an entry with the wrong number of components, or of an unknown type."""
    register_installed()
    owners = {f"stations.{name}": table for name, table in config.stations.items()}
    for place, table in (
        owners | {f"objects.{n}": t for n, t in config.objects.items()} | {"defaults": config.defaults}
    ).items():
        for type_ in KINDS:
            _statistics(f"{place}.{type_}", type_, sensor_entry(table, type_))
        for k, entry in enumerate(table.custom):
            if entry.type not in KINDS or hasattr(table, entry.type):
                raise ConfigError(
                    f"{place}.custom[{k}]: no custom type {entry.type[:40]!r} is registered; "
                    "install its package, or call streamod.register first"
                )


def _statistics(name: str, type_: str, entry: SensorConfig | None) -> tuple[Components, Components, Components]:
    """An entry's sigmas, biases and bias sigmas, one for each component. Raises `ConfigError`."""
    entry = entry or SensorConfig()
    kind = KINDS[type_]
    statistics = {"sigma": entry.sigma or kind.default_sigmas, "bias": entry.bias, "bias_sigma": entry.bias_sigma}
    for key, given in statistics.items():
        if isinstance(given, tuple) and len(given) != kind.size:
            raise ConfigError(f"{name}.{key}: give one number, or one for each of the {kind.size} components")
    sigmas, biases, bias_sigmas = (
        given if isinstance(given, tuple) else (given,) * kind.size for given in statistics.values()
    )
    return sigmas, biases, bias_sigmas


def _unfit_observer(config: Config, kind: Kind, type_: str, observer: str) -> BadMeasurement:
    if observer in config.stations or observer in config.objects:
        takes = "a station" if kind.by_station and observer in config.objects else "another object"
        return BadMeasurement(f"{observer!r} cannot measure this {type_}: that takes {takes}")
    nearest = get_close_matches(observer[:MAX_NAME_CHARS], [*config.stations, *config.objects], n=1)
    hint = "".join(f"; did you mean {name!r}?" for name in nearest)
    return UnknownObserver(f"observer {observer[:40]!r} is not in the config{hint}")
