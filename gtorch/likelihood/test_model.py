"""A protocol bound to one data set's tests, with its estimated parameters as one vector."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.distributions import Distribution

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.protocol_columns import Traits
from gtorch.data.records import Records, distinct_rows
from gtorch.errors import GtorchError, listed
from gtorch.likelihood import accuracy
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import LOG_ZERO, to_array, to_tensor
from gtorch.protocol import Protocol, Tests, checked_outcome, log_probability, overrides

# An Se or Sp whose estimate is 1 has an infinite logit. A wall here, at 0.999994, keeps it finite.
LOGIT_WALL = 12.0
RATIO_WALL = 7.0  # the same for two infections' log odds ratio, if nobody has both


@dataclass(frozen=True)
class TestTensors:
    """Some tests' values on the device. Each rate is a pair: its values, and its places among the estimates."""

    size: Tensor
    result: Tensor
    assay: Tensor
    rates: tuple[tuple[Tensor, Tensor] | None, ...]
    membership: Tensor | None
    means: Tensor | None = None
    members: Tensor | None = None


@contextmanager
def plug_in_errors(protocol: Protocol, method: str) -> Iterator[None]:
    """Report a failure inside a plug-in as that plug-in's."""
    try:
        yield
    except GtorchError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise GtorchError(f"{type(protocol).__name__}.{method} failed with {type(error).__name__}: {reason}") from error


@contextmanager
def unvalidated() -> Iterator[None]:
    """torch's argument checks branch on values, which vmap cannot do. They have passed once already."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


class TestModel(torch.nn.Module):
    """Gives the protocol its `Tests`, and evaluates anything at any value of the estimated parameters."""

    __test__ = False

    def __init__(
        self, protocol: Protocol, records: Records, se: Accuracy, sp: Accuracy, device: torch.device, traits: Traits
    ) -> None:
        super().__init__()
        self.traits, self.means = traits, traits.means(records.link_test, records.link_person)
        self.protocol = copy.deepcopy(protocol).to(device=device, dtype=torch.float64)
        self.records, self.device, self.size = records, device, records.size
        self.se, self.sp = (protocol.se if se is None else se), (protocol.sp if sp is None else sp)
        sensitivity, specificity, self.estimated = accuracy.resolve(self.se, self.sp, records)
        self.rates = (sensitivity, specificity)
        counts = np.array([(item.correct, item.of - item.correct) for item in self.estimated.values()], float)
        self.validation = to_tensor(counts.reshape(-1, 2), device)
        starts = np.array([accuracy.start_of(item) for item in self.estimated.values()])
        self.logits = torch.nn.Parameter(to_tensor(starts, device).logit(), requires_grad=bool(self.estimated))
        if records.panel:
            self.log_odds_ratio = torch.nn.Parameter(to_tensor(np.zeros(1), device))
        # The accuracy logits come first, as the module's own parameter, and then two infections' log odds ratio.
        self.shapes = {name: value.shape for name, value in self.named_parameters() if value.requires_grad}
        self.start = torch.cat(
            [self.logits.detach()[:0], *(self.get_parameter(name).detach().flatten() for name in self.shapes)]
        )
        self.vectorised, self.rates_read = True, set[str]()
        rates = [rate.value for rate in self.rates if rate] + ([records.panel.infection] if records.panel else [])
        self.examples, self.kind = distinct_rows([self.size, records.result, records.assay, *rates, *self.means])

    def sheet(self, tests: Integers, membership: Tensor | None = None, people: Integers | None = None) -> TestTensors:
        """For whole blocks, `people` is `(block, member)`."""

        def put(values: Any) -> Tensor:
            return to_tensor(values[tests], self.device)

        rates = tuple((put(rate.value), put(rate.slot)) if rate else None for rate in self.rates)
        means = members = None
        if self.traits.keys:
            means = to_tensor(self.means[:, tests], self.device)
            members = to_tensor(self.traits.values[:, people], self.device) if self.sees_members(people) else None
        size, result, assay = put(self.size).double(), put(self.records.result), put(self.records.assay)
        return TestTensors(size, result, assay, rates, membership, means, members)

    def sees_members(self, people: Integers | None) -> bool:
        whole = overrides(self.protocol, "log_likelihood") or overrides(self.protocol, "log_evidence")
        return people is not None and whole and bool(self.traits.keys)

    def tests(self, sheet: TestTensors) -> Tests:
        def current(rate: tuple[Tensor, Tensor] | None) -> Tensor | None:
            if rate is None or not self.estimated:
                return rate and rate[0]
            return torch.where(rate[1] < 0, rate[0], self.logits.sigmoid()[rate[1]])

        sensitivity, specificity = map(current, sheet.rates)
        own = (sheet.membership, self.rates_read, self.traits.keys, sheet.means, sheet.members)
        return Tests(sheet.size, sheet.result, sheet.assay, self.records.assay_names, sensitivity, specificity, *own)

    def log_likelihood(self, statuses: Tensor, sheet: TestTensors) -> Tensor:
        with plug_in_errors(self.protocol, "log_likelihood"):
            values = self.protocol.log_likelihood(statuses, self.tests(sheet))
        if values.shape != statuses.shape[:-1]:
            raise GtorchError(
                f"{type(self.protocol).__name__}.log_likelihood must return the shape (state, block), here "
                f"{tuple(statuses.shape[:-1])}, not {tuple(values.shape)}. Sum over the tests."
            )
        return values.double().clamp(min=LOG_ZERO)

    def forward(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        return function(*arguments)

    def at(self, parameters: Tensor, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """`function` at each row of `parameters` `(lam, parameter)`, with that row of each argument."""

        def one(vector: Tensor, *rows: Tensor) -> Tensor:
            pieces = vector.split([shape.numel() for shape in self.shapes.values()])
            values = {name: piece.view(shape) for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)}
            return torch.func.functional_call(self, values, (function, *rows))

        with unvalidated():
            if self.vectorised and len(parameters) != 1:
                try:
                    return torch.vmap(one)(parameters, *arguments)
                except (RuntimeError, GtorchError):
                    self.vectorised = False  # the plug-in branches on its parameters
            return torch.stack([one(*rows) for rows in zip(parameters, *arguments, strict=True)])

    def log_validation(self) -> Tensor:
        """The validation studies' log-likelihood."""
        log_rates = torch.nn.functional.logsigmoid(torch.stack([self.logits, -self.logits], -1))
        wall = (self.logits.abs() - LOGIT_WALL).relu().square().sum() / 2
        if self.records.panel:
            wall = wall + (self.log_odds_ratio.abs() - RATIO_WALL).relu().square().sum() / 2
        return (self.validation * log_rates).sum() - wall + self.protocol.log_validation()

    def worse_than_chance(self, logits: Floats) -> Flags:
        """For each row of estimated accuracies `(lam, estimate)`: whether some test has Se + Sp ≤ 1."""
        if None in self.rates:
            return np.zeros(len(logits), bool)
        estimates, tests = expit(logits), self.examples
        rates = [
            np.where(rate.slot[tests] < 0, rate.value[tests], estimates[:, rate.slot[tests]])
            for rate in self.rates
            if rate
        ]
        return np.asarray((rates[0] + rates[1] <= 1).any(-1))

    def reported(self) -> Tensor:
        """The estimated parameters on the scale on which they are reported."""
        return torch.cat([self.logits.sigmoid(), *(value.flatten() for value in self._estimates().values())])

    def _estimates(self) -> dict[str, Tensor]:
        with plug_in_errors(self.protocol, "estimates"):
            found = dict(self.protocol.estimates())
        if plain := [name for name, value in found.items() if not isinstance(value, Tensor)]:
            raise GtorchError(
                f"{type(self.protocol).__name__}.estimates must give tensors made from the parameters, so that they "
                f"have standard errors. {listed(plain)} is not one: use no float() or .item()."
            )
        return found

    def is_probability(self) -> Flags:
        """Which of those reported lie between 0 and 1."""
        own = [
            name in self.protocol.probabilities for name, value in self._estimates().items() for _ in value.flatten()
        ]
        return np.array([True] * len(self.estimated) + own, bool)

    def parameter_names(self) -> list[str]:
        """For each entry of the vector, as it is stored."""
        own = {name.removeprefix("protocol."): shape.numel() for name, shape in self.shapes.items() if name != "logits"}
        return [*self.estimated, *_numbered(own)]

    def reported_names(self) -> list[str]:
        return [*self.estimated, *_numbered({name: value.numel() for name, value in self._estimates().items()})]


def _numbered(sizes: dict[str, int]) -> list[str]:
    return [name if size == 1 else f"{name}[{place}]" for name, size in sizes.items() for place in range(size)]


class CountTable:
    """log P(result | k positive members) for some tests, computed once for each kind of test.

    A test's entry for k is `values()[start[test] + k]`, for k up to its size or `most`.
    """

    def __init__(self, model: TestModel, tests: Integers, most: int | None = None) -> None:
        kinds, local = np.unique(model.kind[tests], return_inverse=True)
        examples = model.examples[kinds]
        lengths = 1 + (model.size[examples] if most is None else np.minimum(model.size[examples], most))
        starts = np.cumsum(lengths) - lengths
        self.model, self.start, self.owner = model, starts[local], np.repeat(examples, lengths)
        self.count = np.arange(lengths.sum()) - np.repeat(starts, lengths)
        self.positives = to_tensor(self.count, model.device).double()
        self.sheet = model.sheet(self.owner)

    def outcome(self) -> Distribution:
        with plug_in_errors(self.model.protocol, "outcome"):
            return checked_outcome(self.model.protocol, self.positives, self.model.tests(self.sheet))

    def values(self) -> Tensor:
        with plug_in_errors(self.model.protocol, "outcome"):
            return log_probability(self.outcome(), self.sheet.result).double().clamp(min=LOG_ZERO)

    def check_results(self) -> None:
        """Refuse a result that the protocol could never give, such as a reading where it expects 0 or 1."""
        outcome, records = self.outcome(), self.model.records
        try:
            support: Any = outcome.support
            readable = to_array(support.check(self.sheet.result).expand(outcome.batch_shape)).astype(bool)
        except (NotImplementedError, AttributeError):
            readable = np.ones(len(self.owner), bool)
        if readable.all():
            readable = to_array(self.values()) < np.inf
        if not readable.all():
            test = int(self.owner[np.argmin(readable)])
            advice = "Continuous readings need a protocol for them, such as 'cycle-threshold'."
            if (code := records.result[test]) <= 0:
                advice = f"If it stands for 'not detected', give not_detected={code:g} (--not-detected {code:g})."
            elif code == np.inf:
                advice += " To take whatever was detected as positive, give not_detected= in place of readings=."
            raise GtorchError(
                f"{type(self.model.protocol).__name__} gives no probability to the result {records.result[test]:g} of "
                f"{records.describe(test)}. {advice}"
            )


def any_positive_tests(model: TestModel) -> Flags:
    """Which tests depend only on whether any member is positive.

    This is read off the protocol's own numbers, so no subclass can claim it falsely. Estimated parameters
    are moved about first: a dilution exponent that starts at 0 does not stay there.
    """
    table = CountTable(model, model.examples)
    table.check_results()
    values = table.values()[None]
    if len(model.start):
        shifts = to_tensor(np.random.default_rng(0).uniform(0.05, 0.5, len(model.start)), model.device)
        values = torch.cat([values, model.at(torch.stack([model.start + shifts, model.start - shifts]), table.values)])
    array = np.nan_to_num(to_array(values))
    changes = (table.count > 1) & (array != np.roll(array, 1, axis=1)).any(axis=0)
    return (np.bincount(model.kind[table.owner], changes) == 0)[model.kind]
