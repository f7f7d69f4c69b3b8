"""Prevalences, their differences, and the vector index."""

from itertools import product
from pathlib import Path

import pandas as pd

import gtorch
from gtorch import Estimate, PooledData
from gtorch_protocols import Dilution
from release.cases import samples
from release.cases.registry import case
from release.cases.samples import ACCURACY

ESTIMATORS = ["mle", "firth", "mir"]
INTERVALS = ["profile", "score", "skew"]


@case
def prevalence_estimators_and_intervals():
    data = samples.trap_pools()
    return {
        f"{estimator} {interval}": gtorch.prevalence(data, "zone", estimator=estimator, interval=interval, **ACCURACY)
        for estimator, interval in product(ESTIMATORS, INTERVALS)
    }


@case
def prevalence_by_group():
    return gtorch.prevalence(samples.trap_pools(), ["zone", "species"], level=0.9, per=1000, se=1, sp=1)


@case
def prevalence_by_date():
    data = samples.trap_pools()
    periods = ["year", "month", "week", "epiweek", "isoyear", "epiyear"]
    return {period: gtorch.prevalence(data, f"{period}(date)", se=1, sp=1) for period in periods}


@case
def prevalence_at_the_extremes():
    counts = pd.DataFrame({"site": ["none", "some", "all"], "size": 10, "pools": 8, "positives": [0, 3, 8]})
    data = PooledData.from_counts(counts)
    return {interval: gtorch.prevalence(data, "site", interval=interval, se=1, sp=1) for interval in INTERVALS}


@case
def prevalence_in_clusters():
    data = samples.trap_pools()
    return {
        correction: gtorch.prevalence(data, "zone", cluster="trap", cluster_correction=correction, **ACCURACY)
        for correction in ("jackknife", "plain")
    }


@case
def prevalence_with_retests():
    data = samples.retested_pools()
    return {
        "overall": gtorch.prevalence(data, se={"pool": 0.9, "retest": 0.98}, sp=0.97),
        "pools mix the groups": gtorch.prevalence(data, "exposed", **ACCURACY),
    }


@case
def prevalence_with_estimated_accuracy():
    return gtorch.prevalence(samples.retested_pools(), se=Estimate(90, of=100), sp=Estimate(97, of=100))


@case
def prevalence_with_dilution():
    return gtorch.prevalence(samples.trap_pools(), protocol=Dilution(0.1), **ACCURACY)


@case
def prevalence_of_two_infections():
    data = samples.two_infections()
    return {
        "side by side": gtorch.prevalence(data, **ACCURACY),
        "joint": gtorch.prevalence(data, joint=True, **ACCURACY),
        "only one": gtorch.prevalence(data.only("ng"), **ACCURACY),
    }


@case
def prevalence_differences():
    data = samples.trap_pools()
    return {
        "every pair": gtorch.prevalence_difference(data, ["zone", "species"], **ACCURACY),
        "within": gtorch.prevalence_difference(data, "zone", reference="town", within="species", per=1000, se=1, sp=1),
        "firth": gtorch.prevalence_difference(data, "zone", estimator="firth", interval="skew", se=1, sp=1),
    }


@case
def vector_indices():
    data = samples.trap_pools()
    collections = {"collection": ["trap", "date"], "nights": "nights"}
    return {
        "by zone": gtorch.vector_index(data, "species", "zone", **collections, se=1, sp=1),
        "mle": gtorch.vector_index(data, "species", estimator="mle", interval="profile", **ACCURACY),
    }


@case
def prevalence_displays():
    result = gtorch.prevalence(samples.trap_pools(), "zone", **ACCURACY)
    gtorch.report_prevalence(result, "report.html", notes=["My note"])
    return {
        "plot": samples.draws_something(gtorch.plot_prevalence, result),
        "report has the note": "My note" in Path("report.html").read_text("utf-8"),
    }
