"""An audit in several processes."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import gtorch
from cases import ACCURACY, run
from gtorch.regression import audit, processes
from gtorch_protocols import Dorfman

# A script as a user writes one: its plug-ins are in `__main__`, and it has no guard.
SCRIPT = """
import os, time
from pathlib import Path
import gtorch
from gtorch.regression import audit, processes
from gtorch_protocols import Dorfman

print("started")
audit.REPLICATES_AT_ONCE = 2
processes.START_UP_SECONDS = 0
MAIN = os.getpid()
calls_before_waiting = float("inf")

class Mine(Dorfman):
    pass

class Wald(gtorch.Method):
    name = "wald"

    def batch(self, selections):
        global calls_before_waiting
        calls_before_waiting -= 1
        if os.getpid() != MAIN:
            Path("helped").touch()
        deadline = time.monotonic() + 120
        while os.getpid() == MAIN and calls_before_waiting < 0 and not Path("helped").exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return super().batch(selections)

    def intervals(self, selection):
        refit = selection.refit()
        return refit.with_limits(refit.estimate - 2 * refit.sd, refit.estimate + 2 * refit.sd)

data = gtorch.simulate(Mine(4), [-2, 1, 0], 200, se=0.95, sp=0.97)

def audited(workers):
    fit = gtorch.fit(data, protocol=Mine(4), lam=2, se=0.95, sp=0.97)
    return fit.at(2).audit(7, method=Wald(), schedule=Mine(4), workers=workers)

alone = audited(1)
calls_before_waiting = 1
assert audited(2).identical(alone) and not alone["failed"].any()
"""


def choice():
    return gtorch.fit(gtorch.simulate(Dorfman(4), [-2, 1, 0], 200, **ACCURACY), lam=2, **ACCURACY).at(2)


def indices_of(chunk):
    time.sleep(0.01)
    return {"index": np.array(chunk)}


@pytest.mark.slow
def test_a_script_with_its_own_plug_ins_gets_the_same_audit_from_two_processes(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-W", "ignore", "script.py"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (process.returncode, process.stdout, process.stderr) == (0, "started\n", "")
    assert (tmp_path / "helped").exists()


def test_short_work_starts_no_process(monkeypatch):
    started = []
    monkeypatch.setattr(processes, "_start_others", lambda n_processes, *_: started.append(n_processes))
    chunks = [range(index, index + 1) for index in range(5)]
    monkeypatch.setattr(processes, "START_UP_SECONDS", 1000)
    list(processes.run_chunks(indices_of, chunks, workers=8))
    assert started == []
    monkeypatch.setattr(processes, "START_UP_SECONDS", 0)
    list(processes.run_chunks(indices_of, chunks, workers=8))
    assert started == [3]  # of the four chunks after the first, this process takes one


@pytest.mark.parametrize("keepsake", [threading.Lock(), bytes(10**6)], ids=["cannot be pickled", "slow to start"])
def test_this_process_does_what_the_others_do_not(keepsake, monkeypatch):
    monkeypatch.setattr(processes, "START_UP_SECONDS", 0)
    chunks = [range(index, index + 1) for index in range(5)]
    finished = dict(processes.run_chunks(lambda chunk: keepsake and indices_of(chunk), chunks, workers=2))
    assert [finished[chunk]["index"].item() for chunk in chunks] == [0, 1, 2, 3, 4]


def test_large_data_get_fewer_processes():
    assert processes.default_workers(design_bytes=10**13) == 1


def test_the_chunks_of_large_data_give_the_same_audit(monkeypatch):
    expected = choice().audit(7, method="naive", workers=1)
    monkeypatch.setattr(audit, "MANY_ROWS", 0)
    np.testing.assert_allclose(choice().audit(7, method="naive", workers=1)["width"], expected["width"], rtol=1e-6)


def test_bad_workers_are_refused(capsys):
    with pytest.raises(gtorch.GtorchError, match="workers must be a whole number from 1 up"):
        choice().audit(2, workers=0)
    assert "--workers needs --audit" in run(capsys, "demo", "--workers", 2)[2]
