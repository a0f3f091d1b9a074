"""Kernels that call kernels, and what is shown while they are compiled."""

import numpy as np

from streamod.numerics.compile_progress import PROGRESS
from streamod.numerics.jit import kernel


def test_a_callee_serves_each_type_and_python_too(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMOD_CACHE", str(tmp_path))
    shown = []
    with PROGRESS.shown_by(shown.append):
        assert kernel(both)(np.array([1.25]), np.array([2**60 + 1])) == (2.5, 2**61 + 2)
    assert twice(0.25) == 0.5
    fractions = [done for done in shown if done is not None]
    assert len(fractions) == 2
    assert 0 < fractions[0] <= fractions[1] < 1
    assert shown[-1] is None


@kernel
def twice(number):
    return 2 * number


def both(floats, integers):
    return twice(floats[0]), twice(integers[0])
