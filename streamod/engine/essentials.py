"""What any release, under any config, needs to take up a track: its state where its window begins, and the readings.

This is a stored format, made of plain values and arrays with named fields. Keys may be added; none may change.
"""

from contextlib import suppress
from typing import Any

import msgspec
import numpy as np

from streamod.engine.dispatcher import configured, new_follower
from streamod.engine.expectations import Member
from streamod.engine.hindsight import Sampler
from streamod.engine.layout import Channel, Layout
from streamod.engine.log import Log
from streamod.engine.maneuvers import NEVER
from streamod.engine.messages import Maneuver, Measurement, Message
from streamod.engine.onboard import OnboardTracker
from streamod.engine.sensors import BadMeasurement, find_sensor
from streamod.engine.track import Track
from streamod.engine.tracker import Tracker
from streamod.engine.window import Checkpoint, Window
from streamod.engine.world import World
from streamod.estimation.burn_search import Plan
from streamod.estimation.solver import Prior
from streamod.kernels import Records
from streamod.measurements.records import READING

Essentials = dict[str, Any]


def essentials(track: Track) -> Essentials:
    tracker, log = track.tracker, track.log
    window = tracker.window if isinstance(tracker, Tracker | OnboardTracker) else None
    return {
        "objects": tracker.names,
        "sensors": [(*sensor.key, sigmas) for sensor, sigmas in log.channels],
        "readings": log.readings(log.first),
        "first_needed": tracker.first - log.first,
        "waiting": track.waiting(),
        "anchor": window and _anchor(window),
        "plans": [(m, p.start_ns, p.duration_s, p.delta_v_m_s, p.sigma_m_s) for m, p in tracker.plans],
        "maneuvers": msgspec.json.encode(track.published()),
    }


def _anchor(window: Window) -> Essentials:
    anchor, layout = window.checkpoints[0], window.layout
    return {
        "time_ns": anchor.prior.node_ns,
        "seen_until_ns": -NEVER if window.guessed else window.seen_until_ns(anchor),
        "columns": anchor.columns,
        "mean": anchor.prior.mean,
        "root": anchor.prior.root,
        "nominals": {parameter.name: list(parameter.nominal) for parameter in layout.parameters},
        "guessed": window.guessed,
        "fallen": window.fallen,
    }


def taken_up(world: World, stored: Essentials) -> tuple[Track, list[Message]] | None:
    """The track filtered again, and what that changes of its maneuvers; None if the config no longer allows it."""
    names, anchor, log = stored["objects"], stored["anchor"], Log()
    by_forces = all(world.config.object(name).model == "forces" for name in names)
    onboard = world.config.engine.profile == "onboard"
    if len(names) > 1 and (onboard or not by_forces or len(set(map(world.groups.of, names))) > 1):
        return None
    readings = _readings(world, stored, log)
    if anchor is not None and by_forces:
        readings = readings[readings["time_ns"] >= anchor["time_ns"]]
        window = _window(world, names, anchor, log, readings)
        track = Track(
            OnboardTracker(world, log, names[0], window, None)
            if onboard
            else Tracker(world, log, names, window, Sampler(None)),
            max(anchor["time_ns"], anchor["seen_until_ns"]),
        )
    else:
        start, _ = configured(world, names[0])
        track = Track(new_follower(world, log, names[0], None if len(readings) else start, None))
    plans = {(member, plan[0]): Plan(*plan) for member, *plan in stored["plans"]}
    plans |= {(k, plan.start_ns): plan for k, name in enumerate(names) for plan in configured(world, name)[1]}
    track.tracker.plans = tuple((key[0], plans[key]) for key in sorted(plans, key=lambda key: key[1]))
    log.append(readings)
    return track, track.catch_up(msgspec.json.decode(stored["maneuvers"], type=list[Maneuver]))


def _readings(world: World, stored: Essentials, log: Log) -> Records:
    """In time order, without those of sensors that the config no longer has. The others become the log's channels."""
    numbers = np.full(len(stored["sensors"]), -1)
    for old, (name, type_, observer, second, sigmas) in enumerate(stored["sensors"]):
        with suppress(BadMeasurement):
            sensor = find_sensor(world.config, Measurement(name, "", type_, 0.0, observer, second_observer=second))
            if set(sensor.objects) <= set(stored["objects"]):
                numbers[old] = len(log.channels)
                log.channels.append(Channel(sensor, sigmas))
    parts = stored["readings"][stored["first_needed"] :], stored["waiting"]
    readings = np.zeros(sum(map(len, parts)), READING)
    for field in parts[0].dtype.names:
        readings[field] = np.concatenate([part[field] for part in parts])
    readings["channel"] = numbers[readings["channel"]]
    readings = readings[readings["channel"] >= 0]
    return readings[np.argsort(readings["time_ns"], kind="stable")]


def _window(world: World, names: tuple[str, ...], anchor: Essentials, log: Log, readings: Records) -> Window:
    """A parameter to which the config now gives another value starts afresh from that."""
    members = tuple(Member.of(name, anchor["mean"][6 * k : 6 * k + 6]) for k, name in enumerate(names))
    layout = Layout(world, members, tuple(log.channels)).covering(readings)
    same = {each.name for each in layout.parameters if anchor["nominals"].get(each.name) == list(each.nominal)}
    kept = [k for k, (name, _) in enumerate(anchor["columns"]) if name in same]
    prior = Prior(anchor["time_ns"], anchor["mean"][kept], np.ascontiguousarray(anchor["root"][:, kept]))
    prior = layout.conform(tuple(anchor["columns"][k] for k in kept), prior)
    window = Window(log, layout, Checkpoint(0, layout.columns, prior), anchor["guessed"])
    window.fallen = anchor["fallen"]
    return window
