"""The command for batch fits."""

from typing import Annotated, Any, Literal

from typer import Option, Typer

from streamod.cli.commands.options import ConfigFile, Files, Folder, ObjectName, ObserverName, Step, span
from streamod.cli.process import UNUSABLE, fail, running

commands = Typer()


@commands.command()
def fit(
    files: Files,
    config: ConfigFile,
    out: Folder,
    method: Annotated[Literal["spline", "dynamic"], Option(help="A B-spline of position, or an orbit under forces.")],
    step: Step = 10.0,
    object_name: ObjectName = None,
    observer: ObserverName = None,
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
        float | None, Option(metavar="S", callback=span, help="dynamic: seconds that an empirical piece lasts.")
    ] = None,
    drag_span: Annotated[
        float | None, Option(metavar="S", callback=span, help="dynamic: seconds that a drag coefficient lasts.")
    ] = None,
    srp_span: Annotated[
        float | None, Option(metavar="S", callback=span, help="dynamic: seconds that a radiation coefficient lasts.")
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

        run_fit(files, config, out, method, step, options, object_name, observer)
