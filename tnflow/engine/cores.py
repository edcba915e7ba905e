"""Sharing charge blocks out among the cores, in place of BLAS's own threads, which gain little on small blocks.

It takes as many threads as the user has given BLAS, and holds BLAS to one meanwhile. Wherever that is held to one
already, as in the workers of a scan, nothing is shared. The threads end with the sweep, so none meets a fork.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from .threads import blas_threads, more_blas_threads, one_blas_thread

T = TypeVar("T")

# Waking a thread, and passing the interpreter's lock to and fro, takes about as long as this many multiply-adds.
WORK_FOR_A_THREAD = 4_000_000
# One factorisation of this many multiply-adds gains from BLAS's threads.
WORK_FOR_BLAS = 2e9
PASS_COST = 12  # in multiply-adds, of reading and writing one number
_RANKS_ON_THIS_NODE = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"


class _Team(threading.local):
    size = 1
    helpers: Any = None


_team = _Team()


def _fair_share() -> int:
    """MPI ranks that were given no thread count would each take the whole node."""
    ranks = max([int(text) for name in _RANKS_ON_THIS_NODE if (text := os.environ.get(name, "")).isdecimal()] or [1])
    return max(1, (os.cpu_count() or 1) // ranks) if ranks > 1 else 2**20


@contextmanager
def sharing_cores() -> Iterator[None]:
    size = min(blas_threads(), _fair_share())
    with one_blas_thread():
        if size == 1:
            yield
            return
        with ThreadPoolExecutor(size - 1, "tnflow") as _team.helpers:
            _team.size = size
            try:
                yield
            finally:
                _team.size = 1


def team_size() -> int:
    return _team.size


def threads_for(work: float) -> int:
    """How many threads so many multiply-adds repay."""
    return max(1, min(_team.size, int(work / WORK_FOR_A_THREAD)))


def shared(function: Callable[[Any], T], jobs: Sequence[Any], cost: Callable[[Any], float]) -> list[T]:
    """[function(job) for job in jobs], the dearest first. `cost` is in multiply-adds."""
    if _team.size == 1:
        return list(map(function, jobs))
    costs = list(map(cost, jobs))
    threads = min(threads_for(sum(costs)), len(jobs))
    return in_team(function, jobs, costs, threads) if threads > 1 else list(map(function, jobs))


def in_team(function: Callable[[Any], T], jobs: Sequence[Any], costs: Sequence[float], threads: int) -> list[T]:
    """Each thread, this one included, takes the next job when it is free."""
    size, waiting = _team.size, deque(sorted(range(len(jobs)), key=costs.__getitem__))
    results: list[Any] = [None] * len(jobs)

    def work() -> None:
        while True:
            try:
                number = waiting.pop()
            except IndexError:
                return
            results[number] = function(jobs[number])

    helping = [_team.helpers.submit(work) for _ in range(threads - 1)]
    _team.size = 1  # a job shares nothing out in its turn
    try:
        work()
    finally:
        _team.size = size
        waiting.clear()
        started = [future for future in helping if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return results


def threads_for_vectors(vector: Any, count: int) -> int:
    """How many threads a pass over `count` flat arrays like this one repays."""
    return 1 if _team.size == 1 else threads_for(PASS_COST * count * vector.nbytes / 8)


def in_slices(function: Callable[..., T], *vectors: Any) -> list[T]:
    """function(*vectors) for flat arrays of one length, on a slice of them for each thread."""
    if (threads := threads_for_vectors(vectors[0], len(vectors))) == 1:
        return [function(*vectors)]
    length = vectors[0].shape[0]
    step = -(-length // threads)
    parts = [slice(start, start + step) for start in range(0, length, step)]
    return in_team(lambda part: function(*[v[part] for v in vectors]), parts, [1] * len(parts), len(parts))


def by_blocks(function: Callable[..., T], weight: float, blocks: Sequence[Any], *others: Iterable[Any]) -> list[T]:
    """list(map(function, blocks, *others)), where each call costs `weight` times a product of its block's size.

    A large block that would keep the other threads waiting goes first, with BLAS's own threads.
    """
    if _team.size == 1:
        return list(map(function, blocks, *others))
    jobs = list(zip(blocks, *others))
    costs = [weight * block.nbytes / 8 * (min(block.shape) + 30) for block in blocks]
    too_long = max(WORK_FOR_BLAS, 2 * sum(costs) / _team.size)
    alone = [k for k, cost in enumerate(costs) if cost >= too_long]
    with more_blas_threads(_team.size) if alone else nullcontext():
        found = {k: function(*jobs[k]) for k in alone}
    rest = [k for k in range(len(jobs)) if k not in found]
    found.update(zip(rest, shared(lambda k: function(*jobs[k]), rest, costs.__getitem__)))
    return [found[k] for k in range(len(jobs))]
