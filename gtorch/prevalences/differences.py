"""Differences between groups' prevalences."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Integers
from gtorch.data.grouping import By, Grouping, group_by, names_in
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError, unknown
from gtorch.likelihood.accuracy import Accuracy
from gtorch.names import match
from gtorch.prevalences.difference_limits import difference_limits
from gtorch.prevalences.prevalence import rated_groups
from gtorch.prevalences.rating import Estimation

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol

MAX_PAIRS = 100_000


def prevalence_difference(
    data: PooledData,
    by: By,
    *,
    reference: str | None = None,
    within: By = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: "Protocol | str | None" = None,
    level: float = 0.95,
    device: "str | torch.device" = "cpu",
    estimator: str = "mle",
    interval: str = "profile",
    per: float = 1,
) -> xr.Dataset:
    """Differences between the prevalences of the groups that `by` makes, with their intervals.

    Each group is compared with the `reference`, or else with every later group. With `within`, that is done
    separately in each of its groups, such as each year. The other options are `prevalence`'s. No pool may mix groups,
    and Se and Sp must be known. The intervals make no allowance for the number of comparisons.

    The dataset has `estimate`, `lower` and `upper` by `comparison`, for the group `first` less the group `second`.
    """
    how = Estimation(
        se=se, sp=sp, protocol=protocol, device=device, estimator=estimator, interval=interval, level=level, per=per
    )
    sample = sample_for(data, protocol)
    compared, strata = group_by(sample.people, by), group_by(sample.people, within)
    groups = group_by(sample.people, [*names_in(within), *names_in(by)])
    level_of, stratum = np.empty((2, len(groups)), np.int64)
    level_of[groups.code], stratum[groups.code] = compared.code, strata.code
    first, second = _pairs(compared, level_of, stratum, reference)
    _, rated = rated_groups(sample, groups, how)
    if rated.rates is None:
        raise GtorchError(
            "A difference needs groups that share no pool, and a known Se and Sp. Otherwise compare them in a "
            "regression: gtorch.fit with lam=0."
        )
    lower, upper = difference_limits(rated.rates.curves, rated.mle, (first, second), interval, level)
    numbers = {"estimate": rated.estimate[first] - rated.estimate[second], "lower": lower, "upper": upper}
    names = {"first": compared.labels[level_of[first]], "second": compared.labels[level_of[second]]}
    labels = names["first"] + " - " + names["second"]
    if within:
        names["within"] = strata.labels[stratum[first]]
        labels = names["within"] + ": " + labels
    return xr.Dataset(
        {name: ("comparison", per * values) for name, values in numbers.items()},
        {"comparison": labels, **{name: ("comparison", values) for name, values in names.items()}},
        how.attributes(),
    )


def _pairs(
    compared: Grouping, level_of: Integers, stratum: Integers, reference: str | None
) -> tuple[Integers, Integers]:
    left = right = pd.DataFrame({"group": np.arange(len(stratum)), "stratum": stratum})
    if reference is not None:
        if not (found := match(str(reference), compared.labels)):
            raise unknown("group", reference, compared.labels)
        is_reference = compared.labels[level_of] == found[0]
        left, right = left[~is_reference], right[is_reference]
    elif (n_pairs := (np.bincount(stratum) * (np.bincount(stratum) - 1)).sum() // 2) > MAX_PAIRS:
        raise GtorchError(
            f"That makes {n_pairs:,} pairs, and the limit is {MAX_PAIRS:,}. Give reference= (--reference)."
        )
    first, second = left.merge(right, on="stratum")[["group_x", "group_y"]].to_numpy().T
    wanted = (first < second) | (reference is not None)
    if not wanted.any():
        raise GtorchError("A difference needs two groups to compare. Name a column that makes them, with by= (--by).")
    return first[wanted], second[wanted]
