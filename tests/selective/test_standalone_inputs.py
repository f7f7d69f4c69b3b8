"""The public names of `gtorch.selective`: how they load, align labels and refuse bad input."""

import pickle
import pydoc
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gtorch
from gtorch.selective import TruncatedNormal, lasso_intervals, polyhedral_limits

TERMS = ["const", "age", "sex"]
ESTIMATE = pd.Series([0.2, 4.0, -3.0], TERMS)
COVARIANCE = pd.DataFrame([[1, 0.3, 0.1], [0.3, 2, -0.2], [0.1, -0.2, 1.5]], TERMS, TERMS)


def test_the_names_show_in_dir_and_help():
    assert "selective" in dir(gtorch)
    text = pydoc.render_doc(gtorch.selective, renderer=pydoc.plaintext)
    for heading in ("class TruncatedNormal", "lasso_intervals(estimate", "polyhedral_limits(A"):
        assert heading in text


@pytest.mark.slow
def test_the_names_load_on_first_use():
    program = (
        "import sys, gtorch; gtorch.selective; assert not {'scipy', 'pandas', 'torch'} & set(sys.modules);"
        "gtorch.selective.lasso_intervals([3], [[1]], 1, 'hybrid')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("estimate", "covariance"),
    [
        (ESTIMATE, COVARIANCE.iloc[[2, 0, 1], [1, 0, 2]]),
        (ESTIMATE, COVARIANCE.iloc[::-1, ::-1].reset_index(drop=True)),
        (ESTIMATE, pd.DataFrame(COVARIANCE.values)),
        (ESTIMATE.values, COVARIANCE),
        (ESTIMATE.to_dict(), COVARIANCE.iloc[::-1]),
        (xr.DataArray(ESTIMATE), xr.DataArray(COVARIANCE.iloc[::-1, ::-1])),
    ],
)
def test_labels_are_aligned(estimate, covariance):
    by_position = lasso_intervals(
        ESTIMATE.values, COVARIANCE.values, [2, 1], unpenalized=0, penalty_weights=[1, 1, 0.5]
    )
    by_label = lasso_intervals(estimate, covariance, [1, 2], unpenalized="const", penalty_weights={"sex": 0.5})
    xr.testing.assert_equal(by_label, by_position.assign_coords(term=TERMS))


def test_the_polyhedrons_labels_are_aligned():
    A = pd.DataFrame([[0, -1, 0], [0, 0, 1]], ["first", "second"], TERMS)
    b = pd.Series({"second": -2, "first": -1})
    limits = polyhedral_limits(A.iloc[:, ::-1], b, ESTIMATE, COVARIANCE.iloc[::-1], {"age": 1})
    assert limits == pytest.approx((1, np.inf))
    # As sex falls, age rises with it, so only the second constraint sets a limit.
    assert polyhedral_limits(A, b, ESTIMATE, COVARIANCE, {"sex": 2}) == pytest.approx((-np.inf, -4))


def test_terms_may_have_a_multiindex():
    index = pd.MultiIndex.from_product([["y"], TERMS])
    covariance = pd.DataFrame(COVARIANCE.values, index, index)
    intervals = lasso_intervals(ESTIMATE.set_axis(index), covariance, 100, unpenalized=("y", "age"))
    assert intervals.selected.values.tolist() == [[False, True, False]]


def test_results_can_be_saved(tmp_path):
    intervals = lasso_intervals(ESTIMATE, COVARIANCE, [2, 1])
    intervals.to_netcdf(tmp_path / "intervals.nc", engine="h5netcdf")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "intervals.nc", engine="h5netcdf"), intervals)
    assert pickle.loads(pickle.dumps(TruncatedNormal(lower=0))).cdf(0) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric: for 'const', 'age'"),
        ({"covariance": [[1, 0, 0], [0, 1, 2], [0, 2, 4]]}, "singular: a combination of 'age', 'sex'"),
        ({"covariance": [[1, 0, 0], [0, 1, 3], [0, 3, 4]]}, "negative variance"),
        ({"covariance": np.diag([1, 0, 1])}, "variance of 'age'"),
        ({"covariance": np.eye(2)}, r"shape \(3, 3\)"),
        ({"covariance": COVARIANCE.rename(columns={"age": "Age"})}, "label 'Age', which the estimate lacks"),
        ({"covariance": COVARIANCE.iloc[:2, :2]}, "lacks the label 'sex'"),
        ({"covariance": COVARIANCE * np.nan}, "covariance has a missing value"),
        ({"estimate": [1, np.nan, 2]}, "estimate has a missing value"),
        ({"estimate": [1, np.inf, 2]}, "estimate has an infinite value"),
        ({"estimate": ESTIMATE.set_axis(["a", "a", "b"])}, "'a' more than once"),
        ({"estimate": np.eye(3)}, "must be a vector"),
        ({"lam": [1, -1]}, "from 0 up"),
        ({"lam": []}, "from 0 up"),
        ({"lam": "aic"}, "lam must be real numbers"),
        ({"level": 95}, "0.95, not 95"),
        ({"method": "polyhedron"}, "Did you mean 'polyhedral'"),
        ({"unpenalized": "cons"}, "Did you mean 'const'"),
        ({"unpenalized": [True, False, False]}, "not names"),
        ({"penalty_weights": {"age": -1}}, "from 0 up"),
        ({"null": [0, 0]}, "each of the 3 terms"),
    ],
)
def test_lasso_intervals_refuses(changes, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        lasso_intervals(**{"estimate": ESTIMATE, "covariance": COVARIANCE, "lam": 1} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: polyhedral_limits([[0, 1, 0]], [1], ESTIMATE, COVARIANCE), "outside the polyhedron.*4 and b is 1"),
        (lambda: polyhedral_limits([[0, 1, 0]], [5, 5], ESTIMATE, COVARIANCE), "each of the 1 rows"),
        (lambda: polyhedral_limits([[0, 1]], [5], ESTIMATE, COVARIANCE), "each of the 3 terms"),
        (lambda: polyhedral_limits([[0, 1, 0]], [5], ESTIMATE, COVARIANCE, [0, 0, 0]), "only zeros"),
        (lambda: TruncatedNormal(sd=0), "sd must be positive"),
        (lambda: TruncatedNormal(np.nan), "missing value"),
        (lambda: TruncatedNormal(intervals=(2, 1)), "lower end above"),
        (lambda: TruncatedNormal(intervals=(1, 1)), "is empty"),
        (lambda: TruncatedNormal(intervals=(1, np.nan)), "open end"),
        (lambda: TruncatedNormal(intervals=(1, 2, 3)), "pairs"),
        (lambda: TruncatedNormal(intervals=(1, 2), lower=0), "not both"),
        (lambda: TruncatedNormal([0, 1]).cdf([1, 2, 3]), "do not broadcast"),
        (lambda: TruncatedNormal().quantile(1.5), "between 0 and 1"),
        (lambda: TruncatedNormal(lower=2).p_value([3, 1]), "observation 1 is outside"),
        (lambda: TruncatedNormal(lower=2).confidence_interval(1), "observation 1 is outside"),
    ],
)
def test_the_building_blocks_refuse(call, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        call()
