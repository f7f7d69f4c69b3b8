"""A progress bar that appears only on long jobs, and only at a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

PATIENCE_SECONDS = 1.0


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by so many steps."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda steps: None
        return
    bar = Progress(console=Console(stderr=True), transient=True)
    task = bar.add_task(description, total=total)
    began = time.monotonic()

    def advance(steps: int) -> None:
        bar.advance(task, steps)
        if time.monotonic() - began >= PATIENCE_SECONDS:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()
