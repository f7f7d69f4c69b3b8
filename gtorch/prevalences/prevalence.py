"""Prevalence, overall or by group."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gtorch.arraytypes import Flags, Floats
from gtorch.by_infection import along_infections, for_each
from gtorch.data import multiplex as infections
from gtorch.data.checks import layout as suspicions
from gtorch.data.checks.dependence import ignored_clusters
from gtorch.data.clusters import CORRECTIONS, robust_grouping
from gtorch.data.grouping import By, Grouping, group_by, names_in
from gtorch.data.pooled import PooledData, sample_for
from gtorch.data.sample import Sample
from gtorch.errors import held_warnings, listed, require_one_of, warn
from gtorch.likelihood.accuracy import Accuracy, of_infection
from gtorch.prevalences.clusters import row_scores, widened
from gtorch.prevalences.rating import Estimation, Rated, Tally, plain_counts, rate

if TYPE_CHECKING:
    import torch

    from gtorch.protocol import Protocol


def prevalence(
    data: PooledData,
    by: By = None,
    *,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: "Protocol | str | None" = None,
    level: float = 0.95,
    device: "str | torch.device" = "cpu",
    estimator: str = "mle",
    interval: str = "profile",
    per: float = 1,
    cluster: By = None,
    cluster_correction: str = "jackknife",
    seed: int = 0,
    joint: bool = False,
) -> xr.Dataset:
    """The share of people (or mosquitoes, or seeds) who are positive, corrected for pooling and test error.

    - `by`: the columns whose combinations form the groups. A date gives `year(date)`, `month(date)`, `week(date)`
      (the ISO week), `epiweek(date)`, `isoyear(date)` or `epiyear(date)`. Pools may mix groups.
    - `estimator`: "mle" (maximum likelihood), "firth" (less biased) or "mir" (the minimum infection rate).
    - `interval`: "profile" (likelihood), "score" or "skew" (the score, corrected for skewness).
    - `per`: 1000 gives rates per 1,000.
    - `cluster`, `cluster_correction`: as in `fit`. Each interval is widened by its group's `design_effect`: the
      ratio of the robust variance to the model's. The dataset then has that, and `n_clusters`.
    - `seed`: the sampler's, for blocks that no exact route covers. The dataset then has the estimate's `mc_error`.

    All but "mle" and "profile" need pools that were tested once. Within a group, people are taken to be pooled
    without regard to their risk.

    The dataset is by `group`, with a coordinate for each `by`. It has `estimate`, `lower`, `upper`, `n_people`,
    `n_pools`, `n_positive_pools`, `n_tests` (which counts retests too) and `caution`.

    Several infections each get their own estimates, along the dimension `infection`. With `joint`, two are estimated
    together, with Wald intervals. That adds the four `joint` prevalences by `state` (with `joint_sd`, `joint_lower` and
    `joint_upper`), and their `odds_ratio` with its limits and the `p_value` of its being 1.
    """
    how = Estimation(
        se=se,
        sp=sp,
        protocol=protocol,
        device=device,
        estimator=estimator,
        interval=interval,
        level=level,
        per=per,
        seed=seed,
    )
    sample = sample_for(data, protocol, several=True)
    require_one_of("cluster_correction", cluster_correction, CORRECTIONS)
    if joint:
        from gtorch.prevalences.bivariate import joint_prevalence

        return joint_prevalence(sample, by, how, cluster, cluster_correction)
    if not sample.infections:
        return _of_one(sample, by, how, cluster, cluster_correction)

    def one(name: str) -> xr.Dataset:
        own = replace(how, se=of_infection(se, name, sample.infections), sp=of_infection(sp, name, sample.infections))
        return _of_one(infections.only(sample, name), by, own, cluster, cluster_correction)

    infections.notice_shared_retests(sample)
    return along_infections(for_each(sample.infections, one))


def _of_one(sample: Sample, by: By, how: Estimation, cluster: By, cluster_correction: str) -> xr.Dataset:
    groups, columns = group_by(sample.people, by), names_in(cluster)
    clusters = robust_grouping(sample.people, columns, cluster_correction) if columns else None
    (result, rated), tally = rated_groups(sample, groups, how), Tally(sample, groups.code)
    if clusters is None:
        _notice_clusters(tally, how, rated, [sample.people.find(name) or name for name in groups.texts])
        return result
    rated, effect, count = widened(tally, how, rated, clusters.code, cluster_correction == "jackknife")
    if np.isnan(effect).any():
        warn(
            f"In {listed(groups.labels[np.isnan(effect)])}, there is one cluster only, or an estimate of 0 or 1. The "
            "interval there cannot allow for how clusters differ."
        )
    caution = np.where(np.isnan(effect) & (result["caution"].values == ""), "unclustered", result["caution"].values)
    changes = {
        "lower": how.per * rated.lower,
        "upper": how.per * rated.upper,
        "design_effect": effect,
        "n_clusters": count,
        "caution": caution,
    }
    about = f"They allow for clusters of {clusters.name}, with {CORRECTIONS[cluster_correction]}."
    return result.assign({name: ("group", own) for name, own in changes.items()}).assign_attrs(clusters=about)


def _notice_clusters(tally: Tally, how: Estimation, rated: Rated, used: list[str]) -> None:
    def residuals() -> Floats:
        with held_warnings():
            return row_scores(tally, how, rated.mle)[0]

    if rated.rates and (notice := ignored_clusters(tally.sample, used, residuals, tally.group)):
        warn(f"{notice}.")


def rated_groups(sample: Sample, groups: Grouping, how: Estimation) -> tuple[xr.Dataset, Rated]:
    suspicions.of_repeated_pools(sample, groups.code)
    tally, status = Tally(sample, groups.code), "ok"
    positive: Flags | None = sample.records.result == 1
    if (counts := plain_counts(tally, how)) is not None:
        rated = rate(counts, how, tally.count(sample.records.result == 1) == 0, discrete=True)
    else:
        from gtorch.prevalences.rating_any import rate_any

        rated, positive, status = rate_any(tally, how)
    pools = ~sample.records.is_retest()
    variables = {
        **{name: how.per * getattr(rated, name) for name in ("estimate", "lower", "upper")},
        "n_people": np.rint(tally.people).astype(np.int64),
        "n_pools": tally.count(pools),
        "n_positive_pools": np.full(len(groups), np.nan) if positive is None else tally.count(pools & positive),
        "n_tests": tally.count(np.ones_like(pools)),
        "caution": np.where(rated.mle == 1, "no_negatives", "").astype(object),
    }
    if rated.mc_error is not None:
        variables["mc_error"] = how.per * rated.mc_error
    if status == "ok" and np.isnan(rated.estimate).any():
        warn(f"The results say nothing about the prevalence in {listed(groups.labels[np.isnan(rated.estimate)])}.")
    _caution(groups, rated, how, tally, variables["n_positive_pools"] == variables["n_tests"])
    result = xr.Dataset({name: ("group", values) for name, values in variables.items()})
    attributes = how.attributes() | {"status": status, "left_out": sample.left_out, "accuracy": how.accuracy(sample)}
    return result.assign_coords(groups.coords(list(variables))).assign_attrs(attributes), rated


def _caution(groups: Grouping, rated: Rated, how: Estimation, tally: Tally, all_positive: Flags) -> None:
    if len(full := np.flatnonzero(rated.mle == 1)):
        exact = ""
        if rated.rates and tally.single_stage and len(full) <= 3 and all_positive[full].all():
            limits = ", ".join(f"{100 * own:.3g}%" for own in rated.rates.exact_lower(how.level)[full])
            exact = f" The exact lower limit, which is more cautious, is {limits}."
        warn(
            f"In {listed(groups.labels[full])}, no pool was negative (or no more than test error explains). Only the "
            f"lower limit means anything there: smaller pools are needed for an estimate.{exact}"
        )
    if how.estimator == "mir" and (low := rated.estimate < rated.lower).any():
        warn(
            f"In {listed(groups.labels[low])}, the minimum infection rate is below the interval for the prevalence: "
            "it counts one positive in each positive pool, and these hold more. Use estimator='firth' or 'mle'."
        )
