"""Random folds of whole blocks, and cross-validation of λ."""

from dataclasses import replace
from functools import partial

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.batched import batch_size, run_in_batches
from gtorch.optim.path import Path, solve_path
from gtorch.optim.problem import Problem


def cross_validate(problem: Problem, lam: Floats, n_folds: int, seed: int, among: Flags | None = None) -> Floats:
    """Return the held-out deviance at each λ, summed over the folds. It is infinite where any fold's fit failed.

    λ weighs against a sum over blocks, so each training fit scales it by the share of blocks that it sees. With
    `among`, only those blocks take part.
    """
    likelihood = problem.likelihood
    fold_of_block = random_folds(problem, n_folds, seed, among)
    training_lam = lam * (1 - 1 / n_folds)
    # In a randomised fit each fold has its share of the noise, both when it trains and when it is held out.
    shares = problem.randomization.by_fold(likelihood, n_folds) if problem.randomization else None
    training_fits = []
    for fold in range(n_folds):
        training_problem = problem
        if problem.perturbation and shares:
            training_problem = replace(problem, perturbation=problem.perturbation.without(shares[fold]))
        is_training = (fold_of_block >= 0) & (fold_of_block != fold)
        training_fits.append(partial(solve_path_on_blocks, training_problem, is_training, training_lam))
    deviance = np.zeros(len(lam))
    for fold, path in enumerate(run_in_batches(training_fits, batch_size(likelihood))):
        theta = to_tensor(np.nan_to_num(path.theta), likelihood.device)
        held_out_loglik = to_array(likelihood.on_blocks(fold_of_block == fold).loglik_of_all_blocks(theta))
        if shares:
            held_out_loglik = held_out_loglik + to_array(shares[fold].value(theta))
        deviance += np.where(path.usable, -2 * held_out_loglik, np.inf)
    return deviance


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
