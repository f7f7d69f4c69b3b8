"""From the intervals of many replicates to coverage, error rates, power and width, each with its Monte Carlo error."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.optim.solution import Status
from gtorch.regression.replicates import STATUSES, Plan, Record

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# The labels of null and of non-null covariates.
EFFECTS = ("null", "real")
# The attribute `errors` lists only the commonest messages, so that it stays readable.
MAX_ERRORS_LISTED = 10

BY_ANALYSIS = ("method", "rule")
BY_TERM = (*BY_ANALYSIS, "term")
BY_EFFECT = (*BY_ANALYSIS, "effect")


class MonteCarloEstimate(NamedTuple):
    """An estimate from simulation, and its standard error."""

    value: Floats
    mc_error: Floats


def ratio_with_error(hits: NDArray[Any], trials: NDArray[Any]) -> MonteCarloEstimate:
    """Return the ratio estimator r = Σ hits / Σ trials, summed over the first axis, which is the replicate.

    Only whole replicates are independent, so its variance is n/(n − 1) · Σ (hits − r · trials)² / (Σ trials)², where n
    counts the replicates that have a trial.
    """
    total_trials = trials.sum(0)
    n_replicates = (trials > 0).sum(0)
    with np.errstate(all="ignore"):  # with no trials, or one replicate, the answer is NaN
        ratio = hits.sum(0) / total_trials
        sum_of_squares = ((hits - ratio * trials) ** 2).sum(0)
        mc_error = np.sqrt(sum_of_squares * n_replicates / (n_replicates - 1)) / total_trials
    return MonteCarloEstimate(ratio, mc_error)


def quantiles(values: Floats, is_included: Flags) -> MonteCarloEstimate:
    """Return the `QUANTILES` of the included values. Both arguments are `(replicate, term)`.

    The errors are by Woodruff's method: take ±2 standard errors on the share of the values that lie below a quantile,
    map that range back through the empirical quantile function, and divide its length by 4.
    """
    estimates = np.full(len(QUANTILES), np.nan)
    mc_errors = np.full(len(QUANTILES), np.nan)
    if not is_included.any():
        return MonteCarloEstimate(estimates, mc_errors)
    included = values[is_included]
    for position, probability in enumerate(QUANTILES):
        quantile = np.quantile(included, probability, method="inverted_cdf")
        estimates[position] = quantile
        share_error = ratio_with_error((is_included & (values <= quantile)).sum(-1), is_included.sum(-1)).mc_error
        if np.isfinite(share_error) and np.isfinite(quantile):
            shares = np.clip([probability - 2 * share_error, probability + 2 * share_error], 0, 1)
            mc_errors[position] = np.ptp(np.quantile(included, shares, method="inverted_cdf")) / 4
    return MonteCarloEstimate(estimates, mc_errors)


def effect_indicators(true_slopes: Floats) -> Flags:
    """Return `(term, effect)`: which covariates are null, and which are not."""
    return np.stack([true_slopes == 0, true_slopes != 0], -1)


def measure(plan: Plan, truth: dict[str, float], records: Record) -> xr.Dataset:
    """Return the measures of a simulation study, from its replicates' records and each term's true slope."""
    true_slopes = np.array(list(truth.values()))
    succeeded = records["status"] <= Status.NOTHING_SELECTED  # (replicate, method, rule)
    has_interval = ~np.isnan(records["lower"]) & succeeded[..., None]  # (replicate, method, rule, term)
    status_counts = (records["status"][..., None] == np.arange(len(STATUSES))).sum(0)

    variables: dict[str, Any] = {}
    for name, (dims, estimate) in _estimates(records, true_slopes, succeeded, has_interval).items():
        variables[name] = (dims, estimate.value)
        variables[f"{name}_mc_error"] = (dims, estimate.mc_error)
    variables["n_intervals"] = (BY_TERM, has_interval.sum(0))
    variables["statuses"] = ((*BY_ANALYSIS, "status"), status_counts)
    variables["failed"] = (BY_ANALYSIS, (~succeeded).sum(0))
    variables["lam_chosen"] = (("replicate", "rule"), records["lam"])

    if not succeeded.all():
        _warn_of_failures(succeeded, status_counts)
    error_counts = Counter(message for message in records["error"].tolist() if message)
    errors = "\n".join(f"{count} × {message}" for message, count in error_counts.most_common(MAX_ERRORS_LISTED))
    return xr.Dataset(variables, _coordinates(plan, truth), {"errors": errors})


def _estimates(
    records: Record, true_slopes: Floats, succeeded: Flags, has_interval: Flags
) -> dict[str, tuple[tuple[str, ...], MonteCarloEstimate]]:
    """Return each measure that has a Monte Carlo error, with its dimensions."""
    lower = records["lower"]
    upper = records["upper"]
    covers = has_interval & (lower <= true_slopes) & (true_slopes <= upper)
    rejects_zero = has_interval & ((lower > 0) | (upper < 0))
    is_infinite = has_interval & (np.isinf(lower) | np.isinf(upper))
    succeeded_by_term = np.broadcast_to(succeeded[..., None], has_interval.shape)
    selected_all_non_null = np.asarray(records["in_model"][..., true_slopes != 0].all(-1))

    # A product with these indicators counts the null and the non-null covariates.
    effects = effect_indicators(true_slopes).astype(float)
    n_covering = covers @ effects
    n_intervals = has_interval @ effects
    n_null_intervals = n_intervals[..., 0]
    n_false_rejections = rejects_zero @ effects[:, 0]
    false_rejection_share = n_false_rejections / n_null_intervals.clip(min=1)

    def pooled_coverage(among: Flags) -> MonteCarloEstimate:
        return ratio_with_error(n_covering * among[..., None], n_intervals * among[..., None])

    return {
        "coverage": (BY_TERM, ratio_with_error(covers, has_interval)),
        "pooled_coverage": (BY_EFFECT, pooled_coverage(succeeded)),
        "complete_model_coverage": (BY_EFFECT, pooled_coverage(selected_all_non_null)),
        "uncautioned_coverage": (BY_EFFECT, pooled_coverage(~records["cautioned"])),
        "type_1_error": (BY_ANALYSIS, ratio_with_error(n_false_rejections, n_null_intervals)),
        "type_1_error_per_data_set": (BY_ANALYSIS, ratio_with_error(false_rejection_share, succeeded)),
        "power": (BY_TERM, ratio_with_error(rejects_zero, succeeded_by_term)),
        "selection": (BY_TERM, ratio_with_error(records["in_model"] & succeeded_by_term, succeeded_by_term)),
        "cautioned": (BY_ANALYSIS, ratio_with_error(records["cautioned"] & succeeded, succeeded)),
        "width": ((*BY_EFFECT, "quantile"), _width_quantiles(upper - lower, has_interval, true_slopes)),
        "infinite": (BY_EFFECT, ratio_with_error(is_infinite @ effects, n_intervals)),
        "n_tests": ((), ratio_with_error(np.nan_to_num(records["n_tests"]), ~np.isnan(records["n_tests"]))),
    }


def _width_quantiles(widths: Floats, has_interval: Flags, true_slopes: Floats) -> MonteCarloEstimate:
    """From `(replicate, method, rule, term)` to `(method, rule, effect, quantile)`."""
    effects = effect_indicators(true_slopes)
    shape = (*widths.shape[1:3], len(EFFECTS))
    values = np.zeros((*shape, len(QUANTILES)))
    mc_errors = np.zeros_like(values)
    for method, rule, effect in np.ndindex(shape):
        estimate = quantiles(widths[:, method, rule], has_interval[:, method, rule] & effects[:, effect])
        values[method, rule, effect] = estimate.value
        mc_errors[method, rule, effect] = estimate.mc_error
    return MonteCarloEstimate(values, mc_errors)


def _coordinates(plan: Plan, truth: dict[str, float]) -> dict[str, Any]:
    rule_labels = [f"lam={lam:.4g}" for lam in plan.fixed_lams] + [rule.name for rule in plan.rules]
    lam_of_rule = list(plan.fixed_lams) + [np.nan] * len(plan.rules)
    return {
        "method": np.array([method.name for method in plan.methods], object),
        "rule": np.array(rule_labels, object),
        "term": np.array(list(truth), object),
        "effect": np.array(EFFECTS, object),
        "status": np.array(STATUSES, object),
        "quantile": list(QUANTILES),
        "truth": ("term", np.array(list(truth.values()))),
        "lam": ("rule", lam_of_rule),
    }


def _warn_of_failures(succeeded: Flags, status_counts: Integers) -> None:
    n_failed = (~succeeded).any((1, 2)).sum()
    statuses_seen = np.flatnonzero(status_counts.any((0, 1)))
    causes = ", ".join(STATUSES[status] for status in statuses_seen if status > Status.NOTHING_SELECTED)
    warn(
        "failed_replicates",
        f"{n_failed:,} of {len(succeeded):,} replicates gave no intervals for some method or rule ({causes}). "
        "The rates leave them out.",
        "See `failed` and `statuses` for their counts.",
    )
