"""Setting the stated Se and Sp against the results, under any protocol. `data.checks.accuracy` has the test."""

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.checks.accuracy import first_stage, warn_of_impossible_accuracy
from gtorch.diagnostics import collect_diagnostics
from gtorch.likelihood.accuracy import KNOWN, AccuracyByTest
from gtorch.likelihood.assay_model import AssayModel, CountTable
from gtorch.likelihood.numerics import to_array
from gtorch.protocol import overrides

# A probability that differs from a stated one by less than this differs only by rounding.
ROUNDING = 1e-9


def check_stated_accuracy(
    model: AssayModel, group_of_test: Integers | None = None, labels: NDArray[np.object_] | None = None
) -> Flags:
    """Warn if the results contradict a known Se or Sp, and flag the groups that this concerns.

    The check needs positive or negative results, which are independent given the statuses.
    """
    records = model.records
    if records.multiplex:  # each infection has its own accuracy
        group_of_test = records.multiplex.infection
        labels = np.array(records.multiplex.names, object)
    unconcerned = np.zeros(1 if labels is None else len(labels), bool)
    models_whole_blocks = overrides(model.protocol, "log_likelihood") or overrides(model.protocol, "log_evidence")
    if models_whole_blocks or not records.is_binary:
        return unconcerned

    def check(se: Floats, sp: Floats) -> Flags:
        tests = first_stage(records, records.result == 1, se, sp)
        group = None if group_of_test is None else group_of_test[tests.test]
        return warn_of_impossible_accuracy(tests.is_positive, tests.se, tests.sp, group, labels)

    se, sp = (_known_or_one(accuracy, len(records)) for accuracy in model.accuracies)
    with collect_diagnostics():  # the protocol is consulted only if there is something to report
        if not check(se, sp).any():
            return unconcerned

    # A protocol may ignore a stated value, or go beyond it. That value then bounds nothing.
    table = CountTable(model, model.examples)
    chance_of_result = np.exp(to_array(table.values()))
    chance_of_positive = np.where(records.result[table.owner] == 1, chance_of_result, 1 - chance_of_result)
    exceeds_se = (chance_of_positive > se[table.owner] + ROUNDING).any()
    exceeds_sp = (1 - chance_of_positive > sp[table.owner] + ROUNDING).any()
    return check(np.where(exceeds_se, 1.0, se), np.where(exceeds_sp, 1.0, sp))


def _known_or_one(accuracy: AccuracyByTest | None, n_tests: int) -> Floats:
    """Return each test's Se or Sp, with 1, which bounds nothing, where it is estimated or not given."""
    if accuracy is None:
        return np.ones(n_tests)
    return np.where(accuracy.slot == KNOWN, accuracy.value, 1.0)
