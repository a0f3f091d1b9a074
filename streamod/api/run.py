"""A run's results: made by `replay`, or found in a folder by `open_run`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from streamod.api import plots
from streamod.api.arguments import ConfigLike, PathLike, as_config, chosen, within
from streamod.api.collector import Collector
from streamod.api.orbit import Orbit
from streamod.api.progress import progress_bar
from streamod.api.reading import Data, opened, paths_in
from streamod.api.refusals import refusal_table, refusal_text, warn_of
from streamod.api.states import States
from streamod.api.table import Table, html_table, text_column, time_column
from streamod.config import Config
from streamod.earth.time import NEVER
from streamod.engine.dispatcher import Dispatcher
from streamod.engine.engine import checked_context, with_gnss_products
from streamod.engine.setup.context import Context
from streamod.engine.trackers.ephemeris import EphemerisSegment
from streamod.formats.hints import Hints
from streamod.formats.run_file import RUN_FILE, read_run, write_run
from streamod.formats.state_folder import is_state_folder, last_configuration
from streamod.messages import Message
from streamod.prediction.composite import CompositeOrbit
from streamod.prediction.tabulated import part_of
from streamod.reporting import results
from streamod.reporting.report.sources import OutputFolder, StateFolder
from streamod.reporting.summary import event_counts_text, position_sigma_m
from streamod.service.replay import Output, Step, own_journal, published, write_results
from streamod.service.smoothed import composite_orbit

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Run:
    """All that came of tracking, as columns. `replay`, `open_run` and `Fit.run` give one.

    Printed, or as a notebook cell's result, it shows a summary. Where a method takes an `object`, that may be left
    out if there is only one. The plots are Plotly figures, which need no network.
    """

    def __init__(
        self,
        context: Context,
        collect: Callable[[], Collector],
        latest: dict[str, results.Orbit],
        compose: Callable[[results.Orbit], CompositeOrbit],
    ) -> None:
        self._context = context
        self._collect = collect
        self._latest = latest
        self._compose = compose

    @property
    def config(self) -> Config:
        """The one that it ran under."""
        return self._context.config

    @property
    def objects(self) -> list[str]:
        """The names of those that have an orbit."""
        return sorted(self._latest)

    @property
    def estimates(self) -> States:
        """Each state as it was published live, with `object`, `status`, `confidence` and `maneuver_probability`.

        Until an object has a first orbit, its status is `acquiring` and its state may be mere zeros.
        """
        return self._collected.estimates()

    @property
    def residuals(self) -> Table:
        """Observed minus predicted, before each update, with a row for each component.

        The columns are `time`, `object`, `observer`, `type`, `component`, `residual`, `sigma`, `unit` and `accepted`;
        and if there is raw GNSS, `elevation_deg`, which is NaN for other types.
        """
        return self._collected.residuals()

    @property
    def maneuvers(self) -> Table:
        """The last word on each burn that was not withdrawn.

        The columns are `object`, `id`, `status`, `start`, `end`, `delta_v_rtn` and `delta_v_sigma_rtn` (n x 3, m/s),
        `duration_s` and `duration_sigma_s`.
        """
        return self._collected.maneuvers()

    @property
    def events(self) -> Table:
        """`time`, `object`, `observer`, `event`, `text`, `probability`, `value` and `sigma`."""
        return self._collected.events()

    @property
    def parameters(self) -> Table:
        """The latest biases, noises and force parameters: `time`, `object`, `name`, `component`, `value`, `sigma`."""
        return self._collected.parameters()

    @property
    def refusals(self) -> Table:
        """The records that were not used: `source`, `object`, `reason` and `input`."""
        return refusal_table(self._collected.refusals)

    def orbit(self, object: str | None = None) -> Orbit:
        """An object's orbit: smoothed where there is data, and predicted beyond."""
        return Orbit(self._compose(self._latest[self._name(object)]))

    def plot_residuals(self, object: str | None = None) -> "Figure":
        """A panel for each component, with each observer's residuals, those that were rejected, and ±3 sigma."""
        residuals = self.residuals
        name = chosen(object, set(residuals.object), "object with residuals")
        return plots.residual_figure(name, residuals[residuals.object == name])

    def plot_uncertainty(self, object: str | None = None) -> "Figure":
        """The live estimates' position sigma along R, T and N."""
        name = self._name(object)
        return plots.uncertainty_figure(name, self._estimates_of(name))

    def plot_maneuvers(self, object: str | None = None) -> "Figure":
        """Each burn's Δv along R, T and N with ±1 sigma, over the probability of a burn as it was published."""
        name = self._name(object)
        maneuvers = self.maneuvers
        return plots.maneuver_figure(name, maneuvers[maneuvers.object == name], self._estimates_of(name))

    def plot_ground_track(self, object: str | None = None) -> "Figure":
        """The smoothed orbit over a map, with the stations and the places of the estimates."""
        name = self._name(object)
        return plots.ground_track_figure(self._context, self._compose(self._latest[name]), self._estimates_of(name))

    def __repr__(self) -> str:
        return "\n".join([repr(self._overview()).rpartition("\n")[0], *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = escape("\n".join(self._remarks()))
        return f"{html_table(self._overview()._cells())}<pre>{remarks}</pre>"

    @cached_property
    def _collected(self) -> Collector:
        collected = self._collect()
        warn_of(collected.refusals, "The run's .refusals has them all.")
        return collected

    def _name(self, object: str | None) -> str:
        listed = self._context.names.object(object) if isinstance(object, str) else object
        return chosen(listed, self._latest, "object with an orbit", "; the run's .events and .refusals may say why")

    def _estimates_of(self, name: str) -> States:
        """Without those from before its first orbit."""
        estimates = self.estimates
        return estimates[np.flatnonzero((estimates.object == name) & estimates.velocity.any(axis=1))]

    def _overview(self) -> Table:
        summary = self._collected.summary
        names = self.objects
        estimates = [self._latest[name].estimate for name in names]
        used = dict.fromkeys(names, 0)
        rejected = dict.fromkeys(names, 0)
        for (name, _, _), sensor in summary.sensors.items():
            if name in used:
                used[name] += sensor.used
                rejected[name] += sensor.rejected
        burners = [each.object for each in summary.maneuvers]
        clock = self._context.clock
        return Table(
            {
                "object": text_column(names),
                "status": text_column([each.status for each in estimates]),
                "last estimate": time_column(clock, [clock.parse(each.time) for each in estimates]),
                "sigma (m)": np.array([round(position_sigma_m(each), 2) for each in estimates]),
                "used": np.array(list(used.values())),
                "rejected": np.array(list(rejected.values())),
                "maneuvers": np.array([burners.count(name) for name in names]),
            }
        )

    def _remarks(self) -> list[str]:
        collected = self._collected
        remarks = [] if self._latest else ["No object has an orbit."]
        if collected.summary.event_counts:
            remarks.append(event_counts_text(collected.summary.event_counts))
        if collected.refusals:
            remarks.append(refusal_text(collected.refusals))
        return remarks


def replay(
    data: Data,
    config: ConfigLike = None,
    *,
    out: PathLike | None = None,
    step_s: float = 10.0,
    object: str | None = None,
    observer: str | None = None,
    progress: bool | None = None,
) -> Run:
    """Track every object through its measurements, as `streamod replay` does. Refusals give a `RefusalWarning`.

    Args:
        data: What `read` gives, or anything that it takes. It is taken in its own order, as if it arrived so.
        config: As for `read`. Fixes need none, and nor does a state folder, which has its own.
        out: A folder in which to write what the command would, for `open_run`, `streamod report` and the rest.
        step_s: The seconds between the states of the smoothed orbit, which `Orbit.at` interpolates.
        object: As for `read`.
        observer: As for `read`.
        progress: As for `read`.
    """
    given = None if config is None else as_config(config)
    step_s = within("step_s", step_s, 1e-3, 1e6)
    paths = paths_in(data) or []
    if own := own_journal(paths, given):
        with progress_bar("replaying", progress):
            return _replayed(_last_context(paths[0]), own[1].steps(None), step_s, out)
    context = with_gnss_products(checked_context(as_config(given)))
    hints = Hints(config=context.config, object=object, observer=observer)
    with opened(data, hints) as feed, progress_bar("replaying", progress, feed.fraction_read):
        return _replayed(context, ((0.0, batch) for batch in feed.batches), step_s, out)


def open_run(folder: PathLike, config: ConfigLike = None, *, progress: bool | None = None) -> Run:
    """Open the folder of a replay or a fit, or the state folder of a service, which may be running.

    The orbits are those of this moment. The tables are read on first use; for a state folder, that means tracking
    through its journal again.

    Args:
        folder: The `--out` of `replay` or `fit`, or the `--state` of `serve`.
        config: Needed only if the folder holds none.
        progress: As for `read`.
    """
    path = Path(folder).resolve()
    latest = results.latest_orbits(path)
    context = _last_context(path) if config is None else checked_context(as_config(config))

    def collect() -> Collector:
        collector = Collector(context)
        with progress_bar("reading", progress):
            for messages in _messages_in(path, context):
                collector.add(messages)
        return collector

    return Run(context, collect, latest, partial(composite_orbit, path, context))


def run_of(context: Context, outputs: Iterable[Output]) -> Run:
    """One that is held in memory."""
    collector = Collector(context)
    smoothed = defaultdict[str, list[EphemerisSegment]](list)
    for answers, taken_back, ephemeris in outputs:
        collector.add(answers.messages())
        for name, time in taken_back.items():
            _take_back(smoothed[name], context.clock.parse(time) if time else -NEVER)
        for name, times, states, covariances in ephemeris:
            times_ns = np.array([context.clock.parse(time) for time in times], np.int64)
            if smoothed[name] and smoothed[name][-1].times_ns[-1] > times_ns[0]:
                _take_back(smoothed[name], times_ns[0])
            smoothed[name].append(EphemerisSegment.of(name, times_ns, states, covariances))

    def compose(orbit: results.Orbit) -> CompositeOrbit:
        return CompositeOrbit(context, *orbit, partial(_reaching, smoothed[orbit.estimate.object]))

    return Run(context, lambda: collector, _latest_orbits(collector), compose)


def _last_context(folder: Path) -> Context:
    """A state folder holds its tables too, whose files may be gone."""
    if is_state_folder(folder) and (configuration := last_configuration(folder)):
        return configuration.context
    if (stored := read_run(folder)) is None:
        raise ValueError(f"{folder} has no {RUN_FILE}, so give config=")
    return checked_context(stored.config)


def _messages_in(folder: Path, context: Context) -> Iterable[Sequence[Message]]:
    if own := own_journal([folder], None):
        return (output.answers.messages() for output in published(Dispatcher(context), own[1].steps(None)))
    return (StateFolder if is_state_folder(folder) else OutputFolder)(folder, context).messages()


def _replayed(context: Context, steps: Iterable[Step], step_s: float, out: PathLike | None) -> Run:
    outputs = published(Dispatcher(context, step_s), steps)
    run = run_of(context, outputs) if out is None else _written(context, outputs, Path(out).resolve())
    _ = run._collected  # so that it warns now
    return run


def _written(context: Context, outputs: Iterable[Output], folder: Path) -> Run:
    folder.mkdir(parents=True, exist_ok=True)
    write_run(folder, "replay", context.config)
    collector = Collector(context)
    write_results(outputs, folder, lambda answers: collector.add(answers.messages()))
    return Run(context, lambda: collector, _latest_orbits(collector), partial(composite_orbit, folder, context))


def _latest_orbits(collector: Collector) -> dict[str, results.Orbit]:
    latest = collector.summary.latest
    return {name: results.Orbit(latest[name], collector.latest_parameters.get(name)) for name in latest}


def _take_back(segments: list[EphemerisSegment], from_ns: int) -> None:
    """Remove the states from a time on, which late data or a command has changed."""
    while segments and segments[-1].times_ns[0] >= from_ns:
        segments.pop()
    if segments:
        segments[-1] = part_of(segments[-1], segments[-1].times_ns < from_ns)


def _reaching(segments: Sequence[EphemerisSegment], start_ns: int, end_ns: int) -> list[EphemerisSegment]:
    """Those that reach into a span, with one more on each side, in case their states are far apart."""
    first = sum(segment.times_ns[-1] < start_ns for segment in segments)
    end = sum(segment.times_ns[0] <= end_ns for segment in segments)
    return list(segments[max(first - 1, 0) : end + 1])
