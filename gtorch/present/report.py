"""The report: one HTML page that needs no other file."""

import base64
import io
import mimetypes
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gtorch.errors import GtorchError
from gtorch.files import PathLike, atomic, check_target
from gtorch.present import html, plots, prose, tables
from gtorch.present.findings import Background, Findings, strongest
from gtorch.present.model import Table
from gtorch.present.prevalence import rate_table
from gtorch.present.prevalence_plot import over_time, plot_prevalence


@dataclass(frozen=True)
class Picture:
    svg: str  # in base64
    caption: str


def _picture(draw: Callable[[Axes], Axes], caption: str, height: float = 3.6) -> Picture:
    figure, buffer = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside it has the name in full
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return Picture(base64.b64encode(buffer.getvalue()).decode(), caption)


def _with_forest(table: Table) -> list[Table | Picture]:
    if not plots.forest_terms(table.source).any():
        return [table]
    caption = "The table's intervals. An arrow marks one that runs off the axis."
    return [table, _picture(partial(plots.forest, table.source), caption, plots.forest_height(table.source))]


def _accuracy(varied: xr.Dataset | None, terms: list[str]) -> list[Picture]:
    return [
        _picture(partial(plots.accuracy, varied, term), f"{term} under each assumed accuracy.")
        for term in terms
        if varied is not None and term in varied["term"].values
    ]


def _clusters(effects: xr.Dataset | None) -> list[Picture]:
    if effects is None:
        return []
    caption = "The intercept of each {}, drawn toward the others where its own results say little."
    return [
        _picture(partial(plots.clusters, effects, name), caption.format(name))
        for name in dict.fromkeys(effects["within"].values)
    ]


def _path(path: xr.Dataset, across: xr.Dataset | None, terms: list[str]) -> list[Table | Picture]:
    if path.sizes["lam"] == 1:
        return []
    caption = "{} at each λ, as if that λ had been fixed beforehand. Do not pick one from here."
    return [
        _picture(partial(plots.coefficient_path, path), "Penalised coefficients. Terms enter as λ falls."),
        _picture(partial(plots.criteria, path), "AIC and BIC. A ring marks each one's choice."),
        *(
            _picture(partial(plots.intervals_across_lambda, across, term), caption.format(term))
            for term in terms
            if across is not None
        ),
        tables.path_table(path),
    ]


def check_name(path: PathLike) -> None:
    kind = mimetypes.guess_type(check_target(path).name)[0]
    if (kind and "html" not in kind) or check_target(path).suffix.lower() in (".docx", ".xlsx", ".md", ".tex"):
        raise GtorchError(
            f"A report is an HTML page, so it cannot be {path}. End its name in .html; a browser prints it as PDF."
        )


def _save(path: PathLike, **parts: Any) -> None:
    page = html.render("report.html", **parts)
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")


def write(path: PathLike, findings: Findings, background: Background, remarks: Sequence[str]) -> None:
    shown, terms = findings.by_kind(), strongest(findings.intervals[0])
    _save(
        path,
        opening=prose.opening(findings, background.prevalences),
        title="Regression on pooled tests" + "".join(f": {name}" for name in findings.about["sources"][:1]),
        notes=remarks,
        warnings=findings.warnings,
        facts=tables.facts(findings.about, findings.path),
        sections={
            "Results": [
                *(item for table in shown["intervals"] for item in _with_forest(table)),
                *shown["associations"],
                *shown["adjusted"],
                *shown["tests"],
            ],
            "Clusters": [*shown["components"], *_clusters(background.effects)],
            "Do the intervals hold on this study?": shown["audits"],
            "Test accuracy": [*shown["parameters"], *_accuracy(findings.varied, terms), *shown["varied"]],
            **{f"Across the penalty: {name}": _path(own.path, None, []) for name, own in findings.parts.items()},
            "Across the penalty": [] if findings.parts else _path(findings.path, background.across, terms),
        },
        account=[prose.methods(findings), " ".join(background.accounts)],
        settings=background.settings,
    )


def report_prevalence(result: xr.Dataset, path: PathLike, *, notes: Sequence[str] = ()) -> None:
    """Write one self-contained HTML page for a result of `prevalence`, `prevalence_difference` or `vector_index`.

    `notes` add your own lines.
    """
    write_rates(result, path, [notes] if isinstance(notes, str) else notes, [], "gtorch.report_prevalence(...)")


def write_rates(result: xr.Dataset, path: PathLike, notes: Sequence[str], said: Sequence[str], command: str) -> None:
    check_name(path)
    if not isinstance(result, xr.Dataset) or "estimator" not in result.attrs:
        raise GtorchError("Expected what gtorch.prevalence gave. For a regression, use its choice's `report`.")
    table = rate_table(result)
    shown: list[Table | Picture] = [table]
    with suppress(GtorchError):  # too many groups to draw
        height = 3.6 if over_time(result) else 1.2 + 0.28 * len(table.rows)
        shown.insert(0, _picture(partial(plot_prevalence, result), "Each estimate, with its interval.", height))
    facts = {"Accuracy": result.attrs.get("accuracy"), "Left out": result.attrs.get("left_out")}
    _save(
        path,
        title="Prevalence from pooled tests",
        opening=prose.prevalence_opening(result),
        notes=notes,
        warnings=said,
        facts={name: text for name, text in facts.items() if text},
        sections={"Results": shown},
        account=[prose.prevalence_methods(result)],
        settings={"Command": command},
    )
