"""Passes: the stretches of a sensor's readings over which a free-running oscillator has one offset and one drift."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamod.earth.time import SECOND_NS
from streamod.kernels import Flags, Records

# A low orbit is in view for a quarter of an hour at most. A high one may never set, but no drift stays steady for long.
GAP_NS, LONGEST_NS = 1200 * SECOND_NS, 3600 * SECOND_NS


class Pass(NamedTuple):
    start_ns: int
    channel: int


def new_passes(readings: Records, channels: Sequence[int], known: Sequence[Pass]) -> list[Pass]:
    """Those that begin after the `known`, in time order. `readings` must reach `GAP_NS` back from the first of them."""
    return sorted(
        Pass(start_ns, channel)
        for channel in channels
        for start_ns in _starts(
            readings, channel, max((p.start_ns for p in known if p.channel == channel), default=None)
        )
    )


def still_needed(passes: Sequence[Pass], readings: Records) -> tuple[Pass, ...]:
    """The passes that any of these readings belongs to."""
    return tuple(each for each in passes if belonging(passes, each, readings).any())


def belonging(passes: Sequence[Pass], own: Pass, readings: Records) -> Flags:
    until_ns = min((each.start_ns for each in passes if each.channel == own.channel and each > own), default=np.inf)
    times_ns = readings["time_ns"]
    return np.asarray((readings["channel"] == own.channel) & (times_ns >= own.start_ns) & (times_ns < until_ns))


def _starts(readings: Records, channel: int, start_ns: int | None) -> Iterator[int]:
    times_ns = readings["time_ns"][readings["channel"] == channel]
    gaps_ns = np.diff(times_ns, prepend=times_ns[:1] - GAP_NS - 1)
    while True:
        begins = gaps_ns > GAP_NS
        if start_ns is not None:
            begins = (begins | (times_ns > start_ns + LONGEST_NS)) & (times_ns > start_ns)
        if not begins.any():
            return
        yield (start_ns := int(times_ns[np.argmax(begins)]))
