"""Holding the host's BLAS to one thread while matrices are too small to share out."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


def is_held() -> bool:
    return _lock.locked()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, and threadpoolctl lets only the thread that set it lift it.

    So the first thread in owns it. Any others share it while it lasts, and take it at their next entry.
    """
    if not _lock.acquire(blocking=False):
        yield
        return
    try:
        with _pools().limit(limits=1):
            yield
    finally:
        _lock.release()
