"""Fitting on some of the blocks: random folds, cross-validation, and the weights of the adaptive lasso."""

from dataclasses import replace

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.data.cluster_structure import linked
from gtorch.errors import GtorchError
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.random_effects.intercepts import RandomIntercepts
from gtorch.optim.batched import alone, batch_size, in_batches
from gtorch.optim.null_model import fit_null
from gtorch.optim.path import solve_path
from gtorch.optim.problem import Penalty, Problem, Status
from gtorch.optim.proximal_newton import newton
from gtorch.optim.screening import MAX_WORKING_SET


def random_folds(likelihood: MarginalLikelihood, n_folds: int, seed: int, among: Flags | None = None) -> Integers:
    """Each block's fold, or -1 if it is not `among` those to share out.

    Blocks are first put in an order that depends on their contents alone, so that reordering rows, or negating
    or rescaling a covariate, gives the same folds.
    """
    records = likelihood.model.records
    marks = np.nan_to_num(records.result, posinf=np.pi) * np.sqrt(records.size) + np.log1p(records.size)
    by_person = np.bincount(records.link_person, marks[records.link_test])
    by_person = np.resize(by_person, likelihood.n_rows)  # two infections give each person two rows
    weights = to_tensor(np.sqrt(2.0 + np.arange(likelihood.n_columns)), likelihood.device)
    key = np.zeros(likelihood.n_blocks)
    for piece in likelihood.batches:
        own = (weights @ piece.x.square()) * (1 + to_tensor(by_person[piece.plan.people], likelihood.device))
        key[piece.plan.blocks] = to_array(piece.plan.total(piece.counted(own.sqrt())).sum(-2))
    blocks = np.argsort(key.round(8), kind="stable")
    blocks = blocks if among is None else blocks[among[blocks]]
    whole, what = _kept_whole(likelihood)
    units = whole[blocks][np.sort(np.unique(whole[blocks], return_index=True)[1])]
    if not 2 <= n_folds <= len(units):
        raise GtorchError(f"Cannot share {len(units):,} {what} among {n_folds} folds.")
    folds = np.full(likelihood.n_blocks, -1)
    folds[np.random.default_rng(seed).permutation(units)] = np.arange(len(units)) % n_folds
    return folds[whole]


def _kept_whole(likelihood: MarginalLikelihood) -> tuple[Integers, str]:
    """Each block's unit, which no split may divide, and what to call those."""
    what = "independent clusters (those that pools or another grouping join count as one)"
    if isinstance(likelihood, RandomIntercepts):
        return linked(likelihood.block, likelihood.groupings), what
    if likelihood.clusters:
        return linked(likelihood.clusters.block, [likelihood.clusters.grouping]), what
    return np.arange(likelihood.n_blocks), "independent blocks"


def weighted(problem: Problem) -> Problem:
    """The problem to solve. If it is adaptive, each term's L1 penalty is divided by a first estimate's size.

    That estimate is the MLE or, where there is none, a ridge fit with precision 1 on the standardised terms.
    """
    if not problem.adaptive:
        return problem
    if len(problem.l1) > MAX_WORKING_SET:
        raise GtorchError(f"Adaptive weights need a fit of all terms at once; the limit is {MAX_WORKING_SET:,}.")
    start, free = alone(fit_null(problem)).theta[None], torch.ones_like(problem.l1, dtype=torch.bool)[None]
    first = newton(problem.likelihood, Penalty.none(free), start)
    if first.status[0] != Status.OK:
        first = newton(problem.likelihood, replace(Penalty.none(free), l2=(problem.l1 > 0).double()[None]), start)
    return replace(problem, l1=problem.l1 / (first.theta[0] * problem.unit).abs().clamp(min=1e-8), adaptive=False)


def on_blocks(problem: Problem, chosen: Flags) -> Problem:
    return weighted(replace(problem, likelihood=problem.likelihood.on_blocks(chosen)))


def cross_validate(problem: Problem, lam: Floats, n_folds: int, seed: int, among: Flags | None = None) -> Floats:
    """The held-out deviance at each λ; infinite where any fold's fit failed.

    λ weighs against a sum over blocks, so each fold's fit scales it by the share of blocks that it sees.
    """
    folds, deviance = random_folds(problem.likelihood, n_folds, seed, among), np.zeros(len(lam))
    parts = (on_blocks(problem, (folds >= 0) & (folds != fold)) for fold in range(n_folds))
    for fold, path in enumerate(
        in_batches((solve_path(part, lam * (1 - 1 / n_folds)) for part in parts), batch_size(problem.likelihood))
    ):
        theta = to_tensor(np.nan_to_num(path.theta), problem.likelihood.device)
        deviance += np.where(
            path.usable, -2 * to_array(problem.likelihood.on_blocks(folds == fold).block_loglik(theta)), np.inf
        )
    return deviance
