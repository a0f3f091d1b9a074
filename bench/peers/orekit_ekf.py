"""Orekit's extended Kalman filter. Only its loop is timed, once Java has compiled it."""

import time
from itertools import groupby

import jpype
import numpy as np

from bench.orekit_bridge import Java, start_orekit, state_of
from bench.results import TimedRun
from bench.workloads import PEER_DEGREE, Workload
from streamod.earth.constants import LIGHT_SPEED_M_S
from streamod.earth.time import clock
from streamod.messages import Measurement
from streamod.numerics.jit import Floats

_MOST_RUNS = 30
_QUIET_SHARE = 0.05  # of a run's time, that Java may still spend compiling


def track(workload: Workload) -> TimedRun:
    """Java compiles for many runs, on the same core, so an early one is several times too slow."""
    epochs, runs = _epochs(workload), []
    compiler = jpype.JClass("java.lang.management.ManagementFactory").getCompilationMXBean()
    for _ in range(_MOST_RUNS):
        before_ms = compiler.getTotalCompilationTime()
        runs.append(_filter(workload, epochs))
        if (compiler.getTotalCompilationTime() - before_ms) / 1e3 < _QUIET_SHARE * runs[-1].elapsed_s:
            break
    return min(runs, key=lambda run: run.elapsed_s)


def _filter(workload: Workload, epochs: dict[str, Java]) -> TimedRun:
    kalman = _estimator(workload)
    started_s = time.perf_counter()
    estimates = {when: kalman.estimationStep(epoch)[0].getInitialState() for when, epoch in epochs.items()}
    elapsed_s = time.perf_counter() - started_s
    positions_m = {when: state_of(estimate.getPVCoordinates())[:3] for when, estimate in estimates.items()}
    return TimedRun(len(workload.sample), elapsed_s, positions_m)


def _estimator(workload: Workload) -> Java:
    orekit, start = start_orekit(), workload.start
    conversion, sequential = orekit.propagation.conversion, orekit.estimation.sequential
    # One fourth-order step reaches the next measurement. A higher order saves less in the gaps than it costs in passes.
    stepping = conversion.ClassicalRungeKuttaIntegratorBuilder(30.0)
    orbit = orekit.orbit(start.time_ns, start.state_gcrf)
    propagators = conversion.NumericalPropagatorBuilder(orbit, stepping, orekit.orbits.PositionAngleType.TRUE, 1.0)
    for force in orekit.gravity_sun_and_moon(PEER_DEGREE):
        propagators.addForceModel(force)

    def matrix(values: Floats) -> Java:
        return orekit.hipparchus.linear.Array2DRowRealMatrix(jpype.JArray.of(values))

    noise = {
        "getInitialCovarianceMatrix": lambda _: matrix(start.covariance),
        "getProcessNoiseMatrix": lambda last, now: matrix(workload.process_noise(now.durationFrom(last))),
    }
    provider = jpype.JProxy(sequential.CovarianceMatrixProvider, dict=noise)
    return sequential.KalmanEstimatorBuilder().addPropagationConfiguration(propagators, provider).build()


def _epochs(workload: Workload) -> dict[str, Java]:
    """Measurements of one instant are joined, so that they cost one propagation and one update."""
    orekit, epochs = start_orekit(), {}
    stations = {
        name: orekit.station(name, place.latitude_deg, place.longitude_deg, place.height_m)
        for name, place in workload.simulation.scenario.stations.items()
    }
    for when, group in groupby(workload.sample, lambda each: each.time):
        parts = [_measurement(each, workload.sigma(each.type), stations.get(each.observer or "")) for each in group]
        joined = jpype.JClass("java.util.ArrayList")(parts)
        epochs[when] = orekit.estimation.measurements.MultiplexedMeasurement(joined) if parts[1:] else parts[0]
    return epochs


def _measurement(source: Measurement, sigma: float, station: Java) -> Java:
    orekit, value = start_orekit(), np.atleast_1d(source.value)
    kinds, models, date = orekit.estimation.measurements, orekit.models.earth, orekit.date(clock().parse(source.time))
    satellite = kinds.ObservableSatellite(0)
    if source.type == "position":
        return kinds.Position(date, orekit.vector(value), sigma, 1.0, satellite)
    delay_model = models.troposphere.ModifiedSaastamoinenModel.getStandardModel()
    if source.type == "range":
        measurement = kinds.Range(station, True, date, value[0], sigma, 1.0, satellite)
        correction = kinds.modifiers.RangeTroposphericDelayModifier(delay_model)
    elif source.type == "range_rate":
        by_bounce_m_s = value[0] / (1 - value[0] / LIGHT_SPEED_M_S)  # Orekit's rate is not by reception time
        measurement = kinds.RangeRate(station, date, by_bounce_m_s, sigma, 1.0, True, satellite)
        correction = kinds.modifiers.RangeRateTroposphericDelayModifier(delay_model, False)
    else:
        measurement = kinds.AngularAzEl(station, date, np.radians(value), np.radians([sigma] * 2), [1.0] * 2, satellite)
        bending = models.ITURP834AtmosphericRefraction(station.getBaseFrame().getPoint().getAltitude())
        correction = kinds.modifiers.AngularRadioRefractionModifier(bending)
    measurement.addModifier(correction)
    return measurement
