"""The engine's front: routes measurements to tracks and returns what they publish."""

from collections.abc import Iterable, Sequence

from streamod.engine.config import Config
from streamod.engine.messages import Ephemeris, Estimate, Measurement, Message, Refusal


class Engine:
    """Tracks any number of objects. The same records in the same order give the same messages, however batched."""

    def __init__(self, config: Config, *, ephemeris_step_s: float | None = None) -> None:
        """Raises `ConfigError`. With `ephemeris_step_s`, the orbit in hindsight is kept for `take_ephemeris`."""
        raise NotImplementedError

    def feed(self, records: Iterable[Measurement | Refusal], sources: Sequence[str] | None = None) -> list[Message]:
        """Take records in arrival order. `sources` says where each came from; a `Refusal` is passed on in its place."""
        raise NotImplementedError

    def flush(self) -> list[Message]:
        """Work in any late data that is waiting for its burst to end. Call it when the feed pauses."""
        raise NotImplementedError

    def newest_times(self) -> dict[str, str]:
        """The newest measurement epoch of each object that has an orbit."""
        raise NotImplementedError

    def coast(self, object: str, time: str) -> Estimate | None:
        """The object's state carried on to a later `time`, leaving its filter as it is; None if it cannot be."""
        raise NotImplementedError

    def finish(self) -> list[Message]:
        """End the run: the last messages, after which `take_ephemeris` has the rest of every orbit."""
        raise NotImplementedError

    def take_ephemeris(self) -> list[Ephemeris]:
        """The stretches of hindsight ephemeris that have become final since the last call."""
        raise NotImplementedError
