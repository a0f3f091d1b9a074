"""The command that makes a mission's data from a scenario file."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from streamod.cli.commands.options import Speed, span
from streamod.cli.process import UNUSABLE, fail, running

commands = Typer()


@commands.command()
def simulate(
    scenario: Annotated[Path, Argument(metavar="SCENARIO", help="The satellites, stations and sensors, in TOML.")],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder for the measurements, the truth and the config.")
    ] = None,
    to: Annotated[str | None, Option(metavar="URL", help="Play the measurements into a service's --in URL.")] = None,
    speed: Speed = None,
    seed: Annotated[int | None, Option(metavar="N", min=0, max=2**62, help="In place of the scenario's seed.")] = None,
    runs: Annotated[
        int | None, Option(metavar="N", min=1, help="Track this many seeds, and report accuracy and consistency.")
    ] = None,
    step: Annotated[float, Option(metavar="S", callback=span, help="Seconds between the truth's states.")] = 10.0,
) -> None:
    """Simulate a mission: into a folder, into a service, or as a Monte Carlo."""
    if not (out or to or runs):
        fail("give --out DIR, --to URL or --runs N", UNUSABLE)
    if speed and not to:
        fail("--speed needs --to", UNUSABLE)
    if runs and to:
        fail("--runs tracks each run itself, so it cannot go with --to", UNUSABLE)
    with running():
        from streamod.cli.simulate import run_simulate

        run_simulate(scenario, out, to, speed, seed, runs, step)
