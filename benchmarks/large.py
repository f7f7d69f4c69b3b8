"""One large task in a process of its own, so that its peak memory can be read.

python large.py FUNCTION ARGUMENT...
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


def files(people, tests, largest):
    began = time.perf_counter()
    data = PooledData.from_tests(read_table(people), read_table(tests))
    read = time.perf_counter()
    found = fit(data, se=0.95, sp=0.97, lam=float(largest) * np.geomspace(1, 1e-3, 25))
    assert found.path["converged"].all()
    ended = time.perf_counter()
    return {"all": ended - began, "fit": ended - read}


def pools(file):
    began = time.perf_counter()
    found = gtorch.prevalence(PooledData.from_pools(read_table(file)), ["trap", "week"], se=1, sp=1)
    return {"all": time.perf_counter() - began, "groups": found.sizes["group"]}


if __name__ == "__main__":
    fit(gtorch.simulate("dorfman", [-2, 1], 200, se=0.95, sp=0.97), se=0.95, sp=0.97, lam=1)  # finishes the imports
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]) | {"peak": peak_bytes()}))
