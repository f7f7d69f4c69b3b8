"""A fit's intervals, printed and written as the options ask."""

import shlex
import sys
from dataclasses import replace
from typing import Any

import xarray as xr

import gtorch
from gtorch.analysis.answers import Answers
from gtorch.analysis.request import Place, Request, Variation
from gtorch.cli import parsing
from gtorch.cli.options import Analysis, Picking
from gtorch.errors import GtorchError
from gtorch.inference.fitted import Rule
from gtorch.results.fit import Fit, answers_of
from gtorch.results.gathering import for_report, gather


def places(answers: Answers, picking: Picking, folds: int = 5, seed: int = 0) -> list[Place]:
    """λ that the user listed count as fixed, unless a criterion is to choose among them."""
    if picking.choose and picking.at:
        raise GtorchError("Give --choose or --at, not both.")
    grid = answers.path["lam"].values
    listed = not answers.about["default_grid"] or grid[0] == 0
    fixed = parsing.numbers(picking.at, "--at") or (grid if listed and not picking.choose else [])
    return [answers.at(lam) for lam in fixed] or [answers.choose(Rule.of(picking.choose or "aic", folds, seed))[0]]


def by_lam(parts: list[Any]) -> Any:
    stacked = xr.concat(parts, "lam", coords="minimal", compat="override", join="exact")
    return stacked.transpose(*(["method"] if "method" in stacked.dims else []), "lam", ...)


def present(fit: Fit, analysis: Analysis, notes: list[str], remarks: tuple[str, ...] = ()) -> None:
    """`notes` gathers the warnings, all of which are printed with the tables. `remarks` come first."""
    answers = answers_of(fit)
    picked = places(answers, analysis, analysis.folds, analysis.seed)
    request = Request.of(
        parsing.names(analysis.method),
        level=analysis.level,
        covariance=analysis.covariance,
        contrasts={text: parsing.weights(text, "--contrast") for text in analysis.contrast or ()} or None,
        seed=analysis.seed,
    )
    variation = Variation.of(
        parsing.numbers(analysis.vary_se, "--vary-se"), parsing.numbers(analysis.vary_sp, "--vary-sp")
    )
    if analysis.vary_out and not variation:
        raise GtorchError("--vary-out needs --vary-se or --vary-sp.")
    if variation and len(picked) > 1:
        raise GtorchError("--vary-se and --vary-sp need one λ. Add --choose or --at.")

    findings = gather(answers, picked, request, variation, [parsing.names(text) for text in analysis.hypothesis or ()])
    posterior = by_lam([answers.posterior(place) for place in picked]) if analysis.posterior else None
    findings = replace(findings, warnings=list(dict.fromkeys([*findings.warnings, *notes])))
    print(*remarks, findings.summary(), sep="\n\n")

    for result, path in (
        (by_lam(findings.intervals), analysis.out),
        (findings.varied, analysis.vary_out),
        (posterior, analysis.posterior),
    ):
        if path and result is not None:
            gtorch.write_table(result, path)
    if analysis.report:
        from gtorch.present import report

        background = for_report(answers, picked[0], request, findings)
        background.settings["Command"] = shlex.join(["gtorch", *sys.argv[1:]])
        report.write(analysis.report, findings, background, remarks)
    if analysis.save:
        fit.save(analysis.save)
    notes.clear()
