"""Gathering what a report shows beyond the summary."""

from contextlib import suppress

import xarray as xr

from gtorch.by_infection import attributed
from gtorch.diagnostics import collect_diagnostics, from_attributes
from gtorch.errors import GtorchError
from gtorch.present.findings import Background, Findings, strongest_terms
from gtorch.present.interval_table import classical_name
from gtorch.regression.call import as_source
from gtorch.regression.request import IntervalOptions
from gtorch.results.glossary import method_notes
from gtorch.results.per_regression import PerRegression
from gtorch.results.store import ResultStore
from gtorch.results.view import PathView
from gtorch.selective import firth

# Individuals × selected terms × λ. Across a larger path, intervals would take far longer than the analysis itself.
MAX_WORK_ACROSS_PATH = 2e7


def report_background(views: PerRegression[PathView], request: IntervalOptions, findings: Findings) -> Background:
    """Return the background of a report at one λ. Side by side, the settings are the first infection's."""
    view = views.first
    store = view.store
    methods = findings.intervals[0]["method"].values.tolist()

    across_path = None
    effects = None
    if views.is_side_by_side:
        prevalences = views.map(lambda one_view: overall_prevalence(one_view, request.level)).by_infection()
    else:
        if store.path.sizes["lam"] > 1 and _can_afford_whole_path(store) and strongest_terms(findings.intervals[0]):
            with collect_diagnostics():
                across_path = PathView(store).infer(request.using(*methods))
        if store.recipe.random:
            with suppress(GtorchError):  # the diagnostics say why there is no refit
                effects = view.cluster_effects(request.level)
        prevalences = {"": overall_prevalence(view, request.level)}

    warnings = attributed({infection: _warnings_of(result) for infection, result in prevalences.items()})
    return Background(
        across=across_path,
        accounts=_accounts(view, findings.intervals[0]),
        settings=_settings(view, request) | {"Command": _command(views, request, findings)},
        effects=effects,
        prevalences=prevalences,
        warnings=[*warnings, *_warnings_of(effects)],
    )


def _warnings_of(result: xr.Dataset | None) -> list[str]:
    return [] if result is None else [str(diagnostic) for diagnostic in from_attributes(result.attrs)]


def _accounts(view: PathView, intervals: xr.Dataset) -> list[str]:
    """Describe the methods that were really used. With no selection, most come to "naive"."""
    if view.store.about.get("firth"):
        return [firth.DESCRIPTION]
    names = ["naive" if classical_name(name, intervals) else name for name in intervals["method"].values]
    notes = method_notes(intervals)
    return [notes[name].description for name in dict.fromkeys(names) if notes[name].description]


def overall_prevalence(view: PathView, level: float) -> xr.Dataset | None:
    """Return the prevalence that the fit implies or, where it has none, that of the test results alone."""
    with collect_diagnostics():
        with suppress(GtorchError):
            return view.prevalence(None, level)
        with suppress(GtorchError):
            return view.crude_prevalence(level)
    return None


def _can_afford_whole_path(store: ResultStore) -> bool:
    if store.regression_if_any is None:
        return False
    work = int(store.path["selected"].sum()) * store.about["n_people"] * store.regression_if_any.likelihood.n_passes
    return work < MAX_WORK_ACROSS_PATH


def _settings(view: PathView, request: IntervalOptions) -> dict[str, str]:
    """Return what is needed to repeat the analysis, by label."""
    about = view.store.about
    rule = view.position.rule
    grid = ", ".join(f"{lam:.6g}" for lam in view.store.path["lam"].values)
    choice_of_lam = view.rule_name
    if rule and rule.is_cross_validation:
        choice_of_lam += f", in {rule.folds} folds from seed {rule.seed}"
    settings = {
        "Software": f"gtorch {about['version']}",
        "Files": ", ".join(about["sources"]),
        "Fit": _fit_arguments(view.store),
        "λ": f"The default grid: {grid}" if about["default_grid"] else grid,
        "Clusters": about.get("clusters", ""),
        "Choice of λ": choice_of_lam,
        "Intervals": f"level={request.level}, covariance={view.covariance_used(request)!r}, seed={request.seed}",
    }
    return {label: text for label, text in settings.items() if text}


def _command(views: PerRegression[PathView], request: IntervalOptions, findings: Findings) -> str:
    """Return the Python that writes this report again, from the same `data`."""
    view = views.first
    command = f"gtorch.fit(data, {_fit_arguments(view.store)})"
    infection = view.store.about.get("infection")
    if infection and not views.is_side_by_side:
        command += f"[{infection!r}]"

    rule = view.position.rule
    if rule is None:
        command += f".at({view.lam!r})"
    elif rule.is_cross_validation:
        command += f".choose({rule.name!r}, folds={rule.folds}, seed={rule.seed})"
    else:
        command += f".choose({rule.name!r})"

    defaults = IntervalOptions()
    settings = {name: getattr(request, name) for name in ("level", "covariance", "contrasts", "seed")}
    options = {name: value for name, value in settings.items() if value != getattr(defaults, name)}
    if findings.varied is not None:
        options |= {name: findings.varied[name].values for name in ("se", "sp") if name in findings.varied.dims}
    arguments = ["'report.html'"]
    if request.methods:
        methods = [repr(request.instance(name) or name) for name in request.methods]
        arguments.append(f"method=[{', '.join(methods)}]")
    arguments += [f"{name}={as_source(value)}" for name, value in options.items()]
    return f"{command}.report({', '.join(arguments)})"


def _fit_arguments(store: ResultStore) -> str:
    """Return the arguments of `gtorch.fit` after the data. An earlier saved fit holds only some, and gets "..."."""
    about = store.about
    if "arguments" in about:
        return about["arguments"]
    recipe = store.recipe
    random_terms = [f"(1 | {grouping})" for grouping in recipe.random]
    formula = recipe.formula and " + ".join([recipe.formula, *random_terms])
    arguments = {
        "covariates": formula or [*recipe.levels, *random_terms],
        "offset": recipe.offset,
        "groups": "terms" if about.get("groups") or about.get("penalty") == "group lasso" else None,
        "joint": bool(recipe.infections) or None,
        "firth": about.get("firth") or None,
        "penalty_weights": "adaptive" if about["adaptive"] else about["penalty_weights"] or None,
        "unpenalized": [term for term, weight in about["penalty_weights"].items() if weight == 0] or None,
        **{name: about.get(name) for name in ("standardize", "link", "l1_ratio", "missing", "solver", "seed")},
    }
    return ", ".join([*(f"{name}={value!r}" for name, value in arguments.items() if value is not None), "..."])
