"""Intervals as a labelled dataset, with their statuses and cautions."""

from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import listed, warn
from gtorch.labelled import labelled, labels
from gtorch.regression import diagnostics as notes
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import IntervalOptions
from gtorch.regression.separation import describe_separation
from gtorch.selective.method import InferenceRequest, LambdaRule
from gtorch.selective.methods.registry import METHODS
from gtorch.selective.methods.score.group_test import group_p_values


def _group_p_values(engine: FittedRegression, question: InferenceRequest, wanted: bool) -> Floats:
    """`(row, term)`: each term gets its group's."""
    found, places = np.full((len(question.rows), len(engine.terms)), np.nan), np.arange(engine.likelihood.layout.size)
    groups = np.array([np.isin(places - 1, own) for own in engine.settings.groups.values()])
    if wanted and not engine.settings.firth:
        for group, values in zip(groups, group_p_values(engine.selection, question, groups).T, strict=True):
            found[:, group[: len(engine.terms)]] = values[:, None]
    return found


def intervals_dataset(
    engine: FittedRegression, rows: Integers, rule: LambdaRule | None, request: IntervalOptions
) -> xr.Dataset:
    """The request's one method, by (lam, term)."""
    path, (names, targets), (method,) = engine.path, engine.targets(request.contrasts), request.methods
    kind = METHODS[method]
    question = InferenceRequest(rows, targets, request.level, engine.covariance(request.covariance), rule, request.seed)
    found = engine.infer(method, question)
    variables: dict[str, Any] = {name: (("lam", "term"), values) for name, values in found.numbers.items()}
    if engine.settings.link == "logit":
        with np.errstate(over="ignore"):
            for name, source in (
                ("odds_ratio", "estimate"),
                ("odds_ratio_lower", "lower"),
                ("odds_ratio_upper", "upper"),
            ):
                variables[name] = (("lam", "term"), np.exp(found.numbers[source]))
    if engine.settings.groups and request.contrasts is None:
        variables["group_p_value"] = (("lam", "term"), _group_p_values(engine, question, kind.by_score))
    for name, models in (("selected", path.active[rows] & path.usable[rows, None]), ("in_model", found.model)):
        variables[name] = (("lam", "term"), ~models @ targets.needs.T == 0)

    flags, marked = engine.cautions.flags(rows, kind, found, targets)
    status, caution = notes.status_names(found.status), notes.caution_names(flags)
    own = (found.status != path.status[rows]) | kind.halves
    notes.announce(status[~own], path.lam[rows][~own], expect_empty=engine.settings.lam is None)
    notes.announce(status[own], path.lam[rows][own], f"For {method!r} ", engine.settings.lam is None)
    terms = {name: listed(np.array(names)[own.any(0)]) for name, own in marked.items() if own.any()}
    terms["infinite_term"] = describe_separation(engine, found.separations)
    of_method = {"outside_interval", *(["infinite_term"] if kind.halves else [])}
    for chosen, prefix in ((flags.keys() - of_method, ""), (flags.keys() & of_method, f"For {method!r} ")):
        notes.announce(notes.caution_names({name: flags[name] for name in chosen}), path.lam[rows], prefix, terms=terms)
    if rule and len(path.lam) > 1 and kind.ignores:
        warn(f"The method {method!r} ignores {kind.ignores} by {rule.name.upper()}, so it can cover too seldom.")
    if request.covariance == "sandwich-shen":
        warn("The covariance 'sandwich-shen' ignores dependence within pools, and is too small. Use 'sandwich'.")
    variables |= {"status": ("lam", status), "caution": ("lam", caution)}
    return labelled(variables, labels(lam=path.lam[rows], term=names))
