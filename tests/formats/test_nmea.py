from math import cos, radians, sin, sqrt

import pytest

from streamod.formats.decoding import StreamDecoder, decode_payload
from tests.formats.samples import NMEA, gga, hints, measured, read, reasons, rmc, sentences

DATE = rmc("120000", "260324")


def on_wgs84(latitude_deg, longitude_deg, height_m):
    latitude, longitude, e2 = radians(latitude_deg), radians(longitude_deg), 6.69437999014e-3
    normal_m = 6378137 / sqrt(1 - e2 * sin(latitude) ** 2)
    out_m = (normal_m + height_m) * cos(latitude)
    return [out_m * cos(longitude), out_m * sin(longitude), (normal_m * (1 - e2) + height_m) * sin(latitude)]


@pytest.mark.parametrize(
    ("sentence", "place"),
    [
        (gga("120000"), (45, -10.5, 499_969.5)),
        ("GNGNS,120000,0515.0000,S,17045.0000,E,AN,19,0.6,400000.0,46.9,,", (-5.25, 170.75, 400_046.9)),
    ],
)
def test_the_height_is_the_altitude_plus_the_geoid_separation(sentence, place):
    [fix] = read(sentences(DATE, sentence))
    assert (fix.object, fix.time, fix.type, fix.frame) == ("SAT", "2024-03-26T12:00:00.000000Z", "position", "ITRF")
    assert fix.value == pytest.approx(on_wgs84(*place), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "times"),
    [
        (NMEA, ["2024-03-26T23:59:59.5", "2024-03-27T00:00:00.5"]),
        (sentences(gga("235959.5"), "GPZDA,000000.5,27,03,2024,00,00"), ["2024-03-26T23:59:59.5"]),
        (sentences(rmc("235959", "311216"), gga("235960.0")), ["2016-12-31T23:59:60.0"]),
        (sentences(DATE, gga("030000"), rmc("030000", "290324")), ["2024-03-29T03:00:00.0"]),
        (sentences(DATE, gga("120000"), gga("120000")), ["2024-03-26T12:00:00.0"]),
    ],
    ids=["midnight", "date comes after", "leap second", "days of silence", "one fix twice"],
)
def test_each_fix_gets_its_date(text, times):
    assert [fix.time[:21] for fix in read(text)] == times


def test_a_socket_may_join_in_mid_sentence_and_waits_for_no_more():
    batches = StreamDecoder("socket", hints()).feed(b"0.9,545.4,M*47\r\n" + NMEA.encode())
    assert measured(record for batch in batches for record in batch.records) == read(NMEA)


@pytest.mark.parametrize("lines", [NMEA.splitlines(), [NMEA.splitlines()[k] for k in (1, 0, 2)]])
def test_datagrams_of_one_sentence_share_their_date(lines):
    shared = hints()
    batches = [batch for line in lines for batch in decode_payload(line.encode(), "udp", shared)]
    fixes = measured(record for batch in batches for record in batch.records)
    assert fixes == read(NMEA)[lines[0].startswith("$GPGGA") :]  # one that comes before any date is refused


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (sentences(DATE, gga("120000", quality="6")), "dead reckoning"),
        (sentences(DATE, gga("120000", height="500000.0,M,,M")), "geoid separation"),
        (sentences(DATE, gga("120000", height="500000.0,F,0,F")), "in metres"),
        (sentences(DATE, gga("120000", place="4561.0,N,01030.0,W")), "degrees and minutes"),
        (sentences(DATE, "GPDTM,P90,,0,N,0,E,0,W84", gga("120000")), "datum 'P90'"),
        (sentences(DATE, gga("120000")).replace("500000", "500001"), "checksum"),
        (sentences(gga("120000")), "RMC or ZDA"),
        (sentences(DATE), "no GGA"),
    ],
)
def test_a_doubtful_fix_is_refused(text, cause):
    records = read(text)
    assert not measured(records)
    assert cause in reasons(records)[0]
