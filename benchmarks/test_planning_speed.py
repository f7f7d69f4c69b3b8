"""The timings of planning in docs/speed.md."""

import pytest
from timing import timed

from gtorch import planning


@pytest.mark.parametrize(("designs", "peer_algorithm"), [("three-stage", "D3"), ("array", "A2")])
def test_a_search_to_thirty(designs, peer_algorithm, benchmark, peer, record):
    best, seconds = timed(benchmark, lambda: planning.best(0.01, se=0.99, sp=0.99, designs=designs, max_size=30), 9)
    peer_run = peer("binGroup2", peer_algorithm)
    assert abs(best.designs["tests_per_person"][0] - peer_run["values"][0]) < 1e-4
    record(
        f"{designs} to 30: {seconds:.3f} s; binGroup2 {peer_run['seconds']:.1f} s; "
        f"{peer_run['seconds'] / seconds:.0f} times"
    )


def test_the_best_cluster_design(benchmark, peer, record):
    options = {"cost_person": 1, "cost_test": 4, "cost_cluster": 40, "correlation": 0.05, "max_size": 50}
    best, seconds = timed(benchmark, lambda: planning.best(0.01, se=1, sp=1, goal="precision", **options), 9)
    peer_run = peer("PoolPoweR")
    assert [best.designs[name][0] for name in ("size", "pools")] == peer_run["values"]
    record(
        f"The cluster design: {seconds:.3f} s; PoolPoweR {peer_run['seconds']:.1f} s; "
        f"{peer_run['seconds'] / seconds:.0f} times"
    )
