"""The PyTorch engine."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from tnflow.engine import Array, Engine
from tnflow.engine.threads import one_blas_thread


class TorchEngine(Engine):
    linalg_errors = (torch.linalg.LinAlgError, np.linalg.LinAlgError)

    def upload(self, array: np.ndarray) -> Array:
        return torch.from_numpy(array)

    def download(self, array: Array) -> np.ndarray:
        return array.numpy(force=True)

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        return one_blas_thread()
