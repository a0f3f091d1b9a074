"""Runs a scenario: the true orbits, the measurements of them, and the config that an operator would write."""

from typing import Any, NamedTuple

import numpy as np

from streamod.dynamics.two_body import period_s, size_and_perigee_m
from streamod.earth.constants import EARTH_RADIUS_M
from streamod.earth.frames import FRAMES
from streamod.earth.sky import surroundings
from streamod.engine.config import Config, Vector
from streamod.engine.messages import Measurement
from streamod.engine.world import World
from streamod.kernels import Flags, Floats, Integers, Records
from streamod.measurements.batch import predict_all
from streamod.measurements.records import AZEL, BEARING, KINDS, READING
from streamod.simulation.scenario import Scenario, Sensor
from streamod.simulation.truth import true_orbit

GROSS_SIGMAS = (10.0, 100.0)
NIGHT_SUN_ELEVATION_DEG = -12.0
GRAZING_HEIGHT_M = 1e5  # a line of sight between satellites must clear the air
_VELOCITY_SIGMA_PER_M = 0.01  # of a `state`, for each metre of its position's sigma


class TrueBurn(NamedTuple):
    object: str
    start: str
    end: str
    delta_v_rtn: Vector


class Simulation:
    """The same scenario always gives the same result."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._random = scenario, np.random.default_rng(scenario.seed)
        places = {
            name: {"latitude_deg": s.latitude_deg, "longitude_deg": s.longitude_deg, "height_m": s.height_m}
            for name, s in scenario.stations.items()
        }
        self._world = World(Config.from_dict({"stations": places}))
        self._clock = self._world.clock
        self.start_ns = self._clock.parse(scenario.start)
        end_ns = self.start_ns + round(scenario.duration_s * 1e9)
        self._sky = self._world.almanac.sky(self.start_ns, end_ns)
        self.orbits = {
            n: true_orbit(self._world.almanac, s, self.start_ns, end_ns) for n, s in scenario.satellites.items()
        }
        self.tables = self._config_tables(places)
        self.config = Config.from_dict(self.tables)
        timed = [
            pair
            for sensor in scenario.sensors
            for observer in sensor.observers or (None,)
            for pair in self._measurements(sensor, observer)
        ]
        self.measurements = [measurement for _, measurement in sorted(timed, key=lambda pair: pair[0])]
        self.burns = [
            TrueBurn(name, self.time(burn.start_s), self.time(burn.start_s + burn.duration_s), burn.delta_v_rtn)
            for name, satellite in scenario.satellites.items()
            for burn in satellite.burns
        ]

    def time(self, elapsed_s: float) -> str:
        return self._clock.format(self.start_ns + round(elapsed_s * 1e9))

    def elapsed_s(self, time: str) -> float:
        return (self._clock.parse(time) - self.start_ns) * 1e-9

    def truth(self, name: str, times: list[str]) -> Floats:
        """[time, 6] in GCRF."""
        return self.orbits[name].sample(np.array([self._clock.parse(time) for time in times], np.int64)).states

    def truth_position_m(self, name: str, time: str) -> Floats:
        return np.array(self.truth(name, [time])[0, :3])

    def _config_tables(self, places: dict[str, Any]) -> dict[str, Any]:
        objects: dict[str, Any] = {}
        for name, satellite in self.scenario.satellites.items():
            objects[name] = {"mass_kg": satellite.mass_kg, "area_m2": satellite.area_m2}
            if sigma_m := satellite.first_guess_sigma_m:
                state = self.orbits[name].sample(np.array([self.start_ns])).states[0]
                sigma_m_s = sigma_m * 2 * np.pi / period_s(size_and_perigee_m(state)[0])
                guess = (state + self._random.normal(size=6) * np.repeat([sigma_m, sigma_m_s], 3)).tolist()
                objects[name]["initial"] = {
                    "time": self.time(0),
                    "position_m": guess[:3],
                    "velocity_m_s": guess[3:],
                    "position_sigma_m": sigma_m,
                    "velocity_sigma_m_s": sigma_m_s,
                }
        tables = {"stations": {name: dict(place) for name, place in places.items()}, "objects": objects}
        for sensor in self.scenario.sensors:
            entry = {"sigma": self._sigmas(sensor, np.hypot(sensor.sigma, sensor.correlated_sigma)).tolist()}
            for owner in sensor.observers or sensor.objects or objects:
                table = tables["stations" if owner in places else "objects"][owner]
                table[sensor.type] = entry | ({"bias_sigma": sensor.bias_sigma} if sensor.bias_sigma else {})
        return tables

    def _sigmas(self, sensor: Sensor, sigma: float) -> Floats:
        return np.repeat([sigma, sigma * _VELOCITY_SIGMA_PER_M], 3)[: KINDS[sensor.type].size]

    def _measurements(self, sensor: Sensor, observer: str | None) -> list[tuple[int, Measurement]]:
        kind, found = KINDS[sensor.type], []
        frame = sensor.frame or ("ITRF" if kind.is_fix else None)
        elapsed_s = np.arange(0, self.scenario.duration_s + 1e-9, sensor.every_s)
        for begin_s, end_s in sensor.outages_s:
            elapsed_s = elapsed_s[(elapsed_s < begin_s) | (elapsed_s >= end_s)]
        shared_errors = self._lasting_errors(sensor, elapsed_s)
        for name in sensor.objects or self.orbits:
            if name == observer:
                continue
            times_ns = self.start_ns + np.round(elapsed_s * 1e9).astype(np.int64)
            seen = self._visible(name, observer, times_ns) & self._visible(name, sensor.second_observer, times_ns)
            errors = self._lasting_errors(sensor, elapsed_s) if kind.is_fix else shared_errors
            predicted = self._predict(kind.code, name, observer, sensor.second_observer, times_ns[seen], frame)
            values = predicted["value"][:, : kind.size] / kind.to_si + errors[seen] + self._noise(sensor, seen.sum())
            if AZEL <= kind.code <= BEARING:
                values[:, 0] %= 360
            rows = values.tolist() if kind.size > 1 else values[:, 0].tolist()
            for time_ns, time, value in zip(
                times_ns[seen].tolist(), self._clock.format_all(times_ns[seen].tolist()), rows, strict=True
            ):
                record = Measurement(
                    name, time, sensor.type, value, observer, frame=frame, second_observer=sensor.second_observer
                )
                found.append((time_ns, record))
        return found

    def _predict(
        self,
        code: int,
        name: str,
        observer: str | None,
        second: str | None,
        times_ns: Integers,
        frame: str | None = None,
    ) -> Records:
        readings = np.zeros(len(times_ns), READING)
        readings["time_ns"], readings["frame"] = times_ns, FRAMES.index(frame or "GCRF")
        sites = np.tile(
            [self._world.site_indices.get(each or "", -1) for each in (observer, second)], (len(times_ns), 1)
        )
        watcher = self._motions(observer, times_ns) if observer in self.orbits else None
        kinds = np.full(len(times_ns), code)
        return predict_all(self._sky, readings, kinds, self._motions(name, times_ns), self._world.sites, sites, watcher)

    def _motions(self, name: str, times_ns: Integers) -> Floats:
        samples = self.orbits[name].sample(times_ns)
        return np.hstack([samples.states, samples.accelerations_m_s2])

    def _visible(self, name: str, observer: str | None, times_ns: Integers) -> Flags:
        if observer is None:
            return np.ones(len(times_ns), bool)
        if observer in self.orbits:
            start_m, end_m = self._motions(observer, times_ns)[:, :3], self._motions(name, times_ns)[:, :3]
            line_m = end_m - start_m
            share = np.clip(-np.sum(start_m * line_m, axis=1) / np.sum(line_m**2, axis=1), 0, 1)
            return np.asarray(
                np.linalg.norm(start_m + share[:, None] * line_m, axis=1) > EARTH_RADIUS_M + GRAZING_HEIGHT_M
            )
        station = self.scenario.stations[observer]
        seen = self._predict(AZEL, name, observer, None, times_ns)["value"][:, 1] > np.radians(
            station.lowest_elevation_deg
        )
        if station.night_only:
            up = self._world.sites[self._world.site_indices[observer]]["north_east_up"][2]
            for index in np.flatnonzero(seen):
                around = surroundings(self._sky, times_ns[index])
                sun_sine = up @ np.array(around.itrf) @ around.sun_m / np.linalg.norm(around.sun_m)
                seen[index] = sun_sine < np.sin(np.radians(NIGHT_SUN_ELEVATION_DEG))
        return np.asarray(seen)

    def _lasting_errors(self, sensor: Sensor, elapsed_s: Floats) -> Floats:
        """A bias, wobbles, and a first-order Gauss-Markov process."""
        size = KINDS[sensor.type].size
        errors = np.tile(self._random.normal(size=size) * sensor.bias_sigma, (len(elapsed_s), 1))
        for wobble in sensor.wobbles:
            errors += wobble.amplitude * np.sin(
                2 * np.pi * (elapsed_s[:, None] / wobble.period_s + self._random.random(size))
            )
        if sensor.correlated_sigma:
            decays, state = np.exp(-np.diff(elapsed_s, prepend=-np.inf) / sensor.correlation_s), np.zeros(size)
            kicks = self._random.normal(size=errors.shape) * self._sigmas(sensor, sensor.correlated_sigma)
            for row, decay, kick in zip(errors, decays, kicks, strict=True):
                state = decay * state + np.sqrt(1 - decay**2) * kick
                row += state
        return errors

    def _noise(self, sensor: Sensor, count: int) -> Floats:
        sigmas = self._random.normal(size=(count, KINDS[sensor.type].size))
        gross = self._random.random(count) < sensor.gross_share
        sigmas[gross] = np.sign(sigmas[gross]) * self._random.uniform(*GROSS_SIGMAS, sigmas[gross].shape)
        return np.asarray(sigmas * self._sigmas(sensor, sensor.sigma))
