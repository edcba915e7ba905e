"""Keeping Python's cycle collector out of the sweeps.

Planning makes many small objects, and no cycle that holds an array. Left alone, the collector would spend a tenth of
a charged run on walking through them.
"""

from __future__ import annotations

import gc
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

PAUSE_SECONDS = 3.0


@contextmanager
def collector_paused() -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def seldom_collected(steps: Iterable[T]) -> Iterator[T]:
    """The same steps, with the collector let in only every few seconds. For loops that run to their end."""
    remaining = iter(steps)
    while True:
        with collector_paused():
            end = time.monotonic() + PAUSE_SECONDS
            for step in remaining:
                yield step
                del step  # or a state would be held beside the next one
                if time.monotonic() > end:
                    break
            else:
                return
