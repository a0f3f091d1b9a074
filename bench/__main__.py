"""`python -m bench [NAME ...] [--scale X]`: run the benchmarks and print their tables."""

import argparse

from rich.console import Console

from bench.cores import on_cores

with on_cores(every=False):  # numpy and Java start threads as they are imported
    from bench import cases, endurance, faults, objects, scaling, serving, throughput

ON_ONE_CORE = {
    "fixes": throughput.fixes,
    "passes": throughput.passes,
    "fleet": scaling.fleet,
    "cases": cases.slowest,
    "length": scaling.length,
    "gnss": scaling.raw_gnss,
    "start-up": scaling.start_up,
}
BENCHMARKS = ON_ONE_CORE | {
    "replay-workers": scaling.replay_workers,
    "latency": serving.latency,
    "serve": serving.rates,
    "isolation": serving.isolation,
    "workers": serving.workers,
    "objects": objects.objects,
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
        with on_cores(every=name not in ON_ONE_CORE):
            screen.print(BENCHMARKS[name](arguments.scale), "")


if __name__ == "__main__":
    main()
