"""Random folds of whole blocks, and cross-validation of λ."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.criteria import standard_error_over_folds
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.perturbation import Perturbation
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.optim.path import Path, solve_path
from gtorch.optim.problem import Problem


@dataclass(frozen=True)
class TrainingFit:
    """The path that was fitted without one fold.

    Attributes
    ----------
    unweighted_problem, problem
        The problem on the other folds' blocks, before and after any adaptive weights.
    path
        Its solution.
    held_out_noise
        In a randomised fit, the fold's own share of the noise.
    """

    unweighted_problem: Problem
    problem: Problem
    path: Path
    held_out_noise: Perturbation | None


@dataclass(frozen=True)
class CrossValidation:
    """Each block's fold, the training fits, and their held-out deviances `(fold, lam)`: infinite where a fit failed."""

    fold_of_block: Integers
    fits: list[TrainingFit]
    fold_deviance: Floats

    @property
    def fold_sizes(self) -> Integers:
        """The number of blocks in each fold."""
        return np.bincount(self.fold_of_block[self.fold_of_block >= 0])

    @property
    def deviance(self) -> Floats:
        """The held-out deviance at each λ, summed over the folds."""
        return self.fold_deviance.sum(0)

    @property
    def standard_error(self) -> Floats:
        """That of `deviance`. It is NaN where a fit failed."""
        finite = np.where(np.isfinite(self.fold_deviance), self.fold_deviance, np.nan)
        return standard_error_over_folds(finite, self.fold_sizes)


def cross_validate(
    problem: Problem, lam: Floats, n_folds: int, seed: int, among: Flags | None = None
) -> CrossValidation:
    """Fit the path without each fold in turn, and find the deviance of that fold.

    λ weighs against a sum over blocks, so each training fit scales it by the share of blocks that it sees. With
    `among`, only those blocks take part.
    """
    likelihood = problem.likelihood
    fold_of_block = random_folds(problem, n_folds, seed, among)
    training_lam = lam * (1 - 1 / n_folds)
    # In a randomised fit each fold has its share of the noise, both when it trains and when it is held out.
    shares = problem.randomization.by_fold(likelihood, n_folds) if problem.randomization else None

    def fit_without(fold: int) -> TrainingFit:
        is_training = (fold_of_block >= 0) & (fold_of_block != fold)
        unweighted = replace(problem, likelihood=likelihood.on_blocks(is_training))
        if problem.perturbation and shares:
            unweighted = replace(unweighted, perturbation=problem.perturbation.without(shares[fold]))
        weighted = with_adaptive_weights(unweighted)
        return TrainingFit(unweighted, weighted, solve_path(weighted, training_lam), shares[fold] if shares else None)

    fits = list(run_in_batches([partial(fit_without, fold) for fold in range(n_folds)], batch_size(likelihood)))
    fold_deviance = np.empty((n_folds, len(lam)))
    for fold, fit in enumerate(fits):
        theta = to_tensor(np.nan_to_num(fit.path.theta), likelihood.device)
        held_out_loglik = to_array(likelihood.on_blocks(fold_of_block == fold).loglik_of_all_blocks(theta))
        if fit.held_out_noise is not None:
            held_out_loglik = held_out_loglik + to_array(fit.held_out_noise.value(theta))
        fold_deviance[fold] = np.where(fit.path.usable, -2 * held_out_loglik, np.inf)
    return CrossValidation(fold_of_block, fits, fold_deviance)


def solve_path_on_blocks(problem: Problem, chosen: Flags, lam: Floats) -> Path:
    """Fit the path to the chosen blocks alone. Any adaptive weights come from those blocks too."""
    on_blocks = replace(problem, likelihood=problem.likelihood.on_blocks(chosen))
    return solve_path(with_adaptive_weights(on_blocks), lam)


def random_folds(problem: Problem, n_folds: int, seed: int, among: Flags | None = None) -> Integers:
    """Return each block's fold, or -1 if it is not `among` those to share out. Clusters are kept whole."""
    n_blocks = problem.likelihood.design.n_blocks
    if problem.linked_cluster is None:
        unit_of_block = np.arange(n_blocks)
        units_name = "independent blocks"
    else:
        unit_of_block = problem.linked_cluster
        units_name = "independent clusters (those that pools or another grouping join count as one)"

    blocks = _blocks_in_order_of_contents(problem.likelihood)
    if among is not None:
        blocks = blocks[among[blocks]]
    _, first_appearances = np.unique(unit_of_block[blocks], return_index=True)
    units = unit_of_block[blocks][np.sort(first_appearances)]
    if not 2 <= n_folds <= len(units):
        raise GtorchError(f"Cannot share {len(units):,} {units_name} among {n_folds} folds.")

    fold_of_unit = np.full(n_blocks, -1)
    fold_of_unit[np.random.default_rng(seed).permutation(units)] = np.arange(len(units)) % n_folds
    return fold_of_unit[unit_of_block]


def _blocks_in_order_of_contents(likelihood: Likelihood) -> Integers:
    """Sort the blocks by a checksum of their results and their squared, standardised covariates.

    So reordering the rows, or negating or rescaling a covariate, gives the same folds. The irrational multipliers only
    make ties unlikely.
    """
    records = likelihood.model.records
    design = likelihood.design
    test_checksum = np.nan_to_num(records.result, posinf=np.pi) * np.sqrt(records.size) + np.log1p(records.size)
    results_checksum = np.bincount(records.membership_individual, test_checksum[records.membership_test])
    results_checksum = np.resize(results_checksum, design.n_rows)  # two infections give each individual two rows
    column_multipliers = to_tensor(np.sqrt(2.0 + np.arange(design.n_columns)), likelihood.device)

    block_checksum = np.zeros(design.n_blocks)
    for batch in design.batches:
        covariate_checksum = column_multipliers @ batch.x.square()
        row_checksum = covariate_checksum * (1 + to_tensor(results_checksum[batch.plan.rows], likelihood.device))
        block_checksum[batch.plan.blocks] = to_array(batch.plan.total(batch.times_count(row_checksum.sqrt())).sum(-2))
    return np.argsort(block_checksum.round(8), kind="stable")
