"""From an option's text to the value that the library takes. `flag` names the option in an error."""

import ast
import csv
import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gtorch
from gtorch.cli.options import Assay, Penalty
from gtorch.errors import GtorchError

if TYPE_CHECKING:
    from gtorch.protocol import Protocol

# 95/100
VALIDATION_COUNTS = re.compile(r"\s*(?P<correct>[0-9]+)\s*/\s*(?P<total>[0-9]+)\s*")
# swab:0.95,urine:estimate
ACCURACY_BY_ASSAY = re.compile(r"[^:,{]+:[^:,]+(,[^:,]+:[^:,]+)*")
# A comma that is followed by NAME=. The other commas belong to a list, as in sizes=9,3,1.
COMMA_BETWEEN_OPTIONS = re.compile(r",(?=\s*[\w-]+\s*=)")


def names(text: str | None) -> list[str] | None:
    """Parse `a,b,c`. A name that holds a comma goes in double quotes, as in a CSV file."""
    if text is None:
        return None
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    cells = [cell.strip() for row in rows for cell in row]
    return [cell for cell in cells if cell]


def number(text: str, flag: str) -> float:
    """Parse one number."""
    try:
        return float(text)
    except ValueError:
        raise GtorchError(f"{flag} takes numbers such as 0.95, not {text!r}.") from None


def numbers(text: str | None, flag: str) -> list[float] | None:
    """Parse `1,2.5,3`."""
    if text is None:
        return None
    return [number(part, flag) for part in text.split(",")]


def _assignments(text: str, flag: str) -> dict[str, str]:
    """Parse `a=x,b=y`, and leave the values as text."""
    assignments = names(text) or []
    values = {}
    for assignment in assignments:
        name, _, value = assignment.rpartition("=")  # a term's name may hold "=", as bs(age, df=4) does
        values[name.strip()] = value.strip()
    if not values or "" in values or len(values) < len(assignments):
        raise GtorchError(f"{flag} takes NAME=VALUE,NAME=VALUE, with each name once; got {text!r}.")
    return values


def weights(text: str, flag: str) -> dict[str, float]:
    """Parse `a=1,b=-0.5`."""
    return {name: number(value, flag) for name, value in _assignments(text, flag).items()}


def coefficients(text: str) -> Any:
    """Parse `-3,1`, `Intercept=-3,age=1`, or for several infections `ct:-3,1;ng:-4,0.5`."""
    if ";" in text:
        by_infection = {}
        for part in text.split(";"):
            infection, _, values = part.partition(":")
            by_infection[infection.strip()] = coefficients(values)
        return by_infection
    if "=" in text:
        return weights(text, "--coef")
    return numbers(text, "--coef")


def accuracy(text: str | None, flag: str) -> Any:
    """Parse a sensitivity or a specificity: `0.95`, `estimate`, `95/100`, or these by assay as `pool=X,retest=Y`."""
    if text is None:
        return None
    if "=" in text:
        return {name: accuracy(value, flag) for name, value in _assignments(text, flag).items()}
    counts = VALIDATION_COUNTS.fullmatch(text)
    if counts:
        return gtorch.Estimate(int(counts["correct"]), int(counts["total"]))
    if text.strip().lower() == "estimate":
        return gtorch.Estimate()
    return number(text, flag)


def protocol(text: str | None) -> "Protocol | None":
    """Parse `name`, or `name:option=value,option=value`.

    A value may be a list, as in `sizes=9,3,1`, or accuracies by assay, as in `sensitivity=swab:0.95,urine:estimate`.
    """
    if text is None:
        return None
    name, _, options_text = text.partition(":")
    options = {}
    for assignment in COMMA_BETWEEN_OPTIONS.split(options_text):
        if not assignment.strip():
            continue
        if "=" not in assignment:
            raise GtorchError(f"A protocol's options are written as in dorfman:size=5; got {text!r}.")
        option, _, value = assignment.partition("=")
        options[option.strip().replace("-", "_")] = _protocol_option(value.strip())
    return gtorch.get_protocol(name.strip(), **options)


def _protocol_option(text: str) -> Any:
    """Parse an option's value as accuracies by assay, or else as a Python literal, or else leave it as text."""
    is_path_or_url = "\\" in text or "://" in text
    if ACCURACY_BY_ASSAY.fullmatch(text) and not is_path_or_url:
        with suppress(GtorchError):
            return accuracy(text.replace(":", "="), "A protocol's option")
    literal = text.capitalize() if text.lower() in ("true", "false", "none") else text
    try:
        return ast.literal_eval(literal)
    except (ValueError, SyntaxError):
        return text


def assay(options: Assay) -> dict[str, Any]:
    """Return the keyword arguments `se`, `sp` and `protocol`."""
    return {
        "se": accuracy(options.se, "--se"),
        "sp": accuracy(options.sp, "--sp"),
        "protocol": protocol(options.protocol),
    }


def penalty(options: Penalty) -> dict[str, Any]:
    """Return the keyword arguments of `gtorch.fit` that the group `Penalty` holds."""
    arguments = dict(vars(options))
    arguments["lam"] = numbers(options.lam, "--lam")
    arguments["unpenalized"] = names(options.unpenalized) or ()
    if options.penalty_weights is not None and options.penalty_weights != "adaptive":
        arguments["penalty_weights"] = weights(options.penalty_weights, "--penalty-weights")
    return arguments
