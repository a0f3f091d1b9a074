"""What a simulated mission is made of. Units are those of the measurements: metres, seconds and degrees."""

from msgspec import Struct

from streamod.engine.config import Vector


class _Table(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Burn(_Table, frozen=True):
    """Thrust in RTN. With `throttle`, it runs straight from one of those levels to the next, and keeps its delta-v."""

    start_s: float
    duration_s: float
    delta_v_rtn: Vector
    throttle: tuple[float, ...] = (1.0, 1.0)


class Satellite(_Table, frozen=True):
    perigee_km: float  # heights
    apogee_km: float | None = None
    inclination_deg: float = 0.0
    node_deg: float = 0.0
    perigee_argument_deg: float = 0.0
    true_anomaly_deg: float = 0.0
    mass_kg: float = 500.0
    area_m2: float = 4.0
    cd: float = 2.2  # the truth; the filter is told the usual values
    cr: float = 1.3
    first_guess_sigma_m: float | None = None  # None: the filter starts from nothing
    burns: tuple[Burn, ...] = ()
    storms: tuple[tuple[float, float], ...] = ()  # from each time on, the air is denser by that factor


class Station(_Table, frozen=True):
    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0
    lowest_elevation_deg: float = 10.0
    night_only: bool = False


class Wobble(_Table, frozen=True):
    period_s: float
    amplitude: float


class Sensor(_Table, frozen=True):
    """A fix if it has no observers; otherwise one such sensor at each observer."""

    type: str
    sigma: float
    every_s: float
    observers: tuple[str, ...] = ()
    second_observer: str | None = None
    objects: tuple[str, ...] = ()  # none named: all
    frame: str | None = None
    bias_sigma: float = 0.0
    correlated_sigma: float = 0.0
    correlation_s: float = 300.0
    wobbles: tuple[Wobble, ...] = ()
    gross_share: float = 0.0
    outages_s: tuple[tuple[float, float], ...] = ()


class Scenario(_Table, frozen=True):
    start: str
    duration_s: float
    satellites: dict[str, Satellite]
    sensors: tuple[Sensor, ...]
    stations: dict[str, Station] = {}
    seed: int = 0
