"""The engine protocol, and how one is found and chosen."""

from .protocol import Array, Engine, EngineError
from .selection import beside, current_engine, engine_names, get_engine, installed_engines, same_engine, use_backend

__all__ = [
    "Array",
    "Engine",
    "EngineError",
    "beside",
    "current_engine",
    "engine_names",
    "get_engine",
    "installed_engines",
    "same_engine",
    "use_backend",
]
