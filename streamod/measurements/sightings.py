"""Readings turned into rough lines of sight, for finding an orbit when there is none yet."""

import numpy as np

from streamod.earth.frames import frame_axes
from streamod.earth.sky import Sky, surroundings
from streamod.kernels import Floats, Record, Records
from streamod.measurements.records import AZEL, RADEC, RANGE, STATE
from streamod.measurements.station import horizon_axes, refraction_rad, site_position
from streamod.vectors import ZERO

SIGHTING = np.dtype(
    [
        ("reading", "i8"),
        ("time_ns", "i8"),
        ("origin_m", "f8", 3),
        ("direction", "f8", 3),
        ("range_m", "f8"),  # NaN where only the direction is known
        ("sigma_rad", "f8"),
        ("sigma_m", "f8"),
    ],
    align=True,
)

_NEAR_S = 600.0  # how far apart a station's angles and ranges may be and still be paired


def sightings(sky: Sky, readings: Records, channels: Records, sites: Records, among: np.ndarray) -> Records:
    """One `SIGHTING`, in GCRF, for each of the readings `among` that is a fix or a station's angles."""
    found = []
    for index in among:
        reading: Record = readings[index]
        channel, around = channels[reading["channel"]], surroundings(sky, reading["time_ns"])
        value, sigma = reading["value"] - channel["bias"], reading["sigma"]
        axes = np.array(frame_axes(around, int(reading["frame"]))[0])
        if channel["kind"] <= STATE:
            range_m, sigma_m = float(np.linalg.norm(value[:3])), sigma[:3].max()
            line = value[:3] @ axes / range_m
            found.append((index, reading["time_ns"], ZERO, line, range_m, sigma_m / range_m, sigma_m))
        elif channel["kind"] in (AZEL, RADEC) and channel["sites"][0] >= 0:
            station = sites[channel["sites"][0]]
            if channel["kind"] == AZEL:
                axes = np.array(horizon_axes(station, around))
                value[1] -= refraction_rad(station, value[1])
            range_m, sigma_m = _paired_range(readings, channels, channel, reading["time_ns"])
            origin_m, line = site_position(station, ZERO, around), _direction(value) @ axes
            found.append((index, reading["time_ns"], origin_m, line, range_m, sigma[:2].max(), sigma_m))
    return np.array(found, SIGHTING)


def _direction(angles_rad: Floats) -> Floats:
    longitude, latitude = angles_rad[:2]
    return np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])


def _paired_range(readings: Records, channels: Records, angles: Record, time_ns: int) -> tuple[float, float]:
    """The same station's range at that time, from its three nearest; the square of a range is nearly a parabola."""
    own = channels[readings["channel"]]
    same = (own["kind"] == RANGE) & (own["sites"][:, 0] == angles["sites"][0]) & (own["member"] == angles["member"])
    same &= readings["modulus_m"] == 0
    offsets_s, first = np.unique((readings["time_ns"][same] - time_ns) * 1e-9, return_index=True)
    nearest = [k for k in np.argsort(np.abs(offsets_s))[:3] if abs(offsets_s[k]) < _NEAR_S]
    if not nearest or (len(nearest) < 3 and abs(offsets_s[nearest[0]]) > 1):
        return np.nan, np.nan
    ranges_m = (readings["value"][same, 0] - own["bias"][same, 0])[first[nearest]]
    squared_m2 = np.linalg.solve(np.vander(offsets_s[nearest], increasing=True), ranges_m**2)[0]
    return float(np.sqrt(abs(squared_m2))), float(readings["sigma"][same, 0].max() + abs(offsets_s[nearest[0]]) * 50)
