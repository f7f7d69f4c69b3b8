"""Progress bars, at a terminal and in a notebook."""

import io
import sys
import time

import pytest

import gtorch
from cases import ACCURACY
from gtorch import progress as progress_module
from gtorch.progress import progress

CELL = """
import time
from gtorch import progress

with progress.progress("Quick", 1) as advance:
    advance(1)
progress.PATIENCE_SECONDS = progress.REDRAW_SECONDS = 0
with progress.progress("Counting", 4) as advance:
    time.sleep(1)
    advance(1)
"""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def at_a_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    return sys.stderr


def test_only_the_outermost_long_job_shows_a_bar(monkeypatch):
    terminal = at_a_terminal(monkeypatch)
    with progress("Quick", 1) as advance:
        advance(1)
    assert terminal.getvalue() == ""
    monkeypatch.setattr(progress_module, "PATIENCE_SECONDS", 0)
    with progress("Outer", 2), progress("Inner", 2):
        time.sleep(0.3)
    assert "Outer" in terminal.getvalue() and "Inner" not in terminal.getvalue()


@pytest.mark.slow
def test_writing_a_report_or_a_fit_shows_one(monkeypatch, tmp_path):
    fit = gtorch.fit(gtorch.simulate("dorfman", [-2, 1], 200, **ACCURACY), lam=2, **ACCURACY)
    terminal = at_a_terminal(monkeypatch)
    monkeypatch.setattr(progress_module, "PATIENCE_SECONDS", 0)
    fit.at(2).report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert "Writing the report" in terminal.getvalue() and "Saving the fit" in terminal.getvalue()


@pytest.mark.slow
def test_a_notebook_shows_a_bar_and_then_clears_it():
    import nbformat
    from nbclient import NotebookClient

    shown = []

    class Client(NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"].endswith("display_data"):
                shown.append(message["content"]["data"]["text/html"])
            return super().process_message(message, *arguments)

    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(CELL)])
    Client(notebook, kernel_name="python3").execute()
    assert shown == [
        'Counting <progress value="0" max="4"></progress> 0%',
        'Counting <progress value="1" max="4"></progress> 25%',
        "",
    ]
    assert [output["data"]["text/plain"] for output in notebook.cells[0].outputs] == [""]
