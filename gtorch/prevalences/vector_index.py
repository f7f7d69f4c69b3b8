"""The vector index: infected mosquitoes caught in a night of trapping."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.data.grouping import By, Grouping, group_by, names_in
from gtorch.data.parsing import cells
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.records import distinct_rows
from gtorch.data.sample import Catches
from gtorch.errors import GtorchError, held_warnings, listed, warn
from gtorch.likelihood.accuracy import Accuracy
from gtorch.prevalences.prevalence import rated_groups
from gtorch.prevalences.rating import Estimation

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol


def vector_index(
    data: PooledData,
    species: str,
    by: By = None,
    *,
    nights: str | None = None,
    collection: By = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: "Protocol | str | None" = None,
    level: float = 0.95,
    device: "str | torch.device" = "cpu",
    estimator: str = "firth",
    interval: str = "skew",
) -> xr.Dataset:
    """Infected specimens per trap night: the sum over `species` of specimens per night times prevalence.

    `collection` names the columns that identify one setting of a trap, such as `["trap", "date"]`. Each then counts
    once, for all species, however many pools it gave. `nights` is a column that says how long it was set; the default
    is one night. Without `collection`, a species' nights are added up over its rows. Empty catches and untested pools
    count towards the catch. The other options are `prevalence`'s.

    The dataset has `estimate`, `lower` and `upper` by `group`, and `per_night` and `prevalence` by (group, species).
    The interval combines the species' own, and takes the catch as known.
    """
    how = Estimation(
        se=se, sp=sp, protocol=protocol, device=device, estimator=estimator, interval=interval, level=level, per=1
    )
    sample = sample_for(data, protocol)
    if sample.catches is None:
        raise GtorchError("A vector index needs a row for each pool, or counts of pools: from_pools or from_counts.")
    groups, kinds = group_by(sample.catches.table, by), group_by(sample.catches.table, species)
    shape, cell = (len(groups), len(kinds)), groups.code * len(kinds) + kinds.code
    caught = np.bincount(cell, sample.catches.specimens, np.prod(shape)).reshape(shape)
    effort = _nights(sample.catches, groups, cell, shape, nights, collection)
    per_night = np.divide(caught, effort, out=np.zeros(shape), where=caught > 0)

    with held_warnings():  # they were given for the whole table
        tested, in_group, of_kind = (group_by(sample.people, own) for own in ([*names_in(by), species], by, species))
    _, rated = rated_groups(sample, tested, how)
    row = np.empty(len(tested), np.int64)
    row[tested.code] = np.arange(len(tested.code))
    place = tuple(
        pd.Index(whole.labels).str.casefold().get_indexer(pd.Index(part.labels).str.casefold())[part.code[row]]
        for whole, part in ((groups, in_group), (kinds, of_kind))
    )
    rates = np.full((3, *shape), np.nan)
    rates[:, place[0], place[1]] = rated.estimate, rated.lower, rated.upper
    if (unknown_rate := ((caught > 0) & np.isnan(rates[0])).any(1)).any():
        warn(f"In {listed(groups.labels[unknown_rate])}, a species was caught and not tested, so there is no index.")
    estimate, lower, upper = np.where(caught > 0, per_night * rates, 0.0)
    total = estimate.sum(1)
    variables = {
        "estimate": ("group", total),
        "lower": ("group", (total - np.linalg.norm(estimate - lower, axis=1)).clip(min=0)),
        "upper": ("group", total + np.linalg.norm(upper - estimate, axis=1)),
        "per_night": (("group", "species"), per_night),
        "prevalence": (("group", "species"), rates[0]),
    }
    return xr.Dataset(variables, groups.coords([*variables, "species"]) | {"species": kinds.labels}, how.attributes())


def _nights(
    catches: Catches, groups: Grouping, cell: Integers, shape: tuple[int, int], nights: str | None, collection: By
) -> Floats:
    """Trap nights by (group, species)."""
    table = catches.table
    each = np.ones(len(table)) if nights is None else cells.numbers(table, nights)
    if not (each > 0).all():
        raise table.error(int(np.argmin(each > 0)), nights, "the number of nights must be above 0.")
    if not collection:
        warn(
            "Each row counts as a trap set for one species, so a catch that was split into several pools counts "
            "more than once. Name the columns that identify a catch with collection= (--collection)."
        )
        return np.bincount(cell, each, np.prod(shape)).astype(float).reshape(shape)
    first, setting = distinct_rows([groups.code, group_by(table, collection).code])
    if (differs := each != each[first][setting]).any():
        raise table.error(int(np.argmax(differs)), nights, "the rows of one collection disagree on its nights.")
    return np.repeat(np.bincount(groups.code[first], each[first]).astype(float)[:, None], shape[1], 1)
