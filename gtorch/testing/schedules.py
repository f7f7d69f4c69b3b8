"""What a schedule's choices depend on, found by running it again from the same seed with one thing changed."""

import copy

import numpy as np
import torch

from gtorch.arraytypes import Flags, Integers
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.lab import Lab
from gtorch.testing.samples import Run


def check_schedule_is_blind(run: Run, other_statuses: Flags) -> bool:
    """Check that the schedule asks for the same tests when it is shown other statuses, and given the same results."""
    misled = _run_showing(run, other_statuses)
    if _same_tests(run.records, misled):
        return True
    if not _same_tests(run.records, _run_showing(run, run.statuses)):
        return False  # its randomness is not torch's, so no two runs are alike
    raise GtorchError(
        f"{type(run.assayer.schedule).__name__}.schedule depends on the true statuses: from the same seed it ran "
        f"{len(run.records):,} tests, and a different set of {len(misled):,} when it was shown false ones. It must not "
        "look at `lab.statuses` or call `lab.positives`: choose tests by earlier results."
    )


def has_fixed_blocks(run: Run, other_statuses: Flags) -> bool:
    """Whether the same people share blocks when the results differ. They do not if positive pools are mixed, say."""
    n = len(other_statuses)
    other_records = run.assayer.run(other_statuses, run.seed)
    return np.array_equal(_first_of_block(run.records.blocks(n)), _first_of_block(other_records.blocks(n)))


def _run_showing(run: Run, shown: Flags) -> Records:
    """Repeat the run with these statuses in the schedule's lab. Results are still drawn from the true ones."""

    def misled_schedule(lab: Lab) -> None:
        false_lab = copy.copy(lab)
        false_lab.statuses = torch.from_numpy(shown).double()
        run.assayer.schedule.schedule(false_lab)

    assayer = copy.copy(run.assayer)
    assayer.schedule = copy.copy(assayer.schedule)
    assayer.schedule.schedule = misled_schedule  # type: ignore[method-assign]
    return assayer.run(run.statuses, run.seed)


def _same_tests(first: Records, second: Records) -> bool:
    return (
        np.array_equal(first.membership_test, second.membership_test)
        and np.array_equal(first.membership_individual, second.membership_individual)
        and np.array_equal(first.assay, second.assay)
    )


def _first_of_block(block_of_individual: Integers) -> Integers:
    """Return the first member of each individual's block, which does not depend on how blocks are numbered."""
    _, first_member, block = np.unique(block_of_individual, return_index=True, return_inverse=True)
    return first_member[block]
