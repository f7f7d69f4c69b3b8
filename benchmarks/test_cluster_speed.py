"""The timings of random intercepts in docs/speed.md."""

import numpy as np
import pandas as pd
import pytest
from timing import OUTSIDE, in_new_process, on_linux, timed

import gtorch


@pytest.mark.parametrize(("grouping", "n_nodes"), [("Site", 25), ("Village/Site", 1)])
def test_random_intercepts(grouping, n_nodes, benchmark, peer, record):
    file = OUTSIDE / "pooltestr_clustered.csv"
    formula = f"Region + Year + (1 | {grouping})"
    if not file.exists():
        pytest.skip(f"{file.name} may not be redistributed")
    frame = pd.read_csv(file)

    def work():
        data = gtorch.PooledData.from_pools(frame, "Result", "NumInPool")
        return gtorch.fit(data, formula, lam=0, se=1, sp=1).infer("naive")

    intervals, seconds = timed(benchmark, work, 5)
    peer_run = peer("PoolTestR", file, formula, n_nodes)
    np.testing.assert_allclose(intervals["estimate"].values.ravel(), peer_run["values"], atol=0.01)
    record(
        f"(1 | {grouping}): {seconds:.2f} s; PoolTestR at {n_nodes} nodes {peer_run['seconds']:.1f} s; "
        f"{peer_run['seconds'] / seconds:.1f} times"
    )


@on_linux
def test_two_thousand_clinics(benchmark, record):
    small = in_new_process("random_intercepts", 200)
    large, _ = timed(benchmark, lambda: in_new_process("random_intercepts", 2000), 1)
    record(
        f"200,000 people in 2,000 clinics: {large['fit']:.1f} s, {large['peak_bytes'] / 1e9:.2f} GB at the peak; "
        f"a tenth of them {small['fit']:.2f} s; {large['fit'] / small['fit']:.1f}-fold"
    )
