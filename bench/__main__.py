"""`python -m bench [NAME ...] [--scale X]`: run the benchmarks on one core and print their tables."""

import argparse
import os
import sys

# Before numpy and Java start their threads. The `streamod` processes inherit it.
if sys.platform == "linux":
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

from rich.console import Console

from bench import throughput

BENCHMARKS = {"fixes": throughput.fixes, "passes": throughput.passes}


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
        screen.print(BENCHMARKS[name](arguments.scale), "")


if __name__ == "__main__":
    main()
