"""From a sample and its groups to an estimate and an interval for each: the step that all public functions share."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks import layout as layout_checks
from gtorch.data.grouping import Groups
from gtorch.data.layouts.name_lists import warn_of_findings_as_groups
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.prevalences.accuracy_check import contradicts_accuracy
from gtorch.prevalences.closed_form import ClosedFormLikelihood
from gtorch.prevalences.estimators import maximum_likelihood, point_estimate
from gtorch.prevalences.evaluation import SampleLikelihood, build_likelihood
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.intervals import ZeroCounts, confidence_limits, exact_lower_limit
from gtorch.prevalences.likelihood import FitFailure
from gtorch.prevalences.options import PrevalenceOptions
from gtorch.progress import progress

# A warning lists exact lower limits for at most this many groups, so that it stays readable.
MAX_EXACT_LIMITS_SHOWN = 3


@dataclass(frozen=True)
class GroupEstimates:
    """Each group's prevalence as a proportion, and what it was estimated from. Where a fit failed, it is NaN."""

    grouped: GroupedSample
    likelihood: SampleLikelihood
    zero_counts: ZeroCounts
    estimate: Floats  # by the estimator that was asked for
    mle: Floats
    lower: Floats
    upper: Floats
    mc_error: Floats
    status: str
    contradicts_accuracy: Flags  # whether the results rule out the stated Se or Sp

    @property
    def caution(self) -> NDArray[np.object_]:
        """Each group's caution, or a blank."""
        applies = [self.mle == 1, self.contradicts_accuracy]
        return np.select(applies, ["no_negatives", "impossible_accuracy"], "").astype(object)


def estimate_groups(sample: Sample, groups: Groups, options: PrevalenceOptions) -> GroupEstimates:
    """Estimate each group's prevalence, and warn of whatever makes an estimate unreliable."""
    layout_checks.check_for_repeated_pools(sample, groups.code)
    warn_of_findings_as_groups(sample, groups.code)
    grouped = GroupedSample(sample, groups.code)
    likelihood = build_likelihood(grouped, options)
    requests = options.closed_form_requests()
    if requests and not isinstance(likelihood.separable, ClosedFormLikelihood):
        raise GtorchError(
            f"{' and '.join(requests)} can be used only if each pool lies in one group and had one test, positive or "
            "negative, with a known Se and Sp and no dilution. estimator='mle' with interval='profile' suits any data."
        )

    estimates = _estimate_parts(grouped, likelihood, options)
    estimates = replace(estimates, contradicts_accuracy=contradicts_accuracy(grouped, likelihood, groups, options))
    if likelihood.is_sampled:
        warn(
            "sampled_blocks",
            "No exact algorithm covers some blocks, so they were sampled. `mc_error` gives the Monte Carlo error.",
        )
    is_unknown = np.isnan(estimates.estimate)
    if estimates.status == "ok" and is_unknown.any():
        warn("flat_likelihood", f"The results say nothing about the prevalence in {listed(groups.labels[is_unknown])}.")
    _warn_of_no_negatives(estimates, groups, options)
    if options.estimator == "mir":
        _warn_of_low_minimum_infection_rate(estimates, groups)
    return estimates


def _estimate_parts(grouped: GroupedSample, likelihood: SampleLikelihood, options: PrevalenceOptions) -> GroupEstimates:
    """Apply the estimator and the interval to each independent part of the likelihood."""
    no_positives: Flags = np.zeros(grouped.n_groups, bool)
    if likelihood.positive_tests is not None:
        no_positives = grouped.count_tests(grouped.sample.records.not_negative(likelihood.positive_tests)) == 0
    discrete = likelihood.negatives_are_discrete

    estimate, mle, lower, upper, mc_error = np.full((5, grouped.n_groups), np.nan)
    status = "ok"
    with progress("Estimating", len(likelihood.parts)) as advance:
        for part in likelihood.parts:
            mc_error[part.groups] = part.likelihood.monte_carlo_error()
            zero_counts = ZeroCounts(no_positives[part.groups], discrete)
            try:
                limits = confidence_limits(part.likelihood, options.interval, options.level, zero_counts)
            except FitFailure as failure:
                status = failure.status
                warn(failure.status, f"For the prevalence, {failure.reason}.")
            else:
                estimate[part.groups] = point_estimate(part.likelihood, options.estimator)
                mle[part.groups] = maximum_likelihood(part.likelihood)
                lower[part.groups] = limits.lower
                upper[part.groups] = limits.upper
            advance(1)
    return GroupEstimates(
        grouped=grouped,
        likelihood=likelihood,
        zero_counts=ZeroCounts(no_positives, discrete),
        estimate=estimate,
        mle=mle,
        lower=lower,
        upper=upper,
        mc_error=mc_error,
        status=status,
        contradicts_accuracy=np.zeros(grouped.n_groups, bool),
    )


def _warn_of_no_negatives(estimates: GroupEstimates, groups: Groups, options: PrevalenceOptions) -> None:
    saturated = np.flatnonzero(estimates.mle == 1)
    if not len(saturated):
        return
    remedy = "Only the lower limit means anything there: smaller pools are needed for an estimate."
    exact_limits = _exact_lower_limits(estimates, saturated, options.level)
    if exact_limits is not None and options.interval != "exact":
        percentages = ", ".join(f"{100 * limit:.3g}%" for limit in exact_limits)
        remedy += f" The exact lower limit, which is more cautious, is {percentages}."
    warn(
        "no_negatives",
        f"In {listed(groups.labels[saturated])}, no pool was negative (or no more than test error explains).",
        remedy,
    )


def _exact_lower_limits(estimates: GroupEstimates, saturated: Integers, level: float) -> Floats | None:
    """Return these groups' exact lower limits, if they are few and every one of their single tests was positive."""
    grouped = estimates.grouped
    separable = estimates.likelihood.separable
    positive_tests = estimates.likelihood.positive_tests
    if separable is None or positive_tests is None or not grouped.is_single_stage:
        return None
    if len(saturated) > MAX_EXACT_LIMITS_SHOWN or grouped.count_tests(~positive_tests)[saturated].any():
        return None
    return exact_lower_limit(separable, level)[saturated]


def _warn_of_low_minimum_infection_rate(estimates: GroupEstimates, groups: Groups) -> None:
    is_low = estimates.estimate < estimates.lower
    if is_low.any():
        warn(
            "minimum_infection_rate_too_low",
            f"In {listed(groups.labels[is_low])}, the minimum infection rate is below the interval for the "
            "prevalence: it counts one positive in each positive pool, and these hold more.",
            "Use estimator='firth' or 'mle'.",
        )
