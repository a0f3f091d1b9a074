"""`python -m bench [NAME ...] [--scale X]`: run the benchmarks and print their tables."""

import argparse
import os
import sys

CORES = os.sched_getaffinity(0) if sys.platform == "linux" else set()


def use_cores(*, every: bool) -> None:
    """The processes that a benchmark starts inherit it."""
    if CORES:
        os.sched_setaffinity(0, CORES if every else {max(CORES)})


use_cores(every=False)  # before numpy and Java start their threads

from rich.console import Console  # noqa: E402

from bench import endurance, faults, scaling, serving, throughput  # noqa: E402

ON_ONE_CORE = {
    "fixes": throughput.fixes,
    "passes": throughput.passes,
    "fleet": scaling.fleet,
    "length": scaling.length,
    "start-up": scaling.start_up,
}
BENCHMARKS = ON_ONE_CORE | {
    "latency": serving.latency,
    "serve": serving.rates,
    "isolation": serving.isolation,
    "workers": serving.workers,
    "faults": faults.faults,
    "endurance": endurance.month,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description="streamod beside other orbit filters")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="of the workloads' length, from 0.05 (default: 1)")
    arguments, screen = parser.parse_args(), Console()
    if unknown := set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"no benchmark is named {min(unknown)}")
    if not arguments.scale >= 0.05:
        parser.error("--scale must be at least 0.05")
    screen.print("streamod: the whole process, all forces, all outputs written. Peers: the filter's loop alone.\n")
    for name in arguments.names or BENCHMARKS:
        use_cores(every=name not in ON_ONE_CORE)
        screen.print(BENCHMARKS[name](arguments.scale), "")


if __name__ == "__main__":
    main()
