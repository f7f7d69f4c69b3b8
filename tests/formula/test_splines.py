"""Every spline and polynomial goes with the intercept."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special

import gtorch
from cases import PERFECT, close

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

RNG = np.random.default_rng(0)
POOLS = pd.DataFrame({"age": RNG.uniform(18, 60, 600), "sex": RNG.choice(["f", "m"], 600), "size": 3})
POOLS["result"] = (RNG.binomial(3, special.expit(-4 + 0.06 * POOLS["age"])) > 0).astype(int)
DATA = gtorch.PooledData.from_pools(POOLS)


@pytest.mark.parametrize(
    "formula",
    [
        "cr(age, df=4)",
        "cr(age, 3, None, 10, 70, None)",
        "cr(age, knots=[30, 45], extrapolation='zero')",
        "cc(age, df=3)",
        "cr(age, df=2) * sex",
        "bs(age, df=4, include_intercept=True)",
        "poly(age, 2, raw=True)",
    ],
)
def test_it_fits_without_a_penalty_and_as_a_group_and_has_score_intervals(formula):
    unpenalised = gtorch.fit(DATA, formula, lam=0, **PERFECT).at(0)
    assert np.isfinite(unpenalised.table("score")[["estimate", "lower", "upper"]]).all(axis=None)
    grouped = gtorch.fit(DATA, formula, groups="terms", lam=1e-6, **PERFECT)
    close(grouped.predict(POOLS).values[0], unpenalised.predict(POOLS), 1e-5)


def test_a_natural_spline_fits_as_scipys_basis_does(tmp_path):
    knots = [POOLS["age"].min(), 30, 45, POOLS["age"].max()]
    basis = interpolate.CubicSpline(knots, np.eye(4), bc_type="natural")(POOLS["age"])
    by_hand = POOLS.assign(b1=basis[:, 1], b2=basis[:, 2], b3=basis[:, 3])
    expected = gtorch.fit(gtorch.PooledData.from_pools(by_hand), "b1 + b2 + b3", lam=0, **PERFECT).predict(by_hand)
    gtorch.fit(DATA, "cr(age, knots=[30, 45])", lam=0, **PERFECT).save(tmp_path / "fit.nc")
    close(gtorch.load(tmp_path / "fit.nc").predict(POOLS[:5]), expected[:, :5], 1e-7)


def test_a_saved_fit_of_an_unconstrained_spline_predicts_from_that_basis():
    fit = gtorch.load(Path(__file__).parents[1] / "files" / "fit_unconstrained_spline.nc")
    age = np.array([20.0, 33.0, 58.0])
    basis = interpolate.CubicSpline([18, 30, 45, 60], np.eye(4), bc_type="natural")(age)
    intercept, *slopes = fit.path["coef"].values[0]
    assert np.any(slopes)
    close(fit.predict(pd.DataFrame({"age": age})).values[0], special.expit(intercept + basis @ slopes), 1e-12)
