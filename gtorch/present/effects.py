"""A regression's effects in words. A term is said to raise or lower the risk only if its sign alone shows that."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gtorch.arraytypes import Flags
from gtorch.method_notes import ignores_the_lasso
from gtorch.names import for_infection
from gtorch.present import tables
from gtorch.present.findings import Findings
from gtorch.present.glossary import Glossary, TermKind
from gtorch.present.numbers import interval_column, level_text
from gtorch.present.statuses import any_succeeded

# A sentence names at most this many terms or groups. The tables have the rest.
MAX_NAMED = 8

# How a sentence begins, by the kinds of term that it is about, for intervals above 0 and below 0.
EXPRESSION_LEAD = "The risk is {} at larger values of these expressions, which need not rise with their columns"
LEADS: dict[tuple[TermKind | None, ...], tuple[str, str]] = {
    (TermKind.COLUMN, TermKind.LEVEL): ("The risk is higher with", "The risk is lower with"),
    (TermKind.EXPRESSION,): (EXPRESSION_LEAD.format("higher"), EXPRESSION_LEAD.format("lower")),
    (None,): ("These contrasts of coefficients are positive", "These contrasts of coefficients are negative"),
}


def effect_sentences(findings: Findings) -> list[str]:
    """Return sentences that sort the covariates by what the first method's intervals show."""
    intervals = findings.intervals[0]
    first_method = intervals.isel(method=0)
    if not any_succeeded(first_method):
        return ["No intervals can be given for the covariates: the warnings say why."]
    failed = [name for name, part in findings.parts.items() if not any_succeeded(part.intervals[0].isel(method=0))]
    failed_prefixes = tuple(for_infection(name, "") for name in failed)
    has_failed = np.array([term.startswith(failed_prefixes) for term in intervals["term"].values], bool)
    covariates = first_method.isel(term=tables.slopes(intervals) & ~has_failed)

    sentences = [*_directions(covariates, findings.glossary), *_without_direction(covariates, findings.glossary)]
    if failed:
        sentences.append(f"No intervals can be given for {listed(failed)}: the warnings say why.")
    if covariates["in_model"].any() and not intervals.attrs["unselected"]:
        method = covariates["method"].item()
        if method == "naive":
            sentences.append("These intervals do not allow for the selection of terms, and can mislead.")
        elif ignores_the_lasso(method, intervals.attrs):
            sentences.append("These intervals' method does not claim to allow for the selection of terms.")
        elif method in findings.glossary.fixed_lam_methods and intervals.attrs["lam_choice"] != "fixed":
            sentences.append("These intervals do not allow for the choice of λ, and can cover too seldom.")
        elif method in ("score", "carve"):
            sentences.append("These estimates are corrected for the selection of terms, and are not the refit's.")
    return sentences


def _directions(covariates: xr.Dataset, glossary: Glossary) -> list[str]:
    """Return the sentences about intervals that exclude 0."""
    scale = tables.effect_scale(covariates)
    terms = covariates["term"].values
    effects = interval_column(covariates, scale.variables)
    explanation = f"{scale.label.lower()} and {level_text(covariates)} interval"
    sides = (covariates["lower"].values > 0, covariates["upper"].values < 0)

    sentences = []
    for kinds, leads in LEADS.items():
        for lead, is_on_side in zip(leads, sides, strict=True):
            indices = np.flatnonzero(is_on_side & _are_of_kind(covariates, glossary, kinds))
            clauses = [f"{_with_reference(terms[index], glossary)}, {effects[index]}" for index in indices]
            if clauses:
                more = " and more" if len(clauses) > MAX_NAMED else ""
                sentences.append(f"{lead}: {'; '.join(clauses[:MAX_NAMED])}{more} ({explanation}).")
    return sentences


def _without_direction(covariates: xr.Dataset, glossary: Glossary) -> list[str]:
    """Return the sentences about the other terms."""
    lower = covariates["lower"].values
    upper = covariates["upper"].values
    in_model = covariates["in_model"].values
    is_partial = _are_of_kind(covariates, glossary, [TermKind.PARTIAL])
    is_contrast = _are_of_kind(covariates, glossary, [None])
    holds_zero = (lower <= 0) & (upper >= 0)
    applies_by_wording = {
        "No direction of the risk can be read from {}. A coefficient that is part of an interaction, a curve or a "
        "coding by contrasts, or whose column is also the offset, is not a covariate's whole effect. To compare risks, "
        "use adjusted prevalences (adjusted, --adjusted) or predictions.": in_model & is_partial,
        "The data do not show which way the risk goes with {}.": holds_zero & ~is_partial & ~is_contrast,
        "The data do not show the sign of {}.": holds_zero & is_contrast,
        "No interval can be given for {}: the warnings say why.": in_model & np.isnan(lower) & np.isnan(upper),
        "The selection left out {}, which does not show that there is no effect.": ~in_model & ~is_contrast,
        "There is no interval for {}, since the selection left out a term that it needs.": ~in_model & is_contrast,
    }
    terms = covariates["term"].values
    return [wording.format(listed(terms[mask].tolist())) for wording, mask in applies_by_wording.items() if mask.any()]


def _are_of_kind(covariates: xr.Dataset, glossary: Glossary, kinds: Sequence[TermKind | None]) -> Flags:
    return np.array([glossary.kinds.get(term) in kinds for term in covariates["term"].values], bool)


def _with_reference(term: str, glossary: Glossary) -> str:
    reference = glossary.references.get(term)
    return f"{term} against {reference}" if reference else term


def listed(names: Sequence[str]) -> str:
    """Return "a, b and c". A long list ends with the number left out."""
    shown = list(names[:MAX_NAMED])
    if len(names) > MAX_NAMED:
        shown.append(f"{len(names) - MAX_NAMED:,} more")
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last
