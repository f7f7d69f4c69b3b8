"""When each method may be used, and the step from its answers to intervals."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.firth import FirthObjective
from gtorch.optim.separation import Separation
from gtorch.optim.solution import Status
from gtorch.selective import truncated_normal as truncated
from gtorch.selective.firth import Firth
from gtorch.selective.method import InferenceRequest, Method, MethodResult, SelectionContext, Targets
from gtorch.selective.one_sided import one_sided
from gtorch.selective.reference_distribution import ReferenceDistribution, laws

NUMBERS = ("estimate", "sd", "lower", "upper", "p_value", "mc_error")
FEW_CLUSTERS = 50


@dataclass(frozen=True)
class Intervals:
    """`numbers` are `(row, target)`, NaN where there is none; `model` is `(row, parameter)`."""

    numbers: dict[str, Floats]
    status: Integers
    model: Flags
    at_boundary: Flags
    separations: list[Separation | None]  # by row


def _answers(fitted: SelectionContext, method: Method, question: InferenceRequest) -> list[MethodResult]:
    if not len(question.rows):
        return []
    if isinstance(fitted.problem.likelihood, FirthObjective):
        key = ("firth", question.level, question.targets.weights.tobytes())
        if key not in fitted.memo:  # every method comes to the same
            fitted.memo[key] = Firth(fitted).answer(question)
        return [fitted.memo[key]]
    return method.answer(fitted, question)


def _add_infinite(numbers: dict[str, Floats], answers: list[MethodResult], question: InferenceRequest) -> None:
    known: dict[int, Floats] = {}  # many λ share one refit
    for place, answer in enumerate(answers):
        if answer.separated_fit:
            targets = np.setdiff1d(question.targets.within(answer.model), answer.targets)
            key = hash((id(answer.separated_fit), targets.tobytes()))
            if key not in known and len(targets):
                known[key] = one_sided(
                    answer.separated_fit, question.targets.weights[targets], question.level, question.p_values
                )
            for name, values in zip(("estimate", "lower", "upper", "p_value"), known.get(key, ()), strict=False):
                numbers[name][place, targets] = values


def infer(fitted: SelectionContext, method: Method, question: InferenceRequest) -> Intervals:
    likelihood, kind, targets = fitted.problem.likelihood, method, question.targets
    if question.covariance.assumes_independent_blocks and not likelihood.groupings:
        return _infer(fitted, method, question)
    numbers, parts = {name: np.full((len(question.rows), len(targets.needs)), np.nan) for name in NUMBERS}, []
    for own, law in laws(
        likelihood, question.covariance, targets, fitted.path.active[question.rows] | kind.full_model, kind.halves
    ):
        some = Targets(targets.weights[own], targets.needs[own])
        asked = replace(question, targets=some, level=law.normal_level(question.level))
        if kind.by_score and likelihood.groupings and law.freedom < FEW_CLUSTERS:
            asked, law = replace(question, targets=some, normalising=law.normalised), ReferenceDistribution()
        parts.append(_infer(fitted, method, asked))
        for name, values in parts[-1].numbers.items():
            numbers[name][:, own] = law.p_value(values) if name == "p_value" else values
    status = np.max([part.status for part in parts], 0)
    withheld = np.where(status > Status.NOTHING_SELECTED, np.nan, 1.0)[:, None]
    return replace(parts[0], numbers={name: own * withheld for name, own in numbers.items()}, status=status)


def _infer(fitted: SelectionContext, method: Method, question: InferenceRequest) -> Intervals:
    path, rows = fitted.path, question.rows
    usable = rows[path.usable[rows]]
    found = dict(zip(usable, _answers(fitted, method, replace(question, rows=usable)), strict=True))
    answers = [found.get(row) or MethodResult(path.status[row], path.active[row]) for row in rows]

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
            for name, values in zip(NUMBERS, _invert(own, question.level, question.p_values), strict=True):
                numbers[name][cells] = values
    _add_infinite(numbers, answers, question)
    status, model, at_boundary = (
        np.array([getattr(answer, name) for answer in answers]) for name in ("status", "model", "at_boundary")
    )
    return Intervals(
        numbers,
        status,
        model,
        at_boundary,
        [own.separated_fit.separation if own.separated_fit else None for own in answers],
    )


def _invert(answers: list[MethodResult], level: float, p_values: bool) -> tuple[Floats, ...]:
    """`NUMBERS` for answers of one kind, all in one search."""
    estimate, sd, mc_error = (
        np.concatenate([getattr(answer, name) for answer in answers]) for name in ("estimate", "sd", "mc_error")
    )
    regions, zero = [answer.region for answer in answers if answer.region is not None], -estimate / sd
    if own := [answer.ends for answer in answers if answer.ends is not None]:
        return estimate, sd, *np.concatenate(own, 1), mc_error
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
