"""Sharing chunks of replicates between this process and others that it starts.

A new process takes seconds to import torch. So this one runs the first chunk alone, and starts others only if the rest
would outlast that. It goes on working while they start, and they take chunks only once they are ready. Whatever
another process cannot do, such as load a plug-in, is done here, where any error is then raised as usual.
"""

import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from queue import SimpleQueue

import joblib
from joblib.externals.loky import ProcessPoolExecutor

from gtorch.progress import is_worker_process
from gtorch.regression.replicates import Record

# About how long a new process takes to be ready for work.
START_UP_SECONDS = 3.0
# A process with torch loaded holds about this much, and then some copies of its design matrix.
PROCESS_BYTES = 400e6
DESIGN_COPIES = 5
# By default, the other processes together take no more than this share of the machine's memory.
MEMORY_SHARE = 0.25
# The memory that is assumed where the system does not say, as on Windows.
ASSUMED_MEMORY_BYTES = 16e9
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

# Simulates and analyses the replicates with these indices.
RunChunk = Callable[[range], Record]

# In a started process: the function that it was sent.
_RECEIVED: list[RunChunk] = []


def default_workers(design_bytes: int) -> int:
    """Return a number of processes: one for each core, or as many as the memory has room for."""
    if is_worker_process():  # whoever started this process is already sharing out the cores
        return 1
    try:
        memory_bytes: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        memory_bytes = ASSUMED_MEMORY_BYTES
    room_for_others = int(MEMORY_SHARE * memory_bytes / (PROCESS_BYTES + DESIGN_COPIES * design_bytes))
    return min(joblib.cpu_count(), 1 + room_for_others)


def run_chunks(
    run_chunk: RunChunk, chunks: Sequence[range], workers: int
) -> Generator[tuple[range, Record], None, None]:
    """Yield each chunk with its record, in any order, from up to `workers` processes, of which this is one.

    Close the generator to stop the other processes early.
    """
    first, *rest = chunks
    start_time = time.perf_counter()
    first_record = run_chunk(first)
    chunk_seconds = time.perf_counter() - start_time
    yield first, first_record

    waiting = deque(rest)
    # Once the others are ready, this process is busy with one chunk, and those after it are there to be shared.
    n_to_share = len(waiting) - 1 - int(START_UP_SECONDS / chunk_seconds)
    n_others = min(workers - 1, n_to_share)
    # From the other processes: a chunk with its record, or with None if it must be run here after all.
    returned: SimpleQueue[tuple[range, Record | None]] = SimpleQueue()
    with ExitStack() as cleanup:
        if n_others > 0:
            with suppress(Exception):  # a plug-in may not pickle, and a system may allow no new process
                _start_others(n_others, run_chunk, waiting, returned, cleanup)
        for _ in rest:
            chunk, record = _next_chunk(waiting, returned)
            yield chunk, run_chunk(chunk) if record is None else record


def _next_chunk(
    waiting: deque[range], returned: "SimpleQueue[tuple[range, Record | None]]"
) -> tuple[range, Record | None]:
    """Return a chunk that has come back, or else one that nobody has taken, or else wait for one to come back."""
    if returned.empty():
        with suppress(IndexError):
            return waiting.popleft(), None
    return returned.get()


def _start_others(
    n_processes: int,
    run_chunk: RunChunk,
    waiting: deque[range],
    returned: "SimpleQueue[tuple[range, Record | None]]",
    cleanup: ExitStack,
) -> None:
    """Start the processes, each with a thread here that hands it chunks. `cleanup` ends them.

    joblib's processes do not run the user's script again, and its wrapper pickles what a script or a notebook has
    defined by value. So neither needs an `if __name__ == "__main__"`.
    """
    pickled = pickle.dumps(joblib.wrap_non_picklable_objects(run_chunk, keep_wrapper=False))

    def keep_busy(process: ProcessPoolExecutor) -> None:
        process.submit(_receive, pickled).result()
        for chunk in _taken_from(waiting):
            record = None
            try:
                record = process.submit(_run_received, chunk).result()
            finally:  # a failure ends this thread, and hands the chunk back
                returned.put((chunk, record))

    threads = cleanup.enter_context(ThreadPoolExecutor(n_processes))
    for _ in range(n_processes):
        process = ProcessPoolExecutor(1, env=ONE_THREAD)
        cleanup.callback(process.shutdown, kill_workers=True)
        threads.submit(keep_busy, process)


def _taken_from(waiting: deque[range]) -> Iterator[range]:
    """Yield chunks from a queue that other threads take from too, until it is empty."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


def _receive(pickled: bytes) -> None:
    _RECEIVED.append(pickle.loads(pickled))


def _run_received(chunk: range) -> Record:
    return _RECEIVED[0](chunk)
