"""The command that shows the service off."""

from typing import Annotated

from typer import Option, Typer

from streamod.cli.commands.options import span
from streamod.cli.process import running

commands = Typer()


@commands.command()
def demo(
    seconds: Annotated[float, Option(metavar="N", callback=span, help="Play it in N seconds, and end.")] = 20.0,
) -> None:
    """Track a simulated satellite through a burn. Needs no broker, file or network."""
    with running():
        from streamod.cli.demo import run_demo

        run_demo(seconds)
