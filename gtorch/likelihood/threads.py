"""How the processor's cores are used.

Sharing one small operation among threads costs more than it saves. So gtorch runs each operation on one thread, and
shares out whole batches of blocks instead, when there are several and they take long. Their results are added in a
fixed order, so an answer does not depend on the number of cores.
"""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import threadpoolctl
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Threads:
    """How many calls are under way, and the settings that the first of them found."""

    lock, calls, allowed = threading.Lock(), 0, 1
    blas: Any = None


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_thread() -> Iterator[None]:
    with _Threads.lock:
        if not _Threads.calls:
            _Threads.allowed, _Threads.blas = torch.get_num_threads(), _controller().limit(limits=1)
            torch.set_num_threads(1)
        _Threads.calls += 1
    try:
        yield
    finally:
        with _Threads.lock:
            _Threads.calls -= 1
            if not _Threads.calls:
                torch.set_num_threads(_Threads.allowed)
                _Threads.blas.restore_original_limits()


def shared_out(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
    """`work` on each item, in order, on as many threads as torch was allowed."""
    threads = min(_Threads.allowed if _Threads.calls else 1, len(items))
    if threads < 2:
        return map(work, items)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
