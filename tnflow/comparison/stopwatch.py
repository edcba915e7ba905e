"""Timing work on an engine, and finding how much of it is products and how much is splitting."""

from __future__ import annotations

import functools
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ..engine import Engine

MOST_REPEATS = 5
ENOUGH_SECONDS = 0.5


def repeated(engine: Engine, work: Callable[[], Any]) -> list[float]:
    """The seconds of each call, device work included. Short work is called several times."""
    seconds: list[float] = []
    while len(seconds) < MOST_REPEATS and sum(seconds) < ENOUGH_SECONDS:
        engine.synchronize()
        start = time.perf_counter()
        work()
        engine.synchronize()
        seconds.append(time.perf_counter() - start)
    return seconds


class _Overlay:
    """A namespace with some of its functions replaced."""

    def __init__(self, namespace: Any, **replaced: Any) -> None:
        vars(self).update(replaced, _namespace=namespace)

    def __getattr__(self, name: str) -> Any:
        return vars(self).setdefault(name, getattr(self._namespace, name))


@functools.cache
def clocked(engine: Engine) -> tuple[Engine, Counter[str]]:
    """A twin of the engine, and the nanoseconds that it has spent in "products" and in "splitting".

    The twin waits for the device around each such call. The sweeps need no hooks, and other runs pay nothing.
    """
    spent: Counter[str] = Counter()

    def timed(kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            engine.synchronize()
            start = time.perf_counter_ns()
            result = function(*args, **kwargs)
            engine.synchronize()
            spent[kind] += time.perf_counter_ns() - start
            return result

        return call

    twin = object.__new__(type(engine))
    vars(twin).update(vars(engine), xp=_Overlay(engine.xp, matmul=timed("products", engine.xp.matmul)))
    vars(twin)["bind_products"] = lambda table: timed("products", engine.bind_products(table))
    for name in ("matmul_into", "matmul_blocks", "combine_rows"):
        setattr(twin, name, timed("products", getattr(engine, name)))
    for name in ("svd", "eigh", "qr", "reveal_rank", "reveal_leading"):
        setattr(twin, name, timed("splitting", getattr(engine, name)))
    return twin, spent
