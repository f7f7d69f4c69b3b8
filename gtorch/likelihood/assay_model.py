"""The assay model: a protocol bound to one data set, with its estimated parameters as one vector."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.distributions import Categorical, Distribution

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.protocol_columns import ProtocolColumns
from gtorch.data.records import Records, distinct_rows
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError, is_out_of_device_memory, listed
from gtorch.likelihood import accuracy
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.categories import check_categories
from gtorch.likelihood.numerics import LOG_ZERO, to_array, to_tensor
from gtorch.protocol import Protocol, Tests, categories_of, checked_outcome, log_probability, overrides

# An Se or Sp whose estimate is 1 has an infinite logit. A quadratic penalty beyond this, at 0.999994, keeps it finite.
LOGIT_WALL = 12.0
# The same for two infections' log odds ratio, which is infinite if nobody has both.
RATIO_WALL = 7.0


class AccuracyTensors(NamedTuple):
    """Se or Sp by test: its value if it is known, and otherwise its position among the estimates, which is then ≥ 0."""

    value: Tensor
    position: Tensor


@dataclass(frozen=True)
class TestTensors:
    """What is fixed about some tests, on the device. `AssayModel.tests` adds the current estimates, to make `Tests`.

    `accuracies` holds Se and then Sp, each None if it was not given. `means` and `members` are the values of the
    columns that the protocol reads: by test, and by member of each block.
    """

    __test__ = False  # not a class for pytest to collect

    size: Tensor
    result: Tensor
    assay: Tensor
    accuracies: tuple[AccuracyTensors | None, ...]
    membership: Tensor | None
    means: Tensor | None = None
    members: Tensor | None = None


@contextmanager
def plug_in_errors(protocol: Protocol, method: str) -> Iterator[None]:
    """Report a failure inside a protocol's method as that protocol's."""
    try:
        yield
    except GtorchError:
        raise
    except Exception as error:
        if is_out_of_device_memory(error):
            raise
        reason = " ".join(str(error).split())[:300]
        raise GtorchError(f"{type(protocol).__name__}.{method} failed with {type(error).__name__}: {reason}") from error


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off torch.distributions' argument checks. They branch on values, which vmap cannot do."""
    was_validating = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(was_validating)


class AssayModel(torch.nn.Module):
    """P(results | statuses) for one data set, as a function of the parameters `ParameterLayout.assay_model`.

    It holds its own copy of the protocol. The estimated parameters are its `nn.Parameter`s: the logits of Se and Sp,
    two infections' log odds ratio, and the protocol's own, in that order. `at` evaluates anything at other values.

    Attributes
    ----------
    start
        The parameters' starting values, as one vector.
    estimated
        The estimated Se and Sp by name, with their validation counts.
    rates
        Se and Sp by test, each None if it was not given. `accuracies_read` says which the protocol has used.
    size
        Each test's number of members.
    kind, examples
        Tests are of one kind if the protocol cannot tell them apart. These are each test's kind, and a test of each.
    """

    _recorded_tables: list[Tensor] | None = None

    def __init__(
        self,
        protocol: Protocol,
        records: Records,
        se: Accuracy,
        sp: Accuracy,
        device: torch.device,
        protocol_columns: ProtocolColumns,
    ) -> None:
        super().__init__()
        self.protocol = copy.deepcopy(protocol).to(device=device, dtype=torch.float64)
        if records.categories and not categories_of(protocol):
            self.protocol.result_categories = records.categories  # so that `is_positive` knows what each code means
        self.records = records
        self.device = device
        self.size = records.size
        self.protocol_columns = protocol_columns
        self.means = protocol_columns.means(records.membership_test, records.membership_individual)

        self.se = protocol.se if se is None else se
        self.sp = protocol.sp if sp is None else sp
        sensitivity, specificity, self.estimated = accuracy.resolve(self.se, self.sp, records)
        self.accuracies = (sensitivity, specificity)
        self.accuracies_read: set[str] = set()
        right_and_wrong = [(estimate.correct, estimate.of - estimate.correct) for estimate in self.estimated.values()]
        self.validation = to_tensor(np.array(right_and_wrong, float).reshape(-1, 2), device)

        starting_rates = np.array([accuracy.starting_value(estimate) for estimate in self.estimated.values()])
        self.logits = torch.nn.Parameter(to_tensor(starting_rates, device).logit(), requires_grad=bool(self.estimated))
        if records.multiplex:
            self.log_odds_ratio = torch.nn.Parameter(to_tensor(np.zeros(1), device))
        # torch lists a module's own parameters before its submodules', which gives the order above.
        self.shapes = {name: value.shape for name, value in self.named_parameters() if value.requires_grad}
        starting_values = [self.get_parameter(name).detach().flatten() for name in self.shapes]
        self.start = torch.cat([self.logits.detach()[:0], *starting_values])
        self.suits_vmap = True

        test_features = [self.size, records.result, records.assay, *(rate.value for rate in self.accuracies if rate)]
        if records.multiplex:
            test_features.append(records.multiplex.infection)
        self.examples, self.kind = distinct_rows([*test_features, *self.means])
        check_categories(protocol, records.categories, lambda: CountTable(self, self.examples[:1], most=1).outcome())

    def test_tensors(
        self, tests: Integers, membership: Tensor | None = None, members: Integers | None = None
    ) -> TestTensors:
        """Return these tests' values on the device. For whole blocks, `members` is `(block, member)`."""

        def of_tests(values: Any) -> Tensor:
            return to_tensor(values[tests], self.device)

        accuracies = [
            AccuracyTensors(of_tests(rate.value), of_tests(rate.slot)) if rate else None for rate in self.accuracies
        ]
        return TestTensors(
            size=of_tests(self.size).double(),
            result=of_tests(self.records.result),
            assay=of_tests(self.records.assay),
            accuracies=tuple(accuracies),
            membership=membership,
            means=to_tensor(self.means[:, tests], self.device) if self.protocol_columns.keys else None,
            members=to_tensor(self.protocol_columns.values[:, members], self.device)
            if self.sees_members(members)
            else None,
        )

    def sees_members(self, members: Integers | None) -> bool:
        """Whether the protocol can read each of these members' own columns."""
        sees_blocks = overrides(self.protocol, "log_likelihood") or overrides(self.protocol, "log_evidence")
        return members is not None and sees_blocks and bool(self.protocol_columns.keys)

    def tests(self, tensors: TestTensors) -> Tests:
        """Return what the protocol's methods are given, with Se and Sp as they now stand."""
        sensitivity, specificity = (self._current_accuracy(rate) for rate in tensors.accuracies)
        return Tests(
            tensors.size,
            tensors.result,
            tensors.assay,
            self.records.assay_names,
            sensitivity,
            specificity,
            tensors.membership,
            self.accuracies_read,
            self.protocol_columns.keys,
            tensors.means,
            tensors.members,
        )

    def _current_accuracy(self, rate: AccuracyTensors | None) -> Tensor | None:
        if rate is None:
            return None
        if not self.estimated:
            return rate.value
        return torch.where(rate.position < 0, rate.value, self.logits.sigmoid()[rate.position])

    def log_likelihood(self, statuses: Tensor, tensors: TestTensors) -> Tensor:
        """Return log P(each block's results | its statuses): `(state, block, member)` to `(state, block)`."""
        with plug_in_errors(self.protocol, "log_likelihood"):
            log_likelihood = self.protocol.log_likelihood(statuses, self.tests(tensors))
        if log_likelihood.shape != statuses.shape[:-1]:
            raise GtorchError(
                f"{type(self.protocol).__name__}.log_likelihood must return the shape (state, block), here "
                f"{tuple(statuses.shape[:-1])}, not {tuple(log_likelihood.shape)}. Sum over the tests."
            )
        return self.recorded(log_likelihood.double().clamp(min=LOG_ZERO))

    @contextmanager
    def recording(self) -> Iterator[list[Tensor]]:
        """Yield a list that gathers each table of log P(results | statuses) that is computed meanwhile."""
        self._recorded_tables = []
        try:
            yield self._recorded_tables
        finally:
            self._recorded_tables = None

    def recorded(self, table: Tensor) -> Tensor:
        """Return a table of log probabilities as it is, and keep it if they are being recorded."""
        if self._recorded_tables is not None:
            self._recorded_tables.append(table)
        return table

    def forward(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Call the function. `at` goes through here, since torch swaps parameters only for a module's own call."""
        return function(*arguments)

    def at(self, parameters: Tensor, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """Return `function` at each row of `parameters` `(point, parameter)`, given that row of each argument."""

        def at_one_point(vector: Tensor, *argument_rows: Tensor) -> Tensor:
            parts = vector.split([shape.numel() for shape in self.shapes.values()])
            values = {name: part.view(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
            return torch.func.functional_call(self, values, (function, *argument_rows))

        with unvalidated():  # the checks passed at the starting values
            if self.suits_vmap and len(parameters) != 1:
                try:
                    return torch.vmap(at_one_point)(parameters, *arguments)
                except (RuntimeError, GtorchError):
                    self.suits_vmap = False  # the protocol branches on its parameters
            return torch.stack([at_one_point(*rows) for rows in zip(parameters, *arguments, strict=True)])

    def log_validation(self) -> Tensor:
        """Return the validation studies' binomial log-likelihood, with the walls and the protocol's outside data."""
        log_right_and_wrong = torch.nn.functional.logsigmoid(torch.stack([self.logits, -self.logits], -1))
        walls = _wall(self.logits, LOGIT_WALL)
        if self.records.multiplex:
            walls = walls + _wall(self.log_odds_ratio, RATIO_WALL)
        return (self.validation * log_right_and_wrong).sum() - walls + self.protocol.log_validation()

    def worse_than_chance(self, logits: Floats) -> Flags:
        """For each row of estimated accuracies' logits `(point, estimate)`: whether some test has Se + Sp ≤ 1."""
        if None in self.accuracies:
            return np.zeros(len(logits), bool)
        estimates = expit(logits)
        se_plus_sp = np.zeros((len(logits), len(self.examples)))
        for rate in filter(None, self.accuracies):
            position = rate.slot[self.examples]
            se_plus_sp += np.where(position < 0, rate.value[self.examples], estimates[:, position])
        return np.asarray((se_plus_sp <= 1).any(-1))

    def reported(self) -> Tensor:
        """Return the estimated Se, Sp and protocol parameters, on the scale on which they are reported."""
        return torch.cat([self.logits.sigmoid(), *(value.flatten() for value in self._protocol_estimates().values())])

    def reported_names(self) -> list[str]:
        sizes = {name: value.numel() for name, value in self._protocol_estimates().items()}
        return [*self.estimated, *_entry_names(sizes)]

    def is_probability(self) -> Flags:
        """Return which of those reported lie between 0 and 1."""
        flags = [True] * len(self.estimated)
        for name, value in self._protocol_estimates().items():
            flags += [name in self.protocol.probabilities] * value.numel()
        return np.array(flags, bool)

    def parameter_names(self) -> list[str]:
        """Return a name for each entry of the vector, as it is stored."""
        sizes = {name.removeprefix("protocol."): shape.numel() for name, shape in self.shapes.items()}
        if self.estimated:
            del sizes["logits"]
        return [*self.estimated, *_entry_names(sizes)]

    def _protocol_estimates(self) -> dict[str, Tensor]:
        with plug_in_errors(self.protocol, "estimates"):
            estimates = dict(self.protocol.estimates())
        not_tensors = [name for name, value in estimates.items() if not isinstance(value, Tensor)]
        if not_tensors:
            raise GtorchError(
                f"{type(self.protocol).__name__}.estimates must give tensors made from the parameters, so that they "
                f"have standard errors. {listed(not_tensors)} is not one: use no float() or .item()."
            )
        return estimates


def _wall(values: Tensor, limit: float) -> Tensor:
    return (values.abs() - limit).relu().square().sum() / 2


def _entry_names(sizes: dict[str, int]) -> list[str]:
    """From each tensor's name and number of entries to a name for every entry."""
    return [name if size == 1 else f"{name}[{entry}]" for name, size in sizes.items() for entry in range(size)]


class CountTable:
    """log P(result | k positive members) for some tests, computed once for each kind of test.

    A test's entry for k is `values()[start[test] + k]`, for k up to its size, or up to `most`. By entry, `count` is k
    and `owner` is a test of that kind.
    """

    def __init__(self, model: AssayModel, tests: Integers, most: int | None = None) -> None:
        kinds, kind_of_test = np.unique(model.kind[tests], return_inverse=True)
        examples = model.examples[kinds]
        largest_count = model.size[examples] if most is None else np.minimum(model.size[examples], most)
        n_entries = largest_count + 1
        first_entry = np.cumsum(n_entries) - n_entries
        self.model = model
        self.start = first_entry[kind_of_test]
        self.owner = np.repeat(examples, n_entries)
        self.count = np.arange(n_entries.sum()) - np.repeat(first_entry, n_entries)
        self.positives = to_tensor(self.count, model.device).double()
        self.tensors = model.test_tensors(self.owner)

    def outcome(self) -> Distribution:
        with plug_in_errors(self.model.protocol, "outcome"):
            return checked_outcome(self.model.protocol, self.positives, self.model.tests(self.tensors))

    def values(self) -> Tensor:
        return self._values_of(self.outcome())

    def _values_of(self, outcome: Distribution) -> Tensor:
        with plug_in_errors(self.model.protocol, "outcome"):
            table = log_probability(outcome, self.tensors.result).double().clamp(min=LOG_ZERO)
        return self.model.recorded(table)

    def check_results(self) -> Tensor:
        """Return `values`, but refuse a result that the protocol could never give, such as a reading for a 0 or 1."""
        outcome = self.outcome()
        self._warn_of_binary_codes(outcome)
        is_possible = self._in_support(outcome)
        if is_possible.all():
            values = self._values_of(outcome)
            is_possible = to_array(values) < np.inf
            if is_possible.all():
                return values
        records = self.model.records
        test = int(self.owner[np.argmin(is_possible)])
        result = records.result[test]
        advice = "Continuous readings need a protocol for them, such as 'cycle-threshold'."
        if result <= 0:
            advice = f"If it stands for 'not detected', give not_detected={result:g} (--not-detected {result:g})."
        elif result == np.inf:
            advice += " To take whatever was detected as positive, give not_detected= in place of readings=."
        raise GtorchError(
            f"{type(self.model.protocol).__name__} gives no probability to the result {result:g} of "
            f"{records.describe(test)}. {advice}"
        )

    def _warn_of_binary_codes(self, outcome: Distribution) -> None:
        """Warn if positives, which are held as 1, reach a distribution in which 1 is not the last category."""
        protocol = self.model.protocol
        has_several = isinstance(outcome, Categorical) and outcome.param_shape[-1] > 2
        if has_several and not categories_of(protocol) and self.model.records.is_binary:
            warn(
                "binary_results_as_categories",
                f"{type(protocol).__name__} has more than two categories of result, but the data were read without "
                "any, so a positive counts as the second category.",
                "Read them with categories= (--categories).",
            )

    def _in_support(self, outcome: Distribution) -> Flags:
        try:
            support: Any = outcome.support
            return to_array(support.check(self.tensors.result).expand(outcome.batch_shape)).astype(bool)
        except (NotImplementedError, AttributeError):  # a distribution need not declare its support
            return np.ones(len(self.owner), bool)


def any_positive_tests(model: AssayModel) -> Flags:
    """Return which tests depend only on whether any member is positive, and not on how many are.

    This is read off the protocol's own numbers, so no subclass can claim it falsely. Estimated parameters are moved
    about first: a dilution exponent that starts at 0 does not stay there.
    """
    table = CountTable(model, model.examples)
    tables = table.check_results()[None]
    if len(model.start):
        shifts = to_tensor(np.random.default_rng(0).uniform(0.05, 0.5, len(model.start)), model.device)
        elsewhere = torch.stack([model.start + shifts, model.start - shifts])
        tables = torch.cat([tables, model.at(elsewhere, table.values)])
    log_probabilities = np.nan_to_num(to_array(tables))
    differs_from_one_fewer = (log_probabilities != np.roll(log_probabilities, 1, axis=1)).any(axis=0)
    depends_on_count = np.bincount(model.kind[table.owner], differs_from_one_fewer & (table.count > 1)) > 0
    return ~depends_on_count[model.kind]
