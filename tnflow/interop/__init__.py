"""States to and from quimb and TeNPy, and operators from both. Each library is imported on first use."""

from ._quimb import from_quimb, to_quimb
from ._tenpy import from_tenpy, to_tenpy

__all__ = ["from_quimb", "from_tenpy", "to_quimb", "to_tenpy"]
