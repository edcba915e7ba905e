"""Keeping the environments that a sweep is not using in a scratch folder, or on the host of a GPU."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tensor.legs import Layout
from ..tensor.tensor import Tensor

VARIABLE, HOST = "TNFLOW_SCRATCH", "host"
SMALLEST = 2**16  # bytes; less is not worth moving
BEFORE, AFTER = 1, 2  # neighbours of the environment in use that stay at hand


def scratch_place() -> str | None:
    """HOST, a folder, or None if environments stay where the engine is."""
    place = os.environ.get(VARIABLE, "").strip()
    if place and place != HOST and not (os.path.isdir(place) and os.access(place, os.W_OK | os.X_OK)):
        raise ValueError(f"{VARIABLE} is {place!r}, which is not a folder that can be written to, nor {HOST!r}")
    return place or None


@dataclass
class _Slot:
    tensor: Tensor | None
    layout: Layout
    dtype: np.dtype[Any]
    offset: int  # in the file
    array: np.ndarray | None = None  # on the host
    is_written: bool = False

    @property
    def nbytes(self) -> int:
        return self.layout.size * self.dtype.itemsize


_Job = tuple[_Slot, np.ndarray | None]


def _with_room(slot: _Slot) -> _Job:
    """Allocated by the sweep's thread, since each other thread would hold on to a heap of its own."""
    return slot, np.empty(slot.layout.size, slot.dtype) if slot.is_written else None


class ScratchStack:
    """A list of tensors that grows and shrinks at its end, and is read mostly near it.

    A sweep uses them up from the end, so the one before that in use is fetched ahead. A thread reads and writes while
    the sweep goes on. The file has no name, and so vanishes with the process, however that ends.
    """

    def __init__(self, first: Tensor, place: str) -> None:
        self._engine, self._place = first.engine, place
        self._slots: list[_Slot] = []
        self._at_hand: set[int] = set()
        self._file: Any = None
        self._thread: threading.Thread | None = None
        self._failure: BaseException | None = None
        self._in_use = 0
        self.append(first)

    def __len__(self) -> int:
        return len(self._slots)

    def append(self, tensor: Tensor) -> None:
        offset = self._slots[-1].offset + self._slots[-1].nbytes if self._slots else 0
        dtype = self._engine.host_complex if tensor.is_complex else self._engine.host_real
        self._slots.append(slot := _Slot(tensor, tensor.layout, dtype, offset))
        if slot.nbytes >= SMALLEST:
            self._at_hand.add(len(self) - 1)

    def __delitem__(self, tail: slice) -> None:
        del self._slots[tail]
        self._at_hand = {k for k in self._at_hand if k < len(self)}

    def __getitem__(self, index: int) -> Tensor:
        index = range(len(self))[index]
        slot = self._slots[index]
        if index != self._in_use or slot.tensor is None:
            self._move_to(index)
        assert slot.tensor is not None
        return slot.tensor

    def _move_to(self, index: int) -> None:
        self._wait()
        self._in_use, near = index, range(max(0, index - BEFORE), min(len(self), index + AFTER + 1))
        if (slot := self._slots[index]).tensor is None and slot.array is None:
            self._transfer([_with_room(slot)])
            self._wait()
        leaving = [self._slots[k] for k in self._at_hand if k not in near]
        self._at_hand = {k for k in near if self._slots[k].nbytes >= SMALLEST}
        for slot in leaving:
            if slot.is_written:
                slot.array = None
            elif slot.array is None and slot.tensor is not None:
                slot.array = np.ascontiguousarray(self._engine.download(slot.tensor.data))
            slot.tensor = None
        for slot in self._slots[near.start : index + 1]:
            if slot.tensor is None and slot.array is not None:
                slot.tensor = Tensor(self._engine.upload(slot.array), slot.layout, self._engine)
        jobs: list[_Job] = [(slot, None) for slot in leaving if not slot.is_written and self._place != HOST]
        jobs += [_with_room(slot) for slot in self._slots[near.start : index] if slot.tensor is None]
        if jobs:
            self._thread = threading.Thread(target=self._transfer, args=(jobs,), name="tnflow-scratch")
            self._thread.start()

    def _transfer(self, jobs: list[_Job]) -> None:
        """Read those that have room, and write the others. An array is let go only once it is in the file."""
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._place)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            for slot, room in jobs:
                self._file.seek(slot.offset)
                if room is not None:
                    _in_full(self._file.readinto, room)
                    slot.array = room
                elif slot.array is not None:
                    _in_full(self._file.write, slot.array)
                    slot.is_written, slot.array = True, None
        except (OSError, MemoryError) as error:
            self._failure = error

    def _wait(self) -> None:
        if self._thread is not None:
            self._thread.join()
        error, self._thread, self._failure = self._failure, None, None
        if isinstance(error, OSError):
            size = sum([slot.nbytes for slot in self._slots]) / 2**20
            message = (
                f"environments cannot be kept in the scratch folder {self._place!r} ({error.strerror or error}); "
                f"one side of the chain takes {size:,.1f} MiB so far. Free space there or set {VARIABLE} to another "
                "folder, and run again: a checkpoint is left as it was last saved"
            )
            raise (OSError(error.errno, message) if error.errno else OSError(message)) from error
        if error is not None:
            raise error


def _in_full(transfer: Callable[[memoryview], int], array: np.ndarray) -> None:
    """One call moves at most 2 GiB."""
    rest = array.view(np.uint8).data
    while rest.nbytes:
        if not (count := transfer(rest)):
            raise OSError("the file has been cut short")
        rest = rest[count:]


def stack_from(first: Tensor) -> list[Tensor] | ScratchStack:
    place = scratch_place()
    return [first] if place is None else ScratchStack(first, place)
