"""One p-value for a selected group of terms: a score test that all are 0, given that the group was selected.

The length of the group's standardised score has a χ law. Given its direction, it is that law cut down to the lengths
at which the group would still be selected, as in Loftus and Taylor (arXiv:1511.01478).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.selective.events.replay import Replay
from gtorch.selective.method import InferenceRequest, SelectionContext
from gtorch.selective.methods.score.grid import MIDDLE, Curves, ScoreGrid
from gtorch.selective.methods.score.inversion import normalised
from gtorch.selective.methods.score.perturbation import moves, robust_widening
from gtorch.selective.reference_distribution import joint_reference_distribution
from gtorch.selective.truncation import FAR_Z


def truncated_chi(seen: float, region: Floats, freedom: int) -> float:
    """The chance of a χ above `seen`, given that it is in the `region` `(piece, 2)`."""

    def mass(least: float) -> float:
        tails = special.chdtrc(freedom, region.clip(min=least) ** 2)
        return float((tails[:, 0] - tails[:, 1]).sum())

    return mass(seen) / mass(0.0) if mass(seen) > 0 else 0.0


def _p_value(fitted: SelectionContext, question: InferenceRequest, curve: ScoreGrid, group: Flags) -> float:
    robust, region = (
        question.covariance.is_robust,
        np.array([[-np.inf, np.inf]]),
    )
    widening, (z, _, skew) = robust_widening(curve, question.covariance) if robust else 1.0, curve.values[MIDDLE]
    if fitted.path.lam[question.rows[0]] > 0 or (question.rule and len(fitted.path.lam) > 1):
        replay = Replay(fitted, question)
        (tilt, drift), required = moves(fitted, replay, [curve], question.covariance), group[None, replay.frame.used]
        reach = np.array([min(z, FAR_Z) + 6 * widening])
        region = replay.regions(question.rows, tilt, reach, required, np.ones_like(required), drift)[0]
    lengths = normalised(np.append(z + region, z).clip(0, 1e3) / widening, np.array(skew))
    normal = truncated_chi(float(lengths[-1]), lengths[:-1].reshape(-1, 2), int(group.sum()))
    return joint_reference_distribution(fitted.problem.likelihood, question.covariance, group).joint_p_value(
        normal, int(group.sum())
    )


def group_p_values(fitted: SelectionContext, question: InferenceRequest, groups: Flags) -> Floats:
    """`(row, group)`, for `groups` `(group, parameter)`. NaN where a group is not selected."""
    path, found = fitted.path, np.full((len(question.rows), len(groups)), np.nan)
    selected = (path.active[question.rows] @ groups.T) & path.usable[question.rows, None]
    curves = {own: Curves.of_fit(fitted).without(groups[own]) for own in np.flatnonzero(selected.any(0))}
    for place, own in zip(*np.nonzero(selected), strict=True):
        if (curve := curves[own]) and not curve.status:
            found[place, own] = _p_value(fitted, replace(question, rows=question.rows[[place]]), curve, groups[own])
    return found
