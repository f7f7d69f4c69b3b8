"""The one table model, from which the terminal, a notebook, the report and the files are all written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import xarray as xr

from gtorch.present import html, text
from gtorch.present.tidy import tidy


@dataclass(frozen=True)
class Table:
    """`rows` hold the text that a person reads, with the first `labels` columns set to the left.

    `source` is the dataset that they were made from, for the formats that keep every digit; or else `frame` is.
    """

    title: str = ""
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    footnote: str = ""
    labels: int = 1
    source: xr.Dataset = field(default_factory=xr.Dataset)
    frame: pd.DataFrame | None = None

    def records(self) -> pd.DataFrame:
        return tidy(self.source) if self.frame is None else self.frame

    def __str__(self) -> str:
        return text.table(self.title, self.headings, self.rows, self.footnote, self.labels)


@dataclass(frozen=True, repr=False)
class Summary:
    """Print it, or let a notebook show it."""

    facts: dict[str, str]
    tables: list[Table]
    warnings: list[str] = field(default_factory=list)
    lead: str = ""

    def __repr__(self) -> str:
        facts = "\n".join(text.hanging(f"{name:<12}", line) for name, line in self.facts.items())
        warnings = "\n".join(text.hanging("Warning: ", line) for line in self.warnings)
        return "\n\n".join(
            part for part in (text.hanging("", self.lead), facts, *map(str, self.tables), warnings) if part
        )

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(summary: Summary) -> str:
    return html.render("summary.html", summary=summary)


Writer = Callable[[Table, Path], None]  # the contract of an output format
