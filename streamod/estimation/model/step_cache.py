"""The integrator's latest steps, so that none is taken twice: hypotheses are often linearised about one trajectory.

A step's path is a function of its key alone. So the cache changes no result, and is no part of any track's state.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from streamod.dynamics.step import PATH_SHAPE, QUANTITIES
from streamod.earth.environment import Environment
from streamod.numerics.jit import Floats, Integers, Records, kernel

KEY_SIZE = 4 + 6 + QUANTITIES  # the model, the member and both times; the state; the force parameters
_STEPS = 2**13  # 27 MB: twice the steps of a long window in a low orbit
_BUCKETS_PER_STEP = 8
_MIXER = 0x2545F4914F6CDD1D  # any odd number with many bits set

_in_use = threading.Lock()


class StepCache(NamedTuple):
    model: int  # stands for the environment and the spacecraft
    stored: Integers  # the count of steps so far, of which the oldest give way
    buckets: Integers  # by a key's hash, where its step would be
    keys: Integers
    paths: Floats


_NONE = np.zeros(0, np.int64)
NO_STEP_CACHE = StepCache(0, _NONE, _NONE, _NONE.reshape(0, KEY_SIZE), np.zeros((0, *PATH_SHAPE)))


@contextmanager
def step_cache(environment: Environment, spacecraft: Records) -> Iterator[StepCache]:
    """The process has one. Kernels run without the GIL, so a thread that finds it in use goes without."""
    if not _in_use.acquire(blocking=False):
        yield NO_STEP_CACHE
        return
    try:
        yield StepCache(hash((environment.serial, spacecraft.tobytes())), *_arrays())
    finally:
        _in_use.release()


@functools.cache
def _arrays() -> tuple[Integers, Integers, Integers, Floats]:
    buckets, keys = np.zeros(_BUCKETS_PER_STEP * _STEPS, np.int64), np.zeros((_STEPS, KEY_SIZE), np.int64)
    return np.zeros(1, np.int64), buckets, keys, np.zeros((_STEPS, *PATH_SHAPE))


@kernel
def recall(
    cache: StepCache,
    member: int,
    start_ns: int,
    end_ns: int,
    state: Floats,
    offsets: Floats,
    key: Integers,
    path: Floats,
) -> bool:
    """Fill `key` for a step without thrust; and `path` too, if that step is known."""
    key[0], key[1], key[2], key[3] = cache.model, member, start_ns, end_ns
    for k in range(6):
        key[4 + k] = np.float64(state[k]).view(np.int64)
    for q in range(QUANTITIES):
        key[10 + q] = np.float64(offsets[q]).view(np.int64)
    place = cache.buckets[_bucket(cache, key)]
    for k in range(KEY_SIZE):
        if cache.keys[place, k] != key[k]:
            return False
    _copy(cache.paths[place], path)
    return True


@kernel
def remember(cache: StepCache, key: Integers, path: Floats) -> None:
    place = cache.stored[0] % len(cache.keys)
    cache.stored[0] += 1
    cache.buckets[_bucket(cache, key)] = place
    for k in range(KEY_SIZE):
        cache.keys[place, k] = key[k]
    _copy(path, cache.paths[place])


@kernel
def _bucket(cache: StepCache, key: Integers) -> int:
    mixed = 0
    for word in key:
        mixed = (mixed ^ word ^ (mixed >> 29)) * _MIXER
    return (mixed >> 32) % len(cache.buckets)


@kernel
def _copy(source: Floats, path: Floats) -> None:
    for power in range(PATH_SHAPE[0]):
        for axis in range(3):
            for q in range(QUANTITIES):
                path[power, axis, q] = source[power, axis, q]
