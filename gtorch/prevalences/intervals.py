"""Confidence limits for each group's prevalence.

The profile interval holds the prevalences whose log-likelihood is within z²/2 of the maximum, where z is the normal
quantile. The score interval holds those at which the standardised score is within ±z.

With no positive result, z²/2 gives too low an upper limit. So that limit is raised, if need be, to the prevalence at
which having no positives has the probability α/2. `zero_count_drop` is that rule, for every likelihood.

As the positives fall short of what false positives alone would give, the score interval shrinks to nothing. So with an
imperfect test and an estimate of 0 or 1, it is made at least as wide as the profile interval.

The exact interval is in `exact`. It too shrinks to nothing. It is left as it is while it has any width, since it keeps
its level, and gives way to the profile interval once no prevalence passes.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from gtorch.arraytypes import Flags, Floats
from gtorch.diagnostics import warn
from gtorch.prevalences.closed_form import ClosedFormLikelihood, ScoreMoments
from gtorch.prevalences.exact import exact_limits
from gtorch.prevalences.likelihood import LikelihoodScan, PrevalenceLikelihood
from gtorch.prevalences.options import Interval
from gtorch.prevalences.score_equations import root_above_estimate, root_below_estimate
from gtorch.roots import find_increasing_root

# The directions, in the hazard, of the two limits from the estimate.
LOWER = -1
UPPER = 1


@dataclass(frozen=True)
class Limits:
    """The two ends of some intervals."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class ZeroCounts:
    """Which groups had no positive result, and whether a negative result has a probability (and not a density)."""

    no_positives: Flags
    discrete: bool


def critical_value(level: float) -> float:
    """Return z, the normal quantile of a two-sided interval."""
    return NormalDist().inv_cdf((1 + level) / 2)


def confidence_limits(
    likelihood: PrevalenceLikelihood,
    interval: Interval,
    level: float,
    zero_counts: ZeroCounts,
    widening: Floats | float = 1.0,
) -> Limits:
    """Return each group's interval. All but "profile" need the closed form. `widening` multiplies each group's z."""
    if interval == "exact":
        assert isinstance(likelihood, ClosedFormLikelihood)
        return _exact_or_profile_limits(likelihood, level, zero_counts)
    profile = profile_limits(likelihood, level, zero_counts, widening)
    if interval == "profile":
        return profile

    assert isinstance(likelihood, ClosedFormLikelihood)
    score = score_limits(likelihood, level, skew=interval == "skew", widening=widening)
    use_profile = np.isnan(score.lower)
    if interval == "skew":  # with no positives, the corrected equation has roots that mean nothing
        use_profile |= zero_counts.no_positives
    lower = np.where(use_profile, profile.lower, score.lower)
    upper = np.where(use_profile, profile.upper, score.upper)

    counts = likelihood.counts
    mle = likelihood.scan.prevalence(likelihood.scan.best_log_hazard)
    too_few_positives = (mle == 0) & (counts.sum_by_group(1 - counts.sp) > 0)
    too_few_negatives = (mle == 1) & (counts.sum_by_group(1 - counts.se) > 0)
    return Limits(
        lower=np.where(too_few_negatives, np.minimum(lower, profile.lower), lower),
        upper=np.where(too_few_positives, np.maximum(upper, profile.upper), upper),
    )


def _exact_or_profile_limits(likelihood: ClosedFormLikelihood, level: float, zero_counts: ZeroCounts) -> Limits:
    """Return the exact interval, or the profile one where it is empty: an upper limit of 0 would claim certainty."""
    lower, upper = exact_limits(likelihood.counts, level)
    is_empty = lower >= upper
    if not is_empty.any():
        return Limits(lower, upper)
    warn(
        "no_exact_interval",
        f"In {is_empty.sum():,} of {len(is_empty):,} groups, no prevalence passes the exact test: too few pools are "
        "positive for the specificity, or too many for the sensitivity. The profile interval is shown there.",
        "Check se= and sp=.",
    )
    profile = profile_limits(likelihood, level, zero_counts)
    return Limits(np.where(is_empty, profile.lower, lower), np.where(is_empty, profile.upper, upper))


def profile_limits(
    likelihood: PrevalenceLikelihood, level: float, zero_counts: ZeroCounts, widening: Floats | float = 1.0
) -> Limits:
    """Return the likelihood-ratio interval, with the rule for a count of zero."""
    drop = np.broadcast_to((critical_value(level) * widening) ** 2 / 2, likelihood.grouped.n_groups)
    upper_drop = drop
    if zero_counts.no_positives.any():
        exact_drop = zero_count_drop(likelihood, level, zero_counts.discrete)
        upper_drop = np.where(zero_counts.no_positives, np.maximum(drop, exact_drop), drop)
    lower, upper = profile_search(likelihood, {LOWER: drop, UPPER: upper_drop})
    return Limits(lower, upper)


def zero_count_drop(likelihood: PrevalenceLikelihood, level: float, discrete: bool) -> Floats:
    """Return how far ℓ falls from its maximum before having no positives has the probability α/2.

    That is log P(no positives at the maximum) − log(α/2). The first term is 0 with a perfect specificity. It is taken
    as 0 for results that are not `discrete`, since ℓ is then no log-probability.
    """
    log_chance = likelihood.log_chance_of_no_positives() if discrete else np.zeros(likelihood.grouped.n_groups)
    return log_chance - np.log((1 - level) / 2)


def exact_lower_limit(likelihood: PrevalenceLikelihood, level: float) -> Floats:
    """Return, for a separable group with no negative result, the prevalence at which that has the probability α/2."""
    drop = (likelihood.scan.max_loglik - np.log((1 - level) / 2)).clip(min=0)
    return profile_search(likelihood, {LOWER: drop})[0]


def profile_search(likelihood: PrevalenceLikelihood, drop_by_side: dict[int, Floats]) -> Floats:
    """Return the outermost prevalences `(side, group)` at which ℓ is a given drop below its maximum.

    The keys are `LOWER`, `UPPER` or both, which are then searched in one batch. The answer is 0 or 1 where ℓ never
    falls so far. The search is on the outward position, side × log h, along which the drop grows on either side.
    """
    scan = likelihood.scan
    n_groups = likelihood.grouped.n_groups
    groups = np.tile(np.arange(n_groups), len(drop_by_side))
    sides = np.repeat(list(drop_by_side), n_groups)
    inner, outer = np.hstack([_bracket(scan, side, drop) for side, drop in drop_by_side.items()])

    curves = likelihood.curves(groups)
    max_loglik = scan.max_loglik[groups]
    wanted = np.sqrt(np.concatenate(list(drop_by_side.values())))

    def excess(position: Floats) -> Floats:
        # The drop is nearly quadratic, so its square root is nearly linear and takes fewer steps.
        drop = max_loglik - curves.loglik(np.exp(sides * position))
        return np.sqrt(drop.clip(min=0)) - wanted

    position = find_increasing_root(excess, inner, outer, likelihood.root_tolerance)
    return scan.prevalence((sides * position).reshape(-1, n_groups))


def _bracket(scan: LikelihoodScan, side: int, drop: Floats) -> Floats:
    """Return outward positions `(2, group)`: the last one known to be in the interval, and the next node beyond it."""
    position = side * scan.log_hazard
    is_inside = scan.loglik >= scan.max_loglik - drop
    inner = np.maximum(position.max(0, where=is_inside, initial=-np.inf), side * scan.best_log_hazard)
    next_node = position.min(0, where=position > inner, initial=np.inf)
    return np.array([inner, np.minimum(next_node, position.max(0))])


def score_limits(likelihood: ClosedFormLikelihood, level: float, skew: bool, widening: Floats | float = 1.0) -> Limits:
    """Return the score interval, corrected for skewness if `skew`.

    It is NaN where no prevalence near the estimate passes, as when far fewer pools are positive than 1 − Sp gives.
    """
    z = critical_value(level)

    def statistic(moments: ScoreMoments) -> Floats:
        third_moment = moments.third_moment if skew else None
        return standardised_score(moments.score, moments.information, third_moment, z) / widening

    upper = root_above_estimate(likelihood, lambda moments: statistic(moments) + z)
    lower = root_below_estimate(likelihood, lambda moments: statistic(moments) - z)
    exists = lower < upper
    return Limits(np.where(exists, lower, np.nan), np.where(exists, upper, np.nan))


def standardised_score(score: Floats, variance: Floats, third_moment: Floats | None, z: float) -> Floats:
    """Return the score in standard deviations, S / √V.

    Given its third moment μ₃, Cornish and Fisher's term for skewness, μ₃ (z² − 1) / (6V), is first taken off S.
    """
    if third_moment is not None:
        score = score - third_moment / variance * (z**2 - 1) / 6
    return score / np.sqrt(variance)
