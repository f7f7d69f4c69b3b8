"""A path's cross-validation, kept from the choice of λ so that its replay need not fit the folds again."""

import numpy as np

from gtorch.arraytypes import Integers
from gtorch.likelihood.marginal import marginal_of
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.cross_validation import CrossValidation, cross_validate
from gtorch.selective.events.cross_validated import Expansions, Fold
from gtorch.selective.method import LambdaRule, SelectionContext
from gtorch.selective.refit import Submodel


def cross_validation_of(context: SelectionContext, rule: LambdaRule) -> CrossValidation:
    """Return the cross-validation of this path on the rule's folds."""
    cache = context.shared(_LatestCrossValidation)
    if cache.cross_validation is None or cache.folds_and_seed != (rule.folds, rule.seed):
        # The folds share the fit's noise, but each finds its own adaptive weights. No fit has both.
        problem = context.problem if context.problem.randomization else context.unweighted_problem
        cache.cross_validation = cross_validate(problem, context.path.lam, rule.folds, rule.seed)
        cache.folds_and_seed = (rule.folds, rule.seed)
    return cache.cross_validation


class _LatestCrossValidation:
    """A path's cache of cross-validations. It holds only the latest, since one can be large."""

    def __init__(self, context: SelectionContext) -> None:
        self.cross_validation: CrossValidation | None = None
        self.folds_and_seed = (0, 0)


def expand_fold(
    cross_validation: CrossValidation, fold: int, submodel: Submodel, rows: Integers, training: Expansions
) -> Fold:
    """Expand a fold's held-out log-likelihood, with any noise of its own, about its training fits at these rows."""
    fit = cross_validation.fits[fold]
    likelihood = submodel.likelihood.on_blocks(cross_validation.fold_of_block == fold)
    theta = submodel.tensor(fit.path.theta[rows])
    evaluation = likelihood.evaluate(theta, information=True)
    if fit.held_out_noise is not None:
        noise = fit.held_out_noise.restricted(to_tensor(submodel.used, likelihood.device))
        evaluation = noise.added_to(evaluation, theta)
    score = np.array(to_array(evaluation.score))
    information = np.array(to_array(evaluation.information))

    # Validation studies are in every training fit, and are never held out.
    fixed = likelihood.layout.fixed
    outside = marginal_of(likelihood).outside_blocks(theta[:, fixed])
    score[:, fixed] -= to_array(outside.score)
    information[:, fixed, fixed] -= to_array(outside.information)
    loglik = -cross_validation.fold_deviance[fold, rows] / 2
    return Fold(training, to_array(theta), loglik, score, information)
