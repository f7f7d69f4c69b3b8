"""Cutting answers down to the regions in which the selection would have been the same."""

from dataclasses import replace
from typing import Any

import numpy as np

from gtorch.optim.solution import Status
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, MethodResult, SelectionContext

FAR_Z = 40.0  # no p-value from farther out can be told from zero


def truncate(
    replay: Replay,
    question: InferenceRequest,
    answers: list[MethodResult],
    places: list[int],
    lines: tuple[Any, ...],
) -> list[MethodResult]:
    """Give the answers at `places` their regions. `lines` are as `Replay.regions` takes them."""
    counts = [len(answers[place].targets) for place in places]
    try:
        found = replay.regions(np.repeat(question.rows[places], counts), *lines)
        changed = [
            replace(answers[place], region=own)
            for place, own in zip(places, np.split(found, np.cumsum(counts)), strict=False)
        ]
    except np.linalg.LinAlgError:
        changed = [MethodResult(Status.NOT_CONVERGED, answers[place].model) for place in places]
    by_place = dict(zip(places, changed, strict=True))
    return [by_place.get(place, answer) for place, answer in enumerate(answers)]


def needing_regions(fitted: SelectionContext, question: InferenceRequest, answers: list[MethodResult]) -> list[int]:
    """At a fixed λ of 0 nothing was selected out, and Wald intervals stand."""
    lam = fitted.path.lam[question.rows] + (question.rule is not None and len(fitted.path.lam) > 1)
    return [place for place, answer in enumerate(answers) if answer.usable and len(answer.targets) and lam[place] > 0]
