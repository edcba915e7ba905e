"""What the states and the operators of an infinite chain have in common."""

from __future__ import annotations

from typing import Any, NoReturn

from ...engine import Engine


def finite_only(what: str, instead: str = "") -> Any:
    """A method that an infinite chain does not have."""

    def refuse(self: Any, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError(f"{what} needs a finite chain, and this one is infinite; {instead}".rstrip("; "))

    refuse.__doc__ = "Only on a finite chain."
    return refuse


class OnInfiniteChain:
    __array_ufunc__ = None
    is_infinite = True  # by which the finite code knows to refuse it

    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    @property
    def backend(self) -> str:
        """The name of the engine that it lives on."""
        return self.engine.name

    @property
    def precision(self) -> str:
        """Either "double" or "single"."""
        return self.engine.precision
