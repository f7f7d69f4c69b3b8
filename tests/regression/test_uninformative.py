"""The diagnostic for an interval that is infinite, or far wider than Wald's."""

import numpy as np
import pytest
import xarray as xr

import gtorch
from gtorch.diagnostics import collect_diagnostics, from_attributes
from gtorch.regression.uninformative import warn_of_uninformative


def said_of(limits, method="score", rule_name="aic", was_selected=True, level=0.95, **by_term):
    """The text of the diagnostics for these limits, by term. Each standard error is 1 unless `sd` is given."""
    lower, upper = np.array(list(limits.values()), float).T
    numbers = {"lower": lower, "upper": upper, "sd": np.ones(len(limits)), **by_term}
    variables = {name: (("lam", "term"), [values]) for name, values in numbers.items()}
    with collect_diagnostics() as diagnostics:
        intervals = xr.Dataset(variables, {"lam": [2.0], "term": list(limits)})
        warn_of_uninformative(intervals, method, level, rule_name, was_selected)
    return " ".join(map(str, diagnostics))


def uninformative(intervals):
    return [entry for entry in from_attributes(intervals.attrs) if entry.code == "uninformative_interval"]


def test_it_names_the_infinite_and_the_wide():
    # Four Wald intervals are 4 × 2 × 1.96 = 15.68 wide.
    said = said_of({"open": (-np.inf, 1), "wide": (0, 15.7), "fair": (0, 15.6), "unselected": (np.nan, np.nan)})
    assert "infinite for 'open', and over 4 times as wide as a Wald interval for 'wide'." in said
    assert "fair" not in said
    assert "unselected" not in said


def test_width_that_has_another_cause_is_not_blamed():
    wide = {"x": (0, 20)}
    assert said_of(wide, degrees_of_freedom=[np.inf])
    assert not said_of(wide, sd=[2.0])  # as correlated covariates make it
    assert not said_of(wide, degrees_of_freedom=[2.0])  # Student's quantile is 4.30
    assert not said_of(wide, level=0.99)  # the normal one is 2.58
    assert not said_of({"separated": (-np.inf, 1)}, sd=[np.nan])


def test_the_remedy_leaves_out_what_cannot_help():
    infinite = {"x": (0, np.inf)}
    assert "AIC in place of BIC" in said_of(infinite, rule_name="bic")
    assert "AIC" not in said_of(infinite)
    assert "randomize=0.5" in said_of(infinite)
    assert "randomize" not in said_of(infinite, method="carve")
    assert "selection" not in said_of(infinite, was_selected=False)


@pytest.fixture(scope="module")
def barely_selected():
    """A fit whose first λ is just under the one at which x1 enters: its standardised score at the null model.

    Given its sign, x1's estimate is then at the very edge of its truncation set, so its interval is very wide.
    """
    data = gtorch.simulate("individual", [-1, 0.4], 300, se=1, sp=1, seed=0)
    individuals, tests = data.to_frames()
    x = individuals["x1"].to_numpy()
    entry = abs((x - x.mean()) / x.std() @ tests["result"].to_numpy(float))
    return gtorch.fit(data, se=1, sp=1, lam=[0.995 * entry, 0.1 * entry]), 0.995 * entry, 0.1 * entry


def test_it_is_said_at_one_lambda_and_is_no_caution(barely_selected):
    fit, at_entry, well_inside = barely_selected
    intervals = fit.at(at_entry).infer(["polyhedral", "naive"])
    (diagnostic,) = uninformative(intervals)
    assert "'polyhedral'" in diagnostic.message
    assert "'x1'" in diagnostic.message
    assert "uninformative" not in " ".join(intervals["caution"].values)
    assert "Wald interval for 'x1'" in " ".join(str(fit.at(at_entry).summary(method="polyhedral")).split())
    assert not uninformative(fit.at(well_inside).infer("polyhedral"))
    assert not uninformative(fit.infer("polyhedral"))


def test_a_loaded_fit_says_the_same(barely_selected, tmp_path):
    fit, at_entry, _ = barely_selected
    fit.infer("polyhedral")
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    (expected,) = uninformative(fit.at(at_entry).infer("polyhedral"))
    assert uninformative(loaded.at(at_entry).infer("polyhedral")) == [expected]
    assert not uninformative(loaded.infer("polyhedral"))
