"""Suggests a whole command, guessed from a file's columns, to a user who gave the file and too little else.

Where the file can be read in more than one way, it asks, and gives a command for each.
"""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import typer

from gtorch.cli import loading
from gtorch.cli.guessing.interpretation import Guess, Interpretation
from gtorch.cli.option_groups import typed_options
from gtorch.cli.options import Assay, Source, flag_of
from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import GtorchError, printable

# The options that a guess can work with. Any other in `Source` shows that the user has chosen a layout.
OPEN_OPTIONS = (
    *("result", "pool", "retest", "size", "person", "where", "infection", "only"),
    *("positive", "not_detected", "undecided", "not_retested", "blank_pool"),
    *loading.READING_OPTIONS,
)
# Words of the errors that a missing Se or Sp, and a missing column of results, give.
ERRORS_OF_OMISSION = ("has no default", "no column 'result'")
COMMANDS_WITHOUT_ACCURACY = ("inspect",)
# That of any other mistake.
EXIT_CODE = 2


@contextmanager
def suggesting(command: str, file: Path, source: Source, assay: Assay) -> Iterator[None]:
    """Add suggested commands to the error that a missing column of results, Se or Sp gives."""
    try:
        yield
    except GtorchError as error:
        lines = [""]
        is_omission = any(words in str(error) for words in ERRORS_OF_OMISSION)
        if is_omission and not _has_chosen_layout(source, assay):
            with suppress(GtorchError):
                lines = _suggestion(command, file, source, assay)
        message = f"{error} {lines[0]}".rstrip()
        if len(lines) == 1:
            raise GtorchError(message) from error
        # An error is shown on one line, whatever it holds, so a message of several is printed here.
        for line in [f"Error: {message}", *lines[1:]]:
            print(printable(line), file=sys.stderr)
        raise typer.Exit(EXIT_CODE) from error


def _has_chosen_layout(source: Source, assay: Assay) -> bool:
    other_values = [value for name, value in vars(source).items() if name not in OPEN_OPTIONS]
    return any(other_values) or bool(assay.protocol)


def _suggestion(command: str, file: Path, source: Source, assay: Assay) -> list[str]:
    """Return the lines to add to the error. The first continues the error's own line."""
    typed = {name: value for name, value in typed_options().items() if name != "file"}
    lacks_accuracy = command not in COMMANDS_WITHOUT_ACCURACY and not (assay.se and assay.sp)
    if source.result and not lacks_accuracy:
        return [""]
    guess = _guess(command, file, source, typed)
    if lacks_accuracy:
        typed |= {"se": assay.se or "SE", "sp": assay.sp or "SP"}
    to_fill_in = ", with your test's sensitivity and specificity for SE and SP" if lacks_accuracy else ""

    commands = [_command_line(command, file, interpretation, typed) for interpretation in guess.interpretations]
    if guess.is_certain:
        return [f"From the file's columns, try this{to_fill_in}: {commands[0]}"]
    if not commands:
        return [" ".join(guess.questions)]
    lines = ["The file's columns leave a question.", *guess.questions, f"Then try the command that fits{to_fill_in}."]
    for interpretation, command_line in zip(guess.interpretations, commands, strict=True):
        lines += [f"If {interpretation.assumption}:", f"  {command_line}"]
    return lines


def _guess(command: str, file: Path, source: Source, typed: dict[str, Any]) -> Guess:
    from gtorch.cli.guessing.whole_table import Request, guess_table
    from gtorch.data.multiplex import is_wide_matrix
    from gtorch.io.table import Table

    with collect_diagnostics():  # and drop them, since the command has failed
        table = Table.of(loading.table(file, source, [source.result] if source.result else []))
        if is_wide_matrix(table):
            return Guess([Interpretation({}, "the file is a multiplex matrix")])
        return guess_table(table, Request(command, {name: str(value) for name, value in typed.items()}))


def _command_line(command: str, file: Path, interpretation: Interpretation, typed: dict[str, Any]) -> str:
    """Return a command that can be pasted. What the user typed outranks what was guessed."""
    options = interpretation.options | typed
    options["where"] = [*typed.get("where", []), *interpretation.conditions]
    if "by" in typed and "by" in interpretation.options:
        options["by"] = f"{interpretation.options['by']},{typed['by']}"
    if "size" in typed:
        options.pop("total", None)
    if "formula" in typed:
        options.pop("covariates", None)
    accuracy = {name: options.pop(name) for name in ("se", "sp") if name in options}

    words = ["gtorch", command, str(file)]
    for name, value in (options | accuracy).items():
        if isinstance(value, bool):
            words.append(flag_of(name if value else f"no_{name}"))
            continue
        for repeated_value in value if isinstance(value, list) else [value]:
            words += [flag_of(name), str(repeated_value)]
    return shlex.join(words)
