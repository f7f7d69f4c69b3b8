"""`gtorch.vector_index`: the infected mosquitoes caught in a night of trapping."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.data.grouping import By, Groups
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.records import distinct_rows
from gtorch.data.sample import Sample
from gtorch.diagnostics import as_attributes, record_diagnostics, warn
from gtorch.errors import GtorchError, listed
from gtorch.likelihood.accuracy import Accuracy
from gtorch.prevalences.cluster_cautions import warn_of_clusters, warn_of_unused_options
from gtorch.prevalences.clusters import clustered_estimates, clusters_of
from gtorch.prevalences.design_effect import warn_of_ignored_clusters
from gtorch.prevalences.groups import estimate_groups
from gtorch.prevalences.options import Estimator, Interval, PrevalenceOptions
from gtorch.prevalences.trapping import CatchTable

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
    cluster: By = None,
    cluster_correction: str = "jackknife",
    correlation: float | None = None,
) -> xr.Dataset:
    """Estimate the vector index: the number of infected specimens per trap night.

    It is Σ (specimens per night × prevalence) over the species. Empty catches and untested pools count towards the
    catch. The interval adds the species' distances to their limits in quadrature, and takes the catch as known.

    The data's `where` leaves out trap nights only if it is about the collections, as with a year or a type of trap. A
    condition on the species, or on any other column that varies within a collection, keeps every night.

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
    cluster : str or list of str, optional
        The columns that name clusters, such as traps. Each species' prevalence then allows for them, as in
        `prevalence`. The catch is still taken as known.
    cluster_correction : {"jackknife", "plain"}, default "jackknife"
        The correction for having few clusters, as in `prevalence`.
    correlation : float, optional
        An intracluster correlation to assume, as in `prevalence`.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower` and `upper` by `group`, and `per_night` and `prevalence` by (group, species). Clusters add
        `correlation` and `n_clusters` by (group, species). The attributes `warnings` and `diagnostics` keep the
        warnings that were given.

    Examples
    --------
    >>> pools = pd.DataFrame({"trap": [1, 1, 2, 2], "species": "pipiens", "size": 25, "result": [1, 0, 0, 0]})
    >>> data = gtorch.PooledData.from_pools(pools)
    >>> result = gtorch.vector_index(data, "species", collection="trap", se=1, sp=1)
    >>> result["per_night"].item(), round(result["estimate"].item(), 2)
    (50.0, 0.5)
    """
    options = PrevalenceOptions(
        se=se,
        sp=sp,
        protocol=protocol,
        device=device,
        estimator=estimator,
        interval=interval,
        level=level,
        cluster_correction=cluster_correction,
        correlation=correlation,
    )
    with record_diagnostics() as diagnostics:
        sample = sample_for(data, protocol)
        if sample.catches is None:
            raise GtorchError(
                "A vector index needs a row for each pool, or counts of pools: from_pools or from_counts."
            )
        table = CatchTable(sample.catches, by, species, nights, collection)
        per_night = table.per_night
        cells = _prevalences(sample, table, sample.catches.source_row, cluster, options)
        prevalence = cells.estimate
        was_caught = per_night > 0
        untested = (was_caught & np.isnan(prevalence)).any(1)
        if untested.any():
            warn(
                "untested_species",
                f"In {listed(table.groups.labels[untested])}, a species was caught and not tested, so there is no "
                "index.",
            )

    # A species that was not caught has no prevalence, and adds nothing.
    infected, fewest, most = np.where(was_caught, per_night * np.array([prevalence, cells.lower, cells.upper]), 0.0)
    index = infected.sum(1)
    variables = {
        "estimate": ("group", index),
        "lower": ("group", (index - np.linalg.norm(infected - fewest, axis=1)).clip(min=0)),
        "upper": ("group", index + np.linalg.norm(most - infected, axis=1)),
        "per_night": (("group", "species"), per_night),
        "prevalence": (("group", "species"), prevalence),
    }
    variables |= {name: (("group", "species"), values) for name, values in cells.of_clusters.items()}
    coordinates = table.groups.coords([*variables, "species"]) | {"species": table.species.labels}
    attributes = options.attributes() | cells.attributes | as_attributes([*data.diagnostics, *diagnostics])
    return xr.Dataset(variables, coordinates, attributes | {"reading": sample.headline})


@dataclass(frozen=True)
class _Prevalences:
    """Arrays `(group, species)`, which are NaN where nothing was tested, and what clusters add to the result."""

    estimate: Floats
    lower: Floats
    upper: Floats
    of_clusters: dict[str, Floats]
    attributes: dict[str, str]


def _prevalences(
    sample: Sample, table: CatchTable, source_row: Integers, cluster: By, options: PrevalenceOptions
) -> _Prevalences:
    """Estimate the prevalence of each species in each group. `source_row` is each pool's row of the catch table."""
    group_of_row = table.groups.code[source_row]
    species_of_row = table.species.code[source_row]
    first_row, cell_of_row = distinct_rows([group_of_row, species_of_row])
    group = group_of_row[first_row]
    species = species_of_row[first_row]
    labels = table.species.labels[species]
    if table.groups.texts:
        labels = table.groups.labels[group] + ", " + labels
    cells = Groups(code=cell_of_row, labels=labels, texts={}, values={})
    clusters = clusters_of(sample, cluster, options)
    estimates = estimate_groups(sample, cells, options)

    def tabulated(by_cell: Floats | Integers, untested: float = np.nan) -> Floats:
        values = np.full(table.per_night.shape, untested)
        values[group, species] = by_cell
        return values

    if clusters is None:
        warn_of_ignored_clusters(estimates, [*table.groups.texts, *table.species.texts])
        return _Prevalences(
            estimate=tabulated(estimates.estimate),
            lower=tabulated(estimates.lower),
            upper=tabulated(estimates.upper),
            of_clusters={},
            attributes={},
        )

    clustered = clustered_estimates(estimates, clusters.code, options)
    warn_of_clusters(clustered, labels)
    if (options.estimator, options.interval) != ("firth", "skew"):  # the defaults are no request of the user's
        warn_of_unused_options(clustered, options)
    return _Prevalences(
        estimate=tabulated(clustered.estimate),
        lower=tabulated(clustered.lower),
        upper=tabulated(clustered.upper),
        of_clusters={"correlation": tabulated(clustered.correlation), "n_clusters": tabulated(clustered.n_clusters, 0)},
        attributes=clustered.attributes(clusters.name, options),
    )
