"""Sensitivity (Se) and specificity (Sp): known, by assay, from the tests' columns, or to be estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.names import for_infection, match

# The `slot` of a test whose Se or Sp is known.
KNOWN = -1

# An estimate starts as if its validation study had two more specimens, 90% of them read correctly. That keeps the
# start away from 0 and 1, and gives one where there is no validation study.
PSEUDO_SPECIMENS = 2
PSEUDO_CORRECT = 1.8


@dataclass(frozen=True)
class Estimate:
    """A sensitivity or specificity to estimate with the regression, and its validation study if there is one.

    The validation study adds ``correct · log a + (of − correct) · log(1 − a)`` to the log-likelihood, where ``a`` is
    the Se or Sp.

    Parameters
    ----------
    correct : int, default 0
        How many validation specimens were read correctly: as positive for Se, and as negative for Sp.
    of : int, default 0
        How many validation specimens there were: known positives for Se, and known negatives for Sp.

    Examples
    --------
    >>> gtorch.Estimate(95, of=100)  # pass it as `se=` or `sp=`
    Estimate(correct=95, of=100)
    """

    correct: int = 0
    of: int = 0

    def __post_init__(self) -> None:
        are_whole = all(isinstance(count, Real) and float(count).is_integer() for count in (self.correct, self.of))
        if not are_whole or not 0 <= self.correct <= self.of:
            raise GtorchError(
                f"Validation counts must be whole, with 0 ≤ correct ≤ of; got {self.correct} of {self.of}."
            )


# An Se or Sp as a user gives it. A mapping is by assay, by infection, or by "infection/assay".
Accuracy = float | Estimate | Mapping[str, Any] | None


@dataclass(frozen=True)
class AccuracyByTest:
    """The sensitivity, or the specificity, of every test.

    `value` `(test,)` is the known value, or the starting value of an estimated one. `slot` `(test,)` is the index of
    the test's parameter among the estimates, or `KNOWN`.
    """

    value: Floats
    slot: Integers


class ResolvedAccuracy(NamedTuple):
    """Every test's Se and Sp (None if given nowhere), and the estimates that were asked for, by name."""

    sensitivity: AccuracyByTest | None
    specificity: AccuracyByTest | None
    estimates: dict[str, Estimate]


def starting_value(estimate: Estimate) -> float:
    """Return an estimate's starting value: its validation study's proportion correct, shrunk a little toward 0.9."""
    return (estimate.correct + PSEUDO_CORRECT) / (estimate.of + PSEUDO_SPECIMENS)


def resolve(se: Accuracy, sp: Accuracy, records: Records) -> ResolvedAccuracy:
    """Work out each test's Se and Sp from the arguments, or else from the tests' columns."""
    if records.multiplex:
        return _resolve_multiplex(se, sp, records)
    estimates: dict[str, Estimate] = {}
    sensitivity = _resolve_one("se", se, records.sensitivity, records, estimates)
    specificity = _resolve_one("sp", sp, records.specificity, records, estimates)
    if sensitivity and specificity:
        _require_better_than_chance(sensitivity.value, specificity.value, records)
    return ResolvedAccuracy(sensitivity, specificity, estimates)


def _resolve_one(
    label: str, accuracy: Accuracy, column: Floats, records: Records, estimates: dict[str, Estimate]
) -> AccuracyByTest | None:
    """Resolve Se or Sp, as `label` says, and add any estimates to `estimates`. `column` is the tests' column of it."""
    slot = np.full(len(records), KNOWN)
    has_column = not np.isnan(column).all()
    if accuracy is None:
        if not has_column:
            return None
        _require_valid_column(label, column, records)
        return AccuracyByTest(column, slot)
    if has_column:
        warn("accuracy_column_replaced", f"The {label} given replaces the tests' own {label!r} column.")

    value = np.empty(len(records))
    for name, (entry, tests) in _entries_by_assay(label, accuracy, records).items():
        if isinstance(entry, Estimate):
            slot[tests] = len(estimates)
            estimates[name] = entry
            value[tests] = starting_value(entry)
        else:
            value[tests] = _require_probability(name, entry)
    return AccuracyByTest(value, slot)


def _entries_by_assay(label: str, accuracy: Accuracy, records: Records) -> dict[str, tuple[Any, Flags | slice]]:
    """Return each separate Se or Sp under its name, such as `se[retest]`, with the tests to which it applies."""
    if not isinstance(accuracy, Mapping):
        return {label: (accuracy, slice(None))}
    entries: dict[str, tuple[Any, Flags | slice]] = {}
    for code, assay in enumerate(records.assay_names):
        matching_keys = match(assay, accuracy)
        if not matching_keys:
            raise GtorchError(
                f"{label} has no value for the assay {assay!r}. The assays are {listed(records.assay_names)}."
            )
        entries[f"{label}[{assay}]"] = (accuracy[matching_keys[0]], records.assay == code)
    return entries


def _require_probability(label: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise GtorchError(
            f"{label} must be a number above 0 and at most 1 (0.95, not 95), or an Estimate; got {value!r}."
        )
    return float(value)


def _require_valid_column(label: str, column: Floats, records: Records) -> None:
    is_valid = (column > 0) & (column <= 1)
    if not is_valid.all():
        test = int(np.argmin(is_valid))
        raise GtorchError(
            f"{label} must be above 0 and at most 1, but for {records.describe(test)} it is {column[test]}."
        )


def _require_better_than_chance(sensitivity: Floats, specificity: Floats, records: Records) -> None:
    is_uninformative = sensitivity + specificity <= 1
    if is_uninformative.any():
        test = int(np.argmax(is_uninformative))
        assay = records.assay_names[records.assay[test]]
        raise GtorchError(
            f"Se + Sp must exceed 1, or the test is no better than chance. For {records.describe(test)} "
            f"(assay {assay!r}) they are {sensitivity[test]:g} and {specificity[test]:g}."
        )


def of_infection(accuracy: Any, name: str, names: Sequence[str]) -> Any:
    """Return the part of an Se or Sp that applies to the infection `name`, one of `names`.

    A mapping may be by infection, by "infection/assay", or by assay alone.
    """
    if not isinstance(accuracy, Mapping):
        return accuracy
    infections_of_key = {key: match(str(key), names) or match(str(key).rpartition("/")[0], names) for key in accuracy}
    if not any(infections_of_key.values()):
        return accuracy  # it is by assay alone

    unknown_keys = [key for key, infections in infections_of_key.items() if not infections]
    if unknown_keys:
        raise GtorchError(f"An Se or Sp is given for {listed(unknown_keys)}, but the infections are {listed(names)}.")

    by_text = {str(key): entry for key, entry in accuracy.items()}
    matching_keys = match(name, by_text)
    if matching_keys:
        return by_text[matching_keys[0]]

    by_assay = {
        str(key).rpartition("/")[2]: accuracy[key]
        for key, infections in infections_of_key.items()
        if infections == [name]
    }
    if not by_assay:
        raise GtorchError(f"An Se or Sp is given by infection, but not for {name!r}.")
    return by_assay


def _resolve_multiplex(se: Accuracy, sp: Accuracy, records: Records) -> ResolvedAccuracy:
    """Resolve each infection's tests by themselves, and number the estimates across the infections."""
    assert records.multiplex
    names = records.multiplex.names
    n_tests = len(records)
    sensitivity: AccuracyByTest | None = AccuracyByTest(np.empty(n_tests), np.empty(n_tests, np.int64))
    specificity: AccuracyByTest | None = AccuracyByTest(np.empty(n_tests), np.empty(n_tests, np.int64))
    estimates: dict[str, Estimate] = {}
    for code, name in enumerate(names):
        tests = records.multiplex.infection == code
        infection_records = records.of_infection(name).with_used_assays()
        resolved = resolve(of_infection(se, name, names), of_infection(sp, name, names), infection_records)
        sensitivity = _fill_in(sensitivity, tests, resolved.sensitivity, first_slot=len(estimates))
        specificity = _fill_in(specificity, tests, resolved.specificity, first_slot=len(estimates))
        for key, estimate in resolved.estimates.items():
            estimates[for_infection(name, key)] = estimate
    return ResolvedAccuracy(sensitivity, specificity, estimates)


def _fill_in(
    combined: AccuracyByTest | None, tests: Flags, part: AccuracyByTest | None, first_slot: int
) -> AccuracyByTest | None:
    """Write one infection's Se or Sp into that of all tests. If any infection has none, there is none."""
    if combined is None or part is None:
        return None
    combined.value[tests] = part.value
    combined.slot[tests] = np.where(part.slot == KNOWN, KNOWN, part.slot + first_slot)
    return combined


def describe_accuracy(accuracy: Accuracy, column: Floats) -> str:
    """Return an Se or Sp in words. `column` is the tests' column of it, which is NaN if they have none."""
    if isinstance(accuracy, Mapping):
        return ", ".join(f"{assay} {describe_accuracy(entry, column)}" for assay, entry in accuracy.items())
    if isinstance(accuracy, Estimate):
        return f"estimated, with validation {accuracy.correct}/{accuracy.of}" if accuracy.of else "estimated"
    if accuracy is not None:
        return f"{accuracy:g}"
    if np.isnan(column).all():
        return ""
    if np.ptp(column):
        return f"{column.min():g} to {column.max():g} (from the tests)"
    return f"{column.min():g} (from the tests)"
