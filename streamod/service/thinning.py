"""Leaves estimates and accepted residuals out of an output that asks for fewer. All other messages pass."""

from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache
from math import inf
from typing import NamedTuple

from streamod.engine.ingest.commands import says_forgotten
from streamod.messages import Estimate, Message, Residual, Status
from streamod_adapters import Address


class _Previous(NamedTuple):
    interval: int
    status: Status
    sequence: int | None


def is_thinned(address: Address) -> bool:
    return address.estimate_every_s is not None or address.residuals != "all"


class Thinning:
    """An estimate is judged by the one before it alone, kept or not, so a recovery chooses as an unbroken run does."""

    def __init__(self, address: Address, latest: Iterable[Message] = ()) -> None:
        """`latest` are the newest messages that an earlier run is known to have delivered or left out."""
        self._every_ms = round(1000 * (address.estimate_every_s or 0))
        self._keeps_accepted = address.residuals == "all"
        self._previous: dict[str, _Previous] = {}
        self.kept(latest)

    def kept(self, messages: Iterable[Message]) -> list[Message]:
        return [message for message in messages if self._keeps(message)]

    def _keeps(self, message: Message) -> bool:
        if type(message) is Residual:
            return self._keeps_accepted or not message.accepted
        if type(message) is Estimate:
            return not self._every_ms or self._keeps_estimate(message)
        if message.object and says_forgotten(message) and not self._is_behind(message.object, message.sequence):
            self._previous.pop(message.object, None)
        return True

    def _keeps_estimate(self, estimate: Estimate) -> bool:
        name, status, sequence = estimate.object, estimate.status, estimate.sequence
        if self._is_behind(name, sequence):
            return sequence is None  # one of a silence follows the wall clock, so it must not affect the choice
        previous, interval = self._previous.get(name), _unix_ms(estimate.time) // self._every_ms
        self._previous[name] = _Previous(interval, status, sequence)
        return previous is None or interval != previous.interval or status != previous.status or status == "coasting"

    def _is_behind(self, name: str, sequence: int | None) -> bool:
        """Whether a message is not numbered above the object's previous estimate, as when a recovery repeats it."""
        previous = self._previous.get(name)
        return previous is not None and previous.sequence is not None and (sequence or -inf) <= previous.sequence


def _unix_ms(time: str) -> int:
    return _minute_ms(time[:16]) + round(1000 * float(time[17:-1]))  # datetime has no leap seconds


@lru_cache(maxsize=1024)
def _minute_ms(minute: str) -> int:
    return 1000 * int(datetime.fromisoformat(f"{minute}Z").timestamp())
