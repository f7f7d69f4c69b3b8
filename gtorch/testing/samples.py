"""Simulated blocks on which a protocol is checked."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.likelihood.assay_model import AssayModel, TestTensors
from gtorch.likelihood.blocks.pools import PoolStructure
from gtorch.likelihood.blocks.structure import cut_into_batches
from gtorch.protocol import Protocol, columns_of
from gtorch.study.assaying import Assayer

# Every simulated individual's risk. In small pools it gives many blocks with no positive, with one and with several.
RISK = 0.15

# The checks flip each member in turn, so their memory grows with the square of a block's size. These limit it.
MAX_BLOCK_SIZE = 500
MAX_ELEMENTS_PER_BATCH = 2**22

# A sum over every status of a block's members, or every result of its tests, has 2ⁿ terms. This limits n.
MAX_ENUMERATED = 12

# How many blocks of each shape are used by the checks that need only examples.
N_EXAMPLES = 8

EVERY_BLOCK = slice(None)


@dataclass(frozen=True)
class Run:
    """One run of a schedule: the true `statuses` `(individual,)`, the seed that repeats it, and the tests."""

    assayer: Assayer
    statuses: Flags
    seed: int
    records: Records


@dataclass(frozen=True)
class SimulatedBlocks:
    """A batch of simulated blocks, all with the same numbers of members and of tests.

    `tests` `(block, test)` and `members` `(block, member)` index the model's records. `membership` says who is in each
    test, by block. `statuses` `(block, member)` are the truth.
    """

    model: AssayModel
    tests: Integers
    members: Integers
    membership: Tensor
    statuses: Tensor

    @property
    def n_members(self) -> int:
        return self.statuses.shape[1]

    @property
    def n_tests(self) -> int:
        return self.tests.shape[1]

    def test_tensors(self, blocks: slice | Integers = EVERY_BLOCK) -> TestTensors:
        """Return the tests of these blocks, as the model takes them."""
        return self.model.test_tensors(self.tests[blocks], self.membership[blocks], self.members[blocks])

    def single_flips(self, blocks: slice = EVERY_BLOCK) -> Tensor:
        """Return the true statuses, and then those with each member flipped in turn: `(1 + member, block, member)`."""
        flips = torch.eye(self.n_members + 1, dtype=torch.float64)[:, None, 1:]
        return (self.statuses[blocks] - flips).abs()

    def failure(self, advice: str) -> GtorchError:
        """Return the error for a failed check. `advice` follows straight on from the protocol's name."""
        return GtorchError(f"{type(self.model.protocol).__name__}{advice}")

    def disagreement(self, symptom: str) -> GtorchError:
        """Return the error for a simulation that does not follow the likelihood."""
        return self.failure(
            f"'s simulation disagrees with its likelihood: {symptom}. `draw` must sample what `outcome` or "
            "`log_likelihood` describes, and `schedule` must not look at `lab.statuses`."
        )


def invent_individuals(
    protocols: list[Protocol], examples: pd.DataFrame | None, n: int, rng: np.random.Generator
) -> Table:
    """Return `n` rows with the columns that these protocols read: from `examples`, or their levels, or 0 and 1."""
    frame = pd.DataFrame({"risk": rng.uniform(0.01, 0.3, n)})
    for protocol in protocols:
        for name, levels in columns_of(protocol).items():
            frame[name] = rng.choice(levels, n) if levels else frame.get(name, rng.integers(0, 2, n))
    if examples is not None:
        example_rows = Table.of(examples, "the table of people").frame
        resampled = example_rows.iloc[rng.integers(len(example_rows), size=n)]
        frame = frame.assign(**resampled.reset_index(drop=True))
    return Table(frame, "the check's table of people (give your own as people=)")


def simulate_run(assayer: Assayer, rng: np.random.Generator) -> Run:
    """Draw statuses for the assayer's individuals, and test them."""
    statuses = rng.random(len(assayer.people)) < RISK
    seed = int(rng.integers(2**62))
    return Run(assayer, statuses, seed, assayer.run(statuses, seed))


def blocks_of(run: Run) -> list[SimulatedBlocks]:
    """Return a run's blocks, in batches of one shape."""
    records = run.records
    block_of_individual = records.blocks(len(run.statuses))
    model = run.assayer.model(records)
    n_members = np.bincount(block_of_individual)
    if n_members.max() > MAX_BLOCK_SIZE:
        raise GtorchError(
            f"Blocks of over {MAX_BLOCK_SIZE} individuals are too large to check. Make the protocol with smaller pools."
        )

    every_block = np.ones(len(n_members), bool)
    # No block's members are merged into units, so that each can be flipped alone.
    structure = PoolStructure(records, block_of_individual, ~every_block)
    n_tests = np.bincount(structure.pool_block[structure.pool])
    blocks_per_batch = MAX_ELEMENTS_PER_BATCH // (n_members * (n_members + n_tests))
    batches = []
    for subset in cut_into_batches(structure, [n_members, n_tests], blocks_per_batch, every_block):
        tests, membership = subset.layout()
        members = subset.members()
        batches.append(
            SimulatedBlocks(
                model=model,
                tests=tests,
                members=members,
                membership=torch.tensor(membership).double(),
                statuses=torch.tensor(run.statuses[members]).double(),
            )
        )
    return batches
