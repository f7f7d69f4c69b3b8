"""Running one protocol's schedule with another's model of a test."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.protocol_columns import Traits, read_trait
from gtorch.data.records import Records, join
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood import accuracy
from gtorch.likelihood.resimulation import seeded_torch
from gtorch.likelihood.test_model import TestModel, plug_in_errors
from gtorch.protocol import Protocol, Tests, columns_of

Script = Callable[[Records], Flags]  # which of a round's tests read positive


def true_accuracy(protocol: Protocol, schedule: Protocol, se: Any, sp: Any) -> list[Any]:
    """Se and Sp as given, or else as either protocol holds them."""
    return [
        next((value for value in values if value is not None), None)
        for values in ((se, protocol.se, schedule.se), (sp, protocol.sp, schedule.sp))
    ]


class Assayer:
    """Se or Sp may be a list by stage. A test is a stage on from the one that all of its members were last in."""

    def __init__(self, protocol: Protocol, schedule: Protocol, se: Any, sp: Any, people: Table) -> None:
        given = dict(zip(("sensitivity", "specificity"), true_accuracy(protocol, schedule, se, sp), strict=True))
        self.staged = {name: _by_stage(name, own) for name, own in given.items() if isinstance(own, list | tuple)}
        self.se, self.sp = (None if name in self.staged else own for name, own in given.items())
        self.protocol = copy.deepcopy(protocol).to(device="cpu", dtype=torch.float64)
        self.protocol.se, self.protocol.sp = self.se, self.sp
        self.schedule, self.people, self.traits = schedule, people, Traits.of(people, columns_of(protocol))

    def at_stage(self, blank: Records, stage: Integers) -> Records:
        rates: dict[str, Any] = {name: own[stage.clip(max=len(own) - 1)] for name, own in self.staged.items()}
        return replace(blank, **rates)

    def model(self, records: Records, rows: Integers | None = None) -> TestModel:
        """`rows` gives each of the records' people's row in the table, where that is not their own number."""
        traits = self.traits if rows is None else self.traits.take(rows)
        model = TestModel(self.protocol, records, self.se, self.sp, torch.device("cpu"), traits)
        _require_known(model.estimated)
        return model

    def tests(self, blank: Records, assays: list[str]) -> Tests:
        *rates, estimates = accuracy.resolve(self.se, self.sp, blank)
        _require_known(estimates)
        assays.extend(set(blank.assay_names) - set(assays))
        size = torch.from_numpy(blank.size).double()
        codes = torch.full_like(size, assays.index(blank.assay_names[0]), dtype=torch.int64)
        se, sp = (torch.from_numpy(rate.value) if isinstance(rate, accuracy.Rate) else None for rate in rates)
        means = torch.from_numpy(self.traits.means(blank.link_test, blank.link_person))
        return Tests(size, size * torch.nan, codes, tuple(assays), se, sp, None, set(), self.traits.keys, means)

    def run(self, statuses: Flags, seed: int, script: Script | None = None) -> Records:
        """With a `script`, the results are its, and not drawn."""
        return run_together([Run(self, statuses, script)], seed)[0]


class Run:
    """One infection's results, as a schedule asks for them."""

    def __init__(self, assayer: Assayer, statuses: Flags, script: Script | None = None) -> None:
        self.assayer, self.script, self.rounds, self.assays = assayer, script, list[Records](), list[str]()
        self.last, self.stages = np.full((2, len(statuses) if assayer.staged else 0), -1)
        self.read = partial(read_trait, assayer.people, columns_of(assayer.protocol) | columns_of(assayer.schedule))
        self.lab = Lab(torch.from_numpy(statuses).double(), self.test, self.read)

    def test(self, lab: Lab, pools: Tensor, assay: str) -> Tensor:
        (row, place), protocol = np.nonzero(pools.numpy() != EMPTY), self.assayer.protocol
        person = pools.numpy()[row, place]
        blank = Records.of_assay(row, person, np.zeros(len(pools)), assay, lambda test: "a simulated test")
        if self.assayer.staged:
            first = person[np.searchsorted(row, np.arange(len(pools)))]
            stage = self.stages[first] + (np.bincount(row, self.last[person] != self.last[first][row]) == 0)
            self.last[person], self.stages[person] = sum(map(len, self.rounds)) + row, stage[row]
            blank = self.assayer.at_stage(blank, stage)
        if self.script:
            self.rounds.append(replace(blank, result=self.script(blank).astype(np.float64)))
            return torch.from_numpy(self.rounds[-1].result == 1)
        tests = self.assayer.tests(blank, self.assays)
        with plug_in_errors(protocol, "draw"):
            result = protocol.draw(self.lab, pools, tests).double()
            if result.shape != tests.size.shape:
                raise GtorchError(
                    f"{type(protocol).__name__} must draw one result per test, not the shape {tuple(result.shape)}."
                )
            self.rounds.append(replace(blank, result=result.numpy()))
            return protocol.is_positive(result)


def run_together(runs: list[Run], seed: int) -> list[Records]:
    """Each infection's results from the same tests. The schedule acts on a test that is positive for any."""
    schedule, first = runs[0].assayer.schedule, runs[0]

    def test(lab: Lab, pools: Tensor, assay: str) -> Tensor:
        return torch.stack([own.test(lab, pools, assay) for own in runs]).any(0)

    with seeded_torch(seed), plug_in_errors(schedule, "schedule"):
        schedule.schedule(first.lab if len(runs) == 1 else Lab(first.lab.statuses, test, first.read))
    if not first.rounds:
        raise GtorchError(f"{type(schedule).__name__}.schedule ran no tests.")
    found, n = (
        [replace(join(own.rounds), describe=lambda test: f"test {test + 1}") for own in runs],
        len(first.lab.statuses),
    )
    if not np.bincount(found[0].link_person, minlength=n).all():
        raise GtorchError(f"{type(schedule).__name__}.schedule left some of {n:,} people out of every test.")
    return found


def _by_stage(name: str, given: Any) -> Any:
    if not given or not all(isinstance(own, int | float) and 0 < own <= 1 for own in given):
        raise GtorchError(f"A {name} for each stage must be numbers above 0 and at most 1; got {given!r}.")
    return np.array(given, float)


def _require_known(estimates: object) -> None:
    if estimates:
        raise GtorchError("To simulate or plan, se and sp must be numbers: the true values.")
