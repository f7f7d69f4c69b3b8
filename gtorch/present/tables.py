"""The description of a regression, and its tables. The main one, of intervals, is in `interval_table`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gtorch.names import are_intercepts
from gtorch.present.display import DisplayTable, rows_of
from gtorch.present.numbers import (
    ESTIMATE,
    MISSING,
    ODDS_RATIO,
    interval_column,
    level_text,
    number,
    p_value_text,
    with_interval,
)
from gtorch.present.statuses import SUCCESSFUL, in_words

# A longer list of terms would push the results off the screen.
MAX_TERMS_LISTED = 25

# An audit calls coverage too low if it falls short of the level by more than this tolerance plus so many Monte Carlo
# errors. Smaller values would flag shortfalls that are slight, or due to chance.
COVERAGE_TOLERANCE = 0.02
COVERAGE_MC_ERRORS = 2


@dataclass(frozen=True)
class EffectScale:
    """The scale on which effects are shown, and the variables that hold an estimate and its limits on that scale."""

    label: str
    plural: str
    variables: tuple[str, str, str]


def effect_scale(intervals: xr.Dataset) -> EffectScale:
    """Return odds ratios if the link gives them, and otherwise coefficients."""
    if "odds_ratio" in intervals:
        return EffectScale("Odds ratio", "Odds ratios", ODDS_RATIO)
    link = intervals.attrs["link"]
    return EffectScale(f"Coefficient ({link})", f"Coefficients ({link})", ESTIMATE)


def slopes(result: xr.Dataset) -> np.ndarray:
    """Return a mask `(term,)` of the terms that are not intercepts."""
    return ~np.array(are_intercepts(result["term"].values), bool)


def list_terms(terms: list[str]) -> str:
    """Return "a, b, c". A long list ends with the number left out."""
    listed = ", ".join(terms[:MAX_TERMS_LISTED])
    n_left_out = len(terms) - MAX_TERMS_LISTED
    return f"{listed} and {n_left_out:,} more" if n_left_out > 0 else listed


def facts(about: Mapping[str, Any], path: xr.Dataset) -> dict[str, str]:
    """Return the labelled lines that describe a fit's data and model. A line with nothing to say is left out."""
    blocks = "blocks" if about.get("clusters") else "independent blocks"
    accuracy = [f"{label} {about[key]}" for label, key in (("Se", "se"), ("Sp", "sp")) if about[key]]
    unpenalised = [term for term, weight in about["penalty_weights"].items() if weight == 0]
    weights = [
        f"{weight:g} times the penalty on {term}" for term, weight in about["penalty_weights"].items() if weight != 0
    ]
    lines = {
        "Specimens": f"{about['n_people']:,}, in {about['n_blocks']:,} {blocks}",
        "Infections": about.get("infections", ""),
        "Clusters": about.get("clusters", ""),
        "Tests": _describe_tests(about),
        "Left out": about.get("left_out", ""),
        "Accuracy": "; ".join(accuracy),
        "Protocol": "" if about["protocol"] == "Standard" else about["protocol"],
        "Covariates": _describe_covariates(path),
        "Offset": about.get("offset", ""),
        "Always in": list_terms(unpenalised),
        "Weights": list_terms(weights),
        "Model": f"{about['link']} link; {describe_penalty(about, path)}",
        "Algorithms": about.get("algorithms", ""),
    }
    return {label: line for label, line in lines.items() if line}


def _describe_tests(about: Mapping[str, Any]) -> str:
    smallest, largest = about["pool_sizes"]
    if largest == 1:
        sizes = "one specimen"
    elif smallest == largest:
        sizes = f"{largest} specimens"
    else:
        sizes = f"{smallest} to {largest} specimens"
    description = f"{about['n_tests']:,} of {sizes} each"
    if about["n_positive_tests"] is not None:
        description += f", {about['n_positive_tests']:,} positive"
    return description


def _describe_covariates(path: xr.Dataset) -> str:
    terms = path["term"].values[slopes(path)].tolist()
    if not terms:
        return "none"
    noun = "term" if len(terms) == 1 else "terms"
    return f"{len(terms):,} {noun}: {list_terms(terms)}"


def describe_penalty(about: Mapping[str, Any], path: xr.Dataset) -> str:
    """Return the penalty in words, such as "adaptive lasso on standardised terms"."""
    largest_lam = path["lam"].values[0]
    if largest_lam == 0:
        return "Firth's penalty" if about.get("firth") else "no penalty"
    penalty = about.get("penalty") or ("group lasso" if about.get("groups") else "lasso")
    if about["l1_ratio"] < 1:
        penalty = f"{penalty.replace('lasso', 'elastic net')} (l1_ratio {about['l1_ratio']:g})"
    if about["adaptive"]:
        penalty = f"adaptive {penalty}"
    description = f"{penalty} on {'standardised' if about['standardize'] else 'unscaled'} terms"
    if about.get("randomize"):
        description += (
            f" (randomised by noise of {about['randomize']:g} standard deviations, from seed {about['seed']})"
        )
    return description


def path_table(path: xr.Dataset) -> DisplayTable:
    """Return a row for each λ: the fit's status, the number of covariates selected, and the criteria."""
    fits = path.drop_dims("term").to_dataframe().reset_index().to_dict("records")
    counts = path["selected"].values[:, slopes(path)].sum(axis=-1)
    rows = []
    for fit, n_selected in zip(fits, counts, strict=True):
        status = in_words(fit["status"])
        if fit["multiple_optima"]:
            status += ", more than one optimum"
        criteria = [MISSING if np.isnan(fit[name]) else f"{fit[name]:.2f}" for name in ("loglik", "aic", "bic")]
        rows.append([number(fit["lam"], 4), status, str(n_selected) if fit["converged"] else MISSING, *criteria])
    return DisplayTable(
        "The path", ["λ", "Status", "Terms", "Log-likelihood", "AIC", "BIC"], rows, labels=2, source=path
    )


def percent_with_mc_error(proportion: float, mc_error: float) -> str:
    """Return a proportion in percent, with its Monte Carlo error if it has one."""
    if np.isnan(proportion):
        return MISSING
    if np.isnan(mc_error):
        return f"{100 * proportion:.1f}"
    return f"{100 * proportion:.1f} ± {100 * mc_error:.1f}"


def audit_table(audit: xr.Dataset) -> DisplayTable:
    """Return each method's coverage and median width, for null and for non-null covariates."""
    level = audit.attrs["level"]
    coverage = audit["coverage"].values  # (method, null or non-null)
    mc_error = audit["coverage_mc_error"].values
    # A few intervals can have an estimated error of zero, so the binomial error at the nominal level is a floor.
    binomial_error = np.sqrt(level * (1 - level) / audit["n_intervals"].values.clip(min=1))
    highest_plausible = coverage + COVERAGE_MC_ERRORS * np.fmax(mc_error, binomial_error)
    undercovers = highest_plausible < level - COVERAGE_TOLERANCE

    rows = []
    for index, method in enumerate(audit["method"].values):
        verdict = "too low" if undercovers[index].any() else ""
        coverages = map(percent_with_mc_error, coverage[index], mc_error[index])
        widths = map(number, audit["width"].values[index])
        rows.append([method, verdict, *coverages, *widths, str(audit["failed"].values[index])])
    footnote = (
        f"Coverage is the share of {level_text(audit)} intervals that held the truth, ± one Monte Carlo error, for "
        "selected covariates whose true effect was zero (null) or not (non-null). Widths are medians, of coefficients. "
        "Failed counts data sets that gave no intervals. The audit takes the model, Se and Sp to be right. "
        f"Its schedule was {audit.attrs['schedule']}."
    )
    return DisplayTable(
        title=f"Audit: {audit.attrs['replicates']:,} data sets simulated from this fit",
        headings=["Method", "", "Coverage null", "Coverage non-null", "Width null", "Width non-null", "Failed"],
        rows=rows,
        footnote=footnote,
        labels=2,
        source=audit.drop_dims("term"),
    )


def parameter_table(parameters: xr.Dataset, *, name_lam: bool) -> DisplayTable:
    """Return the protocol's estimated parameters, such as Se and Sp. The title gives their λ if `name_lam`."""
    title = "Estimated test parameters"
    if name_lam:
        title += f" at λ = {float(parameters['lam']):.4g}"
    rows = rows_of(list(parameters["parameter"].values), interval_column(parameters))
    return DisplayTable(title, ["Parameter", "Estimate (interval)"], rows, source=parameters)


def variance_component_table(components: xr.Dataset) -> DisplayTable:
    """Return the standard deviation of each grouping's random intercepts."""
    standard_deviations = interval_column(components, ("sd", "lower", "upper"))
    return DisplayTable(
        title=f"Random effects, at λ = {float(components['lam']):.4g}",
        headings=["Grouping", "Standard deviation (interval)"],
        rows=rows_of(list(components["grouping"].values), standard_deviations),
        footnote=(
            "Of the clusters' intercepts, on the link's scale. "
            "The effects above compare individuals whose clusters have the same intercept."
        ),
        source=components,
    )


def association_table(association: xr.Dataset) -> DisplayTable:
    """Return the odds ratio between two infections that were fitted jointly."""
    (odds_ratio,) = interval_column(association, ODDS_RATIO)
    return DisplayTable(
        title=f"Association between the infections, at λ = {float(association['lam']):.4g}",
        headings=["Infections", "Odds ratio (interval)", "p"],
        rows=[[association.attrs["infections"], odds_ratio, p_value_text(float(association["p_value"]))]],
        footnote="Above 1, individuals who have one are likelier to have the other, given the covariates in the model.",
        source=association,
    )


def hypothesis_table(results: list[xr.Dataset]) -> DisplayTable:
    """Return a row for each hypothesis that some coefficients are zero, and each test of it."""
    rows = []
    for result in results:
        for test in result.to_dataframe(["hypothesis", "test"]).reset_index().to_dict("records"):
            statistic = number(test["statistic"])
            rows.append([test["hypothesis"], test["test"], statistic, str(test["df"]), p_value_text(test["p_value"])])
    return DisplayTable("Tests that terms are zero", ["Terms", "Test", "χ²", "df", "p"], rows, labels=2)


def sensitivity_analysis_table(varied: xr.Dataset) -> DisplayTable:
    """Return the first method's intervals under each assumed Se and Sp, for the covariates that are ever selected."""
    scale = effect_scale(varied)
    varied_dims = [dim for dim in ("se", "sp") if dim in varied.dims]
    frame = varied.isel(method=0).to_dataframe(["term", *varied_dims]).reset_index()
    ever_in_model = frame.groupby("term")["in_model"].transform("any")
    is_intercept = np.array(are_intercepts(frame["term"]))
    rows = []
    for record in frame[ever_in_model & ~is_intercept].to_dict("records"):
        assumed = [f"{record[dim]:g}" for dim in varied_dims]
        rows.append([record["term"], *assumed, _interval_or_reason(record, scale)])
    return DisplayTable(
        title=f"Sensitivity analysis: other values of Se and Sp ({varied['method'].values[0]})",
        headings=["Term", *(dim.capitalize() for dim in varied_dims), scale.label],
        rows=rows,
        footnote="" if rows else "No covariate is in the model.",
        source=varied,
    )


def _interval_or_reason(record: dict[Any, Any], scale: EffectScale) -> str:
    if record["status"] not in SUCCESSFUL:
        return in_words(record["status"])
    if not record["in_model"]:
        return "not selected"
    return with_interval(*(record[name] for name in scale.variables))
