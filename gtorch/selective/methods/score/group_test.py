"""One selective p-value for a group of terms: a score test that all are 0, given that the group was selected.

Under the null hypothesis, the length of the group's standardised efficient score has a χ distribution. Given its
direction and the selection event, it has that distribution truncated to the lengths at which the group would still be
selected (Loftus and Taylor, arXiv:1511.01478).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.selective.events.lines import Lines
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, SelectionContext
from gtorch.selective.methods.score.grid import ScoreGrid, ScoreGrids
from gtorch.selective.methods.score.inversion import skew_corrected
from gtorch.selective.methods.score.nodes import CENTRE
from gtorch.selective.methods.score.perturbation import REACH_MARGIN, robust_sd_ratio, tilts_and_drifts, with_shares
from gtorch.selective.reference_distribution import contrast_reference_distribution, joint_reference_distribution
from gtorch.selective.truncation import FAR_Z, involves_selection

# Stands for an infinite length, which the correction for skewness cannot take.
INFINITE_LENGTH = 1e3


def truncated_chi(observed: float, truncation_set: Floats, degrees_of_freedom: int) -> float:
    """Return P(χ > `observed` | χ ∈ S), for the truncation set S, `(interval, 2)`."""

    def mass_above(least: float) -> float:
        tails = special.chdtrc(degrees_of_freedom, truncation_set.clip(min=least) ** 2)
        return float((tails[:, 0] - tails[:, 1]).sum())

    upper_mass = mass_above(observed)
    return upper_mass / mass_above(0.0) if upper_mass > 0 else 0.0


def group_p_values(context: SelectionContext, request: InferenceRequest, groups: Flags) -> Floats:
    """Return the p-values `(row, group)` of `groups` `(group, parameter)`. One that was not selected gets NaN."""
    path = context.path
    is_selected = (path.active[request.rows] @ groups.T) & path.usable[request.rows, None]
    grids = {group: context.shared(ScoreGrids).for_group(groups[group]) for group in np.flatnonzero(is_selected.any(0))}

    p_values = np.full(is_selected.shape, np.nan)
    for index, group in zip(*np.nonzero(is_selected), strict=True):  # row by row, so that each replay is made once
        grid = grids[group]
        if grid is not None and not grid.status:
            at_one_row = replace(request, rows=request.rows[[index]])
            p_values[index, group] = _p_value(context, at_one_row, grid, groups[group])
    return p_values


def _p_value(context: SelectionContext, request: InferenceRequest, grid: ScoreGrid, group: Flags) -> float:
    """Return one group's p-value, at the request's one row."""
    at_null = grid.values[CENTRE]
    sd_ratio = robust_sd_ratio(grid, request.covariance)
    truncation_set = np.array([[-np.inf, np.inf]])
    if involves_selection(context, request)[0]:
        replay = Replay.for_request(context, request)
        tilt, drift = tilts_and_drifts(context, replay, [grid], request.covariance)
        required = group[None, replay.submodel.used]
        reach = np.array([min(float(at_null.z), FAR_Z) + REACH_MARGIN * sd_ratio])
        line = Lines(request.rows, tilt, reach, required, allowed=np.ones_like(required), drift=drift)
        truncation_set = replay.truncation_sets(with_shares(line, replay, [grid]))[0]

    def as_length(z: Floats) -> Floats:
        return skew_corrected(z.clip(0, INFINITE_LENGTH) / sd_ratio, at_null.skew)

    n_terms = int(group.sum())
    p_value = truncated_chi(float(as_length(at_null.z)), as_length(at_null.z + truncation_set), n_terms)
    if request.covariance.assumes_independent_blocks:
        reference = joint_reference_distribution(context.problem.likelihood, request.covariance, group)
    else:
        in_group = group[grid.submodel.used]
        contrasts = np.eye(len(in_group))[in_group]
        reference = contrast_reference_distribution(
            grid.submodel.likelihood, request.covariance, grid.theta, np.ones_like(in_group), contrasts
        )
    return reference.joint_p_value(p_value, n_terms)
