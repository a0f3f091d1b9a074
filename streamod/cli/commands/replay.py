"""The command that runs the engine over recordings."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from streamod.cli.commands.options import Files, Folder, ObjectName, ObserverName, Speed, Step
from streamod.cli.process import running

commands = Typer()


@commands.command()
def replay(
    files: Files,
    out: Folder,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="The stations and objects, in TOML. A state folder has its own.")
    ] = None,
    step: Step = 10.0,
    speed: Speed = None,
    object_name: ObjectName = None,
    observer: ObserverName = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", min=1, max=256, help="Processes to share the objects among.", show_default="one a core"),
    ] = None,
) -> None:
    """Run the engine over recordings, into a folder."""
    with running():
        from streamod.cli.replay import run_replay

        run_replay(files, config, out, step, speed, object_name, observer, workers)
