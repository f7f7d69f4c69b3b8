"""Gathering the datasets that a summary or a report shows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError, held_warnings
from gtorch.names import INTERCEPT
from gtorch.present.findings import Background, Findings, path_summary, strongest
from gtorch.present.model import Summary
from gtorch.present.terms import term_frame
from gtorch.regression.request import AccuracyGrid, IntervalOptions, PathPosition
from gtorch.results.store import ResultStore
from gtorch.selective import firth
from gtorch.selective.method import LambdaRule
from gtorch.selective.methods.registry import METHODS

# People × selected terms × λ. Across a larger path, intervals would take far longer than the analysis itself.
MAX_WORK_ACROSS = 2e7


def shown(
    answers: ResultStore, place: PathPosition, request: IntervalOptions, for_file: bool = False
) -> tuple[xr.Dataset, list[str]]:
    """Intervals to display, and their warnings. A column labelled naive needs none to say that it is."""
    lam = answers.path["lam"].values
    unselected = lam[place.row] == 0 and (place.rule is None or len(lam) == 1)
    request = request.using("naive") if unselected and not request.methods else request
    request = (answers.exported if for_file else answers.compared)(place, request)
    with held_warnings() as notes:
        intervals = answers.infer(place, request)
    if request.contrasts is None and (contrasts := _between_finite_levels(intervals, answers.recipe.sources)):
        with held_warnings(), suppress(GtorchError):
            more = answers.infer(place, replace(request, contrasts=contrasts))
            intervals = xr.concat([intervals, more], "term", data_vars="minimal", coords="minimal", compat="override")
    needed = [note for note in notes if not note.startswith("The method 'naive'")]
    return intervals.assign_attrs(
        unselected=int(unselected), **({"firth": 1} if answers.about.get("firth") else {})
    ), needed


def _between_finite_levels(intervals: xr.Dataset, sources: dict[str, list[str]]) -> dict[str, dict[str, float]]:
    """If a reference level has no positives, every comparison with it is infinite. Those among the others are not."""
    estimate = dict(zip(intervals["term"].values, intervals["estimate"].values[0], strict=True))
    contrasts = dict[str, dict[str, float]]()
    for terms in sources.values() if np.isinf(estimate.get(INTERCEPT, 0)) else ():
        first, *others = [term for term in terms if estimate.get(term) == -estimate[INTERCEPT]] or [""]
        contrasts |= {
            f"{term} against {first.rpartition('[T.')[2].removesuffix(']')}": {term: 1.0, first: -1.0}
            for term in others
        }
    return contrasts


def gather(
    answers: ResultStore,
    places: Sequence[PathPosition],
    request: IntervalOptions,
    variation: AccuracyGrid | None = None,
    hypotheses: Sequence[Sequence[str] | None] = (),
    adjusted: Sequence[tuple[str, Any]] = (),
) -> Findings:
    """The sensitivity analysis is at the first place, by the first method."""
    intervals, notes = zip(*(shown(answers, place, request) for place in places), strict=True)
    first = replace(request, methods=(intervals[0]["method"].values[0],), contrasts=None)
    with held_warnings() as more:
        estimated = places if answers.about["estimated"] else ()
        parameters = [answers.protocol_parameters(place, request.level) for place in estimated]
        components = [answers.variance_components(place, request.level) for place in places if answers.recipe.random]
        associations = [answers.association(place, request.level) for place in places if answers.recipe.infections]
        tests = [answers.test(terms, request.covariance) for terms in hypotheses]
        for column, values in adjusted:
            answers.adjusted(int(answers.rows(places[0])[0]), column, values, request.level)
        varied = answers.vary(places[0], first, variation) if variation else None
    audits = [found for place in places for found in answers.audits(place)]
    more += [line for found in audits for line in found.attrs["warnings"].splitlines()]
    warnings = list(dict.fromkeys([*answers.about["notes"], *(note for own in notes for note in own), *more]))
    return Findings(
        answers.about,
        answers.path,
        list(intervals),
        parameters,
        tests,
        varied,
        warnings,
        audits,
        components,
        associations,
        [own for place in places for own in answers.adjustments(place)],
    )


def overall(answers: ResultStore, place: PathPosition, level: float) -> xr.Dataset | None:
    """The prevalence that the fit implies; or, where it has none, that of the results alone."""
    with held_warnings():
        with suppress(GtorchError):
            return answers.prevalence(int(answers.rows(place)[0]), None, level)
        with suppress(GtorchError):
            return answers.plain_prevalence(level)
    return None


def for_report(answers: ResultStore, place: PathPosition, request: IntervalOptions, findings: Findings) -> Background:
    path, methods, across = answers.path, findings.intervals[0]["method"].values.tolist(), None
    affordable = (
        answers.engine is not None
        and path["selected"].sum() * answers.about["n_people"] * answers.engine.likelihood.n_passes < MAX_WORK_ACROSS
    )
    if affordable and not findings.parts and path.sizes["lam"] > 1 and strongest(findings.intervals[0]):
        with held_warnings():
            across = answers.infer(PathPosition(), request.using(*methods))
    accounts = [firth.ACCOUNT] if answers.about.get("firth") else [METHODS[name].account for name in methods]
    effects = None
    if answers.recipe.random and place.row is not None and not findings.parts:
        with suppress(GtorchError):  # the warnings say why there is no refit
            effects = answers.cluster_effects(place.row, request.level)
    rates = {"": overall(answers, place, request.level)}
    return Background(across, accounts, _settings(answers, place, request), effects, rates)


def _settings(answers: ResultStore, place: PathPosition, request: IntervalOptions) -> dict[str, str]:
    about, recipe, rule = answers.about, answers.recipe, place.rule
    arguments = {
        "covariates": recipe.formula or list(recipe.levels),
        "offset": recipe.offset,
        "groups": "terms" if about.get("groups") else None,
        "joint": bool(recipe.infections) or None,
        "firth": about.get("firth") or None,
        "penalty_weights": "adaptive" if about["adaptive"] else about["penalty_weights"] or None,
        "unpenalized": [term for term, weight in about["penalty_weights"].items() if weight == 0] or None,
        **{name: about.get(name) for name in ("standardize", "link", "l1_ratio", "missing", "solver", "seed")},
    }
    folds = f", in {rule.folds} folds from seed {rule.seed}" if rule and rule.name == "cv" else ""
    call = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
    chosen = f"choose({rule.name!r})" if rule else f"at({answers.path['lam'].values[answers.rows(place)[0]]:.6g})"
    lines = {
        "Software": f"gtorch {about['version']}",
        "Files": ", ".join(about["sources"]),
        "Fit": call,
        "λ": ("The default grid: " * about["default_grid"])
        + ", ".join(f"{lam:.6g}" for lam in answers.path["lam"].values),
        "Clusters": about.get("clusters", ""),
        "Choice of λ": (rule.name if rule else "fixed") + folds,
        "Intervals": f"level={request.level}, covariance={request.covariance!r}, seed={request.seed}",
        "Command": f"gtorch.fit(data, {call}, ...).{chosen}.report(...)",
    }
    return {name: text for name, text in lines.items() if text}


def stocked(answers: ResultStore) -> ResultStore:
    """With the results that a saved fit holds whether or not they were asked for."""
    places = [PathPosition(), *(answers.choose(LambdaRule(name))[0] for name in ("aic", "bic"))]
    for place in places:
        for name in (
            *answers.exported(place, IntervalOptions()).methods,
            *answers.compared(place, IntervalOptions()).methods,
        ):
            with held_warnings(), suppress(GtorchError):
                answers.infer(place, IntervalOptions((name,)))
    for place in (*places[1:], PathPosition(answers.path.sizes["lam"] - 1)) if answers.path["converged"].any() else ():
        with suppress(GtorchError):
            shown(answers, place, IntervalOptions())
            overall(answers, place, 0.95)
            with suppress(GtorchError):
                answers.refit(int(answers.rows(place)[0]))
            if answers.recipe.infections:
                with held_warnings():
                    answers.association(place, 0.95)
            if answers.recipe.random and place.row is not None:
                answers.path_effects()
                answers.variance_components(place, 0.95)
                answers.cluster_effects(place.row, 0.95)
    with held_warnings(), suppress(GtorchError):
        answers.protocol_parameters(PathPosition(), 0.95)
    return answers


def for_table(answers: ResultStore, place: PathPosition, request: IntervalOptions) -> xr.Dataset:
    """By default, the one method that a summary leads with."""
    lam = answers.path["lam"].values[answers.rows(place)]
    unselected = not lam.any() and (place.rule is None or answers.path.sizes["lam"] == 1)
    leading = "naive" if unselected else answers.compared(place, request).methods[0]
    return answers.infer(place, request if request.methods else request.using(leading))


def as_frame(intervals: xr.Dataset, answers: ResultStore) -> pd.DataFrame:
    return term_frame(intervals, answers.recipe.levels, {name: own.full_model for name, own in METHODS.items()})


def whole_summary(answers: ResultStore) -> Summary:
    """The path; or, where that is one unpenalised fit, its intervals too."""
    plain = path_summary(answers.about, answers.path)
    with suppress(GtorchError):  # a loaded fit may not hold them
        if not answers.path["lam"].values.any():
            own = gather(answers, [PathPosition(0)], IntervalOptions()).summary()
            return replace(own, tables=[*own.tables, *plain.tables])
    return plain
