"""Telling a sound optimum from a stationary point that only looks like one."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import expit
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.penalties.penalty import Penalty
from gtorch.optim.separation import LEAST_INFORMATION, Separation, find_separation
from gtorch.optim.solution import Solution, Status

# Columns are collinear if their correlation matrix has an eigenvalue below this.
COLLINEAR = 1e-10
# An estimated Se or Sp with a larger standard error than this is taken to be unidentified.
MAX_ACCURACY_SD = 0.1


@dataclass(frozen=True)
class InformationOn:
    """The information `(point, parameter, parameter)` on some of the parameters, which are in rising order."""

    parameters: Tensor
    information: Tensor


def path_status(
    likelihood: Likelihood, penalty: Penalty, solution: Solution, known: InformationOn
) -> tuple[Integers, dict[int, Separation]]:
    """Return the solver's statuses, corrected where it stopped on flat ground; and the fits that are partly infinite.

    Only unpenalised parameters can be infinite, so only they are looked at. `known` includes them.
    """
    status = to_array(solution.status).astype(np.int64)
    has_stopped = np.isin(status, (Status.OK, Status.DIVERGED))
    is_unpenalised = to_array(penalty.l1 == 0).astype(bool)
    separations = {}
    distinct_patterns = {pattern.tobytes(): pattern for pattern in is_unpenalised}  # λ = 0 has its own
    for pattern in distinct_patterns.values():
        points = np.flatnonzero((is_unpenalised == pattern).all(-1) & has_stopped)
        if not len(points):
            continue
        unpenalised = np.flatnonzero(pattern)
        positions = np.searchsorted(to_array(known.parameters), unpenalised)
        informations = to_array(known.information)[np.ix_(points, positions, positions)]
        if len(unpenalised) == 1:  # the intercept alone
            status[points[~(informations[:, 0, 0] > LEAST_INFORMATION)]] = Status.DIVERGED
            continue

        gram = to_array(likelihood.restricted(to_tensor(unpenalised, likelihood.device)).design.gram())
        for point, information in zip(points, informations, strict=True):
            verdict = curvature_status(information, gram)
            if status[point] == Status.OK:
                status[point] = verdict
            if Status.DIVERGED not in (status[point], verdict):
                continue
            separation = find_separation(likelihood, to_array(solution.theta[point]), unpenalised, information)
            if separation is not None:
                status[point] = Status.OK
                separations[int(point)] = separation

    status[unidentified_accuracy(likelihood, solution.theta)] = Status.UNIDENTIFIED
    return status, separations


def curvature_status(information: Floats, gram: Floats) -> Status:
    """Judge a stationary point by its information. `gram` covers the coefficients, which come first."""
    if not np.isfinite(information).all():
        return Status.NOT_POSITIVE_DEFINITE
    if not _is_positive_definite(gram - COLLINEAR * np.eye(len(gram))):
        return Status.COLLINEAR
    metric = _metric(gram, len(information))
    if _is_positive_definite(information - LEAST_INFORMATION * metric):
        return Status.OK
    eigenvalues, eigenvectors = scipy.linalg.eigh(information, metric, check_finite=False)
    flattest_direction = eigenvectors[:, 0]
    if (np.abs(flattest_direction[len(gram) :]) > 0.01).any():
        return Status.UNIDENTIFIED
    return Status.DIVERGED if eigenvalues[0] > -LEAST_INFORMATION else Status.NOT_POSITIVE_DEFINITE


def plainly_sound(informations: Floats, gram: Floats, models: Flags) -> Flags:
    """A quick check of several models at once. Where it is true, `curvature_status` would say OK."""
    identity = np.eye(informations.shape[-1])
    metric = _metric(gram, len(identity))
    both_in_model = models[:, None] & models[:, :, None]
    try:
        np.linalg.cholesky(metric - COLLINEAR * identity)
        factors = np.linalg.cholesky(np.where(both_in_model, informations - LEAST_INFORMATION * metric, identity))
    except np.linalg.LinAlgError:
        return np.zeros(len(models), bool)
    return np.asarray(np.isfinite(factors).all((1, 2)))


def collinear_columns(gram: Floats) -> Integers:
    """Return the columns in an exact linear relation, if there is one."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    if eigenvalues[0] >= COLLINEAR:
        return np.arange(0)
    return np.flatnonzero(np.abs(eigenvectors[:, 0]) > 1e-4)


def accuracy_sd(likelihood: Likelihood, theta: Floats, score_products: Floats, active: Flags) -> Floats:
    """Return the standard error of each estimated Se and Sp, from the products of the blocks' scores.

    Unlike the curvature in the logit, those do not vanish when an estimate is at 1.
    """
    accuracies = likelihood.layout.accuracies
    probability = expit(theta[accuracies])
    jacobian = np.ones(len(theta))  # from the logits to the probabilities
    jacobian[accuracies] = probability * (1 - probability)
    kept = np.flatnonzero(active)
    information = (score_products / np.outer(jacobian, jacobian))[np.ix_(kept, kept)]
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    variances = (eigenvectors**2 / eigenvalues.clip(min=1e-12)).sum(-1)
    return np.sqrt(variances[np.searchsorted(kept, np.arange(len(theta))[accuracies])])


def unidentified_accuracy(likelihood: Likelihood, theta: Tensor) -> Flags:
    """For each point: whether an estimated Se or Sp is too uncertain to use, or has crossed to worse than chance."""
    if not likelihood.layout.n_accuracies:
        return np.zeros(len(theta), bool)
    used = _parameters_in_use(likelihood, to_array(theta))
    submodel = likelihood.restricted(to_tensor(used, likelihood.device))
    theta = theta[:, to_tensor(used, likelihood.device)].nan_to_num()
    points = to_array(theta)
    score_products = np.nan_to_num(to_array(submodel.score_products(theta)))
    sds = [
        accuracy_sd(submodel, point, products, point != 0)
        for point, products in zip(points, score_products, strict=True)
    ]
    is_uncertain = (np.array(sds) > MAX_ACCURACY_SD).any(-1)
    return is_uncertain | submodel.model.worse_than_chance(points[:, submodel.layout.accuracies])


def unidentified_protocol_parameters(likelihood: Likelihood, theta: Floats) -> list[str]:
    """At one failed fit, describe the assay model's parameters, other than Se and Sp, in which ℓ is flat or convex."""
    layout = likelihood.layout
    if layout.n_assay_model == layout.n_accuracies or not np.isfinite(theta).all():
        return []
    used = _parameters_in_use(likelihood, theta[None])
    submodel = likelihood.restricted(to_tensor(used, likelihood.device))
    evaluation = submodel.evaluate(to_tensor(theta[None, used], likelihood.device), information=True)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(to_array(evaluation.information)[0]))
    flat_directions = eigenvectors[:, eigenvalues < 100 * LEAST_INFORMATION]
    is_flat = np.abs(flat_directions).max(-1, initial=0)[submodel.layout.assay_model] > 0.1

    descriptions = []
    for name, value, flat in zip(likelihood.model.parameter_names(), theta[layout.assay_model], is_flat, strict=True):
        if flat and name not in likelihood.model.estimated:
            descriptions.append(f"{name!r} (at {value:.3g})")
    return descriptions


def _parameters_in_use(likelihood: Likelihood, theta: Floats) -> Integers:
    """Return the intercept, the nuisance parameters, and the slopes that are not 0 at some point."""
    used = (theta != 0).any(0)
    used[0] = True
    used[likelihood.layout.nuisance] = True
    return np.flatnonzero(used)


def _metric(gram: Floats, n_parameters: int) -> Floats:
    """Return the matrix that measures a move by how far it takes the linear predictors and the nuisance parameters."""
    metric = np.eye(n_parameters)
    metric[: len(gram), : len(gram)] = gram
    return metric


def _is_positive_definite(matrix: Floats) -> bool:
    _, error_code = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return error_code == 0
