"""From a sample back to tables: one of individuals, and one with a row for each member of each test."""

import numpy as np
import pandas as pd

from gtorch.data.sample import Sample
from gtorch.errors import GtorchError


def to_frames(sample: Sample) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the two tables that `PooledData.from_tests` takes. Tests are numbered from 1."""
    if sample.infections and sample.count is not None:
        raise GtorchError("A table of pools gives these tables for one infection at a time. Pick one with `only`.")
    sample = sample.by_individual()
    covariates = sample.individuals.frame.reset_index(drop=True)
    if "person" in covariates.columns:
        raise GtorchError("A covariate is named 'person'. Pass person='person' to use that column as the id.")
    ids = sample.ids.to_numpy() if sample.ids.is_unique else np.arange(sample.n_people)
    people = pd.concat([pd.DataFrame({"person": ids}), covariates], axis=1)

    records = sample.records
    link_order = np.lexsort((records.membership_individual, records.membership_test))
    record = records.membership_test[link_order]
    test = records.multiplex.run[record] if records.multiplex else record
    if records.categories:
        result = np.array(records.categories)[records.result.astype(np.int64)]
    else:
        result = records.result.astype(np.int64 if records.is_binary else np.float64)
    tests = pd.DataFrame(
        {
            "test": test + 1,
            "person": ids[records.membership_individual[link_order]],
            "result": result[record],
            "assay": np.array(records.assay_names)[records.assay[record]],
            "se": records.sensitivity[record],
            "sp": records.specificity[record],
        }
    )
    if records.multiplex:
        tests["infection"] = np.array(records.multiplex.names)[records.multiplex.infection[record]]
    return people, tests.dropna(axis="columns", how="all")
