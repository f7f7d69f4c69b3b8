"""Intervals given the selected model, whatever its signs and λ, with McCloskey's cap on their width."""

from dataclasses import replace

import numpy as np

from gtorch.data.cells import Flags, Floats
from gtorch.inference.fitted import Answer, Fitted, Request
from gtorch.inference.naive import refitted
from gtorch.inference.refit import Point
from gtorch.inference.replay import Replay
from gtorch.inference.truncated import cap_width
from gtorch.solvers.problem import Status

FAR_Z = 40.0  # no p-value from farther out can be told from zero


def tilts(replay: Replay, request: Request, points: list[Point], answers: list[Answer]) -> Floats:
    """For each answer's targets: the move in every term's score that goes with one standard error of the estimate.

    It is the covariance of the score with the estimate, so what is left of the data is independent of the estimate.
    """
    frame, theta = replay.frame, np.stack([point.theta for point in points])
    sandwich = request.covariance == "sandwich"
    matrices = frame.score_covariance(theta) if sandwich else frame.information(theta)
    moves = []
    for point, answer, matrix in zip(points, answers, matrices, strict=True):
        weights = request.targets.weights[np.ix_(answer.targets, point.kept)].T / answer.sd
        lever = np.linalg.solve(point.information, weights) if sandwich else point.covariance @ weights
        moves.append((matrix[:, frame.places(point.kept)] @ lever).T)
    return np.concatenate(moves)


def truncate(
    replay: Replay,
    request: Request,
    answers: list[Answer],
    places: list[int],
    lines: tuple[Floats, Floats, Flags, Flags],
) -> list[Answer]:
    """Give the answers at `places` their regions. `lines` are as `Replay.regions` takes them."""
    counts = [len(answers[place].targets) for place in places]
    try:
        found = replay.regions(np.repeat(request.rows[places], counts), *lines)
        changed = [
            replace(answers[place], region=own)
            for place, own in zip(places, np.split(found, np.cumsum(counts)), strict=False)
        ]
    except np.linalg.LinAlgError:
        changed = [Answer(Status.NOT_CONVERGED, answers[place].model) for place in places]
    by_place = dict(zip(places, changed, strict=True))
    return [by_place.get(place, answer) for place, answer in enumerate(answers)]


def needing_regions(fitted: Fitted, request: Request, answers: list[Answer]) -> list[int]:
    """At a fixed λ of 0 nothing was selected out, and Wald intervals stand."""
    lam = fitted.path.lam[request.rows] + (request.rule is not None and len(fitted.path.lam) > 1)
    return [place for place, answer in enumerate(answers) if answer.usable and len(answer.targets) and lam[place] > 0]


def hybrid(fitted: Fitted, request: Request) -> list[Answer]:
    points, answers = refitted(fitted, request)
    places = needing_regions(fitted, request, answers)
    if not places:
        return answers
    replay, n_terms = Replay(fitted, request), fitted.problem.likelihood.n_columns - 1
    for place in places:
        with_intercept = request.targets.weights[answers[place].targets, 0] != 0
        answers[place] = replace(answers[place], freedom=n_terms + with_intercept.astype(float))
    own = [answers[place] for place in places]
    tilt = tilts(replay, request, [points[place] for place in places], own)
    models = np.concatenate([np.tile(answer.model[replay.frame.used], (len(answer.targets), 1)) for answer in own])
    z = np.concatenate([np.abs(answer.estimate / answer.sd) for answer in own]).clip(max=FAR_Z)
    cap = cap_width(1 - request.level, np.array(n_terms + 1.0))
    # The interval looks two caps to each side. The p-value looks as far past zero as the estimate is before it.
    return truncate(replay, request, answers, places, (tilt, np.maximum(2 * cap, 2 * z + cap), models, models))
