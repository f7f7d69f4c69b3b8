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

from gtorch.diagnostics import from_attributes, warn
from gtorch.errors import GtorchError, first_line
from gtorch.files import PathLike, atomic, check_target
from gtorch.present import html, plots, prose, tables
from gtorch.present.display import DisplayTable
from gtorch.present.findings import Background, Findings, strongest_terms
from gtorch.present.prevalence import prevalence_table
from gtorch.present.prevalence_plot import height_for_groups, plot_prevalence, time_column

# In inches.
PICTURE_WIDTH = 8
PICTURE_HEIGHT = 3.6

# Formats that a user may expect of a report, and that not every system's table of media types knows.
OTHER_DOCUMENT_SUFFIXES = (".docx", ".xlsx", ".md", ".tex")


@dataclass(frozen=True)
class Picture:
    """A plot that is embedded in the page, as SVG in base64."""

    svg: str
    caption: str


Section = list[DisplayTable | Picture]


def check_report_name(path: PathLike) -> None:
    """Refuse a file that may not be written, or whose name promises a format other than HTML."""
    target = check_target(path)
    media_type, _ = mimetypes.guess_type(target.name)
    if (media_type and "html" not in media_type) or target.suffix.lower() in OTHER_DOCUMENT_SUFFIXES:
        raise GtorchError(
            f"A report is an HTML page, so it cannot be {path}. End its name in .html; a browser prints it as PDF."
        )


def write(path: PathLike, findings: Findings, background: Background, remarks: Sequence[str]) -> None:
    """Write the report of a regression. `remarks` are the user's lines, which go under the title."""
    title = "Regression on pooled tests"
    if findings.about["sources"]:
        title += f": {findings.about['sources'][0]}"
    _write_page(
        path,
        title=title,
        notes=[*prose.reading_lines(findings), *remarks],
        opening=prose.regression_opening(findings, background.prevalences),
        warnings=list(dict.fromkeys([*findings.warnings, *background.warnings])),
        facts=tables.facts(findings.about, findings.path),
        sections=_regression_sections(findings, background),
        methods=[prose.regression_methods(findings), " ".join(background.accounts)],
        settings=background.settings,
    )


def _regression_sections(findings: Findings, background: Background) -> dict[str, Section]:
    """Return the tables and pictures under each heading. The page leaves out an empty section."""
    tables_of = findings.tables_by_kind()
    plotted_terms = strongest_terms(findings.intervals[0])

    results: Section = []
    for table in tables_of["intervals"]:
        results += [table, *_forest_pictures(table.source)]
    sections: dict[str, Section] = {
        "Results": [*results, *tables_of["associations"], *tables_of["adjusted"], *tables_of["tests"]],
        "Clusters": [*tables_of["components"], *_cluster_pictures(background.effects)],
        "Do the intervals hold on this study?": [*tables_of["audits"]],
        "Test accuracy": [
            *tables_of["parameters"],
            *_accuracy_pictures(findings.varied, plotted_terms),
            *tables_of["varied"],
        ],
    }
    if findings.parts:
        for infection, part in findings.parts.items():
            sections[f"Across the penalty: {infection}"] = _path_section(part.path, None, [])
    else:
        sections["Across the penalty"] = _path_section(findings.path, background.across, plotted_terms)
    return sections


def _forest_pictures(intervals: xr.Dataset) -> Section:
    if not plots.forest_terms(intervals).any():
        return []
    caption = "The table's intervals. An arrow marks one that extends beyond the axis."
    return [_picture(partial(plots.forest, intervals), caption, plots.forest_height(intervals))]


def _accuracy_pictures(varied: xr.Dataset | None, terms: list[str]) -> Section:
    if varied is None:
        return []
    return [
        _picture(partial(plots.accuracy, varied, term), f"{term} under each assumed accuracy.")
        for term in terms
        if term in varied["term"].values
    ]


def _cluster_pictures(effects: xr.Dataset | None) -> Section:
    if effects is None:
        return []
    pictures: Section = []
    for grouping in dict.fromkeys(effects["within"].values):
        caption = f"The random intercept of each {grouping}, shrunk toward the others where its results say little."
        pictures.append(_picture(partial(plots.clusters, effects, grouping), caption))
    return pictures


def _path_section(path: xr.Dataset, intervals: xr.Dataset | None, terms: list[str]) -> Section:
    """Return what changes with λ: the coefficients, the criteria, the intervals of `terms`, and the path's table."""
    if path.sizes["lam"] == 1:
        return []
    section: Section = [
        _picture(partial(plots.coefficient_path, path), "Penalised coefficients. Terms enter as λ falls."),
        _picture(partial(plots.criteria, path), "AIC and BIC. A ring marks each one's choice."),
    ]
    if intervals is not None:
        for term in terms:
            caption = f"{term} at each λ, as if that λ had been fixed beforehand. Do not pick one from here."
            section.append(_picture(partial(plots.intervals_across_lambda, intervals, term), caption))
    section.append(tables.path_table(path))
    return section


def report_prevalence(result: xr.Dataset, path: PathLike, *, notes: Sequence[str] = ()) -> None:
    """Write a self-contained HTML report of a prevalence: its findings, warnings, plot, table and methods.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `prevalence`, `prevalence_difference` or `vector_index`.
    path : str or path-like
        The file to write. End its name in ``.html``.
    notes : str or sequence of str, optional
        Your lines, which go under the title.

    Returns
    -------
    None

    Examples
    --------
    >>> from pathlib import Path
    >>> pools = pd.DataFrame({"size": [10, 10, 10, 10], "result": [1, 0, 0, 0]})
    >>> result = gtorch.prevalence(gtorch.PooledData.from_pools(pools, size="size"), se=1, sp=1)
    >>> gtorch.report_prevalence(result, "report.html", notes=["River traps"])
    >>> "River traps" in Path("report.html").read_text("utf-8")
    True
    """
    lines = [notes] if isinstance(notes, str) else notes
    write_prevalence_report(result, path, lines, [], "gtorch.report_prevalence(...)")


def write_prevalence_report(
    result: xr.Dataset, path: PathLike, notes: Sequence[str], other_warnings: Sequence[str], command: str
) -> None:
    """Write the report of a prevalence.

    It shows `other_warnings`, such as those from reading the file, and then the diagnostics that the result keeps.
    """
    check_report_name(path)
    if not isinstance(result, xr.Dataset) or "estimator" not in result.attrs:
        raise GtorchError("Expected what gtorch.prevalence gave. For a regression, use its choice's `report`.")
    table = prevalence_table(result)
    results: Section = []
    with suppress(GtorchError):  # too many groups to draw
        height = PICTURE_HEIGHT if time_column(result) else height_for_groups(len(table.rows))
        results.append(_picture(partial(plot_prevalence, result), "Each estimate, with its interval.", height))
    results.append(table)

    facts = {"Accuracy": result.attrs.get("accuracy"), "Left out": result.attrs.get("left_out")}
    reading = [result.attrs["reading"]] if "reading" in result.attrs else []
    all_warnings = [str(warning) for warning in (*other_warnings, *from_attributes(result.attrs))]
    _write_page(
        path,
        title="Prevalence from pooled tests",
        notes=[*reading, *notes],
        opening=prose.prevalence_opening(result),
        warnings=list(dict.fromkeys(all_warnings)),
        facts={label: fact for label, fact in facts.items() if fact},
        sections={"Results": results},
        methods=[prose.prevalence_methods(result)],
        settings={"Command": command},
    )


def _picture(draw: Callable[[Axes], Axes], caption: str, height: float = PICTURE_HEIGHT) -> Picture | DisplayTable:
    """Return a plot or, if it cannot be drawn, a note in its place, so that the rest of the report is not lost."""
    try:
        return _drawn(draw, caption, height)
    except GtorchError as refusal:  # as of too many groups
        return DisplayTable(title="No plot", footnote=str(refusal))
    except Exception as error:  # matplotlib raises many kinds
        message = f"A plot in the report could not be drawn: {first_line(error).rstrip('.')}."
        warn("plot_failed", message)
        return DisplayTable(title="No plot", footnote=message)


def _drawn(draw: Callable[[Axes], Axes], caption: str, height: float) -> Picture:
    """Draw on a figure that pyplot does not manage, so that no window opens and a notebook shows nothing."""
    figure = Figure(figsize=(PICTURE_WIDTH, height), layout="constrained")
    svg = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside it has the name in full
        draw(figure.subplots())
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return Picture(base64.b64encode(svg.getvalue()).decode(), caption)


def _write_page(path: PathLike, **contents: Any) -> None:
    page = html.render("report.html", **contents)
    with atomic(path) as temporary_path:
        temporary_path.write_text(page, encoding="utf-8", errors="backslashreplace")
