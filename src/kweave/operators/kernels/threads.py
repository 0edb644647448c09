"""Coarse parallelism for kernels that release the interpreter lock.

One thread for each share of the coils keeps a coil's working set in that core's cache, which
beats threading inside each transform. ``torch.set_num_threads`` sets the number of shares.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import torch

T = TypeVar("T")


def in_shares(work: Callable[[int, range], T], count: int) -> list[T]:
    """Split ``range(count)`` among the threads, and return each ``work(thread, share)``."""
    threads = max(1, min(count, torch.get_num_threads()))
    shares = [range(count * k // threads, count * (k + 1) // threads) for k in range(threads)]
    others = [_pool(os.getpid()).submit(work, k, shares[k]) for k in range(1, threads)]
    try:
        first = work(0, shares[0])
    finally:
        wait(others)  # after Ctrl-C too: the next call reuses their buffers
    return [first, *(future.result() for future in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return a pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="kweave")
