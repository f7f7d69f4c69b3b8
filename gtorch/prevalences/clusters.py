"""Prevalences from clusters: each group's limits are widened by its design effect.

That is the ratio of the robust variance to the model's. It multiplies the likelihood ratio or the score's variance.
"""

from dataclasses import replace

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.errors import GtorchError
from gtorch.likelihood import accuracy
from gtorch.prevalences.pool_counts import PoolCounts
from gtorch.prevalences.rates import critical
from gtorch.prevalences.rating import Estimation, Rated, Tally, limits

INSIDE = 1e-9  # an estimate this near 0 or 1 has no scores to go by


def row_scores(tally: Tally, how: Estimation, mle: Floats) -> tuple[Floats, Floats]:
    """By row of people: the score in its group's hazard, and its share of the information. Both are 0 at an edge."""
    inside, records = (mle > INSIDE) & (mle < 1 - INSIDE), tally.sample.records
    hazard = -np.log1p(-np.where(inside, mle, 0.5))
    se, sp, _ = (
        accuracy.resolve(how.se, how.sp, records)
        if how.protocol in (None, "standard") and tally.single_stage
        else (None,) * 3
    )
    if se and sp:
        size = records.size.astype(float) if records.link_count is None else records.link_count
        at = PoolCounts(
            np.arange(len(records)), size, se.value, sp.value, np.ones(len(records)), records.result
        ).moments(hazard[tally.test_group])
        test = records.link_test[np.argsort(records.link_person)]
        score, information = (own[test] / np.bincount(test)[test] for own in (at.score, at.information))
    else:
        from gtorch.prevalences.rating_any import any_row_scores

        score, information = any_row_scores(tally, how, hazard)
    return score * inside[tally.group], information * inside[tally.group]


def _by(group: Integers, *codes: Integers) -> tuple[Integers, Integers]:
    """Each row's cell among its group's, and each cell's group."""
    cell = group
    for code in codes:
        _, first, cell = np.unique(cell * (code.max() + 1) + code, return_index=True, return_inverse=True)
    return cell, group[first]


def widened(
    tally: Tally, how: Estimation, rated: Rated, cluster: Integers, jackknife: bool
) -> tuple[Rated, Floats, Integers]:
    """And by group, the design effect and the number of clusters."""
    from scipy import special

    if rated.rates is None:
        raise GtorchError(
            "cluster= (--cluster) does not work where pools mix groups or are sampled, or with an estimated Se or Sp. "
            "Use gtorch.fit with cluster=, and the prevalence of its choice."
        )
    (score, information), group, block = row_scores(tally, how, rated.mle), tally.group, tally.sample.block

    def squares(*codes: Integers) -> Floats:
        cell, owner = _by(group, *codes)
        return np.bincount(owner, np.bincount(cell, score) ** 2).astype(float)

    (cell, owner), total = _by(group, cluster), np.bincount(group, information)
    count, sums = np.bincount(owner), np.bincount(cell, score).astype(float)
    with np.errstate(all="ignore"):
        if jackknife:
            sums, factor = sums / (1 - np.bincount(cell, information) / total[owner]), (count - 1) / count
        else:
            factor = count / (count - 1)
        effect = (factor * np.bincount(owner, sums**2) + squares(block) - squares(cluster, block)).clip(min=0) / total
        effect = np.where((count > 1) & (total > 0), effect, np.nan)
        widening = np.sqrt(effect)
        if jackknife:  # few clusters can agree by chance, which is no reason to narrow an interval
            widening = np.maximum(1, widening * special.stdtrit(count - 1, (1 + how.level) / 2) / critical(how.level))
    no_positives = (tally.count(tally.sample.records.result == 1) == 0) if tally.binary else rated.mle == 0
    found = limits(rated.rates, how, no_positives, tally.binary, np.nan_to_num(widening, nan=1.0))
    ends = {name: np.where(np.isnan(effect), getattr(rated, name), getattr(found, name)) for name in ("lower", "upper")}
    return replace(rated, **ends), effect, count
