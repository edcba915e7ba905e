"""Holding the host's BLAS to one thread while matrices are too small to share out."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@cache
def _pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


def is_held() -> bool:
    return _holders > 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so the last Python thread to leave is the one that lifts it."""
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _pools().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()
