"""The start of the demo scenario, and what the engine alone makes of it."""

from functools import cache

import msgspec

from streamod.engine.engine import Engine
from streamod.simulation.demo import demo_scenario

scenario = cache(demo_scenario)


def measurements(count=300):
    return scenario().measurements[:count]


def engine_messages(records, config=None):
    engine = Engine(config or scenario().config)
    return engine.feed(records) + engine.finish()


def as_json(messages):
    return [msgspec.json.decode(msgspec.json.encode(message)) for message in messages]
