"""Point estimates of each group's prevalence."""

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.prevalences.closed_form import ClosedFormLikelihood
from gtorch.prevalences.likelihood import PrevalenceLikelihood
from gtorch.prevalences.options import Estimator
from gtorch.prevalences.score_equations import root_below_estimate

# A log-likelihood that varies by less than this between prevalences of 0 and 1 says nothing about the prevalence.
FLAT_RANGE = 1e-6


def point_estimate(likelihood: PrevalenceLikelihood, estimator: Estimator) -> Floats:
    """Return each group's estimate. All but "mle" need the closed form."""
    if estimator == "mle":
        return maximum_likelihood(likelihood)
    assert isinstance(likelihood, ClosedFormLikelihood)
    return firth(likelihood) if estimator == "firth" else minimum_infection_rate(likelihood)


def maximum_likelihood(likelihood: PrevalenceLikelihood) -> Floats:
    """Return the prevalence at which each likelihood is highest, or NaN where it is flat."""
    scan = likelihood.scan
    is_flat = np.ptp(scan.loglik, axis=0) < FLAT_RANGE
    return np.where(is_flat, np.nan, scan.prevalence(scan.best_log_hazard))


def firth(likelihood: ClosedFormLikelihood) -> Floats:
    """Return Firth's estimate, which has no first-order bias.

    It solves S = Σ Iᵢ (mᵢ − 1) / (2 Σ Iᵢ), for the score S in the hazard and pools of size mᵢ with information Iᵢ.
    """
    return root_below_estimate(likelihood, lambda moments: moments.score - moments.firth_adjustment)


def minimum_infection_rate(likelihood: ClosedFormLikelihood) -> Floats:
    """Return truly positive pools over specimens, which is the prevalence if no pool holds two positives.

    Of n pools with x positive results, (x − n (1 − Sp)) / (Se + Sp − 1) are taken to be truly positive.
    """
    counts = likelihood.counts
    false_positives = counts.n_pools * (1 - counts.sp)
    truly_positive = counts.sum_by_group((counts.n_positive - false_positives) / (counts.se + counts.sp - 1))
    n_pools = counts.sum_by_group(counts.n_pools)
    return truly_positive.clip(0, n_pools) / likelihood.grouped.n_specimens
