"""Unpenalised fits of selected models, and the covariance at any fit."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.test_model import LOGIT_WALL
from gtorch.optim import identifiability as diagnosis
from gtorch.optim.batched import SolverTask, Steps, alone
from gtorch.optim.problem import Penalty, Status
from gtorch.optim.proximal_newton import is_costly
from gtorch.optim.screening import NARROW
from gtorch.optim.separation import Separation, find_separation
from gtorch.selective import cluster_sandwich as clustered

COVARIANCES = ("louis", "sandwich", "sandwich-shen")


@dataclass(frozen=True)
class LocalFit:
    """A fit of one model. `theta` is `(parameter)`; the matrices are on the parameters `kept`.

    `noise` `(group, kept)` is how each independent group of Gibbs chains would have moved the fit. `inverse` is the
    information's. With an `escape`, the matrices are right for the combinations that are finite.
    """

    status: int
    kept: Integers
    theta: Floats
    loglik: float
    information: Floats
    covariance: Floats
    noise: Floats | None
    at_boundary: bool
    inverse: Floats
    separation: Separation | None
    frame: "Submodel"

    def mc_error(self, weights: Floats) -> Floats:
        """The Monte Carlo error of `weights @ theta[kept]`."""
        return np.zeros(len(weights)) if self.noise is None else chain_error(self.noise @ weights.T)


def chain_error(moves: Floats) -> Floats:
    """The error of a mean over groups of chains, `(group, target)`. The two halves of the groups began far apart."""
    spread, half = moves.std(axis=0, ddof=1) / np.sqrt(len(moves)), len(moves) // 2
    return np.maximum(spread, np.abs(moves[:half].mean(0) - moves[half:].mean(0)) / 2)


def at_boundary(likelihood: MarginalLikelihood, theta: Floats) -> bool:
    """Whether an estimated Se or Sp is at 1."""
    return bool((np.abs(theta[likelihood.n_columns :][: len(likelihood.model.estimated)]) > LOGIT_WALL - 1).any())


class Submodel:
    """A likelihood cut down to some parameters, with arrays going in and out."""

    def __init__(self, likelihood: MarginalLikelihood, used: Flags) -> None:
        self.used, self.size = np.flatnonzero(used), len(used)
        self.likelihood = likelihood.restricted(to_tensor(self.used, likelihood.device))

    def put(self, values: Floats | Flags) -> Tensor:
        return to_tensor(values[:, self.used], self.likelihood.device)

    def places(self, kept: Integers) -> Integers:
        return np.searchsorted(self.used, kept)

    def information(self, theta: Floats) -> Floats:
        return to_array(self.likelihood.evaluate(self.put(theta), True).information)

    def complete_information(self, theta: Floats) -> Floats:
        return to_array(self.likelihood.complete_information(self.put(theta)))

    def score_covariance(self, theta: Floats) -> Floats:
        """The sandwich's filling. Away from the MLE the blocks' scores do not average zero, so it is centred."""
        point = self.put(theta)
        if self.likelihood.clusters:
            return np.stack([clustered.filling(self.likelihood, row) for row in point])
        score = to_array(self.likelihood.evaluate(point).score)
        return (
            to_array(self.likelihood.score_products(point))
            - score[:, :, None] * score[:, None] / self.likelihood.n_blocks
        )

    @cached_property
    def gram(self) -> Floats:
        return to_array(self.likelihood.gram())

    def points(
        self, theta: Floats, models: Flags, information: Floats, loglik: Floats, kind: str, ran_off: Flags | None = None
    ) -> list[LocalFit]:
        """Each row's covariance of this kind, or the reason that it has none. `ran_off` is the solver's verdict."""
        likelihood, breads, fillings = self.likelihood, information, None
        if kind == "sandwich" or likelihood.clusters:
            fillings = self.score_covariance(theta)
        elif kind == "sandwich-shen":
            breads, fillings = (
                self.complete_information(theta),
                to_array(likelihood.person_score_products(self.put(theta))),
            )
        groups = (
            [to_array(group.evaluate(self.put(theta)).score) for group in likelihood.replicas()]
            if likelihood.sampled
            else []
        )
        loose = diagnosis.unidentified(likelihood, self.put(theta))
        points, sound = [], diagnosis.plainly_sound(information, self.gram, models[:, self.used])
        for row, model in enumerate(models):
            kept = np.flatnonzero(model)
            places = self.places(kept)
            block, columns = (places[:, None], places), places[places < likelihood.n_columns]
            matrix = information[row][block]
            status = (
                Status.OK if sound[row] else diagnosis.curvature_status(matrix, self.gram[columns[:, None], columns])
            )
            separation, status = (
                None,
                Status.DIVERGED if not status and ran_off is not None and ran_off[row] else status,
            )
            if status == Status.DIVERGED and (
                found := find_separation(likelihood, theta[row, self.used], places, matrix)
            ):
                separation, status = found.widened(self.used, self.size), Status.OK
            status = Status.UNIDENTIFIED if loose[row] else status
            covariance = inverse = np.full_like(matrix, np.nan)
            noise = None
            if status == Status.OK:
                invert = np.linalg.inv if separation is None else partial(separation.inverse, kept=kept)
                inverse = invert(matrix)
                covariance = inverse if breads is information else invert(breads[row][block])
                noise = np.array(groups)[:, row, places] @ inverse if groups else None
            if status == Status.OK and fillings is not None:
                covariance = covariance @ fillings[row][block] @ covariance
            if status == Status.OK and fillings is not None and not likelihood.clusters:
                # With no more blocks than terms the filling has no rank to spare.
                spare = np.sort(np.linalg.eigvals(covariance @ matrix).real)[
                    separation.basis.shape[1] if separation else 0
                ]
                status = Status.NOT_POSITIVE_DEFINITE if spare < 1e-8 else status
            points.append(
                LocalFit(
                    status,
                    kept,
                    theta[row],
                    float(loglik[row]),
                    matrix,
                    covariance,
                    noise,
                    at_boundary(likelihood, theta[row, self.used]),
                    inverse,
                    separation,
                    self,
                )
            )
        return points


class Refits:
    """Maximum likelihood fits of models, each made once."""

    def __init__(self, likelihood: MarginalLikelihood) -> None:
        self.likelihood = likelihood
        self._known: dict[tuple[bytes, str], LocalFit] = {}

    @cached_property
    def _whole(self) -> Submodel:
        return Submodel(self.likelihood, np.ones(self.likelihood.n_parameters, bool))

    def frame(self, models: Flags) -> Submodel:
        """A frame that holds all of these models."""
        used = np.asarray(models.any(0))
        cheap = len(used) <= NARROW // 4 or used.mean() > 0.8
        return self._whole if cheap else Submodel(self.likelihood, used)

    def __call__(self, models: Flags, starts: Floats, kind: str) -> list[LocalFit]:
        return alone(self.steps(models, starts, kind))

    def steps(self, models: Flags, starts: Floats, kind: str) -> Steps[list[LocalFit]]:
        kind = "sandwich" if self.likelihood.clusters else kind
        keys = [(model.tobytes(), kind) for model in models]
        new = {key: row for row, key in enumerate(keys) if key not in self._known}
        # Large fits share nothing by being batched, and each is cheaper on its own columns.
        for group in [[key] for key in new] if is_costly(self.likelihood) else [list(new)] * bool(new):
            rows = [new[key] for key in group]
            self._known |= dict(zip(group, (yield from self._fit(models[rows], starts[rows], kind)), strict=True))
        return [self._known[key] for key in keys]

    def _fit(self, models: Flags, starts: Floats, kind: str) -> Steps[list[LocalFit]]:
        frame = self.frame(models)
        found = yield SolverTask(frame.likelihood, Penalty.none(frame.put(models)), frame.put(starts))
        theta = np.zeros_like(starts)
        theta[:, frame.used] = to_array(found.theta)
        # A costly fit's information is only approximate: after a step, or from the start where the route is costly.
        stale = is_costly(frame.likelihood) and (frame.likelihood.footprint or not np.array_equal(theta, starts))
        information = frame.information(theta) if stale else to_array(found.information)
        points = frame.points(
            theta,
            models,
            information,
            to_array(found.loglik),
            kind,
            to_array(found.status == Status.DIVERGED).astype(bool),
        )
        specific = (Status.COLLINEAR, Status.UNIDENTIFIED)
        return [
            point
            if verdict == Status.OK or point.status in specific or (point.separation and verdict == Status.DIVERGED)
            else replace(point, status=verdict)
            for point, verdict in zip(points, found.status.tolist(), strict=True)
        ]
