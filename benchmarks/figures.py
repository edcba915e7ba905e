"""One line of the results table: a number, its goal, and whether the answers behind it were right."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Figure:
    label: str
    value: float
    unit: str
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    faults: list[str] = field(default_factory=list)
    peer: str | None = None
    raw: dict[str, Any] = field(default_factory=dict)

    @property
    def goal(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    @property
    def verdict(self) -> str:
        if self.faults:
            return "INVALID"
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "MISSED"
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "MISSED"
        return ""

    def cells(self) -> list[str]:
        notes = "; ".join(filter(None, [self.detail, *self.faults]))
        return [self.label, f"{self.value:.3g} {self.unit}".strip(), self.goal, self.verdict, notes]


def beyond(what: str, error: float, tol: float) -> list[str]:
    """A fault unless `error` is within `tol`; NaN is a fault."""
    return [] if abs(error) <= tol else [f"{what} by {error:.1e} (allowed {tol:g})"]
