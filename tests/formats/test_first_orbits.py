"""Every way to give a first orbit, held against the sgp4 library and Orekit."""

import gzip
import io
import json
import random
from importlib.resources import files

import jpype
import ncompress
import numpy as np
import pytest
import sgp4.omm
import tomli_w
from oem import OrbitEphemerisMessage
from sgp4.api import Satrec
from sgp4.exporter import export_omm
from sgp4.io import fix_checksum

from bench.orekit_bridge import start_orekit, state_of
from streamod.config import Config, ConfigError
from streamod.earth.constants import EARTH_MU_M3_S2
from streamod.earth.time import DAY_NS, SECOND_NS, clock
from streamod.earth.unpacking import unpacked
from streamod.engine.setup.context import Context
from streamod.engine.setup.tle import standard_lines
from streamod.engine.starting import configured
from streamod.formats.ccsds.oem_writer import OemWriter
from streamod.formats.ccsds.omm_writer import omm_text
from streamod.formats.config_file import load_config
from streamod.formats.reference import read_reference
from streamod.formats.tle_writer import fit_tle
from streamod.messages import Ephemeris
from streamod.prediction.orbit import Forecast
from tests.formats.samples import OEM, SP3
from tests.formats.test_config_file import OPM
from tests.formats.test_damaged_input import mutated
from tests.physics import ORBITS, START_NS
from tests.prediction.test_orbit import context, estimate

TIME = "2024-03-26T00:00:00Z"
TIME_NS = clock().parse(TIME)


def tle(number="43017", inclination=" 97.3992", anomaly=" 28.0894", theory="0", day="085"):
    return (
        fix_checksum(f"1 {number}U 17073E   24{day}.53125000 -.00000113  00000+0  12345-3 {theory}  999"),
        fix_checksum(f"2 {number} {inclination} 140.3251 0019137  41.7626 {anomaly} 15.12000136   12"),
    )


FIRST, SECOND = TLE = tle()
OTHER = tle("43018", anomaly="200.0000")
OMM = export_omm(Satrec.twoline2rv(*TLE), "SAT") | {"NORAD_CAT_ID": 800_043_017}
OTHER_OMM = export_omm(Satrec.twoline2rv(*OTHER), "OTHER")


def as_kvn(*omms):
    return "".join("CCSDS_OMM_VERS = 2.0\n" + "".join(f"{k} = {v}\n" for k, v in omm.items()) for omm in omms)


def as_xml(*omms):
    bodies = ("".join(f"<{k}>{v}</{k}>" for k, v in omm.items()) for omm in omms)
    return "".join(f'<omm version="2.0"><body><segment>{body}</segment></body></omm>' for body in bodies)


def as_csv(*omms, separator=","):
    return "".join(separator.join(map(str, row)) + "\r\n" for row in (omms[0], *(omm.values() for omm in omms)))


def from_table(initial, time_ns=TIME_NS):
    return configured(Context(Config.from_dict({"objects": {"SAT": {"initial": initial}}})), "SAT")[0].prior(time_ns)


@pytest.fixture
def from_file(tmp_path):
    def prior(content, name="SAT", time_ns=TIME_NS):
        (tmp_path / "orbit").write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / "c.toml").write_text(tomli_w.dumps({"objects": {name: {"initial": {"file": "orbit"}}}}))
        return configured(Context(load_config(tmp_path / "c.toml")), name)[0].prior(time_ns)

    return prior


def assert_is(prior, lines):
    """By two lengths that no change of frame alters."""
    record = Satrec.twoline2rv(*lines)
    _, position_km, velocity_km_s = record.sgp4(2_460_395.5, 0.0)
    assert np.linalg.norm(prior.mean[:3]) == pytest.approx(1e3 * np.linalg.norm(position_km), abs=1e-2)
    assert prior.mean[:3] @ prior.mean[3:] == pytest.approx(1e6 * np.dot(position_km, velocity_km_s), abs=50)
    assert prior.mean == pytest.approx(from_table({"tle": lines}).mean, abs=1e-2, rel=0)


@pytest.mark.parametrize("inclination", ["100.0000", "144.6412", "097.3992", "  0.0512"])
def test_any_inclination_is_found_beside_another_satellite(from_file, inclination):
    own = tle(inclination=inclination)
    assert_is(from_file("\n".join(["OTHER", *OTHER, "SAT", *own])), own)


@pytest.mark.parametrize("name", ["100421", "A0421", "0100421", "cube  1"])
def test_an_alpha5_number_is_found_in_either_form(from_file, name):
    assert_is(from_file("\n".join([*tle("A0420", anomaly="200.0000"), "0 CUBE 1", *tle("A0421")]), name), TLE)


@pytest.mark.parametrize(
    "own", [[FIRST], [SECOND], [FIRST, SECOND[:58]], [FIRST[:50], SECOND], [FIRST, SECOND.replace("97.3", "97.4")]]
)
def test_another_satellite_never_stands_in_for_a_damaged_set(from_file, own):
    with pytest.raises(ConfigError, match=r"line [12] of the TLE"):
        from_file("\n".join(["OTHER", *OTHER, "SAT", *own]))


PASTED = {
    "string": f"{FIRST}\n{SECOND}\n",
    "title": f"  SAT\r\n  {FIRST}\r\n\r\n  {SECOND}",
    "one line": f"SAT {FIRST} {SECOND}",
    "collapsed": "\n".join(" ".join(line.split()) for line in TLE),
    "collapsed line": " ".join(f"SAT {FIRST} {SECOND}".split()),
    "tabs": "\n".join("\t".join(line.split()) for line in TLE),
    "non-breaking": f"{FIRST}\n{SECOND}\u200b".replace(" ", "\xa0").replace("-", "\u2212"),
    "html": f"<!DOCTYPE html><p>SAT<br>{FIRST.replace(' ', '&nbsp;')}<br/>{SECOND}</p>",
    "quoted": f"```\n> {FIRST}\n> {SECOND}\n```",
    "escaped": f"{FIRST}\\n{SECOND}",
    "json": json.dumps([{"tle0": "0 SAT", "tle1": FIRST, "tle2": SECOND}]),
    "no checksums": f"{FIRST[:68]}\n{SECOND[:68]}",
}


@pytest.mark.parametrize("name", PASTED)
def test_a_tle_is_read_however_it_was_pasted(from_file, name):
    assert standard_lines(PASTED[name]) == TLE
    assert_is(from_table({"tle": PASTED[name]}), TLE)
    assert_is(from_file(PASTED[name]), TLE)


def test_sgp4s_own_verification_sets_keep_their_elements_with_their_spaces_collapsed():
    lines = [
        fix_checksum(line) for line in files("sgp4").joinpath("SGP4-VER.TLE").read_text().splitlines() if line[0] != "#"
    ]
    for pair in zip(lines[::2], lines[1::2], strict=True):
        forms = [pair] if pair[0][62] == " " else [pair, [" ".join(line.split()) for line in pair]]
        for form in forms:
            ours = Satrec.twoline2rv(*standard_lines(form))
            theirs = Satrec.twoline2rv(*pair)
            for key in ("jdsatepoch", "jdsatepochF", "bstar", "inclo", "nodeo", "ecco", "argpo", "mo", "no_kozai"):
                assert getattr(ours, key) == getattr(theirs, key), (pair, key)


def blanked(line, first_column, last_column):
    return fix_checksum(line[: first_column - 1] + " " * (last_column - first_column + 1) + line[last_column:])


@pytest.mark.parametrize("columns", [(8, 8), (10, 17), (34, 43), (45, 52), (63, 63), (65, 68)])
def test_a_field_that_sgp4_does_not_use_may_be_blank(columns):
    assert_is(from_table({"tle": [blanked(FIRST, *columns), blanked(SECOND, 64, 68)]}), TLE)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (tle(theory="4"), "column 63.* SGP4-XP"),
        (tle(theory="1"), "for SGP,"),
        (tle(theory="6"), "special perturbations"),
        (tle(theory="H"), "another theory"),
        (tle(day="400"), "no day of the year"),
        ((blanked(FIRST, 19, 32), SECOND), r"epoch \(line 1 of the TLE, columns 19 to 32\) is blank"),
        ((FIRST, blanked(SECOND, 27, 33)), "eccentricity .* is blank"),
        ((FIRST, fix_checksum(SECOND.replace("41.76", "4l.76"))), "argument of perigee .* cannot be '4l.7626'"),
        ((FIRST, " ".join(SECOND.replace("41.76", "42.76").split())), "checksum"),
        ((FIRST, OTHER[1]), "different satellites"),
        ((*TLE, *OTHER), "2 TLEs"),
        ("", "line 1 of the TLE is missing"),
    ],
)
def test_an_unusable_tle_names_its_fault(lines, cause):
    with pytest.raises(ConfigError, match=f"objects.SAT.initial: .*{cause}"):
        from_table({"tle": lines})


OLDER_OMM = OMM | {"EPOCH": "2024-03-20T00:00:00"}
OMM_FILES = {
    "kvn": as_kvn(OTHER_OMM, OMM, OLDER_OMM),
    "kvn with units": as_kvn(OMM | {"INCLINATION": "97.3992 [deg]", "EPOCH": "2024-085T12:45:00", "OBJECT_ID": ""}),
    "xml": f'<?xml version="1.0"?>\n<ndm>{as_xml(OTHER_OMM, OMM)}</ndm>',
    "xml alone": as_xml(OMM),
    "json": json.dumps([OLDER_OMM, OMM, OTHER_OMM], indent=2),
    "json of strings": json.dumps({key: str(value) for key, value in OMM.items()} | {"DECAY_DATE": None}),
    "json lines": f"{json.dumps(OTHER_OMM)}\n{json.dumps(OMM)}\n",
    "csv": as_csv(OTHER_OMM, OMM, OLDER_OMM),
    "csv in utf-16": as_csv(OTHER_OMM, OMM, separator="\t").encode("utf-16"),
    "csv from a spreadsheet": "Elements;;\n"
    + as_csv(OMM | {"EPOCH": "DATE"}, separator=";").replace(".", ",").replace("DATE", "25.03.2024 12:45:00"),
    "gzip": gzip.compress(as_csv(OMM).encode()),
    "compress": ncompress.compress(as_csv(OMM).encode()),
}


@pytest.mark.parametrize("name", ["SAT", "800043017"])
@pytest.mark.parametrize("form", OMM_FILES)
def test_an_omm_is_the_orbit_of_the_equal_tle(from_file, form, name):
    prior = from_file(OMM_FILES[form], name)
    assert_is(prior, TLE)
    assert prior.root == pytest.approx(from_table({"omm": OMM}).root, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (as_kvn(OMM | {"MEAN_ELEMENT_THEORY": "DSST"}), "'DSST'"),
        (as_kvn(OMM | {"MEAN_ELEMENT_THEORY": "SGP4-XP"}), "'SGP4-XP'"),
        (json.dumps(OMM | {"EPHEMERIS_TYPE": 4}), "SGP4-XP"),
        (as_kvn(OMM | {"REF_FRAME": "EME2000"}), "only TEME"),
        (as_kvn(OMM | {"TIME_SYSTEM": "TAI"}), "only UTC"),
        (as_kvn(OMM | {"INCLINATION": "1.7 [rad]"}), "is in deg"),
        (as_kvn(OMM) + "INCLINATION = 5\n", "twice"),
        (as_csv(OMM | {"BSTAR": ""}), "has no BSTAR"),
        (as_csv(OMM | {"INCLINATION": "973992"}), "from 0 to 180"),
        (as_csv(OMM | {"EPOCH": "3/25/2024 12:45"}), "to the second"),
        (as_csv(OMM | {"OBJECT_NAME": "A, B"}), "cells"),
        (as_csv(OTHER_OMM, OMM | {"OBJECT_NAME": "THIRD"}), "of its 2 satellites, 0"),
        (json.dumps([OTHER_OMM, OMM])[:-20], "malformed"),
    ],
    ids=range(13),
)
def test_an_unusable_omm_names_its_fault(from_file, text, cause):
    with pytest.raises(ConfigError, match=f"objects.SAT.initial.*{cause}"):
        from_file(text)


@pytest.mark.parametrize(
    "content",
    [*OMM_FILES.values(), *PASTED.values(), OEM],
    ids=[*OMM_FILES, *(f"tle {name}" for name in PASTED), "oem"],
)
def test_a_mutated_file_gives_an_orbit_or_names_its_fault(tmp_path, content):
    content = content.encode() if isinstance(content, str) else content
    (tmp_path / "c.toml").write_text('[objects.SAT.initial]\nfile = "orbit"')
    chance = random.Random(1)
    faults = []
    for _ in range(100):
        (tmp_path / "orbit").write_bytes(mutated(content, chance))
        try:
            configured(Context(load_config(tmp_path / "c.toml")), "SAT")
        except ConfigError as error:
            faults.append(str(error))
    assert faults
    assert not [fault for fault in faults if "literal for int" in fault or "could not convert" in fault]


@pytest.mark.parametrize("packer", [gzip, ncompress])
@pytest.mark.parametrize("excess", [1, 2**19])
def test_a_file_that_unpacks_beyond_its_limit_is_refused(packer, excess):
    assert unpacked(packer.compress(bytes(2**20)), 2**20) == bytes(2**20)
    with pytest.raises(ValueError, match="longer than 1 MiB once unpacked"):
        unpacked(packer.compress(bytes(2**20 + excess)), 2**20)


@pytest.mark.parametrize("eccentricity", [0.0, 0.3, 0.97])
@pytest.mark.parametrize("anomaly", ["true", "mean"])
def test_keplerian_elements_are_orekits(from_file, anomaly, eccentricity):
    orekit = start_orekit()
    kind = orekit.orbits.PositionAngleType.valueOf(anomaly.upper())
    angles_rad = np.radians([116.6, 270.0, 40.0, -3.0]).tolist()
    orbit = orekit.orbits.KeplerianOrbit(
        2.4e8, eccentricity, *angles_rad, kind, orekit.gcrf, orekit.date(TIME_NS), EARTH_MU_M3_S2
    )
    expected = pytest.approx(state_of(orbit.getPVCoordinates()), abs=1e-4, rel=0)
    elements = {"semi_major_axis_m": 2.4e8, "eccentricity": eccentricity, "inclination_deg": 116.6}
    elements |= {"perigee_argument_deg": 270, "node_deg": 40, f"{anomaly}_anomaly_deg": -3}
    assert from_table({"time": TIME, **elements}).mean == expected
    opm = (
        OPM[: OPM.index("X = 7000")].replace("EME2000", "GCRF")
        + f"SEMI_MAJOR_AXIS = 240000 [km]\nECCENTRICITY = {eccentricity}\n"
    )
    opm += f"INCLINATION = 116.6\nRA_OF_ASC_NODE = 40\nARG_OF_PERICENTER = 270\n{anomaly.upper()}_ANOMALY = -3\n"
    assert from_file(opm).mean == expected
    for wrong, cause in (({"frame": "ITRF"}, "ITRF"), ({"semi_major_axis_m": 7e3}, "metres"), ({"tle": TLE}, "either")):
        with pytest.raises(ConfigError, match=cause):
            from_table({"time": TIME, **elements, **wrong})


@pytest.mark.parametrize("frame", ["TOD", "MOD"])
def test_the_frames_of_date_are_orekits(from_file, tmp_path, frame):
    orekit = start_orekit()
    theirs = getattr(orekit.frames.FramesFactory, f"get{frame}")(False)

    def in_gcrf(state, date_ns):
        transform = theirs.getTransformTo(orekit.gcrf, orekit.date(date_ns))
        return state_of(transform.transformPVCoordinates(orekit.coordinates(np.array(state))))

    def assert_near(found, expected):
        assert found[:3] == pytest.approx(expected[:3], abs=0.01, rel=0)
        assert found[3:] == pytest.approx(expected[3:], abs=1e-3, rel=0)

    state = [7000500.0, -100250.0, 50000.0, 10.0, 7500.0, -1000.0]
    table = {"time": TIME, "frame": frame, "position_m": state[:3], "velocity_m_s": state[3:]}
    assert_near(from_table(table).mean, in_gcrf(state, TIME_NS))
    assert_near(from_file(OPM.replace("EME2000", frame)).mean, in_gcrf(state, TIME_NS))
    held = OPM.replace("EME2000", f"{frame}\nREF_FRAME_EPOCH = 2023-03-26T00:00:37")
    assert_near(from_file(held).mean, in_gcrf(state, TIME_NS - 366 * DAY_NS))
    state = [7000123.456, -100654.321, 50000.001, 10.05, 7500.025, -1000.0125]
    for text in (OEM.replace("EME2000", frame), SP3.replace("ITR20", f"{frame}  ")):
        (tmp_path / "reference").write_text(text)
        [(times_ns, states)] = read_reference(tmp_path / "reference", Context(Config())).values()
        assert_near(states[0], in_gcrf(state, times_ns[0]))


@pytest.mark.parametrize("notation", ["kvn", "xml"])
def test_our_own_oem_gives_the_state_just_before_the_data(from_file, tmp_path, notation):
    times_ns = START_NS + 10 * SECOND_NS * np.arange(399)
    states = Forecast(context(), estimate(ORBITS["low"]), int(times_ns[-1])).motions(times_ns)[:, :6]
    variances = np.arange(1, 400)[:, None, None] ** 2 * np.diag([9, 16, 144, 1e-6, 4e-6, 4e-6])
    with OemWriter(tmp_path) as writer:
        writer.add([Ephemeris("SAT", clock().format_all(times_ns.tolist()), states, variances)])
        [path] = writer.finish()
    OrbitEphemerisMessage.convert(path, tmp_path / "xml", "xml")
    content = (tmp_path / "xml" if notation == "xml" else path).read_bytes()
    for elapsed_s, index in ((0, 0), (1015, 100), (9000, 398)):
        prior = from_file(content, time_ns=START_NS + elapsed_s * SECOND_NS)
        assert prior.node_ns == times_ns[index]
        assert prior.mean == pytest.approx(states[index], abs=1e-3, rel=0)
        assert np.diag(prior.root) == pytest.approx((index + 1) * np.repeat([13, 3e-3], 3))
    assert from_file(content, time_ns=START_NS - 60 * SECOND_NS).node_ns == START_NS - 60 * SECOND_NS


@pytest.fixture(scope="module")
def fitted():
    return fit_tle(context(sat={"initial": {"tle": tle("A0421")}}), estimate(ORBITS["low"]), span_s=6000)


def test_a_number_from_100000_is_exported_in_alpha5(fitted):
    assert fitted.first[2:7] == fitted.second[2:7] == "A0421"
    assert Satrec.twoline2rv(fitted.first, fitted.second).satnum == 100_421


def test_an_export_keeps_the_identity_of_the_configs_omm():
    own = fit_tle(context(sat={"initial": {"omm": OMM}}), estimate(ORBITS["low"]), span_s=6000)
    [omm] = json.loads(omm_text([own], "json"))
    assert (omm["NORAD_CAT_ID"], omm["OBJECT_ID"], own.first[2:15]) == (800_043_017, "2017-073E", "99999U 17073E")


@pytest.mark.parametrize("notation", ["kvn", "xml", "json", "csv"])
def test_others_read_our_omm_as_our_tle(fitted, from_file, tmp_path, notation):
    text = omm_text([fitted], notation)
    expected = from_table({"tle": fitted.text}, START_NS).mean
    assert from_file(text, time_ns=START_NS).mean == pytest.approx(expected, abs=0.01, rel=0)
    if notation in ("kvn", "xml"):
        orekit = start_orekit()
        source = orekit.data.DataSource(jpype.JClass("java.io.File")(str(tmp_path / "orbit")))
        builder = orekit.files.ccsds.ndm.ParserBuilder().withMu(3.986e14)
        if notation == "kvn":
            message = builder.buildOmmParser().parseMessage(source)
        else:
            [message] = builder.buildNdmParser().parseMessage(source).getConstituents()
        theirs = message.generateTLE()
        assert str(theirs.getLine2())[:63] == fitted.second[:63]
        assert str(theirs.getLine1())[18:32] == fitted.first[18:32]
    else:
        [fields] = json.loads(text) if notation == "json" else sgp4.omm.parse_csv(io.StringIO(text))
        record = Satrec()
        sgp4.omm.initialize(record, fields)
        _, position_km, _ = Satrec.twoline2rv(fitted.first, fitted.second).sgp4(record.jdsatepoch, 2.0)
        assert record.sgp4(record.jdsatepoch, 2.0)[1] == pytest.approx(position_km, abs=1e-5)
        assert record.satnum == 100_421
