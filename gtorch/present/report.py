"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gtorch.files import PathLike, atomic
from gtorch.present import html, plots, tables
from gtorch.present.findings import Background, Findings, strongest
from gtorch.present.model import Table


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


def _model(about: Mapping[str, Any], path: xr.Dataset) -> str:
    how = "by Gibbs sampling" if path.attrs["evidence"] == "sampled" else "exactly"
    penalty = " with a penalty that selects terms" if path["lam"].values[0] > 0 else ""
    who = f"The analysis allows for clusters ({about['clusters']}). These" if about.get("clusters") else "People"
    return (
        f"Each person's unseen status follows a binary regression with the {about['link']} link. The likelihood of "
        f"the test results, allowing for pooling and test error, was computed {how}, and maximised{penalty}. "
        f"{who} are taken to be independent, and a test's accuracy not to depend on the covariates."
    )


def write(path: PathLike, findings: Findings, background: Background, remarks: Sequence[str]) -> None:
    shown, terms = findings.by_kind(), strongest(findings.intervals[0])
    page = html.render(
        "report.html",
        title="Regression on pooled tests" + "".join(f": {name}" for name in findings.about["sources"][:1]),
        notes=remarks,
        warnings=findings.warnings,
        facts=tables.facts(findings.about, findings.path),
        sections={
            "Results": [
                *(item for table in shown["intervals"] for item in _with_forest(table)),
                *shown["associations"],
                *shown["tests"],
            ],
            "Clusters": [*shown["components"], *_clusters(background.effects)],
            "Do the intervals hold on this study?": shown["audits"],
            "Test accuracy": [*shown["parameters"], *_accuracy(findings.varied, terms), *shown["varied"]],
            **{f"Across the penalty: {name}": _path(own.path, None, []) for name, own in findings.parts.items()},
            "Across the penalty": [] if findings.parts else _path(findings.path, background.across, terms),
        },
        account=[_model(findings.about, findings.path), " ".join(background.accounts)],
        settings=background.settings,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")
