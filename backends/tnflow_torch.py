"""The PyTorch engines: "torch" on the CPU, "torch:cuda[:N]" and "torch:mps"."""

from __future__ import annotations

import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from tnflow._checks import install_line
from tnflow.engine import Array, Engine, EngineError, get_engine
from tnflow.engine.protocol import GPU_CALL_COST, device_index
from tnflow.engine.stacking import SMALL, stacked_eigh, stacked_svd
from tnflow.engine.tables import Boxes, Products
from tnflow.engine.threads import one_blas_thread
from tnflow.tensor.tensor import download_all

try:
    import torch
except ImportError as error:
    raise EngineError(f"PyTorch cannot be imported ({error}); run {install_line('torch')}") from error

# Below this many rows, waking a second thread costs more than it saves.
THREADS_FROM = 200
MPS_FROM = "2.11"  # the first release with `vdot` on Apple's GPU
# Only CUDA's allocator has an exception class for a full device.
OUT_OF_MEMORY = ("can't allocate memory", "MPS backend out of memory", "CUBLAS_STATUS_ALLOC_FAILED")


class TorchEngine(Engine):
    """On the CPU. `create` gives a subclass for other devices."""

    linalg_errors = (torch.linalg.LinAlgError, np.linalg.LinAlgError)
    memory_errors = (MemoryError, torch.cuda.OutOfMemoryError)
    on_host = True

    def __init__(self, name: str, precision: str) -> None:
        self.device = torch.device(name.partition(":")[2] or "cpu")
        # A GPU can be forced, from outside the program, to multiply single-precision matrices with three digits.
        self.mixed_from = 1_000_000 if self.device.type == "cpu" else None
        super().__init__(name, precision)

    @classmethod
    def create(cls, name: str, precision: str) -> Engine:
        library = name.partition(":")[0]
        device = name.removeprefix(library)
        if device in ("", ":cpu"):
            return TorchEngine(library, precision)
        if device == ":mps":
            _require_mps(precision)
            return MpsEngine(name, precision)
        number = device.removeprefix(":cuda") if device.startswith(":cuda") else "?"
        index = device_index(name, number, "'torch', 'torch:cuda', 'torch:cuda:N' or 'torch:mps'")
        _require_cuda(index)
        try:
            return CudaEngine(f"{library}:cuda:{index}", precision)
        except RuntimeError as error:
            raise EngineError(f"PyTorch cannot use GPU {index}: {error}") from error

    @classmethod
    def names(cls, library: str) -> list[str]:
        cards = [f"{library}:cuda:{index}" for index in range(torch.cuda.device_count())]
        return [library, *(cards or [f"{library}:cuda"]), f"{library}:mps"]

    @classmethod
    def after_fork(cls) -> None:
        torch.set_num_threads(1)  # its threads stayed in the parent, and it would wait for them

    def upload(self, array: np.ndarray) -> Array:
        return torch.as_tensor(array, device=self.device)

    def download(self, array: Array) -> np.ndarray:
        return array.numpy(force=True)

    def read(self, *scalars: Array) -> list[Any]:
        return [scalar.item() for scalar in scalars] if self.device.type == "cpu" else super().read(*scalars)

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        # PyTorch has no pivoted QR, and on the CPU it shares its memory with NumPy.
        found = get_engine("numpy", self.precision).reveal_rank([self.download(block) for block in blocks])
        return [(self.upload(u), self.upload(s)) for u, s in found]

    def combine_rows(self, jobs: Sequence[tuple[Any, Array, Array]]) -> None:
        if not self.on_host:
            return super().combine_rows(jobs)
        super().combine_rows([job for job in jobs if isinstance(job[0], torch.Tensor)])
        sparse: list[Any] = [(m, *map(self.download, dense)) for m, *dense in jobs if not isinstance(m, torch.Tensor)]
        get_engine("numpy", self.precision).combine_rows(sparse)

    def bind_products(self, table: Products) -> Callable[..., None]:
        if not self.on_host or (torch.get_num_threads() > 1 and table.has_large_tasks()):
            return super().bind_products(table)
        run, seen = get_engine("numpy", self.precision).bind_products(table), dict[int, Any]()

        def constant(role: int, data: Array) -> np.ndarray:
            """The same array for the same tensor, so that the host keeps its views of it."""
            if role not in seen or seen[role][0] is not data:
                seen[role] = data, self.download(data)
            return seen[role][1]

        return lambda out, first, second, third: run(
            self.download(out), constant(1, first), self.download(second), constant(3, third)
        )

    def bind_copy(self, boxes: Boxes, size: int) -> Callable[[Array], Array]:
        if not self.on_host:
            return super().bind_copy(boxes, size)
        copy = get_engine("numpy", self.precision).bind_copy(boxes, size)
        return lambda data: self.upload(copy(self.download(data)))

    def arange(self, size: int) -> Array:
        return torch.arange(size, device=self.device)

    def add_multiple(self, total: Array, factor: Any, vector: Array) -> None:
        if isinstance(factor, torch.Tensor):
            total.addcmul_(vector, factor)
        else:
            total.add_(vector, alpha=factor)

    @contextmanager
    def scope(self, block_size: int) -> Iterator[None]:
        threads = torch.get_num_threads()
        held = threads > 1 and block_size < THREADS_FROM and self.device.type == "cpu"
        if held:
            torch.set_num_threads(1)
        try:
            # NumPy sees only the small Krylov problems, and its idle threads would spin against PyTorch's.
            with one_blas_thread(_shares_threads_with_torch), _FULL_PRECISION:
                yield
        except RuntimeError as error:
            if any(words in str(error) for words in OUT_OF_MEMORY):
                raise MemoryError(str(error)) from error
            raise
        finally:
            if held:
                torch.set_num_threads(threads)

    def peak_memory(self, work: Callable[[], object]) -> int | None:
        with _StorageMeter() as meter:
            work()
        return meter.peak


class CudaEngine(TorchEngine):
    call_cost, builds_indices, on_host = GPU_CALL_COST, True, False
    reveal_rank = Engine.reveal_rank  # by SVD, which keeps the blocks on the device

    def describe(self) -> str:
        return f"torch {torch.__version__}, {torch.cuda.get_device_name(self.device)}"

    def svd(self, blocks: Sequence[Array], retry: bool) -> list[tuple[Array, Array]]:
        def solver(stack: Array) -> Sequence[Array]:
            # PyTorch advises gesvd for ill-conditioned matrices; its default has the kernel for small stacks.
            return torch.linalg.svd(
                stack, full_matrices=False, driver="gesvd" if max(stack.shape[-2:]) > SMALL else None
            )

        with _solver_failures():
            return super().svd(blocks, retry) if retry else stacked_svd(self, blocks, solver)

    def eigh(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        with _solver_failures():
            return stacked_eigh(self, blocks, torch.linalg.eigh)

    def qr(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        with _solver_failures():
            return super().qr(blocks)

    def synchronize(self) -> None:
        torch.cuda.synchronize(self.device)

    def free_memory(self) -> int | None:
        cached = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return torch.cuda.mem_get_info(self.device)[0] + cached

    def peak_memory(self, work: Callable[[], object]) -> int | None:
        torch.cuda.reset_peak_memory_stats(self.device)
        before = torch.cuda.memory_allocated(self.device)
        work()
        return torch.cuda.max_memory_allocated(self.device) - before


class MpsEngine(TorchEngine):
    """Apple's GPU multiplies, and the host factorises: the device has no SVD, no `eigh` and no complex QR."""

    call_cost, on_host = GPU_CALL_COST, False
    add_multiple = Engine.add_multiple  # only the plainest kernels are sure to take complex numbers

    def describe(self) -> str:
        return f"torch {torch.__version__}, Apple GPU"

    def svd(self, blocks: Sequence[Array], retry: bool) -> list[tuple[Array, Array]]:
        return self._on_host(blocks, lambda host, matrices: host.svd(matrices, retry))

    def eigh(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self._on_host(blocks, lambda host, matrices: host.eigh(matrices))

    def qr(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self._on_host(blocks, lambda host, matrices: host.qr(matrices))

    def reveal_rank(self, blocks: Sequence[Array]) -> list[tuple[Array, Array]]:
        return self._on_host(blocks, lambda host, matrices: host.reveal_rank(matrices))

    def _on_host(self, blocks: Sequence[Array], factorise: Callable[[Engine, list[np.ndarray]], Any]) -> list[Any]:
        """One transfer down and two up, however many blocks there are."""
        flat = download_all(self, [block.reshape(-1) for block in blocks])
        matrices = [data.reshape(block.shape) for data, block in zip(flat, blocks)]
        return list(zip(*map(self._upload_all, zip(*factorise(get_engine("numpy", self.precision), matrices)))))

    def _upload_all(self, arrays: Sequence[np.ndarray]) -> list[Array]:
        joined = self.upload(np.concatenate([array.reshape(-1) for array in arrays]))
        parts = joined.split([math.prod(array.shape) for array in arrays])
        return [part.reshape(array.shape) for part, array in zip(parts, arrays)]

    @contextmanager
    def scope(self, block_size: int) -> Iterator[None]:
        with super().scope(block_size), nullcontext() if _EagerConjugates.here.active else _EagerConjugates():
            yield

    def synchronize(self) -> None:
        torch.mps.synchronize()


def _shares_threads_with_torch(pool: dict[str, Any]) -> bool:
    """To limit one of these is to limit PyTorch: its own BLAS, MKL, or any that obeys the OpenMP setting."""
    own = pool["filepath"].startswith(os.path.dirname(os.path.realpath(torch.__file__)))
    mkl = pool["internal_api"] == "mkl" and torch.backends.mkl.is_available()
    return own or mkl or pool.get("threading_layer") == "openmp"


@contextmanager
def _solver_failures() -> Iterator[None]:
    """PyTorch reports most of cuSOLVER's failures as a plain RuntimeError, which would not be retried."""
    try:
        yield
    except RuntimeError as error:
        if type(error) is RuntimeError and "cusolver" in str(error).lower():
            raise torch.linalg.LinAlgError(str(error)) from error
        raise


class _FullPrecision:
    """Switches off TF32 and bfloat16 products. The switches are process-wide, so the last thread out resets them."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        # From PyTorch 2.9 each library has a switch of its own beside the general one.
        libraries = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
        self._libraries: list[Any] = [library for library in libraries if hasattr(library, "fp32_precision")]
        self._general, self._own = "highest", list[str]()

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside > 1:
                return
            self._general, self._own = "highest", [library.fp32_precision for library in self._libraries]
            with suppress(RuntimeError):  # raised if only a library's own switch was set
                self._general = torch.get_float32_matmul_precision()
            if self._general != "highest":
                torch.set_float32_matmul_precision("highest")
            for library in self._libraries:
                if library.fp32_precision not in ("none", "ieee"):
                    library.fp32_precision = "ieee"

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside:
                return
            if self._general != "highest":
                torch.set_float32_matmul_precision(self._general)
            for library, before in zip(self._libraries, self._own):
                for setting in ("none", before):  # an inherited value stays inherited
                    if library.fp32_precision != before:
                        library.fp32_precision = setting


_FULL_PRECISION = _FullPrecision()


class _EagerConjugates(torch.overrides.TorchFunctionMode):
    """`conj` only sets a flag, which the batched product on Apple's GPU overlooks."""

    class _Here(threading.local):
        active = False

    here = _Here()

    def __enter__(self) -> Any:
        self.here.active = True
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        self.here.active = False
        super().__exit__(*exception)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        return result.resolve_conj() if isinstance(result, torch.Tensor) and result.is_conj() else result


def _require_cuda(index: int) -> None:
    if not torch.backends.cuda.is_built():
        raise EngineError(
            f"PyTorch {torch.__version__} was built without CUDA; "
            "install a CUDA build with the pip line from https://pytorch.org/get-started/locally/"
        )
    if not torch.cuda.is_available():
        raise EngineError("PyTorch finds no usable NVIDIA GPU; check the driver with nvidia-smi")
    if index >= (count := torch.cuda.device_count()):
        raise EngineError(f"there is no GPU {index}: PyTorch finds {count}, counted from 0")


def _require_mps(precision: str) -> None:
    if not torch.backends.mps.is_available():
        raise EngineError("PyTorch finds no Apple GPU; 'torch:mps' needs macOS on Apple silicon")
    if torch.__version__ < MPS_FROM:  # PyTorch's version compares as a version, not as text
        raise EngineError(f"'torch:mps' needs PyTorch {MPS_FROM} or later, not {torch.__version__}; upgrade it")
    if precision != "single":
        raise EngineError("'torch:mps' has no double precision; set TNFLOW_PRECISION=single or precision='single'")


class _StorageMeter(torch.overrides.TorchFunctionMode):
    """Follows the memory behind new tensors, since PyTorch keeps a peak only for CUDA."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._held = 0
        self._known: weakref.WeakSet[Any] = weakref.WeakSet()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._known.update(x.untyped_storage() for x in args if isinstance(x, torch.Tensor))  # a view is not new
        result = function(*args, **(kwargs or {}))
        for x in result if isinstance(result, tuple) else [result]:
            if isinstance(x, torch.Tensor) and (storage := x.untyped_storage()) not in self._known:
                self._known.add(storage)
                self._count(storage.nbytes())
                weakref.finalize(storage, self._count, -storage.nbytes())
        return result

    def _count(self, change: int) -> None:
        self._held += change
        self.peak = max(self.peak, self._held)
