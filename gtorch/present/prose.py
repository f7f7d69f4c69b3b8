"""A report's opening and closing paragraphs, in plain words."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from gtorch.present import tables
from gtorch.present.findings import Findings
from gtorch.present.groups import in_rows
from gtorch.present.numbers import number, with_interval
from gtorch.present.prevalence import ESTIMATORS, INTERVALS, unit_of
from gtorch.version import VERSION

MOST_NAMED = 8
CRITERIA = {
    "aic": "Akaike's information criterion",
    "bic": "the Bayesian information criterion",
    "cv": "cross-validation",
}


def joined(items: Sequence[str]) -> str:
    shown = [*items[:MOST_NAMED], *[f"{len(items) - MOST_NAMED:,} more"] * (len(items) > MOST_NAMED)]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def _percent(found: xr.Dataset) -> str:
    estimate, lower, upper = (number(100 * found[name].item()) for name in ("estimate", "lower", "upper"))
    return f"{estimate}% ({100 * found.attrs['level']:g}% interval {lower}% to {upper}%)"


def _prevalences(found: Mapping[str, xr.Dataset | None]) -> str:
    each = {name: own for name, own in found.items() if own is not None and own["estimate"].notnull().all()}
    if "" in each and "infection" in each[""].dims:
        each = {name: each[""].sel(infection=name) for name in each[""]["infection"].values}
    parts = [_percent(own) + f" for {name}" * bool(name) for name, own in each.items()]
    return f"Allowing for pooling and test error, the prevalence is {joined(parts)}." if parts else ""


def _effects(intervals: xr.Dataset) -> list[str]:
    own, (label, names) = intervals.isel(method=0, term=tables.slopes(intervals)), tables.scale_of(intervals)
    if own["status"].item() not in ("ok", "nothing_selected"):
        return ["No intervals can be given for the covariates: the warnings say why."]
    terms, lower, upper = (own[name].values for name in ("term", "lower", "upper"))
    cells = [
        f"{term}, {with_interval(*ends)}"
        for term, *ends in zip(terms, *(own[name].values for name in names), strict=True)
    ]
    what = f"{label.lower()} and {100 * intervals.attrs['level']:g}% interval"
    lines = [
        f"The risk is {word} with: "
        f"{'; '.join(np.array(cells)[clear][:MOST_NAMED])}{' and more' * bool(clear.sum() > MOST_NAMED)} ({what})."
        for word, clear in (("higher", lower > 0), ("lower", upper < 0))
        if clear.any()
    ]
    if unclear := terms[(lower <= 0) & (upper >= 0)].tolist():
        lines.append(f"The data do not show which way the risk goes with {joined(unclear)}.")
    if left := terms[~own["in_model"].values].tolist():
        lines.append(f"The lasso did not select {joined(left)}, which does not show that there is no effect.")
    if own["method"].item() == "naive" and not intervals.attrs["unselected"] and own["in_model"].any():
        lines.append("These intervals do not allow for the selection of terms, and can mislead.")
    return lines


def opening(findings: Findings, prevalences: Mapping[str, xr.Dataset | None]) -> list[str]:
    about = findings.about
    first = f"{about['n_people']:,} specimens were screened in {about['n_tests']:,} tests. {_prevalences(prevalences)}"
    together = [
        "The infections' odds ratio is "
        f"{with_interval(*(float(own[f'odds_ratio{end}']) for end in ('', '_lower', '_upper')))}."
        for own in findings.associations[:1]
    ]
    return [first.strip(), *_effects(findings.intervals[0]), *together]


def methods(findings: Findings) -> str:
    """In the past tense, for a paper."""
    about, path, intervals = findings.about, findings.path, findings.intervals[0]
    facts, rule, method = tables.facts(about, path), intervals.attrs["lam_choice"], intervals["method"].values[0]
    how = "by Gibbs sampling" if path.attrs["evidence"] == "sampled" else "exactly"
    accuracy = [f"{name} {about[key]}" for name, key in (("sensitivity", "se"), ("specificity", "sp")) if about[key]]
    lines = [
        f"We analysed {about['n_tests']:,} tests of {about['n_people']:,} specimens with gtorch {about['version']}.",
        f"Each specimen's unobserved status was modelled by binary regression with the {about['link']} link "
        f"(covariates: {facts['Covariates']}).",
        f"The likelihood of the results was computed {how}, allowing for pooling and for test error "
        f"({'; '.join(accuracy + [f'protocol {own}' for own in [facts.get('Protocol')] if own])}).",
        f"The infections were {about.get('infections')}." * bool(about.get("infections")),
        f"We allowed for clusters ({about.get('clusters')})."
        if about.get("clusters")
        else "Specimens were taken to be independent.",
    ]
    level = f"{100 * intervals.attrs['level']:g}%"
    if intervals.attrs["unselected"]:
        firth = intervals.attrs.get("firth")
        lines.append(
            "Estimates are "
            f"{'Firth’s, with profile-likelihood' if firth else 'by maximum likelihood, with Wald'} {level} intervals."
        )
    else:
        chosen = (
            f"chosen by {CRITERIA[rule]} among {path.sizes['lam']} values" if rule in CRITERIA else "fixed beforehand"
        )
        allows = "do not allow" if method == "naive" else "allow"
        lines.append(f"Terms were selected by the {facts['Model'].partition('; ')[2]}, with the penalty {chosen}.")
        lines.append(f"The {level} intervals (method “{method}”) {allows} for that selection.")
    return " ".join(filter(None, lines))


def prevalence_opening(result: xr.Dataset) -> list[str]:
    (unit, scale), rows = unit_of(result), in_rows(result)
    names, estimate = rows["comparison" if "comparison" in rows.dims else "group"].values, rows["estimate"].values
    cells = list(map(with_interval, *(scale * rows[name].values for name in ("estimate", "lower", "upper"))))
    lead = f"{unit}, with {100 * result.attrs['level']:g}% intervals"
    if len(names) <= MOST_NAMED:
        each = (f"{name}, " * (name != "all") + cell for name, cell in zip(names, cells, strict=True))
        return [f"{lead}: {'; '.join(each)}."]
    sound = np.isfinite(estimate) & (rows["caution"].values != "no_negatives" if "caution" in rows else True)
    if not sound.any():
        return [f"None of the {len(names):,} groups has an estimate."]
    low, high = (np.flatnonzero(sound)[pick(estimate[sound])] for pick in (np.argmin, np.argmax))
    ends = f"the lowest is {cells[low]} in {names[low]}, and the highest {cells[high]} in {names[high]}"
    return [f"{lead}: of {len(names):,} groups, {ends}. The extremes of many estimates are partly chance."]


def prevalence_methods(result: xr.Dataset) -> str:
    about = result.attrs
    accuracy = f" ({about['accuracy']})" if about.get("accuracy") else ""
    return (
        f"We estimated prevalence from the pooled results with gtorch {VERSION}, allowing for the pools' "
        "sizes and for test "
        f"error{accuracy}. {ESTIMATORS[about['estimator']]} are given, with {100 * about['level']:g}% "
        f"{INTERVALS[about['interval']]} intervals. {about.get('clusters', 'Specimens were taken to be independent.')}"
    )
