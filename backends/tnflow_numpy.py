"""The NumPy engine."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from tnflow.engine import Array, Engine
from tnflow.engine.threads import one_blas_thread

# Below this many rows, waking a second BLAS thread costs more than it saves.
THREADS_FROM = 200


class NumpyEngine(Engine):
    def upload(self, array: np.ndarray) -> Array:
        return array

    def download(self, array: Array) -> np.ndarray:
        return array

    def read(self, *scalars: Array) -> list[Any]:
        return [scalar.item() for scalar in scalars]

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        return one_blas_thread() if block_size < THREADS_FROM else nullcontext()
