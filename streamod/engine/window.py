"""A track's sliding window: the live filter at its head, and what it takes to solve any recent span again.

No covariance history is kept. The window holds the readings, a guide orbit, the burns, and the filter's state at a
checkpoint every few minutes; a span is solved afresh from the checkpoint before it.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamod.dynamics.propagator import PropagationError
from streamod.earth.time import SECOND_NS
from streamod.engine.layout import Columns, Layout
from streamod.engine.log import Log
from streamod.engine.passes import GAP_NS, Pass, new_passes, still_needed
from streamod.estimation import live
from streamod.estimation.burn import Burn, with_burns
from streamod.estimation.linear import Guide
from streamod.estimation.live import OUTCOME, WATCH, LiveState, Workspace
from streamod.estimation.normal_points import normal_points
from streamod.estimation.reference import FAILED
from streamod.estimation.solver import Prior, Problem, Solution, solve
from streamod.estimation.spells import prolonged
from streamod.estimation.system import SPELL_NS, System
from streamod.kernels import Flags, Floats, Records
from streamod.measurements.records import READING

CHECKPOINT_NS = 600 * SECOND_NS
_NODES_PER_CALL = 256


@dataclass(frozen=True)
class Checkpoint:
    """The filter's state from every reading before `index`."""

    index: int
    columns: Columns
    prior: Prior


class Window:
    def __init__(self, log: Log, layout: Layout, anchor: Checkpoint, guessed: bool = False) -> None:
        self.guessed = guessed  # whether the first checkpoint is still a configured first guess
        self.log, self.layout, self.index = log, layout, anchor.index  # `index` is the next reading to filter
        self.checkpoints: tuple[Checkpoint, ...] = (anchor,)
        self.burns: tuple[Burn, ...] = ()
        self.fallen: frozenset[str] = frozenset()  # members whose orbits have ended, in a track that goes on
        self.kicks: tuple[Records, ...] = ()  # sudden changes of drag
        self.spells, self._solved_ns = layout.system.spells, anchor.prior.node_ns
        self._guides: tuple[Guide, ...] = ()
        self._rebuild()
        prior = layout.conform(anchor.columns, anchor.prior)
        self.state = LiveState.at(self.system, prior.node_ns, prior.mean, prior.root, layout.linear_m)

    def copy(self) -> "Window":
        twin = copy.copy(self)
        twin.state = self.state.copy()
        return twin

    @property
    def first(self) -> int:
        return self.checkpoints[0].index

    @property
    def last_ns(self) -> int:
        """The time of the last reading filtered."""
        return self.log.time_ns(self.index - 1) if self.index > self.first else self.checkpoints[0].prior.node_ns

    @property
    def guide(self) -> Guide:
        if not self._guides:
            return Guide(np.zeros(0, np.int64), np.zeros((0, self.system.size)))
        if len(self._guides) > 1:
            self._guides = (Guide(*map(np.concatenate, zip(*self._guides, strict=True))),)
        return self._guides[0]

    def head(self) -> Checkpoint:
        state = self.state
        prior = Prior(int(state.progress["node_ns"][0]), state.reference + state.offset, state.root.copy())
        return Checkpoint(self.index, self.layout.columns, prior)

    def advance(self, end: int, outcomes: Records) -> int:
        """Filter readings up to `end`, or until the filter has something to report; returns why it stopped."""
        done, reason = self._run(self.state, self.log.readings(self.index, end), outcomes, keep=True)
        self.log.used(self.index, self.index + done)[:] = outcomes["accepted"][:done]
        self.index += done
        return reason

    def probe(self, member: int, time_ns: int, state: LiveState | None = None) -> Records | None:
        """An `OUTCOME` with a member's estimate now or later. It moves `state` on, or else a copy of the filter's."""
        asking, outcomes = np.zeros(1, READING), np.zeros(1, OUTCOME)
        asking["time_ns"], asking["channel"] = time_ns, -1 - member
        done, _ = self._run(state or self.state.copy(), asking, outcomes, keep=False)
        return outcomes if done else None

    def probe_state(self, member: int, time_ns: int) -> Floats:
        if (outcomes := self.probe(member, time_ns)) is None:
            raise PropagationError
        return np.array(outcomes["state"][0])

    def mark(self) -> None:
        """Keep the present state as a checkpoint."""
        if self.index > self.checkpoints[-1].index:
            self.checkpoints += (self.head(),)

    def relayout(self, layout: Layout) -> None:
        """Go on with more columns, or other noises."""
        before, guide, old = self.head(), self.guide, self.state
        self.layout, self._guides = layout, (Guide(guide.nodes_ns, layout.rearranged(before.columns, guide.states)),)
        self._rebuild()
        self._restart(layout.conform(before.columns, before.prior), old)

    def replan(self, burns: Sequence[Burn]) -> None:
        """Go on with other burns, which differ only in the future."""
        self.burns = tuple(burns)
        self._rebuild()
        self._restart(self.head().prior, self.state)

    def problem(self, anchor: Checkpoint) -> Problem:
        readings, prior = self.log.readings(anchor.index, self.index), self.layout.conform(anchor.columns, anchor.prior)
        points = normal_points(readings, self.verdicts(anchor), self.system.channels, self.system.thrust)
        return Problem(self.layout.world.almanac, prior, *points, self.last_ns, self.layout.linear_m)

    def solve(self, anchor: Checkpoint) -> Solution:
        """Raises `PropagationError`."""
        return solve(self.problem(anchor), self.system, self.guide)

    def verdicts(self, anchor: Checkpoint | None = None) -> Flags:
        return self.log.used(self.first if anchor is None else anchor.index, self.index)

    def system_with(self, burns: Sequence[Burn], kicks: Sequence[Records] | None = None) -> System:
        return with_burns(
            self.layout.system._replace(spells=self.spells), burns, self.kicks if kicks is None else kicks
        )

    def anchor_before(self, index: int, time_ns: int) -> Checkpoint:
        """The latest checkpoint that has seen no reading from `index` on, nor any after `time_ns`."""
        for checkpoint in reversed(self.checkpoints[1:]):
            if checkpoint.index <= index and self.seen_until_ns(checkpoint) <= time_ns:
                return checkpoint
        return self.checkpoints[0]

    def seen_until_ns(self, checkpoint: Checkpoint) -> int:
        if checkpoint.index <= self.log.first:
            return checkpoint.prior.node_ns
        return max(self.log.time_ns(checkpoint.index - 1), checkpoint.prior.node_ns)

    def adopt(
        self, anchor: Checkpoint, solution: Solution, burns: Sequence[Burn], kicks: Sequence[Records] | None = None
    ) -> None:
        """Take a solution of the span from `anchor` as the truth, and hand the live filter its last state."""
        steps, run = solution.model.steps, solution.run
        self.verdicts(anchor)[:] = solution.raw_verdicts
        self.burns, self.kicks = tuple(burns), self.kicks if kicks is None else tuple(kicks)
        self._guides = (self.guide.between(FAILED, anchor.prior.node_ns), solution.guide)
        self.spells, self._solved_ns = solution.system.spells, self.last_ns
        if solution.system.noises is not self.layout.system.noises:
            self.layout = self.layout.with_noises(solution.system.noises)
        self._rebuild()

        def checkpoint_at(step: int) -> Checkpoint:
            mean, node_ns = steps.references[step] + run.filtered_means[step], int(steps.nodes_ns[step])
            seen = solution.model.rows.readings[steps.first_rows[step + 1] - 1] if steps.first_rows[step + 1] else -1
            index = anchor.index + int(np.searchsorted(solution.problem.owners, seen + 1))
            return Checkpoint(index, self.layout.columns, Prior(node_ns, mean, run.filtered_roots[step].copy()))

        # Each is at the last step with readings in its stretch of time.
        busy = np.flatnonzero(np.diff(steps.first_rows))
        closing = busy[:-1][np.diff(steps.nodes_ns[busy] // CHECKPOINT_NS) > 0]
        earlier = [checkpoint for checkpoint in self.checkpoints if checkpoint.index <= anchor.index]
        self.checkpoints = (*earlier, *map(checkpoint_at, closing))
        self._restart(checkpoint_at(len(steps.references) - 1).prior, self.state)

    def slide(self, anchor: Checkpoint) -> None:
        """Make a later checkpoint the first."""
        start_ns, self.guessed = anchor.prior.node_ns, False
        self.checkpoints = tuple(checkpoint for checkpoint in self.checkpoints if checkpoint.index >= anchor.index)
        self._guides = (Guide._make(array.copy() for array in self.guide.between(start_ns, -FAILED)),)
        self.burns = tuple(burn for burn in self.burns if burn.events.wanders["end_ns"].max() > start_ns)
        self.spells = self.spells[self.spells["block"] >= start_ns // SPELL_NS]
        self.kicks = tuple(kicks for kicks in self.kicks if kicks["time_ns"].max() > start_ns)
        self._rebuild()

    def with_channels(self, count: int) -> None:
        self.relayout(replace(self.layout, channels=tuple(self.log.channels[:count])))

    def next_pass(self, end: int) -> Pass | None:
        """The first that begins among the readings still to be filtered before `end`."""
        if not (channels := self.layout.channels_with_passes):
            return None
        log, now_ns = self.log, self.log.time_ns(self.index)
        recent = log.readings(log.index_at(now_ns - GAP_NS, self.first, self.index), end)
        return next(
            (each for each in new_passes(recent, channels, self.layout.passes) if each.start_ns >= now_ns), None
        )

    def begin_pass(self, new: Pass) -> None:
        kept = still_needed(self.layout.passes, self.log.readings(self.first, self.index))
        self.relayout(replace(self.layout, passes=(*kept, new)))

    def _rebuild(self) -> None:
        self.system = self.system_with(self.burns)
        self._live_system = self.system._replace(spells=prolonged(self.spells, self._solved_ns))
        self._work = Workspace.for_system(self.system)

    def _restart(self, prior: Prior, old: LiveState) -> None:
        self.state = LiveState.at(self.system, prior.node_ns, prior.mean, prior.root, self.layout.linear_m)
        self.state.watches[: len(old.watches)] = old.watches.astype(WATCH)
        for key in ("rough_patience", "rejections"):
            self.state.progress[key] = old.progress[key]

    def _run(self, state: LiveState, readings: Records, outcomes: Records, keep: bool) -> tuple[int, int]:
        sky = self.layout.world.almanac.sky(state.progress["node_ns"][0], readings["time_ns"][-1])
        done, reason = 0, live.FULL
        while reason == live.FULL:
            nodes_ns, references = np.empty(_NODES_PER_CALL, np.int64), np.empty((_NODES_PER_CALL, len(state.root)))
            count, nodes, reason = live.advance(
                self._live_system, sky, state, self._work, readings[done:], outcomes[done:], nodes_ns, references
            )
            done += count
            if keep and nodes:
                self._guides += (Guide(nodes_ns[:nodes].copy(), references[:nodes].copy()),)
        return done, reason
