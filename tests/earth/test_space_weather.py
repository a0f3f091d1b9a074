from datetime import date, timedelta

import numpy as np
import pymsis
import pymsis.utils
import pytest

from streamod.earth.atmosphere import Indices, density
from streamod.earth.environment import Environment, density_index, geometry_at
from streamod.earth.orientation import OrientationTable
from streamod.earth.space_weather import AVERAGE_AP, SpaceWeather
from streamod.earth.time import DAY_NS, clock

HEADER = (
    "DATE,BSRN,ND,KP1,KP2,KP3,KP4,KP5,KP6,KP7,KP8,KP_SUM,AP1,AP2,AP3,AP4,AP5,AP6,AP7,AP8,AP_AVG,CP,C9,ISN,"
    "F10.7_OBS,F10.7_ADJ,F10.7_DATA_TYPE,F10.7_OBS_CENTER81,F10.7_OBS_LAST81,F10.7_ADJ_CENTER81,F10.7_ADJ_LAST81"
)
FIRST = date(2024, 3, 20)
DAY = (FIRST - date(2000, 1, 1)).days
STORM_DAY = DAY + 4
AP = np.random.default_rng(1).integers(0, 30, (6, 8))
AP[4] = 4, 5, 7, 22, 80, 236, 207, 111


def row(when, flux, mean=160.0, ap=("",) * 8, daily_ap="", kind="OBS"):
    cells = [when, 2599, 1, *[20] * 9, *ap, daily_ap, 0.5, 2, 100, flux, 99.0, kind, mean, 98.0, 97.0, 96.0]
    return ",".join(map(str, cells))


ROWS = [row(FIRST + timedelta(k), 170.5 + 4 * k, 160.0 + k, ap, round(ap.mean())) for k, ap in enumerate(AP)]
CSV = "\n".join([HEADER, *ROWS]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "sw.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return SpaceWeather(str(tmp_path / "sw.csv"))

    return read


@pytest.fixture
def by_pymsis(tmp_path, monkeypatch):
    """The model's inputs for some times, as pymsis's own reader takes them from the same file."""
    (tmp_path / "oracle.csv").write_text(CSV)
    monkeypatch.setattr(pymsis.utils._SPACE_WEATHER, "path", tmp_path / "oracle.csv")
    monkeypatch.setattr(pymsis.utils._SPACE_WEATHER, "data", None)
    return pymsis.utils.get_f107_ap


STORM_TIMES = np.datetime64("2024-03-24T01:30") + np.arange(8) * np.timedelta64(3, "h")


def test_the_three_hourly_indices_agree_with_pymsis(read, by_pymsis):
    found = [[*each[:3], *each.ap_history] for each in read(CSV).indices(STORM_DAY)]
    np.testing.assert_allclose(found, np.column_stack(by_pymsis(STORM_TIMES)))


def test_the_density_follows_a_storm_through_its_day(read, by_pymsis):
    environment = Environment(OrientationTable(clock()), read(CSV))
    alone = environment.tables(STORM_DAY * DAY_NS, STORM_DAY * DAY_NS)
    among_others = environment.tables(STORM_DAY * DAY_NS, (STORM_DAY + 2) * DAY_NS)  # the last has one table
    found = []
    for time in STORM_TIMES:
        time_ns = clock().parse(str(time))
        now = geometry_at(alone, time_ns)
        table = alone.log_density[density_index(alone, time_ns)]
        np.testing.assert_array_equal(table, among_others.log_density[density_index(among_others, time_ns)])
        found.append(density(table, tuple(6778137.0 * np.array(now.itrf[0])), now.sun_m, now.pole)[0])
    places = np.zeros(8), np.zeros(8), np.full(8, 400.0)
    storm_time, daily = (
        pymsis.calculate(
            STORM_TIMES, *places, *by_pymsis(STORM_TIMES), version=0, all_ut_effects=0, geomagnetic_activity=mode
        )[:, pymsis.Variable.MASS_DENSITY]
        for mode in (-1, 1)
    )
    assert np.abs(found / storm_time - 1).max() < 0.03
    assert np.abs(found / daily - 1).max() > 0.2


def test_a_file_of_daily_values_gives_one_set(read):
    text = "DATE,AP_AVG,F10.7_OBS,F10.7_OBS_CENTER81\n2024-03-19,8,228.9,210.1\n2024-03-20,31,235.5,210.4\n"
    assert read(text).indices(DAY) == [Indices(previous_f107=228.9, mean_f107=210.4, daily_ap=31)]


@pytest.mark.parametrize("flux", ["", "0.0", "-1", "N/A", "938.6"], ids=["blank", "zero", "negative", "n/a", "flare"])
def test_a_missing_flux_is_interpolated(read, flux):
    assert read(CSV.replace("182.5", flux)).indices(STORM_DAY) == read(CSV).indices(STORM_DAY)


def test_a_blank_mean_or_ap_is_made_from_the_rest(read):
    rows = [row(FIRST + timedelta(k), 100.0 + 10 * k, "", (4, 8) * 4) for k in range(3)]
    assert read("\n".join([HEADER, *rows])).indices(DAY + 2)[0][:3] == (110, 110, 6)


def test_monthly_predictions_are_interpolated_and_last_their_month(read, caplog):
    months = [row("2024-04-01", 200.0, 190.0, kind="PRM"), row("2024-05-01", 230.0, 220.0, kind="PRM")]
    weather = read(CSV + "\n".join(months))
    april = DAY + 12
    assert weather.indices(april + 10) == [Indices(209, 200, AVERAGE_AP)]
    assert weather.indices(april + 55) == [Indices(220, 220, AVERAGE_AP)]
    assert not caplog.records
    for day in (april + 61, DAY - 1):
        assert weather.indices(day) == SpaceWeather().indices(day)
    [warning] = caplog.messages
    assert "average solar cycle" in warning


TEXT = """\
DATATYPE CssiSpaceWeather
# FORMAT(I4,I3,I3,I5,I3,8I3,I4,8I4,I4,F4.1,I2,I4,F6.1,I2,5F6.1)
BEGIN OBSERVED
1957 10 01 1700 19 43 40 30 20 37 23 43 37 273  32  27  15   7  22   9  32  22  21 1.1 5 334 269.8 0 266.8 235.5 269.3 266.6 230.9
END OBSERVED
BEGIN MONTHLY_PREDICTED
1957 11 01 1701 23                                                                       300 250.0   251.0 252.0 253.0 254.0 255.0
END MONTHLY_PREDICTED
"""  # noqa: E501


def test_the_text_form_gives_the_observed_flux(read):
    weather = read(TEXT)
    day = (date(1957, 10, 1) - date(2000, 1, 1)).days
    assert weather.indices(day)[-1][:3] == (269.3, 266.6, 21)
    assert weather.indices(day)[-1].ap_history[:4] == (22, 32, 9, 22)
    assert weather.indices(day + 32) == [Indices(253, 254, AVERAGE_AP)]


@pytest.mark.parametrize(
    "text",
    [
        "\n".join([HEADER.replace(",", ";"), *(line.replace(",", ";").replace(".", ",") for line in ROWS)]),
        f"Space weather\n\n{CSV.lower()},,,\n".replace("\n", "\r\n").encode("utf-16"),
        "\n".join([HEADER, *reversed(ROWS), HEADER, ROWS[0]]),
        "\n".join('"' + line.replace(",", '", "') + '"' for line in CSV.splitlines()),
        CSV.replace("2024-03-", "2024/3/"),
    ],
    ids=["semicolons", "windows", "joined", "quoted", "slashes"],
)
def test_a_file_saved_otherwise_reads_the_same(read, text):
    assert read(text).indices(STORM_DAY) == read(CSV).indices(STORM_DAY)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "CelesTrak"),
        ("DATE,MJD,X,Y\n2024-03-20,60389,0,0\n", "CelesTrak"),
        (HEADER, "no day"),
        (CSV[:-20], "line 7 has 28 cells"),
        (CSV.replace("182.5", "182,5"), "line 5 has 32 cells"),
        (CSV.replace("182.5", "18.2"), "line 5: F10.7_OBS is 18.2"),
        (CSV.replace("2024-03-21", "03/04/2024"), "line 3: the date"),
        (CSV.replace("2024-03-21", "2024-03-20"), "line 3: 2024-03-20 is given twice"),
        (TEXT.replace("  32  27", " 32 27"), "line 4 does not have the fixed columns"),
    ],
    ids=["empty", "other", "bare", "cut", "comma", "impossible", "date", "twice", "shifted"],
)
def test_an_unusable_file_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)
