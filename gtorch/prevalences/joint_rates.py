"""Prevalences that must be estimated together: their groups share pools, or an estimated Se or Sp."""

import numpy as np
import torch
from scipy import special

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.blocks.gibbs import algorithm as sampling
from gtorch.likelihood.monte_carlo import chain_replicas, resample
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim import identifiability as diagnosis
from gtorch.optim.null_model import TRIAL_RISKS
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Solution, Status
from gtorch.roots import find_increasing_root
from gtorch.selective.refit import chain_error

EDGE = 25.0  # a logit that stands for a risk of 0 or 1
FINITE = 12.0  # no search starts farther out than this, where the slope is too small to come back


def _at_levels(likelihood: Likelihood, logits: Floats) -> torch.Tensor:
    theta, n = likelihood.zeros(len(logits), likelihood.layout.size), likelihood.layout.n_coefficients
    theta[:, :n], theta[:, n:] = to_tensor(logits[:, None], likelihood.device), likelihood.model.start
    return theta


def _best(likelihood: Likelihood) -> Solution:
    trials = _at_levels(likelihood, special.logit(TRIAL_RISKS))
    start = trials[likelihood.evaluate(trials).loglik.argmax()][None].clamp(min=-5.0)
    return proximal_newton(likelihood, no_penalty(torch.ones_like(start, dtype=torch.bool)), start)


def sample_around(likelihood: Likelihood, seed: int) -> Floats:
    """Draw for the sampled blocks across the likely prevalences. It gives each estimate's Monte Carlo error."""
    generator, n = torch.Generator(likelihood.device).manual_seed(seed), likelihood.layout.n_coefficients
    references = _at_levels(likelihood, special.logit(np.geomspace(0.003, 0.2, sampling.REFERENCES)))
    for draws in (sampling.DRAWS // 4, sampling.DRAWS // 4, sampling.DRAWS):
        resample(likelihood, references, generator, draws)
        best = _best(likelihood)
        inverse = torch.linalg.pinv(likelihood.evaluate(best.theta, True).information[0], hermitian=True)
        steps = torch.linspace(-2, 2, sampling.REFERENCES, dtype=inverse.dtype, device=inverse.device)[:, None]
        references = best.theta.repeat(sampling.REFERENCES, 1)
        references[:, :n] = references[:, :n].clamp(-7, 2) + steps * inverse.diagonal()[:n].abs().sqrt().clamp(max=1)
    moves = torch.cat([group.evaluate(best.theta).score for group in chain_replicas(likelihood)]) @ inverse
    risk = special.expit(to_array(best.theta)[0, :n])
    return chain_error(to_array(moves)[:, :n]) * risk * (1 - risk)


def profile_risks(likelihood: Likelihood, level: float, no_positives: Flags) -> tuple[Floats, Floats, Floats, Status]:
    """Estimates, lower and upper ends, where each column is one group's indicator and the link is the logit.

    A group with `no_positives` has its upper end where that outcome is α/2 times as likely as at its best.
    """
    n, device = likelihood.layout.n_coefficients, likelihood.device
    best, nothing = _best(likelihood), np.full(n, np.nan)
    if diagnosis.unidentified_accuracy(likelihood, best.theta)[0]:
        return nothing, nothing, nothing, Status.UNIDENTIFIED
    if best.status[0] == Status.NOT_CONVERGED:
        return nothing, nothing, nothing, Status.NOT_CONVERGED
    top, failed, usual = float(best.loglik[0]), [], special.chdtri(1, 1 - level) / 2
    allowance = np.where(np.r_[np.zeros(n, bool), no_positives], max(usual, -np.log((1 - level) / 2)), usual)

    def excess(logit: Floats, group: Integers) -> Floats:
        fixed = torch.eye(likelihood.layout.size, dtype=torch.bool, device=device)[to_tensor(group, device)]
        theta = torch.where(fixed, to_tensor(logit, device)[:, None], best.theta.clamp(-FINITE, FINITE))
        found = proximal_newton(likelihood, no_penalty(~fixed), theta)
        drop = top - to_array(found.loglik)
        failed.append(((to_array(found.status) == Status.NOT_CONVERGED) & (drop < 10 * allowance)) | (drop < -1e-3))
        return np.sqrt(drop.clip(min=0)) - np.sqrt(allowance)

    logit, group = to_array(best.theta)[0, :n].clip(-EDGE + 1, EDGE - 1), np.tile(np.arange(n), 2)
    edges = np.repeat([-EDGE, EDGE], n)
    at_edge = excess(edges, group) < 1e-3 - np.sqrt(allowance)
    sign = np.sign(edges)
    found = find_increasing_root(lambda far: excess(sign * far, group), sign * logit[group], sign * edges, 1e-9)
    ends = np.where(found == EDGE, edges > 0, special.expit(sign * found))
    if np.concatenate(failed).any():
        return nothing, nothing, nothing, Status.NOT_CONVERGED
    estimate = np.select(
        [at_edge[:n] & at_edge[n:], at_edge[:n], at_edge[n:]], [np.nan, 0.0, 1.0], special.expit(logit)
    )
    return estimate, ends[:n], ends[n:], Status.OK
