"""A test's *response*: its probability of reading positive, for each number of positive members.

Responses are read from a protocol's own numbers. The last entry of one serves all higher counts, so a test that asks
only whether any member is positive has the response (1 − Sp, Se).
"""

from typing import Any

import numpy as np
from torch.distributions import Bernoulli

from gtorch.arraytypes import Floats
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.likelihood.assay_model import CountTable, any_positive_tests
from gtorch.likelihood.numerics import to_array
from gtorch.planning.counts import binomial_distribution
from gtorch.planning.options import population
from gtorch.protocol import Protocol, overrides
from gtorch.study.assaying import Assayer


def responses_of_tests(assayer: Assayer, records: Records) -> Floats | None:
    """Return these tests' responses as `(test, count)`, or None unless results are independent Bernoulli variables.

    Every result in `records` must be 1, so that its likelihood is the probability of a positive.
    """
    model = assayer.model(records)
    if any(overrides(assayer.protocol, method) for method in ("log_likelihood", "draw", "is_positive")):
        return None
    if not isinstance(CountTable(model, model.examples, most=1).outcome(), Bernoulli):
        return None

    # The model lists one example of each kind of test.
    sizes = model.size[model.examples]
    cap = 1 if any_positive_tests(model).all() else int(sizes.max())
    table = CountTable(model, model.examples, most=cap)
    counts = np.minimum(np.arange(cap + 1), sizes[:, None])
    by_kind = np.exp(to_array(table.values()))[table.start[:, None] + counts]
    if (by_kind.max(1) <= by_kind[:, 0]).all():
        raise GtorchError(f"Under {type(assayer.protocol).__name__}, positives do not make a test read positive.")
    return by_kind[model.kind]


def positive_probability(response: Floats, size: int, risk: Floats | float) -> Floats:
    """Return P(a pool reads positive) = Σₖ Binomial(k; size, risk) · response[k], in the shape of `risk`."""
    if len(response) == 2:
        return response[1] + (response[0] - response[1]) * (1 - np.asarray(risk)) ** size
    return binomial_distribution(size, risk) @ response[: size + 1]


class PoolResponses:
    """The responses of pools of every size up to `max_size`, at any stage of testing. Stages count from 0."""

    def __init__(self, protocol: Protocol, se: Any, sp: Any, max_size: int) -> None:
        self.assayer = Assayer(protocol, protocol, se, sp, population(np.full(max_size, 0.5)))
        self.max_size = max_size
        self._by_stage: dict[int, Floats] = {}

    @property
    def depend_on_count(self) -> bool:
        """Whether a test of the first stage tells one positive member from several, as under dilution."""
        return self._table(stage=0).shape[1] > 2

    def of_pool(self, size: int, stage: int = 0) -> Floats:
        """Return the response of the assay "pool", even for a pool of 1."""
        return self._table(stage)[size]

    def of_pool_or_retest(self, size: int, stage: int) -> Floats:
        """Return the response of a pool, or of an individual retest if the size is 1."""
        return self._table(stage)[size if size > 1 else 0]

    def _table(self, stage: int) -> Floats:
        """Return the responses as `(size, count)`. Row 0 is that of an individual retest."""
        if stage in self._by_stage:
            return self._by_stage[stage]
        records = self._one_test_of_each_size()
        table = responses_of_tests(self.assayer, self.assayer.at_stage(records, np.full(len(records), stage)))
        if table is None:
            raise GtorchError(
                f"{type(self.assayer.protocol).__name__}'s results are not independent positives and negatives, so "
                "there is no formula to search with. Compare designs one by one, with `characteristics`."
            )
        self._by_stage[stage] = table
        return table

    def _one_test_of_each_size(self) -> Records:
        """Return a positive retest, and then a positive pool of each size from 1."""
        sizes = np.maximum(np.arange(self.max_size + 1), 1)
        membership_test, membership_individual = np.nonzero(np.arange(self.max_size) < sizes[:, None])
        not_given = np.full(len(sizes), np.nan)
        return Records(
            membership_test=membership_test,
            membership_individual=membership_individual,
            result=np.ones(len(sizes)),
            assay=(np.arange(len(sizes)) == 0).astype(np.int64),
            assay_names=("pool", "retest"),
            sensitivity=not_given,
            specificity=not_given,
            describe=lambda test: "a pool",
        )
