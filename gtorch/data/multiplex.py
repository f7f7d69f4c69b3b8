"""A sample with several infections: taking one by itself, or two together. `layouts.infections` reads them in."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gtorch.data.layouts.matrices import is_wide_matrix
from gtorch.data.sample import Sample
from gtorch.diagnostics import collect_diagnostics, issue, warn
from gtorch.errors import GtorchError, listed, unknown
from gtorch.io.table import Table
from gtorch.names import match

__all__ = ["is_wide_matrix", "only", "paired", "warn_of_shared_retests"]


def only(sample: Sample, infection: str) -> Sample:
    """Return the individuals and results of one infection."""
    matches = match(str(infection), sample.infections)
    if len(matches) != 1:
        raise unknown("infection", infection, sample.infections, " in the data")
    records = sample.records.of_infection(matches[0])
    with collect_diagnostics() as diagnostics:
        subset = Sample.of(sample.individuals, records, sample.ids)
    if sample.count is None:  # in a table of pools, the other infections' rows are no loss
        issue(diagnostics)
    is_tested = np.bincount(records.membership_individual, minlength=len(sample.individuals)) > 0
    pools = None if sample.pools is None else sample.pools[is_tested]
    catches = sample.catches
    if catches is not None:
        catches = replace(catches, source_row=catches.source_row[is_tested])
    return replace(sample.with_rows_of(subset), pools=pools, catches=catches)


def paired(sample: Sample) -> Sample:
    """Return the sample as a joint fit needs it: two infections, and a row for each individual."""
    if len(sample.infections) != 2:
        if sample.infections:
            advice = f"{len(sample.infections)}: keep two with where= (--where)"
        else:
            advice = "one: see infection= (--infection)"
        raise GtorchError(f"joint=True (--joint) takes two infections, and the data have {advice}.")
    if sample.catches is not None and sample.provenance is not None and not sample.provenance.results:
        raise GtorchError(
            "Counts do not say which pools were positive for both infections, so joint=True (--joint) does not apply."
        )
    if sample.count is not None:
        sample = _with_shared_specimens(sample)
    records = sample.records
    assert records.multiplex
    link_infection = records.multiplex.infection[records.membership_test]
    tested_for_first = np.bincount(records.membership_individual, link_infection == 0) > 0
    tested_for_second = np.bincount(records.membership_individual, link_infection == 1) > 0
    if not (tested_for_first & tested_for_second).any():
        raise GtorchError(
            "Nobody was tested for both infections. If rows share pools, name their ids with pool= (--pool)."
        )
    return sample


def _with_shared_specimens(sample: Sample) -> Sample:
    """From a row for each pool and infection to a row for each specimen, which all of its pool's records share."""
    records = sample.records
    assert records.multiplex
    _, first_record, pool_of_record = np.unique(records.multiplex.run, return_index=True, return_inverse=True)
    size = records.size
    pool_size = size[first_record]
    size_differs = size != pool_size[pool_of_record]
    if size_differs.any():
        raise GtorchError(f"The rows of {records.describe(int(np.argmax(size_differs)))} give it different sizes.")

    # A column that differs between a pool's rows is about the test, and is no covariate of the specimens.
    frame = sample.individuals.frame
    is_covariate = frame.groupby(pool_of_record).nunique(dropna=False).max() == 1
    specimens = Table(frame.loc[:, is_covariate].iloc[np.repeat(first_record, pool_size)], sample.individuals.title)

    membership_test = np.repeat(np.arange(len(size)), size)
    first_link = np.cumsum(size) - size
    first_specimen = np.cumsum(pool_size) - pool_size
    rank_in_pool = np.arange(len(membership_test)) - first_link[membership_test]
    membership_individual = first_specimen[pool_of_record][membership_test] + rank_in_pool
    records = replace(
        records, membership_test=membership_test, membership_individual=membership_individual, membership_count=None
    )
    expanded = Sample.of(specimens, records, pd.RangeIndex(len(specimens)))
    return replace(sample.with_rows_of(expanded), pools=None, catches=None)


def warn_of_shared_retests(sample: Sample) -> None:
    """Warn if one infection's results called for retests of another, which an analysis of each alone ignores."""
    if sample.count is not None:
        return
    records = sample.records
    assert records.multiplex
    # These are all by link.
    person = records.membership_individual
    size = records.size[records.membership_test]
    infection = records.multiplex.infection[records.membership_test]
    result = records.result[records.membership_test]
    is_negative = (result == 0) | np.isinf(result)
    is_positive = (result != 0) & np.isfinite(result)

    affected = []
    for code, name in enumerate(sample.infections):
        is_for_infection = infection == code
        largest_negative = np.zeros(len(sample.individuals), np.int64)
        np.maximum.at(largest_negative, person, np.where(is_for_infection & is_negative, size, 0))
        smallest_test = np.full(len(sample.individuals), size.max())
        np.minimum.at(smallest_test, person[is_for_infection], size[is_for_infection])
        retested_after_negative = largest_negative > smallest_test
        positive_for_another = np.bincount(person, ~is_for_infection & is_positive) > 0
        if (retested_after_negative & positive_for_another).any():
            affected.append(name)
    if affected:
        warn(
            "shared_retests",
            f"Some retests of {listed(affected)} were called for by another infection's result. Taking each alone is "
            "valid if the infections are independent given the covariates, or if pools miss no positives.",
            "Otherwise it has a small bias, which joint=True (--joint) avoids.",
        )
