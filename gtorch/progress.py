"""A progress bar that appears only on long jobs, and only at a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

# A job that ends sooner than this shows no bar, which would only flicker.
PATIENCE_SECONDS = 1.0


def _ignore_steps(steps: int) -> None:
    """Stand in for a bar where there is no terminal to show one."""


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar of `total` steps by so many. The bar vanishes when the job ends."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield _ignore_steps
        return
    bar = Progress(console=Console(stderr=True), transient=True)
    task = bar.add_task(description, total=total)
    start_time = time.monotonic()

    def advance(steps: int) -> None:
        bar.advance(task, steps)
        if time.monotonic() - start_time >= PATIENCE_SECONDS:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
