"""Telling a sound optimum from one that only looks like it."""

import numpy as np
import scipy.linalg
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.problem import Penalty, Problem, Solution, Status
from gtorch.optim.separation import LEAST_INFORMATION, Separation, find_separation

COLLINEAR = 1e-10
MAX_ACCURACY_SD = 0.1


def collinear_columns(gram: Floats) -> Integers:
    """The columns in an exact linear relation, if there is one."""
    values, vectors = np.linalg.eigh(gram)
    return np.flatnonzero(np.abs(vectors[:, 0]) > 1e-4) if values[0] < COLLINEAR else np.arange(0)


def _positive_definite(matrix: Floats) -> bool:
    return scipy.linalg.lapack.dpotrf(matrix, lower=True)[1] == 0


def curvature_status(information: Floats, gram: Floats) -> Status:
    """Judge a stationary point by its information. `gram` covers the columns; the protocol's parameters follow."""
    if not np.isfinite(information).all():
        return Status.NOT_POSITIVE_DEFINITE
    if not _positive_definite(gram - COLLINEAR * np.eye(len(gram))):
        return Status.COLLINEAR
    metric = np.eye(len(information))
    metric[: len(gram), : len(gram)] = gram
    if _positive_definite(information - LEAST_INFORMATION * metric):
        return Status.OK
    values, vectors = scipy.linalg.eigh(information, metric, check_finite=False)
    if (np.abs(vectors[len(gram) :, 0]) > 0.01).any():
        return Status.UNIDENTIFIED
    return Status.DIVERGED if values[0] > -LEAST_INFORMATION else Status.NOT_POSITIVE_DEFINITE


def plainly_sound(information: Floats, gram: Floats, models: Flags) -> Flags:
    """For several models at once: true if `curvature_status` would pass every one of them."""
    size = information.shape[-1]
    metric, identity = np.eye(size), np.eye(size)
    metric[: len(gram), : len(gram)] = gram
    try:
        np.linalg.cholesky(metric - COLLINEAR * identity)
        factors = np.linalg.cholesky(
            np.where(models[:, None] & models[:, :, None], information - LEAST_INFORMATION * metric, identity)
        )
    except np.linalg.LinAlgError:
        return np.zeros(len(models), bool)
    return np.asarray(np.isfinite(factors).all((1, 2)))


def accuracy_sd(likelihood: MarginalLikelihood, theta: Floats, products: Floats, active: Flags) -> Floats:
    """The standard error of each estimated Se and Sp, from the blocks' score products.

    Unlike the curvature in the logit, this stays honest when an estimate is at 1.
    """
    first, count = likelihood.n_columns, len(likelihood.model.estimated)
    rate = 1 / (1 + np.exp(-theta[first : first + count]))
    slope = np.ones(len(theta))
    slope[first : first + count] = rate * (1 - rate)
    kept = np.flatnonzero(active)
    values, vectors = np.linalg.eigh((products / np.outer(slope, slope))[np.ix_(kept, kept)])
    return np.sqrt((vectors**2 / values.clip(min=1e-12)).sum(-1))[np.searchsorted(kept, first + np.arange(count))]


def path_status(
    problem: Problem, penalty: Penalty, found: Solution, known: tuple[torch.Tensor, torch.Tensor]
) -> tuple[Integers, dict[int, Separation]]:
    """The solver's verdicts, with those that it reached on flat ground corrected; and the rows that run partly off.

    Only unpenalised coordinates can run off to infinity, so only they are looked at. `known` is some columns that
    include them, and the information on those.
    """
    likelihood, status = problem.likelihood, to_array(found.status).astype(np.int64)
    loose = to_array(penalty.l1 == 0).astype(bool)
    stopped, separations = np.isin(status, (Status.OK, Status.DIVERGED)), {}
    for mask in {own.tobytes(): own for own in loose}.values():
        rows, kept = np.flatnonzero((loose == mask).all(-1) & stopped), np.flatnonzero(mask)
        if not len(rows):
            continue
        index = to_tensor(kept, likelihood.device)
        places = np.searchsorted(to_array(known[0]), kept)
        information = to_array(known[1])[np.ix_(rows, places, places)]
        gram = to_array(likelihood.restricted(index).gram()) if len(kept) > 1 else np.ones((1, 1))
        if len(kept) == 1:
            status[rows[~(information[:, 0, 0] > LEAST_INFORMATION)]] = Status.DIVERGED
            continue
        for row, matrix in zip(rows, information, strict=True):
            verdict = curvature_status(matrix, gram)
            status[row] = status[row] or verdict
            if Status.DIVERGED in (status[row], verdict) and (
                separation := find_separation(likelihood, to_array(found.theta[row]), kept, matrix)
            ):
                status[row], separations[int(row)] = Status.OK, separation
    if len(likelihood.model.start):
        status[unidentified(likelihood, found.theta)] = Status.UNIDENTIFIED
    return status, separations


def unidentified(likelihood: MarginalLikelihood, theta: torch.Tensor) -> Flags:
    """Where an estimated Se or Sp is too loosely pinned down to use, or has crossed to worse than chance."""
    count = len(likelihood.model.estimated)
    if not count:
        return np.zeros(len(theta), bool)
    used = (theta != 0).any(0)
    used[0] = True
    used[likelihood.n_columns :] = True
    small, theta = likelihood.restricted(used.nonzero()[:, 0]), theta[:, used].nan_to_num()
    points, products = to_array(theta), np.nan_to_num(to_array(small.score_products(theta)))
    sd = np.array(
        [accuracy_sd(small, point, matrix, point != 0) for point, matrix in zip(points, products, strict=True)]
    )
    logits = points[:, small.n_columns : small.n_columns + count]
    return (sd > MAX_ACCURACY_SD).any(-1) | small.model.worse_than_chance(logits)


def runaways(likelihood: MarginalLikelihood, theta: Floats) -> list[str]:
    """At one failed fit, the protocol's own parameters in which ℓ is flat or curves upward."""
    model, first = likelihood.model, likelihood.n_columns
    if len(model.start) == len(model.estimated) or not np.isfinite(theta).all():
        return []
    used = np.flatnonzero((theta != 0) | (np.arange(len(theta)) >= first) | (np.arange(len(theta)) == 0))
    small = likelihood.restricted(to_tensor(used, likelihood.device))
    information = to_array(small.evaluate(to_tensor(theta[None, used], likelihood.device), True).information)[0]
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    flat = np.abs(vectors[:, values < 100 * LEAST_INFORMATION]).max(-1, initial=0)[small.n_columns :] > 0.1
    own = zip(model.parameter_names(), theta[first:], flat, strict=False)
    return [f"{name!r} (at {value:.3g})" for name, value, loose in own if loose and name not in model.estimated]
