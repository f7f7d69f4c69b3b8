"""Every pair of options in the table of conflicts is refused by name, and the manual shows that table."""

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Categorical

import gtorch
from cases import ACCURACY, ROOT, from_design, people, pooled
from gtorch.regression.compatibility import CONFLICTS, Feature, as_markdown
from gtorch_protocols import CycleThreshold, Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

PAIRS = [(conflict.feature, other) for conflict in CONFLICTS for other in conflict.others]
ASSAY = CycleThreshold(30, 3)
NEW_INDIVIDUAL = pd.DataFrame({"x1": [0.0], "x2": [0.0]})


class ThreeCalls(gtorch.Protocol):
    result_categories = ("negative", "equivocal", "positive")

    def outcome(self, positives, tests):
        chances = positives.new_tensor([[0.9, 0.07, 0.03], [0.05, 0.15, 0.8]])
        return Categorical(probs=chances[(positives > 0).long()])


FIT_OPTIONS = {
    Feature.FIRTH: {"firth": True},
    Feature.CLUSTER: {"cluster": "cluster"},
    Feature.JOINT: {"joint": True},
    Feature.GROUPS: {"groups": "terms"},
    Feature.OTHER_PENALTY: {"groups": "terms"},
    Feature.ADAPTIVE: {"penalty_weights": "adaptive"},
    Feature.POSITIVE_LAM: {"lam": 2},
    Feature.ZERO_LAM: {"lam": [2, 0]},
    Feature.RANDOMIZE: {"randomize": 0.5, "lam": 2},
    Feature.ADAM: {"solver": "adam"},
    Feature.PLAIN: {"solver": "plain"},
    Feature.OWN_RISK: {"missing": "own-risk"},
    Feature.READINGS: {"protocol": ASSAY, "se": None, "sp": None},
    Feature.CATEGORIES: {"protocol": ThreeCalls(), "se": None, "sp": None},
    Feature.ESTIMATED_TEST_PARAMETERS: {"se": gtorch.Estimate(95, of=100)},
    Feature.METHOD_THAT_TRUNCATES: {"lam": [4, 2]},
}
RULES = {Feature.CROSS_VALIDATION: "cv", Feature.ONE_STANDARD_ERROR: "cv1se"}
COVARIANCES = {Feature.SANDWICH: "sandwich", Feature.SANDWICH_SHEN: "sandwich-shen"}
METHODS = {
    Feature.METHOD_SHEN: "shen",
    Feature.METHOD_BY_SCORE: "score",
    Feature.METHOD_BY_SIGNS: "polyhedral",
    Feature.METHOD_THAT_TRUNCATES: "hybrid",
    Feature.METHOD_WITH_NOISE: "carve",
    Feature.METHOD_THAT_SPLITS: "split",
}
OTHER_REQUESTS = {
    Feature.AUDIT: lambda chosen: chosen.audit(2),
    Feature.AUDIT_SCHEDULE: lambda chosen: chosen.audit(2, schedule=Dorfman(2)),
    Feature.VARY_ACCURACY: lambda chosen: chosen.vary_accuracy(se=[0.9]),
    Feature.FITTED_PREVALENCE: lambda chosen: chosen.prevalence(),
    Feature.ADJUSTED_PREVALENCE: lambda chosen: chosen.adjusted("x1", [0, 1]),
    Feature.REFIT_PREDICTION: lambda chosen: chosen.predict_interval(NEW_INDIVIDUAL),
}
# A joint fit lacks these methods altogether, so it refuses them by the name that the user typed.
ONE_INFECTION_METHODS = {
    Feature.AUDIT: "audit",
    Feature.VARY_ACCURACY: "vary_accuracy",
    Feature.FITTED_PREVALENCE: "prevalence",
    Feature.ADJUSTED_PREVALENCE: "adjusted",
    Feature.REFIT_PREDICTION: "predict_interval",
}


def ring_of_overlapping_pools(n=40):
    """Return one block that no exact algorithm covers."""
    pools = [[first, (first + 1) % n, (first + 3) % n] for first in range(n)]
    covariates = np.random.default_rng(0).standard_normal((n, 2))
    individuals, tests = from_design(pools, np.arange(n) % 5 == 0, covariates).to_frames()
    return gtorch.PooledData.from_tests(individuals.assign(cluster=np.arange(n) // 4), tests)


def data_with(features):
    if Feature.RETESTS in features:
        return pooled(people(n=120))
    if Feature.READINGS in features:
        return gtorch.simulate(ASSAY, [-1, 1, 0], 120, schedule=MasterPool(2))
    if Feature.CATEGORIES in features:
        return gtorch.simulate(ThreeCalls(), [-1, 1, 0], 120, schedule=MasterPool(2))
    if Feature.SAMPLED_BLOCKS in features:
        return ring_of_overlapping_pools()
    if Feature.WHOLE_POOLS in features:
        return gtorch.PooledData.from_pools(people(n=120, coef=(-1, 1, 0), size=1)[["x1", "x2", "result"]], size=2)
    coef = {"A": [-1, 1, 0], "B": [-1, 1, 0]} if Feature.JOINT in features else [-1, 1, 0]
    return gtorch.simulate(MasterPool(2), coef, 240, clusters=12, **ACCURACY)


def use_together(features):
    """Make the public calls that have these features, and that are otherwise plain."""
    formula = "x1 + poly(x2, 2)" if {Feature.GROUPS, Feature.OTHER_PENALTY} & set(features) else "x1 + x2"
    if Feature.RANDOM_INTERCEPTS in features:
        formula += " + (1 | cluster)"
    options = {"lam": 0, **ACCURACY}
    method = "naive"
    covariance = "louis"
    for feature in features:
        options |= FIT_OPTIONS.get(feature, {})
        method = METHODS.get(feature, method)
        covariance = COVARIANCES.get(feature, covariance)

    fit = gtorch.fit(data_with(features), formula, **options)
    chosen = fit.choose(next((RULES[feature] for feature in features if feature in RULES), "aic"))
    for feature in OTHER_REQUESTS.keys() & features:
        OTHER_REQUESTS[feature](chosen)
    chosen.infer(method, covariance=covariance)


def names_in_refusal(pair):
    request, other = pair
    if other is Feature.JOINT and request in ONE_INFECTION_METHODS:
        return [f"`{ONE_INFECTION_METHODS[request]}`", "one infection at a time"]
    return [f"the method {METHODS[feature]!r}" if feature in METHODS else feature.value for feature in pair]


@pytest.mark.parametrize("pair", PAIRS, ids=lambda pair: "-".join(feature.name.lower() for feature in pair))
def test_each_conflict_is_refused_by_name(pair):
    with pytest.raises(gtorch.GtorchError) as refusal:
        use_together(pair)
    for name in names_in_refusal(pair):
        assert name.lower() in str(refusal.value).lower()


def test_the_manual_holds_the_generated_table():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    assert f"\n\n{as_markdown()}\n\n" in page, "paste in the text of gtorch.regression.compatibility.as_markdown()"
