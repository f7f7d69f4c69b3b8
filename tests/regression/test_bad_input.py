"""A mistake gets an error that names it. Hopeless data get a warning and a status, and no numbers."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import ACCURACY, close, from_design, people, pooled, tables
from gtorch import GtorchError, GtorchWarning, PooledData
from gtorch.optim import proximal_newton

FRAME = people()
METHODS = ["hybrid", "variable", "polyhedral", "shen", "split", "naive"]


def with_cell(row, column, value):
    frame = FRAME.astype({column: object})
    frame.loc[row, column] = value
    return frame


def fit(frame=FRAME, covariates=None, **options):
    return gtorch.fit(pooled(frame), covariates, **{"lam": 2, **ACCURACY, **options})


def from_changed_tables(people_columns=None, test_columns=None):
    individuals, tests = tables("dorfman")
    return PooledData.from_tests(individuals.assign(**people_columns or {}), tests.assign(**test_columns or {}))


def ring(n):
    """Return one block of n overlapping pools, which has no structure for an exact algorithm to use."""
    pools = [[first, (first + 1) % n, (first + 3) % n] for first in range(n)]
    return from_design(pools, np.arange(n) % 5 == 0, np.arange(n))


def individual_tests(result):
    return PooledData.from_people(FRAME[["x1", "x2"]].assign(result=result))


MISTAKES = {
    "row 4, column 'result': '3' is not a binary": lambda: fit(with_cell(4, "result", 3)),
    "the rows of pool '1' disagree": lambda: fit(with_cell(4, "result", 1 - FRAME["result"][4])),
    "person 'nobody' is not in the table of people": lambda: from_changed_tables(test_columns={"person": "nobody"}),
    "row 1, column 'person': person 'a' is repeated": lambda: from_changed_tables(people_columns={"person": "a"}),
    r"1 in column 'x2' \(first in row 7\).*drop-blocks": lambda: fit(with_cell(7, "x2", np.nan)),
    "row 7, column 'x2': the covariate is infinite": lambda: fit(with_cell(7, "x2", np.inf)),
    r"Se \+ Sp must exceed 1": lambda: fit(se=0.4, sp=0.6),
    "sensitivity was not given": lambda: fit(se=None),
    "0.95, not 95": lambda: fit(se=95),
    "no value for the assay 'retest'": lambda: fit(se={"pool": 0.9}),
    "impossible with an Se or Sp of 1: pool": lambda: fit(se=1, sp=1),
    "'x1', 'x2', 'sum' are collinear": lambda: fit(FRAME.assign(sum=FRAME["x1"] + FRAME["x2"]), lam=0),
    "block of 40 individuals .* too large to enumerate": lambda: gtorch.fit(ring(40), ["x1"], exact=True, **ACCURACY),
    "the sampler's limit is 500": lambda: gtorch.fit(ring(900), ["x1"], **ACCURACY),
    "PooledLikelihood forbids sampling": lambda: gtorch.PooledLikelihood(ring(40), **ACCURACY),
    "device 'cuda:99' is not available": lambda: fit(device="cuda:99"),
    "no column 'x11'.*Did you mean 'x1'": lambda: fit(covariates=["x11"]),
    "Did you mean 'hybrid'": lambda: fit().infer("hybird"),
    "lam must hold": lambda: fit(lam=-1),
    "level must lie": lambda: fit().infer(level=95),
    "Expected PooledData, not DataFrame": lambda: gtorch.fit(FRAME),
    "not valid with adaptive weights.*split": lambda: fit(penalty_weights="adaptive").infer("hybrid"),
    "not valid with a λ from cross-validation.*split": lambda: fit(lam=[9, 3]).choose("cv").infer("variable"),
    "need an unpenalised fit": lambda: fit().test(),
    "λ = 3 was not fitted": lambda: fit().at(3),
    "A formula may not contain": lambda: fit(covariates="x1 + I(__import__('os').getpid())"),
    "removes the intercept": lambda: fit(covariates="x1 - 1"),
    "The limit is 100,000,000": lambda: PooledData.from_pools(pd.DataFrame({"result": [1], "size": [1e12]})),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(GtorchError, match=message) as caught:
        MISTAKES[message]()
    assert isinstance(caught.value, ValueError)


def test_a_constant_column_is_dropped_with_a_notice():
    with pytest.warns(GtorchWarning, match="constant column 'one'"):
        with_constant = fit(FRAME.assign(one=1))
    close(with_constant.path["coef"], fit().path["coef"], 1e-12)


def test_pool_results_that_are_read_as_individual_results_get_a_warning():
    with pytest.warns(GtorchWarning, match="give pool='pool'"):
        PooledData.from_people(FRAME)


def test_a_column_name_is_never_run_as_code(tmp_path):
    name = f"open(r'{tmp_path / 'ran'}', 'w')"
    assert name in fit(FRAME.rename(columns={"x1": name})).path["term"]
    assert not (tmp_path / "ran").exists()


def test_nothing_selected_is_said_and_leaves_only_the_intercept():
    with pytest.warns(GtorchWarning, match="selected no covariate"):
        intervals = fit(lam=1000).infer(METHODS)
    assert (intervals["status"] == "nothing_selected").all()
    assert intervals["estimate"][..., 1:].isnull().all()


@pytest.mark.parametrize(
    ("results", "options", "status", "message"),
    [
        (0, {}, "no_positives", "no test was positive"),
        (FRAME.index % 100 == 0, {"lam": 20}, "diverged", "diverge to infinity"),
        (1, {}, "diverged", "diverge to infinity"),
        (FRAME["x1"] > 1, {"se": 1, "sp": 1}, "diverged", "diverge to infinity"),
        (FRAME["result"], {"lam": 0, "se": gtorch.Estimate(), "covariates": []}, "unidentified", "cannot identify"),
    ],
    ids=["no positives", "only false positives", "all positive", "separation", "unidentified"],
)
def test_hopeless_data_get_a_status_and_no_numbers(results, options, status, message):
    data = individual_tests(results)
    with pytest.warns(GtorchWarning, match=message):
        chosen = gtorch.fit(data, **{"lam": 2, **ACCURACY, **options}).choose("aic")
        intervals = chosen.infer(["hybrid", "variable", "polyhedral", "naive"])
    assert (intervals["status"] == status).all()
    assert intervals[["estimate", "lower", "upper", "p_value"]].to_array().isnull().all()
    assert "No intervals can be given" in str(chosen.summary())


def test_a_fit_that_does_not_converge_gives_no_numbers(monkeypatch):
    monkeypatch.setattr(proximal_newton, "MAX_ITERATIONS", 1)
    with pytest.warns(GtorchWarning, match="did not converge"):
        unconverged = fit()
    assert unconverged.path["status"].item() == "not_converged"
    assert unconverged.path["coef"].isnull().all()
    assert unconverged.infer(METHODS)["lower"].isnull().all()


def test_a_singular_covariance_gives_no_numbers():
    two_blocks = pooled(FRAME.assign(pool=FRAME.index // 300, result=1, retest=FRAME["result"]))
    with pytest.warns(GtorchWarning, match="not positive definite"):
        intervals = gtorch.fit(two_blocks, lam=0, **ACCURACY).infer("naive", covariance="sandwich")
    assert intervals["status"].item() == "not_positive_definite"
    assert intervals["sd"].isnull().all()


def test_few_positives_get_a_caution():
    with pytest.warns(GtorchWarning, match="few positives"):
        intervals = fit(FRAME[:150]).infer()
    assert "few_positives" in intervals["caution"].item()


def test_dropping_blocks_equals_removing_their_rows():
    with pytest.warns(GtorchWarning, match="Dropped their 1 blocks: 3 individuals"):
        dropped = fit(with_cell(7, "x2", np.nan), missing="drop-blocks")
    close(dropped.path["coef"], fit(FRAME[FRAME["pool"] != 2]).path["coef"], 1e-10)


def test_a_separate_risk_equals_an_indicator_for_the_individuals_with_gaps():
    frame = people(n=3000)
    has_gap = frame.index % 4 == 0
    with pytest.warns(GtorchWarning, match="750 individuals lack a covariate"):
        separate_risk = fit(frame.assign(x2=frame["x2"].mask(has_gap)), lam=0, missing="own-risk")
    by_hand = frame.assign(**{name: frame[name] * ~has_gap for name in ("x1", "x2", "x3")}, gap=has_gap)
    # The separate risk has a slight ridge, which the indicator lacks.
    close(separate_risk.path["coef"], fit(by_hand, lam=0).path["coef"][:, :4], 2e-3)
