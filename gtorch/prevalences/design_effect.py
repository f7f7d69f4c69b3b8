"""The design effect of a prevalence that assumes one common risk, and the check for clusters that were ignored.

The design effect is the ratio of the cluster-robust variance to the model's. It multiplies the cut-off of the
likelihood ratio, or the variance of the score. For a group with G clusters it is

    (c Σ S_cluster² + Σ S_block² − Σ S_cell²) / I,

where each S is a sum of specimens' scores, a cell is the part of a block in one cluster, and I is the information.
The last two sums cancel unless pools mix clusters. The plain correction has c = G/(G − 1). The jackknife has
c = (G − 1)/G, and divides each cluster's score by one less the cluster's share of the information.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.checks.dependence import ignored_clusters
from gtorch.diagnostics import warn
from gtorch.prevalences.groups import GroupEstimates
from gtorch.prevalences.intervals import critical_value
from gtorch.prevalences.likelihood import RowContributions, SeparableLikelihood

# An estimate this near 0 or 1 is on the boundary, where the scores say nothing of how clusters differ.
BOUNDARY = 1e-9
# The relative step of the central difference that gives the observed information. It trades truncation for rounding.
RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class RowScores:
    """By row: the score in its group's hazard at the estimate, and its share of the group's information.

    Both are 0 in a group whose estimate is on the boundary.
    """

    score: Floats
    information: Floats


@dataclass(frozen=True)
class Cells:
    """A division of each group's rows into cells, such as its clusters."""

    cell_of_row: Integers
    group_of_cell: Integers

    @classmethod
    def of(cls, group_of_row: Integers, *factors: Integers) -> "Cells":
        """Make a cell for each combination of the group and the factors, which are codes by row."""
        cell = group_of_row
        for factor in factors:
            _, first_row, cell = np.unique(cell * (factor.max() + 1) + factor, return_index=True, return_inverse=True)
        return cls(cell, group_of_row[first_row])

    def totals(self, by_row: Floats) -> Floats:
        return np.bincount(self.cell_of_row, by_row).astype(np.float64)

    def sum_of_squares(self, by_cell: Floats) -> Floats:
        """Return Σ value² over each group's cells."""
        return np.bincount(self.group_of_cell, by_cell**2).astype(np.float64)


def robust_widening(design_effect: Floats, n_clusters: Integers, level: float, jackknife: bool) -> Floats:
    """Return the factor on each z, which is 1 with no design effect. The jackknife also takes Student's t."""
    from scipy import special

    widening = np.sqrt(design_effect)
    if jackknife:
        t_over_z = special.stdtrit(n_clusters - 1, (1 + level) / 2) / critical_value(level)
        # A few clusters can agree by chance, which is no reason to narrow an interval.
        widening = np.maximum(1, widening * t_over_z)
    return np.nan_to_num(widening, nan=1.0)


def design_effects(
    likelihood: SeparableLikelihood, mle: Floats, cluster_of_row: Integers, jackknife: bool
) -> tuple[Floats, Integers]:
    """Return each group's design effect and number of clusters. With one cluster, or on the boundary, it is NaN."""
    group_of_row = likelihood.grouped.group_of_row
    block_of_row = likelihood.grouped.sample.block
    rows = row_scores(likelihood, mle)
    information = np.bincount(group_of_row, rows.information)

    blocks = Cells.of(group_of_row, block_of_row)
    cells = Cells.of(group_of_row, cluster_of_row, block_of_row)
    across_clusters = blocks.sum_of_squares(blocks.totals(rows.score)) - cells.sum_of_squares(cells.totals(rows.score))

    clusters = Cells.of(group_of_row, cluster_of_row)
    n_clusters = np.bincount(clusters.group_of_cell)
    cluster_score = clusters.totals(rows.score)
    with np.errstate(all="ignore"):  # the groups that divide by zero are set to NaN below
        if jackknife:
            leverage = clusters.totals(rows.information) / information[clusters.group_of_cell]
            cluster_score = cluster_score / (1 - leverage)
            correction = (n_clusters - 1) / n_clusters
        else:
            correction = n_clusters / (n_clusters - 1)
        meat = correction * clusters.sum_of_squares(cluster_score) + across_clusters
        design_effect = meat.clip(min=0) / information
    return np.where((n_clusters > 1) & (information > 0), design_effect, np.nan), n_clusters


def row_scores(likelihood: SeparableLikelihood, mle: Floats) -> RowScores:
    """Return each row's score and information.

    Which information is used depends on the data alone. It is the expected one where each block is a single binary
    test, since only there is it known, and otherwise the observed one.
    """
    is_interior = (mle > BOUNDARY) & (mle < 1 - BOUNDARY)
    hazard = -np.log1p(-np.where(is_interior, mle, 0.5))  # any interior value serves for the groups to be zeroed
    contributions = likelihood.contributions(hazard)
    if likelihood.grouped.is_single_stage:
        information = _expected_information(likelihood, contributions)
    else:
        information = _observed_information(likelihood, hazard)
    in_use = is_interior[likelihood.grouped.group_of_row]
    return RowScores(contributions.score * in_use, information * in_use)


def _expected_information(likelihood: SeparableLikelihood, contributions: RowContributions) -> Floats:
    """Return each binary test's expected information, shared equally among its rows.

    A result with the probability P and the score S gives t′² / (t (1 − t)) = S² P / (1 − P), whichever result it is.
    """
    block = likelihood.grouped.sample.block
    block_score = np.bincount(block, contributions.score)[block]
    # Where P rounds to 1, the information is negligible, and must not become 0/0.
    odds_against = np.expm1(-contributions.block_loglik).clip(min=np.finfo(np.float64).eps)
    return block_score**2 / odds_against / np.bincount(block)[block]


def _observed_information(likelihood: SeparableLikelihood, hazard: Floats) -> Floats:
    """Return each group's observed information, shared equally among its specimens.

    A single block's can be negative, so the blocks' separate values would make poor leverages.
    """
    grouped = likelihood.grouped
    curves = likelihood.all_curves()
    step = RELATIVE_STEP * hazard
    information = (curves.score(hazard - step) - curves.score(hazard + step)) / (2 * step)
    return (information / grouped.n_specimens)[grouped.group_of_row] * grouped.specimens_by_row


def warn_of_ignored_clusters(estimates: GroupEstimates, grouping_columns: Collection[str]) -> None:
    """Warn if the scores are alike within the values of some other column, which looks like a site."""
    likelihood = estimates.likelihood.separable
    if likelihood is None:
        return

    def residuals() -> Floats:
        score = row_scores(likelihood, estimates.mle).score
        source_row = estimates.likelihood.source_row
        return score if source_row is None else np.bincount(source_row, score).astype(np.float64)

    grouped = estimates.grouped
    notice = ignored_clusters(grouped.sample, grouping_columns, residuals, grouped.group_of_row)
    if notice:
        is_pooled = grouped.sample.n_blocks < grouped.n_specimens.sum()
        bias = " Where pools were made within these clusters, the estimated prevalence may also be too low."
        warn("ignored_clusters", f"{notice}.{bias if is_pooled else ''}")
