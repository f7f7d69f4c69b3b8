"""A report's opening paragraphs, which give the findings, and its closing one, which describes the methods."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from gtorch.diagnostics import from_attributes
from gtorch.method_notes import ignores_the_lasso, plug_in_notes
from gtorch.present import tables
from gtorch.present.effects import MAX_NAMED, effect_sentences, listed
from gtorch.present.findings import Findings
from gtorch.present.groups import row_dimension, stack_infections
from gtorch.present.numbers import ESTIMATE, ODDS_RATIO, interval_column, level_text, number
from gtorch.present.prevalence import ESTIMATOR_NAMES, INTERVAL_NAMES, has_caution, unit_of
from gtorch.version import VERSION

CRITERION_NAMES = {
    "aic": "Akaike's information criterion",
    "bic": "the Bayesian information criterion",
    "cv": "cross-validation",
    "cv1se": "cross-validation with the one-standard-error rule",
}
INDEPENDENCE = "Specimens were taken to be independent."
COVARIANCE_SENTENCES = {
    "sandwich": "Standard errors are from a sandwich estimator over the blocks of specimens that tests link.",
    "sandwich-shen": "Standard errors are from a sandwich estimator that ignores dependence within pools.",
}
# The codes of the diagnostics that say what became of individuals who lack a covariate.
MISSING_COVARIATE_CODES = ("blocks_dropped", "missing_covariates")


def reading_lines(findings: Findings) -> list[str]:
    """Return what was read, for each infection that was fitted by itself. An older saved fit does not say."""
    lines = []
    for infection, part in (findings.parts or {"": findings}).items():
        if "reading" in part.about:
            lines.append(f"For {infection!r}: {part.about['reading']}" if infection else part.about["reading"])
    return lines


def regression_opening(findings: Findings, prevalences: Mapping[str, xr.Dataset | None]) -> list[str]:
    """Return the paragraphs that open a regression's report: the sample, the prevalence and the effects."""
    about = findings.about
    sample = f"The analysis is of {about['n_people']:,} specimens, screened in {about['n_tests']:,} tests."
    paragraphs = [f"{sample} {_prevalence_sentence(prevalences)}".strip(), *effect_sentences(findings)]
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
    return f"Allowing for pooling and test error, the prevalence is {listed(clauses)}."


def regression_methods(findings: Findings) -> str:
    """Return a regression's methods paragraph, in the past tense, for a paper."""
    about = findings.about
    facts = tables.facts(about, findings.path)
    computation = "by Gibbs sampling" if findings.path.attrs["evidence"] == "sampled" else "exactly"
    assumptions = [f"{name} {about[key]}" for name, key in (("sensitivity", "se"), ("specificity", "sp")) if about[key]]
    if "Protocol" in facts:
        assumptions.append(f"protocol {facts['Protocol']}")

    offset = f"; offset: {about['offset']}" if about.get("offset") else ""
    if findings.components:
        computation += " for given random intercepts"

    sentences = [
        f"We analysed {about['n_tests']:,} tests of {about['n_people']:,} specimens with gtorch {about['version']}.",
        *_exclusion_sentences(findings),
        f"Each specimen's unobserved status was modelled by binary regression with the {about['link']} link "
        f"(covariates: {facts['Covariates']}{offset}).",
        f"The marginal likelihood of the results was computed {computation}, allowing for pooling and for test error "
        f"({'; '.join(assumptions)}).",
    ]
    estimated = [name for part in findings.parts.values() or [findings] for name in part.about["estimated"]]
    if estimated:
        names = listed(list(dict.fromkeys(estimated)))
        sentences.append(f"These test parameters were estimated together with the coefficients: {names}.")
    if about.get("infections"):
        sentences.append(f"The infections were {about['infections']}.")
    sentences.append(f"We allowed for clusters ({about['clusters']})." if about.get("clusters") else INDEPENDENCE)
    sentences += _inference_sentences(findings)
    sentences.append(COVARIANCE_SENTENCES.get(findings.intervals[0].attrs["covariance"], ""))
    return " ".join(sentences).strip()


def _exclusion_sentences(findings: Findings) -> list[str]:
    """Return what in the data was not used, and what became of individuals who lack a covariate."""
    sentences = _left_out_sentences(findings.about.get("left_out"))
    by_infection = findings.parts or {"": findings}
    messages = {
        infection: diagnostic.message
        for infection, part in by_infection.items()
        for diagnostic in from_attributes(part.path.attrs)
        if diagnostic.code in MISSING_COVARIATE_CODES
    }
    if len(messages) == len(by_infection) and len(set(messages.values())) == 1:
        return [*sentences, f"Some covariates were missing: {next(iter(messages.values()))}"]
    return sentences + [f"Some covariates were missing for {name}: {message}" for name, message in messages.items()]


def _left_out_sentences(left_out: str | None) -> list[str]:
    return [f"We left out {left_out}."] if left_out else []


def _inference_sentences(findings: Findings) -> list[str]:
    """Return how the terms were selected, if they were, and how the first method's intervals were made."""
    intervals = findings.intervals[0]
    level = level_text(intervals)
    method = intervals["method"].values[0]
    if intervals.attrs["unselected"]:
        if intervals.attrs.get("firth"):
            return [f"Estimates are Firth’s, with profile-likelihood {level} intervals."]
        if method in plug_in_notes(intervals.attrs):
            return [f"The estimates and {level} intervals are by the method “{method}”."]
        blocks = " on a random half of the blocks" if method == "split" else ""
        return [f"Estimates are by maximum likelihood{blocks}, with Wald {level} intervals."]

    sentences = _selection_sentences(findings)
    selective = f"The {level} selective intervals (method “{method}”)"
    if method == "naive":
        sentences.append(f"The {level} intervals (method “naive”) do not allow for that selection.")
    elif ignores_the_lasso(method, intervals.attrs):
        sentences.append(f"The {level} intervals are by the method “{method}”, which does not claim to allow for that.")
    elif method == "split":
        sentences.append(
            f"The terms were selected on a random half of the blocks, and the estimates and {level} intervals (method "
            "“split”) are from the other half."
        )
    elif method in findings.glossary.fixed_lam_methods and intervals.attrs["lam_choice"] != "fixed":
        sentences.append(f"{selective} take the penalty as fixed: they allow for the lasso, but not for that choice.")
    else:
        sentences.append(f"{selective} allow for that selection.")
    if method in ("score", "carve"):
        sentences.append("The estimates are corrected for the selection, and are not the selected model’s refit.")
    return sentences


def _selection_sentences(findings: Findings) -> list[str]:
    """Return the penalty, how its size was arrived at, and the terms that it treats apart."""
    criterion = findings.intervals[0].attrs["lam_choice"]
    if criterion in CRITERION_NAMES:
        lam_choice = f"chosen by {CRITERION_NAMES[criterion]} among {findings.path.sizes['lam']} values"
    else:
        lam_choice = "fixed beforehand"
    penalty = tables.describe_penalty(findings.about, findings.path)
    sentences = [f"Terms were selected by the {penalty}, with the penalty {lam_choice}."]
    facts = tables.facts(findings.about, findings.path)
    if "Always in" in facts:
        sentences.append(f"These terms were always in the model: {facts['Always in']}.")
    if "Weights" in facts:
        sentences.append(f"We put {facts['Weights']}.")
    return sentences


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
    left_out = _left_out_sentences(settings.get("left_out"))
    methods = (
        f"We estimated prevalence from the pooled results with gtorch {VERSION}, allowing for the pools' sizes and for "
        f"test error{accuracy}. {estimator} are given, with {level_text(result)} {interval} intervals. "
        f"{settings.get('clusters', INDEPENDENCE)}"
    )
    return " ".join([methods, *left_out])
