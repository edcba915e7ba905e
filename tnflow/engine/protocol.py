"""What an array library must add to autoray in order to run the sweeps."""

from __future__ import annotations

import math
import sys
import tracemalloc
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import autoray
import numpy as np
import scipy.linalg
import scipy.sparse

from .host_memory import free_host_memory
from .tables import Boxes, Products, gather_index, plain_products

Array = Any  # an array of the engine's own library
GPU_CALL_COST = 50_000_000  # a few launches of 10 µs


class EngineError(RuntimeError):
    """An engine cannot run here. The message gives the cause and the install line."""


class Engine:
    """One array library on one device in one precision.

    Subclass it, override `upload` and `download`, and list the class in the entry-point group
    `tnflow.backends`. The other methods have defaults that suit a library on the CPU. The factorisations
    take all the charge blocks of a tensor at once, so that a device can treat them together.

    Args:
        name: the full name, such as "torch:cuda:0".
        precision: "double" or "single".

    Attributes:
        xp: the autoray namespace, which creates arrays on the engine's device.
        real, complex: the library's dtypes in this precision; `host_real` and `host_complex` are NumPy's.
        eps: the precision's machine epsilon.
    """

    linalg_errors: tuple[type[BaseException], ...] = (np.linalg.LinAlgError,)
    """What a factorisation raises when it fails; it is then tried again with another driver."""
    memory_errors: tuple[type[BaseException], ...] = (MemoryError,)
    """What the library raises when the device is full."""
    gram_from = 24
    """The block size from which `eigh` of a Gram matrix beats an SVD."""
    mixed_from: int | None = None
    """The multiply-adds from which a product that needs few digits is taken in single precision; None for never."""
    call_cost = 300_000
    """The multiply-adds that take as long as a few calls of the library on small arrays."""
    on_host = False
    """Whether `upload` and `download` share memory, and the NumPy engine runs the tables whose tasks are small."""
    builds_indices = False
    """Whether index arrays are made on the device, which takes `arange`, `searchsorted` and integer arithmetic."""

    def __init__(self, name: str, precision: str) -> None:
        self.name = name
        self.precision = precision
        self.host_real: np.dtype[Any] = np.dtype(np.float64 if precision == "double" else np.float32)
        self.host_complex = np.result_type(self.host_real, np.complex64)
        self.eps = float(np.finfo(self.host_real).eps)
        sample = self.upload(np.zeros(1, self.host_real))
        self.real = sample.dtype
        self.complex = self.upload(np.zeros(1, self.host_complex)).dtype
        self.xp = autoray.get_namespace(sample)

    @classmethod
    def create(cls, name: str, precision: str) -> Engine:
        """Build the engine called `name`. Raise EngineError if it cannot run, ValueError for a bad device."""
        if ":" in name:
            raise ValueError(f"engine {name!r} takes no device; use {name.partition(':')[0]!r}")
        return cls(name, precision)

    @classmethod
    def names(cls, library: str) -> list[str]:
        """The full names for `tnflow backends` to list, one a device; `library` is that of the entry point."""
        return [library]

    @classmethod
    def after_fork(cls) -> None:
        """Called in a forked worker. Override it to fall back to one thread, if the library's do not survive a fork."""

    def describe(self) -> str:
        """The library's version and the device, for people to read."""
        library = autoray.infer_backend(self.upload(np.zeros(1, self.host_real)))
        return f"{library} {getattr(sys.modules.get(library), '__version__', '(no version)')}, CPU"

    def upload(self, array: np.ndarray) -> Array:
        """A C-contiguous host array on the device, with its dtype unchanged. It may share memory."""
        raise NotImplementedError

    def download(self, array: Array) -> np.ndarray:
        """A device array on the host, in one transfer. It may share memory."""
        raise NotImplementedError

    def read(self, *scalars: Array) -> list[Any]:
        """Zero-dimensional device arrays of one dtype as Python numbers, in one transfer."""
        return self.download(self.xp.stack(scalars)).tolist()

    def svd(self, blocks: Sequence[Array], retry: bool) -> list[tuple[Array, Array]]:
        """(U, s) of each matrix, s descending. With `retry` the first driver has failed: use another."""
        if not retry:
            return [tuple(self.xp.linalg.svd(block))[:2] for block in blocks]
        found = [
            scipy.linalg.svd(self.download(block), False, check_finite=False, lapack_driver="gesvd") for block in blocks
        ]
        return [(self.upload(np.ascontiguousarray(u)), self.upload(s)) for u, s, _ in found]

    def eigh(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        """(values, vectors) of each Hermitian matrix, values ascending."""
        return [tuple(self.xp.linalg.eigh(block)) for block in blocks]

    def qr(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        """The reduced (Q, R) of each matrix."""
        return [tuple(self.xp.linalg.qr(block)) for block in blocks]

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        """Like `svd`, but U need only be close to the singular vectors: s holds the row norms of U† M, descending."""
        return self.svd(blocks, False)

    def reveal_leading(self, blocks: Sequence[Array], count: int) -> list[tuple[Array, Array]]:
        """`reveal_rank`, but the columns of U that are not among the first `count` of all blocks may be missing."""
        return self.reveal_rank(blocks)

    def matmul_into(self, left: Array, right: Array, out: Array) -> object:
        """out[...] = left @ right, for matrices of one dtype and a contiguous `out`. Called once for each block."""
        return self.xp.matmul(left, right, out=out)

    def matmul_blocks(self, lefts: Sequence[Array], rights: Sequence[Array], outs: Sequence[Array]) -> None:
        """`matmul_into` for all the blocks of a tensor."""
        for left, right, out in zip(lefts, rights, outs):
            self.matmul_into(left, right, out)

    def combine_rows(self, jobs: Sequence[tuple[Any, Array, Array]]) -> None:
        """`matmul_into` for each job, whose left factor may be a sparse SciPy matrix, or real among complex ones."""
        for matrix, rows, out in jobs:
            if scipy.sparse.issparse(matrix):
                matrix = self.upload(matrix.toarray())
            self.matmul_into(matrix if matrix.dtype == rows.dtype else self.xp.astype(matrix, rows.dtype), rows, out)

    def compiles(self, load: bool = True) -> bool:
        """Whether tables run in compiled loops. Without `load`, only if these are ready at no further cost."""
        return False

    def bind_products(self, table: Products) -> Callable[..., None]:
        """A function of the table's four flat arrays, which adds to the first."""
        return partial(plain_products, table)

    def bind_copy(self, boxes: Boxes, size: int) -> Callable[[Array], Array]:
        """A function that returns a new flat array of this size, which the boxes fill."""
        if self.builds_indices:
            index = gather_index(self.xp, self.upload, self.arange(size), boxes)
        else:
            index = self.upload(gather_index(np, np.asarray, np.arange(size), boxes))
        return lambda data: data[index]

    def arange(self, size: int) -> Array:
        """Of 64-bit integers."""
        return self.upload(np.arange(size))

    def add_multiple(self, total: Array, factor: Any, vector: Array) -> None:
        """total += factor × vector, for flat arrays and a Python number or zero-dimensional array."""
        total += factor * vector

    def lanczos_step(self, product: Array, last: Array, beta: float, before: Array) -> tuple[float, float]:
        """Takes beta × `before` out of the flat `product`, in place, and then its part along the unit vector `last`.

        Returns the real part of that overlap and the norm that is left, by which it divides unless that is 0 or NaN.
        """
        if beta:
            self.add_multiple(product, -beta, before)
        self.add_multiple(product, -(overlap := self.xp.vdot(last, product)), last)
        alpha, square = self.read(overlap, self.xp.vdot(product, product))
        if 0 < (norm := math.sqrt(square.real)) < math.inf:
            product *= 1 / norm
        return alpha.real, norm

    def scope(self, block_size: int) -> AbstractContextManager[Any]:
        """Entered around all work, on matrices of about `block_size` rows: the place to set threads or device."""
        return nullcontext()

    def blockwise(self) -> AbstractContextManager[Any]:
        """Entered before `scope` around a sweep over many separate blocks, which the cores may share among them."""
        return nullcontext()

    def synchronize(self) -> None:
        """Wait until the device has finished all queued work."""

    def free_memory(self) -> int | None:
        """Bytes that a run may still take, or None if unknown."""
        return free_host_memory()

    def peak_memory(self, work: Callable[[], object]) -> int | None:
        """Call `work`, and return the most bytes that it held on the device at once, or None if unknown."""
        if tracemalloc.is_tracing():  # someone else's figures must not be reset
            work()
            return None
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def __repr__(self) -> str:
        return f"{self.name} ({self.precision} precision)"


def reveals_by_svd(engine: Engine) -> bool:
    """Whether the engine has no cheaper way to reveal a rank, so that what it reveals is the exact spectrum."""
    kind = type(engine)
    return kind.reveal_rank is Engine.reveal_rank and kind.reveal_leading is Engine.reveal_leading


def device_index(name: str, text: str, forms: str) -> int:
    """The N that `text` gives as ":N", or 0 if it is empty."""
    if text and not (text[0] == ":" and text[1:].isdecimal()):
        raise ValueError(f"unknown engine {name!r}; use {forms}")
    return int(text[1:] or 0)
