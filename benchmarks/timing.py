"""What the timings share. They check the answers and report the ratios; no time can fail them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "files"
OUTSIDE = Path(os.environ.get("GTORCH_TEST_DATA", ROOT.parent / "shared" / "data"))
ACCURACY = {"se": 0.95, "sp": 0.97}
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")


def timed(benchmark, work, rounds):
    return benchmark.pedantic(work, rounds=rounds, warmup_rounds=int(rounds > 3)), benchmark.stats["median"]


def alone(*arguments, **variables):
    """A task of large.py, in a process of its own."""
    command = [sys.executable, Path(__file__).with_name("large.py"), *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=os.environ | variables).stdout)
