"""A progress bar that appears only on long jobs, at a terminal or in a Jupyter notebook."""

import html
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# A job that ends sooner than this shows no bar, which would only flicker.
PATIENCE_SECONDS = 1.0
# Each redrawing in a notebook is a message to the browser, and Jupyter limits their rate.
REDRAW_SECONDS = 0.2

# Whether a job with a bar is under way. The jobs inside it, such as an audit's fits, show none of their own.
_IS_INSIDE_JOB: ContextVar[bool] = ContextVar("is_inside_job", default=False)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar of `total` steps by so many. The bar vanishes when the job ends.

    With no `total`, the bar shows only that the job is under way.
    """
    bar = _bar_for(description, total)
    if bar is None:
        yield _ignore_steps
        return
    token = _IS_INSIDE_JOB.set(True)
    timer = threading.Timer(PATIENCE_SECONDS, bar.show)  # the first step may be a long one
    timer.daemon = True
    timer.start()
    try:
        yield bar.advance
    finally:
        timer.cancel()
        timer.join()
        bar.hide()
        _IS_INSIDE_JOB.reset(token)


def is_worker_process() -> bool:
    """Return whether this process was started to do part of another's work."""
    return multiprocessing.current_process().name != "MainProcess"


def _bar_for(description: str, total: int | None) -> "_NotebookBar | _TerminalBar | None":
    if _IS_INSIDE_JOB.get() or is_worker_process():
        return None
    if _is_in_notebook():
        return _NotebookBar(description, total)
    if sys.stderr is not None and sys.stderr.isatty():
        return _TerminalBar(description, total)
    return None


def _is_in_notebook() -> bool:
    """A Jupyter kernel has imported IPython, and its shell has a `kernel`, which a terminal's IPython has not."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _ignore_steps(steps: int) -> None:
    """Stand in for a bar where there is nowhere to show one."""


class _TerminalBar:
    """Rich's bar, on standard error."""

    def __init__(self, description: str, total: int | None) -> None:
        from rich.console import Console
        from rich.progress import Progress

        self._bar = Progress(console=Console(stderr=True), transient=True)
        self._task = self._bar.add_task(description, total=total)

    def show(self) -> None:
        self._bar.start()

    def advance(self, steps: int) -> None:
        self._bar.advance(self._task, steps)

    def hide(self) -> None:
        if self._bar.live.is_started:
            self._bar.stop()


class _NotebookBar:
    """HTML's own bar, in an output that is updated in place. Rich's would need ipywidgets, which a kernel may lack."""

    def __init__(self, description: str, total: int | None) -> None:
        self._description = description
        self._total = total
        self._n_done = 0
        self._output: Any = None
        self._drawn_at = 0.0

    def show(self) -> None:
        self._output = sys.modules["IPython"].display.display(self._contents(), raw=True, display_id=True)

    def advance(self, steps: int) -> None:
        self._n_done += steps
        if self._output is not None and time.monotonic() - self._drawn_at >= REDRAW_SECONDS:
            self._output.update(self._contents(), raw=True)
            self._drawn_at = time.monotonic()

    def hide(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": "", "text/html": ""}, raw=True)

    def _contents(self) -> dict[str, str]:
        """Return the bar by media type. A front end shows the richest one that it knows."""
        label = html.escape(self._description)
        if not self._total:
            return {"text/plain": f"{self._description}...", "text/html": f"{label} <progress></progress>"}
        share = f"{self._n_done / self._total:.0%}"
        return {
            "text/plain": f"{self._description}: {share}",
            "text/html": f'{label} <progress value="{self._n_done}" max="{self._total}"></progress> {share}',
        }
