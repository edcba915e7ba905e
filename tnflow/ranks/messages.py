"""Messages between ranks. They go through the host, no wait spins, and a failure anywhere ends every wait."""

from __future__ import annotations

import contextlib
import io
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable
from typing import Any

from ..engine import Engine

PART, LAST_PART, END = 1, 2, 3  # tags
LONGEST_PART = 2**30  # bytes; MPI counts in 32 bits
SHORTEST_PAUSE, LONGEST_PAUSE = 2e-5, 2e-3  # seconds


class OtherRankError(Exception):
    """Another rank has left the run."""


def wait_until(done: Callable[[], Any]) -> None:
    """MPI's own waits hold a core. This one is late by a twentieth of the time waited, at most."""
    start = time.monotonic()
    while not done():
        time.sleep(min(LONGEST_PAUSE, SHORTEST_PAUSE + (time.monotonic() - start) / 20))


class Post:
    """Of one run, on a communicator of its own. Messages from one rank arrive in order.

    Tensors arrive on the receiver's `engine`, whichever they left.
    """

    def __init__(self, mpi: Any, comm: Any) -> None:
        self._mpi, self.rank, self.size = mpi, comm.Get_rank(), comm.Get_size()
        self._comm, request = comm.Idup()
        wait_until(request.Test)
        self.engine: Engine | None = None
        self._inbox: list[deque[tuple[Any, int, bytearray]]] = [deque() for _ in range(self.size)]
        self._sending: list[tuple[Any, Any]] = []  # with their buffers, which must outlive an exception
        self._ended: dict[int, tuple[Any, bytearray]] = {}

    def packed(self, value: Any) -> memoryview:
        class Packer(pickle.Pickler):
            def persistent_id(self, item: Any) -> str | None:
                return "engine" if isinstance(item, Engine) else None

        Packer(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
        return file.getbuffer()

    def unpacked(self, data: Any) -> Any:
        engine = self.engine

        class Unpacker(pickle.Unpickler):
            def persistent_load(self, _: Any) -> Engine | None:
                return engine

        return Unpacker(io.BytesIO(data)).load()

    def send(self, rank: int, value: Any) -> None:
        self.send_bytes(rank, self.packed(value))

    def receive(self, rank: int) -> Any:
        return self.unpacked(self.receive_bytes(rank))

    def send_bytes(self, rank: int, data: Any) -> None:
        view = memoryview(data)
        for start in range(0, len(view), LONGEST_PART):
            end = start + LONGEST_PART
            self._start(rank, view[start:end], PART if end < len(view) else LAST_PART)
        self._wait(lambda: not self._sending)

    def receive_bytes(self, rank: int) -> Any:
        inbox, parts, tag = self._inbox[rank], [], PART
        while tag == PART:
            self._wait(lambda: inbox and inbox[0][0].Test())
            _, tag, data = inbox.popleft()
            parts.append(data)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _start(self, rank: int, data: Any, tag: int) -> None:
        self._sending.append((self._comm.Isend([data, self._mpi.BYTE], rank, tag), data))

    def _poll(self) -> None:
        """Whatever has come is taken in, so two ranks may send to each other at once."""
        status = self._mpi.Status()
        while self._comm.Iprobe(status=status):
            rank, tag, data = status.Get_source(), status.Get_tag(), bytearray(status.Get_count(self._mpi.BYTE))
            request = self._comm.Irecv([data, self._mpi.BYTE], rank, tag)
            if tag == END:
                self._ended[rank] = request, data
            else:
                self._inbox[rank].append((request, tag, data))
        self._sending = [pair for pair in self._sending if not pair[0].Test()]

    def _wait(self, condition: Callable[[], Any]) -> None:
        def done() -> bool:
            self._poll()
            if condition():
                return True
            if any(len(data) for _, data in self._ended.values()):
                raise OtherRankError
            return False

        wait_until(done)

    def close(self, error: BaseException | None) -> BaseException | None:
        """Tell all ranks how this one has ended, and hear the same from each. Returns the first failure of another."""
        data = b"" if error is None or isinstance(error, OtherRankError) else _described(error, self.rank)
        for rank in range(self.size):
            if rank != self.rank:
                self._start(rank, data, END)

        def done() -> bool:
            self._poll()
            arriving: list[Any] = [item[0] for inbox in (*self._inbox, self._ended.values()) for item in inbox]
            return len(self._ended) == self.size - 1 and not self._sending and all(r.Test() for r in arriving)

        wait_until(done)
        self._comm.Free()
        return next((_rebuilt(data) for _, (_, data) in sorted(self._ended.items()) if data), None)


def _described(error: BaseException, rank: int) -> bytes:
    whole = None
    with contextlib.suppress(Exception):  # not every exception can be pickled
        whole = pickle.dumps(error)
    return pickle.dumps((whole, rank, "".join(traceback.format_exception_only(error)).strip()))


def _rebuilt(data: bytearray) -> BaseException:
    whole, rank, text = pickle.loads(data)
    error: BaseException = RuntimeError(text)
    with contextlib.suppress(Exception):
        error = pickle.loads(whole)
    error.add_note(f"This was raised on rank {rank}.")
    return error
