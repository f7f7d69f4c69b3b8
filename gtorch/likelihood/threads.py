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
from dataclasses import dataclass
from typing import Any, TypeVar

import threadpoolctl
import torch

Input = TypeVar("Input")
Output = TypeVar("Output")


@dataclass
class _UsersSettings:
    """The limits that were in force when the first of the calls now under way began. They are the whole process's."""

    n_calls: int = 0
    n_torch_threads: int = 1
    blas_limiter: Any = None


_USERS_SETTINGS = _UsersSettings()
_LOCK = threading.Lock()


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch's and NumPy's operations on one thread, and put the user's limits back when the last call ends."""
    with _LOCK:
        if not _USERS_SETTINGS.n_calls:
            _USERS_SETTINGS.n_torch_threads = torch.get_num_threads()
            _USERS_SETTINGS.blas_limiter = _blas().limit(limits=1)
            torch.set_num_threads(1)
        _USERS_SETTINGS.n_calls += 1
    try:
        yield
    finally:
        with _LOCK:
            _USERS_SETTINGS.n_calls -= 1
            if not _USERS_SETTINGS.n_calls:
                torch.set_num_threads(_USERS_SETTINGS.n_torch_threads)
                _USERS_SETTINGS.blas_limiter.restore_original_limits()


def shared_out(function: Callable[[Input], Output], inputs: Sequence[Input]) -> Iterable[Output]:
    """As `map`, on as many threads as the user allowed torch. It uses more than one only inside `one_thread`."""
    n_allowed = _USERS_SETTINGS.n_torch_threads if _USERS_SETTINGS.n_calls else 1
    n_threads = min(n_allowed, len(inputs))
    if n_threads < 2:
        return map(function, inputs)
    with ThreadPoolExecutor(n_threads) as executor:
        return list(executor.map(function, inputs))
