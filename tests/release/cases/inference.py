"""Interval methods, covariances, solvers, predictions, margins, audits and displays."""

from pathlib import Path

import gtorch
from gtorch import PooledData
from gtorch_protocols import Array, Dorfman
from release.cases import fits, samples
from release.cases.registry import case
from release.cases.samples import ACCURACY, LAMBDAS, SLOPES, draws_something

METHODS = ["score", "hybrid", "variable", "polyhedral", "shen", "split", "naive"]


def master_pool_fit():
    return gtorch.fit(samples.master_pools(), SLOPES, lam=[4, 1], **ACCURACY)


@case
def intervals_at_fixed_lambda():
    return master_pool_fit().at(1).infer(METHODS, seed=3)


@case
def intervals_after_aic():
    return fits.lasso().choose("aic").infer(METHODS, level=0.9)


@case
def covariances():
    choice = master_pool_fit().at(1)
    return {
        "sandwich": choice.infer(["score", "hybrid", "naive"], covariance="sandwich"),
        "sandwich-shen": choice.infer(["shen", "naive"], covariance="sandwich-shen"),
    }


@case
def hypothesis_tests():
    fit = fits.lasso("x1 + x2 + C(site)", lam=0)
    return {"louis": fit.test(["x2", "site"]), "sandwich": fit.test("site", covariance="sandwich")}


@case
def default_grid():
    return gtorch.fit(samples.trap_pools(), ["zone", "nights"], **ACCURACY).path


@case
def adam_solver():
    return fits.lasso(["x1"], solver="adam", lam=4).path


@case
def missing_covariates():
    people, tests = samples.retested_pools().to_frames()
    people["x1"] = people["x1"].mask(people.index % 37 == 0)
    data = PooledData.from_tests(people, tests)
    return {
        treatment: gtorch.fit(data, SLOPES, lam=0, missing=treatment, **ACCURACY).infer()
        for treatment in ("drop-blocks", "own-risk")
    }


@case
def infinite_estimate():
    table = samples.trap_table()
    table.loc[table["zone"] == "town", "result"] = 0
    fit = gtorch.fit(PooledData.from_pools(table), ["zone"], lam=0, se=1, sp=1)
    return {"status": fit.path["status"], "intervals": fit.infer()}


@case
def array_regression():
    return gtorch.fit(samples.simulated(Array(3)), ["x1", "x2"], lam=0, **ACCURACY).infer()


@case
def penalised_random_intercepts():
    fit = gtorch.fit(samples.clustered_pools(), "x1 + x2 + (1 | cluster)", lam=3, **ACCURACY)
    return {"path": fit.path, "intervals": fit.infer("naive")}


@case
def varied_accuracy():
    return fits.lasso(lam=3).vary_accuracy([0.9, 1], [0.99], "naive")


@case
def posterior_probabilities():
    fit = fits.lasso()
    return {"path": fit.posterior(), "choice": fit.at(2).posterior()}


@case
def posterior_of_two_infections():
    choice = fits.joint_infections().at(0)
    return {
        "infections": choice.posterior(),
        "states": choice.posterior(states=True),
        "contrast": choice.infer(contrasts={"gap": {"ct: x1": 1, "ng: x1": -1}}),
    }


@case
def selective_risk_intervals():
    return fits.lasso().at(2).predict_interval(samples.new_people(), "hybrid", level=0.9)


@case
def margins():
    choice = fits.lasso("x1 + exposed + C(site)", lam=0).at(0)
    return {
        "factor": choice.adjusted("site"),
        "binary": choice.adjusted("exposed", level=0.9),
        "overall": choice.prevalence(),
        "by site": choice.prevalence("site"),
    }


@case
def audits():
    choice = fits.lasso(lam=3).at(3)
    return {
        "recognised": choice.audit(3, seed=1),
        "scheduled": choice.audit(2, method="naive", schedule=Dorfman(4), level=0.9),
    }


@case
def plots_and_report():
    fit = fits.lasso()
    choice = fit.at(2)
    choice.report("report.html", "naive", notes=["My note"])
    return {
        "path": draws_something(fit.plot),
        "criteria": draws_something(fit.plot_criteria),
        "intervals": draws_something(fit.plot_intervals, "x1", "naive"),
        "forest": draws_something(choice.plot, "naive"),
        "accuracy": draws_something(choice.plot_accuracy, "x1", [0.9, 1], [0.97], "naive"),
        "report has the note": "My note" in Path("report.html").read_text("utf-8"),
    }


@case
def panel_displays():
    fit = gtorch.fit(samples.two_infections(), ["x1", "x2"], lam=LAMBDAS, **ACCURACY)
    choice = fit.at(2)
    choice.report("report.html", "naive", notes=["My note"])
    return {
        "path": draws_something(fit.plot),
        "forest": draws_something(choice.plot, "naive"),
        "report has the note": "My note" in Path("report.html").read_text("utf-8"),
    }
