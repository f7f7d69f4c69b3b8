"""One large fit in a process of its own, so that its peak memory can be read.

python large.py PEOPLE TESTS LARGEST_LAMBDA
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import gtorch
from gtorch import PooledData, fit, read_table


def peak_bytes():
    # getrusage would report the parent's peak, if that was higher.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


if __name__ == "__main__":
    fit(gtorch.simulate("dorfman", [-2, 1], 200, se=0.95, sp=0.97), se=0.95, sp=0.97, lam=1)  # finishes the imports
    began = time.perf_counter()
    data = PooledData.from_tests(read_table(sys.argv[1]), read_table(sys.argv[2]))
    read = time.perf_counter()
    found = fit(data, se=0.95, sp=0.97, lam=float(sys.argv[3]) * np.geomspace(1, 1e-3, 25))
    assert found.path["converged"].all()
    ended = time.perf_counter()
    print(json.dumps({"all": ended - began, "fit": ended - read, "peak": peak_bytes()}))
