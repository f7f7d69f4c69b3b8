"""Solving an equation in the score and its moments, as Firth's estimate and the score intervals need.

With imperfect tests, or a correction for skewness, such an equation can have several roots. The one that is wanted is
the nearest to the maximum likelihood estimate at which the equation falls through zero.
"""

from collections.abc import Callable

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.prevalences.closed_form import ClosedFormLikelihood, ScoreMoments
from gtorch.prevalences.likelihood import node_at
from gtorch.roots import find_increasing_root

Equation = Callable[[ScoreMoments], Floats]

# Where every pool is all but sure to hold a positive, the moments underflow. Below this information they are not used.
MIN_USABLE_INFORMATION = 1e-150


def root_below_estimate(likelihood: ClosedFormLikelihood, equation: Equation) -> Floats:
    """Return each group's root. Without one, it is 0 if the equation starts at or below zero, and otherwise 1."""
    scan = likelihood.scan
    is_above = _is_above_zero(likelihood, equation)
    falls = is_above[:-1] & ~is_above[1:] & (scan.log_hazard[:-1] < scan.best_log_hazard)
    last_fall = len(falls) - 1 - falls[::-1].argmax(0)
    # An estimate of 1 is near no root. The later ones then come from the smallest pools alone, so the first is taken.
    is_estimate_one = scan.prevalence(scan.best_log_hazard) == 1
    fall = np.where(is_estimate_one, falls.argmax(0), last_fall)
    has_root = np.asarray(falls.any(0))
    return np.where(has_root, _root_after(likelihood, equation, fall, has_root), is_above[0])


def root_above_estimate(likelihood: ClosedFormLikelihood, equation: Equation) -> Floats:
    """Return each group's root. Without one, it is 1 if the equation ends above zero, and otherwise 0.

    It is 0 too if the estimate is 0 and the equation is not above zero there.
    """
    scan = likelihood.scan
    is_above = _is_above_zero(likelihood, equation)
    falls = is_above[:-1] & ~is_above[1:] & (scan.log_hazard[1:] > scan.best_log_hazard)
    has_root = np.asarray(falls.any(0))
    root = np.where(has_root, _root_after(likelihood, equation, falls.argmax(0), has_root), is_above[-1])
    is_estimate_zero = scan.prevalence(scan.best_log_hazard) == 0
    return np.where(is_estimate_zero & ~is_above[0], 0.0, root)


def _is_above_zero(likelihood: ClosedFormLikelihood, equation: Equation) -> Flags:
    """Return `(node, group)`. A node whose moments have underflowed takes the sign of the one before it."""
    is_above: list[Flags] = []
    for moments in likelihood.moments_at_nodes:
        at_node = equation(moments) > 0
        if is_above:
            at_node = np.where(moments.information > MIN_USABLE_INFORMATION, at_node, is_above[-1])
        is_above.append(at_node)
    return np.array(is_above)


def _root_after(likelihood: ClosedFormLikelihood, equation: Equation, node: Integers, has_root: Flags) -> Floats:
    """Return the prevalence at the root between each group's `node` and the next."""

    def rising(log_hazard: Floats) -> Floats:
        return -np.arcsinh(equation(likelihood.counts.moments(np.exp(log_hazard))))

    nodes = likelihood.scan.log_hazard
    root = find_increasing_root(rising, node_at(nodes, node), node_at(nodes, node + has_root))
    return likelihood.scan.prevalence(root)
