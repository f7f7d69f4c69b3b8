"""Replaying the selection along lines through the data: the penalised fit at every λ, and the choice among them.

Refitting the likelihood at each point of a line would be too slow. So ℓ is replaced by its second-order expansion about
each λ's fit, and the selection is repeated on those quadratics. For the lasso that is done exactly, by homotopy. For
any other penalty it is done by bisection.
"""

from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.path import Path
from gtorch.selective.events.bisection import PenalisedExpansions
from gtorch.selective.events.homotopy import SweptExpansions
from gtorch.selective.events.lasso_event import lasso_truncation_sets
from gtorch.selective.events.lines import Lines
from gtorch.selective.method import InferenceRequest, SelectionContext
from gtorch.selective.refit import Submodel

# How many terms that no λ selected may still enter along a line. The cost grows as the square of the terms held.
MAX_UNSELECTED_TERMS = 256
# The most numbers in all of the Hessians together: 1 GiB.
MAX_HESSIAN_NUMBERS = 2**27


@dataclass(frozen=True)
class Replay:
    """All that is needed to repeat the selection on tilted data.

    Attributes
    ----------
    rows
        The rows of the path that the selection depends on.
    submodel
        The parameters that take part. Lines are given on these.
    expansions
        ℓ to second order, about the fit at each of the rows.
    cost
        What the criterion charges for each parameter, or None at a fixed λ.
    """

    rows: Integers
    submodel: Submodel
    expansions: SweptExpansions | PenalisedExpansions
    cost: float | None = None

    @classmethod
    def for_request(cls, context: SelectionContext, request: InferenceRequest) -> "Replay":
        """Return the replay of the request's rows, or of every row if a rule chose among them."""
        rule = request.rule
        rows = np.flatnonzero(context.path.usable) if rule else np.unique(request.rows)
        cache = context.shared(_LatestReplay)
        if cache.replay is None or not np.array_equal(cache.replay.rows, rows):
            cache.replay = _expand(context, rows)
        return replace(cache.replay, cost=rule.cost(context.problem.likelihood.n_individuals) if rule else None)

    def truncation_sets(self, lines: Lines) -> Floats:
        """Return where each line's selection event occurs, `(line, interval, 2)`. Their `row` is one of the path."""
        lines = replace(lines, row=np.searchsorted(self.rows, lines.row))
        if isinstance(self.expansions, SweptExpansions):
            return lasso_truncation_sets(self.expansions, lines, self.cost)
        return self.expansions.truncation_sets(lines, self.cost)


class _LatestReplay:
    """A path's cache of replays. It holds only the latest, since one can be large."""

    def __init__(self, context: SelectionContext) -> None:
        self.replay: Replay | None = None


def _expand(context: SelectionContext, rows: Integers) -> Replay:
    """Expand ℓ about the fits at these rows, in the form that suits the penalty."""
    path = context.path
    problem = context.problem
    is_lasso = problem.penalty_at_lam_1.is_lasso
    l1 = path.lam[rows, None] * to_array(problem.l1)
    l2 = path.lam[rows, None] * to_array(problem.l2)

    used = _selected_or_nearly(path, rows, l1) if is_lasso else np.ones(problem.likelihood.layout.size, bool)
    if len(rows) * used.sum() ** 2 > MAX_HESSIAN_NUMBERS:
        raise GtorchError(
            f"Replaying the selection of {used.sum():,} terms at {len(rows)} values of λ is over the memory "
            "limit. Use fewer or larger λ, or the method 'split'."
        )
    submodel = context.refits.submodel(used[None]) if used.all() else Submodel(problem.likelihood, used)
    theta = path.theta[rows][:, used]
    loglik = path.loglik[rows]
    score = path.score[rows][:, used]
    information = context.lasso_information(submodel, rows)

    if is_lasso:
        swept = SweptExpansions.about(
            theta, loglik=loglik, score=score, information=information, l1=l1[:, used], l2=l2[:, used]
        )
        return Replay(rows, submodel, swept)
    expansions = PenalisedExpansions.about(
        theta,
        loglik=loglik,
        score=score,
        information=information,
        penalty=problem.penalty(to_tensor(path.lam[rows], problem.likelihood.device)),
        basis=None if problem.basis is None else to_array(problem.basis),
        hierarchy=problem.hierarchy,
    )
    return Replay(rows, submodel, expansions)


def _selected_or_nearly(path: Path, rows: Integers, l1: Floats) -> Flags:
    """Return the parameters that the lasso selected at any of these rows, and those whose scores came nearest to ±λ."""
    used = np.asarray(path.active[rows].any(0))
    nearness = np.where(used, -1, (np.abs(path.score[rows]) / l1.clip(min=1e-100)).max(0))
    used[np.argsort(-nearness)[:MAX_UNSELECTED_TERMS]] = True
    return used
