"""Keeps BLAS on one thread while we work.

Its own threads would compete with ours. Worse, to share out its work OpenBLAS needs more stack than the 512 KiB of a
QGIS task on macOS, and the overflow closes QGIS.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_users = 0
_shared_limit: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Also a decorator. Most libraries have one limit for the whole process, which the last user to leave lifts."""
    global _users, _shared_limit
    libraries = _blas_libraries()
    with _lock:
        if not _users:
            _shared_limit = _in_passing_thread(lambda: libraries.limit(limits=1))
        _users += 1
    try:
        # Those that are built on OpenMP have a limit for each thread.
        with libraries.limit(limits=1):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _in_passing_thread(_shared_limit.restore_original_limits)


@cache
def _blas_libraries() -> Any:
    # SciPy may bring a BLAS of its own, and only a loaded one is found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _in_passing_thread(change: Callable[[], Any]) -> Any:
    """Newer threadpoolctl heeds only the first thread that sets a limit while that one lives, and QGIS's live on."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(change).result()
