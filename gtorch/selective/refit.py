"""Unpenalised refits of selected models, and the covariance at any fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.assay_model import LOGIT_WALL
from gtorch.likelihood.monte_carlo import chain_replicas
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.batched import solve
from gtorch.optim.identifiability import curvature_status, plainly_sound, unidentified_accuracy
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.separation import Separation, find_separation
from gtorch.optim.solution import Status
from gtorch.optim.solvers import Solver
from gtorch.selective.covariance.covariance import Covariance

# With this few parameters, or with models that use this share of them, a submodel would not be worth making.
FEW_PARAMETERS = 16
MOST_PARAMETERS = 0.8
# A sandwich is singular if, in some direction, it is this small beside the model-based covariance.
LEAST_VARIANCE_RATIO = 1e-8


@dataclass(frozen=True)
class LocalFit:
    """One model at one θ, with the normal approximation there.

    Attributes
    ----------
    status
        A `Status`. Unless it is OK, the covariance is NaN.
    kept
        The parameters in the model. The matrices are on these alone.
    theta
        `(parameter)`, with 0 for those that are left out.
    information, inverse_information
        Louis' observed information, and its inverse.
    covariance
        By the `estimator`.
    chain_deviations
        `(group, kept)`: how each independent group of Gibbs chains would have moved the fit, if any block is sampled.
    at_boundary
        Whether an estimated Se or Sp is at 1.
    separation
        If some terms are infinite, their directions. The matrices are then right for the contrasts that are finite.
    """

    status: int
    kept: Integers
    theta: Floats
    loglik: float
    information: Floats
    inverse_information: Floats
    covariance: Floats
    estimator: Covariance
    chain_deviations: Floats | None
    at_boundary: bool
    separation: Separation | None
    submodel: "Submodel"
    _degrees_of_freedom: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    def degrees_of_freedom(self, weights: Floats) -> Floats:
        """Return the effective ones of each contrast `weights @ theta`. One that rests on one cluster has 0."""
        key = weights[:, self.kept].tobytes()  # many λ share one refit
        if key not in self._degrees_of_freedom:
            used = self.submodel.used
            self._degrees_of_freedom[key] = self.estimator.effective_degrees_of_freedom(
                self.submodel.likelihood, self.theta[used], np.isin(used, self.kept), list(weights[:, None, used])
            )
        return self._degrees_of_freedom[key]

    def mc_error(self, weights: Floats) -> Floats:
        """Return the Monte Carlo error of the contrasts `weights @ theta[kept]`."""
        if self.chain_deviations is None:
            return np.zeros(len(weights))
        return chain_error(self.chain_deviations @ weights.T)

    def model_likelihood(self) -> Likelihood:
        """Return the likelihood of the parameters `kept` alone."""
        return Submodel(self.submodel.likelihood, np.isin(self.submodel.used, self.kept)).likelihood


def chain_error(deviations: Floats) -> Floats:
    """Return the Monte Carlo error of a mean over groups of chains, from `(group, target)`.

    The two halves of the groups began far apart, so a gap between them shows chains that have not mixed.
    """
    n_groups = len(deviations)
    standard_error = deviations.std(axis=0, ddof=1) / np.sqrt(n_groups)
    gap = np.abs(deviations[: n_groups // 2].mean(0) - deviations[n_groups // 2 :].mean(0))
    return np.maximum(standard_error, gap / 2)


def at_boundary(likelihood: Likelihood, theta: Floats) -> bool:
    """Whether an estimated Se or Sp is at 1."""
    return bool(_at_boundary_by_point(likelihood, theta))


def _at_boundary_by_point(likelihood: Likelihood, theta: Floats) -> Flags:
    return np.asarray((np.abs(theta[..., likelihood.layout.accuracies]) > LOGIT_WALL - 1).any(-1))


def on_models(matrices: Floats, models: Flags) -> Floats:
    """Return `(point, parameter, parameter)` matrices with the identity's rows and columns outside each point's model.

    Models of any size can then be solved as one batch, and each gets what its own submatrix would give.
    """
    return np.where(models[:, :, None] & models[:, None, :], matrices, np.eye(models.shape[1]))


class Submodel:
    """A likelihood cut down to the parameters `used`.

    Its methods take arrays `(point, parameter)` in all of the parameters, and return matrices on those used.
    """

    def __init__(self, likelihood: Likelihood, used: Flags) -> None:
        self.used = np.flatnonzero(used)
        self.n_all_parameters = len(used)
        self.likelihood = likelihood.restricted(to_tensor(self.used, likelihood.device))

    def tensor(self, values: Floats | Flags) -> Tensor:
        """Return the entries of the parameters used, on the device."""
        return to_tensor(values[:, self.used], self.likelihood.device)

    def positions(self, parameters: Integers) -> Integers:
        """Return where these parameters lie among those used."""
        return self.used.searchsorted(parameters)

    def information(self, theta: Floats) -> Floats:
        return to_array(self.likelihood.evaluate(self.tensor(theta), information=True).information)

    def complete_information(self, theta: Floats) -> Floats:
        return to_array(self.likelihood.complete_information(self.tensor(theta)))

    def score_covariance(self, theta: Floats, estimator: Covariance) -> Floats:
        """Return the score's covariance as selective methods take it: a robust estimator's meat, or the information."""
        meat = estimator.meat(self.likelihood, self.tensor(theta)) if estimator.meat_is_score_variance else None
        return self.information(theta) if meat is None else meat

    @cached_property
    def gram(self) -> Floats:
        return to_array(self.likelihood.design.gram())

    def local_fits(
        self,
        theta: Floats,
        models: Flags,
        information: Floats,
        loglik: Floats,
        estimator: Covariance,
        diverged: Flags | None = None,
    ) -> list[LocalFit]:
        """Return each point's covariance, or the reason that it has none. `diverged` is the solver's verdict."""
        likelihood = self.likelihood
        points = self.tensor(theta)
        breads = estimator.bread(likelihood, points, information)
        meats = estimator.meat(likelihood, points)
        chain_scores = None
        if likelihood.design.sampled_batches:
            chain_scores = np.array([to_array(group.evaluate(points).score) for group in chain_replicas(likelihood)])
        is_unidentified = unidentified_accuracy(likelihood, points)
        is_sound = plainly_sound(information, self.gram, models[:, self.used])
        is_at_boundary = _at_boundary_by_point(likelihood, theta[:, self.used]).tolist()
        inverse_if_sound = self._inverses(information, models[:, self.used] & is_sound[:, None])

        fits = []
        for point, model in enumerate(models):
            (kept,) = model.nonzero()
            positions = self.positions(kept)
            in_model = (positions[:, None], positions)
            model_information = information[point][in_model]

            status = Status.OK if is_sound[point] else self._curvature_status(model_information, positions)
            if status == Status.OK and diverged is not None and diverged[point]:
                status = Status.DIVERGED
            separation = None
            if status == Status.DIVERGED:
                separation = find_separation(likelihood, theta[point, self.used], positions, model_information)
            if separation is not None:
                separation = separation.embedded(self.used, self.n_all_parameters)
                status = Status.OK
            if is_unidentified[point]:
                status = Status.UNIDENTIFIED

            chain_deviations = None
            if status != Status.OK:
                inverse = covariance = np.full_like(model_information, np.nan)
            else:
                invert = np.linalg.inv if separation is None else partial(separation.inverse, kept=kept)
                if inverse_if_sound is not None and is_sound[point] and separation is None:
                    inverse = covariance = inverse_if_sound[point][in_model]
                else:
                    inverse = covariance = invert(model_information)
                if chain_scores is not None:
                    chain_deviations = chain_scores[:, point, positions] @ inverse
                if meats is not None:
                    inverse_bread = inverse if breads is information else invert(breads[point][in_model])
                    covariance = inverse_bread @ meats[point][in_model] @ inverse_bread
                    # Few clusters always give a singular meat, which still serves for one contrast at a time.
                    if estimator.assumes_independent_blocks and _is_singular(covariance, model_information, separation):
                        status = Status.NOT_POSITIVE_DEFINITE

            fit = LocalFit(
                status=status,
                kept=kept,
                theta=theta[point],
                loglik=float(loglik[point]),
                information=model_information,
                inverse_information=inverse,
                covariance=covariance,
                estimator=estimator,
                chain_deviations=chain_deviations,
                at_boundary=is_at_boundary[point],
                separation=separation,
                submodel=self,
            )
            fits.append(fit)
        return fits

    def _inverses(self, information: Floats, models: Flags) -> Floats | None:
        """Return the inverse of each model's information, padded; or None where one at a time is quicker."""
        if len(models) == 1 or len(self.used) > FEW_PARAMETERS:
            return None
        return np.asarray(np.linalg.inv(on_models(information, models)), np.float64)

    def _curvature_status(self, information: Floats, positions: Integers) -> Status:
        columns = positions[positions < self.likelihood.layout.n_coefficients]
        return curvature_status(information, self.gram[columns[:, None], columns])


def _is_singular(sandwich: Floats, information: Floats, separation: Separation | None) -> bool:
    """Whether a sandwich lacks rank in the finite directions, as it does with no more blocks than terms."""
    n_infinite = 0 if separation is None else separation.directions.shape[1]
    variance_ratios = np.sort(np.linalg.eigvals(sandwich @ information).real)
    return bool(variance_ratios[n_infinite] < LEAST_VARIANCE_RATIO)


class Refits:
    """Maximum likelihood fits of models. Many λ select the same model, so each is fitted once and kept."""

    def __init__(self, likelihood: Likelihood, solver: Solver = solve) -> None:
        self.likelihood = likelihood
        self.solver = solver
        self._known: dict[tuple[bytes, str], LocalFit] = {}

    @cached_property
    def _full_model(self) -> Submodel:
        return Submodel(self.likelihood, np.ones(self.likelihood.layout.size, bool))

    def submodel(self, models: Flags) -> Submodel:
        """Return a submodel that holds all of these models, `(model, parameter)`."""
        used = np.asarray(models.any(0))
        if len(used) <= FEW_PARAMETERS or used.mean() > MOST_PARAMETERS:
            return self._full_model
        return Submodel(self.likelihood, used)

    def fit(self, models: Flags, starts: Floats, estimator: Covariance) -> list[LocalFit]:
        """Return each model's fit. `models` and `starts` are `(model, parameter)`."""
        keys = [(model.tobytes(), estimator.name) for model in models]
        new_models = list({key: index for index, key in enumerate(keys) if key not in self._known}.values())
        # Large fits gain nothing from a batch, and each is cheaper on its own columns.
        batches = [[index] for index in new_models] if self.likelihood.is_costly else [new_models]
        for batch in filter(None, batches):
            for index, fit in zip(batch, self._fit(models[batch], starts[batch], estimator), strict=True):
                self._known[keys[index]] = fit
        return [self._known[key] for key in keys]

    def adopt(self, model: Flags, theta: Floats, information: Floats, loglik: float, estimator: Covariance) -> None:
        """Take a converged maximum as a model's fit, so that it is not solved again. Arrays have every parameter."""
        key = (model.tobytes(), estimator.name)
        if key not in self._known:
            (self._known[key],) = self._full_model.local_fits(
                theta[None].copy(), model[None], information[None], np.array([loglik]), estimator
            )

    def _fit(self, models: Flags, starts: Floats, estimator: Covariance) -> list[LocalFit]:
        submodel = self.submodel(models)
        likelihood = submodel.likelihood
        solution = self.solver(likelihood, no_penalty(submodel.tensor(models)), submodel.tensor(starts))
        theta = np.zeros_like(starts)
        theta[:, submodel.used] = to_array(solution.theta)

        # A costly fit's information is approximate after a step, and from the start if the block algorithm is costly.
        is_approximate = likelihood.is_costly and (likelihood.design.footprint or not np.array_equal(theta, starts))
        information = submodel.information(theta) if is_approximate else to_array(solution.information)
        diverged = to_array(solution.status == Status.DIVERGED).astype(bool)
        fits = submodel.local_fits(theta, models, information, to_array(solution.loglik), estimator, diverged)
        return [_with_verdict(fit, verdict) for fit, verdict in zip(fits, solution.status.tolist(), strict=True)]


def _with_verdict(fit: LocalFit, solver_status: int) -> LocalFit:
    """Give a fit the solver's failure, unless it has a more specific cause or is only partly infinite."""
    has_specific_cause = fit.status in (Status.COLLINEAR, Status.UNIDENTIFIED)
    is_partly_infinite = fit.separation is not None and solver_status == Status.DIVERGED
    if solver_status == Status.OK or has_specific_cause or is_partly_infinite:
        return fit
    return replace(fit, status=solver_status)
