"""tnflow: TDVP and DMRG for matrix product states, on NumPy, PyTorch or CuPy."""

from . import interop, models
from ._checks import AccuracyWarning
from ._version import __version__
from .algorithms.methods import DMRG, TDVP, TEBD
from .chain.mpo import MPO
from .chain.mps import MPS
from .chain.opsum import OpSum
from .chain.site import Site
from .chain.standard_sites import bosons, electrons, fermions, spin, spin_half
from .chain.states import product_state, random_state
from .engine import Engine, EngineError, use_backend
from .linalg.einsum import contract
from .runs.accuracy import projection_error
from .runs.checkpoints import Checkpoint
from .runs.comparison import compare
from .runs.evolution import evolve, steps, thermal
from .runs.files import load, save
from .runs.ground import ground_state
from .runs.memory import estimate_memory
from .runs.response import dynamic_correlation
from .runs.results import Evolution, GroundState, Scan, Thermal
from .runs.scan import scan
from .runs.spectral import spectral_function

__all__ = [
    "DMRG",
    "MPO",
    "MPS",
    "TDVP",
    "TEBD",
    "AccuracyWarning",
    "Checkpoint",
    "Engine",
    "EngineError",
    "Evolution",
    "GroundState",
    "OpSum",
    "Scan",
    "Site",
    "Thermal",
    "__version__",
    "bosons",
    "compare",
    "contract",
    "dynamic_correlation",
    "electrons",
    "estimate_memory",
    "evolve",
    "fermions",
    "ground_state",
    "interop",
    "load",
    "models",
    "product_state",
    "projection_error",
    "random_state",
    "save",
    "scan",
    "spectral_function",
    "spin",
    "spin_half",
    "steps",
    "thermal",
    "use_backend",
]
