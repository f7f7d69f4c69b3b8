"""Operating characteristics by simulation, for designs that have no formula."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records, join
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.likelihood.blocks.structure import BlockStructure
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import differentiable, to_array
from gtorch.likelihood.scores import residuals as score_residuals
from gtorch.planning.measures import BlockCounts, Measure, Measures, measures_from_counts, ratio_of_totals
from gtorch.planning.probing import is_retest
from gtorch.protocol import Protocol
from gtorch.study.assaying import Assayer

# The most individuals whose scores estimate the information, and the most sets of statuses enumerated for those
# scores, over all blocks. Both trade Monte Carlo error against time.
MAX_INFORMATION_SPECIMENS = 50_000
MAX_ENUMERATED_STATES = 2**23
# If fewer blocks than this can be enumerated, the information is withheld as too noisy.
MIN_ENUMERATED_BLOCKS = 100
# A larger block counts as this large, which is already far past enumeration, so that 2^size cannot overflow.
MAX_EXPONENT = 99


def final_calls(protocol: Protocol, records: Records) -> Flags:
    """Say who is called positive: those whose tests all were, or whose last test was a positive retest."""
    positive = protocol.is_positive(torch.from_numpy(records.result)).numpy()
    counts_against = ~positive & ~_is_superseded(records)
    n_negative_tests = np.bincount(records.membership_individual, weights=counts_against[records.membership_test])
    last_test = np.zeros(len(n_negative_tests), np.int64)
    np.maximum.at(last_test, records.membership_individual, records.membership_test)
    return (n_negative_tests == 0) | (is_retest(records) & positive)[last_test]


def _is_superseded(records: Records) -> Flags:
    """Flag the results in a category such as "equivocal" whose members were tested together again."""
    is_superseded = np.zeros(len(records), bool)
    if len(records.categories) <= 2:
        return is_superseded
    # Two tests have the same members if the sums of their members' random tags agree.
    tag = np.random.default_rng(0).integers(2**63, size=records.membership_individual.max() + 1, dtype=np.uint64)
    members_tag = np.zeros(len(records), np.uint64)
    np.add.at(members_tag, records.membership_test, tag[records.membership_individual])
    is_repeated_later = pd.Series(members_tag).duplicated(keep="last").to_numpy()
    return is_repeated_later & (records.result > 0)


def observed_measures(protocol: Protocol, records: Records, statuses: Flags) -> Measures:
    """Return the operating characteristics seen in simulated results, given the true statuses."""
    called = final_calls(protocol, records)
    block = records.blocks(len(statuses))
    share_of_test = 1 / records.size[records.membership_test]  # by link, so that each test counts once

    def count_by_block(individuals: Flags) -> Floats:
        return np.bincount(block, weights=individuals).astype(float)

    counts = BlockCounts(
        tests=np.bincount(block[records.membership_individual], weights=share_of_test).astype(float),
        individuals=count_by_block(np.ones_like(called)),
        positives=count_by_block(statuses),
        positive_calls=count_by_block(called),
        true_positives=count_by_block(called & statuses),
    )
    return measures_from_counts(counts)


class Simulation:
    """The assayer's individuals, given new statuses and tested in each of `n_runs` runs. The runs are joined."""

    def __init__(self, assayer: Assayer, n_runs: int, seed: int) -> None:
        self.assayer = assayer
        self.rng = np.random.default_rng(seed)
        risk = assayer.people["risk"].to_numpy()
        statuses = self.rng.random((n_runs, len(risk))) < risk

        runs = []
        for run, run_statuses in enumerate(statuses):
            records = assayer.run(run_statuses, int(self.rng.integers(2**62)))
            runs.append(replace(records, membership_individual=records.membership_individual + run * len(risk)))
        self.records = join(runs)

        # These are by individual, over all runs.
        self.statuses = statuses.ravel()
        self.risk = np.tile(risk, n_runs)
        self.table_row = np.tile(np.arange(len(risk)), n_runs)
        self.block = self.records.blocks(len(self.risk))

    def measures(self) -> Measures:
        """Return every characteristic but the information."""
        return observed_measures(self.assayer.protocol, self.records, self.statuses)

    def information_per_test(self) -> Measure:
        """Return the Fisher information about the mean risk: the blocks' squared scores, over their tests."""
        sampled = self._sample_blocks()
        blocks, block_of_sampled = np.unique(self.block[sampled], return_inverse=True)
        scores = self._block_scores(sampled, block_of_sampled) if sampled.any() else None
        if scores is None:
            warn(
                "information_not_given",
                "These blocks are too large for an exact likelihood, so the information per test is not given.",
            )
            return Measure(np.nan, np.nan)

        test_block = np.empty(len(self.records), np.int64)
        test_block[self.records.membership_test] = self.block[self.records.membership_individual]
        return ratio_of_totals(scores**2, np.bincount(test_block)[blocks].astype(float))

    def _sample_blocks(self) -> Flags:
        """Mark the members of a random sample of whole blocks. It is smaller where each must be enumerated."""
        sizes = np.bincount(self.block)
        structure = BlockStructure(self.assayer.model(self.records, self.table_row), self.block, "planning")
        needs_enumeration = not (structure.by_counts and (structure.any_positive | structure.nesting.holds).all())

        n_blocks = MAX_INFORMATION_SPECIMENS / sizes.mean()
        if needs_enumeration:
            n_blocks = min(n_blocks, MAX_ENUMERATED_STATES / 2.0 ** min(sizes.max(), MAX_EXPONENT))
            if n_blocks < MIN_ENUMERATED_BLOCKS:
                n_blocks = 0
        return (self.rng.permutation(len(sizes)) < n_blocks)[self.block]

    @differentiable
    def _block_scores(self, sampled: Flags, block: Integers) -> Floats | None:
        """Return each sampled block's score in the mean risk, as everyone's log odds move together.

        `block` numbers the sampled individuals' blocks from 0. It is None if they have no exact likelihood.
        """
        sampled_tests = (
            np.bincount(self.records.membership_test, weights=sampled[self.records.membership_individual]) > 0
        )
        records = self.records.keep(sampled_tests, np.cumsum(sampled) - 1)
        model = self.assayer.model(records, self.table_row[sampled])
        try:
            batches = plan_batches(model, block, "planning")
        except GtorchError:
            return None

        # An intercept of 0, with the true log odds as offsets.
        link = get_link("logit")
        risk = self.risk[sampled]
        likelihood = MarginalLikelihood(
            model, batches, link, [np.ones_like(risk)], np.zeros(1), np.ones(1), link.eta_of_risk(risk)
        )
        residuals = score_residuals(likelihood, torch.cat([likelihood.zeros(1), model.start])[None])
        intercept_scores = np.bincount(block, weights=to_array(residuals)[0])
        return intercept_scores / np.mean(self.risk * (1 - self.risk))  # the mean risk's derivative in the intercept
