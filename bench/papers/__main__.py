"""Prints the papers' experiments as markdown, and draws their plots."""

import argparse
from importlib import import_module
from pathlib import Path

EXPERIMENTS = ("spline", "dynamic")

parser = argparse.ArgumentParser(prog="python -m bench.papers", description=__doc__)
parser.add_argument("--only", choices=EXPERIMENTS, help="one method's experiments")
parser.add_argument("--figures", type=Path, default=Path(__file__).parents[2] / "docs" / "figures", metavar="DIR")
parser.add_argument("--precise", type=Path, metavar="DIR", help="instead, D1 to D4 on this folder's real orbit")
arguments = parser.parse_args()
arguments.figures.mkdir(parents=True, exist_ok=True)
if arguments.precise:
    print(import_module("bench.papers.dynamic").smoothings_of(arguments.precise, arguments.figures))
else:
    for name in [arguments.only] if arguments.only else EXPERIMENTS:
        print(import_module(f"bench.papers.{name}").run(arguments.figures), end="\n\n", flush=True)
