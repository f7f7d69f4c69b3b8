"""Sensitivity and specificity: known, by assay, from the tests' own columns, or to be estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.records import Records
from gtorch.errors import GtorchError, listed, warn
from gtorch.names import for_infection, match


@dataclass(frozen=True)
class Estimate:
    """An Se or Sp to estimate with the regression. `Estimate(95, of=100)` adds a validation study.

    For Se, that is 95 positive results from 100 known positives; for Sp, negatives from known negatives.
    """

    correct: int = 0
    of: int = 0

    def __post_init__(self) -> None:
        whole = all(isinstance(count, Real) and float(count).is_integer() for count in (self.correct, self.of))
        if not whole or not 0 <= self.correct <= self.of:
            raise GtorchError(
                f"Validation counts must be whole, with 0 ≤ correct ≤ of; got {self.correct} of {self.of}."
            )


Accuracy = float | Estimate | Mapping[str, Any] | None


@dataclass(frozen=True)
class Rate:
    """Se or Sp by test: a value (the starting one, if estimated), and its place among the estimates or -1."""

    value: Floats
    slot: Integers


def start_of(estimate: Estimate) -> float:
    """The validation study's rate, drawn a little toward 0.9."""
    return (estimate.correct + 1.8) / (estimate.of + 2)


def _checked(value: Any, label: str) -> float | Estimate:
    if isinstance(value, Estimate):
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise GtorchError(
            f"{label} must be a number above 0 and at most 1 (0.95, not 95), or an Estimate; got {value!r}."
        )
    return float(value)


def _rate(label: str, given: Accuracy, own: Floats, records: Records, estimates: dict[str, Estimate]) -> Rate | None:
    slot = np.full(len(records), -1)
    if given is None:
        if np.isnan(own).all():
            return None
        bad = ~((own > 0) & (own <= 1))
        if bad.any():
            test = int(np.argmax(bad))
            raise GtorchError(
                f"{label} must be above 0 and at most 1, but for {records.describe(test)} it is {own[test]}."
            )
        return Rate(own, slot)
    if not np.isnan(own).all():
        warn(f"The {label} given replaces the tests' own {label!r} column.")
    parts: dict[str, tuple[Any, Any]] = {label: (given, slice(None))}
    if isinstance(given, Mapping):
        parts = {}
        for code, assay in enumerate(records.assay_names):
            found = match(assay, given)
            if not found:
                raise GtorchError(
                    f"{label} has no value for the assay {assay!r}. The assays are {listed(records.assay_names)}."
                )
            parts[f"{label}[{assay}]"] = (given[found[0]], records.assay == code)
    value = np.empty(len(records))
    for name, (entry, tests) in parts.items():
        entry = _checked(entry, name)
        if isinstance(entry, Estimate):
            slot[tests], estimates[name] = len(estimates), entry
        value[tests] = start_of(entry) if isinstance(entry, Estimate) else entry
    return Rate(value, slot)


def resolve(se: Accuracy, sp: Accuracy, records: Records) -> tuple[Rate | None, Rate | None, dict[str, Estimate]]:
    """Each test's Se and Sp (None if not given), and the estimates asked for, by name."""
    estimates: dict[str, Estimate] = {}
    if records.panel:
        return _by_infection(se, sp, records)
    sensitivity = _rate("se", se, records.sensitivity, records, estimates)
    specificity = _rate("sp", sp, records.specificity, records, estimates)
    if sensitivity and specificity:
        useless = sensitivity.value + specificity.value <= 1
        if useless.any():
            test = int(np.argmax(useless))
            raise GtorchError(
                f"Se + Sp must exceed 1, or the test is no better than chance. For {records.describe(test)} "
                f"(assay {records.assay_names[records.assay[test]]!r}) they are {sensitivity.value[test]:g} "
                f"and {specificity.value[test]:g}."
            )
    return sensitivity, specificity, estimates


def of_infection(given: Any, name: str, names: Sequence[str]) -> Any:
    """One infection's part of an Se or Sp. A mapping may be by infection, by "infection/assay", or by assay alone."""
    if not isinstance(given, Mapping):
        return given
    heads = {key: match(str(key), names) or match(str(key).rpartition("/")[0], names) for key in given}
    if not any(heads.values()):
        return given
    if strangers := [key for key, head in heads.items() if not head]:
        raise GtorchError(f"An Se or Sp is given for {listed(strangers)}, but the infections are {listed(names)}.")
    if whole := match(name, map(str, given)):
        return {str(key): own for key, own in given.items()}[whole[0]]
    if own := {str(key).rpartition("/")[2]: given[key] for key, head in heads.items() if head == [name]}:
        return own
    raise GtorchError(f"An Se or Sp is given by infection, but not for {name!r}.")


def _by_infection(se: Accuracy, sp: Accuracy, records: Records) -> tuple[Rate | None, Rate | None, dict[str, Estimate]]:
    assert records.panel
    names, estimates = records.panel.names, dict[str, Estimate]()
    rates: list[Rate | None] = [Rate(np.empty(len(records)), np.empty(len(records), np.int64)) for _ in range(2)]
    for code, name in enumerate(names):
        own, tests = records.of_infection(name).with_used_assays(), records.panel.infection == code
        found = resolve(of_infection(se, name, names), of_infection(sp, name, names), own)
        for place, part in enumerate(found[:2]):
            if part is None or (whole := rates[place]) is None:
                rates[place] = None
            else:
                whole.value[tests], whole.slot[tests] = part.value, part.slot + (part.slot >= 0) * len(estimates)
        estimates |= {for_infection(name, key): value for key, value in found[2].items()}
    return rates[0], rates[1], estimates


def describe_accuracy(given: Accuracy, own: Floats) -> str:
    """Se or Sp in words. `own` is the tests' column."""
    if isinstance(given, Mapping):
        return ", ".join(f"{assay} {describe_accuracy(value, own)}" for assay, value in given.items())
    if isinstance(given, Estimate):
        return f"estimated, with validation {given.correct}/{given.of}" if given.of else "estimated"
    if given is not None:
        return f"{given:g}"
    if np.isnan(own).all():
        return ""
    return f"{own.min():g}" + (f" to {own.max():g}" if np.ptp(own) else "") + " (from the tests)"
