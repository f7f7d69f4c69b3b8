"""What must hold for any data, on seeded random data sets."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import gtorch
from cases import ACCURACY, close, people, pooled

METHODS = ["score", "hybrid", "variable", "polyhedral", "shen", "naive"]
LAM = [12, 6, 3, 1.5]
NUMBERS = ["estimate", "lower", "upper", "p_value"]
pytestmark = pytest.mark.parametrize("seed", range(3))


def analyse(frame, level=0.95, data=None):
    fit = gtorch.fit(pooled(frame) if data is None else data, ["x1", "x2", "x3"], lam=LAM, **ACCURACY)
    intervals = fit.choose("aic").infer(METHODS, level=level)
    assert intervals["lower"].sel(term="x1").notnull().all()
    return intervals


def assert_same_numbers(actual, expected):
    """A term that was not selected has NaN in both."""
    close(actual[NUMBERS].to_array(), expected[NUMBERS].to_array(), 1e-7, 1e-6, equal_nan=True)


def test_reordering_rows_and_renaming_pools_changes_nothing(seed):
    frame = people(seed).iloc[:-1]
    shuffled = frame.sample(frac=1, random_state=seed)
    shuffled["pool"] = "P-" + shuffled["pool"].astype(str)
    assert_same_numbers(analyse(shuffled), analyse(frame))


def test_the_layout_of_the_tables_changes_nothing(seed):
    frame = people(seed)
    individuals, tests = pooled(frame).to_frames()
    from_two_tables = gtorch.PooledData.from_tests(individuals, tests)
    assert_same_numbers(analyse(frame, data=from_two_tables), analyse(frame))


def test_negating_a_covariate_mirrors_its_interval(seed):
    frame = people(seed)
    plain = analyse(frame).sel(term="x1")
    negated = analyse(frame.assign(x1=-frame["x1"])).sel(term="x1")
    close(negated[["estimate", "lower", "upper"]].to_array(), -plain[["estimate", "upper", "lower"]].to_array(), 1e-6)
    close(negated["p_value"], plain["p_value"], 1e-9, 1e-4)


def test_rescaling_a_covariate_leaves_a_standardised_fit_the_same(seed):
    def slopes(frame):
        return analyse(frame)[["estimate", "lower", "upper"]].to_array().sel(term=["x1", "x2", "x3"])

    frame = people(seed)
    rescaled = frame.assign(x1=1e6 * frame["x1"] + 1e9)
    close(slopes(rescaled) * [1e6, 1, 1], slopes(frame), 1e-6, 1e-6, equal_nan=True)


def test_a_90_percent_interval_lies_inside_the_95(seed):
    narrow = analyse(people(seed), 0.9)
    wide = analyse(people(seed), 0.95)
    assert (((narrow["lower"] > wide["lower"]) & (narrow["upper"] < wide["upper"])) == wide["selected"]).all()


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
def test_perfect_individual_tests_give_ordinary_penalised_logistic_regression(seed, l1_ratio):
    frame = people(seed, size=1).drop(columns=["pool", "retest"])
    path = gtorch.fit(
        gtorch.PooledData.from_people(frame), se=1, sp=1, lam=LAM, standardize=False, l1_ratio=l1_ratio
    ).path
    for lam, coef in zip(LAM, path["coef"].values, strict=True):
        peer = LogisticRegression(
            C=1 / lam, l1_ratio=l1_ratio, solver="saga", tol=1e-11, max_iter=10_000, random_state=0
        )
        peer.fit(frame.drop(columns="result"), frame["result"])
        close(coef, [*peer.intercept_, *peer.coef_[0]], 1e-6)
        assert ((coef[1:] == 0) == (peer.coef_[0] == 0)).all()


def test_a_wide_fit_meets_the_lassos_conditions_in_every_column(seed):
    frame = people(seed, 300, (-1.5, 1.5, -1, *[0] * 400), size=1).drop(columns=["pool", "retest"])
    fit = gtorch.fit(gtorch.PooledData.from_people(frame), se=1, sp=1, lam=[25, 18, 13], standardize=False)
    x = np.c_[np.ones(300), frame.drop(columns="result")]
    for lam, coef in zip([25, 18, 13], fit.path["coef"].values, strict=True):
        score = (frame["result"].to_numpy() - expit(x @ coef)) @ x
        close(score[coef != 0], lam * np.r_[0, np.sign(coef[1:])][coef != 0], 1e-5)
        assert (np.abs(score[coef == 0]) <= lam).all()
    assert fit.choose("bic").infer()["lower"].sel(term="x1").notnull().all()
