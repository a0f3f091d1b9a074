"""The commands and their options. Each imports its work only when run, so that `--help` does not wait for numba."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Argument, Option

from streamod.cli.process import UNUSABLE, fail, running

app = typer.Typer(
    help="Streaming orbit determination: measurements in, orbit estimates out.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _span(seconds: float | None) -> float | None:
    if seconds is not None and not 1e-3 <= seconds <= 1e6:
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
Folder = Annotated[Path, Option(metavar="DIR", help="The folder for stream.jsonl and each <object>.oem.")]
Step = Annotated[float, Option(metavar="S", callback=_span, help="Seconds between OEM states.")]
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
    out: Folder,
    step: Step = 10.0,
    speed: Speed = None,
) -> None:
    """Run the engine over recordings, into a folder."""
    with running():
        from streamod.cli.replay import run_replay

        run_replay(files, config, out, step, speed)


@app.command()
def fit(
    files: Files,
    config: ConfigFile,
    out: Folder,
    method: Annotated[Literal["spline", "dynamic"], Option(help="A B-spline of position, or an orbit under forces.")],
    step: Step = 10.0,
    coefficients: Annotated[
        int | None, Option(metavar="P", help="spline: coefficients an axis. [default: chosen from the data]")
    ] = None,
    constraints: Annotated[
        Literal["none", "soft", "hard"] | None, Option(help="spline: hold it to the forces. [default: none]")
    ] = None,
    constrain: Annotated[
        list[str] | None,
        Option(metavar="START/END", help="spline: only between these times. May be repeated. [default: everywhere]"),
    ] = None,
    constraint_sigma: Annotated[
        float | None,
        Option(metavar="M/S2", help="spline: a soft constraint's error, as a mean over a minute. [default: 1e-5]"),
    ] = None,
    frame: Annotated[Literal["GCRF", "ITRF"] | None, Option(help="spline: its axes. [default: GCRF]")] = None,
    empirical: Annotated[
        Literal["none", "once-per-rev", "spline"] | None, Option(help="dynamic: accelerations to estimate in RTN.")
    ] = None,
    knot_span: Annotated[
        float | None, Option(metavar="S", callback=_span, help="dynamic: seconds that an empirical piece lasts.")
    ] = None,
    drag_span: Annotated[
        float | None, Option(metavar="S", callback=_span, help="dynamic: seconds that a drag coefficient lasts.")
    ] = None,
    srp_span: Annotated[
        float | None, Option(metavar="S", callback=_span, help="dynamic: seconds that a radiation coefficient lasts.")
    ] = None,
    stm: Annotated[
        Literal["variational", "difference", "analytic"] | None,
        Option(help="dynamic: how the state transition matrix is found. [default: variational]"),
    ] = None,
    compensate: Annotated[
        Literal["none", "kernel", "fourier", "auto"] | None,
        Option(help="dynamic: how systematic error is estimated. [default: auto]"),
    ] = None,
    kernel: Annotated[
        Literal["nadaraya-watson", "gasser-muller"] | None,
        Option(help="dynamic: the kernel estimator. [default: nadaraya-watson]"),
    ] = None,
    consider: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="dynamic: count this parameter's error, but do not estimate it. May be repeated."),
    ] = None,
) -> None:
    """Fit the whole arc at once, into a folder."""
    flags: dict[str, dict[str, tuple[str, Any]]] = {
        "spline": {
            "--coefficients": ("coefficients", coefficients),
            "--constraints": ("constraints", constraints),
            "--constrain": ("constrain", tuple(constrain) if constrain else None),
            "--constraint-sigma": ("constraint_sigma_m_s2", constraint_sigma),
            "--frame": ("frame", frame),
        },
        "dynamic": {
            "--empirical": ("empirical", empirical),
            "--knot-span": ("knot_span_s", knot_span),
            "--drag-span": ("drag_span_s", drag_span),
            "--srp-span": ("srp_span_s", srp_span),
            "--stm": ("stm", stm),
            "--compensate": ("compensate", compensate),
            "--kernel": ("kernel", kernel),
            "--consider": ("consider", tuple(consider) if consider else None),
        },
    }
    options = {name: value for name, value in flags.pop(method).values() if value is not None}
    for other, foreign in flags.items():
        for flag, (_, value) in foreign.items():
            if value is not None:
                fail(f"{flag} belongs to --method {other}, not {method}", UNUSABLE)
    with running():
        from streamod.cli.fit import run_fit

        run_fit(files, config, out, method, step, options)
