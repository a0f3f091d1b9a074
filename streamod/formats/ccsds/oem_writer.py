"""Writes ephemerides as CCSDS Orbit Ephemeris Messages, version 2.0, in key-value notation."""

import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, islice, pairwise, takewhile
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, BinaryIO, Self

from streamod.formats.digits import fixed_rows, scientific_rows
from streamod.formats.names import escape
from streamod.messages import Ephemeris
from streamod.numerics.jit import Floats
from streamod.numerics.packed import lower_triangles

if TYPE_CHECKING:
    from streamod.prediction.composite import CompositeOrbit, States

_KM_PER_M = 1e-3
_STATE_DECIMALS = 3 * [7] + 3 * [10]  # 0.1 mm, and the 0.1 µm/s that drifts as far in 1,000 s
_TRIANGLE = b"".join(b" " * spaces + b"\n" for spaces in range(6))  # what follows each of a covariance's numbers
_INTERPOLATION_DEGREE = 7
_STATES_AT_ONCE = 4096


@dataclass
class _Spool:
    states: Path
    covariances: Path
    start: str
    stop: str = ""
    count: int = 0


class OemWriter:
    """Writes `<object>.oem` in a folder for any number of objects, from segments in any interleaving.

    An epoch that comes twice, as at an ignition or a cut-off, ends one of the OEM's segments and begins the next.
    The format puts a segment's stop time first and its covariances last, so both parts wait on disk until `finish`.
    """

    def __init__(self, folder: Path, scratch: Path | None = None) -> None:
        """They wait in the `folder`, or else in a `scratch` folder on the same file system."""
        self._folder = folder
        self._scratch = TemporaryDirectory(prefix=".oem-", dir=scratch or folder)
        self._spools: dict[str, list[_Spool]] = {}
        self._spool_count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.cleanup()

    def add(self, segments: Iterable[Ephemeris]) -> None:
        for name, times, states, covariances in segments:
            if times and (spools := self._spools.get(name)) and spools[-1].stop > times[0][:-1]:
                self.take_back(name, times[0])
            repeats = [index for index in range(1, len(times)) if times[index] == times[index - 1]]
            for first, end in pairwise(sorted({*range(0, len(times), _STATES_AT_ONCE), *repeats, len(times)})):
                part = slice(first, end)
                epochs = [time[:-1].encode() for time in times[part]]
                spool = self._spool(name, epochs[0].decode())
                spool.stop = epochs[-1].decode()
                spool.count += len(epochs)
                _append(spool.states, _state_lines(epochs, states[part]))
                _append(spool.covariances, _covariance_lines(epochs, covariances[part]))

    def finish(self) -> list[Path]:
        """Put each object's file in place, whole, and return the paths."""
        return [self._assemble(escape(name), spools) for name, spools in self._spools.items() if spools]

    def take_back(self, name: str, time: str = "") -> None:
        """Remove an object's states from a time on, or all. A segment that goes back in time does so too."""
        spools = self._spools.get(name, [])
        epoch = time.removesuffix("Z")
        while spools and spools[-1].start >= epoch:
            spools.pop()
        if spools and spools[-1].stop >= epoch:
            spool = spools[-1]
            with spool.states.open("rb") as states:
                epochs = (line.partition(b" ")[0].decode() for line in states)
                for count, kept in enumerate(takewhile(lambda each: each < epoch, epochs), 1):
                    spool.count, spool.stop = count, kept
            _keep_lines(spool.states, spool.count)
            _keep_lines(spool.covariances, spool.count * (1 + _TRIANGLE.count(b"\n")))

    def _spool(self, name: str, epoch: str) -> _Spool:
        """That of the segment to which a state at this epoch belongs."""
        spools = self._spools.setdefault(name, [])
        if not spools or spools[-1].stop == epoch:
            self._spool_count += 1
            stem = Path(self._scratch.name, str(self._spool_count))
            spools.append(_Spool(stem.with_suffix(".states"), stem.with_suffix(".covariances"), epoch))
        return spools[-1]

    def _assemble(self, name: str, spools: list[_Spool]) -> Path:
        draft = spools[0].states.with_suffix(".oem")
        with draft.open("wb") as file:
            file.write(_header().encode("ascii"))
            for spool in spools:
                metadata = _metadata(name, spool.start, spool.stop, spool.count)
                parts = (metadata, spool.states), ("\nCOVARIANCE_START\n", spool.covariances)
                for heading, part in parts:
                    file.write(heading.encode("ascii"))
                    with part.open("rb") as spooled:
                        shutil.copyfileobj(spooled, file)
                    part.unlink()
                file.write(b"COVARIANCE_STOP\n")
        return draft.replace(self._folder / f"{name}.oem")


def write_oem(file: BinaryIO, orbit: "CompositeOrbit", segments: Iterable["States"], comments: Iterable[str]) -> None:
    """One object's segments, each with a comment that says whether it is smoothed or predicted."""
    estimate = orbit.estimate
    past = "Filtered" if orbit.context.config.engine.profile == "onboard" else "Smoothed"
    future = orbit.prediction_source
    file.write(_header(comments).encode("ascii", "replace"))
    for frame, times_ns, states, covariances, is_predicted in segments:
        epochs = [time[:-1].encode() for time in orbit.context.clock.format_all(times_ns.tolist())]
        span = epochs[0].decode(), epochs[-1].decode(), len(epochs)
        file.write(_metadata(escape(estimate.object), *span, frame, future if is_predicted[0] else past).encode())
        parts = [slice(first, first + _STATES_AT_ONCE) for first in range(0, len(epochs), _STATES_AT_ONCE)]
        file.writelines(_state_lines(epochs[part], states[part]) for part in parts)
        file.write(b"\nCOVARIANCE_START\n")
        file.writelines(_covariance_lines(epochs[part], covariances[part]) for part in parts)
        file.write(b"COVARIANCE_STOP\n")


def _state_lines(epochs: list[bytes], states: Floats) -> bytes:
    return b"".join(chain.from_iterable(zip(epochs, fixed_rows(states * _KM_PER_M, _STATE_DECIMALS), strict=True)))


def _covariance_lines(epochs: list[bytes], covariances: Floats) -> bytes:
    triangles = scientific_rows(lower_triangles(covariances) * _KM_PER_M**2, _TRIANGLE)
    return b"".join([b"EPOCH = %b\n%b" % pair for pair in zip(epochs, triangles, strict=True)])


def _append(path: Path, lines: bytes) -> None:
    with path.open("ab") as file:
        file.write(lines)


def _keep_lines(path: Path, count: int) -> None:
    with path.open("r+b") as file:
        file.truncate(sum(map(len, islice(file, count))))


def _header(comments: Iterable[str] = ()) -> str:
    remarks = "".join(f"COMMENT {comment}\n" for comment in comments)
    return (
        f"CCSDS_OEM_VERS = 2.0\n{remarks}CREATION_DATE = {datetime.now(UTC):%Y-%m-%dT%H:%M:%S}\nORIGINATOR = streamod\n"
    )


def _metadata(name: str, start: str, stop: str, count: int, frame: str = "GCRF", comment: str = "") -> str:
    remark = f"COMMENT {comment}\n" if comment else ""
    degree = min(_INTERPOLATION_DEGREE, count - 1)
    interpolation = f"INTERPOLATION = LAGRANGE\nINTERPOLATION_DEGREE = {degree}\n" if degree else ""
    return f"""
META_START
{remark}OBJECT_NAME = {name}
OBJECT_ID = {name}
CENTER_NAME = EARTH
REF_FRAME = {frame}
TIME_SYSTEM = UTC
START_TIME = {start}
STOP_TIME = {stop}
{interpolation}META_STOP

"""
