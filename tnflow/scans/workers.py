"""Running the points of a scan here, on an executor, or on a Dask cluster."""

from __future__ import annotations

import concurrent.futures
import contextlib
import importlib
import inspect
import os
import pickle
import sys
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .._checks import install_line
from ..chain.arrays import on_host
from ..engine import Engine, EngineError, current_engine, installed_engines, use_backend
from ..engine.selection import engine_class
from ..engine.threads import one_blas_thread

Points = dict[int, dict[str, Any]]
Outcome = tuple[Any, str | None]  # the value, or the traceback as text: an exception may not survive pickling
Outcomes = Generator[tuple[int, Outcome], None, None]


@dataclass(frozen=True)
class _Job:
    """What a worker needs beside the point."""

    function: Callable[..., Any] | bytes
    backend: str
    precision: str
    threads: int | None
    forked: bool = False

    def run(self, point: dict[str, Any]) -> Outcome:
        try:
            if self.forked:
                _after_fork(self.backend, os.getpid())
            function = pickle.loads(self.function) if isinstance(self.function, bytes) else self.function
            with use_backend(self.backend, self.precision) as engine, _at_most(self.threads, engine):
                value = function(**point)
                keeps_masks = isinstance(value, np.ndarray | list | tuple)
                return value if keeps_masks else on_host("the value of a point", value), None
        except Exception:
            return None, traceback.format_exc()


@cache
def _after_fork(backend: str, _pid: int) -> None:
    """Once in each worker. The function may choose another engine, whose library the parent has used directly."""
    for name in {backend, *(library for library in installed_engines() if library in sys.modules)}:
        with contextlib.suppress(EngineError):
            engine_class(name).after_fork()


@contextlib.contextmanager
def _at_most(threads: int | None, engine: Engine) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threads == 1:  # points may share this process, and BLAS has one limit for all of them
            stack.enter_context(one_blas_thread())
        if threads is not None:
            with engine.scope(2**20):
                pass  # a library may set up its pool on first use in each thread, which would undo the limit
            pools = ThreadpoolController()
            for pool in pools.info():
                if pool["num_threads"] > threads:
                    stack.enter_context(pools.select(filepath=pool["filepath"]).limit(limits=threads))
        yield


def dispatcher(function: Callable[..., Any], executor: Any) -> Callable[[Points], Outcomes]:
    """What runs points and yields their outcomes as they finish. Closing it cancels those that still wait."""
    engine = current_engine()
    job = partial(_Job, backend=engine.name, precision=engine.precision)
    if executor is None:
        return partial(_in_turn, job(function, threads=None))
    if isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ())):
        return partial(_holding_blas, _on_dask, executor, job(function, threads=1))
    if isinstance(executor, concurrent.futures.ProcessPoolExecutor):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        share = max(1, cores // getattr(executor, "_max_workers", cores))
        return partial(
            _on_executor, executor, job(_pickled(function), threads=share, forked=_forks(executor, engine, share))
        )
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor, such as a ProcessPoolExecutor, or a Dask Client, "
            f"not {executor!r}"
        )
    return partial(_holding_blas, _on_executor, executor, job(function, threads=1))


def _forks(executor: Any, engine: Engine, share: int) -> bool:
    """Whether the workers are forks of this process, which neither a GPU nor OpenMP's threads survive."""
    context = getattr(executor, "_mp_context", None)
    if context is None or context.get_start_method() != "fork":
        return False
    remedy = 'make the pool with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))'
    with engine.scope(1):
        on_gpu = "cpu" not in str(getattr(engine.upload(np.zeros(1, engine.host_real)), "device", "cpu")).lower()
    if on_gpu and not getattr(executor, "_processes", None):  # workers that already run may be older than the engine
        raise ValueError(f"this pool forks its workers, and {engine.name} cannot be used after a fork; {remedy}")
    loses_threads = inspect.getattr_static(engine, "after_fork") is not vars(Engine)["after_fork"]
    if share > 1 and loses_threads and not on_gpu:
        message = f"this pool forks its workers, so {engine.name} gets one thread in each, not {share}; {remedy}"
        warnings.warn(message, UserWarning, stacklevel=4)
    return True


def _pickled(function: Callable[..., Any]) -> bytes:
    """cloudpickle, if it is installed, also carries lambdas and the functions of a notebook."""
    with contextlib.suppress(ImportError, pickle.PicklingError, TypeError):
        return importlib.import_module("cloudpickle").dumps(function)
    try:
        return pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"the function cannot be sent to other processes ({error}); define it with def at the top level of a "
            f"file. Lambdas and nested functions need cloudpickle: {install_line('dask')}"
        ) from None


def _holding_blas(run: Callable[..., Outcomes], *arguments: Any) -> Outcomes:
    """The workers may be threads of this process, and only the thread that first limited OpenBLAS can do so again."""
    with one_blas_thread():
        yield from run(*arguments)


def _in_turn(job: _Job, points: Points) -> Outcomes:
    for k, point in points.items():
        yield k, job.run(point)


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:  # the worker died, or the value could not travel
        return None, "".join(traceback.format_exception(error))


def _on_executor(executor: Any, job: _Job, points: Points) -> Outcomes:
    futures: dict[Any, int] = {}
    try:
        for k, point in points.items():
            try:
                future = executor.submit(job.run, point)
            except concurrent.futures.BrokenExecutor as error:  # earlier points may have finished
                future = concurrent.futures.Future()
                future.set_exception(error)
            futures[future] = k
        for future in concurrent.futures.as_completed(list(futures)):
            yield futures.pop(future), _outcome(future)
    finally:
        for future in futures:
            future.cancel()


def _on_dask(client: Any, job: _Job, points: Points) -> Outcomes:
    distributed, lost = sys.modules["distributed"], []
    # Inside a partial, Dask does not read a tuple among the parameters as a task.
    futures = {client.submit(partial(job.run, point), pure=False): k for k, point in points.items()}
    try:
        for future in distributed.as_completed(list(futures), loop=client.loop):
            k = futures.pop(future)
            if (
                len(points) > 1
                and future.status == "error"
                and isinstance(future.exception(), distributed.KilledWorker)
            ):
                lost.append(k)
            else:
                yield k, _outcome(future)
            future.release()
    finally:
        if futures and client.status == "running":
            client.cancel(list(futures))
    # Dask blames every point that was queued on a dying worker. Alone, only the guilty one fails again.
    for k in lost:
        yield from _on_dask(client, job, {k: points[k]})
