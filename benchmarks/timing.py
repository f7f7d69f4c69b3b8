"""What the benchmarks share. They check the answers and report the ratios; no time can fail them."""

import json
import os
import statistics
import subprocess
import sys
import timeit
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "files"
# Data that may not be redistributed.
OUTSIDE = Path(os.environ.get("GTORCH_TEST_DATA", ROOT.parent / "shared" / "data"))
ACCURACY = {"se": 0.95, "sp": 0.97}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")


def timed(benchmark, work, rounds):
    """Return the result of `work()` and its median time in seconds, which pytest-benchmark also reports."""
    warmup_rounds = 1 if rounds > 3 else 0  # work with few rounds is too long to repeat for nothing
    result = benchmark.pedantic(work, rounds=rounds, warmup_rounds=warmup_rounds)
    return result, benchmark.stats["median"]


def median_seconds(work, rounds):
    """Time the baseline of a ratio. pytest-benchmark allows one timing in a test."""
    return statistics.median(timeit.repeat(work, number=1, repeat=rounds))


def in_new_process(task, *arguments, **environment):
    """Run a task of large.py with extra environment variables, and return its measurements."""
    return run_script("large.py", task, *arguments, **environment)


def run_script(name, *arguments, **environment):
    """Run a script of this folder with extra environment variables, and return the JSON on its last line."""
    command = [sys.executable, Path(__file__).with_name(name), *map(str, arguments)]
    process = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | environment)
    return json.loads(process.stdout.splitlines()[-1])
