"""The interpreter's settings for a process that streamod has to itself."""

import gc
import sys


def tune_interpreter() -> None:
    """Call it once the slow imports are done."""
    gc.freeze()  # numba's heap would make each full collection a pause of a tenth of a second
    gc.set_threshold(50_000)  # a batch allocates thousands of short-lived lists, and none is in a cycle
    sys.setswitchinterval(0.0002)  # a thread waits this long for a busy one after every system call and kernel
