"""From an option's text to the value that the library takes."""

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


def names(text: str | None) -> list[str] | None:
    """A name that holds a comma goes in double quotes, as in a CSV file."""
    if text is None:
        return None
    return [
        name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row if name.strip()
    ]


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise GtorchError(f"{flag} takes numbers such as 0.95, not {text!r}.") from None


def numbers(text: str | None, flag: str) -> list[float] | None:
    return None if text is None else [number(item, flag) for item in text.split(",")]


def _pairs(text: str, flag: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in names(text) or []]
    found = {name.strip(): value.strip() for name, _, value in pairs}
    if not found or "" in found or len(found) < len(pairs):
        raise GtorchError(f"{flag} takes NAME=VALUE,NAME=VALUE, with each name once; got {text!r}.")
    return found


def weights(text: str, flag: str) -> dict[str, float]:
    return {name: number(value, flag) for name, value in _pairs(text, flag).items()}


def coefficients(text: str) -> Any:
    """Several infections' are written `ct:-3,1;ng:-4,0.5`."""
    if ";" in text:
        return {name.strip(): coefficients(own) for name, _, own in (part.partition(":") for part in text.split(";"))}
    return weights(text, "--coef") if "=" in text else numbers(text, "--coef")


def accuracy(text: str | None, flag: str) -> Any:
    if text is None:
        return None
    if "=" in text:
        return {assay: accuracy(value, flag) for assay, value in _pairs(text, flag).items()}
    if counts := re.fullmatch(r"\s*([0-9]+)\s*/\s*([0-9]+)\s*", text):
        return gtorch.Estimate(int(counts[1]), int(counts[2]))
    return gtorch.Estimate() if text.strip().lower() == "estimate" else number(text, flag)


def _literal(text: str) -> Any:
    if re.fullmatch(r"[^:,{]+:[^:,]+(,[^:,]+:[^:,]+)*", text) and "\\" not in text and "://" not in text:
        with suppress(GtorchError):
            return accuracy(text.replace(":", "="), "A protocol's option")
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def protocol(text: str | None) -> "Protocol | None":
    """`name`, or `name:option=value,option=value`. A value may be a list, as in `sizes=9,3,1`.

    Rates by name are written `sensitivity=swab:0.95,urine:estimate`.
    """
    if text is None:
        return None
    name, _, rest = text.partition(":")
    pairs = [item.partition("=") for item in re.split(r",(?=\s*[\w-]+\s*=)", rest) if item.strip()]
    if not all(sign for _, sign, _ in pairs):
        raise GtorchError(f"A protocol's options are written as in dorfman:size=5; got {text!r}.")
    options = {key.strip().replace("-", "_"): _literal(value.strip()) for key, _, value in pairs}
    return gtorch.get_protocol(name.strip(), **options)


def assay(given: Assay) -> dict[str, Any]:
    return {"se": accuracy(given.se, "--se"), "sp": accuracy(given.sp, "--sp"), "protocol": protocol(given.protocol)}


def penalty(given: Penalty) -> dict[str, Any]:
    text = given.penalty_weights
    return vars(given) | {
        "lam": numbers(given.lam, "--lam"),
        "unpenalized": names(given.unpenalized) or (),
        "penalty_weights": text if text in (None, "adaptive") else weights(str(text), "--penalty-weights"),
    }
