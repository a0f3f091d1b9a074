"""Watermarks: the journal positions up to which each shard is published and checkpointed. Recovery starts there."""

from streamod.formats.state_folder import Latest
from streamod.service.durability.store import Progress
from streamod.service.shards.jobs import Turn
from streamod.service.shards.shard import ShardCheckpoint

NO_GROUP = ""  # stands for the refusals that belong to no shard


class Watermarks:
    def __init__(self, delivered: int, horizon: int) -> None:
        self.position = horizon  # of the last entry that was dispatched
        self._delivered = delivered
        self._last: dict[str, int] = {}  # by group: the position of its last step
        self._unpublished: dict[str, int] = {}  # the position after which a group has steps still to be published
        self._unsaved: dict[str, int] = {}  # and that after which it has steps that no checkpoint holds
        self._checkpoints: dict[str, ShardCheckpoint] = {}
        self._latest: dict[tuple[str, str], Latest] = {}
        self._forgotten: list[str] = []

    def dispatched(self, group: str, before: int, position: int) -> None:
        """A group has been given its part of the entry from `before` to `position`."""
        self._last[group] = position
        self._unpublished.setdefault(group, before)
        if group != NO_GROUP:
            self._unsaved.setdefault(group, before)

    def published(self, turn: Turn) -> None:
        """The turn's messages have been handed to the outputs."""
        if turn.stepped:
            self._advance(self._unpublished, turn.group, turn.position)
        if turn.messages:  # not a quiet repeat, whose latest messages would replace newer ones in the store
            self._note_latest(turn)
        if turn.checkpoint is not None:
            if unstored := self._checkpoints.get(turn.group):
                turn.checkpoint.ephemeris[:0] = unstored.ephemeris
            self._checkpoints[turn.group] = turn.checkpoint

    def take_progress(self) -> Progress:
        """What may be stored as soon as the outputs confirm all that they have been handed so far."""
        checkpoints, latest = list(self._checkpoints.values()), list(self._latest.values())
        self._checkpoints, self._latest = {}, {}
        forgotten, self._forgotten = self._forgotten, []
        for checkpoint in checkpoints:
            self._advance(self._unsaved, checkpoint.group, checkpoint.position)
        published = min(self._unpublished.values(), default=self.position)
        self._delivered = max(self._delivered, published)
        return Progress(self._delivered, min([published, *self._unsaved.values()]), checkpoints, latest, forgotten)

    def unsaved_before(self, position: int) -> list[str]:
        """The groups that a recovery would have to start before `position` for, the furthest back first."""
        return sorted((g for g, since in self._unsaved.items() if since < position), key=self._unsaved.__getitem__)

    def _note_latest(self, turn: Turn) -> None:
        if turn.forgotten:
            self._forgotten += turn.forgotten
            self._latest = {key: each for key, each in self._latest.items() if each.object not in turn.forgotten}
        self._latest.update({(message.object, message.kind): message for message in turn.latest})

    def _advance(self, marks: dict[str, int], group: str, position: int) -> None:
        if position >= self._last.get(group, 0):
            marks.pop(group, None)
        else:
            marks[group] = max(position, marks[group])
