"""The working of a fit with each option, at the edges, in plots, and after saving."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gtorch
from cases import DATA, close, people, pooled
from gtorch_protocols import Dorfman

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

FRAME = people(n=450).assign(
    x1=lambda frame: 40 + 10 * frame.x1,
    site=lambda frame: frame.pool % 10,
    region=lambda frame: np.array(list("abc"))[frame.index % 3],
)
TRUNCATING = ["score", "hybrid", "variable", "polyhedral", "shen"]


def fitted(formula="x1 + x2 + x3", frame=FRAME, **options):
    return gtorch.fit(pooled(frame), formula, **{"se": 0.95, "sp": 0.97, "lam": [200, 12, 6, 0], **options})


plain_fit = cache(fitted)


def assert_plot_is_true_to_the_interval(chosen, term, method, level=0.95):
    """The curve that is drawn passes through α/2 and 1 − α/2 at the limits that `infer` gives."""
    ax = chosen.plot_pivot(term, method, Figure().subplots(), level=level)
    lines = {line.get_label(): line for line in ax.lines}
    interval = chosen.infer(method, level=level).sel(term=term)
    limits = [interval["lower"].item(), interval["upper"].item()]
    close(np.interp(limits, *lines["Pivot"].get_data()), [(1 - level) / 2, (1 + level) / 2], atol=1e-5)
    close(lines[f"{level:.0%} interval"].get_xdata(), limits, rtol=1e-9)


@pytest.mark.parametrize("method", TRUNCATING)
def test_the_pivot_crosses_its_thresholds_at_the_limits(method):
    assert_plot_is_true_to_the_interval(plain_fit().choose("bic"), "x2", method, level=0.9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "methods"),
    [
        ("x1 + x2", {"cluster": "site"}, TRUNCATING),
        ("x1 + x2 + (1 | site)", {}, ["score", "hybrid", "polyhedral"]),
        ("x1 + x2 + region", {"groups": "terms"}, ["score", "hybrid"]),
        ("x1 + x2", {"l1_ratio": 0.5, "se": gtorch.Estimate(38, 40)}, ["score", "shen", "polyhedral"]),
        ("x1 + x2", {"missing": "own-risk", "frame": FRAME.assign(x2=FRAME.x2.mask(FRAME.index % 7 == 0))}, ["shen"]),
    ],
    ids=["clusters", "random", "groups", "estimated", "own-risk"],
)
def test_the_working_agrees_with_the_intervals_under_each_option(formula, options, methods):
    chosen = fitted(formula, lam=[4], **options).at(4)
    for method in methods:
        assert_plot_is_true_to_the_interval(chosen, "Intercept", method)
        assert_plot_is_true_to_the_interval(chosen, "x2", method)
    terms = ["Intercept", *chosen.selected]
    variances = np.diag(chosen.covariance().loc[terms, terms])
    close(np.sqrt(variances), chosen.infer("naive")["sd"].sel(term=terms)[0], rtol=1e-8)
    assert np.isfinite(chosen.information()["observed"]).all()
    for method in {"shen", "polyhedral"} & set(methods):
        polyhedron = chosen.polyhedron(method)
        slack = polyhedron["b"] - polyhedron["A"] @ polyhedron["estimate"]
        close(slack, abs(chosen.coef.sel(term=chosen.selected)), rtol=1e-8)


@pytest.mark.slow
def test_random_intercepts_have_only_the_observed_information():
    chosen = fitted("x1 + (1 | site)", lam=0).at(0)
    with pytest.warns(gtorch.GtorchWarning, match="random intercepts only the observed"):
        information = chosen.information()
    assert information["term"].values[-1] == "sd(site)"
    assert information["complete"].isnull().all()
    close(np.linalg.inv(information["observed"]), chosen.covariance(), atol=1e-9, rtol=1e-4)


@pytest.mark.slow
def test_sampled_blocks_have_a_working():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"person": range(80), "x1": rng.standard_normal(80)})
    status = rng.random(80) < 1 / (1 + np.exp(1.5 - 1.5 * frame.x1.to_numpy()))
    pools = [rng.choice(80, 3, replace=False) for _ in range(110)]
    links = [(test, person, int(status[members].any())) for test, members in enumerate(pools) for person in members]
    data = gtorch.PooledData.from_tests(frame, pd.DataFrame(links, columns=["test", "person", "result"]))
    fit = gtorch.fit(data, "x1", se=0.95, sp=0.95, lam=1)
    assert fit.path.attrs["evidence"] == "sampled"
    assert 0 < fit.at(1).information()["share_lost"].sel(term="x1") < 1
    assert_plot_is_true_to_the_interval(fit.at(1), "x1", "shen")


def test_a_plug_in_that_truncates_has_sets_and_a_pivot():
    class GivenTerm(gtorch.Method):
        def intervals(self, selection):
            refit = selection.refit()
            return refit.truncated_to(selection.truncation_set(refit))

    chosen = plain_fit().at(6)
    assert_plot_is_true_to_the_interval(chosen, "x2", GivenTerm())
    with pytest.raises(gtorch.GtorchError, match="'giventerm' has no polyhedron"):
        chosen.polyhedron(GivenTerm())


def test_a_fit_has_each_choices_working_along_lam():
    fit = plain_fit()
    chosen = fit.at(6)
    xr.testing.assert_allclose(fit.information().sel(lam=6), chosen.information())
    terms = chosen.covariance().index.tolist()
    close(fit.covariance().sel(lam=6, term=terms, other_term=terms), chosen.covariance(), rtol=1e-6)
    close(fit.polyhedron()["b"].sel(lam=6).dropna("constraint"), chosen.polyhedron()["b"], rtol=1e-9)
    assert fit.truncation("shen")["lower"].dims == ("lam", "term", "interval")
    assert len(fit.plot_pivot("x1", "shen", Figure().subplots()).lines) == 2 + 2 * 3


@pytest.mark.parametrize("lam", [0, 200])
def test_without_a_selected_term_or_a_penalty_nothing_is_constrained(lam):
    chosen = plain_fit().at(lam)
    assert chosen.polyhedron()["A"].shape == (0, 1 + len(chosen.selected))
    truncation = chosen.truncation("shen").sel(term="Intercept")
    assert [truncation["lower"].item(), truncation["upper"].item()] == [-np.inf, np.inf]


@pytest.mark.parametrize("result", [0, 1])
def test_a_failed_fit_has_no_numbers(result):
    data = gtorch.PooledData.from_people(FRAME.assign(result=result), pool="pool")
    fit = gtorch.fit(data, "x1", se=0.95, sp=0.97, lam=1)
    with pytest.warns(gtorch.GtorchWarning):
        assert fit.information()["observed"].isnull().all()
    assert fit.truncation("score")["lower"].isnull().all()
    assert fit.polyhedron()["b"].size == 0
    with pytest.raises(gtorch.GtorchError, match="At λ = 1"):
        fit.at(1).covariance()


def test_an_infinite_term_has_no_covariance_or_truncation_set():
    frame = FRAME.assign(rare=((FRAME.result == 0) & (FRAME.pool % 5 == 0)).astype(int))
    chosen = fitted("x1 + rare", frame, lam=0).at(0)
    assert chosen.covariance().isna().all().to_dict() == {"Intercept": False, "x1": False, "rare": True}
    assert chosen.truncation("shen")["lower"].sel(term="rare").isnull().all()


def test_firth_has_the_covariance_of_its_standard_errors():
    data = gtorch.PooledData.from_people(FRAME, pool="pool")
    chosen = gtorch.fit(data, "x1", se=0.95, sp=0.97, lam=0, firth=True).at(0)
    close(np.sqrt(np.diag(chosen.covariance())), chosen.infer()["sd"][0], rtol=1e-9)
    assert (chosen.information()["share_lost"] > 0.5).all()
    assert np.isinf(chosen.truncation()["upper"]).all()
    with pytest.raises(gtorch.GtorchError, match="firth=True"):
        chosen.plot_pivot("x1")


def test_what_has_no_working_is_refused_by_name():
    chosen = plain_fit().at(12)
    with pytest.raises(gtorch.GtorchError, match="'naive' does not condition"):
        chosen.truncation("naive")
    with pytest.raises(gtorch.GtorchError, match="'score' has no polyhedron"):
        chosen.polyhedron("score")
    with pytest.raises(gtorch.GtorchError, match="'x3' is not selected"):
        chosen.plot_pivot("x3")
    with pytest.raises(gtorch.GtorchError, match="groups="):
        fitted("x1 + region", groups="terms", lam=4).polyhedron("shen")


def test_several_infections_are_taken_one_at_a_time():
    data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 400, se=0.95, sp=0.98)
    fit = gtorch.fit(data, se=0.95, sp=0.98, lam=2)
    with pytest.raises(gtorch.GtorchError, match="`information` takes one infection at a time"):
        fit.information()
    assert fit["ct"].information().sizes["term"] == 2


@pytest.mark.slow
def test_a_loaded_fit_has_the_working_unasked(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    fit = plain_fit()
    for original, restored in ((fit.at(6), loaded.at(6)), (fit.choose("aic"), loaded.choose("aic"))):
        xr.testing.assert_allclose(restored.information(), original.information())
        pd.testing.assert_frame_equal(restored.covariance(), original.covariance())
        xr.testing.assert_allclose(restored.polyhedron("polyhedral"), original.polyhedron("polyhedral"))
        for method in ("score", "hybrid", "shen"):
            xr.testing.assert_allclose(restored.truncation(method), original.truncation(method))
        assert_plot_is_true_to_the_interval(restored, "x2", "score")
    with pytest.raises(gtorch.GtorchError, match=r"does not hold truncation\('variable'\)"):
        loaded.truncation("variable")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_file_says_what_it_lacks(version):
    chosen = gtorch.load(DATA / f"fit_version_{version}.nc").choose("aic")
    with pytest.raises(gtorch.GtorchError, match=r"does not hold information\(\).*earlier versions"):
        chosen.information()
