"""Saying when an interval is too wide to be of use, and what would narrow it.

Width casts no doubt on coverage, so this is no caution. It needs only the intervals' own numbers, and so a loaded
fit says it too.

The yardstick is the Wald interval from the method's own standard error. For a method that describes the selected model
that is the naive interval. For a full-model method it already holds the width that correlated covariates add.
"""

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Flags
from gtorch.diagnostics import warn
from gtorch.errors import listed

UNINFORMATIVE = "uninformative_interval"
# An interval is far wider than Wald's beyond this ratio. A smaller one would name many terms in ordinary data, where
# allowing for the selection often doubles a width.
FAR_WIDER = 4


def warn_of_uninformative(intervals: xr.Dataset, method: str, level: float, rule_name: str, was_selected: bool) -> None:
    """Name the terms whose interval is infinite or far wider than Wald's, in one method's intervals by (lam, term).

    Along a path every term is barely selected at some λ, so nothing is said of more than one λ.
    """
    if intervals.sizes["lam"] > 1:
        return
    is_infinite, is_wide = _infinite_and_wide(intervals, level)
    terms = intervals.variables["term"].values
    findings = []
    if is_infinite.any():
        findings.append(f"infinite for {listed(terms[is_infinite])}")
    if is_wide.any():
        findings.append(f"over {FAR_WIDER} times as wide as a Wald interval for {listed(terms[is_wide])}")
    if not findings:
        return

    cause = "few positives bear on a term"
    if was_selected:
        cause = f"a small change in the data would have changed the selection, or {cause}"
    warn(
        UNINFORMATIVE,
        f"For {method!r} at λ = {intervals['lam'].values[0]:.4g}, the interval is {', and '.join(findings)}. "
        f"It says little of the effect's size. That happens when {cause}.",
        _remedy(method, rule_name, was_selected),
    )


def _infinite_and_wide(intervals: xr.Dataset, level: float) -> tuple[Flags, Flags]:
    """Return, by term, which intervals are infinite, and which are finite but far wider than Wald's.

    A separated term has no standard error, and is neither: the caution `infinite_term` speaks for it.
    """
    lower, upper, sd = (intervals.variables[name].values[0] for name in ("lower", "upper", "sd"))
    critical_value = special.ndtri((1 + level) / 2)
    if "degrees_of_freedom" in intervals:
        degrees_of_freedom = intervals["degrees_of_freedom"].values[0]
        by_students_t = special.stdtrit(degrees_of_freedom, (1 + level) / 2)
        critical_value = np.where(np.isfinite(degrees_of_freedom), by_students_t, critical_value)
    is_infinite = (np.isinf(lower) | np.isinf(upper)) & np.isfinite(sd)
    is_wide = upper > lower + FAR_WIDER * 2 * critical_value * sd
    return is_infinite, is_wide & ~is_infinite


def _remedy(method: str, rule_name: str, was_selected: bool) -> str:
    """Return what would help, leaving out what has been done already."""
    if not was_selected or method == "carve":
        return "More positives would narrow it."
    alternatives = "more positives, or AIC in place of BIC" if rule_name == "bic" else "more positives"
    return (
        "A fit with randomize=0.5 (--randomize 0.5) and the method 'carve' usually gives a narrower one. "
        f"It also helps to have {alternatives}. "
        "Settle on one analysis beforehand: keeping the best of several is a selection too."
    )
