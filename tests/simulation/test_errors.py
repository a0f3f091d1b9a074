import numpy as np
import pytest
from scipy import stats

from tests.simulation.missions import EXACT, FIXES, SATELLITE, seconds, simulated, truth, values


def fix_errors_m(**sensor):
    simulation = simulated(FIXES | {"every_s": 1} | sensor)
    return values(simulation) - truth(simulation)[:, :3]


def test_noise_is_normal_about_the_bias():
    assert stats.kstest(fix_errors_m(sigma=2.0, bias=5.0).ravel(), "norm", (5, 2)).pvalue > 0.01


def test_gross_errors_come_at_their_share():
    sizes_m = np.abs(fix_errors_m(gross_share=0.05)).max(axis=1)
    assert stats.binomtest(int(np.sum(sizes_m > 6)), len(sizes_m), 0.05).pvalue > 0.01
    assert sizes_m[sizes_m > 6].min() >= 10


def test_correlated_errors_have_their_size_and_memory():
    errors_m = fix_errors_m(sigma=EXACT, correlated_sigma=3.0, correlation_s=10)
    assert errors_m.std() == pytest.approx(3, rel=0.07)
    assert np.mean(errors_m[10:] * errors_m[:-10]) / errors_m.var() == pytest.approx(np.exp(-1), abs=0.05)


def test_a_wobble_has_its_period_and_amplitude():
    errors_m = fix_errors_m(sigma=EXACT, wobbles=[{"period_s": 600, "amplitude": 4}])[:7200]
    amplitudes_m = np.abs(np.fft.rfft(errors_m, axis=0)) / 3600
    np.testing.assert_allclose(amplitudes_m[12], 4, rtol=1e-6)
    assert np.delete(amplitudes_m, 12, axis=0).max() < 1e-6


def test_a_frequency_is_the_doppler_shift_with_an_offset_and_a_drift_for_each_pass():
    def heard(**sensor):
        sensor |= {"observers": ["Pole"], "sigma": EXACT, "every_s": 60}
        return simulated(sensor, satellites={"SAT": SATELLITE | {"carrier_hz": 4e8}}, duration_s=14400)

    steady, wandering = heard(type="frequency"), heard(type="frequency", pass_bias_sigma=900, pass_drift_sigma=1)
    shifted_hz = 4e8 * (1 - values(heard(type="range_rate", way=1)) / 299_792_458)
    np.testing.assert_allclose(values(steady), shifted_hz, rtol=0, atol=0.3)  # the clocks' rates
    rises = np.flatnonzero(np.diff(seconds(steady)) > 61) + 1
    first_hz, second_hz = np.split(values(wandering) - values(steady), rises)
    assert abs(first_hz[0] - second_hz[0]) > 50 and abs(np.diff(first_hz)[0] - np.diff(second_hz)[0]) > 1
    np.testing.assert_allclose([*np.diff(first_hz, 2), *np.diff(second_hz, 2)], 0, atol=1e-5)


def test_an_outage_leaves_out_its_span():
    assert seconds(simulated(FIXES | {"outages_s": [[30, 7180]]})).round().tolist() == [0, 10, 20, 7180, 7190, 7200]


def test_a_link_delays_and_loses_without_changing_the_values():
    plain, linked = simulated(), simulated(FIXES | {"delay_s": 5, "jitter_s": 20, "loss_share": 0.2})
    delays_s = (np.array(linked.arrivals_ns) - linked.start_ns) * 1e-9 - seconds(linked)
    assert stats.kstest(delays_s, "expon", (5, 20)).pvalue > 0.01
    assert linked.arrivals_ns == sorted(linked.arrivals_ns) and np.diff(seconds(linked)).min() < 0
    assert stats.binomtest(len(linked.measurements), len(plain.measurements), 0.8).pvalue > 0.01
    assert all(each in plain.measurements for each in linked.measurements)


def test_a_seed_gives_one_result_and_another_seed_another():
    first, again, other = (simulated(seed=seed) for seed in (1, 1, 2))
    assert first.measurements == again.measurements
    assert np.all(values(first) != values(other))


def test_the_config_tells_no_more_than_an_operator_knows():
    burn = {"start_s": 60, "duration_s": 10, "delta_v_rtn": [0, 1, 0]}
    satellite = SATELLITE | {"cd": 3.3, "burns": [burn, burn | {"start_s": 600, "announced": True}]}
    sensor = FIXES | {"bias": 9.0, "stated_sigma": 5.0}
    config = simulated(sensor, satellites={"SAT": satellite}, config={"objects": {"SAT": {"mass_kg": 7}}}).config
    told = config.objects["SAT"]
    assert (told.cd, told.position.bias, told.position.sigma, told.mass_kg) == (2.2, 0, (5, 5, 5), 7)
    assert [each.start[11:19] for each in told.burns] == ["00:10:00"]
