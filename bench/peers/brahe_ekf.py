"""brahe's extended Kalman filter, which is written in Rust. Only its loop is timed."""

import time

import astropy_iers_data
import brahe
import numpy as np

from bench.peers import geometric
from bench.results import TimedRun
from bench.workloads import PEER_DEGREE, Workload
from streamod.earth.time import clock
from streamod.numerics.jit import Floats

_GAP_STEP_S = 90.0
_PASSES_NOISE_M2_S3 = 1e-10  # the power of ten that gave it its least error

Observations = list[tuple[str, brahe.Observation]]


class _RangeRate(brahe.MeasurementModel):
    """brahe has none of its own. The stations' states are tabulated beforehand, off the clock."""

    def __init__(self, sigma_m_s: float, station_states_gcrf: dict[int, Floats]) -> None:
        super().__init__()
        self._sigma_m_s, self._station_states_gcrf = sigma_m_s, station_states_gcrf

    def predict(self, epoch: brahe.Epoch, state: Floats, params: None = None) -> Floats:
        relative = state - self._station_states_gcrf[_key_ms(epoch)]
        line_m, velocity_m_s = relative[:3], relative[3:]
        return np.array([line_m @ velocity_m_s / (line_m @ line_m) ** 0.5])

    def jacobian(self, epoch: brahe.Epoch, state: Floats, params: None = None) -> Floats:
        relative = state - self._station_states_gcrf[_key_ms(epoch)]
        direction, turning_rad_s = relative.reshape(2, 3) / (relative[:3] @ relative[:3]) ** 0.5
        return np.concatenate([turning_rad_s - (turning_rad_s @ direction) * direction, direction])[None]

    def noise_covariance(self) -> Floats:
        return np.array([[self._sigma_m_s**2]])

    def measurement_dim(self) -> int:
        return 1

    def name(self) -> str:
        return "range rate"


def _key_ms(epoch: brahe.Epoch) -> int:
    return round(1e3 * epoch.gps_seconds())


def track(workload: Workload) -> TimedRun:
    orientation = brahe.FileEOPProvider.from_standard_file(astropy_iers_data.IERS_A_FILE, True, "Hold")
    brahe.set_global_eop_provider(orientation)
    ekf, observations = _for_passes(workload) if workload.simulation.scenario.stations else _for_fixes(workload)
    started_s = time.perf_counter()
    positions_m = {when: ekf.process_observation(each).state_updated[:3] for when, each in observations}
    return TimedRun(len(workload.sample), time.perf_counter() - started_s, positions_m)


def _for_fixes(workload: Workload) -> tuple[brahe.ExtendedKalmanFilter, Observations]:
    models = [brahe.InertialPositionMeasurementModel(workload.sigma("position"))]
    noise = brahe.ProcessNoiseConfig(workload.process_noise(1.0))
    # One fourth-order step from each fix to the next takes the fewest evaluations of the forces.
    ekf = _filter(workload, brahe.IntegrationMethod.RK4, brahe.IntegratorConfig.fixed_step(1.0), models, noise)
    return ekf, [(fix.time, brahe.Observation(brahe.Epoch(fix.time), np.array(fix.value))) for fix in workload.sample]


def _for_passes(workload: Workload) -> tuple[brahe.ExtendedKalmanFilter, Observations]:
    stations, looks = workload.simulation.scenario.stations, list(geometric.looks(workload))
    sigmas = [workload.sigma(kind) for kind in ("azel", "azel", "range")]
    models = [
        brahe.AzElRangeMeasurementModel(place.longitude_deg, place.latitude_deg, place.height_m, *sigmas)
        for place in stations.values()
    ]
    observations, station_states_gcrf = [], {}
    for look in looks:
        epoch, (range_m, rate_m_s, *angles_deg) = brahe.Epoch(look.time), look.values
        station_states_gcrf[_key_ms(epoch)] = look.station_state_gcrf
        pointing = brahe.Observation(epoch, np.array([*angles_deg, range_m]), list(stations).index(look.station))
        observations += [
            (look.time, pointing),
            (look.time, brahe.Observation(epoch, np.array([rate_m_s]), len(stations))),
        ]
    models.append(_RangeRate(workload.sigma("range_rate"), station_states_gcrf))
    density = np.diag(np.repeat([0.0, _PASSES_NOISE_M2_S3], 3))
    noise = brahe.ProcessNoiseConfig(density, scale_with_dt=True, max_noise_dt=_GAP_STEP_S)
    # The tolerances are so loose that every step is the longest allowed.
    steps = brahe.IntegratorConfig(abs_tol=1e3, rel_tol=1e-3, initial_step=_GAP_STEP_S, max_step=_GAP_STEP_S)
    return _filter(workload, brahe.IntegrationMethod.RKF45, steps, models, noise), observations


def _filter(
    workload: Workload,
    method: brahe.IntegrationMethod,
    steps: brahe.IntegratorConfig,
    models: list[brahe.MeasurementModel],
    noise: brahe.ProcessNoiseConfig,
) -> brahe.ExtendedKalmanFilter:
    start = workload.start
    forces = brahe.ForceModelConfig(
        gravity=brahe.GravityConfiguration(PEER_DEGREE, PEER_DEGREE, parallel=brahe.ParallelMode.Never),
        third_body=[
            brahe.ThirdBodyConfiguration(body, brahe.EphemerisSource.LowPrecision)
            for body in (brahe.ThirdBody.SUN, brahe.ThirdBody.MOON)
        ],
        # EARTH_ROTATION_ONLY is a little quicker, but it tilts the field and triples the error.
        frame_transform=brahe.FrameTransformationModel.FULL_EARTH_ROTATION,
    )
    return brahe.ExtendedKalmanFilter(
        brahe.Epoch(clock().format(start.time_ns)),
        start.state_gcrf,
        start.covariance,
        propagation_config=brahe.NumericalPropagationConfig(method, steps, brahe.VariationalConfig(enable_stm=True)),
        force_config=forces,
        measurement_models=models,
        config=brahe.EKFConfig(noise, store_records=False),
    )
