"""The timings of planning in docs/speed.md."""

import pytest
from timing import timed

from gtorch import planning


@pytest.mark.parametrize(("designs", "theirs"), [("three-stage", "D3"), ("array", "A2")])
def test_a_search_to_thirty(designs, theirs, benchmark, peer, record):
    found, seconds = timed(benchmark, lambda: planning.best(0.01, se=0.99, sp=0.99, designs=designs, max_size=30), 9)
    other = peer("binGroup2", theirs)
    assert abs(found.designs["tests_per_person"][0] - other["values"][0]) < 1e-4
    record(
        f"{designs} to 30: {seconds:.3f} s; binGroup2 {other['seconds']:.1f} s; {other['seconds'] / seconds:.0f} times"
    )


def test_the_best_cluster_design(benchmark, peer, record):
    options = {"cost_person": 1, "cost_test": 4, "cost_cluster": 40, "correlation": 0.05, "max_size": 50}
    found, seconds = timed(benchmark, lambda: planning.best(0.01, se=1, sp=1, goal="precision", **options), 9)
    other = peer("PoolPoweR")
    assert [found.designs[name][0] for name in ("size", "pools")] == other["values"]
    record(
        f"The cluster design: {seconds:.3f} s; PoolPoweR {other['seconds']:.1f} s; "
        f"{other['seconds'] / seconds:.0f} times"
    )
