"""Recognising saturated pools: so nearly all are positive that they say little of how high the risk is."""

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.protocol import overrides

# Both thresholds trade needless cautions against missed ones.
# Tests are saturated if less than this share of them is truly negative,
LEAST_NEGATIVE_SHARE = 0.1
# and their number is within so many standard errors of none. With a perfect assay, that is 25 negative tests.
CLEAR_Z = 5.0


def is_saturated(likelihood: Likelihood, group_of_row: Integers | None = None) -> Flags:
    """For each group, or else for each infection: whether its tests are pooled, and nearly all truly positive.

    A group's tests are those that hold any of its members. The number that is truly negative is estimated by
    Σ (Se − result) / (Se + Sp − 1). Negative retests count, since they tell a positive pool's members apart.
    """
    model = likelihood.model
    records = model.records
    if group_of_row is None:
        test = np.arange(len(records))
        group = records.multiplex.infection if records.multiplex else np.zeros_like(test)
    else:
        pairs = np.unique(group_of_row[records.membership_individual] * len(records) + records.membership_test)
        group, test = np.divmod(pairs, len(records))

    def total(by_test: Floats | Flags) -> Floats:
        return np.asarray(np.bincount(group, by_test[test]))

    n_tests = np.bincount(group)
    if not overrides(model.protocol, "is_positive") and not records.is_binary and not records.categories:
        return np.zeros(len(n_tests), bool)
    is_positive = to_array(model.protocol.is_positive(to_tensor(records.result, likelihood.device))).astype(bool)
    is_positive = records.not_negative(is_positive)
    se, sp = (np.ones(len(records)) if rate is None else rate.value for rate in model.accuracies)

    youden = se + sp - 1
    truly_negative = total((se - is_positive) / youden)
    positive_share = total(is_positive) / n_tests
    standard_error = np.sqrt(positive_share * (1 - positive_share) * total(youden**-2.0))
    is_pooled = total(np.asarray(model.size > 1)) > 0
    return is_pooled & (truly_negative < LEAST_NEGATIVE_SHARE * n_tests) & (truly_negative <= CLEAR_Z * standard_error)
