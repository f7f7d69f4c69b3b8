"""The plausible ways to read a whole table, given what the user has said of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Floats
from gtorch.cli.guessing import counts, outcomes, pathogens, rows
from gtorch.cli.guessing.interpretation import Guess, Interpretation
from gtorch.cli.guessing.outcomes import Outcome
from gtorch.data.checks import hints
from gtorch.data.checks.targets import target_column
from gtorch.data.checks.wells import control_wells
from gtorch.data.parsing import cells
from gtorch.errors import as_flag, listed
from gtorch.io.table import Table

# Each further column of results is one more command to read. The question names them all.
MAX_RESULTS_OFFERED = 3


@dataclass(frozen=True)
class Request:
    """The command that the user ran, and the text of each option that they gave, by the option's name."""

    command: str
    options: Mapping[str, str]

    def column(self, table: Table, option: str) -> str | None:
        """Return the column that an option names, if it was given and names one."""
        return table.find(self.options[option]) if option in self.options else None

    def mentions(self, column: str) -> bool:
        """Return whether the user already groups or selects rows by this column."""
        choices = " ".join(self.options.get(option, "") for option in ("by", "where", "infection"))
        return column.casefold() in choices.casefold()


def guess_table(table: Table, request: Request) -> Guess:
    """Return the plausible ways to read a table, with the questions that choose between them."""
    binary = outcomes.binary_columns(table)
    candidates = outcomes.result_candidates(table, binary)
    plausible, questions = _guess_outcomes(table, request, binary, candidates)

    counted = None
    if not request.options.keys() & {"result", "pool", "retest", "positive", "not_detected"}:
        counted = counts.as_counts(table, named_only=True)
    by_row = _guess_rows(table, request, binary, plausible, questions) if plausible else None
    has_signs = any(outcomes.signs_of_results(table, name) for name in candidates)
    is_settled = by_row is not None and (has_signs or by_row.is_certain or "result" in request.options)
    if counted is None and not is_settled:
        counted = counts.as_counts(table, named_only=False)
    if counted:
        options = counted.interpretations[0].options
        positives = options.get("positives") or options["percent_positive"]
        are_plainly_counts = positives not in binary and hints.is_named(positives, counts.POSITIVES_NAME)
        counted = _for_each_target(table, request, counted, [positives])
        if by_row is None or (are_plainly_counts and not has_signs):
            return counted
        return _with_counts_too(by_row, counted, options["pools"])
    if by_row:
        return by_row
    question = (
        f"Which of {listed(table.dtypes)} holds the results? None plainly does. Name it with --result, and the value "
        "that means positive with --positive. If another file lists only the positives, give it with --detections."
    )
    return Guess([], [question])


def _with_counts_too(by_row: Guess, counted: Guess, pools: str) -> Guess:
    """Add the likeliest reading as counts. A binary column may be a covariate, or a count that never exceeds 1."""
    if by_row.interpretations and "pool" in by_row.interpretations[0].options:
        return by_row
    question = f"Is a row one test, or does {pools!r} count several?"
    return Guess([*by_row.interpretations, counted.interpretations[0]], [*by_row.questions, question])


def _guess_outcomes(
    table: Table, request: Request, binary: dict[str, Floats], candidates: list[str]
) -> tuple[list[Outcome], list[str]]:
    """Return the plausible sources of results, likeliest first, and the questions that choose between them."""
    named = request.column(table, "result")
    if named in binary:
        return [outcomes.of_calls(named, binary[named])], []
    if named:
        return [outcomes.of_readings(table, named) or _of_other_coding(table, named, request)], []

    has_signs = any(outcomes.signs_of_results(table, name) for name in candidates)
    other_columns = [name for name in table.dtypes if name not in binary]
    readings = [] if has_signs else list(filter(None, [outcomes.of_readings(table, name) for name in other_columns]))
    if len(readings) == 1:
        calls = outcomes.calls_beside(table, readings[0], binary)
        if calls and np.array_equal(calls.calls == 1, readings[0].calls == 1):
            return [calls], []
        if calls:
            return [calls, *readings], [f"{calls.columns[0]!r} and {calls.columns[1]!r} disagree. Which is the result?"]

    retests = [name for name in candidates if hints.is_named(name, hints.RETEST) and np.isnan(binary[name]).any()]
    candidates = [name for name in candidates if name not in retests] or candidates
    plausible = [outcomes.of_calls(name, binary[name]) for name in candidates]
    questions = []
    if len(candidates) > 1:
        questions = [f"Which of {listed(candidates)} hold results? Keep only those in --result."]
        shared_by_pools = [outcome for outcome in plausible if rows.pool_column(table, outcome)]
        plausible = (shared_by_pools or plausible)[:MAX_RESULTS_OFFERED]
        if not shared_by_pools:
            multiplex = outcomes.of_multiplex(candidates, binary)
            plausible = [*plausible, multiplex] if request.command == "fit" else [multiplex]
    if readings:
        plausible = [*readings[:MAX_RESULTS_OFFERED], *plausible]
        columns = [column for outcome in plausible for column in outcome.columns]
        questions = [f"Is the result in {listed(columns)}? To set a cut-off, add it to --not-detected, as in '>=38'."]

    is_positive = plausible[0].calls == 1 if plausible and has_signs else None
    for name in other_columns:
        findings = outcomes.of_findings(table, name, is_positive)
        if findings:
            if is_positive is not None:
                # The results say which pools were never tested, where a blank list alone would make them negative.
                with_results = Interpretation(plausible[0].interpretation.options, "").joined(findings.interpretation)
                findings = replace(findings, interpretation=with_results)
            question = f"{name!r} seems to list what was found. Was every pool tested for each of those?"
            return [*plausible, findings], [*questions, question]
    return plausible, questions


def _of_other_coding(table: Table, name: str, request: Request) -> Outcome:
    """Return the outcome of a column that the user named, whose coding only their other options explain."""
    codes, levels = cells.labels(table[name])
    positive = request.options.get("positive", "").casefold()
    positive_codes = [code for code, level in enumerate(levels) if level.casefold() == positive]
    return outcomes.of_calls(name, np.isin(codes, positive_codes).astype(float))


def _guess_rows(
    table: Table, request: Request, binary: dict[str, Floats], plausible: list[Outcome], questions: list[str]
) -> Guess:
    """Join the outcomes with what a row stands for. The commands differ from the first in one respect each."""
    likeliest = plausible[0]
    used = [column for outcome in plausible for column in outcome.columns]
    pool = request.column(table, "pool")
    if pool is None and "size" not in request.options:
        pool = rows.pool_column(table, likeliest)

    members = [] if pool or "size" in request.options else rows.member_columns(table)
    if members:
        question = (
            f"Do {listed(members)} list each pool's members? Then give the table of individuals as the file, and add "
            f"{as_flag('--tests', table.title)} {as_flag('--members', outcomes.as_list(members))}. Otherwise say how "
            "many specimens a row stands for, with --size."
        )
        return Guess([], [question])
    if "size" in request.options:
        units = Guess([Interpretation({}, "")])
    elif pool:
        units = rows.as_members(table, binary, likeliest, pool, is_regression=request.command == "fit")
    else:
        units = rows.as_pools(table, likeliest, used)

    interpretations = [likeliest.interpretation.joined(unit) for unit in units.interpretations]
    interpretations += [outcome.interpretation.joined(units.interpretations[0]) for outcome in plausible[1:]]
    guess = _without_controls(table, request, Guess(interpretations, questions + units.questions))
    has_only_members = all("pool" in unit.options for unit in units.interpretations)
    return guess if has_only_members else _for_each_target(table, request, guess, used)


def _without_controls(table: Table, request: Request, guess: Guess) -> Guess:
    """Leave the wells that are standards or controls out of every interpretation."""
    wells = control_wells(table)
    if wells is None or request.mentions(wells.column):
        return guess
    assumption = f"{listed(wells.labels)} in {wells.column!r} marks standards or controls"
    return _assuming(guess, Interpretation({}, assumption, (wells.condition,)))


def _for_each_target(table: Table, request: Request, guess: Guess, used: list[str]) -> Guess:
    """Keep pathogens apart, if each has its own rows. A regression takes one at a time, so the user is asked which."""
    plain_target = target_column(table, used)
    options = {**guess.interpretations[0].options, **request.options}
    size = table.find(options.get("pools") or options.get("size", ""))
    other_columns = table.without(*(name for name in used if name != size))
    target = plain_target or pathogens.possible_target(other_columns, size)
    if target is None or request.mentions(target):
        return guess

    codes, levels = cells.labels(table[target])
    questions = []
    if request.command == "prevalence":
        apart = Interpretation({"by": outcomes.as_list([target])}, f"{target!r} names the pathogen")
    else:
        commonest = levels[np.bincount(codes[codes >= 0]).argmax()]
        apart = Interpretation({}, f"you want {commonest!r}", (f"{target}={outcomes.as_list([commonest])}",))
        questions = [f"{target!r} holds {listed(levels)}. Which do you want in --where?"]
    interpretations = _assuming(guess, apart).interpretations
    if not plain_target:
        questions.insert(0, f"Does {target!r} say which pathogen a row is for?")
        together = Interpretation({}, f"every row is for one pathogen, whatever its {target!r}")
        interpretations.append(guess.interpretations[0].joined(together))
    return Guess(interpretations, guess.questions + questions)


def _assuming(guess: Guess, shared: Interpretation) -> Guess:
    return replace(guess, interpretations=[way.joined(shared) for way in guess.interpretations])
