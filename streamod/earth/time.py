"""Time scales. Inside streamod an instant is an integer: nanoseconds of TAI since 2000-01-01T00:00:00 TAI."""

import logging
import re
from bisect import bisect_right
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import cache, lru_cache

import astropy_iers_data

from streamod.earth.leap_seconds import read_leap_seconds

log = logging.getLogger(__name__)

SECOND_NS = 1_000_000_000
MINUTE_NS = 60 * SECOND_NS
DAY_NS = 86_400 * SECOND_NS
NEVER = 2**62  # later than any instant or index; its negative is earlier than any
EPOCH = datetime(2000, 1, 1)
EPOCH_MJD = 51_544
EPOCH_JD = 2_451_544.5
TT_MINUS_TAI_S = 32.184
AHEAD_OF_TAI_NS = {"TAI": 0, "TT": 32_184_000_000, "GPS": -19 * SECOND_NS}
FIRST_YEAR, LAST_YEAR = 1972, 2099  # UTC has whole leap seconds from 1972; the Sun's series ends in 2100

_ISO_8601 = re.compile(
    r"(\d{4}-(?:\d\d-\d\d|\d{3})[Tt ]\d\d:\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([Zz]|[+-]\d\d(?::?\d\d)?)?", re.ASCII
)
_MINUTES_OF_DAY = [f"T{minute // 60:02}:{minute % 60:02}" for minute in range(1440)]


class Clock:
    """Converts between calendar text and TAI nanoseconds with one table of leap seconds."""

    def __init__(self, leap_seconds_file: str | None = None) -> None:
        steps, expires = read_leap_seconds(leap_seconds_file or astropy_iers_data.IERS_LEAP_SECOND_FILE)
        self._from_minute = [(mjd - EPOCH_MJD) * 1440 for mjd, _ in steps]
        self._tai_minus_utc_ns = [offset_s * SECOND_NS for _, offset_s in steps]
        self._from_ns = [m * MINUTE_NS + s for m, s in zip(self._from_minute, self._tai_minus_utc_ns, strict=True)]
        self.expires_ns = (expires - EPOCH.date()).days * DAY_NS if expires else NEVER
        self._warned = False
        self._utc_minute = lru_cache(maxsize=4096)(self._look_up_utc_minute)

    def parse(self, text: str, scale: str = "UTC") -> int:
        """The instant that ISO 8601 `text` names on a time scale: UTC, TAI, TT or GPS."""
        if not (match := _ISO_8601.fullmatch(text)):
            raise ValueError(f"time {text[:40]!r} is not ISO 8601, like 2024-03-26T00:59:04.7Z")
        minute_text, seconds, fraction, zone = match.groups()
        within_ns = int(seconds or 0) * SECOND_NS + (int(fraction[:9].ljust(9, "0")) if fraction else 0)
        if scale == "UTC":
            start_ns, length_ns = self._utc_minute(minute_text, zone)
        else:
            start_ns = _minute(minute_text, zone) * MINUTE_NS - AHEAD_OF_TAI_NS[scale]
            length_ns = MINUTE_NS
        if within_ns >= length_ns:
            raise ValueError(f"time {text[:40]!r} has more seconds than that minute had")
        return start_ns + within_ns

    def format(self, time_ns: int) -> str:
        """UTC text, to the microsecond, or to the nanosecond where the instant needs it."""
        return self.format_all([time_ns])[0]

    def format_all(self, times_ns: Iterable[int]) -> list[str]:
        texts: list[str] = []
        minute_text = ""
        start_ns = 0
        end_ns = 0
        for time_ns in times_ns:
            if not start_ns <= time_ns < end_ns:
                minute_text, start_ns = self._minute_of(time_ns)
                end_ns = start_ns + MINUTE_NS
            digits = str(time_ns - start_ns + 100 * SECOND_NS)  # the leading 1 keeps the zeros
            texts.append(f"{minute_text}:{digits[1:3]}.{digits[3:] if time_ns % 1000 else digits[3:9]}Z")
        return texts

    def tai_minus_utc_ns(self, utc_minute: int) -> int:
        """TAI - UTC during a minute of the UTC calendar, counted from 2000."""
        return self._tai_minus_utc_ns[max(bisect_right(self._from_minute, utc_minute) - 1, 0)]

    def _look_up_utc_minute(self, minute_text: str, zone: str | None) -> tuple[int, int]:
        minute = _minute(minute_text, zone)
        if not self._warned and minute * MINUTE_NS >= self.expires_ns:
            self._warned = True
            log.warning(
                "%s is past the leap-second table; assuming no new one (see earth.leap_seconds_file)", minute_text
            )
        offset_ns = self.tai_minus_utc_ns(minute)
        return minute * MINUTE_NS + offset_ns, MINUTE_NS + self.tai_minus_utc_ns(minute + 1) - offset_ns

    def _minute_of(self, time_ns: int) -> tuple[str, int]:
        era = max(bisect_right(self._from_ns, time_ns) - 1, 0)
        offset_ns = self._tai_minus_utc_ns[era]
        minute = (time_ns - offset_ns) // MINUTE_NS
        if era + 1 < len(self._from_minute):
            minute = min(minute, self._from_minute[era + 1] - 1)  # a leap second lengthens the era's last minute
        day, of_day = divmod(minute, 1440)
        return _date_text(day) + _MINUTES_OF_DAY[of_day], minute * MINUTE_NS + offset_ns


@lru_cache(maxsize=64)
def _date_text(day: int) -> str:
    return (EPOCH.date() + timedelta(day)).isoformat()


@cache
def clock(leap_seconds_file: str | None = None) -> Clock:
    return Clock(leap_seconds_file)


def _minute(minute_text: str, zone: str | None) -> int:
    """Calendar minutes since 2000 of `YYYY-MM-DDThh:mm` or `YYYY-DDDThh:mm`."""
    year = int(minute_text[:4])
    day = minute_text[5:-6]
    hour = int(minute_text[-5:-3])
    minute = int(minute_text[-2:])
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise ValueError(f"time {minute_text!r} is outside the years {FIRST_YEAR} to {LAST_YEAR}")
    try:
        when = date(year, int(day[:2]), int(day[3:])) if "-" in day else date(year, 1, 1) + timedelta(int(day) - 1)
    except ValueError as error:
        raise ValueError(f"time {minute_text!r} is not on the calendar: {error}") from None
    digits = (zone or "Z")[1:].replace(":", "").ljust(4, "0")
    zone_hours, zone_minutes = int(digits[:2]), int(digits[2:])
    if when.year != year or max(hour, zone_hours) > 23 or max(minute, zone_minutes) > 59:
        raise ValueError(f"time {minute_text + (zone or '')!r} is not on the calendar")
    ahead = (zone_hours * 60 + zone_minutes) * (-1 if zone and zone[0] == "-" else 1)
    return (when - EPOCH.date()).days * 1440 + hour * 60 + minute - ahead
