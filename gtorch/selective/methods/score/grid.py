"""Each target's efficient score, as a function of the value that is tried for it.

At each trial value a small working model is refitted: the one that BIC chooses, with the target's own terms. The
values tried are fixed numbers of standard errors from that model's estimate, and are filled in as they are needed.

With random intercepts the score is taken to be linear, and the working model has every term. A real effect that was
left out would pass into the clusters' spread, and there the observed information can be nearly singular.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.criteria import best_row
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.prior import WithNormalPrior
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Status
from gtorch.selective.method import LambdaRule, SelectionContext
from gtorch.selective.methods.score.efficient_score import Efficient, efficient, favoured
from gtorch.selective.refit import Submodel

_STEPS = np.array([1.1, 2.2, 3.4, 4.8, 6.6, 9.0, 13.0, 20.0, 35.0, 60.0, 120.0])
NODES = np.r_[-_STEPS[::-1], 0.0, _STEPS]  # in standard errors
MIDDLE, FIRST = len(_STEPS), 3  # the nodes within FIRST of the middle are always filled in
MAX_OTHERS, NEAREST = 256, 40
STRAIGHT = 0.02  # with a lumpiness below this, which takes thousands of positives, the score is taken to be linear
NEAR_ENOUGH = 0.03  # the working fit's last step, which is taken unchecked: U is insensitive to what is left
ALIASED = 1e-8


@dataclass
class ScoreGrid:
    """`values` `(node, 3)` holds z, the log of its unit in that at the middle, and the skew.

    `theta`, `model` and `direction` are by parameter of the `frame`, at the middle. `unit` is U's standard deviation.
    """

    weights: Floats
    frame: Submodel
    model: Flags
    theta: Floats
    direction: Floats
    unit: float
    inflation: float
    status: int
    values: Floats
    filled: Flags
    extras: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def middle(self) -> float:
        return float(self.weights @ self.theta)

    @property
    def sd(self) -> float:
        return self.inflation / self.unit


def adjusts_for_all(likelihood: Likelihood) -> bool:
    """Whether the data can carry a projection on every other term."""
    return likelihood.layout.n_coefficients <= min(MAX_OTHERS, max(NEAREST, len(likelihood.model.records) // 2))


def _covariance(likelihood: Likelihood) -> torch.Tensor:
    """A weak prior for the working fits: half the variance of η among people, however the terms are coded.

    The columns are centred, so apart from the intercept their products are their covariance.
    """
    matrix = likelihood.zeros(likelihood.layout.size, likelihood.layout.size)
    matrix[1 : likelihood.layout.n_coefficients, 1 : likelihood.layout.n_coefficients] = likelihood.design.gram()[
        1:, 1:
    ]
    return matrix


def _refit(frame: Submodel, starts: Floats, models: Flags, held: Floats | None = None) -> tuple[Floats, Flags]:
    """Working fits, and which were found. With `held`, each row keeps that combination at its start."""
    used = np.asarray(models.any(0))
    small = Submodel(frame.likelihood, used)
    likelihood, precision, device = small.likelihood, _covariance(small.likelihood), frame.likelihood.device
    start, free, back = starts[:, used], models[:, used], np.eye(used.sum())
    if held is not None:
        ratios = held[:, used]
        pivots = np.abs(ratios).argmax(-1) if not ratios[0, 0] else np.zeros(len(ratios), np.int64)
        free[np.arange(len(free)), pivots] = False
        if np.count_nonzero(ratios[0]) > 1:  # then every row has this one target
            ratio = ratios[0] / ratios[0, pivots[0]]
            likelihood, start[:, pivots[0]] = (
                likelihood.with_contrast(int(pivots[0]), to_tensor(ratio, device)),
                start @ ratio,
            )
            back[pivots[0]] = np.where(back[pivots[0]] > 0, 1.0, -ratio)
            precision = to_tensor(back.T @ to_array(precision) @ back, device)
    shrunk, penalty = WithNormalPrior(likelihood, precision), no_penalty(to_tensor(free, device))
    roughly = 0.0 if likelihood.groupings else NEAR_ENOUGH  # U's variance does depend on the clusters' spread
    found, theta = proximal_newton(shrunk, penalty, to_tensor(start, device), rough_step=roughly), np.zeros_like(starts)
    last = found.newton_target(penalty)
    theta[:, used] = to_array(torch.where(found.status[:, None] == Status.OK, last, found.theta)) @ back.T
    return theta, to_array(found.status != Status.NOT_CONVERGED).astype(bool) & np.isfinite(theta).all(-1)


def _aliased(frame: Submodel, weights: Floats) -> Flags:
    """Which targets other terms can stand in for exactly."""
    values, vectors = np.linalg.eigh(frame.gram)
    moves = np.abs(weights[:, : len(values)] @ vectors[:, values < ALIASED])
    return np.asarray((moves > 1e-6 * np.abs(weights).max(-1, keepdims=True)).any(-1))


def _begun(
    weights: Floats, frame: Submodel, model: Flags, theta: Floats, at: Efficient, cell: tuple[int, ...], status: int
) -> ScoreGrid:
    """A curve with its middle filled in."""
    unit = float(np.sqrt(at.variance[cell].clip(min=0)))
    if not 0 < unit < np.inf:
        unit, status = 1.0, status or Status.NOT_CONVERGED
    values, filled = np.full((len(NODES), 3), np.nan), np.full(len(NODES), bool(status))
    values[MIDDLE], filled[MIDDLE] = (at.score[cell] / unit, 0.0, at.skew[cell]), True
    if at.lumpiness[cell] < STRAIGHT:
        values[:], filled[:] = (values[MIDDLE, 0] - NODES[:, None]) * [1, 0, 0], True
    return ScoreGrid(
        weights, frame, model, theta, at.direction[cell], unit, float(at.inflation[cell]), status, values, filled
    )


class Curves:
    def __init__(self, fitted: SelectionContext) -> None:
        self.likelihood, path = fitted.problem.likelihood, fitted.path
        row = best_row(path.criterion(LambdaRule("bic").cost(self.likelihood.n_individuals)))
        self.working, self.start = path.active[row], path.theta[row].copy()
        if row in path.separations:  # a start that has run off would be on flat ground
            self.start[1 : self.likelihood.layout.n_coefficients] = 0.0
            self.start[0] = self.start[0].clip(-6, 3)
        (plain,) = fitted.refit(np.asarray([row]))
        # Where the covariates predict every result, no approximation holds.
        self.separated = (
            plain.status == Status.DIVERGED and plain.loglik > -1 and not self.likelihood.design.sampled_batches
        )
        self.whole = Submodel(self.likelihood, np.ones(len(self.working), bool))
        self.known: dict[bytes, ScoreGrid] = {}

    @classmethod
    def of_fit(cls, fitted: SelectionContext) -> "Curves":
        if "curves" not in fitted.memo:
            fitted.memo["curves"] = cls(fitted)
        return fitted.memo["curves"]

    def of(self, weights: Floats, needs: Flags) -> list[ScoreGrid]:
        """For these targets, with the first nodes filled in."""
        keys = [own.tobytes() for own in weights]
        new = np.array([place for key, place in zip(keys, range(len(keys)), strict=True) if key not in self.known], int)
        if len(new) and adjusts_for_all(self.likelihood):
            self._begin(self.whole, weights[new], needs[new])
        for place in () if adjusts_for_all(self.likelihood) else new:
            self._begin(self._nearest(needs[place]), weights[[place]], needs[[place]])
        curves = [self.known[key] for key in keys]
        self.fill([(curve, MIDDLE + step) for curve in curves for step in range(-FIRST, FIRST + 1)])
        return curves

    def without(self, group: Flags) -> ScoreGrid | None:
        """At the fit with a group's terms all 0: the combination of them that the data speak for most."""
        frame = self.whole if adjusts_for_all(self.likelihood) else self._nearest(group)
        linear = bool(self.likelihood.groupings)
        own, model = group[frame.used], (self.working | group | linear)[frame.used]
        points, found = _refit(frame, (self.start * ~group)[None, frame.used], (model & (~own | linear))[None])
        if self.separated or not found[0] or _aliased(frame, np.eye(len(own))[own]).any():
            return None
        weights = favoured(frame.likelihood, points[0], own)
        at = efficient(frame.likelihood, points, weights[None, None], model[None, None])
        at = replace(at, score=at.score + at.variance * (weights @ points[0]))  # a linear score, carried back to 0
        return _begun(weights, frame, model, points[0], at, (0, 0), Status.OK)

    def _nearest(self, needs: Flags) -> Submodel:
        """Among too many terms: the working model's, and those most correlated with the target's."""
        closeness = np.abs(
            to_array(self.likelihood.design.gram(to_tensor(np.flatnonzero(needs), self.likelihood.device)))
        )
        used = self.working | needs
        used[np.argsort(-closeness.max(0), kind="stable")[: min(NEAREST, len(self.likelihood.model.records) // 8)]] = (
            True
        )
        return Submodel(self.likelihood, used)

    def _begin(self, frame: Submodel, weights: Floats, needs: Flags) -> None:
        models = (self.working | needs | bool(self.likelihood.groupings))[:, frame.used]
        own = weights[:, frame.used]
        distinct, owner = np.unique(models, axis=0, return_inverse=True)
        points, found = _refit(frame, np.tile(self.start[frame.used], (len(distinct), 1)), distinct)
        points = np.where(found[:, None], points, self.start[frame.used])
        statuses = np.where(_aliased(frame, own), Status.COLLINEAR, ~found[owner] * Status.NOT_CONVERGED)
        # The targets within the working model share one point, and each of the others has its own.
        counts = np.bincount(owner)
        groups = [np.flatnonzero(owner == shared)[None] for shared in np.flatnonzero(counts > 1)]
        for places in (*groups, np.flatnonzero(counts[owner] == 1)[:, None]):
            if not places.size:
                continue
            at = efficient(frame.likelihood, points[owner[places[:, 0]]], own[places], models[places])
            for cell, place in np.ndenumerate(places):
                curve = _begun(own[place], frame, models[place], points[owner[place]], at, cell, int(statuses[place]))
                self.known[weights[place].tobytes()] = curve

    def fill(self, wanted: list[tuple[ScoreGrid, int]]) -> None:
        """Fill in these nodes. A node at which the fit fails stays NaN."""
        missing = list({(id(curve), node): (curve, node) for curve, node in wanted if not curve.filled[node]}.values())
        found = self._at([curve for curve, _ in missing], np.array([NODES[node] for _, node in missing]))
        for (curve, node), values in zip(missing, found, strict=True):
            curve.values[node], curve.filled[node] = values, True

    def _at(self, curves: list[ScoreGrid], steps: Floats) -> Floats:
        values, batches = np.full((len(curves), 3), np.nan), dict[object, list[int]]()
        for place, curve in enumerate(curves):
            single = np.count_nonzero(curve.weights) == 1 and not curve.weights[0]
            batches.setdefault(id(curve.frame) if single else (id(curve),), []).append(place)
        for places in batches.values():
            values[places] = _tried([curves[place] for place in places], steps[places])
        return values


def _tried(curves: list[ScoreGrid], steps: Floats) -> Floats:
    weights, models, theta, direction, unit, sd = (
        np.array([getattr(curve, name) for curve in curves])
        for name in ("weights", "model", "theta", "direction", "unit", "sd")
    )
    direction = direction * models
    starts = theta + direction * (steps * sd / (direction * weights).sum(-1))[:, None]
    points, found = _refit(curves[0].frame, starts, models, weights)
    values = np.full((len(curves), 3), np.nan)
    if found.any():
        with np.errstate(all="ignore"):
            at = efficient(curves[0].frame.likelihood, points[found], weights[found, None], models[found, None])
            spread = np.sqrt(at.variance[:, 0])
            values[found] = np.stack([at.score[:, 0] / spread, np.log(spread / unit[found]), at.skew[:, 0]], -1)
    return np.where(np.isfinite(values).all(-1, keepdims=True), values, np.nan)


def interpolated(values: Floats, segment: Integers, place: Floats) -> Floats:
    """`values` `(case, node, 3)` at `place`, which lies after the node `segment`: a cubic through four nodes.

    Past the first nodes the four lie inward, so that filling in more of them changes nothing.
    """
    first = np.clip(segment - 1, np.minimum(segment, MIDDLE - FIRST), np.maximum(segment + 1, MIDDLE + FIRST) - 3)
    stencil = first[:, None] + np.arange(4)
    nodes, apart = NODES[stencil], ~np.eye(4, dtype=bool)
    above = np.where(apart, (place[:, None] - nodes)[:, None], 1.0).prod(-1)
    below = np.where(apart, nodes[..., None] - nodes[:, None], 1.0).prod(-1)
    own = values[np.arange(len(values))[:, None], stencil]
    cubic = ((above / below)[..., None] * own).sum(1)
    left, right = (values[np.arange(len(values)), segment + step] for step in (0, 1))
    share = (place - NODES[segment]) / (NODES[segment + 1] - NODES[segment])
    return np.where(np.isnan(cubic), left + share[:, None] * (right - left), cubic)
