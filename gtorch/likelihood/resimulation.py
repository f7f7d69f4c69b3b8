"""Drawing new results from a fitted model of the tests."""

import copy
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.protocol_columns import read_trait
from gtorch.data.records import Records, join, rank_within
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.lab import EMPTY, Lab
from gtorch.likelihood.accuracy import Estimate
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.test_model import TestModel, plug_in_errors
from gtorch.protocol import checked_outcome, columns_of, overrides

_GLOBAL_GENERATOR = threading.Lock()


@contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """torch's distributions draw only from its global generator. Seed it, and put it back afterwards."""
    with _GLOBAL_GENERATOR, torch.random.fork_rng(devices=[]), torch.no_grad(), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        yield


def validated(assumed: Any, true: Any, rng: np.random.Generator) -> Any:
    if isinstance(assumed, Mapping):
        return {
            assay: validated(value, true.get(assay) if isinstance(true, Mapping) else true, rng)
            for assay, value in assumed.items()
        }
    if not isinstance(assumed, Estimate) or not assumed.of:
        return assumed
    if not isinstance(true, int | float):
        raise GtorchError("To draw a validation study, each estimated Se and Sp needs one true value.")
    return Estimate(int(rng.binomial(assumed.of, true)), assumed.of)


def at_estimates(model: TestModel, parameters: Floats) -> TestModel:
    """A copy on the CPU, whose estimated parameters have these values."""
    other = copy.deepcopy(model).cpu()
    other.device = torch.device("cpu")
    if len(parameters):
        own = [other.get_parameter(name) for name in other.shapes]
        torch.nn.utils.vector_to_parameters(torch.from_numpy(parameters.copy()), own)
    return other


class Bench:
    """Runs new tests on people of known status. Each takes its assay and accuracy from one of the model's own.

    `positives` is by row of people: a status, or a count where a row stands for several alike.
    """

    def __init__(self, model: TestModel, positives: Floats, people: Table) -> None:
        self.model, self.positives, self.rounds = model, positives, list[Records]()
        self.lab = Lab(
            torch.from_numpy(positives), self._asked, partial(read_trait, people, columns_of(model.protocol))
        )

    def test(self, test: Integers, person: Integers, like: Integers) -> Flags:
        """The links of some new tests, and by test the old one that it is `like`. It gives those that read positive."""
        old, protocol = self.model.records, self.model.protocol
        if not len(like):
            return np.zeros(0, bool)
        count = None if old.link_count is None else np.rint(old.link_count)
        new = Records(
            test,
            person,
            old.result[like],
            old.assay[like],
            old.assay_names,
            old.sensitivity[like],
            old.specificity[like],
            lambda test: "a simulated test",
            count,
        )
        size = torch.from_numpy(new.size).double()
        means = torch.from_numpy(self.model.traits.means(test, person))
        tests = self.model.tests(replace(self.model.sheet(like), size=size, result=size * torch.nan, means=means))
        with plug_in_errors(protocol, "draw"):
            if overrides(protocol, "draw") or overrides(protocol, "log_likelihood"):
                pools = np.full((len(like), int(size.max())), EMPTY)
                pools[test, rank_within(test)] = person
                result = protocol.draw(self.lab, torch.from_numpy(pools), tests).double()
            else:
                positives = to_tensor(np.bincount(test, self.positives[person]), size.device)
                result = checked_outcome(protocol, positives, tests).sample().double()
            self.rounds.append(replace(new, result=to_array(result)))
            return protocol.is_positive(result).numpy()

    def _asked(self, lab: Lab, pools: torch.Tensor, assay: str) -> torch.Tensor:
        """A schedule's test is like an old one of its assay, or else like one of the nearest size."""
        old, (test, place) = self.model.records, np.nonzero(pools.numpy() != EMPTY)
        named = old.assay == (old.assay_names.index(assay) if assay in old.assay_names else -1)
        like = np.abs(old.size - np.bincount(test).max()) + (~named) * (1 + old.size.max())
        return torch.from_numpy(self.test(test, pools.numpy()[test, place], np.full(len(pools), like.argmin())))

    def records(self) -> Records:
        return self.rounds[0] if len(self.rounds) == 1 else join(self.rounds)
