"""Interval methods as plug-ins."""

import importlib
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import gtorch
from cases import close
from gtorch.selective.methods.registry import METHODS
from gtorch_protocols import Dorfman, MasterPool

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")
NUMBERS = ["estimate", "sd", "lower", "upper", "p_value"]


class ByHand(gtorch.Method):
    """Wald intervals, worked out by the plug-in."""

    def intervals(self, selection):
        refit = selection.refit()
        z = stats.norm.isf((1 - selection.level) / 2)
        p_value = 2 * stats.norm.sf(np.abs(refit.estimate / refit.sd))
        return refit.with_limits(refit.estimate - z * refit.sd, refit.estimate + z * refit.sd, p_value=p_value)


class GivenTerm(gtorch.Method):
    """The built-in `variable`, from public calls."""

    full_model = True
    allows_for = ("lasso", "aic", "bic")
    truncates = True

    def intervals(self, selection):
        fit = selection.full_fit()
        return fit.truncated_to(selection.truncation_set(fit))


@dataclass
class Wide(gtorch.Method):
    multiple: float = 3.0

    def intervals(self, selection):
        refit = selection.refit()
        half_width = self.multiple * refit.sd
        return refit.with_limits(refit.estimate - half_width, refit.estimate + half_width)


def simulated(protocol=None, **options):
    return gtorch.simulate(protocol or MasterPool(2), [-1.5, 0.8, -0.4, 0, 0], 600, se=0.95, sp=0.98, seed=1, **options)


@pytest.fixture(scope="module")
def fit():
    return gtorch.fit(simulated(), se=0.95, sp=0.98, lam=[1000, 12, 6, 2])


def assert_same_numbers(intervals, tolerance=1e-8):
    for name in NUMBERS:
        first, second = intervals[name].values
        close(first, second, tolerance, equal_nan=True)


def test_every_built_in_method_keeps_the_contract():
    assert all(isinstance(method, gtorch.Method) and method.name == name for name, method in METHODS.items())


def test_plug_ins_rebuild_built_in_methods(fit):
    assert_same_numbers(fit.infer([ByHand(), "naive"], level=0.9))
    assert_same_numbers(fit.infer([GivenTerm(), "variable"]))
    assert_same_numbers(fit.choose("aic").infer([GivenTerm(), "variable"], covariance="sandwich"))
    assert_same_numbers(fit.at(2).infer([GivenTerm(), "variable"], contrasts={"gap": {"x1": 1, "x2": -1}}))


def test_the_truncation_set_of_one_term_is_where_the_lasso_keeps_it():
    """With one covariate, the quadratic lasso keeps a term whose estimate is beyond λ times its variance."""
    seen = {}

    class Look(gtorch.Method):
        def intervals(self, selection):
            refit = selection.refit()
            seen.update(refit=refit, ends=selection.truncation_set(refit, given="model")[1])
            return refit

    data = gtorch.simulate("individual", [0, 0.1], 20_000, se=1, sp=1, seed=0)
    gtorch.fit(data, se=1, sp=1, lam=100, standardize=False).infer(Look())
    cut = 100 * seen["refit"].covariance[1, 1]
    close(seen["ends"], [[-np.inf, -cut], [cut, np.inf]], 3e-4)


def test_the_likelihood_that_a_method_sees_is_the_fits(fit):
    class Look(gtorch.Method):
        def intervals(self, selection):
            theta = selection.theta
            close(selection.weights @ theta, fit.at(2).coef.values, 1e-10)
            close(selection.log_likelihood(theta), fit.path["loglik"].values[-1], 1e-8)
            steps = 1e-5 * np.eye(len(theta))
            slopes = (selection.log_likelihood(theta + steps) - selection.log_likelihood(theta - steps)) / 2e-5
            curvature = (selection.score(theta - steps) - selection.score(theta + steps)) / 2e-5
            close(selection.score(theta), slopes, 1e-6)
            close(selection.block_scores(theta).sum(-1), slopes, 1e-6)
            close(selection.information(theta), curvature, 1e-6)
            return selection.refit()

    assert fit.at(2).infer(Look())["status"].item() == "ok"


@pytest.mark.parametrize("options", [{"cluster": "cluster"}, {"covariates": "x1 + x2 + (1 | cluster)"}])
def test_a_plug_ins_own_limits_allow_for_few_clusters(options):
    data = simulated(clusters=8, cluster_sd=0.5)
    clustered = gtorch.fit(data, **{"covariates": "x1 + x2", **options}, se=0.95, sp=0.98, lam=0)
    # Degrees of freedom are taken at the same fit, so only the level's rounding differs.
    assert_same_numbers(clustered.infer([ByHand(), "naive"]), 1e-5)


def test_a_failed_fit_passes_through_a_plug_in():
    data = gtorch.simulate(MasterPool(2), [-30, 0], 100, se=1, sp=1, seed=0)
    intervals = gtorch.fit(data, se=1, sp=1, lam=1).infer([ByHand(), GivenTerm()])
    assert (intervals["status"] == "no_positives").all()
    assert intervals["lower"].isnull().all()


def test_new_settings_give_new_numbers(fit):
    widths = [fit.at(2).table(Wide(multiple)).eval("(upper - lower) / sd") for multiple in (1, 2)]
    close(widths[0], 2, 1e-9)
    close(widths[1], 4, 1e-9)


def test_only_a_method_that_claims_it_is_called_selective(fit, tmp_path):
    chosen = fit.choose("aic")
    text = repr(chosen.summary(Wide()))
    assert "Selective" not in text
    assert "does not say that it allows for 'lasso', 'aic'" in " ".join(text.split())
    assert "Selective (giventerm)" in repr(chosen.summary([GivenTerm(), Wide()]))

    chosen.report(tmp_path / "report.html", method=[GivenTerm(), Wide()])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "from public calls" in page
    assert "method=[GivenTerm(), Wide(multiple=3.0)]" in page
    legend = chosen.plot(method=[GivenTerm(), Wide()]).get_legend() or chosen.plot(method=Wide()).figure.legends[0]
    assert "wide" in [label.get_text() for label in legend.get_texts()]


def test_a_truncating_plug_in_is_refused_after_cross_validation(fit):
    with pytest.raises(gtorch.GtorchError, match="'giventerm' is not valid with a λ from cross-validation"):
        fit.choose("cv", folds=2).infer(GivenTerm())


def test_a_study_hands_a_method_many_data_sets_at_once():
    class Batched(gtorch.Method):
        sizes = []  # noqa: RUF012

        def batch(self, selections):
            self.sizes.append(len(selections))
            return [selection.refit() for selection in selections]

    options = {"protocol": Dorfman(4), "coef": [-2, 1, 0], "n": 200, "se": 0.95, "sp": 0.98, "at": [2, 1], "choose": ()}
    study = gtorch.study.run(gtorch.study.Scenario(method=[Batched(), "naive"], **options), 6, workers=1)
    assert max(Batched.sizes) == 12
    assert study["method"].values.tolist() == ["batched", "naive"]
    close(*study["width"].values, 1e-12, equal_nan=True)


def test_an_audit_and_a_sensitivity_analysis_take_a_plug_in(fit):
    audit = fit.at(6).audit(4, method=[ByHand(), "naive"])
    close(*audit["width"].values, 1e-9, equal_nan=True)
    varied = fit.at(6).vary_accuracy(se=[0.9, 1], method=[ByHand(), "naive"])
    close(*varied["lower"].transpose("method", ...).values, 1e-9, equal_nan=True)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A package that registers the method "doubled"."""
    (tmp_path / "outside_method.py").write_text(
        "import gtorch\n"
        "class Twice(gtorch.Method):\n"
        "    def intervals(self, selection):\n"
        "        fit = selection.refit()\n"
        "        return fit.with_limits(fit.estimate - 2 * fit.sd, fit.estimate + 2 * fit.sd)\n"
    )
    metadata = tmp_path / "outside-1.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: outside\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[gtorch.methods]\ndoubled = outside_method:Twice\n")
    monkeypatch.syspath_prepend(tmp_path)
    importlib.invalidate_caches()
    yield
    sys.modules.pop("outside_method", None)


def test_a_saved_fit_keeps_plug_ins_results_and_imports_none(installed, tmp_path):
    fit = gtorch.fit(simulated(), se=0.95, sp=0.98, lam=2)
    before = fit.infer(["doubled", Wide(2)])
    close(*before["lower"].values, 1e-12, equal_nan=True)
    fit.save(tmp_path / "fit.nc")
    del sys.modules["outside_method"]

    loaded = gtorch.load(tmp_path / "fit.nc")
    close(loaded.infer(["doubled", "wide"])["lower"], before["lower"], 0, equal_nan=True)
    assert "Doubled" in repr(loaded.at(2).summary("doubled"))
    assert "outside_method" not in sys.modules
    assert len(loaded.table(Wide(2)))
    with pytest.raises(gtorch.GtorchError, match=r"other settings \(multiple=2\)"):
        loaded.infer(Wide(3))
    with pytest.raises(gtorch.GtorchError, match="Did you mean 'wide'"):
        loaded.infer("wid")


def method_that_returns(make, **attributes):
    return type("Bad", (gtorch.Method,), {"intervals": lambda _, selection: make(selection.refit()), **attributes})()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (ByHand, r"Pass an instance, as in ByHand\(\)"),
        (3, "an instance of a subclass"),
        (method_that_returns(lambda fit: fit.with_limits(np.nan, 1)), "is NaN"),
        ([Wide(1), Wide(2)], "Two different methods are named 'wide'"),
        (method_that_returns(lambda fit: fit, name="score"), "that of a built-in"),
        (method_that_returns(lambda fit: fit, allows_for="lasso"), "a tuple of any of"),
        (method_that_returns(lambda fit: (fit.estimate, fit.sd)), "returned a tuple"),
        (method_that_returns(lambda fit: fit.with_limits(1, 0)), "above its upper limit"),
        (method_that_returns(lambda fit: fit.with_limits([0] * 9, 1)), "one number for each"),
        (method_that_returns(lambda fit: fit.truncated_to([[[50, 60]]] * len(fit.targets))), "holds the estimate"),
        (gtorch.Method(), "must define intervals"),
    ],
)
def test_a_broken_plug_in_is_told_why(fit, method, message):
    with pytest.raises(gtorch.GtorchError, match=message):
        fit.at(2).infer(method)
