"""The one-standard-error rule, and what a user gets after cross-validation or with adaptive weights."""

import pickle

import numpy as np
import pytest

import gtorch
from gtorch.criteria import best_row, standard_error_over_folds
from gtorch.selective.events import replay
from gtorch_protocols import Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

ACCURACY = {"se": 0.95, "sp": 0.98}
LAM = [30, 15, 8, 4, 2]
COEF = [-1.5, 1, 0.3, 0]


def fitted(formula="x1 + x2 + x3", coef=COEF, protocol=None, **options):
    data = gtorch.simulate(protocol or MasterPool(2), coef, 600, clusters=20, **ACCURACY)
    return gtorch.fit(data, formula, **{"lam": LAM, **ACCURACY, **options})


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_standard_error_weighs_folds_by_their_size():
    deviance = np.array([[10.0], [30.0], [8.0]])
    sizes = np.array([10, 20, 10])
    variance_of_means = np.average((np.array([1, 1.5, 0.8]) - 1.2) ** 2, weights=sizes)
    assert standard_error_over_folds(deviance, sizes) == pytest.approx([40 * np.sqrt(variance_of_means / 2)])


def test_the_rule_uses_the_error_at_the_least_deviance():
    assert best_row(np.array([np.inf, 14, 11.5, 10, 11]), np.array([np.nan, 9, 0.1, 2, 0.1])) == 2


def test_one_standard_error_gives_a_larger_lambda_from_the_same_deviances(fit):
    least = fit.choose("cv")
    cautious = fit.choose("cv1se")
    np.testing.assert_array_equal(cautious.scores, least.scores)
    bound = (cautious.scores + cautious.scores["standard_error"]).sel(lam=least.lam)
    assert cautious.lam == max(lam for lam in LAM if cautious.scores.sel(lam=lam) <= bound) > least.lam


@pytest.mark.parametrize("criterion", ["cv", "cv1se"])
def test_summaries_lead_with_score_and_infer_keeps_split(fit, criterion):
    choice = fit.choose(criterion)
    assert choice.infer()["method"].item() == "split"
    assert choice.table().equals(choice.table("score"))
    assert "give split's numbers" in " ".join(str(choice.summary()).split())
    with pytest.raises(gtorch.GtorchError, match="cross-validation. Use method='score'"):
        choice.infer("hybrid")


def test_a_large_adaptive_fit_leads_with_split(monkeypatch):
    choice = fitted(penalty_weights="adaptive").choose("aic")
    assert choice.table().equals(choice.table("score"))
    monkeypatch.setattr(replay, "MAX_QUICK_ADAPTIVE", 3)
    assert choice.table().equals(choice.table("split"))


@pytest.mark.slow
def test_a_loaded_fit_shows_score_only_if_it_was_saved(tmp_path):
    fit = fitted()
    split = fit.choose("cv").table("split")
    fit.choose("cv").infer("naive")
    score = fit.choose("cv1se").table()
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.choose("cv").table().equals(split)
    assert loaded.choose("cv1se").table().equals(score)
    assert pickle.loads(pickle.dumps(fit)).choose("cv").table().equals(fit.choose("cv").table())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "cluster", "penalty_weights": "adaptive"},
        {"formula": "x1 + x2 + (1 | cluster)", "lam": [30, 8]},
        {"se": gtorch.Estimate(95, of=100), "protocol": Dorfman(3), "penalty_weights": "adaptive"},
        {"formula": "x1 + poly(x2, 2)", "groups": "terms"},
        {"coef": {"A": COEF, "B": COEF}, "joint": True},
        {"lam": [8, 0], "link": "cloglog"},
    ],
    ids=["cluster", "random", "estimated", "groups", "joint", "zero"],
)
def test_a_strong_effect_gets_nearly_its_naive_interval(options):
    intervals = fitted(**options).choose("cv1se", folds=3).infer(["score", "naive"])
    assert (intervals["status"] == "ok").all()
    strongest = intervals.isel(term=1)
    for limit in ("lower", "upper"):
        score, naive = strongest[limit].values.ravel()[:2]
        assert abs(score - naive) < 1.5 * strongest["sd"].values.ravel()[1]


def test_nothing_selected_leaves_the_intercept():
    intervals = fitted(lam=[900, 800]).choose("cv1se", folds=2).infer("score")
    assert np.isfinite(intervals["lower"].values[0]).tolist() == [True, False, False, False]
