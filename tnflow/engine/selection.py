"""Finding engines through their entry points, and choosing the one that new objects live on."""

from __future__ import annotations

import copyreg
import os
import warnings
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, Token
from importlib.metadata import EntryPoint, entry_points

from .._checks import one_of, suggestion
from .probes import probe
from .protocol import Array, Engine, EngineError

DEFAULT = "numpy"

_chosen: ContextVar[Engine | None] = ContextVar("tnflow_engine", default=None)
_engines: dict[tuple[str, str], Engine] = {}


def installed_engines() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="tnflow.backends")}


def engine_class(name: str) -> type[Engine]:
    points, library = installed_engines(), name.partition(":")[0]
    if library not in points:
        raise ValueError(f"unknown engine {name!r}; {suggestion(library, sorted(points))}")
    try:
        return points[library].load()
    except EngineError:
        raise
    except Exception as error:  # a broken plug-in must not take the listing of the others with it
        raise EngineError(f"engine {name!r} cannot be loaded: {error}") from error


def engine_names() -> list[str]:
    """The full name of every installed engine and device, the default first, whether it can run or not."""
    names = []
    for library in sorted(installed_engines(), key=lambda library: (library != DEFAULT, library)):
        try:
            names += engine_class(library).names(library)
        except EngineError:
            names.append(library)
    return names


def get_engine(name: str, precision: str) -> Engine:
    """The one engine object for this name and precision."""
    if not isinstance(name, str):
        raise TypeError(f"an engine is chosen by its name, such as 'numpy' or 'torch:cuda', not {name!r}")
    one_of("precision (TNFLOW_PRECISION)", precision, ("double", "single"))
    if (name, precision) not in _engines:
        engine = engine_class(name).create(name, precision)
        probe(engine)
        copyreg.pickle(type(engine), lambda found: (get_engine, (found.name, found.precision)))
        # "cupy" and "cupy:0" are the same engine, and engines are compared by identity.
        _engines[name, precision] = _engines.setdefault((engine.name, precision), engine)
    return _engines[name, precision]


def _current_precision() -> str:
    chosen = _chosen.get()
    return chosen.precision if chosen else os.environ.get("TNFLOW_PRECISION", "").strip() or "double"


def current_engine() -> Engine:
    name = os.environ.get("TNFLOW_BACKEND", "").strip() or DEFAULT
    return _chosen.get() or get_engine(name, _current_precision())


def use_backend(name: str, precision: str | None = None) -> AbstractContextManager[Engine]:
    """Make the states and operators created inside a `with` block live on another engine.

    Args:
        name: "numpy", "torch", "torch:cuda[:N]", "torch:mps", "cupy[:N]", or an installed plug-in.
        precision: "double" or "single"; by default the current one.
    """
    return _Choice(get_engine(name, _current_precision() if precision is None else precision))


class _Choice:
    """Called like a setter, `use_backend` would leave the old engine and precision in force, so that warns."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._used = engine, False
        self._tokens: list[Token[Engine | None]] = []

    def __enter__(self) -> Engine:
        self._used = True
        self._tokens.append(_chosen.set(self._engine))
        return self._engine

    def __exit__(self, *exception: object) -> None:
        _chosen.reset(self._tokens.pop())

    def __del__(self) -> None:
        if not self._used:
            warnings.warn(
                "use_backend has no effect outside a `with` statement; for a whole program, set TNFLOW_BACKEND and "
                "TNFLOW_PRECISION",
                stacklevel=2,
            )


def beside(array: Array) -> AbstractContextManager[object]:
    """For work on a user's bare array: makes its device current, in a library that has a current device."""
    device: Array = getattr(array, "device", None)
    return device if hasattr(device, "use") else nullcontext()


def same_engine(first: Engine, second: Engine) -> None:
    if first is not second:
        raise ValueError(
            f"one argument lives on {first} and another on {second}; "
            f"move one with .to({first.name!r}, precision={first.precision!r})"
        )
