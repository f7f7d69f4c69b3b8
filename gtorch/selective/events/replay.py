"""Replaying the selection along lines through the data: the penalised fit at every λ, and the choice among them.

Refitting the likelihood at each point of a line would be too slow. So ℓ is replaced by its second-order expansion about
each λ's fit, and the selection is repeated on those quadratics. For the lasso that is done exactly, by homotopy. For
any other penalty, and for adaptive weights, it is done by bisection. Cross-validation repeats it in every fold.
"""

from dataclasses import dataclass, replace

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.path import Path
from gtorch.optim.problem import Problem
from gtorch.selective.events.bisection import MovingWeights, PenalisedExpansions
from gtorch.selective.events.cross_validated import CrossValidatedChoice, Expansions
from gtorch.selective.events.folds import cross_validation_of, expand_fold
from gtorch.selective.events.homotopy import SweptExpansions
from gtorch.selective.events.lasso_event import lasso_truncation_sets
from gtorch.selective.events.lines import Lines
from gtorch.selective.method import InferenceRequest, LambdaRule, SelectionContext
from gtorch.selective.refit import Submodel

# How many terms that no λ selected may still enter along a line. The cost grows as the square of the terms held.
MAX_UNSELECTED_TERMS = 256
# The most numbers in all of the Hessians together: 1 GiB.
MAX_HESSIAN_NUMBERS = 2**27
# Where each point of a line is solved afresh, a replay of more parameters than this can take minutes.
MAX_QUICK_ADAPTIVE = 64
MAX_QUICK_OTHER_PENALTY = 32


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
        What the criterion charges for each parameter, if AIC or BIC chose λ.
    cross_validated
        The folds, if cross-validation chose λ.
    """

    rows: Integers
    submodel: Submodel
    expansions: Expansions
    cost: float | None = None
    cross_validated: CrossValidatedChoice | None = None

    @classmethod
    def for_request(cls, context: SelectionContext, request: InferenceRequest) -> "Replay":
        """Return the replay of the request's rows, or of every row if a rule chose among them."""
        rule = request.rule
        cache = context.shared(_LatestReplay)
        if rule and rule.is_cross_validation:
            if cache.replay is None or cache.rule != rule:
                cache.replay = _expand_with_folds(context, rule)
                cache.rule = rule
            return cache.replay

        rows = np.flatnonzero(context.path.usable) if rule else np.unique(request.rows)
        if cache.replay is None or cache.rule is not None or not np.array_equal(cache.replay.rows, rows):
            submodel = _submodel(context, rows, training_paths=[])
            expansions = _expand(context.unweighted_problem, context.problem, context.path, submodel.used, rows)
            cache.replay = Replay(rows, submodel, expansions)
            cache.rule = None
        return replace(cache.replay, cost=rule.cost(context.problem.likelihood.n_individuals) if rule else None)

    def truncation_sets(self, lines: Lines) -> Floats:
        """Return where each line's selection event occurs, `(line, interval, 2)`. Their `row` is one of the path."""
        lines = replace(lines, row=np.searchsorted(self.rows, lines.row))
        if self.cross_validated is not None:
            return self.cross_validated.truncation_sets(self.expansions, lines)
        if isinstance(self.expansions, SweptExpansions):
            return lasso_truncation_sets(self.expansions, lines, self.cost)
        return self.expansions.truncation_sets(lines, self.cost)


def is_quick(context: SelectionContext, rule: LambdaRule | None) -> bool:
    """Return whether a replay of cross-validation or adaptive weights is sure to fit in memory, and should be quick."""
    problem = context.unweighted_problem
    n_parameters = problem.likelihood.layout.size
    if _hessian_numbers(n_parameters, len(context.path.lam), rule.folds if rule else 0) > MAX_HESSIAN_NUMBERS:
        return False
    return _is_piecewise_linear(problem) or n_parameters <= (
        MAX_QUICK_ADAPTIVE if problem.adaptive else MAX_QUICK_OTHER_PENALTY
    )


class _LatestReplay:
    """A path's cache of replays. It holds only the latest, since one can be large."""

    def __init__(self, context: SelectionContext) -> None:
        self.replay: Replay | None = None
        self.rule: LambdaRule | None = None  # that of a replay with folds


def _expand_with_folds(context: SelectionContext, rule: LambdaRule) -> Replay:
    """Return the replay of a cross-validation, among the λ at which every fit succeeded."""
    cross_validation = cross_validation_of(context, rule)
    rows = np.flatnonzero(context.path.usable & np.isfinite(cross_validation.deviance))
    submodel = _submodel(context, rows, [fit.path for fit in cross_validation.fits])
    folds = []
    for fold, fit in enumerate(cross_validation.fits):
        training = _expand(fit.unweighted_problem, fit.problem, fit.path, submodel.used, rows)
        folds.append(expand_fold(cross_validation, fold, submodel, rows, training))
    choice = CrossValidatedChoice(
        folds, cross_validation.fold_sizes, cross_validation.fold_of_block, rule.is_within_one_error
    )
    expansions = _expand(context.unweighted_problem, context.problem, context.path, submodel.used, rows)
    return Replay(rows, submodel, expansions, cross_validated=choice)


def _is_piecewise_linear(unweighted_problem: Problem) -> bool:
    return unweighted_problem.penalty_at_lam_1.is_lasso and not unweighted_problem.adaptive


def _submodel(context: SelectionContext, rows: Integers, training_paths: list[Path]) -> Submodel:
    """Return the parameters that take part in the replay of these rows."""
    problem = context.problem
    used = np.ones(problem.likelihood.layout.size, bool)
    if _is_piecewise_linear(context.unweighted_problem):
        used = _selected_or_nearly(context.path, rows, context.path.lam[rows, None] * to_array(problem.l1))
        for path in training_paths:
            used |= path.active[rows].any(0)
    if _hessian_numbers(int(used.sum()), len(rows), len(training_paths)) > MAX_HESSIAN_NUMBERS:
        raise GtorchError(
            f"Replaying the selection of {used.sum():,} terms at {len(rows)} values of λ is over the memory "
            "limit. Use fewer or larger λ, or the method 'split'."
        )
    return context.refits.submodel(used[None]) if used.all() else Submodel(problem.likelihood, used)


def _hessian_numbers(n_parameters: int, n_lam: int, n_folds: int) -> int:
    """Return the size of the replay's Hessians. Each fold has a training one and a held-out one at each λ."""
    return (1 + 2 * n_folds) * n_lam * n_parameters**2


def _expand(unweighted_problem: Problem, problem: Problem, path: Path, used: Integers, rows: Integers) -> Expansions:
    """Expand what was maximised about the path's fits at these rows, in the form that suits the penalty."""
    theta = path.theta[rows][:, used]
    loglik = path.loglik[rows]
    score = path.score[rows][:, used]
    information = _information(problem, path, used, rows)

    if _is_piecewise_linear(unweighted_problem):
        l1 = path.lam[rows, None] * to_array(problem.l1)[used]
        l2 = path.lam[rows, None] * to_array(problem.l2)[used]
        return SweptExpansions.about(
            theta, loglik=loglik, score=score, information=information, l1=l1, l2=l2, device=problem.likelihood.device
        )
    return PenalisedExpansions.about(
        theta,
        loglik=loglik,
        score=score,
        information=information,
        penalty=problem.penalty(to_tensor(path.lam[rows], problem.likelihood.device)),
        basis=None if problem.basis is None else to_array(problem.basis),
        hierarchy=problem.hierarchy,
        weights=MovingWeights.of(unweighted_problem) if unweighted_problem.adaptive else None,
    )


def _information(problem: Problem, path: Path, used: Integers, rows: Integers) -> Floats:
    """Return the observed information at these rows' fits, with the ridge of any randomisation."""
    if path.information is not None:
        return path.information[np.ix_(rows, used, used)]
    is_used = np.isin(np.arange(path.theta.shape[1]), used)
    information = Submodel(problem.likelihood, is_used).information(path.theta[rows])
    if problem.perturbation is None:
        return information
    ridge = np.diag(to_array(problem.perturbation.ridge)[used])
    if problem.basis is not None:  # the ridge is on φ
        inverse = np.linalg.inv(to_array(problem.basis))
        ridge = inverse.T @ ridge @ inverse
    return information + ridge


def _selected_or_nearly(path: Path, rows: Integers, l1: Floats) -> Flags:
    """Return the parameters that the lasso selected at any of these rows, and those whose scores came nearest to ±λ."""
    used = np.asarray(path.active[rows].any(0))
    nearness = np.where(used, -1, (np.abs(path.score[rows]) / l1.clip(min=1e-100)).max(0))
    used[np.argsort(-nearness)[:MAX_UNSELECTED_TERMS]] = True
    return used
