"""`DisplayTable` and `Summary`, from which a terminal, a notebook, the report and the files are all written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import xarray as xr

from gtorch.errors import printable
from gtorch.present import html, text
from gtorch.present.long_format import as_long_table
from gtorch.present.spelling import spelt_out

# The least room for a fact's label and the gap after it, so that most summaries line up alike.
FACT_LABEL_WIDTH = 12

# What to do with symbols such as λ: `str` keeps them, and `spelt_out` puts them in ASCII.
Spelling = Callable[[str], str]


@dataclass(frozen=True)
class DisplayTable:
    """A table as rounded text for a reader, together with the numbers that it was made from.

    Attributes
    ----------
    title, headings, rows, footnote
        The text.
    labels
        How many leading columns hold labels. They are aligned to the left, and the numbers to the right.
    source
        The numbers, for the formats that keep every digit.
    frame
        The numbers as a data frame, if they are not a dataset.
    """

    title: str = ""
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    footnote: str = ""
    labels: int = 1
    source: xr.Dataset = field(default_factory=xr.Dataset)
    frame: pd.DataFrame | None = None

    def records(self) -> pd.DataFrame:
        """Return the unrounded numbers, as a tidy data frame."""
        return as_long_table(self.source) if self.frame is None else self.frame

    def label_columns(self) -> list[bool]:
        """Return whether each column holds labels."""
        return [column < self.labels for column in range(len(self.headings))]

    def as_text(self, spell: Spelling) -> str:
        """Return the table for a terminal. Its text passes through `spell` before the columns are aligned."""
        lines = [printable(spell(self.title))]
        if self.rows:
            headings, *rows = [[spell(cell) for cell in row] for row in (self.headings, *self.rows)]
            lines += text.aligned_lines(headings, rows, self.labels, dash=spell("─"))
        return "\n".join(lines + text.wrapped_lines(spell(self.footnote)))

    def __str__(self) -> str:
        return self.as_text(spelt_out)


@dataclass(frozen=True, repr=False)
class Summary:
    """A result for reading. Print it, or let a notebook show it.

    It shows the opening sentence `lead`, the labelled lines `facts`, the `tables` and the `warnings`, in that order.
    """

    facts: dict[str, str]
    tables: list[DisplayTable]
    warnings: list[str] = field(default_factory=list)
    lead: str = ""

    def as_text(self, spell: Spelling) -> str:
        """Return the summary for a terminal. Its text passes through `spell` before it is laid out."""
        labels = [spell(label) + text.COLUMN_GAP for label in self.facts]
        label_width = max([FACT_LABEL_WIDTH, *map(len, labels)])
        facts = [
            text.paragraph(spell(fact), label.ljust(label_width))
            for label, fact in zip(labels, self.facts.values(), strict=True)
        ]
        tables = [table.as_text(spell) for table in self.tables]
        warnings = [text.paragraph(spell(str(warning)), "Warning: ") for warning in self.warnings]
        sections = [text.paragraph(spell(self.lead)), "\n".join(facts), *tables, "\n".join(warnings)]
        return "\n\n".join(section for section in sections if section)

    def __repr__(self) -> str:
        # The text may be printed to any file, whose encoding cannot be known here.
        return self.as_text(spelt_out)

    def _repr_html_(self) -> str:
        return as_html(self)


def as_html(summary: Summary) -> str:
    """Return a summary as a fragment of HTML, for a notebook."""
    return html.render("summary.html", summary=summary)


def rows_of(*columns: list[str]) -> list[list[str]]:
    """Return the rows of a table that was built by columns."""
    return [list(row) for row in zip(*columns, strict=True)]


# The contract of an output format: write this table to this file.
Writer = Callable[[DisplayTable, Path], None]
