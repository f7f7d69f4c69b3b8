"""The search does not favour a design for the retests that it saves by missing positives."""

import numpy as np
import pytest
from scipy import stats

from cases import ACCURACY, close
from gtorch import planning
from gtorch.diagnostics import collect_diagnostics
from gtorch_protocols import Dilution, Hierarchical


def partitions(total, largest):
    if not total:
        yield []
    for first in range(min(total, largest), 0, -1):
        for rest in partitions(total - first, first):
            yield [first, *rest]


def test_diluted_pools_are_ranked_by_tests_for_each_positive_found():
    prevalence = 0.03
    tests_per_positive = {}
    for size in range(2, 21):
        counts = np.arange(size + 1)
        reads_positive = np.where(counts, (counts / size) ** 0.3, 0)
        probabilities = stats.binom.pmf(counts, size, prevalence) * reads_positive
        tests_per_positive[size] = (1 + size * probabilities.sum()) / (counts @ probabilities)

    options = {"protocol": Dilution(0.3), "designs": "dorfman", "max_size": 20, "se": 1, "sp": 1}
    with collect_diagnostics() as diagnostics:
        recommendation = planning.best(prevalence, **options)
        fewest_tests = planning.best(prevalence, rank_by="tests_per_person", **options).designs
    designs = recommendation.designs
    assert designs["size"].values.tolist() == sorted(tests_per_positive, key=tests_per_positive.get)
    close(designs["tests_per_positive"], sorted(tests_per_positive.values()), 1e-8)
    assert designs["sensitivity"][0] > fewest_tests["sensitivity"][0]
    assert "best_design_misses_positives" in [diagnostic.code for diagnostic in diagnostics]
    assert "Sensitivity" in str(recommendation)


@pytest.mark.slow
def test_a_master_pool_is_split_by_the_same_criterion():
    def tests_per_positive(parts):
        schedule = Hierarchical([8, parts, 1])
        design = planning.characteristics(Dilution(0.5), 0.05, schedule=schedule, specimens=100, **ACCURACY)
        return (design["tests_per_person"] / (0.05 * design["sensitivity"])).item()

    with collect_diagnostics():
        designs = planning.best(0.05, protocol=Dilution(0.5), designs="three-stage", max_size=8, **ACCURACY).designs
    least = min(tests_per_positive(parts) for parts in partitions(8, 7) if parts[0] > 1)
    close(designs["tests_per_positive"][designs["size"] == 8].item(), least, 1e-8)


@pytest.mark.parametrize("options", [{}, {"protocol": Dilution(0.3), "min_sensitivity": 0.4}])
def test_a_sensitive_or_accepted_design_gets_no_warning(options):
    with collect_diagnostics() as diagnostics:
        planning.best(0.05, designs="dorfman", **options, **ACCURACY)
    assert not diagnostics
