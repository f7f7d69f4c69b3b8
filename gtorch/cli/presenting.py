"""A fit's intervals, printed and written as the options ask."""

import shlex
import sys
from typing import TYPE_CHECKING, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Analysis, Picking
from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from gtorch.results.choice import Choice
    from gtorch.results.fit import Fit


def choices(fit: "Fit", picking: Picking, folds: int = 5, seed: int = 0) -> list["Choice"]:
    """λ that the user listed count as fixed, unless a criterion is to choose among them."""
    if picking.choose and picking.at:
        raise GtorchError("Give --choose or --at, not both.")
    listed = not fit._about["default_grid"] or fit.path["lam"].values[0] == 0
    fixed = parsing.numbers(picking.at, "--at") or (fit.path["lam"].values if listed and not picking.choose else [])
    return [fit.at(lam) for lam in fixed] or [fit.choose(picking.choose or "aic", folds=folds, seed=seed)]


def by_lam(parts: list[Any]) -> Any:
    import xarray as xr

    stacked = xr.concat(parts, "lam", coords="minimal", compat="override", join="exact")
    return stacked.transpose(*(["method"] if "method" in stacked.dims else []), "lam", ...)


def present(fit: "Fit", analysis: Analysis, notes: list[str], remarks: tuple[str, ...] = ()) -> None:
    """`notes` gathers the warnings, all of which are printed with the tables. `remarks` come first."""
    from gtorch.results import summary

    picked, method = choices(fit, analysis, analysis.folds, analysis.seed), parsing.names(analysis.method)
    contrasts = {text: parsing.weights(text, "--contrast") for text in analysis.contrast or ()} or None
    se, sp = parsing.numbers(analysis.vary_se, "--vary-se"), parsing.numbers(analysis.vary_sp, "--vary-sp")
    shared: dict[str, Any] = {"level": analysis.level, "covariance": analysis.covariance, "seed": analysis.seed}
    if analysis.vary_out and not (se or sp):
        raise GtorchError("--vary-out needs --vary-se or --vary-sp.")
    if (se or sp) and len(picked) > 1:
        raise GtorchError("--vary-se and --vary-sp need one λ. Add --choose or --at.")

    shown = [choice._shown(method, contrasts=contrasts, **shared) for choice in picked]
    intervals = [own for own, _ in shown]
    tables = [summary.interval_table(own, fit.path) for own in intervals]
    for choice in picked if fit._about["estimated"] else ():
        title = f"Estimated test parameters at λ = {choice.lam:.4g}"
        tables.append(summary.estimate_table(title, choice.protocol_parameters(level=analysis.level), "parameter"))
    tests = [fit.test(parsing.names(text), covariance=analysis.covariance) for text in analysis.hypothesis or ()]
    tables += [summary.test_table(tests)] if tests else []
    varied = picked[0].vary_accuracy(se, sp, intervals[0]["method"].values[0], **shared) if se or sp else None
    tables += [] if varied is None else [summary.accuracy_table(varied)]
    posterior = by_lam([choice.posterior() for choice in picked]) if analysis.posterior else None
    warnings = list(dict.fromkeys([*fit._about["notes"], *(note for _, own in shown for note in own), *notes]))
    print(*remarks, summary.Summary(summary.facts(fit._about, fit.path), tables, warnings), sep="\n\n")

    for result, path in (
        (by_lam(intervals), analysis.out),
        (varied, analysis.vary_out),
        (posterior, analysis.posterior),
    ):
        if path and result is not None:
            gtorch.write_table(result, path)
    if analysis.report:
        from gtorch.results import report

        options = report.Options(method, se=se, sp=sp, contrasts=contrasts, **shared)
        command = {"Command": shlex.join(["gtorch", *sys.argv[1:]])}
        report.write(analysis.report, picked, options, remarks, command)
    if analysis.save:
        fit.save(analysis.save)
    notes.clear()
