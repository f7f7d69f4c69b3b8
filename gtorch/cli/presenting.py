"""A fit's intervals, printed and written as the options ask."""

from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Analysis, Picking
from gtorch.cli.output import command_line, then_print
from gtorch.errors import GtorchError, held_warnings
from gtorch.present.findings import Findings
from gtorch.regression.request import AccuracyGrid, IntervalOptions, PathPosition
from gtorch.results.gathering import as_frame, for_table, gather, shown
from gtorch.results.multiplex import background_of, combined, each, merged, parts_of
from gtorch.results.predictions import posterior
from gtorch.results.store import ResultStore
from gtorch.selective.method import LambdaRule


def places(answers: ResultStore, picking: Picking, folds: int = 5, seed: int = 0) -> list[PathPosition]:
    """λ that the user listed count as fixed, unless a criterion is to choose among them."""
    if picking.choose and picking.at:
        raise GtorchError("Give --choose or --at, not both.")
    grid = answers.path["lam"].values
    listed = not answers.about["default_grid"] or grid[0] == 0
    fixed = parsing.numbers(picking.at, "--at") or (grid if listed and not picking.choose else [])
    return [answers.at(lam) for lam in fixed] or [
        answers.choose(LambdaRule.of(picking.choose or "aic", folds, seed))[0]
    ]


def by_lam(parts: list[Any]) -> Any:
    stacked = xr.concat(parts, "lam", coords="minimal", compat="override", join="exact")
    return stacked.transpose(*(["method"] if "method" in stacked.dims else []), "lam", ...)


@dataclass(frozen=True)
class Asked:
    """One fit's findings at the places picked, and the results to write, by their options' names."""

    picked: list[PathPosition]
    findings: Findings
    files: dict[str, Any]


def _asked(answers: ResultStore, analysis: Analysis, request: IntervalOptions, variation: AccuracyGrid) -> Asked:
    picked, files = places(answers, analysis, analysis.folds, analysis.seed), dict[str, Any]()
    if variation and len(picked) > 1:
        raise GtorchError("--vary-se and --vary-sp need one λ. Add --choose or --at.")
    if (analysis.audit or analysis.cluster_effects or analysis.adjusted) and len(picked) > 1:
        raise GtorchError("--audit, --adjusted and --cluster-effects need one λ. Add --choose or --at.")
    plain = replace(request, contrasts=None)
    if analysis.cluster_effects:
        files["cluster_effects"] = answers.cluster_effects(int(answers.rows(picked[0])[0]), request.level)
    if analysis.audit:
        schedule = parsing.protocol(analysis.audit_schedule)
        files["audit_out"] = answers.audit(picked[0], plain, analysis.audit_replicates, schedule).drop_dims("term")
    hypotheses = [parsing.names(text) for text in analysis.hypothesis or ()]
    adjusted = [
        (column, parsing.names(at) or None) for column, _, at in (own.partition("=") for own in analysis.adjusted or ())
    ]
    findings = gather(answers, picked, request, variation, hypotheses, adjusted)
    if analysis.table:
        with held_warnings():  # the findings have them
            files["table"] = by_lam([for_table(answers, place, request) for place in picked])
    if analysis.posterior:
        files["posterior"] = by_lam([posterior(answers, place, bool(answers.recipe.infections)) for place in picked])
    # Files hold what `infer` gives, whichever method the summary leads with.
    if analysis.out:
        written = [shown(answers, place, request, for_file=True) for place in picked]
        files["out"] = by_lam([own for own, _ in written])
        more = [
            f"In {analysis.out.name}: {note}" for _, own in written for note in own if note not in findings.warnings
        ]
        findings = replace(findings, warnings=[*findings.warnings, *more])
    if analysis.vary_out:
        by_score = not request.methods and findings.intervals[0]["method"].values[0] == "score"
        files["vary_out"] = answers.vary(picked[0], plain, variation) if by_score else findings.varied
    return Asked(picked, findings, files)


def present(fit: Any, analysis: Analysis, notes: list[str], remarks: tuple[str, ...] = ()) -> None:
    """`notes` gathers the warnings, all of which are printed with the tables. `remarks` come first."""
    parts = parts_of(fit)
    request = IntervalOptions.of(
        parsing.names(analysis.method),
        level=analysis.level,
        covariance=analysis.covariance,
        contrasts={text: parsing.weights(text, "--contrast") for text in analysis.contrast or ()} or None,
        seed=analysis.seed,
    )
    variation = AccuracyGrid.of(
        parsing.numbers(analysis.vary_se, "--vary-se"), parsing.numbers(analysis.vary_sp, "--vary-sp")
    )
    if analysis.vary_out and not variation:
        raise GtorchError("--vary-out needs --vary-se or --vary-sp.")
    if (analysis.audit_out or analysis.audit_schedule) and not analysis.audit:
        raise GtorchError("--audit-out and --audit-schedule need --audit.")
    if len(parts) > 1 and (variation or analysis.audit):
        raise GtorchError("--audit, --vary-se and --vary-sp take one infection at a time. Pick one with --only.")

    asked = each(parts, lambda name: _asked(parts[name], analysis, request, variation))
    findings, (name, first) = merged({name: own.findings for name, own in asked.items()}), next(iter(asked.items()))
    findings = replace(findings, warnings=list(dict.fromkeys([*findings.warnings, *notes])))
    with then_print(*remarks, findings.summary()):
        for option in first.files:
            if path := getattr(analysis, option):
                result = combined(parts, {name: own.files[option] for name, own in asked.items()})
                gtorch.write_table(as_frame(result, parts[name]) if option == "table" else result, path)
        if analysis.report:
            from gtorch.present import report

            background = background_of(parts, {name: own.picked[0] for name, own in asked.items()}, request, findings)
            background.settings["Command"] = command_line()
            report.write(analysis.report, findings, background, remarks)
        if analysis.save:
            fit.save(analysis.save)
    notes.clear()
