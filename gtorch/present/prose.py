"""A report's opening paragraphs, which give the findings, and its closing one, which describes the methods."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gtorch.present import tables
from gtorch.present.findings import Findings
from gtorch.present.groups import row_dimension, stack_infections
from gtorch.present.numbers import ESTIMATE, ODDS_RATIO, interval_column, level_text, number
from gtorch.present.prevalence import ESTIMATOR_NAMES, INTERVAL_NAMES, has_caution, unit_of
from gtorch.present.statuses import any_succeeded
from gtorch.version import VERSION

# A sentence names at most this many terms or groups. The tables have the rest.
MAX_NAMED = 8

CRITERION_NAMES = {
    "aic": "Akaike's information criterion",
    "bic": "the Bayesian information criterion",
    "cv": "cross-validation",
}
INDEPENDENCE = "Specimens were taken to be independent."


def regression_opening(findings: Findings, prevalences: Mapping[str, xr.Dataset | None]) -> list[str]:
    """Return the paragraphs that open a regression's report: the sample, the prevalence and the effects."""
    about = findings.about
    sample = f"{about['n_people']:,} specimens were screened in {about['n_tests']:,} tests."
    paragraphs = [f"{sample} {_prevalence_sentence(prevalences)}".strip(), *_effect_sentences(findings.intervals[0])]
    if findings.associations:
        (odds_ratio,) = interval_column(findings.associations[0], ODDS_RATIO)
        paragraphs.append(f"The infections' odds ratio is {odds_ratio}.")
    return paragraphs


def _prevalence_sentence(prevalences: Mapping[str, xr.Dataset | None]) -> str:
    """Return the sentence that gives each infection's overall prevalence, or nothing if none was estimated."""
    estimated = {
        infection: result
        for infection, result in prevalences.items()
        if result is not None and result["estimate"].notnull().all()
    }
    if "" in estimated and "infection" in estimated[""].dims:
        joint = estimated[""]
        estimated = {infection: joint.sel(infection=infection) for infection in joint["infection"].values}
    if not estimated:
        return ""
    clauses = []
    for infection, result in estimated.items():
        estimate, lower, upper = (number(100 * result[name].item()) for name in ESTIMATE)
        clause = f"{estimate}% ({level_text(result)} interval {lower}% to {upper}%)"
        clauses.append(f"{clause} for {infection}" if infection else clause)
    return f"Allowing for pooling and test error, the prevalence is {_listed(clauses)}."


def _effect_sentences(intervals: xr.Dataset) -> list[str]:
    """Return sentences that sort the covariates by what the first method's intervals show."""
    covariates = intervals.isel(method=0, term=tables.slopes(intervals))
    if not any_succeeded(covariates):
        return ["No intervals can be given for the covariates: the warnings say why."]
    scale = tables.effect_scale(intervals)
    terms = covariates["term"].values
    lower = covariates["lower"].values
    upper = covariates["upper"].values
    in_model = covariates["in_model"].values
    effects = interval_column(covariates, scale.variables)
    explanation = f"{scale.label.lower()} and {level_text(intervals)} interval"

    sentences = []
    for direction, excludes_zero in (("higher", lower > 0), ("lower", upper < 0)):
        clauses = [f"{terms[index]}, {effects[index]}" for index in np.flatnonzero(excludes_zero)]
        if clauses:
            more = " and more" if len(clauses) > MAX_NAMED else ""
            sentences.append(f"The risk is {direction} with: {'; '.join(clauses[:MAX_NAMED])}{more} ({explanation}).")
    inconclusive = terms[(lower <= 0) & (upper >= 0)].tolist()
    if inconclusive:
        sentences.append(f"The data do not show which way the risk goes with {_listed(inconclusive)}.")
    not_selected = terms[~in_model].tolist()
    if not_selected:
        sentences.append(
            f"The lasso did not select {_listed(not_selected)}, which does not show that there is no effect."
        )
    if covariates["method"].item() == "naive" and not intervals.attrs["unselected"] and in_model.any():
        sentences.append("These intervals do not allow for the selection of terms, and can mislead.")
    return sentences


def regression_methods(findings: Findings) -> str:
    """Return a regression's methods paragraph, in the past tense, for a paper."""
    about = findings.about
    facts = tables.facts(about, findings.path)
    computation = "by Gibbs sampling" if findings.path.attrs["evidence"] == "sampled" else "exactly"
    assumptions = [f"{name} {about[key]}" for name, key in (("sensitivity", "se"), ("specificity", "sp")) if about[key]]
    if "Protocol" in facts:
        assumptions.append(f"protocol {facts['Protocol']}")

    sentences = [
        f"We analysed {about['n_tests']:,} tests of {about['n_people']:,} specimens with gtorch {about['version']}.",
        f"Each specimen's unobserved status was modelled by binary regression with the {about['link']} link "
        f"(covariates: {facts['Covariates']}).",
        f"The marginal likelihood of the results was computed {computation}, allowing for pooling and for test error "
        f"({'; '.join(assumptions)}).",
    ]
    if about.get("infections"):
        sentences.append(f"The infections were {about['infections']}.")
    sentences.append(f"We allowed for clusters ({about['clusters']})." if about.get("clusters") else INDEPENDENCE)
    return " ".join(sentences + _inference_sentences(findings))


def _inference_sentences(findings: Findings) -> list[str]:
    """Return how the terms were selected, if they were, and how the intervals were made."""
    intervals = findings.intervals[0]
    level = level_text(intervals)
    if intervals.attrs["unselected"]:
        if intervals.attrs.get("firth"):
            return [f"Estimates are Firth’s, with profile-likelihood {level} intervals."]
        return [f"Estimates are by maximum likelihood, with Wald {level} intervals."]

    criterion = intervals.attrs["lam_choice"]
    if criterion in CRITERION_NAMES:
        lam_choice = f"chosen by {CRITERION_NAMES[criterion]} among {findings.path.sizes['lam']} values"
    else:
        lam_choice = "fixed beforehand"
    penalty = tables.describe_penalty(findings.about, findings.path)
    selection = f"Terms were selected by the {penalty}, with the penalty {lam_choice}."
    method = intervals["method"].values[0]
    if method == "naive":
        return [selection, f"The {level} intervals (method “naive”) do not allow for that selection."]
    return [selection, f"The {level} selective intervals (method “{method}”) allow for that selection."]


def prevalence_opening(result: xr.Dataset) -> list[str]:
    """Return the paragraph that opens a prevalence's report: every estimate, or the extremes of many."""
    unit = unit_of(result)
    stacked = stack_infections(result)
    groups = stacked[row_dimension(stacked)].values
    intervals = interval_column(stacked, scale=unit.scale)
    lead = f"{unit.label}, with {level_text(result)} intervals"
    if len(groups) <= MAX_NAMED:
        clauses = [
            interval if group == "all" else f"{group}, {interval}"
            for group, interval in zip(groups, intervals, strict=True)
        ]
        return [f"{lead}: {'; '.join(clauses)}."]

    estimates = stacked["estimate"].values
    usable = np.flatnonzero(np.isfinite(estimates) & ~has_caution(stacked, "no_negatives"))
    if not len(usable):
        return [f"None of the {len(groups):,} groups has an estimate."]
    lowest = usable[estimates[usable].argmin()]
    highest = usable[estimates[usable].argmax()]
    return [
        f"{lead}: of {len(groups):,} groups, the lowest is {intervals[lowest]} in {groups[lowest]}, and the highest "
        f"{intervals[highest]} in {groups[highest]}. The extremes of many estimates are partly chance."
    ]


def prevalence_methods(result: xr.Dataset) -> str:
    """Return a prevalence's methods paragraph, for a paper."""
    settings = result.attrs
    accuracy = f" ({settings['accuracy']})" if settings.get("accuracy") else ""
    estimator = ESTIMATOR_NAMES[settings["estimator"]]
    interval = INTERVAL_NAMES[settings["interval"]]
    return (
        f"We estimated prevalence from the pooled results with gtorch {VERSION}, allowing for the pools' sizes and for "
        f"test error{accuracy}. {estimator} are given, with {level_text(result)} {interval} intervals. "
        f"{settings.get('clusters', INDEPENDENCE)}"
    )


def _listed(names: Sequence[str]) -> str:
    """Return "a, b and c". A long list ends with the number left out."""
    shown = list(names[:MAX_NAMED])
    if len(names) > MAX_NAMED:
        shown.append(f"{len(names) - MAX_NAMED:,} more")
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last
