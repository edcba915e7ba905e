"""Digests of everything that a function can be seen to depend on, by which stale points of a scan are noticed."""

from __future__ import annotations

import contextlib
import copy
import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib.util
import inspect
import sys
import threading
import types
from collections.abc import Iterator, Mapping, Set
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ..algorithms.methods import DMRG, Integrator
from ..chain.arrays import host_array
from ..chain.operators.mpo import MPO, form_of
from ..chain.operators.opsum import OpSum
from ..chain.operators.sparse import SparseArrays
from ..chain.sites.site import Chain, Site
from ..chain.states.mps import MPS, tensors_of
from ..engine import Engine
from .libraries import is_library, is_library_module

MOST_VALUES = 300_000  # beyond these, and beyond this depth, the rest counts as unseen
MOST_DEPTH = 60
LISTED_UP_TO = 64  # the parts of a larger container share one digest
_LOCKS = type(threading.Lock()), type(threading.RLock())
Parts = list[tuple[str, Any]]  # each part of a value, with the way to it


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]


def code_text(item: Any) -> str:
    """Without line numbers, so that comments and moves do not count."""
    if isinstance(item, types.CodeType):
        return repr([item.co_code, item.co_names, *map(code_text, item.co_consts)])
    return repr(sorted(map(repr, item)) if isinstance(item, frozenset) else item)


class Fingerprint:
    """What a function depends on before its first call, less whatever its calls then change.

    That which it changes itself is a log, a counter or a cache, and says nothing about its settings.

    Attributes:
        digests: by the way to each value, such as "f > build > params['J']".
        unseen: the ways to the values that cannot be looked into.
    """

    def __init__(self, function: Any, name: str) -> None:
        self._function, self._name = function, name
        self._kept: dict[int, tuple[Any, str]] = {}
        self._logs: set[str] = set()
        walk = _Walk(function, name, self._kept, self._logs)
        self.digests, self.unseen = walk.digests, walk.unseen

    def forget_changed(self) -> None:
        walk = _Walk(self._function, self._name, self._kept, self._logs)
        changed = {way for way, found in self.digests.items() if walk.digests.get(way) != found}
        self._logs |= changed & walk.collections  # never read again, since they may grow with every point
        logs = tuple(f"{way}[" for way in self._logs)
        self.digests = {way: x for way, x in self.digests.items() if way not in changed and not way.startswith(logs)}

    def differences(self, stored: Mapping[str, str]) -> list[str]:
        """A part that has come or gone shows in the digest of its owner."""
        return [way for way, found in self.digests.items() if stored.get(way, found) != found]


class _Walk:
    def __init__(self, function: Any, name: str, kept: dict[int, tuple[Any, str]], skipped: set[str]) -> None:
        self.digests: dict[str, str] = {}
        self.unseen: list[str] = []
        self.collections: set[str] = set()  # whose parts have no lasting names
        self._kept, self._skipped, self._count = kept, skipped, 0
        self._seen: dict[Any, tuple[Any, str]] = {}  # it holds each value, so that no id is used again
        inner = function
        while isinstance(inner, functools.partial):
            inner = inner.func
        self._scanned = inspect.unwrap(inner)  # read even if it lies in an installed package
        self._visit(function, name, (), 0, self.digests)

    def _visit(self, value: Any, way: str, names: tuple[str, ...], depth: int, into: dict[str, str]) -> None:
        """`names` are the attributes that the code which reached this value mentions."""
        if way in self._skipped:
            return
        self._count += 1
        if (text := _plain_text(value)) is not None or (type(value) is tuple and (text := _key_text(value))):
            into[way] = digest(text)
            return
        key = id(value), names if isinstance(value, types.ModuleType) else ()
        if key in self._seen:
            into[way] = digest(self._seen[key][1])
            return
        self._seen[key] = value, way
        if id(value) in self._kept:
            into[way] = self._kept[id(value)][1]
            return
        try:
            if self._count > MOST_VALUES or depth > MOST_DEPTH:
                raise OverflowError
            text, parts, names = self._opened(value, names)
        except Exception:  # any object may refuse to be taken apart, in any way
            self.unseen.append(f"{way} ({type(value).__name__})")
            into[way] = digest(type(value).__name__)
            return
        constant = isinstance(value, MPS | MPO | Site | Chain) or (isinstance(value, np.ndarray) and value.size > 2**17)
        whole = constant or (len(parts) > LISTED_UP_TO and not callable(value) and not inspect.ismodule(value))
        if whole or isinstance(value, list):
            self.collections.add(way)
        found: dict[str, str] = {} if whole else into
        for step, part in parts:
            self._visit(part, way + step, names, depth + 1, found)
        into[way] = digest(repr([text, [step for step, _ in parts], list(found.values()) if whole else []]))
        if constant:  # not worth reading again after each point
            self._kept[id(value)] = value, into[way]

    def _opened(self, value: Any, names: tuple[str, ...]) -> tuple[str, Parts, tuple[str, ...]]:
        if isinstance(value, types.FunctionType):
            is_own = value is self._scanned or not is_library(value.__code__.co_filename)
            if is_own and (hidden := {"eval", "exec", "globals"}.intersection(_mentions(value.__code__)[0])):
                self.unseen.append(f"what {value.__name__} reaches through {min(hidden)}")
            return _function_parts(value, is_own)
        if isinstance(value, types.ModuleType):
            own = {} if is_library_module(value) else vars(value)
            # All its data, since the module may be handed on; of its code, only what is named.
            data = {k for k, x in own.items() if not (k.startswith("__") or callable(x) or inspect.ismodule(x))}
            return (
                "module " + value.__name__,
                _by_name({k: own[k] for k in sorted(data.union(names)) if k in own}),
                names,
            )
        return *_parts(value), names


def _plain_text(value: Any) -> str | None:
    if isinstance(value, np.generic) and value.dtype.kind in "biufcU":
        value = value.item()
    if type(value) in (float, complex):
        return f"{(value if value.imag else value.real) + 0:.14g}"
    if type(value) is int:
        return f"{value:#x}" if abs(value) >= 10**14 else str(value)
    if (
        value is None
        or value is ...
        or type(value) in (bool, str, bytes, range)
        or isinstance(value, PurePath | Engine)
    ):
        return repr(value)
    return "lock" if isinstance(value, _LOCKS) else None


def _function_parts(function: types.FunctionType, own: bool) -> tuple[str, Parts, tuple[str, ...]]:
    """A library's function is known by its name, and by the values that it was made with."""
    code, parts = function.__code__, Parts()
    for name, cell in zip(code.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # an enclosing variable that is not set yet
            parts.append((f" > {name}", cell.cell_contents))
    if not own:
        return f"{function.__module__}.{function.__qualname__}", parts, ()
    positional = zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1])
    parts += [(f" > {name}", value) for name, value in (*positional, *(function.__kwdefaults__ or {}).items())]
    parts += [(f".{name}", value) for name, value in vars(function).items()]
    used, names, imported = _mentions(code)
    parts += [(f" > {name}", function.__globals__[name]) for name in used if name in function.__globals__]
    parts += [(f" > import {name}", source) for name in imported if (source := _own_source(name)) is not None]
    return "function", [(" (code)", code_text(code)), *parts], names


def reached(function: types.FunctionType) -> dict[str, Any]:
    """By name, the globals, enclosing variables and defaults that a function uses."""
    return {step.lstrip(" >"): value for step, value in _function_parts(function, True)[1][1:]}


@functools.lru_cache(maxsize=1024)
def _mentions(code: types.CodeType) -> tuple[tuple[str, ...], ...]:
    """The globals, all names and texts, and the imports of some code, with its comprehensions and inner functions."""
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    used = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    names = {step.argval for step in steps if isinstance(step.argval, str)}
    imported = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    return tuple(tuple(sorted(found)) for found in (used, names, imported))


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _nested(inner)


def _own_source(module: str) -> bytes | None:
    """Of a user's module that a function imports for itself, and which may not be loaded yet."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        top, *below = module.split(".")
        spec = importlib.util.find_spec(top)
        folder = next(iter(spec.submodule_search_locations or []), None) if spec else None
        origin = (
            Path(folder, *below)
            if folder
            else Path(spec.origin)
            if spec and spec.origin and spec.has_location
            else None
        )
        if origin and not is_library(str(origin)):
            return (origin / "__init__.py" if origin.is_dir() else origin.with_suffix(".py")).read_bytes()
    return None


def _parts(value: Any) -> tuple[str, Parts]:
    """What a value is in itself, and the values that it holds."""
    kind = type(value)
    if isinstance(value, type):
        owners = [owner for owner in value.__mro__[::-1] if not is_library_module(sys.modules.get(owner.__module__))]
        members = {key: item for owner in owners for key, item in vars(owner).items() if _is_setting(key, item)}
        return value.__qualname__, _by_name(members)
    if isinstance(value, np.ma.MaskedArray):
        return "masked", [(".data", np.asarray(value.filled())), (".mask", np.ma.getmaskarray(value))]
    if isinstance(value, np.ndarray):
        return (str(value.shape), _in_order(value.flat)) if value.dtype.hasobject else (_array_text(value), [])
    if isinstance(value, OpSum):
        copy.copy(value)  # this writes out any waiting terms, or their first use would make the sum pass for a log
    if (ours := _tnflow_parts(value)) is not None:
        return kind.__name__, _by_name(ours)
    if kind in (list, tuple):
        return "sequence", _in_order(value)
    if kind in (dict, types.MappingProxyType) and all(_key_text(key) for key in list(value)):
        return "dict", [(f"[{_key_text(key)}]", item) for key, item in list(value.items())]
    if kind is dict:
        return "pairs", _in_order(value.items())
    if isinstance(value, Set) and all(_key_text(item) for item in list(value)):
        return repr(sorted(map(str, map(_key_text, value)))), []
    if isinstance(value, functools.partial):
        return "partial", _by_name({"func": value.func, "args": value.args, "keywords": value.keywords})
    if isinstance(value, types.MethodType):
        return "method", [(".__func__", value.__func__), (".__self__", value.__self__)]
    if isinstance(value, property):
        return "property", [(".fget", value.fget)]
    if isinstance(value, functools.cached_property):
        return "property", [(".func", value.func)]
    if isinstance(value, np.random.Generator):  # its state moves on, but its seed is a setting
        seed: Any = value.bit_generator.seed_seq
        return "generator", [(".seed", (seed.entropy, seed.spawn_key))]
    if callable(value) or isinstance(value, classmethod):  # a cache, a compiled function, or another wrapper
        for name in "py_func", "__wrapped__":
            if (inner := getattr(value, name, None)) is not None:
                state = {} if is_library_module(sys.modules.get(kind.__module__)) else vars(value)
                return kind.__name__, _by_name({**state, name: inner})
    if hasattr(value, "device") and hasattr(value, "shape"):
        return "array", [(".data", host_array("an array", value))]
    return _pickled_parts(value)


def _pickled_parts(value: Any) -> tuple[str, Parts]:
    """Any other object is what pickle would keep of it."""
    reducer = copyreg.dispatch_table.get(type(value))
    recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe, []
    _, arguments, state, items, entries = (*recipe, None, None, None)[:5]
    members = {"__class__": type(value), "arguments": arguments, "items": items and list(items)}
    members["entries"] = entries and list(entries)
    parts = [(f" ({name})", part) for name, part in members.items() if part is not None]
    if not isinstance(state, dict):
        return "object", [*parts, (" (state)", state)]
    cached = {key for key in state if isinstance(getattr(type(value), str(key), None), functools.cached_property)}
    return "object", parts + _by_name({key: item for key, item in state.items() if key not in cached})


def _tnflow_parts(value: Any) -> dict[str, Any] | None:
    """Without caches, engines and defaults, so that a new release or another device changes nothing."""
    if isinstance(value, Integrator | DMRG):
        defaults = {field.name: field.default for field in dataclasses.fields(value)}
        return {"settings": {name: x for name, default in defaults.items() if (x := getattr(value, name)) != default}}
    if isinstance(value, MPO):
        form = form_of(value)
        arrays = form.arrays
        tensors = [tuple(entries) for entries in arrays.entries] if isinstance(arrays, SparseArrays) else list(arrays)
        return {"sites": value.sites, "constant": form.constant, "tensors": tensors}
    if isinstance(value, MPS):
        blocks = [(t.shape, t.engine.download(t.data), t.legs[2].sectors.table) for t in tensors_of(value)]
        return {"sites": value.sites, "log_norm": value.log_norm, "tensors": blocks}
    if isinstance(value, Chain):
        numbers: dict[int, int] = {}
        order = np.array([numbers.setdefault(id(site), len(numbers)) for site in value])
        return {"kinds": list({id(site): site for site in value}.values()), "order": order}
    if isinstance(value, Site):
        names = "name", "operators", "states", "charges", "moduli", "fermion_number"
        return {name: getattr(value, name) for name in names}
    return None


def _array_text(array: np.ndarray) -> str:
    """Like a number, to about 14 digits."""
    data = np.ascontiguousarray(array)
    if data.dtype.kind in "fc":
        bits = (data.astype(complex if data.dtype.kind == "c" else float) + 0).view(np.int64)
        data = (bits + 32) >> 6
    return f"{array.shape} {array.dtype.kind} {hashlib.sha256(data.tobytes()).hexdigest()}"


def _key_text(key: Any) -> str | None:
    if isinstance(key, tuple):
        texts = [_key_text(item) for item in key]
        return f"({', '.join(map(str, texts))})" if all(texts) else None
    return _plain_text(key)


def _in_order(items: Any) -> Parts:
    return [(f"[{k}]", item) for k, item in enumerate(list(items))]


def _by_name(members: Mapping[str, Any]) -> Parts:
    return [(f".{name}", value) for name, value in members.items()]


def _is_setting(name: str, member: Any) -> bool:
    """Of a class: its methods and constants, and not what Python and its libraries note there."""
    if name.startswith("__") and name.endswith("__"):
        return isinstance(member, types.FunctionType) and not member.__code__.co_filename.startswith("<string")
    return not (inspect.ismemberdescriptor(member) or name == "_abc_impl")
