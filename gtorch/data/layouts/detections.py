"""A register of all the pools, and a list of only the positive ones."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gtorch.arraytypes import Integers
from gtorch.data.intake import Intake
from gtorch.data.layouts import pools
from gtorch.data.layouts.findings import sample_of_findings
from gtorch.data.layouts.name_lists import Findings, read_findings, says_nothing
from gtorch.data.parsing import cells, dates, results
from gtorch.data.parsing.summary_rows import without_summary_rows
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag, listed
from gtorch.io.table import SOURCE_PATH, Table, as_pandas, is_table

TITLE = "the table of detections"


def read_register(
    frame: Any,
    detections: Any,
    intake: Intake,
    *,
    result: Any,
    size: Hashable,
    pool: Hashable | None,
    infection: Hashable | None,
) -> Sample:
    """Read a table with a row for each pool. A pool that is not among the `detections` was negative."""
    register = intake.table(frame)
    hits = _as_table(detections, str(pool))
    pool = _shared_column(register, hits) if pool is None else register.name(pool)
    n_pools = len(register)
    findings = Findings((), np.zeros((n_pools, 0), bool), np.zeros(n_pools, bool), np.zeros(n_pools, np.int64))
    label = pools.INFECTION_COLUMN
    if hits is not None:
        hits, id_column = _with_id_column(hits, register, pool)
        register_row = _register_rows(hits, id_column, register, pool)
        _refuse_negatives(hits.without(id_column), register)
        column = _infection_column(hits.without(id_column), register) if infection is None else hits.name(infection)
        findings = _by_pool(_findings_of(hits, column, intake), register_row, n_pools)
        if column is not None and not register.find(column):
            label = column
    sample = sample_of_findings(register, findings, intake, infection=label, result=result, size=size, pool=pool)
    path = None if hits is None else hits.frame.attrs.get(SOURCE_PATH)
    return replace(sample, sources=(*sample.sources, path)) if path else sample


def _as_table(detections: Any, id_column: str) -> Table | None:
    """Return a table or a list of ids as a table, or None if it is empty."""
    if is_table(detections) or isinstance(detections, dict):
        frame = as_pandas(detections, TITLE)
    elif pd.api.types.is_list_like(detections):
        frame = pd.DataFrame({id_column: list(detections)})
    else:
        raise GtorchError(
            f"detections= is a table or a list of pools' ids, not {detections!r}. gtorch.read_table reads a file."
        )
    return without_summary_rows(Table.of(frame, TITLE)) if len(frame) else None


def _shared_column(register: Table, hits: Table | None) -> str:
    """Return the column of pool ids, if the two tables have only one column in common."""
    shared = [] if hits is None else [name for name in register.dtypes if hits.find(name)]
    if len(shared) == 1:
        return shared[0]
    distinct = [name for name in shared or register.dtypes if register[name].dropna().is_unique]
    example = as_flag("--pool", distinct[0]) if distinct else "--pool"
    raise GtorchError(f"To match the detections to {register.title}, name its pools' ids with pool= ({example}).")


def _with_id_column(hits: Table, register: Table, pool: str) -> tuple[Table, str]:
    """Return the detections and their column of ids. A list without a heading gets its first id back."""
    same_name = hits.find(pool)
    if same_name:
        return hits, same_name
    _, known = cells.ids(register, pool, ignore_case=False, blanks=True)
    names = list(hits.dtypes)
    heading_is_id = cells.look_up(pd.Index(names), known) >= 0
    # `read_table` numbers the columns of a file that holds only numbers, and has then lost no row to the headings.
    are_numbered = names == [str(number + 1) for number in range(len(names))] and _is_numeric(hits[names[0]])
    if heading_is_id.any() and not are_numbered:
        if len(names) > 1:
            raise GtorchError(f"The first row of {hits.title} is a detection. Put a row of headings above it.")
        column = pd.concat([pd.Series(names, index=[1]), hits[names[0]]]).astype(object)
        frame = column.to_frame(pool)
        frame.attrs = hits.frame.attrs
        return Table(frame, hits.title), pool
    if len(names) == 1:
        return hits, names[0]
    holding_ids = [
        name for name in names if (cells.look_up(pd.Index(hits[name].dropna().unique()), known) >= 0).mean() > 0.5
    ]
    return hits, holding_ids[0] if len(holding_ids) == 1 else hits.name(pool)


def _register_rows(hits: Table, id_column: str, register: Table, pool: str) -> Integers:
    """Return each detection's row of the register, where its id must be exactly once."""
    register_codes, known = cells.ids(register, pool, ignore_case=False, blanks=True)
    codes, ids = cells.ids(hits, id_column, ignore_case=False)
    code = cells.look_up(ids, known)[codes]
    if (code < 0).any():
        row = int(np.argmax(code < 0))
        problem = f"pool {str(ids[codes[row]])!r} is not in {register.title} ({(code < 0).sum():,} such in all)."
        raise hits.error(row, id_column, problem)
    rows_with_id = np.flatnonzero(register_codes >= 0)
    is_ambiguous = np.bincount(register_codes[rows_with_id])[code] > 1
    if is_ambiguous.any():
        first, second = np.flatnonzero(register_codes == code[np.argmax(is_ambiguous)])[:2]
        problem = f"pool {str(known[register_codes[first]])!r} is also in {register.row(first)}, and has a detection."
        raise register.error(int(second), pool, f"{problem} Give each pool one row, and an id of its own.")
    row_of_code = np.empty(len(known), np.int64)
    row_of_code[register_codes[rows_with_id]] = rows_with_id
    return row_of_code[code]


def _refuse_negatives(details: Table, register: Table) -> None:
    """Refuse a table that has results of both kinds: its rows are tests, and not all of them detections."""
    for name, column in details.frame.items():
        texts = cells.distinct(column)[1].dropna().tolist()
        words = [results.word_of(text) for text in texts]
        is_result = [
            says_nothing(word) or results.UNTESTED.fullmatch(word) or results.UNDECIDED.search(word) for word in words
        ]
        others = [word for word, flag in zip(words, is_result, strict=True) if not flag]
        holds_results = all(results.POSITIVE.fullmatch(word) for word in others)
        holds_readings = cells.as_numbers(pd.Series(others, dtype="str"))[1].sum() == 0
        is_status = name.casefold() == "result" or not register.find(name)
        doubtful = [text for text, flag in zip(texts, is_result, strict=True) if flag and text != "-"]
        if doubtful and others and is_status and (holds_results or holds_readings):
            raise GtorchError(
                f"Column {name!r} of {details.title} has {listed(doubtful, 3)}, but every row of that table is taken "
                "as a detection. Keep only the positive rows, or remove the column if it is not about the results."
            )


def _infection_column(details: Table, register: Table) -> str | None:
    """Return the column that names what was detected, or None if the detections are all of one kind."""
    candidates = [name for name in details.dtypes if not register.find(name) and _may_name_infections(details[name])]
    if len(candidates) == 1 and len(details.dtypes) == 1 and not _is_numeric(details[candidates[0]]):
        return candidates[0]
    varying = [name for name in candidates if len(cells.labels(details[name])[1]) > 1]
    texts = [name for name in varying if not _is_numeric(details[name])]
    flags = " or ".join(as_flag("--infection", name) for name in texts or varying)
    if texts:
        raise GtorchError(
            f"Which column of {details.title} says what was detected? Name it with infection= ({flags}). If all the "
            "detections are of one infection, keep only the column of ids."
        )
    if varying:
        warn(
            "detections_of_one_kind",
            f"All the detections in {details.title} are being taken as of one infection.",
            f"If {varying[0]!r} says which was detected, give {as_flag('--infection', varying[0])}.",
        )
    return None


def _is_numeric(column: pd.Series) -> bool:
    return not cells.as_numbers(column)[1].any()


def _may_name_infections(column: pd.Series) -> bool:
    """Tell whether a column holds something other than dates, readings and the word "positive"."""
    if column.dtype.kind == "M" or column.isna().all():
        return False
    if _is_numeric(column) and (cells.as_numbers(column)[0] % 1 > 0).any():
        return False
    texts = cells.distinct(column)[1].dropna()
    are_dates = all(dates.parse(text, "dmy") or dates.parse(text, "mdy") for text in texts)
    return not are_dates and not (results.guess(column.dropna()) == 1).all()


def _findings_of(hits: Table, column: str | None, intake: Intake) -> Findings:
    """Return what each row of the detections lists."""
    n_rows = len(hits)
    if column is None:
        return Findings(("detected",), np.ones((n_rows, 1), bool), np.zeros(n_rows, bool), np.zeros(n_rows, np.int64))
    is_blank = cells.labels(hits[column].astype("str"))[0] < 0
    if is_blank.any():
        raise hits.error(int(np.argmax(is_blank)), column, "the detection does not say what was found.")
    return read_findings(hits, column, intake.coding, np.ones(n_rows, bool))


def _by_pool(by_detection: Findings, register_row: Integers, n_pools: int) -> Findings:
    """Gather the detections' findings by their rows of the register."""
    is_detected = np.zeros((n_pools, len(by_detection.names)), bool)
    np.logical_or.at(is_detected, register_row, by_detection.is_detected)
    gap = np.zeros(n_pools, np.int64)
    np.maximum.at(gap, register_row, by_detection.gap)
    return Findings(by_detection.names, is_detected, np.zeros(n_pools, bool), gap)
