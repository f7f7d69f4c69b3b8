"""Wald and likelihood-ratio tests that several terms are all zero, at the unpenalised fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.errors import listed
from gtorch.likelihood.numerics import to_array
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.null_model import best_common_risk_point
from gtorch.optim.solution import Status
from gtorch.regression.cluster_checks import warn_of_few_clusters
from gtorch.regression.diagnostics import status_names, warn_of_statuses
from gtorch.regression.model import FittedRegression
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.firth import Firth
from gtorch.selective.reference_distribution import (
    ReferenceDistribution,
    degrees_of_freedom_used,
    joint_reference_distribution,
)
from gtorch.selective.refit import LocalFit, Refits

TEST_NAMES = ("wald", "likelihood-ratio")
# An eigenvalue of a covariance that is this small beside the largest is rounding error.
RANK_TOLERANCE = 1e-10
# A smaller model that fits better than the full one by more than this shows that a fit did not converge.
LOGLIK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Outcome:
    """One test of one hypothesis. `status` is that of the fits that it needs.

    `degrees_of_freedom` are the effective ones of a cluster-robust covariance: 0 if the test rests on one cluster.
    """

    status: int
    statistic: float = np.nan
    p_value: float = np.nan
    degrees_of_freedom: float = np.nan

    @classmethod
    def chi_squared(cls, status: int, statistic: float, df: int) -> "Outcome":
        return cls(status, statistic, special.chdtrc(df, statistic))


# The outcomes of the Wald test and of the likelihood-ratio test.
Outcomes = tuple[Outcome, Outcome]


def hypothesis_tests_dataset(
    regression: FittedRegression, hypotheses: Mapping[str, Sequence[int]], covariance: str
) -> xr.Dataset:
    """Return both tests by (test, hypothesis). A hypothesis lists its terms' positions after the intercept."""
    tested_sets = [np.array(positions) + 1 for positions in hypotheses.values()]
    estimator = regression.covariance(covariance)
    outcomes = _test_all(regression, tested_sets, estimator)

    shape = (len(TEST_NAMES), len(hypotheses))
    statistic = np.empty(shape)
    p_value = np.empty(shape)
    status = np.empty(shape, np.int64)
    for test, hypothesis in np.ndindex(shape):
        outcome = outcomes[hypothesis][test]
        statistic[test, hypothesis] = outcome.statistic
        p_value[test, hypothesis] = outcome.p_value
        status[test, hypothesis] = outcome.status
    distinct_statuses = np.unique(status)
    warn_of_statuses(distinct_statuses, lam=np.zeros(len(distinct_statuses)), subject="a test")

    dims = ("test", "hypothesis")
    names = status_names(status)
    variables = {
        "statistic": (dims, statistic),
        "df": ("hypothesis", np.array([len(tested) for tested in tested_sets])),
        "p_value": (dims, p_value),
        "status": (dims, names),
    }
    if not estimator.assumes_independent_blocks:
        effective = np.array([wald.degrees_of_freedom for wald, _ in outcomes])
        used = degrees_of_freedom_used(estimator, effective)
        variables["degrees_of_freedom"] = ("hypothesis", used)
        names[:, effective == 0] = "one_cluster"
        warn_of_few_clusters(estimator, effective[None], list(hypotheses))
        lacks_wald_test = _lacks_wald_test(used, tested_sets)
        names[TEST_NAMES.index("wald"), lacks_wald_test] = "few_clusters"
        if lacks_wald_test.any():
            warn(
                "too_few_clusters_to_test",
                f"Too few clusters stand behind {listed(np.array(list(hypotheses))[lacks_wald_test])} for a Wald test "
                "of so many terms at once.",
                "Use the likelihood-ratio test, or test fewer terms.",
            )
    coordinates = {"test": np.array(TEST_NAMES, object), "hypothesis": np.array(list(hypotheses), object)}
    return xr.Dataset(variables, coordinates)


def _lacks_wald_test(degrees_of_freedom: Floats, tested_sets: list[Integers]) -> Flags:
    """By hypothesis: whether Hotelling's T² has no degrees of freedom left in its denominator."""
    return degrees_of_freedom <= np.array([len(tested) for tested in tested_sets]) - 1


def _test_all(regression: FittedRegression, tested_sets: list[Integers], estimator: Covariance) -> list[Outcomes]:
    """Test each set of parameters at the path's last row, where λ is 0."""
    path = regression.path
    last_row = len(path.lam) - 1
    if not path.usable[last_row]:
        failure = Outcome(path.status[last_row])
        return [(failure, failure) for _ in tested_sets]
    if regression.settings.firth:
        firth = Firth(regression.selection)
        return [_firth_tests(firth, tested) for tested in tested_sets]
    (fit,) = regression.selection.refit(np.array([last_row]), estimator)
    if fit.status != Status.OK:
        failure = Outcome(fit.status)
        return [(failure, failure) for _ in tested_sets]
    return [_tests(regression, fit, tested) for tested in tested_sets]


def _firth_tests(firth: Firth, tested: Integers) -> Outcomes:
    (wald, likelihood_ratio), (wald_status, ratio_status) = firth.statistics(tested)
    df = len(tested)
    return Outcome.chi_squared(wald_status, wald, df), Outcome.chi_squared(ratio_status, likelihood_ratio, df)


def _tests(regression: FittedRegression, fit: LocalFit, tested: Integers) -> Outcomes:
    likelihood = regression.likelihood
    wald = Outcome.chi_squared(Status.OK, _wald_statistic(fit, tested), len(tested))
    if likelihood.design.sampled_batches:
        # Reweighted draws give the likelihood only near the fit that they were made for.
        likelihood_ratio = Outcome(Status.MONTE_CARLO_ERROR)
    else:
        likelihood_ratio = _likelihood_ratio_test(regression.selection.refits, fit, tested)

    has_clusters = not fit.estimator.assumes_independent_blocks or likelihood.groupings
    if has_clusters and np.isfinite([wald.statistic, likelihood_ratio.statistic]).any():
        return _allowing_for_clusters(likelihood, fit, tested, wald, likelihood_ratio)
    return wald, likelihood_ratio


def _wald_statistic(fit: LocalFit, tested: Integers) -> float:
    """Return b′ V⁻¹ b for the tested coefficients b. It is NaN if one is infinite, or if too few clusters give V."""
    if fit.separation and fit.separation.signs(np.eye(len(fit.theta))[tested]).any():
        return np.nan
    positions = np.searchsorted(fit.kept, tested)
    covariance = fit.covariance[np.ix_(positions, positions)]
    if np.linalg.matrix_rank(covariance, hermitian=True, rtol=RANK_TOLERANCE) < len(tested):
        return np.nan
    coefficients = fit.theta[tested]
    return float(coefficients @ np.linalg.solve(covariance, coefficients))


def _likelihood_ratio_test(refits: Refits, fit: LocalFit, tested: Integers) -> Outcome:
    """Return the test by twice the drop in the log-likelihood when the tested terms are left out."""
    if fit.separation:  # there is no quadratic to go by, so start with everyone at one risk
        start = to_array(best_common_risk_point(refits.likelihood))
    else:  # start where the quadratic approximation puts the smaller model
        positions = np.searchsorted(fit.kept, tested)
        multipliers = np.linalg.solve(fit.inverse_information[np.ix_(positions, positions)], fit.theta[tested])
        start = fit.theta.copy()
        start[fit.kept] -= fit.inverse_information[:, positions] @ multipliers
    smaller_model = np.isin(np.arange(len(fit.theta)), np.setdiff1d(fit.kept, tested))
    (smaller_fit,) = refits.fit(smaller_model[None], (start * smaller_model)[None], fit.estimator)

    drop = fit.loglik - smaller_fit.loglik
    if drop < -LOGLIK_TOLERANCE - refits.likelihood.noise:
        return Outcome(Status.NOT_CONVERGED)
    if smaller_fit.status != Status.OK:
        return Outcome(smaller_fit.status)
    return Outcome.chi_squared(Status.OK, 2 * max(drop, 0.0), len(tested))


def _allowing_for_clusters(
    likelihood: Likelihood, fit: LocalFit, tested: Integers, wald: Outcome, likelihood_ratio: Outcome
) -> Outcomes:
    """Refer both tests to F distributions, and divide the likelihood ratio by its mean design effect.

    The design effects d are the eigenvalues of the robust covariance relative to the model's. By Rao and Scott, the
    likelihood ratio is about Σd²/Σd times a χ² with (Σd)²/Σd² degrees of freedom. In a mixed model each d is 1.
    """
    n_tested = len(tested)
    design_effects = np.ones(n_tested)
    is_tested = np.isin(np.arange(len(fit.theta)), tested)
    effective = np.nan
    if fit.estimator.assumes_independent_blocks:
        reference = joint_reference_distribution(likelihood, fit.estimator, is_tested)
    else:
        in_model = np.isin(np.arange(len(fit.theta)), fit.kept)
        contrasts = np.eye(len(fit.theta))[tested]
        (effective,) = fit.estimator.effective_degrees_of_freedom(likelihood, fit.theta, in_model, [contrasts])
        reference = ReferenceDistribution.of(fit.estimator, effective)
        if not reference.is_estimable:
            return Outcome(wald.status, degrees_of_freedom=0.0), Outcome(likelihood_ratio.status)
        positions = np.searchsorted(fit.kept, tested)
        block = np.ix_(positions, positions)
        design_effects = np.linalg.eigvals(np.linalg.solve(fit.inverse_information[block], fit.covariance[block])).real
    numerator_df = design_effects.sum() ** 2 / (design_effects**2).sum()
    f_statistic = likelihood_ratio.statistic / design_effects.sum()

    denominator_df = reference.degrees_of_freedom * numerator_df
    scaled_f = f_statistic / reference.scale**2
    if np.isinf(denominator_df):  # F is then a χ² over its degrees of freedom
        ratio_p_value = float(special.chdtrc(numerator_df, numerator_df * scaled_f))
    else:
        ratio_p_value = float(special.fdtrc(numerator_df, denominator_df, scaled_f))
    return (
        replace(wald, p_value=reference.joint_p_value(wald.p_value, n_tested), degrees_of_freedom=effective),
        replace(likelihood_ratio, statistic=f_statistic * n_tested, p_value=ratio_p_value),
    )
