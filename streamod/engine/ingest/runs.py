"""A batch of records as columns, in which each object's measurements that are in order make up runs.

Measurements that differ only in time, value and sigma are alike. The first of them goes through `Sensor.pack` and all
its checks, and is the pattern for the rest. Whatever is refused, late, repeated or unusual is in no run, and is left
to be taken singly.
"""

from array import array
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from streamod.earth.time import NEVER, Clock
from streamod.engine.ingest.history import SensorKey
from streamod.engine.ingest.sensors import MAX_SIGMA, MIN_SIGMA, ZENITH_DEG, Sensor
from streamod.measurements.kind import Kind
from streamod.measurements.records import OBSERVATION
from streamod.messages import Measurement, Refusal
from streamod.numerics.jit import Flags, Floats, Integers, Records

FEWEST_RECORDS = 64  # in a batch, for columns to be quicker
_FEWEST_ALIKE = 4  # on average
_OWN_FIELDS = ("time", "value", "sigma", "weather", "initial", "satellites")
_COMMON = attrgetter(*(name for name in Measurement.__struct_fields__ if name not in _OWN_FIELDS))
_UNUSABLE = (ValueError, TypeError, OverflowError)
_NO_PATTERN = bytes(OBSERVATION.itemsize)
_BLANK = Measurement("", "", "", [])  # stands in for a refusal

Key = TypeVar("Key", bound=Hashable)


class Run(NamedTuple):
    """One object's observations, in order of time and with no repeats. They have yet to be given their channels."""

    places: Integers  # in the batch
    observations: Records
    keys: Sequence[SensorKey]  # of their sensors
    key_indices: Integers  # by observation


class Runs:
    def __init__(
        self,
        records: Sequence[Measurement | Refusal],
        identify: Callable[[Measurement], tuple[str, Sensor | None]],
        clock: Clock,
        max_gap_ns: int,
    ) -> None:
        """`identify` gives a record's object, and its sensor unless it must be taken singly.

        Raises `ValueError` or `TypeError` if all the records are better taken singly.
        """
        measurements = [record if isinstance(record, Measurement) else _BLANK for record in records]
        distinct, alike = _numbered(list(map(_COMMON, measurements)))
        if len(distinct) * _FEWEST_ALIKE > len(records):
            raise ValueError("few records are alike")
        firsts = [measurements[place] for place in np.unique(alike, return_index=True)[1].tolist()]
        names, sensors = zip(*map(identify, firsts), strict=True)
        patterns = list(map(_pattern, sensors, firsts))
        observations = np.frombuffer(b"".join(each or _NO_PATTERN for each in patterns), OBSERVATION).take(alike)

        times, epochs = _numbered([each.time for each in measurements])
        observations["time_ns"] = times_ns = np.array([_parsed_ns(clock, time) for time in times])[epochs]
        is_usual = (times_ns != NEVER) & np.array([each.weather is None for each in measurements])
        kinds, kind_indices = _numbered([each and sensor.kind for sensor, each in zip(sensors, patterns, strict=True)])
        for index, kind in enumerate(kinds):
            own = np.flatnonzero(kind_indices[alike] == index)
            is_usual[own] &= _fill(observations, own, kind, measurements) if kind else False

        # From here on there is a row for each record: an object's together, in the order of their arrival.
        self._names, objects = _numbered(names)
        self._keys, key_indices = _numbered([sensor and sensor.key for sensor in sensors])
        self._places = np.argsort(objects[alike], kind="stable")
        self._rows = np.argsort(self._places)
        self._observations = observations.take(self._places)
        self._objects = objects[alike][self._places]
        self._key_indices = key_indices[alike][self._places]
        self._is_usual = is_usual[self._places]
        self._ends = self._run_ends(max_gap_ns)

    def start(self, place: int) -> tuple[str, int] | None:
        """The object and the time of the run that begins with this record; None if it is in no run."""
        row = self._rows[place]
        if not self._is_usual[row]:
            return None
        return self._names[self._objects[row]], int(self._observations["time_ns"][row])

    def run(self, place: int) -> Run:
        row = self._rows[place]
        rows = slice(row, self._ends[np.searchsorted(self._ends, row, "right")])
        own, indices = np.unique(self._key_indices[rows], return_inverse=True)
        return Run(self._places[rows], self._observations[rows], [self._keys[k] for k in own.tolist()], indices)

    def _run_ends(self, max_gap_ns: int) -> Integers:
        """The rows that cannot follow the row before them in a run, and the end of all."""
        times_ns = self._observations["time_ns"]
        gaps_ns = np.diff(times_ns)
        follows = self._is_usual[1:] & (np.diff(self._objects) == 0) & (gaps_ns >= 0) & (gaps_ns <= max_gap_ns)
        by_sensor = np.argsort(self._key_indices, kind="stable")
        may_repeat = (np.diff(self._key_indices[by_sensor]) == 0) & (np.diff(times_ns[by_sensor]) == 0)
        follows[by_sensor[1:][may_repeat] - 1] = False
        return np.append(np.flatnonzero(~follows) + 1, len(times_ns))


def _numbered(keys: Sequence[Key]) -> tuple[list[Key], Integers]:
    """The distinct keys, and for each of `keys` its place among them."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return list(numbers), np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))


def _pattern(sensor: Sensor | None, first: Measurement) -> bytes | None:
    with suppress(*_UNUSABLE):
        if sensor and sensor.packs_alike(first):
            return sensor.pack(replace(first, sigma=None, weather=None), 0, 0)
    return None


def _parsed_ns(clock: Clock, time: str) -> int:
    try:
        return clock.parse(time)
    except _UNUSABLE:
        return NEVER


def _fill(observations: Records, places: Integers, kind: Kind, measurements: Sequence[Measurement]) -> Flags:
    """Put in the values and the stated sigmas of one type's measurements. Returns which are fit for a run."""
    own = measurements if len(places) == len(measurements) else [measurements[place] for place in places.tolist()]
    values = _numbers([each.value for each in own], kind.size)
    with np.errstate(all="ignore"):
        is_usual = np.logical_and.reduce([bound.holds(values.T) for bound in kind.bounds])
    if kind.name == "azel":
        is_usual &= values[:, 1] <= ZENITH_DEG
    observations["value"][places, : kind.size] = kind.to_si * values
    stated = [each.sigma for each in own]
    if stated.count(None) < len(stated):
        rows = np.flatnonzero([sigma is not None for sigma in stated])
        given = [sigma if type(sigma) is list else [sigma] * kind.size for sigma in stated if sigma is not None]
        sigmas = _numbers(given, kind.size)
        is_usual[rows] &= ((sigmas >= MIN_SIGMA) & (sigmas <= MAX_SIGMA)).all(axis=1)
        observations["sigma"][places[rows], : kind.size] = kind.to_si * sigmas
    return np.asarray(is_usual)


def _numbers(fields: Sequence[Any], size: int) -> Floats:
    """[field, component]; NaN for a field that is not `size` numbers."""
    types = set(map(type, fields))
    with suppress(*_UNUSABLE):
        if types == {float} and size == 1:
            return np.array(fields)[:, None]
        if types <= {list, tuple} and set(map(len, fields)) == {size}:
            return np.frombuffer(array("d", list(chain.from_iterable(fields)))).reshape(-1, size)
    numbers = np.full((len(fields), size), np.nan)
    for row, field in enumerate(fields):
        with suppress(*_UNUSABLE):
            if len(given := array("d", field if type(field) in (list, tuple) else [field])) == size:
                numbers[row] = given
    return numbers
