"""Operating characteristics by simulation, for what has no formula."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.records import Records, join
from gtorch.errors import GtorchError, warn
from gtorch.likelihood.blocks.planner import plan_batches
from gtorch.likelihood.blocks.structure import BlockStructure
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import differentiable, to_array
from gtorch.likelihood.scores import residuals as score_residuals
from gtorch.planning.probing import is_own
from gtorch.protocol import Protocol
from gtorch.regression.coverage_measures import rate
from gtorch.study.assaying import Assayer

Measured = dict[str, tuple[float, float]]  # each value, and its Monte Carlo error
INFORMED = 50_000  # people, whose scores give the information
ENUMERATED, LEAST_BLOCKS = 2**23, 100


def calls(protocol: Protocol, records: Records) -> Flags:
    """Positive if all of a person's tests were, or if their last was their own and was."""
    positive = protocol.is_positive(torch.from_numpy(records.result)).numpy()
    last = np.zeros(records.link_person.max() + 1, np.int64)
    np.maximum.at(last, records.link_person, records.link_test)
    return (np.bincount(records.link_person, ~positive[records.link_test]) == 0) | (is_own(records) & positive)[last]


def tally(tests: Floats, people: Floats, positive: Floats, called: Floats, found: Floats) -> Measured:
    """From counts by block: of people, those positive, those called positive, and those both."""
    cleared = people - positive - called + found
    pairs = {
        "tests_per_person": (tests, people),
        "sensitivity": (found, positive),
        "specificity": (cleared, people - positive),
        "ppv": (found, called),
        "npv": (cleared, people - called),
    }
    return {name: (float(value), float(error)) for name, own in pairs.items() for value, error in [rate(*own)]}


def observed(protocol: Protocol, records: Records, statuses: Flags) -> Measured:
    called, block = calls(protocol, records), records.blocks(len(statuses))
    by_person = (np.ones_like(called), statuses, called, called & statuses)
    tests = np.bincount(block[records.link_person], 1 / records.size[records.link_test])
    return tally(*(own.astype(float) for own in (tests, *(np.bincount(block, own) for own in by_person))))


class Trial:
    """The assayer's people, tested so many `times` over."""

    def __init__(self, assayer: Assayer, times: int, seed: int) -> None:
        rng, risk = np.random.default_rng(seed), assayer.people["risk"].to_numpy()
        statuses = rng.random((times, len(risk))) < risk
        runs = (assayer.run(own, int(rng.integers(2**62))) for own in statuses)
        self.records = join([replace(own, link_person=own.link_person + at * len(risk)) for at, own in enumerate(runs)])
        self.rng, self.assayer, self.statuses, self.risk = rng, assayer, statuses.ravel(), np.tile(risk, times)
        self.block, self.test_block = self.records.blocks(len(self.risk)), np.empty(len(self.records), np.int64)
        self.test_block[self.records.link_test] = self.block[self.records.link_person]

    def measured(self) -> Measured:
        return observed(self.assayer.protocol, self.records, self.statuses)

    def _affordable(self) -> Flags:
        """By person: some whole blocks, at random. Where each must be enumerated, they are fewer."""
        sizes, model = np.bincount(self.block), self.assayer.model(self.records, self._rows())
        survey = BlockStructure(model, self.block, "planning")
        simple = survey.by_counts and (survey.any_positive | survey.nesting.holds).all()
        most = min(INFORMED / sizes.mean(), np.inf if simple else ENUMERATED / 2.0 ** min(sizes.max(), 99))
        return (self.rng.permutation(len(sizes)) < most * (most >= LEAST_BLOCKS or simple))[self.block]

    @differentiable
    def information(self) -> tuple[float, float]:
        """Per test, about the mean risk: the blocks' mean squared score, as everyone's log odds move together."""
        people, batches = self._affordable(), None
        if people.any():
            tests = np.bincount(self.records.link_test, people[self.records.link_person]) > 0
            model = self.assayer.model(self.records.keep(tests, np.cumsum(people) - 1), self._rows()[people])
            blocks, block = np.unique(self.block[people], return_inverse=True)
            with suppress(GtorchError):
                batches = plan_batches(model, block, "planning")
        if batches is None:
            warn("These blocks are too large for an exact likelihood, so the information per test is not given.")
            return np.nan, np.nan
        link, risk = get_link("logit"), self.risk[people]
        likelihood = MarginalLikelihood(
            model, batches, link, [1 + 0 * risk], np.zeros(1), np.ones(1), link.eta_of_risk(risk)
        )
        residuals = score_residuals(likelihood, torch.cat([likelihood.zeros(1), model.start])[None])
        score = np.bincount(block, to_array(residuals)[0]) / np.mean(self.risk * (1 - self.risk))
        value, error = rate(score**2, np.bincount(self.test_block)[blocks])
        return float(value), float(error)

    def _rows(self) -> Integers:
        return np.arange(len(self.risk)) % len(self.assayer.people)
