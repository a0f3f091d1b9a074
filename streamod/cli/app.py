"""The commands and their options. Each imports its work only when run, so that `--help` does not wait for numba."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from streamod.cli.process import running

app = typer.Typer(
    help="Streaming orbit determination: measurements in, orbit estimates out.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _span(seconds: float) -> float:
    if not 1e-3 <= seconds <= 1e6:
        raise typer.BadParameter("must be from 0.001 to 1,000,000 seconds")
    return seconds


def _factor(speed: float | None) -> float | None:
    if speed is not None and not speed >= 1e-3:
        raise typer.BadParameter("must be at least 0.001")
    return speed


Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="JSON lines or MessagePack, gzipped or not; - is standard input.")
]
ConfigFile = Annotated[Path, Option(metavar="FILE", help="The stations and objects, in TOML.")]
Speed = Annotated[
    float | None,
    Option(metavar="X", callback=_factor, help="Play at X times real time, not as fast as possible."),
]


@app.command()
def demo(
    seconds: Annotated[float, Option(metavar="N", callback=_span, help="Play it in N seconds, and end.")] = 20.0,
) -> None:
    """Track a simulated satellite through a burn. Needs no broker, file or network."""
    with running():
        from streamod.cli.demo import run_demo

        run_demo(seconds)


@app.command()
def serve(
    config: ConfigFile,
    inputs: Annotated[list[str], Option("--in", metavar="URL", help="Where measurements arrive. May be repeated.")],
    outputs: Annotated[list[str], Option("--out", metavar="URL", help="Where messages go. May be repeated.")],
) -> None:
    """Run the live service.

    A URL is mqtt://host:port/prefix, mqtts://host:port/prefix, tcp://host:port, udp://host:port, a path, or - for
    the standard stream. Add ?encoding=msgpack to an output for MessagePack.
    """
    with running():
        from streamod.cli.serve import run_serve

        run_serve(config, inputs, outputs)


@app.command()
def send(
    files: Files,
    to: Annotated[str, Option(metavar="URL", help="One of the service's --in URLs.")],
    speed: Speed = None,
    config: Annotated[Path | None, Option(metavar="FILE", help="A config, for its table of leap seconds.")] = None,
) -> None:
    """Play recordings into a running service."""
    with running():
        from streamod.cli.send import run_send

        run_send(files, to, speed, config)


@app.command()
def replay(
    files: Files,
    config: ConfigFile,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for stream.jsonl and each <object>.oem.")],
    step: Annotated[float, Option(metavar="S", callback=_span, help="Seconds between OEM states.")] = 10.0,
    speed: Speed = None,
) -> None:
    """Run the engine over recordings, into a folder."""
    with running():
        from streamod.cli.replay import run_replay

        run_replay(files, config, out, step, speed)
