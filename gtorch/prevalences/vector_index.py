"""`gtorch.vector_index`: the infected mosquitoes caught in a night of trapping."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.data.grouping import By, Groups, group_by, names_in
from gtorch.data.parsing import cells
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.records import distinct_rows
from gtorch.data.sample import Catches, Sample
from gtorch.diagnostics import as_attributes, collect_diagnostics, record_diagnostics, warn
from gtorch.errors import GtorchError, listed
from gtorch.likelihood.accuracy import Accuracy
from gtorch.prevalences.groups import estimate_groups
from gtorch.prevalences.options import Estimator, Interval, PrevalenceOptions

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
    estimator: Estimator = "firth",
    interval: Interval = "skew",
) -> xr.Dataset:
    """Estimate the vector index: the number of infected specimens per trap night.

    It is Σ (specimens per night × prevalence) over the species. Empty catches and untested pools count towards the
    catch. The interval adds the species' distances to their limits in quadrature, and takes the catch as known.

    Parameters
    ----------
    data : PooledData
        From `from_pools` or `from_counts`.
    species : str
        The column that names each pool's species.
    by : str or list of str, optional
        The columns whose combinations form the groups, as in `prevalence`.
    nights : str, optional
        The column that says how many nights a trap was set. The default is one night.
    collection : str or list of str, optional
        The columns that identify one setting of a trap, such as `["trap", "date"]`. Each setting then counts once, for
        all species, however many pools it gave. Without it, a species' nights are added up over its rows.
    se, sp : float or mapping, optional
        The sensitivity and specificity. By default they are the tests' columns.
    protocol : Protocol or str, optional
        The model of a test's result, as in `prevalence`.
    level : float, default 0.95
        The confidence level.
    device : str or torch.device, default "cpu"
        Where to compute a likelihood that has no closed form.
    estimator : {"mle", "firth", "mir"}, default "firth"
        The estimator of each species' prevalence, as in `prevalence`.
    interval : {"profile", "score", "skew"}, default "skew"
        The interval for each species' prevalence, as in `prevalence`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` by `group`, and `per_night` and `prevalence` by (group, species). The attributes
        `warnings` and `diagnostics` keep the warnings that were given.

    Examples
    --------
    >>> pools = pd.DataFrame({"trap": [1, 1, 2, 2], "species": "pipiens", "size": 25, "result": [1, 0, 0, 0]})
    >>> data = gtorch.PooledData.from_pools(pools)
    >>> result = gtorch.vector_index(data, "species", collection="trap", se=1, sp=1)
    >>> result["per_night"].item(), round(result["estimate"].item(), 2)
    (50.0, 0.5)
    """
    options = PrevalenceOptions(
        se=se, sp=sp, protocol=protocol, device=device, estimator=estimator, interval=interval, level=level
    )
    with record_diagnostics() as diagnostics:
        sample = sample_for(data, protocol)
        if sample.catches is None:
            raise GtorchError(
                "A vector index needs a row for each pool, or counts of pools: from_pools or from_counts."
            )
        table = CatchTable(sample.catches, by, species)
        per_night = table.specimens_per_night(nights, collection)
        prevalence, lower, upper = table.prevalences(sample, options)
        was_caught = per_night > 0
        untested = (was_caught & np.isnan(prevalence)).any(1)
        if untested.any():
            warn(
                "untested_species",
                f"In {listed(table.groups.labels[untested])}, a species was caught and not tested, so there is no "
                "index.",
            )

    # A species that was not caught has no prevalence, and adds nothing.
    infected, fewest, most = np.where(was_caught, per_night * np.array([prevalence, lower, upper]), 0.0)
    index = infected.sum(1)
    variables = {
        "estimate": ("group", index),
        "lower": ("group", (index - np.linalg.norm(infected - fewest, axis=1)).clip(min=0)),
        "upper": ("group", index + np.linalg.norm(most - infected, axis=1)),
        "per_night": (("group", "species"), per_night),
        "prevalence": (("group", "species"), prevalence),
    }
    coordinates = table.groups.coords([*variables, "species"]) | {"species": table.species.labels}
    return xr.Dataset(variables, coordinates, options.attributes() | as_attributes(diagnostics))


class CatchTable:
    """Every catch, tested or not, classified by group and species. Its methods return arrays `(group, species)`."""

    def __init__(self, catches: Catches, by: By, species_column: str) -> None:
        self._catches = catches
        self._by = by
        self._species_column = species_column
        self.groups = group_by(catches.table, by)
        self.species = group_by(catches.table, species_column)
        self._shape = (len(self.groups), len(self.species))

    def specimens_per_night(self, nights: str | None, collection: By) -> Floats:
        caught = self._cross_tabulate(self._catches.specimens)
        trap_nights = self._trap_nights(nights, collection)
        return np.divide(caught, trap_nights, out=np.zeros(self._shape), where=caught > 0)

    def prevalences(self, sample: Sample, options: PrevalenceOptions) -> Floats:
        """Return the estimates, the lower limits and the upper limits, which are NaN where nothing was tested."""
        with collect_diagnostics():  # they were given already, for the whole table
            tested_cells = group_by(sample.individuals, [*names_in(self._by), self._species_column])
            tested_groups = group_by(sample.individuals, self._by)
            tested_species = group_by(sample.individuals, self._species_column)
        estimates = estimate_groups(sample, tested_cells, options)

        row_of_cell = np.empty(len(tested_cells), np.int64)
        row_of_cell[tested_cells.code] = np.arange(len(tested_cells.code))
        group = _recode(tested_groups, self.groups)[row_of_cell]
        species = _recode(tested_species, self.species)[row_of_cell]
        tables = np.full((3, *self._shape), np.nan)
        tables[:, group, species] = [estimates.estimate, estimates.lower, estimates.upper]
        return tables

    def _cross_tabulate(self, by_row: Floats) -> Floats:
        cell = self.groups.code * len(self.species) + self.species.code
        return np.bincount(cell, by_row, np.prod(self._shape)).astype(np.float64).reshape(self._shape)

    def _trap_nights(self, nights: str | None, collection: By) -> Floats:
        """Return the trapping effort. With `collection` it is the same for all species, and is `(group, 1)`."""
        table = self._catches.table
        nights_by_row = np.ones(len(table)) if nights is None else cells.numbers(table, nights)
        is_valid = nights_by_row > 0
        if not is_valid.all():
            raise table.error(int(np.argmin(is_valid)), nights, "the number of nights must be above 0.")
        if not collection:
            warn(
                "no_collection",
                "Each row counts as a trap set for one species, so a catch that was split into several pools counts "
                "more than once.",
                "Name the columns that identify a catch with collection= (--collection).",
            )
            return self._cross_tabulate(nights_by_row)

        first_row, collection_of_row = distinct_rows([self.groups.code, group_by(table, collection).code])
        nights_by_collection = nights_by_row[first_row]
        disagrees = nights_by_row != nights_by_collection[collection_of_row]
        if disagrees.any():
            raise table.error(int(np.argmax(disagrees)), nights, "the rows of one collection disagree on its nights.")
        return np.bincount(self.groups.code[first_row], nights_by_collection).astype(np.float64)[:, None]


def _recode(part: Groups, whole: Groups) -> Integers:
    """Return the code in `whole` of each row of `part`. The two may spell a label in different cases."""
    whole_labels = pd.Index(whole.labels).str.casefold()
    part_labels = pd.Index(part.labels).str.casefold()
    return whole_labels.get_indexer(part_labels)[part.code]
