"""Intervals for a term's effect given all the others, by inverting its efficient score's truncated law."""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.optim.solution import Status
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.methods.score.grid import Curves, ScoreGrid
from gtorch.selective.methods.score.inversion import invert
from gtorch.selective.methods.score.perturbation import moves, robust_widening, sampling_error
from gtorch.selective.refit import at_boundary
from gtorch.selective.truncation import FAR_Z, needing_regions, truncate
from gtorch.selective.wald import MAX_MC_ERROR

WHOLE_LINE = np.array([[[-np.inf, np.inf]]])


def _begun(fitted: SelectionContext, row: int, targets: np.ndarray, curves: dict[int, ScoreGrid]) -> MethodResult:
    """An answer at the working model's estimates. A target that other terms can stand in for exactly is left out."""
    model, statuses = fitted.path.active[row], [curves[target].status for target in targets]
    if Status.NOT_CONVERGED in statuses:
        return MethodResult(Status.NOT_CONVERGED, model)
    targets = targets[np.array(statuses) == Status.OK]
    own = [curves[target] for target in targets]
    estimate, sd = np.array([curve.middle for curve in own]), np.array([curve.sd for curve in own])
    mc_error = np.array([sampling_error(curve) for curve in own])
    if (mc_error > MAX_MC_ERROR * sd).any():
        return MethodResult(Status.MONTE_CARLO_ERROR, model)
    bounded = any(at_boundary(curve.frame.likelihood, curve.theta) for curve in own)
    return MethodResult(fitted.path.status[row], model, targets, estimate, sd, mc_error, at_boundary=bounded)


def _truncated(
    fitted: SelectionContext, question: InferenceRequest, answers: list[MethodResult], curves: dict[int, ScoreGrid]
) -> list[MethodResult]:
    places = needing_regions(fitted, question, answers)
    if not places:
        return answers
    replay, chosen = Replay(fitted, question), np.concatenate([answers[place].targets for place in places])
    distinct, owner = np.unique(chosen, return_inverse=True)
    tilt, drift = moves(fitted, replay, [curves[target] for target in distinct], question.covariance)
    required = question.targets.needs[np.ix_(chosen, replay.frame.used)]
    z = np.concatenate([np.abs(answers[place].estimate / answers[place].sd) for place in places])
    reach = (2 * z.clip(max=FAR_Z) + 6) * np.array(
        [robust_widening(curves[own], question.covariance) if question.covariance.is_robust else 1 for own in chosen]
    ).clip(min=1)
    lines = (tilt[owner], reach, required, np.ones_like(required), None if drift is None else drift[owner])
    return truncate(replay, question, answers, places, lines)


def _regions(answers: list[MethodResult]) -> Floats:
    regions = [np.repeat(WHOLE_LINE, len(own.targets), 0) if own.region is None else own.region for own in answers]
    most = max(own.shape[1] for own in regions)
    return np.concatenate([np.pad(own, ((0, 0), (0, most - own.shape[1]), (0, 0))) for own in regions])


def score(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    store, targets = Curves.of_fit(fitted), question.targets
    if store.separated:
        return [MethodResult(Status.DIVERGED, fitted.path.active[row]) for row in question.rows]
    within = [targets.within(fitted.path.active[row]) for row in question.rows]
    wanted = np.unique(np.concatenate(within))
    curves = dict(zip(wanted.tolist(), store.of(targets.weights[wanted], targets.needs[wanted]), strict=True))
    answers = [_begun(fitted, row, own, curves) for row, own in zip(question.rows, within, strict=True)]
    answers = _truncated(fitted, question, answers, curves)
    cases = [curves[target] for answer in answers for target in answer.targets]
    if not cases:
        return answers
    widening = np.array(
        [robust_widening(curve, question.covariance) if question.covariance.is_robust else 1.0 for curve in cases]
    )
    found = invert(store, cases, _regions(answers), widening, question)
    parts = np.split(np.vstack([found, widening]), np.cumsum([len(answer.targets) for answer in answers]), 1)
    return [
        replace(answer, estimate=own[1], sd=answer.sd * own[4], region=None, ends=own[[0, 2, 3]])
        for answer, own in zip(answers, parts, strict=False)
    ]


METHOD = Method(
    answer=score,
    account=(
        "Score intervals are for a term's effect given all the other covariates, selected or not. They hold the values "
        "that a score test does not reject, given that the term was selected, through any choice of λ by AIC or BIC. "
        "The estimate is the value at which the data are least surprising. Their coverage has been checked by "
        "simulation."
    ),
    full_model=True,
    by_score=True,
)
