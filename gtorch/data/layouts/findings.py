"""Tables of pools that say only what was found: each pool is taken to have been tested for every infection named."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Integers
from gtorch.data import conditions
from gtorch.data.intake import Intake
from gtorch.data.layouts import pools
from gtorch.data.layouts.name_lists import Findings, read_findings, with_lists_joined
from gtorch.data.parsing import cells, results
from gtorch.data.parsing.results import BLANK, Coding, Gap
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, as_flag
from gtorch.io.table import Table
from gtorch.names import normalise_name

# The column that is added for each pool's result for each infection, and what it holds.
OUTCOME_COLUMN = "(result)"
OUTCOMES = ("not detected", "detected", "untested", "invalid")
NOT_DETECTED, DETECTED, UNTESTED, INVALID = range(len(OUTCOMES))
NO_OUTCOME = -1

# A column with more distinct values than this is not searched for words such as "pending", which keeps reading quick.
MAX_STATUSES = 12
# If up to this share of the pools with a finding are not called positive, the calls decide. More would suggest that
# the two columns are about different things.
MAX_STRAY_SHARE = 0.02


def read_found(
    frame: Any, intake: Intake, *, column: Hashable, result: Any, size: Hashable, pool: Hashable | None
) -> Sample:
    """Read a table with a row for each pool, whose `column` lists what was found."""
    table = intake.table(with_lists_joined(frame, [column]))
    column = table.name(column)
    others = table.without(column)
    is_wanted = conditions.rows_where(others, _about_pools(others, intake))
    findings = read_findings(table, column, intake.coding, is_wanted)
    if findings.names == ("1",):
        raise GtorchError(f"Column {column!r} holds results, not names. Give {as_flag('--result', column)} instead.")
    if len(findings.names) and findings.is_detected.any(axis=1).all():
        commonest = findings.names[int(findings.is_detected.sum(axis=0).argmax())]
        warn(
            "no_negative_pools",
            f"Column {column!r} lists a finding for every pool.",
            f"If {commonest!r} means that nothing was found, give {as_flag('--not-detected', commonest)}. If the table "
            "has only the positive pools, give it as --detections, with a register of all the pools.",
        )
    # A code that stands for nothing in the lists says nothing about the column of results.
    written = {normalise_name(text) for text in table[column].dropna().unique()}
    other_codes = [code for code in intake.coding.codes if code not in written]
    intake.coding = replace(intake.coding, not_detected=other_codes or None)
    return sample_of_findings(others, findings, intake, infection=column, result=result, size=size, pool=pool)


def _about_pools(table: Table, intake: Intake) -> list[conditions.Condition]:
    """Return the conditions that are about the pools. The others choose infections."""
    return [condition for condition in intake.conditions if condition.is_about(table)]


def sample_of_findings(
    table: Table,
    findings: Findings,
    intake: Intake,
    *,
    infection: str,
    result: Any,
    size: Hashable,
    pool: Hashable | None,
) -> Sample:
    """Return the sample of a table of pools and their findings. `infection` is how a condition names an infection."""
    if intake.coding.readings:
        raise GtorchError("A list of what was found has no readings, so readings=True (--readings) does not apply.")
    if isinstance(result, list | dict):
        raise GtorchError("With a list of what was found, result= (--result) is one column: each pool's own result.")
    is_wanted = intake.wanted_rows(table, only=_about_pools(table, intake))
    result_column = table.find(result) if result == "result" else table.name(result)
    outcome = np.select(
        [findings.gap == Gap.UNTESTED, findings.gap == Gap.UNDECIDED, findings.is_detected.any(axis=1)],
        [UNTESTED, INVALID, DETECTED],
        NOT_DETECTED,
    )
    if result_column is not None:
        outcome[is_wanted] = _reconciled(
            table.take(is_wanted), result_column, intake.coding, outcome[is_wanted], findings.says_negative[is_wanted]
        )
    elif intake.coding.positive is not None:
        raise GtorchError("positive= (--positive) is about a column of results. Name that with result= (--result).")
    else:
        _warn_of_untested_pools(table.without(pool), outcome, is_wanted)

    names = findings.names or (infection,)
    is_detected = findings.is_detected if findings.names else np.zeros((len(table), 1), bool)
    by_infection = np.where((outcome == DETECTED) & ~is_detected.T, NOT_DETECTED, outcome)  # (infection, row)
    row = np.tile(np.arange(len(table)), len(names))
    added = {
        pools.RUN_COLUMN: row,
        infection: np.repeat(np.array(names, object), len(table)),
        OUTCOME_COLUMN: np.array([*OUTCOMES, None], object)[by_infection.ravel()],
    }
    long_table = Table(table.take(row).frame.assign(**added), table.title)
    intake.coding = Coding(undecided="drop")
    wanted_copies = np.flatnonzero(conditions.rows_where(long_table, intake.conditions))
    is_counted = np.zeros(len(long_table), bool)
    is_counted[wanted_copies[np.unique(row[wanted_copies], return_index=True)[1]]] = True
    sample = pools.read_pool_rows(
        long_table, intake, result=OUTCOME_COLUMN, size=size, pool=pool, is_counted=is_counted
    )
    sample = pools.as_multiplex(sample, infection)
    if result_column is None:
        return sample
    assert sample.catches
    catches = replace(sample.catches, result_columns=(OUTCOME_COLUMN, result_column))
    return replace(sample, individuals=sample.individuals.without(result_column), catches=catches)


def _reconciled(table: Table, column: str, coding: Coding, listed: Integers, says_negative: Flags) -> Integers:
    """Return each pool's outcome, from the one that its findings give and the column of results."""
    values, gaps = coding.read(table, column)
    is_blank = np.isnan(values) & (gaps == Gap.BLANK)
    is_called_negative = (values == 0) & (gaps == Gap.BLANK)
    is_stray = (is_called_negative | is_blank) & (listed == DETECTED)
    if 0 < is_stray.sum() <= MAX_STRAY_SHARE * (listed == DETECTED).sum():
        warn(
            "stray_findings",
            f"{is_stray.sum():,} pools list a finding, but their {column!r} is negative or blank (first in "
            f"{table.row(int(np.argmax(is_stray)))}). That column was followed.",
            "Check those rows.",
        )
        listed = np.where(is_stray, NOT_DETECTED, listed)
    problems = {
        "the pool is positive, but nothing is listed as found in it": (values == 1) & (listed == NOT_DETECTED),
        "the pool is negative, but something is listed as found in it": is_called_negative & (listed == DETECTED),
        "the pool has no result yet, but something is listed as found": (gaps == Gap.UNTESTED) & (listed == DETECTED),
    }
    for problem, is_wrong in problems.items():
        if is_wrong.any():
            raise table.error(int(np.argmax(is_wrong)), column, f"{problem} ({is_wrong.sum():,} such in all).")

    outcome = listed.copy()
    outcome[gaps == Gap.UNTESTED] = UNTESTED
    outcome[(gaps == Gap.UNDECIDED) & np.isnan(values)] = INVALID
    outcome[(gaps == Gap.UNDECIDED) & (values == 0)] = NOT_DETECTED
    is_silent = is_blank & (listed == NOT_DETECTED) & ~says_negative
    if BLANK not in coding.codes and is_silent.any():
        outcome[is_silent] = NO_OUTCOME
        if not (outcome == NOT_DETECTED).any():
            raise GtorchError(
                f"Column {column!r} of {table.title} has {is_silent.sum():,} blank results and no negative one. If a "
                "blank means negative, give not_detected='blank' (--not-detected blank). If it means untested, give "
                f"{as_flag('--where', column + '!=')}."
            )
    return outcome


def _warn_of_untested_pools(table: Table, outcome: Integers, is_wanted: Flags) -> None:
    """Warn if a column that was given no role says that some of the pools taken as negative have no result."""
    is_negative = (outcome == NOT_DETECTED) & is_wanted
    for name, column in table.frame.items():
        if column.nunique() > MAX_STATUSES:
            continue
        meaning = results.guess(column)
        repeats_findings = ((meaning == 1) == (outcome == DETECTED)).all() and (meaning == 1).any()
        n_doubtful = (is_negative & (meaning != 0)).sum()
        if repeats_findings and (meaning == 0).any() and n_doubtful:
            warn(
                "untested_as_negative",
                f"{name!r} looks like the pools' results, and has none for {n_doubtful:,} that are taken as negative.",
                f"To leave those out, give {as_flag('--result', name)}.",
            )
            continue
        statuses = [text for text in cells.distinct(column[is_negative])[1].dropna() if _says_no_result(text)]
        if statuses:
            condition = f"{name}!={','.join(statuses)}"
            warn(
                "untested_as_negative",
                f"Some pools that are taken as negative have {statuses[0]!r} in column {name!r}.",
                f"If they have no result, leave them out with {as_flag('--where', condition)}.",
            )


def _says_no_result(text: str) -> bool:
    """Tell whether a text says so in any column. "NT" may be a place, and "unknown" a species."""
    word = results.word_of(text)
    return word not in ("nt", "tbd", "unknown") and bool(
        results.UNTESTED.fullmatch(word) or results.UNDECIDED.fullmatch(word)
    )
