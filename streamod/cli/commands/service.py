"""The commands that run and feed the live service."""

from typing import Annotated

from typer import Option, Typer

from streamod.cli.commands.options import ConfigFile, Files, ObjectName, ObserverName, OptionalConfig, Speed
from streamod.cli.process import running

commands = Typer()


@commands.command()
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


@commands.command()
def send(
    files: Files,
    to: Annotated[str, Option(metavar="URL", help="One of the service's --in URLs.")],
    speed: Speed = None,
    config: OptionalConfig = None,
    object_name: ObjectName = None,
    observer: ObserverName = None,
) -> None:
    """Play recordings into a running service."""
    with running():
        from streamod.cli.send import run_send

        run_send(files, to, speed, config, object_name, observer)
