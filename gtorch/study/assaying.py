"""Simulating tests: one protocol's schedule says who is tested, and another's model says what each test reads."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.protocol_columns import ProtocolColumns, read_protocol_column
from gtorch.data.records import Records, join
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, listed
from gtorch.io.table import Table
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood import accuracy
from gtorch.likelihood.assay_model import AssayModel, plug_in_errors
from gtorch.likelihood.resimulation import describe_simulated_test, seeded_torch
from gtorch.protocol import Protocol, Tests, categories_of, columns_of, overrides, require_same_categories

# Says which of a round's tests read positive, instead of their results being drawn.
Script = Callable[[Records], Flags]

# The latest test, and the stage, of an individual who has had no test yet.
UNTESTED = -1


def true_accuracy(protocol: Protocol, schedule: Protocol, se: Any, sp: Any) -> tuple[Any, Any]:
    """Return Se and Sp: each as given, or else as the protocol holds it, or else as the schedule does."""
    return _first_given(se, protocol.se, schedule.se), _first_given(sp, protocol.sp, schedule.sp)


def _first_given(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


class Assayer:
    """Simulates the tests of the individuals in `people`, as `schedule` asks for them and `protocol` models them.

    Se or Sp may be a list by stage, whose last entry serves for every later stage too.
    """

    def __init__(self, protocol: Protocol, schedule: Protocol, se: Any, sp: Any, people: Table) -> None:
        self.se, self.sp = true_accuracy(protocol, schedule, se, sp)
        # A list by stage goes into the tests' columns, under the name of that column of `Records`.
        self.accuracy_by_stage: dict[str, Floats] = {}
        if isinstance(self.se, list | tuple):
            self.accuracy_by_stage["sensitivity"] = _require_stage_list("sensitivity", self.se)
            self.se = None
        if isinstance(self.sp, list | tuple):
            self.accuracy_by_stage["specificity"] = _require_stage_list("specificity", self.sp)
            self.sp = None
        self.protocol = copy.deepcopy(protocol).to(device="cpu", dtype=torch.float64)
        self.protocol.se = self.se
        self.protocol.sp = self.sp
        self.categories = categories_of(protocol)
        require_same_categories(protocol, schedule)
        self.schedule = schedule
        self.people = people
        self.protocol_columns = ProtocolColumns.of(people, columns_of(protocol))

    def at_stage(self, records: Records, stage: Integers) -> Records:
        """Return the records with the Se and Sp of each test's `stage`, where they are given by stage."""
        columns: dict[str, Any] = {}
        for name, by_stage in self.accuracy_by_stage.items():
            columns[name] = by_stage[stage.clip(max=len(by_stage) - 1)]
        return replace(records, **columns)

    def model(self, records: Records, rows: Integers | None = None) -> AssayModel:
        """Return the true model of these tests.

        `rows` gives each of the records' individuals a row of `people`, where they are not numbered by row.
        """
        protocol_columns = self.protocol_columns if rows is None else self.protocol_columns.take(rows)
        records = replace(records, categories=self.categories)
        model = AssayModel(self.protocol, records, self.se, self.sp, torch.device("cpu"), protocol_columns)
        _require_nothing_estimated(model.estimated)
        return model

    def run(self, statuses: Flags, seed: int, script: Script | None = None) -> Records:
        """Run the schedule on individuals with these statuses. A `script` dictates the results."""
        (records,) = run_schedule([InfectionTests(self, statuses, script)], seed)
        return records


class InfectionTests:
    """One infection's results during one run of a schedule. `rounds` holds the records of each call of `test`."""

    def __init__(self, assayer: Assayer, statuses: Flags, script: Script | None = None) -> None:
        self.assayer = assayer
        self.script = script
        self.rounds: list[Records] = []
        self.assay_names: list[str] = []
        n_tracked = len(statuses) if assayer.accuracy_by_stage else 0
        self.latest_test = np.full(n_tracked, UNTESTED)
        self.latest_stage = np.full(n_tracked, UNTESTED)
        readable_columns = columns_of(assayer.protocol) | columns_of(assayer.schedule)
        self.read_column = partial(read_protocol_column, assayer.people, readable_columns)
        self.lab = Lab(torch.from_numpy(statuses).double(), self.test, self.read_column, measure=self.measure)

    def test(self, lab: Lab, pools: Tensor, assay: str) -> Tensor:
        """Test the `(test, member)` pools, record the results, and return which read positive."""
        members = pools.numpy()
        membership_test, position = np.nonzero(members != EMPTY)
        membership_individual = members[membership_test, position]
        pending = Records.of_assay(
            membership_test, membership_individual, np.zeros(len(pools)), assay, describe_simulated_test
        )
        categories = self.assayer.categories
        pending = replace(pending, categories=categories)
        if self.assayer.accuracy_by_stage:
            pending = self.assayer.at_stage(pending, self._advance_stages(pending))

        if self.script:
            scripted = self.script(pending).astype(np.float64)
            positive_code = len(categories) - 1 if categories else 1
            self.rounds.append(replace(pending, result=scripted * positive_code))
            return torch.from_numpy(scripted == 1)

        protocol = self.assayer.protocol
        tests = self._as_tests(pending, assay)
        with plug_in_errors(protocol, "draw"):
            results = protocol.draw(self.lab, pools, tests).double()
            if results.shape != tests.size.shape:
                raise GtorchError(
                    f"{type(protocol).__name__} must draw one result per test, not the shape {tuple(results.shape)}."
                )
            if categories and not np.isin(results.numpy(), range(len(categories))).all():
                raise GtorchError(
                    f"{type(protocol).__name__} must draw codes from 0 to {len(categories) - 1}, for its categories "
                    f"{listed(categories)}."
                )
            self.rounds.append(replace(pending, result=results.numpy()))
            return protocol.is_positive(results)

    def measure(self, lab: Lab, pools: Tensor, assay: str) -> Tensor:
        """As `test`, but return the results themselves."""
        self.test(lab, pools, assay)
        return torch.from_numpy(self.rounds[-1].result)

    def _advance_stages(self, pending: Records) -> Integers:
        """Return each pending test's stage, and note it as its members' latest.

        A test whose members were all last in the same test is one stage on from that. Any other, such as an array's
        column after its rows, stays at its first member's stage.
        """
        membership_test = pending.membership_test
        membership_individual = pending.membership_individual
        first_member = membership_individual[np.searchsorted(membership_test, np.arange(len(pending)))]
        differs_from_first = self.latest_test[membership_individual] != self.latest_test[first_member][membership_test]
        follows_one_test = np.bincount(membership_test, differs_from_first) == 0
        stage = self.latest_stage[first_member] + follows_one_test

        n_earlier_tests = sum(len(records) for records in self.rounds)
        self.latest_test[membership_individual] = n_earlier_tests + membership_test
        self.latest_stage[membership_individual] = stage[membership_test]
        return stage

    def _as_tests(self, pending: Records, assay: str) -> Tests:
        """Return the pending tests as the protocol sees them, with NaN for their results."""
        sensitivity, specificity, estimates = accuracy.resolve(self.assayer.se, self.assayer.sp, pending)
        _require_nothing_estimated(estimates)
        if assay not in self.assay_names:
            self.assay_names.append(assay)
        size = torch.from_numpy(pending.size).double()
        protocol_columns = self.assayer.protocol_columns
        return Tests(
            size=size,
            result=torch.full_like(size, torch.nan),
            assay=torch.full_like(size, self.assay_names.index(assay), dtype=torch.int64),
            assay_names=tuple(self.assay_names),
            _sensitivity=None if sensitivity is None else torch.from_numpy(sensitivity.value),
            _specificity=None if specificity is None else torch.from_numpy(specificity.value),
            _keys=protocol_columns.keys,
            _means=torch.from_numpy(protocol_columns.means(pending.membership_test, pending.membership_individual)),
        )


def run_schedule(infections: list[InfectionTests], seed: int) -> list[Records]:
    """Run the schedule, and return each infection's results. It follows up a test that is positive for any."""
    first = infections[0]
    schedule = first.assayer.schedule

    def test_for_any(lab: Lab, pools: Tensor, assay: str) -> Tensor:
        return torch.stack([infection.test(lab, pools, assay) for infection in infections]).any(0)

    def measure_highest(lab: Lab, pools: Tensor, assay: str) -> Tensor:
        results = torch.stack([infection.measure(lab, pools, assay) for infection in infections])
        if not first.assayer.categories and not all(infection.rounds[-1].is_binary for infection in infections):
            raise GtorchError("With several infections a test has several readings, so lab.read has none to give.")
        return results.amax(0)

    lab = first.lab
    if len(infections) > 1:
        lab = Lab(first.lab.statuses, test_for_any, first.read_column, measure=measure_highest)
    with seeded_torch(seed), plug_in_errors(schedule, "schedule"):
        schedule.schedule(lab)
    if not first.rounds:
        raise GtorchError(f"{type(schedule).__name__}.schedule ran no tests.")

    records = [replace(join(infection.rounds), describe=describe_by_number) for infection in infections]
    n_individuals = len(lab.statuses)
    tests_per_individual = np.bincount(records[0].membership_individual, minlength=n_individuals)
    if not tests_per_individual.all():
        raise GtorchError(
            f"{type(schedule).__name__}.schedule left some of {n_individuals:,} individuals out of every test."
        )
    _warn_of_undeclared_categories(first.assayer.protocol, records[0])
    return records


def _warn_of_undeclared_categories(protocol: Protocol, records: Records) -> None:
    """Warn if the results look like codes of categories, among which the default takes only 1 as positive."""
    if records.categories or overrides(protocol, "is_positive") or records.is_binary:
        return
    if (records.result == np.round(records.result)).all():
        warn(
            "undeclared_categories",
            f"{type(protocol).__name__} draws results other than 0 and 1, of which only 1 counts as positive.",
            "Declare its `result_categories`, or override `is_positive`.",
        )


def describe_by_number(test: int) -> str:
    """Name a simulated test in a message, counting from 1."""
    return f"test {test + 1}"


def _require_stage_list(name: str, by_stage: Any) -> Floats:
    if not by_stage or not all(isinstance(value, int | float) and 0 < value <= 1 for value in by_stage):
        raise GtorchError(f"A {name} for each stage must be numbers above 0 and at most 1; got {by_stage!r}.")
    return np.array(by_stage, float)


def _require_nothing_estimated(estimates: dict[str, accuracy.Estimate]) -> None:
    if estimates:
        raise GtorchError("To simulate or plan, se and sp must be numbers: the true values.")
