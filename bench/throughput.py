"""Measurements a second: `streamod replay` beside the peers' filter loops."""

from rich.table import Table

from bench import workloads
from bench.peers import brahe_ekf, filterpy_ekf, nyx_ekf, orekit_ekf
from bench.replay import replay
from bench.results import comparison


def fixes(scale: float) -> Table:
    workload = workloads.fixes(objects=10, hours=6 * scale, sample_size=round(3600 * scale))
    peers = {
        "brahe": brahe_ekf.track(workload),
        "filterpy + scipy": filterpy_ekf.track(workload),
        "Nyx": nyx_ekf.track(workload),
        "Orekit": orekit_ekf.track(workload),
    }
    return comparison(workload, replay(workload), peers)


def passes(scale: float) -> Table:
    workload = workloads.passes(objects=10, hours=24 * scale, sample_size=round(3600 * scale))
    peers = {
        "brahe, without light time, troposphere or tides": brahe_ekf.track(workload),
        "Nyx, without light time, troposphere or tides": nyx_ekf.track(workload),
        "Orekit": orekit_ekf.track(workload),
    }
    return comparison(workload, replay(workload), peers)
