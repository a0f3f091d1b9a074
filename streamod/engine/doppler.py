"""When Doppler from a free-running oscillator may be taken as evidence of a burn.

A pass shows two numbers, when the satellite was nearest and how near, and some burn always fits those. A wrong time
tag, another signal or a transmitter that restarts is likelier. So it takes two passes in a row that disagree with the
orbit.
"""

import numpy as np

from streamod.engine.passes import Pass, belonging
from streamod.engine.window import Window
from streamod.estimation.spells import spell_factors

_RECENT_READINGS = 12
_WILD_FACTOR = 25.0  # a wander of five sigmas
_REJECTED_SHARE = 0.3


def is_doppler_alone(window: Window) -> bool:
    recent = window.log.readings(max(window.first, window.index - _RECENT_READINGS), window.index)
    return bool(window.layout.passes) and bool(np.isin(recent["channel"], window.layout.channels_with_passes).all())


def disagreeing_since_ns(window: Window) -> int | None:
    """The start of a run of two or more such passes, which ends with the present one or the one before."""
    run: list[Pass] = []
    for back, each in enumerate(sorted(window.layout.passes, reverse=True)):
        if _disagrees(window, each):
            run.append(each)
        elif back:
            break
    return run[-1].start_ns if len(run) > 1 else None


def _disagrees(window: Window, own: Pass) -> bool:
    readings, system = window.log.readings(window.first, window.index), window.system
    if not (inside := belonging(window.layout.passes, own, readings)).any():
        return False
    wander = system.column_noises[system.channels["wobble_column"][own.channel]]
    wild = spell_factors(window.spells, readings["time_ns"][inside], wander) > _WILD_FACTOR
    return bool(np.mean(wild | ~window.verdicts()[inside]) > _REJECTED_SHARE)
