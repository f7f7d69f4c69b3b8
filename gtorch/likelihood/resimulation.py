"""Drawing new test results from a fitted model of the tests, as a parametric bootstrap does."""

import copy
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.protocol_columns import read_protocol_column
from gtorch.data.records import Records, join, rank_within
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood.accuracy import Estimate
from gtorch.likelihood.assay_model import AssayModel, plug_in_errors
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.protocol import Tests, checked_outcome, columns_of, overrides

# Threads take turns with torch's global generator.
_GLOBAL_GENERATOR_LOCK = threading.Lock()


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's global generator, the only one that its distributions draw from, and restore it afterwards."""
    with _GLOBAL_GENERATOR_LOCK, torch.random.fork_rng(devices=[]), torch.no_grad(), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        yield


def describe_simulated_test(test: int) -> str:
    """Name a test, in a message, while its schedule is still running."""
    return "a simulated test"


def validated(assumed: Any, true: Any, rng: np.random.Generator) -> Any:
    """Return the `assumed` Se or Sp with each validation study drawn anew: correct ~ Binomial(of, true value)."""
    if isinstance(assumed, Mapping):
        redrawn = {}
        for assay, entry in assumed.items():
            true_entry = true.get(assay) if isinstance(true, Mapping) else true
            redrawn[assay] = validated(entry, true_entry, rng)
        return redrawn
    if not isinstance(assumed, Estimate) or not assumed.of:
        return assumed
    if not isinstance(true, int | float):
        raise GtorchError("To draw a validation study, each estimated Se and Sp needs one true value.")
    return Estimate(int(rng.binomial(assumed.of, true)), assumed.of)


def model_at_estimates(model: AssayModel, parameters: Floats) -> AssayModel:
    """Return a copy of the model, on the CPU, whose estimated parameters have these values."""
    fitted = copy.deepcopy(model).cpu()
    fitted.device = torch.device("cpu")
    fitted.validation = fitted.validation.cpu()
    fitted.start = fitted.start.cpu()
    if len(parameters):
        estimated = [fitted.get_parameter(name) for name in fitted.shapes]
        torch.nn.utils.vector_to_parameters(torch.from_numpy(parameters.copy()), estimated)
    return fitted


class Resimulator:
    """Runs new tests on individuals of known status.

    Each new test takes its assay and its accuracy from a template, which is one of the model's observed tests.
    `positives` is by row of `people`: a status, or a count of positives where a row stands for several individuals.
    A schedule can run in `lab`. `rounds` holds the records of each call of `test`.
    """

    def __init__(self, model: AssayModel, positives: Floats, people: Table) -> None:
        self.model = model
        self.positives = positives
        self.rounds: list[Records] = []
        read_column = partial(read_protocol_column, people, columns_of(model.protocol))
        self.lab = Lab(torch.from_numpy(positives), self._test_for_schedule, read_column, measure=self._measure)

    def test(self, membership_test: Integers, membership_individual: Integers, templates: Integers) -> Flags:
        """Run a round of tests, and return which read positive.

        Individual `membership_individual[i]` is in the new test `membership_test[i]`. `templates` is by new test.
        """
        if not len(templates):
            return np.zeros(0, bool)
        observed = self.model.records
        new_records = Records(
            membership_test=membership_test,
            membership_individual=membership_individual,
            result=observed.result[templates],
            assay=observed.assay[templates],
            assay_names=observed.assay_names,
            sensitivity=observed.sensitivity[templates],
            specificity=observed.specificity[templates],
            describe=describe_simulated_test,
            membership_count=None if observed.membership_count is None else np.rint(observed.membership_count),
            categories=observed.categories,
        )
        size = torch.from_numpy(new_records.size).double()
        column_means = torch.from_numpy(self.model.protocol_columns.means(membership_test, membership_individual))
        no_results = torch.full_like(size, torch.nan)
        tensors = replace(self.model.test_tensors(templates), size=size, result=no_results, means=column_means)
        tests = self.model.tests(tensors)
        with plug_in_errors(self.model.protocol, "draw"):
            results = self._draw_results(membership_test, membership_individual, tests)
            self.rounds.append(replace(new_records, result=to_array(results)))
            return self.model.protocol.is_positive(results).numpy()

    def records(self) -> Records:
        """Return every test that has been run."""
        return self.rounds[0] if len(self.rounds) == 1 else join(self.rounds)

    def _draw_results(self, membership_test: Integers, membership_individual: Integers, tests: Tests) -> Tensor:
        """Draw from the count of positive members where that is enough, which also suits rows that are whole pools."""
        protocol = self.model.protocol
        if overrides(protocol, "draw") or overrides(protocol, "log_likelihood"):
            pools = np.full((len(tests.size), int(tests.size.max())), EMPTY)
            pools[membership_test, rank_within(membership_test)] = membership_individual
            return protocol.draw(self.lab, torch.from_numpy(pools), tests).double()
        n_positive = to_tensor(np.bincount(membership_test, self.positives[membership_individual]), tests.size.device)
        return checked_outcome(protocol, n_positive, tests).sample().double()

    def _test_for_schedule(self, lab: Lab, pools: Tensor, assay: str) -> Tensor:
        """Test the `(test, member)` pools that a schedule asks for."""
        members = pools.numpy()
        membership_test, position = np.nonzero(members != EMPTY)
        template = self._nearest_template(assay, size=np.bincount(membership_test).max())
        is_positive = self.test(membership_test, members[membership_test, position], np.full(len(pools), template))
        return torch.from_numpy(is_positive)

    def _measure(self, lab: Lab, pools: Tensor, assay: str) -> Tensor:
        """As `_test_for_schedule`, but return the results themselves."""
        self._test_for_schedule(lab, pools, assay)
        return torch.from_numpy(self.rounds[-1].result)

    def _nearest_template(self, assay: str, size: int) -> int:
        """Return the observed test of the nearest size, from among those of this assay if there are any."""
        observed = self.model.records
        distance = np.abs(observed.size - size)
        if assay in observed.assay_names:
            is_other_assay = observed.assay != observed.assay_names.index(assay)
            distance = distance + is_other_assay * (1 + observed.size.max())
        return int(distance.argmin())
