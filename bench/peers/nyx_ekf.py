"""Nyx's extended Kalman filter, which is written in Rust. Only its loop is timed: one call, for the whole sample."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars
from nyx_space import Spacecraft, mission_design
from nyx_space import orbit_determination as od
from nyx_space.anise.astro import Frame, FrameUid, Location, Orbit
from nyx_space.time import Unit

from bench.peers import geometric, nyx_data
from bench.peers.nyx_data import EARTH, ITRF, J2000, MOON, SUN, epoch
from bench.results import TimedRun
from bench.workloads import PEER_DEGREE, Workload
from streamod.earth.time import clock
from streamod.numerics.jit import Floats

_STEP_S = 60.0  # the longest that its filter takes; a measurement cuts a step short
_PASSES_VARIANCE_M2_S4 = 1e-11  # the power of ten that gave it its least error
_TYPES = od.MeasurementType


def track(workload: Workload) -> TimedRun:
    start = workload.start
    with TemporaryDirectory() as name:
        folder = Path(name)
        almanac = nyx_data.almanac(folder, start.time_ns, clock().parse(workload.sample[-1].time))
        gcrf = almanac.frame_info(Frame(EARTH, J2000))
        field = mission_design.GravityFieldConfig(
            PEER_DEGREE, PEER_DEGREE, nyx_data.gravity_file(folder), FrameUid(EARTH, ITRF)
        )
        forces = mission_design.AccelModels(mission_design.PointMasses([SUN, MOON]), field)
        stepping = mission_design.IntegratorOptions(Unit.Second * _STEP_S, Unit.Second * _STEP_S)
        method = mission_design.IntegratorMethod.RungeKutta4  # higher orders and shorter steps gave no less error
        propagator = mission_design.Propagator(mission_design.Dynamics(forces), almanac, method, stepping)
        in_passes = bool(workload.simulation.scenario.stations)
        kalman, arc = _for_passes(workload, propagator) if in_passes else _for_fixes(workload, propagator, gcrf)
        spacecraft = Spacecraft(Orbit(*start.state_gcrf / 1e3, epoch(start.time_ns), gcrf))
        variances = np.append(start.covariance.diagonal() / 1e6, np.zeros(3))  # Cr, Cd and the mass stay fixed
        guess = od.SpacecraftEstimate.from_diag(spacecraft, variances)
        started_s = time.perf_counter()
        solution = kalman.process_arc(guess, arc)
        elapsed_s = time.perf_counter() - started_s
        return TimedRun(len(workload.sample), elapsed_s, _positions_gcrf_m(solution, folder))


def _for_fixes(workload: Workload, propagator: Any, gcrf: Frame) -> tuple[Any, od.TrackingDataArc]:
    axes, receiver = (_TYPES.X, _TYPES.Y, _TYPES.Z), od.PositionDevice("receiver", gcrf)
    for axis in axes:
        receiver = receiver.with_noise(axis, _white(workload.sigma("position") / 1e3))
    fixes = [_measurement(receiver.name, fix.time, axes, np.divide(fix.value, 1e3)) for fix in workload.sample]
    noise = _process_noise(workload.noise_m2_s3)  # over steps of a second, the density is the variance
    kalman = od.SpacecraftPositionODProcess(
        propagator, od.KalmanVariant.ReferenceUpdate, {receiver.name: receiver}, None, noise
    )
    return kalman, od.TrackingDataArc(fixes)


def _for_passes(workload: Workload, propagator: Any) -> tuple[Any, od.TrackingDataArc]:
    """Nyx has no troposphere. Its light time needs counted Doppler, which a `Measurement` made here cannot be."""
    types, to_nyx = (_TYPES.Range, _TYPES.Doppler, _TYPES.Azimuth, _TYPES.Elevation), np.array([1e-3, 1e-3, 1, 1])
    sigmas = to_nyx * [workload.sigma(kind) for kind in ("range", "range_rate", "azel", "azel")]
    stations = {}
    for name, place in workload.simulation.scenario.stations.items():
        where = Location(place.latitude_deg, place.longitude_deg, place.height_m / 1e3, FrameUid(EARTH, ITRF), [], True)
        stations[name] = od.GroundStation(name, where, {})
        for kind, sigma in zip(types, sigmas, strict=True):  # one by one, as a dict's order would be lost
            stations[name].add_measurement_type(kind, _white(sigma))
    looks = [_measurement(look.station, look.time, types, to_nyx * look.values) for look in geometric.looks(workload)]
    noise = _process_noise(_PASSES_VARIANCE_M2_S4)
    kalman = od.SpacecraftODProcess(propagator, od.KalmanVariant.ReferenceUpdate, stations, None, noise)
    return kalman, od.TrackingDataArc(looks)


def _measurement(device: str, when: str, types: tuple[od.MeasurementType, ...], values: Floats) -> od.Measurement:
    measurement = od.Measurement(device, epoch(clock().parse(when)))
    for kind, value in zip(types, values, strict=True):
        measurement.push(kind, value)
    return measurement


def _white(sigma: float) -> od.StochasticNoise:
    return od.StochasticNoise(od.WhiteNoise(0.0, sigma))


def _process_noise(variance_m2_s4: float) -> od.ProcessNoise:
    """Of an acceleration that holds for a step. Nyx asks for a sigma, but acts on a thousandth of it as km²/s⁴."""
    return od.ProcessNoise.from_accel_m_s2(*[variance_m2_s4 / 1e3] * 3, disable_time=Unit.Day * 1)


def _positions_gcrf_m(solution: Any, folder: Path) -> dict[str, Floats]:
    """An instant has a row for each update, and the last one wins."""
    table = polars.read_parquet(solution.to_parquet(str(folder / "estimates.parquet")))
    rows = table.select("Epoch (UTC)", "X (km)", "Y (km)", "Z (km)").rows()
    return {clock().format(clock().parse(f"{when}Z")): 1e3 * np.array(position_km) for when, *position_km in rows}
