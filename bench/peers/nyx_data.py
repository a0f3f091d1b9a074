"""The files that Nyx would download, written from streamod's own tables. The formats are NAIF's and the PDS's."""

import struct
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import erfa
import numpy as np
from numpy.polynomial import chebyshev
from nyx_space.anise import Almanac
from nyx_space.anise.utils import convert_tpc
from nyx_space.time import Epoch

from bench.workloads import PEER_DEGREE
from streamod.dynamics.gravity import FIELD_RADIUS_M
from streamod.earth.constants import EARTH_MU_M3_S2, MOON_MU_M3_S2, SUN_MU_M3_S2
from streamod.earth.environment import Environment, Geometry, geometry_at
from streamod.earth.orientation import OrientationTable
from streamod.earth.space_weather import SpaceWeather
from streamod.earth.time import SECOND_NS, clock
from streamod.numerics.jit import Floats

ORIGIN, EARTH, SUN, MOON = 0, 399, 10, 301  # NAIF's numbers for bodies
J2000, ITRF = 1, 3000  # and for axes
_CHEBYSHEV_TYPE = 2
_PIECE_S = 3600
_NODES = chebyshev.chebpts1(6)
_RECORD_BYTES = 1024


def epoch(time_ns: int) -> Epoch:
    return Epoch(clock().format(time_ns).replace("Z", " UTC"))


def gravity_file(folder: Path) -> str:
    with (files("streamod.dynamics") / "data" / "egm2008.npz").open("rb") as file, np.load(file) as egm:
        cosine, sine = egm["cosine"], egm["sine"]
    lines = [f"{FIELD_RADIUS_M / 1e3}, {EARTH_MU_M3_S2 / 1e9}, 0.0, {PEER_DEGREE}, {PEER_DEGREE}, 1, 0.0, 0.0"]
    for n in range(1, PEER_DEGREE + 1):
        lines += [f"{n}, {m}, {cosine[n, m]:.16e}, {sine[n, m]:.16e}, 0.0, 0.0" for m in range(n + 1)]
    path = folder / "gravity.tab"
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def almanac(folder: Path, start_ns: int, end_ns: int) -> Almanac:
    """The Earth's attitude, the Sun and the Moon, as polynomials an hour long."""
    piece_ns = _PIECE_S * SECOND_NS
    middles_ns = range(start_ns, end_ns + 2 * piece_ns, piece_ns)
    tables = Environment(OrientationTable(clock()), SpaceWeather()).tables(start_ns - piece_ns, end_ns + 3 * piece_ns)
    middles_tdb_s = epoch(start_ns).to_et_seconds() + _PIECE_S * np.arange(len(middles_ns))

    def segment(quantity: Callable[[list[Geometry]], Floats]) -> Floats:
        pieces = []
        for middle_ns, middle_tdb_s in zip(middles_ns, middles_tdb_s, strict=True):
            # TDB drifts from TAI by 30 µs a day, in which a station moves a centimetre.
            lag_s = middle_tdb_s - epoch(middle_ns).to_et_seconds()
            instants = [geometry_at(tables, middle_ns + round((lag_s + x * _PIECE_S / 2) * SECOND_NS)) for x in _NODES]
            terms = chebyshev.chebfit(_NODES, quantity(instants), len(_NODES) - 1)
            pieces.append([middle_tdb_s, _PIECE_S / 2, *terms.T.ravel()])
        return np.append(pieces, [middles_tdb_s[0] - _PIECE_S / 2, _PIECE_S, len(pieces[0]), len(pieces)])

    bodies = {
        (EARTH, ORIGIN, J2000): segment(lambda instants: np.zeros((len(instants), 3))),  # every chain needs this root
        (SUN, EARTH, J2000): segment(lambda instants: np.array([now.sun_m for now in instants]) / 1e3),
        (MOON, EARTH, J2000): segment(lambda instants: np.array([now.moon_m for now in instants]) / 1e3),
    }
    attitude = {(ITRF, J2000): segment(_euler_angles_rad)}
    return Almanac(_constants_file(folder)).load(_daf(folder, "SPK", bodies)).load(_daf(folder, "PCK", attitude))


def _euler_angles_rad(instants: list[Geometry]) -> Floats:
    """About z, x and z, from GCRF to ITRF."""
    x, y, z = np.array([now.itrf for now in instants]).transpose(1, 2, 0)
    return np.unwrap([np.arctan2(z[0], -z[1]), np.arctan2(np.hypot(z[0], z[1]), z[2]), np.arctan2(x[2], y[2])]).T


def _daf(folder: Path, kind: str, segments: dict[tuple[int, ...], Floats]) -> str:
    """Three records (the header, the segments' summaries and their names), and then the segments."""
    summaries, address = struct.pack("<3d", 0, 0, len(segments)), 3 * _RECORD_BYTES // 8 + 1
    for numbers, words in segments.items():
        first_s, piece_s, _, count = words[-4:]
        integers = (*numbers, _CHEBYSHEV_TYPE, address, address + len(words) - 1)
        summaries += struct.pack(f"<2d{len(integers)}i", first_s, first_s + count * piece_s, *integers).ljust(40, b"\0")
        address += len(words)
    header = struct.pack(
        "<8s2i60s3i8s", f"DAF/{kind} ".encode(), 2, len(integers), b" " * 60, 2, 2, address, b"LTL-IEEE"
    )
    parts = header, summaries, b" " * _RECORD_BYTES, np.concatenate(list(segments.values())).astype("<f8").tobytes()
    path = folder / f"kernel.{kind.lower()}"
    path.write_bytes(b"".join(part + bytes(-len(part) % _RECORD_BYTES) for part in parts))
    return str(path)


def _constants_file(folder: Path) -> str:
    """Masses, and the ellipsoid that the stations stand on."""
    radius_m, flattening = erfa.eform(erfa.WGS84)
    mus_m3_s2 = {EARTH: EARTH_MU_M3_S2, SUN: SUN_MU_M3_S2, MOON: MOON_MU_M3_S2}
    shapes = [f"BODY{EARTH}_RADII = ( {radius_m / 1e3} {radius_m / 1e3} {radius_m * (1 - flattening) / 1e3} )"]
    for body in mus_m3_s2:
        shapes += [f"BODY{body}_{angle} = ( 0.0 0.0 0.0 )" for angle in ("POLE_RA", "POLE_DEC", "PM")]
    masses = [f"BODY{body}_GM = ( {mu / 1e9:.16E} )" for body, mu in mus_m3_s2.items()]
    for name, lines in (("shapes", shapes), ("masses", masses)):
        (folder / name).write_text("\n".join(["KPL/PCK", r"\begindata", *lines, r"\begintext", ""]))
    convert_tpc(str(folder / "shapes"), str(folder / "masses"), str(folder / "constants.pca"))
    return str(folder / "constants.pca")
