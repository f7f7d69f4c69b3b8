"""Noticing clustering that an analysis ignores: a column that looks like a site, and that explains the residuals."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gtorch.arraytypes import Floats, Integers
from gtorch.data.sample import Sample
from gtorch.errors import as_flag

SITE = re.compile(
    r"site|clinic|village|trap|cluster|hospital|school|farm|herd|flock|house|ward|cent(er|re)|facility|location|"
    r"station|community|district|county|town|city|practice|roost|colony|plot|zone|region|barn|camp|prison"
)
# A column with fewer levels is more likely a covariate than a cluster. One without a site's name needs more.
MIN_LEVELS_OF_SITE = 5
MIN_LEVELS_OF_OTHER_TEXT = 12
# The chance of a warning where there is no clustering, shared among the columns by Bonferroni's rule.
FALSE_ALARM_RATE = 0.005
# A z-score below this is far from significant at that level, so SciPy need not be imported for its p-value.
MIN_Z_SCORE = 2
# A variance below this share of the squared mean is rounding error: each cluster is one block.
NEGLIGIBLE_VARIANCE = 1e-9


@dataclass(frozen=True)
class Overdispersion:
    """How many times too large the clusters' squared sums of residuals are, and the p-value of that."""

    ratio: float
    p_value: float


def overdispersion(residuals: Floats, cluster: Integers, block: Integers) -> Overdispersion:
    """Test for clustering. All three arrays are by row.

    With r the sum of the residuals that a cluster has in one block, the ratio is Σ_clusters (Σ r)² / Σ r². Without
    clustering the r are independent and its mean is 1. Its distribution is taken to be Satterthwaite's scaled χ².
    """
    n_clusters = cluster.max() + 1
    cell_keys, cell_of_row = np.unique(block * n_clusters + cluster, return_inverse=True)
    cluster_of_cell = cell_keys % n_clusters
    cell_sums = np.bincount(cell_of_row, residuals)
    cluster_squares = np.bincount(cluster_of_cell, cell_sums**2)
    expected = cluster_squares.sum()
    variance = 2 * ((cluster_squares**2).sum() - (cell_sums**4).sum())
    if not variance > NEGLIGIBLE_VARIANCE * expected**2:
        return Overdispersion(ratio=1.0, p_value=1.0)
    ratio = float((np.bincount(cluster_of_cell, cell_sums) ** 2).sum() / expected)
    degrees_of_freedom = 2 * expected**2 / variance
    if (ratio - 1) * np.sqrt(degrees_of_freedom / 2) < MIN_Z_SCORE:
        return Overdispersion(ratio, p_value=1.0)
    from scipy import special

    # The p-value is that of a χ² on k degrees of freedom at k + z√(2k), where z = (ratio − 1)√(df/2) is the z-score.
    # With k = df that is Satterthwaite's approximation. k is the effective number of clusters if that is smaller,
    # which makes the reference more skewed, and errs toward silence.
    effective_df = min(degrees_of_freedom, expected**2 / (cluster_squares**2).sum())
    statistic = effective_df + (ratio - 1) * np.sqrt(degrees_of_freedom * effective_df)
    return Overdispersion(ratio, p_value=float(special.chdtrc(effective_df, max(0.0, statistic))))


def _has_site_name(name: str) -> bool:
    return bool(SITE.search(name.lower()))


def _candidates(sample: Sample, used: Collection[str]) -> dict[str, Integers]:
    """Return the codes of the unused columns that have a site's name, or are text with many values."""
    candidates = {}
    for name, dtype in sample.individuals.dtypes.items():
        is_site = _has_site_name(name)
        if name not in used and (is_site or dtype.kind == "O"):
            codes, levels = pd.factorize(sample.individuals.frame[name], use_na_sentinel=False)
            min_levels = MIN_LEVELS_OF_SITE if is_site else MIN_LEVELS_OF_OTHER_TEXT
            if min_levels <= len(levels) <= len(codes) / 2:
                candidates[name] = codes
    return candidates


def ignored_clusters(
    sample: Sample, used: Collection[str], residuals: Callable[[], Floats], group: Integers | None = None
) -> str | None:
    """Return a notice, without its full stop, if the residuals cluster by a column that is not among those `used`.

    `residuals` gives them by row, and is called only if needed. Where each `group` is estimated apart, only
    clustering within a group matters.
    """
    candidates = _candidates(sample, used)
    if not candidates:
        return None
    row_residuals = residuals()
    ratios = {}
    for name, cluster in candidates.items():
        if group is not None:
            cluster, _ = pd.factorize(group * (cluster.max() + 1) + cluster)
        test = overdispersion(row_residuals, cluster, sample.block)
        if test.p_value < FALSE_ALARM_RATE / len(candidates):
            ratios[name] = test.ratio
    if not ratios:
        return None
    worst = max(ratios, key=lambda name: (_has_site_name(name), ratios[name]))
    return (
        f"Results are more alike within each {worst!r} than chance allows, and the intervals ignore that: some may be "
        f"{np.sqrt(ratios[worst]):.1f} times too narrow. Use cluster={worst!r} ({as_flag('--cluster', worst)})"
    )
