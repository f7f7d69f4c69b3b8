"""How a table was read, in plain words, so that a wrong reading is seen before its numbers are believed."""

from dataclasses import dataclass

import numpy as np

from gtorch.data import multiplex
from gtorch.data.checks.layout import check_for_repeated_pools
from gtorch.data.headline import counted, pool_sizes, size_text
from gtorch.data.layouts.findings import OUTCOME_COLUMN
from gtorch.data.provenance import Provenance, ResultColumn, TableShape
from gtorch.data.result_meanings import meanings_of
from gtorch.data.sample import Catches, Sample
from gtorch.diagnostics import Diagnostic, collect_diagnostics, warn
from gtorch.errors import GtorchError, listed, printable
from gtorch.io.table import Table

# With more different sizes than this, their quartiles say more than a list.
MAX_SIZES_LISTED = 6
# A wide table's further columns are only counted.
MAX_COLUMNS_LISTED = 20
# The diagnostics that tell of rows that were not used. That coded "left_out" only repeats `Sample.left_out`.
LEFT_OUT_CODES = ("untested_individuals", "tests_without_members", "units_row", "total_rows", "note_below_table")
# What a row is in the tables that come beside a table of individuals, by their role.
ROW_BY_ROLE = {"the table of tests": "names a test and who was in it", "the matrix": "says who was in one test"}


@dataclass(frozen=True, repr=False)
class Reading:
    """How a data set was read. It prints as plain sentences.

    Parameters
    ----------
    headline : str
        The numbers of pools, specimens and positives, in a line or two.
    layout : tuple of str
        What a row is, which columns were used, and the pools' sizes.
    results : tuple of str
        For each column of results, how its values were read, with the number of tests that had each.
    left_out : tuple of str
        What was not used, and why.
    diagnostics : tuple of Diagnostic
        What could change the answer, such as an unused column that looks like the pools' sizes.
    unused_columns : tuple of str
        The columns that have no role, and that no diagnostic names.

    Examples
    --------
    >>> data = gtorch.PooledData.from_pools({"size": [10, 25], "result": ["neg", "pos"]})
    >>> data.describe().headline
    'Read 2 pools of 10 to 25 specimens (35 in all); 1 is positive.'
    """

    headline: str
    layout: tuple[str, ...]
    results: tuple[str, ...]
    left_out: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]
    unused_columns: tuple[str, ...]

    def __str__(self) -> str:
        lines = [self.headline, "", *self.layout, *self.results, *(self.left_out or ["Nothing was left out."])]
        if self.diagnostics:
            lines += ["", "These could change the answer:", *(f"- {diagnostic}" for diagnostic in self.diagnostics)]
        if self.unused_columns:
            names = listed(self.unused_columns, MAX_COLUMNS_LISTED)
            lines += ["", f"Other columns, which count only as groups or covariates: {names}."]
        return "\n".join(map(printable, lines))

    def __repr__(self) -> str:
        return str(self)


def describe(sample: Sample) -> Reading:
    """Return how a sample was read. One that came from no table, as a simulated one, has less to say."""
    left_out = [f"Left out {sample.left_out}."] if sample.left_out else []
    cautions = []
    for diagnostic in dict.fromkeys([*sample.diagnostics, *_diagnostics_of_one_figure(sample)]):
        if diagnostic.code in LEFT_OUT_CODES:
            left_out.append(str(diagnostic))
        elif diagnostic.code != "left_out":
            cautions.append(diagnostic)
    return Reading(
        headline=sample.headline,
        layout=(*_row_sentences(sample), *_size_sentences(sample)),
        results=tuple(_result_sentences(sample)),
        left_out=tuple(left_out),
        diagnostics=tuple(cautions),
        unused_columns=tuple(_unused_columns(sample, cautions)),
    )


def _diagnostics_of_one_figure(sample: Sample) -> list[Diagnostic]:
    """Return what an overall prevalence of each infection would say of the layout, even where it would refuse."""
    with collect_diagnostics():  # who lacks a test for one infection is no matter of layout
        parts = [multiplex.only(sample, infection) for infection in sample.infections] or [sample]
    with collect_diagnostics() as diagnostics:
        for part in parts:
            try:
                check_for_repeated_pools(part, np.zeros(len(part.individuals), np.int64))
            except GtorchError as refusal:
                warn("repeated_pools", str(refusal))
    return diagnostics


def _row_sentences(sample: Sample) -> list[str]:
    """Say what a row of each table is, and which columns had a role."""
    provenance = sample.provenance
    if provenance is None or not provenance.tables:
        return ["Each row is one specimen." if sample.count is None else "Each row is one pool."]
    sentences = []
    for position, table in enumerate(provenance.tables):
        row = _meaning_of_row(sample, provenance, table, is_first=position == 0)
        sentences.append(f"Each row of {table.title} ({counted(table.n_rows, 'row')}) {row}.")
    if sample.catches is not None and not sample.catches.size_columns:
        sentences.append("The pools' size was given as one number.")
    if sample.infections and sample.catches is not None and not provenance.results:
        sentences.append("Counts do not say which pools were shared, so a pool counts once for each infection.")
    used = [name for name in provenance.tables[0].columns if name not in sample.individuals.dtypes]
    if used and len(provenance.tables) == 1 and provenance.tables[0].role not in ROW_BY_ROLE:
        sentences.append(f"Columns used: {listed(used, MAX_COLUMNS_LISTED)}.")
    return sentences


def _meaning_of_row(sample: Sample, provenance: Provenance, table: TableShape, is_first: bool) -> str:
    """Return the end of the sentence "Each row of the table ..."."""
    if table.role in ROW_BY_ROLE:
        return ROW_BY_ROLE[table.role]
    if not is_first:
        return f"is an entry in {table.role}"
    if sample.catches is not None:
        return _meaning_of_pool_row(sample.catches, provenance, table)
    if sample.records.size.max() == 1:
        return "is one specimen, tested alone"
    return "is one specimen, and specimens share pools"


def _meaning_of_pool_row(catches: Catches, provenance: Provenance, table: TableShape) -> str:
    if provenance.results:
        row = "is one pool"
        if catches.size_columns:
            row += f", whose size is in {listed(catches.size_columns)}"
    else:
        row = f"counts several pools (the positive ones from {listed(catches.result_columns)})"
    if OUTCOME_COLUMN in catches.result_columns and catches.infection in table.columns:
        row += f". It is positive for what {catches.infection!r} lists, and negative for the rest"
    elif OUTCOME_COLUMN in catches.result_columns:
        row += ". It is positive for what the detections list, and negative for the rest"
    elif catches.infection in table.columns:
        row += f", and is for the infection in {catches.infection!r}"
    return row


def _size_sentences(sample: Sample) -> list[str]:
    """Say how the pools' sizes are distributed, unless the headline has said it all."""
    sizes = pool_sizes(sample.records)
    distinct_sizes, counts = np.unique(sizes, return_counts=True)
    if len(distinct_sizes) == 1:
        return []
    if len(distinct_sizes) <= MAX_SIZES_LISTED:
        clauses = [
            f"{counted(count, 'pool')} of {size_text(size)}" for size, count in zip(distinct_sizes, counts, strict=True)
        ]
        return [f"Sizes: {', '.join(clauses)}."]
    lower, median, upper = map(size_text, np.quantile(sizes, [0.25, 0.5, 0.75], method="inverted_cdf"))
    return [f"Sizes: the median is {median}, and the middle half of the pools hold {lower} to {upper}."]


def _result_sentences(sample: Sample) -> list[str]:
    """Say how the values in each column of results were read."""
    provenance = sample.provenance
    if provenance is None:
        return []
    parts_by_name: dict[str, list[ResultColumn]] = {}
    for column in provenance.results:
        parts_by_name.setdefault(column.name, []).append(column)
    user_columns = {name for table in provenance.tables for name in table.columns}

    sentences = []
    for name, parts in parts_by_name.items():
        subject = f"Results in {name!r}" if name in user_columns else "Results"
        if provenance.infections and len(parts_by_name) == 1:
            subject += ", over all infections"
        sentences.append(f"{subject}: {meanings_of(parts, provenance.coding)}.")
    if sentences and provenance.infections and not sample.infections:
        sentences.append(f"Those counts cover {listed(provenance.infections)}, of which only one is kept.")
    return sentences


def _unused_columns(sample: Sample, cautions: list[Diagnostic]) -> list[str]:
    """Return the columns that have no role, pick no rows, and are named by no caution."""
    conditions = sample.provenance.conditions if sample.provenance else ()
    headings = sample.individuals.frame.iloc[:0]
    messages = " ".join(caution.message for caution in cautions)
    unused = []
    for name in headings.columns:
        picks_rows = any(condition.is_about(Table(headings[[name]], "")) for condition in conditions)
        if not picks_rows and repr(name) not in messages:
            unused.append(name)
    return unused
