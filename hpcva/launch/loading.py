"""Import the numerics and read the input, which take most of a launch."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hpcva.libraries.watchdog import PYTHON_LIBRARIES, starting

_RARELY = 200_000  # new objects between two collections of garbage, where Python's own has 700


def numerics_loaded() -> bool:
    return "sympy" in sys.modules


@contextmanager
def loading_numerics() -> Iterator[None]:
    """Watch over the enclosed imports, and pause the garbage collector during the first of them.

    Modules last as long as the process, so the collector need never look at what they create.
    """
    pause_collector = gc.isenabled() and not numerics_loaded()
    if pause_collector:
        gc.disable()
    try:
        with starting(PYTHON_LIBRARIES):
            yield
    finally:
        if pause_collector:
            gc.freeze()
            gc.enable()


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Look for garbage less often, while a large model's many lasting objects are made."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and _RARELY)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
