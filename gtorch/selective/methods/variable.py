"""Intervals for a term's coefficient in the full model, given only that the term was selected."""

import numpy as np

from gtorch.errors import GtorchError
from gtorch.optim.screening import MAX_WORKING_SET
from gtorch.optim.solution import Status
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext
from gtorch.selective.truncation import FAR_Z, needing_regions, truncate
from gtorch.selective.wald import wald


def variable(fitted: SelectionContext, question: InferenceRequest) -> list[MethodResult]:
    path, targets, likelihood = fitted.path, question.targets, fitted.problem.likelihood
    if likelihood.layout.size > MAX_WORKING_SET:
        raise GtorchError(f"'variable' fits all terms at once, and the limit is {MAX_WORKING_SET:,}. Use 'hybrid'.")
    if likelihood.layout.size >= len(likelihood.model.records):
        return [MethodResult(Status.DIVERGED, path.active[row]) for row in question.rows]
    everything = np.ones((1, likelihood.layout.size), bool)
    (full,) = fitted.refits.fit(everything, path.theta[path.usable][-1:], question.covariance)
    answers = [wald(full, path.status[row], path.active[row], targets) for row in question.rows]
    places = needing_regions(fitted, question, answers)
    if not places:
        return answers

    replay = Replay(fitted, question)
    chosen = np.concatenate([answers[place].targets for place in places])
    estimate, sd = (np.concatenate([getattr(answers[place], name) for place in places]) for name in ("estimate", "sd"))
    tilt = (targets.weights[chosen] @ full.covariance @ full.information / sd[:, None])[:, replay.frame.used]
    required = targets.needs[np.ix_(chosen, replay.frame.used)]
    reach = np.abs(estimate / sd).clip(max=FAR_Z) + FAR_Z
    return truncate(replay, question, answers, places, (tilt, reach, required, np.ones_like(required)))


METHOD = Method(
    answer=variable,
    account=("Variable intervals are for a term's effect in the full model, given only that it was selected."),
    full_model=True,
)
