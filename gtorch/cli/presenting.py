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
from gtorch.results.gathering import for_report, gather, shown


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

    if (analysis.audit_out or analysis.audit_schedule) and not analysis.audit:
        raise GtorchError("--audit-out and --audit-schedule need --audit.")
    if (analysis.audit or analysis.cluster_effects) and len(picked) > 1:
        raise GtorchError("--audit and --cluster-effects need one λ. Add --choose or --at.")

    audit, row = None, int(answers.rows(picked[0])[0])
    effects = answers.cluster_effects(row, request.level) if analysis.cluster_effects else None
    if analysis.audit:
        schedule, plain = parsing.protocol(analysis.audit_schedule), replace(request, contrasts=None)
        audit = answers.audit(picked[0], plain, analysis.audit_replicates, schedule)
    findings = gather(answers, picked, request, variation, [parsing.names(text) for text in analysis.hypothesis or ()])
    posterior = by_lam([answers.posterior(place) for place in picked]) if analysis.posterior else None
    # Files hold what `infer` gives, whichever method the summary leads with.
    written = [shown(answers, place, request, for_file=True) for place in picked] if analysis.out else []
    notes += [
        f"In {analysis.out.name}: {note}"
        for _, own in written
        for note in own
        if analysis.out and note not in findings.warnings
    ]
    varied = findings.varied
    if analysis.vary_out and not request.methods and findings.intervals[0]["method"].values[0] == "score":
        varied = answers.vary(picked[0], replace(request, contrasts=None), variation)
    findings = replace(findings, warnings=list(dict.fromkeys([*findings.warnings, *notes])))
    print(*remarks, findings.summary(), sep="\n\n")

    for result, path in (
        (by_lam([own for own, _ in written]) if written else None, analysis.out),
        (None if audit is None else audit.drop_dims("term"), analysis.audit_out),
        (varied, analysis.vary_out),
        (posterior, analysis.posterior),
        (effects, analysis.cluster_effects),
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
