"""The group lasso, and inference after it."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import gtorch
from cases import ACCURACY, close, one, run
from gtorch.optim.penalties.group_lasso import group_lasso
from gtorch.selective.methods.score.group_test import truncated_chi
from gtorch_protocols import Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
LAM = np.geomspace(24, 1.5, 5)


def simulated(protocol=None, n=1500):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": rng.normal(size=n), "site": rng.choice(list("abcd"), n), "kind": rng.choice(list("uvw"), n)}
    )
    coef = {"Intercept": -2.5, "age": 0.7, "site[T.c]": 1.0}
    return gtorch.simulate(protocol or MasterPool(2), coef, covariates=frame, **ACCURACY)


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratics_optimum_meets_its_conditions(seed):
    rng = np.random.default_rng(seed)
    group = np.array([0, 1, 1, 1, 4, 5, 5, 7, 7, 7])
    correlated_x = rng.standard_normal((200, 14, 10)) + 2 * rng.standard_normal((200, 14, 1))
    hessian = correlated_x.mT @ correlated_x
    linear_term = 5 * rng.standard_normal((200, 10))
    l1 = (8 * rng.random((200, 10)))[:, group] * (group > 0)
    theta = group_lasso(*map(torch.tensor, (hessian, linear_term, l1, group, 0 * linear_term))).numpy()

    gradient = linear_term - (hessian @ theta[..., None])[..., 0]
    same_group = group == group[:, None]
    norm = np.sqrt(theta**2 @ same_group)
    assert 0.1 < (norm == 0).mean() < 0.9
    assert (np.sqrt(gradient**2 @ same_group) <= l1 + 1e-7).all()
    close(gradient[norm > 0], (l1 * theta)[norm > 0] / norm[norm > 0], 1e-7)


def test_the_fit_meets_the_conditions_of_a_likelihood_written_by_hand():
    data = simulated()
    people, tests = data.to_frames()
    x = pd.get_dummies(people[["age", "site", "kind"]], drop_first=True).to_numpy(float)
    x -= x.mean(0)
    result = tests.groupby("test")["result"].first().to_numpy()
    fit = gtorch.fit(data, groups="terms", lam=LAM, **ACCURACY)
    assert set(fit.path["df"].values) <= {1, 2, 5, 7} and fit.path["df"].max() > 2
    for lam, coef, risk in zip(LAM, fit.path["coef"].values[:, 1:], fit.predict(people).values, strict=True):
        pool_is_negative = (1 - risk).reshape(-1, 2).prod(1)
        probability = 0.95 - 0.92 * pool_is_negative
        score = x.T @ (
            np.repeat((result - probability) / (probability * (1 - probability)) * 0.92 * pool_is_negative, 2) * risk
        )
        for group in (slice(1), slice(1, 4), slice(4, 6)):
            gram = x[:, group].T @ x[:, group] / len(x)
            bound = lam * np.sqrt(len(coef[group]))
            if coef[group].any():
                close(score[group], bound * gram @ coef[group] / np.sqrt(coef[group] @ gram @ coef[group]), 1e-5)
            else:
                assert score[group] @ np.linalg.solve(gram, score[group]) <= bound**2


def test_nothing_depends_on_the_reference_level():
    data = simulated(Dorfman(4))
    first, second = (
        gtorch.fit(data, f"age + C(site, Treatment('{level}')) + kind", groups="terms", **ACCURACY) for level in "ac"
    )
    close(first.path["lam"], second.path["lam"])
    close(first.path["loglik"], second.path["loglik"], 1e-6)
    against_a = one(first.choose("aic").infer("score"))
    against_c = one(second.choose("aic").infer("score"))
    close(against_a["group_p_value"], against_c["group_p_value"], rtol=0.01, equal_nan=True)  # age is in no group
    close(against_a["lower"][3], -against_c["upper"][2], 1e-3)


def test_a_truncated_chi_with_two_degrees_has_a_closed_form():
    close(truncated_chi(3.0, np.array([[2.0, np.inf], [0, 0]]), 2), np.exp(-(9 - 4) / 2), 1e-12)


def test_with_no_selection_and_even_odds_the_groups_p_value_is_pearsons():
    counts = np.array([[1000, 1000], [960, 1040], [1040, 960]])
    frame = pd.DataFrame({"kind": np.repeat(list("uvw"), 2000), "result": np.repeat([0, 1] * 3, counts.ravel())})
    fit = gtorch.fit(gtorch.PooledData.from_people(frame), groups="terms", lam=0, se=1, sp=1)
    close(one(fit.infer("score"))["group_p_value"][-1], stats.chi2_contingency(counts).pvalue, rtol=0.002)


@pytest.mark.parametrize(
    "options", [{"link": "probit"}, {"l1_ratio": 0.5}, {"se": gtorch.Estimate(95, of=100)}, {"unpenalized": "kind"}]
)
@pytest.mark.slow
def test_groups_work_with_other_options_and_methods(options, tmp_path):
    fit = gtorch.fit(simulated(Dorfman(4)), groups="terms", lam=LAM, **ACCURACY | options)
    intervals = fit.choose("aic").infer(["score", "hybrid", "variable", "naive"]).sel(term="site[T.c]")
    close(intervals["estimate"], [intervals["estimate"][-1]] * 4, 0.15)
    assert fit.choose("cv").infer()["status"].item() == "ok"
    fit.save(tmp_path / "fit.nc")
    assert "site, as a whole" in repr(gtorch.load(tmp_path / "fit.nc").choose("aic").summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": "levels"}, "groups"),
        ({"penalty_weights": "adaptive"}, "adaptive weights"),
        ({"solver": "adam"}, "solver='adam'"),
        ({"unpenalized": "site[T.b]"}, "share one penalty weight"),
    ],
)
def test_what_does_not_work_with_groups_is_refused_by_name(options, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        gtorch.fit(simulated(n=200), **{"groups": "terms", **options}, **ACCURACY)


@pytest.mark.parametrize("method", ["shen", "polyhedral"])
def test_methods_that_condition_on_signs_are_refused(method):
    with pytest.raises(gtorch.GtorchError, match=f"{method}.*groups"):
        gtorch.fit(simulated(n=400), groups="terms", lam=2, **ACCURACY).infer(method)


def test_a_levels_coefficient_sets_its_simulated_risk():
    data = simulated()
    people = data.to_frames()[0]
    close(data.risks, special.expit(-2.5 + 0.7 * people["age"] + (people["site"] == "c")), 1e-12)


def test_the_command_line_takes_groups(capsys, tmp_path):
    for frame, name in zip(simulated().to_frames(), ("people.csv", "tests.csv"), strict=True):
        frame.to_csv(tmp_path / name, index=False)
    files = [tmp_path / "people.csv", "--tests", tmp_path / "tests.csv"]
    code, out, _ = run(capsys, "fit", *files, "--se", 0.95, "--sp", 0.97, "--groups", "terms")
    assert code == 0 and "group lasso" in out and "site, as a whole" in out
