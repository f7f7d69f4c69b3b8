"""When each method may be used, and the step from its answers to intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError
from gtorch.inference import truncated
from gtorch.inference.fitted import Answer, Fitted, Question
from gtorch.inference.methods.registry import METHODS

NUMBERS = ("estimate", "sd", "lower", "upper", "p_value", "mc_error")


@dataclass(frozen=True)
class Intervals:
    """`numbers` are `(row, target)`, NaN where there is none; `model` is `(row, parameter)`."""

    numbers: dict[str, Floats]
    status: Integers
    model: Flags
    at_boundary: Flags


def _check(fitted: Fitted, method: str, question: Question) -> None:
    if question.covariance == "sandwich-shen" and len(fitted.problem.likelihood.model.start):
        raise GtorchError("'sandwich-shen' cannot allow for estimated test parameters. Use 'louis' or 'sandwich'.")
    by_validation = question.rule is not None and question.rule.name == "cv"
    if METHODS[method].truncates and (by_validation or fitted.posed.adaptive):
        cause = "a λ from cross-validation" if by_validation else "adaptive weights"
        raise GtorchError(f"The method {method!r} is not valid with {cause}. Use method='split' (--method split).")


def infer(fitted: Fitted, method: str, question: Question, p_values: bool = True) -> Intervals:
    """The hybrid's p-values take a search of their own, which a study can do without."""
    _check(fitted, method, question)
    path, rows = fitted.path, question.rows
    usable = rows[path.usable[rows]]
    found = (
        dict(zip(usable, METHODS[method].answer(fitted, replace(question, rows=usable)), strict=True))
        if len(usable)
        else {}
    )
    answers = [found.get(row) or Answer(path.status[row], path.active[row]) for row in rows]

    numbers = {name: np.full((len(rows), len(question.targets.weights)), np.nan) for name in NUMBERS}
    for truncating in (False, True):
        places = [
            place
            for place, answer in enumerate(answers)
            if len(answer.targets) and (answer.region is not None) == truncating
        ]
        if places:
            own = [answers[place] for place in places]
            cells = (
                np.repeat(places, [len(answer.targets) for answer in own]),
                np.concatenate([answer.targets for answer in own]),
            )
            for name, values in zip(NUMBERS, _invert(own, question.level, p_values), strict=True):
                numbers[name][cells] = values
    status, model, at_boundary = (
        np.array([getattr(answer, name) for answer in answers]) for name in ("status", "model", "at_boundary")
    )
    return Intervals(numbers, status, model, at_boundary)


def _invert(answers: list[Answer], level: float, p_values: bool) -> tuple[Floats, ...]:
    """`NUMBERS` for answers of one kind, all in one search."""
    estimate, sd, mc_error = (
        np.concatenate([getattr(answer, name) for answer in answers]) for name in ("estimate", "sd", "mc_error")
    )
    regions, zero = [answer.region for answer in answers if answer.region is not None], -estimate / sd
    if not regions:
        half = special.ndtri((1 + level) / 2) * sd
        return estimate, sd, estimate - half, estimate + half, 2 * special.ndtr(-np.abs(zero)), mc_error
    region, capped = (np.concatenate(regions), [answer.freedom for answer in answers if answer.freedom is not None])
    freedom = np.concatenate(capped) if capped else None
    lower, upper = truncated.interval(region, level, freedom)
    if freedom is None:
        p_value = truncated.p_value(region, zero)
    else:
        p_value = truncated.capped_p_value(region, zero, freedom, level) if p_values else np.nan * zero
    return estimate, sd, estimate + sd * lower, estimate + sd * upper, p_value, mc_error
