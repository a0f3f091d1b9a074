"""What a `Track` needs of whatever follows its objects through the sorted readings, and what it gets back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from streamod.engine.hindsight import Stretch
from streamod.engine.layout import Layout
from streamod.engine.log import Log
from streamod.engine.maneuvers import Case, Maneuvers
from streamod.engine.messages import Status
from streamod.engine.window import Checkpoint
from streamod.engine.world import World
from streamod.estimation import live
from streamod.estimation.burn_search import Plan
from streamod.kernels import Records

Coaster = Callable[[int, int], Records | None]  # from a member and a time, never earlier than the last, to an `OUTCOME`


class Snapshot(NamedTuple):
    """The estimated parameters at one reading."""

    layout: Layout
    head: Checkpoint


class Journal:
    """What filtering the readings from `first` on has given."""

    def __init__(self, first: int, end: int) -> None:
        self.first = first
        self.outcomes = np.zeros(end - first, live.OUTCOME)
        self.statuses: list[Sequence[Status]] = []  # for each reading, by member
        self.filtered = np.ones(end - first, bool)  # False while there was no orbit to hold a reading against
        self.notes: dict[int, list[Case | Snapshot]] = {}
        self.stretches: list[Stretch] = []

    def excerpt(self, place: int) -> "Journal":
        """One reading's entry alone."""
        alone = Journal(self.first + place, self.first + place + 1)
        alone.outcomes[0], alone.statuses, alone.filtered[0] = (
            self.outcomes[place],
            [self.statuses[place]],
            self.filtered[place],
        )
        return alone


class Follower(Protocol):
    """Its state must depend on the readings alone, not on how they were batched."""

    world: World
    log: Log
    names: tuple[str, ...]
    index: int  # the next reading
    maneuvers: Maneuvers
    plans: tuple[tuple[int, Plan], ...]

    @property
    def first(self) -> int:
        """The oldest reading that is still needed."""

    @property
    def has_orbit(self) -> bool: ...

    def statuses(self) -> list[Status]: ...

    def copy(self) -> Self:
        """A point to rewind to."""

    def coaster(self) -> Coaster | None:
        """A way to carry the estimates on without changing this follower."""

    def run(self, end: int, journal: Journal) -> None:
        """Take the readings up to `end`: fill in the journal, and the log's verdicts."""

    def finish(self, journal: Journal) -> None:
        """Add the rest of the ephemeris, and any last notes."""
