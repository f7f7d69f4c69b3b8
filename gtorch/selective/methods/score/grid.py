"""Each target's efficient score U(μ), on a grid of trial values μ.

The grid is centred on the working model's estimate. At each node the working model is refitted with the target held at
μ. Nodes are computed as they are needed, and kept: they do not depend on λ, the level or the covariance.

With random intercepts U is taken to be linear in μ, and the working model has every term. A non-null covariate that was
left out would pass into the intercepts' variance, and there the observed information can be nearly singular.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.criteria import best_row
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import loglik_ceiling
from gtorch.optim.batched import in_step
from gtorch.optim.solution import Status
from gtorch.selective.method import LambdaRule, SelectionContext
from gtorch.selective.methods.score.efficient_score import EfficientScore, efficient_score, most_significant_contrast
from gtorch.selective.methods.score.gain import log_gains
from gtorch.selective.methods.score.nodes import CENTRE, N_INNER_NODES, NODES, ScoreValues, segment_of
from gtorch.selective.methods.score.sharing import is_small
from gtorch.selective.methods.score.working_model import fit_working_models
from gtorch.selective.refit import Submodel

# The score is projected on every other term if there are at most this many. The cost grows as their square.
MAX_PROJECTED_TERMS = 256
# Otherwise it is projected on the working model's terms, and on up to this many that are most like the target.
N_NEAREST_TERMS = 40
# A projection uses up information, so it needs this many tests for each term: for all terms, and for the nearest.
TESTS_PER_TERM = 2
TESTS_PER_NEAREST_TERM = 8
# With a Lyapunov ratio below this, which takes thousands of positives, the score is taken to be linear in μ.
LINEAR_LYAPUNOV_RATIO = 0.02
# An eigenvalue of the Gram matrix below this marks collinear columns. A target is aliased if its relative weight on
# such a direction is above the second.
NULL_EIGENVALUE = 1e-8
ALIASED_WEIGHT = 1e-6
# A log-likelihood above this means that the covariates predict every result.
PERFECT_LOGLIK = -1.0
# After separation, the intercept starts within this range, where the likelihood is not flat.
START_INTERCEPT_RANGE = (-6, 3)
# The gain is allowed for only if it falls below this at one of the two nodes that are nearest to ordinary 95% limits.
# In simulations with about 30 positive pools, allowing for milder gains too added little to the coverage.
LOW_GAIN = 0.5
NODES_NEAR_LIMITS = [CENTRE - 2, CENTRE + 2]


@dataclass(eq=False)
class ScoreGrid:
    """One target's efficient score U at the nodes. Vectors are on the parameters of the `submodel`.

    Attributes
    ----------
    weights
        The target is `weights @ θ`.
    submodel
        The terms on which the score is projected.
    model, theta
        The working model, and its fit at the centre.
    direction, score_sd, inflation
        At the centre: the a of U = aᵀ∇ℓ, the standard deviation of U, and the allowance for leverage in its variance.
    status
        A `Status`.
    values, is_computed
        By node. A node at which the fit failed is computed, but NaN.
    has_gain
        Whether the values allow for the gain of `gain.py`, or take it to be 1.
    result_covariances, response
        At the centre, as in `EfficientScore`.
    robust_sd_ratios
        The cache of `perturbation.py`, by the covariance's name.
    """

    weights: Floats
    submodel: Submodel
    model: Flags
    theta: Floats
    direction: Floats
    score_sd: float
    inflation: float
    status: int
    values: ScoreValues
    is_computed: Flags
    has_gain: bool = False
    result_covariances: Tensor | None = None
    response: float = 1.0
    robust_sd_ratios: dict[str, float] = field(default_factory=dict)

    @cached_property
    def centre(self) -> float:
        """The working model's estimate of the target."""
        return float(self.weights @ self.theta)

    @property
    def sd(self) -> float:
        """The target's standard error, which is the unit of the nodes."""
        return self.inflation / self.score_sd

    @property
    def null_offset(self) -> float:
        """The offset of the trial value 0, or else the node that is nearest to it."""
        return min(max(-self.centre / self.sd, NODES[0]), NODES[-1])


def projects_on_all_terms(likelihood: Likelihood) -> bool:
    """Whether the data can carry a projection of the score on every other term."""
    supported = max(N_NEAREST_TERMS, len(likelihood.model.records) // TESTS_PER_TERM)
    return likelihood.layout.n_coefficients <= min(MAX_PROJECTED_TERMS, supported)


class ScoreGrids:
    """A path's working model, and the grids of the targets that have been asked for.

    `is_separated` says that the covariates predict every result, so that no approximation holds.
    """

    def __init__(self, context: SelectionContext) -> None:
        path = context.path
        likelihood = context.problem.likelihood
        row = best_row(path.criterion(LambdaRule("bic").cost(likelihood.n_individuals)))
        self.likelihood = likelihood
        self.working_model = path.active[row]
        self.start = path.theta[row].copy()
        if row in path.separations:  # the likelihood is flat at that fit, so it is no start
            self.start[likelihood.layout.coefficients] = 0.0
            self.start[0] = path.theta[row, 0].clip(*START_INTERCEPT_RANGE)

        self.is_separated = _predicts_every_result(context, row)
        self.full_model = Submodel(likelihood, np.ones(len(self.working_model), bool))
        self._by_weights: dict[bytes, ScoreGrid] = {}

    def for_targets(self, weights: Floats, needs: Flags) -> list[ScoreGrid]:
        """Return these targets' grids, with the inner nodes computed, and all others on the way to 0."""
        keys = [contrast.tobytes() for contrast in weights]
        new = [index for index, key in enumerate(keys) if key not in self._by_weights]
        if not projects_on_all_terms(self.likelihood):
            for index in new:
                self._add(self._nearest_terms(needs[index]), weights[[index]], needs[[index]])
        elif new:
            self._add(self.full_model, weights[new], needs[new])

        grids = [self._by_weights[key] for key in keys]
        null_segments = segment_of(np.array([grid.null_offset for grid in grids])).tolist()
        compute_nodes(
            [
                (grid, node)
                for grid, segment in zip(grids, null_segments, strict=True)
                for node in range(min(segment, CENTRE - N_INNER_NODES), max(segment + 1, CENTRE + N_INNER_NODES) + 1)
            ]
        )
        for index in new:
            _ignore_mild_gain(grids[index])
        return grids

    def for_group(self, group: Flags) -> ScoreGrid | None:
        """Return a grid centred where a group's terms are all 0, for their most significant contrast there.

        It is None if the group cannot be tested.
        """
        submodel = self.full_model if projects_on_all_terms(self.likelihood) else self._nearest_terms(group)
        is_linear = bool(self.likelihood.groupings)
        in_group = group[submodel.used]
        model = (self.working_model | group | is_linear)[submodel.used]
        refitted = model if is_linear else model & ~in_group
        start = (self.start * ~group)[submodel.used]
        theta, converged = fit_working_models(submodel, start[None], refitted[None])
        if self.is_separated or not converged[0] or _is_aliased(submodel, np.eye(len(model))[in_group]).any():
            return None

        weights = most_significant_contrast(submodel.likelihood, theta[0], in_group)
        scores = efficient_score(submodel.likelihood, theta, weights[None, None], model[None, None])
        # A linear score was taken at the full fit, and is carried back to 0.
        scores = replace(scores, score=scores.score + scores.variance * (weights @ theta[0]))
        return _start_grid(submodel, weights, model, theta[0], scores, cell=(0, 0), status=Status.OK)

    def _nearest_terms(self, needs: Flags) -> Submodel:
        """Return the submodel of the working model's terms, the target's, and those most correlated with these last."""
        target_columns = to_tensor(np.flatnonzero(needs), self.likelihood.device)
        correlation = np.abs(to_array(self.likelihood.design.gram(target_columns))).max(0)
        n_nearest = min(N_NEAREST_TERMS, len(self.likelihood.model.records) // TESTS_PER_NEAREST_TERM)
        used = self.working_model | needs
        used[np.argsort(-correlation, kind="stable")[:n_nearest]] = True
        return Submodel(self.likelihood, used)

    def _add(self, submodel: Submodel, all_weights: Floats, needs: Flags) -> None:
        """Make and keep the grids of these targets, with their centres computed."""
        weights = all_weights[:, submodel.used]
        models = (self.working_model | needs | bool(self.likelihood.groupings))[:, submodel.used]
        distinct_models, fit_of_target = np.unique(models, axis=0, return_inverse=True)
        start = self.start[submodel.used]
        fits, converged = fit_working_models(submodel, np.tile(start, (len(distinct_models), 1)), distinct_models)
        theta = np.where(converged[:, None], fits, start)[fit_of_target]
        statuses = np.where(converged[fit_of_target], Status.OK, Status.NOT_CONVERGED)
        statuses = np.where(_is_aliased(submodel, weights), Status.COLLINEAR, statuses)

        for batch in _batches_of_targets(fit_of_target, is_small(submodel.likelihood)):
            scores = efficient_score(submodel.likelihood, theta[batch[:, 0]], weights[batch], models[batch])
            for cell, target in np.ndenumerate(batch):
                self._by_weights[all_weights[target].tobytes()] = _start_grid(
                    submodel, weights[target], models[target], theta[target], scores, cell, int(statuses[target])
                )


def _predicts_every_result(context: SelectionContext, row: int) -> bool:
    """Whether the refit of this row's model does. With imperfect tests that can often be ruled out unfitted."""
    likelihood = context.problem.likelihood
    if likelihood.design.sampled_batches or loglik_ceiling(likelihood) <= PERFECT_LOGLIK:
        return False
    (refit,) = context.refit(np.asarray([row]))
    return refit.status == Status.DIVERGED and refit.loglik > PERFECT_LOGLIK


def _batches_of_targets(fit_of_target: Integers, in_one_batch: bool) -> list[Integers]:
    """Return arrays `(point, target)`. Targets that share a fit make one row, and all the rest one column."""
    if in_one_batch:
        return [np.arange(len(fit_of_target))[:, None]]
    n_targets_of_fit = np.bincount(fit_of_target)
    batches = [np.flatnonzero(fit_of_target == fit)[None] for fit in np.flatnonzero(n_targets_of_fit > 1)]
    unshared = np.flatnonzero(n_targets_of_fit[fit_of_target] == 1)
    return [*batches, unshared[:, None]] if len(unshared) else batches


def _ignore_mild_gain(grid: ScoreGrid) -> None:
    """Take the gain to be 1 at every trial value, unless the inner nodes show that it matters."""
    log_gain = grid.values.log_gain  # a view
    if not (log_gain[NODES_NEAR_LIMITS] < np.log(LOW_GAIN)).any():
        grid.has_gain = False
        log_gain[~np.isnan(log_gain)] = 0.0


def _is_aliased(submodel: Submodel, weights: Floats) -> Flags:
    """Return which targets are not estimable, because other terms can stand in for them exactly."""
    eigenvalues, eigenvectors = np.linalg.eigh(submodel.gram)
    null_space = eigenvectors[:, eigenvalues < NULL_EIGENVALUE]
    null_weights = np.abs(weights[:, submodel.likelihood.layout.coefficients] @ null_space)
    return np.asarray((null_weights > ALIASED_WEIGHT * np.abs(weights).max(-1, keepdims=True)).any(-1))


def _start_grid(
    submodel: Submodel,
    weights: Floats,
    model: Flags,
    theta: Floats,
    scores: EfficientScore,
    cell: tuple[int, ...],
    status: int,
) -> ScoreGrid:
    """Return a grid whose centre is this (point, target) `cell` of the scores."""
    score_sd = float(np.sqrt(scores.variance[cell].clip(min=0)))
    if not 0 < score_sd < np.inf:
        score_sd = 1.0
        status = status or Status.NOT_CONVERGED
    z = scores.score[cell] / score_sd

    if scores.lyapunov_ratio[cell] < LINEAR_LYAPUNOV_RATIO:
        values = ScoreValues.of(z - NODES, log_sd_ratio=np.zeros(len(NODES)), skew=np.zeros(len(NODES)))
        is_computed = np.ones(len(NODES), bool)
    else:
        values = ScoreValues.unknown(len(NODES))
        values.table[CENTRE] = ScoreValues.of(z, log_sd_ratio=np.zeros(()), skew=scores.skew[cell]).table
        is_computed = np.full(len(NODES), status != Status.OK)  # a grid that has failed gets no more nodes
        is_computed[CENTRE] = True
    point, target = cell
    return ScoreGrid(
        weights=weights,
        submodel=submodel,
        model=model,
        theta=theta,
        direction=scores.direction[cell],
        score_sd=score_sd,
        inflation=float(scores.inflation[cell]),
        status=status,
        values=values,
        is_computed=is_computed,
        has_gain=submodel.likelihood.has_single_binary_tests and not submodel.likelihood.groupings,
        result_covariances=scores.result_covariances[point][target] if scores.result_covariances else None,
        response=float(scores.response[cell]),
    )


def compute_nodes(wanted: list[tuple[ScoreGrid, int]]) -> None:
    """Compute these nodes of these grids, where that has not been done."""
    # A submodel's nodes are fitted together. With large data, only its single slopes' are: any other contrast needs a
    # change of variables, which the rest would pay for.
    missing = [(grid, node) for grid, node in dict.fromkeys(wanted) if not grid.is_computed[node]]
    batch_of_grid: dict[ScoreGrid, Submodel | ScoreGrid] = {}
    batches: dict[Submodel | ScoreGrid, list[tuple[ScoreGrid, int]]] = {}
    for grid, node in missing:
        if grid not in batch_of_grid:
            is_single_slope = np.count_nonzero(grid.weights) == 1 and not grid.weights[0]
            batch_of_grid[grid] = grid.submodel if is_single_slope or is_small(grid.submodel.likelihood) else grid
        batches.setdefault(batch_of_grid[grid], []).append((grid, node))
    in_step([partial(_compute_batch, batch) for batch in batches.values()])


def _compute_batch(batch: list[tuple[ScoreGrid, int]]) -> None:
    values = score_at_offsets([grid for grid, _ in batch], NODES[[node for _, node in batch]])
    for (grid, node), row in zip(batch, values.table, strict=True):
        grid.values.table[node] = row
        grid.is_computed[node] = True


def score_at_offsets(grids: list[ScoreGrid], offsets: Floats) -> ScoreValues:
    """Refit each grid's working model with the target held at its offset, and return the efficient score there."""
    submodel = grids[0].submodel
    weights = np.array([grid.weights for grid in grids])
    models = np.array([grid.model for grid in grids])
    central_theta = np.array([grid.theta for grid in grids])
    central_direction = np.array([grid.direction for grid in grids])
    central_score_sd = np.array([grid.score_sd for grid in grids])

    # To first order, the constrained fit moves along the efficient score's direction.
    direction = central_direction * models
    distance = offsets * np.array([grid.sd for grid in grids])
    starts = central_theta + direction * (distance / (direction * weights).sum(-1))[:, None]
    theta, converged = fit_working_models(submodel, starts, models, held=weights)

    values = ScoreValues.unknown(len(grids))
    if converged.any():
        fitted = list(compress(grids, converged))
        covariances = [grid.result_covariances for grid in fitted if grid.result_covariances is not None]
        scores = efficient_score(
            submodel.likelihood, theta[converged], weights[converged, None], models[converged, None], covariances
        )
        with np.errstate(all="ignore"):
            score_sd = np.sqrt(scores.variance[:, 0])
            log_sd_ratio = np.log(score_sd / central_score_sd[converged])
            log_gain = log_gains(scores.response[:, 0], np.array([grid.response for grid in fitted]))
            log_gain[[not grid.has_gain for grid in fitted]] = 0.0
            values.table[converged] = ScoreValues.of(
                scores.score[:, 0] / score_sd, log_sd_ratio, scores.skew[:, 0], log_gain
            ).table
    values.table[~np.isfinite(values.table).all(-1)] = np.nan
    return values
