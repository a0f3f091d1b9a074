"""What the tests for each cause are given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamod.engine.ingest.sensors import Sensor
from streamod.engine.trackers.anomaly import Anomaly, Burns
from streamod.engine.trackers.windowed.anomalies.history import History
from streamod.engine.trackers.windowed.anomalies.span import Anomalies, Hypothesis, Reference, Span
from streamod.estimation.maneuver.sensitivity import Sensitivity
from streamod.numerics.jit import Flags, Floats


@dataclass(frozen=True)
class Question:
    """Given the anomalies of `base`, what one more would explain the span?"""

    span: Span
    base: Hypothesis  # linearised but not edited: it uses the suspect observations
    accepted: Flags  # the edit flags if there is no further anomaly
    member: int
    earliest_ns: int  # of a change in the motion
    history: History
    previous: Burns | None  # the last fit of a burn to this question
    alarmed: bool

    @property
    def anomalies(self) -> Anomalies:
        return self.base.anomalies

    @property
    def now_ns(self) -> int:
        return self.span.window.last_ns

    @property
    def period_s(self) -> float:
        return self.base.layout.members[self.member].period_s

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.base.solution, self.member)

    @cached_property
    def suspects(self) -> Flags:
        return self.base.solution.used & ~self.accepted

    @cached_property
    def first_suspect(self) -> int:
        """If there is none, the last observation."""
        return int(np.argmax(self.suspects)) if self.suspects.any() else len(self.suspects) - 1

    @cached_property
    def misses_m(self) -> Floats:
        """Each suspect row's residual as a distance."""
        solution = self.base.solution
        rows = self.suspects[solution.model.rows.observations]
        return np.asarray(np.abs(solution.model.rows.residuals[rows]) / solution.model.rows.gradients_per_m[rows])

    @cached_property
    def nonlinearity(self) -> float:
        """The suspects' second-order terms over their first, c d² / (g d): about the miss d over the range."""
        rows = self.base.solution.model.rows
        suspect = self.suspects[rows.observations]
        ratios = rows.curvatures_per_m2[suspect] * self.misses_m / rows.gradients_per_m[suspect]
        largest = np.zeros(len(self.suspects))  # of each observation's rows
        np.maximum.at(largest, rows.observations[suspect], ratios)
        return float(np.median(largest[self.suspects])) if len(ratios) else 0.0

    def sensor(self, channel: int) -> Sensor:
        return self.base.layout.channels[channel].sensor

    def channels_by_observer(self) -> dict[str | None, tuple[int, ...]]:
        """The member's channels, for each observer in the span; a receiver on board is the observer None.

        Raw GNSS is left out: a fault of all its signals is its clock's, and that of one satellite is edited out.
        """
        heard = {self.sensor(channel).observer for channel in np.unique(self.span.observations["channel"]).tolist()}
        groups: dict[str | None, tuple[int, ...]] = {}
        for index, member in enumerate(self.base.solution.system.channels["member"].tolist()):
            observer = self.sensor(index).observer
            if member == self.member and observer in heard and not self.sensor(index).kind.is_gnss:
                groups[observer] = (*groups.get(observer, ()), index)
        return groups

    def of_channels(self, channels: tuple[int, ...]) -> Flags:
        return np.asarray(np.equal.outer(channels, self.span.channels).any(axis=0))

    def rate_per_s(self, cause: str, interval_s: float, observer: str | None = None) -> float:
        return self.history.rate_per_s(cause, self.member, observer, interval_s, self.now_ns)

    def solved(
        self, anomaly: Anomaly, explained: Flags | None = None, reference: Reference | None = None
    ) -> Hypothesis:
        """With one more anomaly, starting from the suspects that it `explained`: by default, all of them."""
        used = self.base.solution.used
        if explained is not None:
            used = used & (self.accepted | explained)
        return self.span.solved((*self.anomalies, anomaly), reference or self.base.linearised_about, used)
