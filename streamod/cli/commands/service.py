"""The commands that run and feed the live service."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option, Typer

from streamod.cli.commands.options import ConfigFile, Files, ObjectName, ObserverName, OptionalConfig, Speed
from streamod.cli.process import ignoring_hangups, running

commands = Typer()


@commands.command()
def serve(
    config: ConfigFile,
    inputs: Annotated[list[str], Option("--in", metavar="URL", help="Where measurements arrive. May be repeated.")],
    outputs: Annotated[list[str], Option("--out", metavar="URL", help="Where messages go. May be repeated.")],
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Journal to this folder, and go on from it after a stop or a crash.")
    ] = None,
    moved: Annotated[
        bool, Option("--moved", help="The state folder comes from another machine, and is no copy: keep its sessions.")
    ] = False,
    retain_mb: Annotated[int, Option(metavar="N", min=1, help="Megabytes of journal to keep for replaying.")] = 1000,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Serve the live page, health, metrics and the latest states.")
    ] = None,
    workers: Annotated[int, Option(metavar="N", min=1, max=256, help="Processes to share the objects among.")] = 1,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow listening beyond loopback without authentication.")
    ] = False,
    log_format: Annotated[Literal["text", "json"], Option(help="How to write to standard error.")] = "text",
    object_name: ObjectName = None,
    observer: ObserverName = None,
) -> None:
    """Run the live service.

    A URL is mqtt://host:port/prefix, nats://host:port/stream, tcp://host:port (mqtts://, natss:// and tcps:// with
    TLS), udp://host:port, a path, or - for the standard stream. An input may be a folder, whose files are each taken
    once. Add ?commands=true to an input that may carry commands. An output takes ?encoding=msgpack for MessagePack,
    ?estimate_every_s=S and ?residuals=rejected for fewer messages, and over MQTT ?batch_bytes=N for several to a
    payload. SIGHUP reads the config and the tables again.
    """
    with running(json_logs=log_format == "json"), ignoring_hangups():
        from streamod.cli.serve import addresses, run_serve
        from streamod.service.serve import Settings

        settings = Settings(
            inputs=addresses(inputs, insecure, object_name, observer),
            outputs=addresses(outputs, insecure),
            state=state,
            moved=moved,
            retain_bytes=retain_mb * 10**6,
            workers=workers,
            http=http,
            insecure=insecure,
            config_file=config,
        )
        run_serve(config, settings)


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
