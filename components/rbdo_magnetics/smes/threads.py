"""Threads for a batch of designs, on cores that nobody else is using."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numba

_MPI_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


def thread_count() -> int:
    """`NUMBA_NUM_THREADS` if set; else one in a worker; else `OMP_NUM_THREADS` or every core."""
    cores: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    if "NUMBA_NUM_THREADS" in os.environ:
        return cores
    if _is_worker():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) > 0 else cores


def run_all(task: Callable[[int], None], items: Sequence[int]) -> None:
    """Call `task` for each item, in any order."""
    if len(items) > 1 and (threads := thread_count()) > 1:
        # A pool for each call, unlike Numba's own, is safe under fork and under other threads.
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(task, items))
    else:
        for item in items:
            task(item)


def _is_worker() -> bool:
    """Whether the caller has already shared out the cores."""
    return (
        threading.current_thread() is not threading.main_thread()
        or multiprocessing.parent_process() is not None
        or any(name in os.environ for name in _MPI_RANKS)
    )
