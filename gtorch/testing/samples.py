"""Simulated blocks on which a protocol is tried."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.blocks.pools import PoolStructure
from gtorch.likelihood.blocks.structure import parts_of
from gtorch.likelihood.test_model import TestModel, TestTensors
from gtorch.protocol import Protocol, columns_of
from gtorch.study.assaying import Assayer

RISK = 0.15
MAX_BLOCK = 500
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Blocks:
    """Simulated blocks of one shape: `tests` `(block, test)`, and the true `statuses` `(block, member)`."""

    model: TestModel
    tests: np.ndarray
    membership: Tensor
    statuses: Tensor
    people: np.ndarray

    def sheet(self, blocks: slice | np.ndarray = slice(None)) -> TestTensors:
        return self.model.sheet(self.tests[blocks], self.membership[blocks], self.people[blocks])

    def flipped(self, blocks: slice = slice(None)) -> Tensor:
        """The truth, and then the truth with each member changed in turn: `(1 + member, block, member)`."""
        flips = torch.eye(self.statuses.shape[1] + 1, dtype=torch.float64)[:, None, 1:]
        return (self.statuses[blocks] - flips).abs()


def invented(protocols: list[Protocol], examples: pd.DataFrame | None, n: int, rng: np.random.Generator) -> Table:
    """People with the columns that these protocols read: drawn from `examples`, or else their levels, or 0 and 1."""
    frame = pd.DataFrame({"risk": rng.uniform(0.01, 0.3, n)})
    for name, levels in (item for own in protocols for item in columns_of(own).items()):
        frame[name] = rng.choice(levels, n) if levels else frame.get(name, rng.integers(0, 2, n))
    if examples is not None:
        given = Table.of(examples, "the table of people").frame
        frame = frame.assign(**given.iloc[rng.integers(len(given), size=n)].reset_index(drop=True))
    return Table(frame, "the check's table of people (give your own as people=)")


def simulated(
    protocol: Protocol, plan: Protocol, people: Table, se: Accuracy, sp: Accuracy, rng: np.random.Generator
) -> Iterator[Blocks]:
    n = len(people)
    statuses = rng.random(n) < RISK
    assayer = Assayer(protocol, plan, se, sp, people)
    records = assayer.run(statuses, int(rng.integers(2**62)))
    block, model = records.blocks(n), assayer.model(records)
    sizes = np.bincount(block)
    if sizes.max() > MAX_BLOCK:
        raise GtorchError(
            f"Blocks of over {MAX_BLOCK} people are too large to check. Make the protocol with smaller pools."
        )
    structure = PoolStructure(records, block, sizes < 0)
    n_tests = np.bincount(structure.pool_block[structure.pool])
    for part in parts_of(structure, [sizes, n_tests], 2**22 // (sizes * (sizes + n_tests)), sizes > 0):
        tests, membership = part.layout()
        members = part.members()
        yield Blocks(model, tests, torch.tensor(membership).double(), torch.tensor(statuses[members]).double(), members)
