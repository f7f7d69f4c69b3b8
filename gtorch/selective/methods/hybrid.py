"""Intervals given the selected model, whatever its signs and λ, with McCloskey's cap on their width."""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.refit import LocalFit
from gtorch.selective.truncated_normal import cap_width
from gtorch.selective.truncation import FAR_Z, needing_regions, truncate
from gtorch.selective.wald import refitted


def tilts(replay: Replay, question: InferenceRequest, points: list[LocalFit], answers: list[MethodResult]) -> Floats:
    """For each answer's targets: the move in every term's score that goes with one standard error of the estimate.

    It is the covariance of the score with the estimate, so what is left of the data is independent of the estimate.
    """
    frame, theta = replay.frame, np.stack([point.theta for point in points])
    sandwich = question.covariance.is_robust
    matrices = frame.score_covariance(theta, question.covariance)
    moves = []
    for point, answer, matrix in zip(points, answers, matrices, strict=True):
        weights = question.targets.weights[np.ix_(answer.targets, point.kept)].T / answer.sd
        lever = (point.inverse_information if sandwich else point.covariance) @ weights
        moves.append((matrix[:, frame.positions(point.kept)] @ lever).T)
    return np.concatenate(moves)


def hybrid(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    points, answers = refitted(fitted, question)
    places = needing_regions(fitted, question, answers)
    if not places:
        return answers
    replay, n_terms = Replay(fitted, question), fitted.problem.likelihood.layout.n_coefficients - 1
    for place in places:
        with_intercept = question.targets.weights[answers[place].targets, 0] != 0
        answers[place] = replace(answers[place], freedom=n_terms + with_intercept.astype(float))
    own = [answers[place] for place in places]
    tilt = tilts(replay, question, [points[place] for place in places], own)
    models = np.concatenate([np.tile(answer.model[replay.frame.used], (len(answer.targets), 1)) for answer in own])
    z = np.concatenate([np.abs(answer.estimate / answer.sd) for answer in own]).clip(max=FAR_Z)
    cap = cap_width(1 - question.level, np.array(n_terms + 1.0))
    # The interval looks two caps to each side. The p-value looks as far past zero as the estimate is before it.
    return truncate(
        replay,
        question,
        answers,
        places,
        (tilt, np.maximum(2 * cap, question.p_values * (2 * z + cap)), models, models),
    )


METHOD = Method(
    answer=hybrid,
    account=(
        "Hybrid intervals are centred on the selected model's unpenalised refit. They condition on that model "
        "having been selected, through any choice of λ by AIC or BIC, and their width is capped as McCloskey "
        "proposed (arXiv:2011.12873). Their coverage is an average over selections, and has been checked by "
        "simulation."
    ),
)
