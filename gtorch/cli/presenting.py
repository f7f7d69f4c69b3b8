"""A fit's intervals, printed and written as the options ask."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Analysis, Picking
from gtorch.cli.output import command_line, one_output, then_print
from gtorch.diagnostics import Diagnostic, collect_diagnostics
from gtorch.errors import GtorchError, device_memory_errors, printable
from gtorch.present.findings import Findings
from gtorch.present.prose import reading_lines
from gtorch.progress import progress
from gtorch.regression.request import AccuracyGrid, IntervalOptions
from gtorch.results.background import report_background
from gtorch.results.fit import Fit
from gtorch.results.gathering import Extras, as_frame, gather, intervals_for_table, merge_findings, shown_intervals
from gtorch.results.multiplex import PanelFit, stores_of
from gtorch.results.per_regression import PerRegression, join
from gtorch.results.predictions import posterior
from gtorch.results.store import ResultStore
from gtorch.results.view import Labelled, PathView
from gtorch.selective.method import LambdaRule


@dataclass(frozen=True)
class RegressionOutput:
    """What the options ask of one regression.

    Attributes
    ----------
    views
        One for each λ that was picked.
    findings
        What is printed.
    files
        The results to write, by the name of the option that names their file.
    """

    views: list[PathView]
    findings: Findings
    files: dict[str, Any]


def picked_views(store: ResultStore, picking: Picking, folds: int = 5, seed: int = 0) -> list[PathView]:
    """Return a view at each λ to show. Those that the user listed count as fixed, unless a criterion is to choose."""
    if picking.choose and picking.at:
        raise GtorchError("Give --choose or --at, not both.")
    whole_path = PathView(store)
    grid = store.path["lam"].values
    grid_is_fixed = not store.about["default_grid"] or grid[0] == 0
    fixed_lams = parsing.numbers(picking.at, "--at")
    if not fixed_lams and grid_is_fixed and not picking.choose:
        fixed_lams = grid.tolist()
    if fixed_lams:
        return [whole_path.at(lam) for lam in fixed_lams]
    return [whole_path.choose(LambdaRule.of(picking.choose or "aic", folds, seed))]


def stack_by_lam(results: list[Labelled]) -> Labelled:
    """Join results that are each at one λ along the dimension `lam`, which comes first or after `method`."""
    stacked = xr.concat(results, "lam", coords="minimal", compat="override", join="exact")
    leading_dims = ["method", "lam"] if "method" in stacked.dims else ["lam"]
    return stacked.transpose(*leading_dims, ...)


def present(
    fit: Fit | PanelFit, analysis: Analysis, diagnostics: list[Diagnostic], remarks: tuple[str, ...] = ()
) -> None:
    """Write the files that were asked for, and print the `remarks`, what was read, and the summary.

    `diagnostics` is the list in which the command collects them. They are printed in the summary, and it is emptied.
    """
    stores = stores_of(fit)
    request = _interval_options(analysis)
    accuracy_grid = AccuracyGrid.of(
        parsing.numbers(analysis.vary_se, "--vary-se"), parsing.numbers(analysis.vary_sp, "--vary-sp")
    )
    if analysis.vary_out and not accuracy_grid:
        raise GtorchError("--vary-out needs --vary-se or --vary-sp.")
    if (analysis.audit_out or analysis.audit_schedule) and not analysis.audit:
        raise GtorchError("--audit-out and --audit-schedule need --audit.")
    if analysis.workers is not None and not analysis.audit:
        raise GtorchError("--workers needs --audit. One fit runs in one process.")
    if stores.is_side_by_side and (accuracy_grid or analysis.audit):
        raise GtorchError("--audit, --vary-se and --vary-sp take one infection at a time. Pick one with --only.")

    outputs = stores.map(partial(_regression_output, analysis=analysis, request=request, accuracy_grid=accuracy_grid))
    findings = merge_findings(outputs.map(lambda output: output.findings))
    findings = _with_warnings(findings, [str(diagnostic) for diagnostic in diagnostics])
    with then_print(
        *remarks, *reading_lines(findings), findings.summary(), *_notes_on_files(analysis, request, findings)
    ):
        for option in outputs.first.files:
            if getattr(analysis, option):
                with one_output():
                    _write_file(outputs, option, analysis)
        if analysis.report:
            from gtorch.present import report

            with one_output(), progress("Writing the report"), device_memory_errors():
                background = report_background(outputs.map(lambda output: output.views[0]), request, findings)
                background.settings["Command"] = command_line()
                report.write(analysis.report, findings, background, remarks)
        if analysis.save:
            with one_output():
                fit.save(analysis.save)
    diagnostics.clear()


def _notes_on_files(analysis: Analysis, request: IntervalOptions, findings: Findings) -> list[str]:
    """Return a line for each file whose method is not the one that was printed."""
    if request.methods or findings.intervals[0]["method"].values[0] != "score":
        return []
    return [
        f"Note: {printable(path.name)} holds hybrid's intervals, not score's as above. For score's, add --method score."
        for path in (analysis.out, analysis.vary_out)
        if path
    ]


def _interval_options(analysis: Analysis) -> IntervalOptions:
    contrasts = {text: parsing.weights(text, "--contrast") for text in analysis.contrast or ()}
    return IntervalOptions.of(
        parsing.names(analysis.method),
        level=analysis.level,
        covariance=analysis.covariance,
        contrasts=contrasts or None,
        seed=analysis.seed,
    )


def _extras(analysis: Analysis, accuracy_grid: AccuracyGrid) -> Extras:
    hypotheses = [parsing.names(text) for text in analysis.hypothesis or ()]
    adjustments = []
    for text in analysis.adjusted or ():
        column, _, values = text.partition("=")
        adjustments.append((column, parsing.names(values) or None))
    return Extras(accuracy_grid, hypotheses, adjustments)


def _regression_output(
    store: ResultStore, analysis: Analysis, request: IntervalOptions, accuracy_grid: AccuracyGrid
) -> RegressionOutput:
    """Compute everything that the options ask of one regression."""
    views = picked_views(store, analysis, analysis.folds, analysis.seed)
    if len(views) > 1 and accuracy_grid:
        raise GtorchError("--vary-se and --vary-sp need one λ. Add --choose or --at.")
    if len(views) > 1 and (analysis.audit or analysis.cluster_effects or analysis.adjusted):
        raise GtorchError("--audit, --adjusted and --cluster-effects need one λ. Add --choose or --at.")
    for_terms = replace(request, contrasts=None)

    files: dict[str, Any] = {}
    if analysis.cluster_effects:
        files["cluster_effects"] = views[0].cluster_effects(request.level)
    if analysis.audit:  # before the findings, which then show it
        schedule = parsing.protocol(analysis.audit_schedule)
        audit = views[0].audit(for_terms, analysis.audit_replicates, schedule, workers=analysis.workers)
        files["audit_out"] = audit.drop_dims("term")
    findings = gather(views, request, _extras(analysis, accuracy_grid))

    if analysis.table:
        with collect_diagnostics():  # the findings have them
            files["table"] = stack_by_lam([intervals_for_table(view, request) for view in views])
    if analysis.posterior:
        is_joint = bool(store.recipe.infections)
        files["posterior"] = stack_by_lam([posterior(view, states=is_joint) for view in views])

    # These two files hold what `infer` gives, whichever method the summary leads with.
    if analysis.out:
        written = [shown_intervals(view, request, for_file=True) for view in views]
        files["out"] = stack_by_lam([at_one_lam.intervals for at_one_lam in written])
        texts = [str(diagnostic) for at_one_lam in written for diagnostic in at_one_lam.diagnostics]
        only_in_file = [f"In {analysis.out.name}: {text}" for text in texts if text not in findings.warnings]
        findings = _with_warnings(findings, only_in_file)
    if analysis.vary_out:
        leads_with_score = not request.methods and findings.intervals[0]["method"].values[0] == "score"
        files["vary_out"] = views[0].vary_accuracy(for_terms, accuracy_grid) if leads_with_score else findings.varied
    return RegressionOutput(views, findings, files)


def _with_warnings(findings: Findings, warnings: list[str]) -> Findings:
    return replace(findings, warnings=list(dict.fromkeys([*findings.warnings, *warnings])))


def _write_file(outputs: PerRegression[RegressionOutput], option: str, analysis: Analysis) -> None:
    """Write every regression's result for one option to the file that it names."""
    results: PerRegression[Any] = outputs.map(lambda output: output.files[option])
    result = join(results)
    table = as_frame(result, outputs.first.views[0].store) if option == "table" else result
    gtorch.write_table(table, getattr(analysis, option))
