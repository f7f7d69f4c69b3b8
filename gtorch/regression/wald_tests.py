"""What can be said from one unpenalised fit: the protocol's own parameters, and tests of several terms at once."""

import numpy as np
import torch
from scipy import special

from gtorch.arraytypes import Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim import identifiability as diagnosis
from gtorch.optim.null_model import best_common_risk_point
from gtorch.optim.solution import Status
from gtorch.selective.refit import LocalFit, Refits, Submodel


def protocol_parameters(likelihood: Likelihood, point: LocalFit, level: float) -> Floats:
    """`(4, parameter)`: estimate, standard error and Wald ends, as reported. Probabilities use the logit scale."""
    model, count = likelihood.model, len(likelihood.model.estimated)
    if point.status != Status.OK:
        return np.full((4, len(model.reported_names())), np.nan)
    own = to_tensor(point.theta[likelihood.layout.n_coefficients :][: len(model.start)], likelihood.device)
    places = len(point.kept) - len(likelihood.start) + np.arange(len(own))

    def reported(values: torch.Tensor) -> torch.Tensor:
        return model.at(values[None], model.reported)[0]

    estimate, jacobian = to_array(reported(own)), to_array(torch.autograd.functional.jacobian(reported, own))
    sd = np.sqrt(np.diag(jacobian @ point.covariance[np.ix_(places, places)] @ jacobian.T))
    sides = special.ndtri((1 + level) / 2) * np.array([[-1], [1]])
    ends, bounded = estimate + sides * sd, model.is_probability()
    rate = estimate[bounded]
    ends[:, bounded] = special.expit(special.logit(rate) + sides * sd[bounded] / (rate * (1 - rate)))
    # At an edge the curvature says nothing: the score products give the spread, and the interval is one-sided.
    edge = np.flatnonzero(np.abs(estimate[:count] - 0.5) > 0.5 - 1e-4)
    if len(edge):
        frame = Submodel(likelihood, np.isin(np.arange(len(point.theta)), point.kept))
        products = to_array(frame.likelihood.score_products(frame.tensor(point.theta[None])))[0]
        sd[edge] = diagnosis.accuracy_sd(frame.likelihood, point.theta[point.kept], products, point.kept >= 0)[edge]
        ends[:, edge] = (estimate[edge] + sides * sd[edge]).clip(0, 1)
    return np.vstack([estimate, sd, ends])


def wald_statistic(point: LocalFit, tested: Integers) -> float:
    """NaN if one of the terms is infinite."""
    if point.separation and point.separation.signs(np.eye(len(point.theta))[tested]).any():
        return np.nan
    places = np.searchsorted(point.kept, tested)
    covariance = point.covariance[np.ix_(places, places)]
    if np.linalg.matrix_rank(covariance, hermitian=True, rtol=1e-10) < len(places):  # too few clusters
        return np.nan
    return float(point.theta[tested] @ np.linalg.solve(covariance, point.theta[tested]))


def design_effects(point: LocalFit, tested: Integers) -> tuple[float, float]:
    """By Rao and Scott, a likelihood ratio is this multiple of a χ² with this many degrees of freedom."""
    block = np.ix_(*[np.searchsorted(point.kept, tested)] * 2)
    ratios = np.linalg.eigvals(np.linalg.solve(point.inverse_information[block], point.covariance[block])).real
    return float((ratios**2).sum() / ratios.sum()), float(ratios.sum() ** 2 / (ratios**2).sum())


def likelihood_ratio_statistic(refits: Refits, point: LocalFit, tested: Integers) -> tuple[float, int]:
    """Twice the drop in ℓ when the tested terms are left out, and how that smaller fit went."""
    places, start = np.searchsorted(point.kept, tested), point.theta.copy()
    model = np.isin(np.arange(len(start)), np.setdiff1d(point.kept, tested))
    if point.separation:  # there is no quadratic to go by, so start with everyone at one risk
        start = to_array(best_common_risk_point(refits.likelihood))
    else:  # start where the quadratic approximation puts the smaller model
        pull = np.linalg.solve(point.inverse_information[np.ix_(places, places)], start[tested])
        start[point.kept] -= point.inverse_information[:, places] @ pull
    (smaller,) = refits.fit(model[None], (start * model)[None], point.estimator)
    drop = point.loglik - smaller.loglik
    return 2 * max(drop, 0.0), Status.NOT_CONVERGED if drop < -1e-6 - refits.likelihood.noise else smaller.status
