"""Recoding a factor changes no unpenalised or grouped fit, with or without interactions."""

import numpy as np
import pandas as pd
import pytest
from recoding_cases import ACCURACY, FORMULAS, RECODINGS, fits_under_two_codings, individuals, pooled
from scipy import special

import gtorch
from cases import close, one
from gtorch_protocols import MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

GROUPED = {"groups": "terms", "lam": [8, 4, 2]}


def sample(seed):
    return individuals(np.random.default_rng(seed), n_pools=400, size=2, intercept=-2)


def assert_same_fits(first, second, frame):
    close(first.path["df"], second.path["df"])
    close(first.predict(frame), second.predict(frame), 1e-5)


@pytest.mark.parametrize("options", [GROUPED, {"lam": 0}], ids=["grouped", "unpenalised"])
@pytest.mark.parametrize(("seed", "formula"), list(enumerate(FORMULAS)))
def test_recoding_changes_no_prediction(seed, formula, options):
    frame = sample(seed)
    assert_same_fits(*fits_under_two_codings(frame, formula, RECODINGS[seed % len(RECODINGS)], **options), frame)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 0.5, "link": "cloglog"},
        {"unpenalized": "x"},
        {"standardize": False},
        {"cluster": "site"},
        {"missing": "own-risk"},
    ],
)
def test_nor_does_it_with_other_options(options):
    frame = sample(0)
    fitted = frame.assign(x=frame["x"].mask(frame.index < 30)) if "missing" in options else frame
    assert_same_fits(*fits_under_two_codings(fitted, "x * {f}", RECODINGS[2], **GROUPED, **options), frame)


@pytest.mark.slow
def test_nor_does_it_in_a_joint_fit():
    frame = sample(0)[["x", "g"]]
    data = gtorch.simulate(MasterPool(2), {"A": [-2, 1, 0], "B": [-2, 0, 1]}, 800, **ACCURACY)
    people, tests = data.to_frames()
    data = gtorch.PooledData.from_tests(
        people.assign(x=frame["x"].values, g=frame["g"].values), tests, infection="infection"
    )
    fits = [gtorch.fit(data, f"x * {g}", joint=True, **GROUPED, **ACCURACY) for g in ("g", "C(g, Sum)")]
    assert_same_fits(*fits, frame)


@pytest.mark.parametrize("recoding", RECODINGS[:3])
def test_a_combination_that_nobody_has_is_dropped_under_every_coding(recoding):
    frame = sample(1)
    frame.loc[(frame["f"] == "a"), "g"] = "u"
    with pytest.warns(gtorch.GtorchWarning, match="already span"):
        fits = fits_under_two_codings(frame, "{f} * {g}", recoding, **GROUPED)
    assert_same_fits(*fits, frame)


@pytest.fixture(scope="module")
def opposite_slopes():
    """Individual tests, in which x and f matter only through their interaction."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "f": np.resize(list("abc"), 900), "pool": np.arange(900)})
    risk = special.expit(-1 + frame["x"] * frame["f"].map({"a": -1, "b": 0, "c": 1}))
    return frame.assign(result=(rng.random(900) < risk).astype(int))


def test_an_interaction_alone_meets_the_group_lassos_conditions(opposite_slopes):
    frame = opposite_slopes
    lam = 45
    fit = gtorch.fit(pooled(frame), "x * f", groups="terms", lam=lam, se=1, sp=1)
    levels = pd.get_dummies(frame["f"], drop_first=True).to_numpy(float)
    lower_order = np.column_stack([np.ones(900), frame["x"], levels])
    products = levels * frame[["x"]].to_numpy()
    added = products - lower_order @ np.linalg.lstsq(lower_order, products, rcond=None)[0]

    risk = fit.predict(frame).values.ravel()
    slopes = fit.path["coef"].values[0, -2:]
    close(np.ptp(special.logit(risk) - added @ slopes), 0, 1e-8)  # the main effects' own parts are 0
    gram = added.T @ added / 900
    close(added.T @ (frame["result"] - risk), lam * np.sqrt(2) * gram @ slopes / np.sqrt(slopes @ gram @ slopes), 1e-4)
    assert fit.path["selected"].all()

    refit = one(fit.infer("naive"))
    unpenalised = one(gtorch.fit(pooled(frame), "x * f", lam=0, se=1, sp=1).infer("naive"))
    for name in ("estimate", "lower", "upper"):
        close(refit[name], unpenalised[name], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "hybrid", "variable"])
def test_the_same_slope_gets_the_same_selective_interval_under_two_codings(opposite_slopes, method):
    against_a, against_c = (
        gtorch.fit(pooled(opposite_slopes.assign(f=factor)), "x * f", groups="terms", lam=45, se=1, sp=1)
        for factor in (pd.Categorical(opposite_slopes["f"], list(order)) for order in ("abc", "cab"))
    )
    first = against_a.infer(method, contrasts={"slope in c": {"x": 1, "x:f[T.c]": 1}})
    second = against_c.infer(method).sel(term="x")
    for name in ("lower", "upper"):
        close(first[name].item(), second[name].item(), 0.01)
    assert first["lower"].item() < 1 < first["upper"].item()


def test_without_a_factor_or_a_spline_groups_leave_the_plain_lasso(opposite_slopes):
    data = pooled(opposite_slopes.assign(z=opposite_slopes["f"].map({"a": -1, "b": 0, "c": 1})))
    grouped, plain = (gtorch.fit(data, "x * z", groups=groups, lam=20, se=1, sp=1) for groups in ("terms", None))
    close(grouped.infer("shen")["lower"], plain.infer("shen")["lower"], equal_nan=True)
