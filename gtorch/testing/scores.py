"""Checks of each block's score, which hold whatever the schedule and whatever the results' type.

The parameter is the logit of the risk p. Of a block's m members let K be positive, and let z be its results. Then

    score        S = E[K | z] − mp,
    information  I = mp(1 − p) − Var(K | z),

and at the truth E[S] = 0 and E[S²] = E[I]. In a large block the parameter is that of the first few members' risk, and
the others' statuses are taken as observed. That is still a likelihood, and it needs only a short sum.
"""

from dataclasses import dataclass

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.likelihood.blocks.enumeration import states
from gtorch.likelihood.numerics import to_array
from gtorch.testing.evidence import (
    correlation_about_zero,
    is_convincing,
    log_evidence_of_bias,
    log_evidence_of_correlation,
    mean_of_previous,
)
from gtorch.testing.samples import RISK, SimulatedBlocks

# How many of a block's members have their statuses summed over. Each further one doubles the time.
MAX_LATENT = 5

# How many earlier blocks a block is compared with: its neighbour, and about a plate's worth.
BLOCK_WINDOWS = (1, 16)

N_COMPARISONS = 2 + len(BLOCK_WINDOWS)


@dataclass(frozen=True)
class BlockScores:
    """By block, in the order of first members: S, I and the residual K − E[K | z]. `n_latent` is the largest m."""

    score: Floats
    information: Floats
    residual: Floats
    n_latent: int


def check_scores(batches: list[SimulatedBlocks], *, blocks_are_fixed: bool) -> bool:
    """Check the two identities, and that blocks are independent.

    The identities do not hold block by block if the results decide who shares a block, and are then not applied.
    """
    scores = block_scores(batches)
    if blocks_are_fixed:
        _check_identities(batches[0], scores)
    _check_independence(batches[0], scores)
    return blocks_are_fixed


def block_scores(batches: list[SimulatedBlocks]) -> BlockScores:
    """Return the score, the observed information and the residual of every block."""
    by_batch = [_scores_of_batch(blocks) for blocks in batches]
    order = np.concatenate([blocks.members.min(1) for blocks in batches]).argsort()
    return BlockScores(
        score=np.concatenate([scores.score for scores in by_batch])[order],
        information=np.concatenate([scores.information for scores in by_batch])[order],
        residual=np.concatenate([scores.residual for scores in by_batch])[order],
        n_latent=max(scores.n_latent for scores in by_batch),
    )


def _scores_of_batch(blocks: SimulatedBlocks) -> BlockScores:
    n_latent = min(blocks.n_members, MAX_LATENT)
    # They are chosen by their numbers, on which the results have no bearing.
    latent_members = torch.from_numpy(blocks.members.argsort(1)[:, :n_latent])
    patterns = states(n_latent, torch.device("cpu"))
    shape = (len(patterns), *latent_members.shape)
    statuses = blocks.statuses.repeat(len(patterns), 1, 1)
    statuses.scatter_(2, latent_members.expand(shape), patterns[:, None].expand(shape))
    with torch.no_grad():
        logliks = blocks.model.log_likelihood(statuses, blocks.test_tensors())

    n_positive = patterns.sum(1)
    log_prior = n_positive * np.log(RISK / (1 - RISK))
    posterior = (logliks + log_prior[:, None]).softmax(0)  # (state, block)
    mean = to_array(n_positive @ posterior)
    variance = to_array(n_positive.square() @ posterior) - mean**2
    return BlockScores(
        score=mean - n_latent * RISK,
        information=n_latent * RISK * (1 - RISK) - variance,
        residual=to_array(blocks.statuses.gather(1, latent_members).sum(1)) - mean,
        n_latent=n_latent,
    )


def _check_identities(blocks: SimulatedBlocks, scores: BlockScores) -> None:
    n_blocks = len(scores.score)
    setting = f"over {n_blocks:,} blocks at a risk of {RISK}, the score of its logit"
    largest_score = scores.n_latent * (1 - RISK)
    if is_convincing(log_evidence_of_bias(scores.score / largest_score), N_COMPARISONS):
        standard_error = scores.score.std() / np.sqrt(n_blocks)
        raise blocks.disagreement(
            f"{setting} has the mean {scores.score.mean():.3g} (standard error {standard_error:.2g}) and not 0, so "
            "estimates would be biased"
        )

    # S² − I = E[(K − mp)² | z] − mp(1 − p), which is never further from 0 than the largest score's square.
    excess = scores.score**2 - scores.information
    if is_convincing(log_evidence_of_bias(excess / largest_score**2), N_COMPARISONS):
        raise blocks.disagreement(
            f"{setting} has the variance {np.mean(scores.score**2):.3g} but the mean observed information is "
            f"{scores.information.mean():.3g}, so standard errors would be wrong"
        )


def _check_independence(blocks: SimulatedBlocks, scores: BlockScores) -> None:
    """Given all results, the blocks' residuals are independent with mean 0, however the blocks were formed."""
    residual = scores.residual / scores.n_latent
    for window in BLOCK_WINDOWS:
        earlier = mean_of_previous(residual, window)
        if is_convincing(log_evidence_of_correlation(residual, earlier), N_COMPARISONS):
            neighbours = "the block" if window == 1 else f"the {window} blocks"
            raise blocks.disagreement(
                f"over {len(residual):,} blocks, the error in a block's expected number of positives has a correlation "
                f"of {correlation_about_zero(residual, earlier):.2f} with that in {neighbours} before it, where the "
                "likelihood has blocks independent and so no effect of a plate or a run"
            )
