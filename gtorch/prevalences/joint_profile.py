"""The prevalence likelihood of groups that must be estimated together, or whose blocks are sampled.

Groups are tied by the pools that they share, or by an estimated Se, Sp or other protocol parameter. The model is then
a logistic regression on the groups' indicators. A group's curve is its profile log-likelihood: the most that Newton's
method reaches over all the other parameters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.assay_model import AssayModel
from gtorch.likelihood.blocks.gibbs import algorithm as gibbs
from gtorch.likelihood.blocks.plan import BatchPlan
from gtorch.likelihood.links import get_link
from gtorch.likelihood.marginal import MarginalLikelihood
from gtorch.likelihood.monte_carlo import chain_replicas, resample
from gtorch.likelihood.numerics import differentiable, to_array, to_tensor
from gtorch.likelihood.scores import scores_by_block
from gtorch.optim.identifiability import unidentified_accuracy
from gtorch.optim.null_model import TRIAL_RISKS
from gtorch.optim.penalties.elastic_net import no_penalty
from gtorch.optim.proximal_newton import proximal_newton
from gtorch.optim.solution import Solution, Status
from gtorch.prevalences.grouped_sample import GroupedSample
from gtorch.prevalences.likelihood import FitFailure, LikelihoodScan, PrevalenceLikelihood
from gtorch.regression.diagnostics import MEANINGS
from gtorch.selective.refit import chain_error

# A logit of this size stands for a prevalence of 0 or 1.
EDGE_LOGIT = 25.0
# No profile fit starts farther out than this, where the slope is too small to come back.
MAX_START = 12.0
# Nor does the full fit start below this, for the same reason.
MIN_FIRST_START = -5.0
# An edge whose log-likelihood is this near the maximum is the maximum, which Newton's method only approaches.
EDGE_TOLERANCE = 1e-6
# A profile fit that beats the maximum by more than this shows that it was not the maximum.
MAX_OVERSHOOT = 1e-3
# A profile fit need not converge if it lies this many times farther below the maximum than a limit does.
IRRELEVANT_DROP_FACTOR = 10

# The sampler's first references span these prevalences, before there is an estimate to go by.
FIRST_REFERENCE_RANGE = (0.003, 0.2)
# Later ones lie within this many standard errors of the estimate, so as to cover its interval.
REFERENCE_HALF_WIDTH = 2.0
# Their centre stays within these logits, and a standard error counts as at most 1, in case an estimate is at an edge.
REFERENCE_LOGIT_RANGE = (-7.0, 2.0)


def _failure(status: Status) -> FitFailure:
    name = status.name.lower()
    return FitFailure(name, MEANINGS[name])


def _log_hazard(logit: Floats) -> Floats:
    return np.log(np.logaddexp(0.0, logit))


@dataclass(frozen=True)
class ProfileCurves:
    """The `Curves` of some groups of a joint fit. Each evaluation is a batch of fits, one for each of `groups`."""

    regression: MarginalLikelihood
    maximum: Solution
    groups: Integers
    irrelevant_drop: float

    @differentiable
    def _fit(self, hazard: Floats) -> Solution:
        """Maximise over all else, with each group in turn held at its hazard."""
        device = self.regression.device
        is_held = torch.eye(self.regression.layout.size, dtype=torch.bool, device=device)
        is_held = is_held[to_tensor(self.groups, device)]
        logit = to_tensor(np.log(np.expm1(hazard)), device)
        start = torch.where(is_held, logit[:, None], self.maximum.theta.clamp(-MAX_START, MAX_START))
        solution = proximal_newton(self.regression, no_penalty(~is_held), start)

        drop = to_array(self.maximum.loglik - solution.loglik)
        stopped_short = (to_array(solution.status) == Status.NOT_CONVERGED) & (drop < self.irrelevant_drop)
        if (stopped_short | (drop < -MAX_OVERSHOOT)).any():
            raise _failure(Status.NOT_CONVERGED)
        return solution

    def loglik(self, hazard: Floats) -> Floats:
        return to_array(self._fit(hazard).loglik)

    def score(self, hazard: Floats) -> Floats:
        """The other parameters are at their best, so the profile's slope is the held parameter's partial derivative."""
        logit_score = to_array(self._fit(hazard).score)[np.arange(len(self.groups)), self.groups]
        prevalence = -np.expm1(-hazard)
        return logit_score / prevalence


class JointProfileLikelihood(PrevalenceLikelihood):
    """The profile likelihoods of groups that are fitted together.

    `positive_tests` says which tests were positive, if the protocol can tell. `level` is that of the intervals to come,
    which decides how far from the maximum the fits must converge. `seed` is the sampler's.
    """

    # Each step of a search is a whole fit, so searches stop sooner than on an explicit curve.
    root_tolerance = 1e-9

    def __init__(
        self,
        grouped: GroupedSample,
        model: AssayModel,
        plans: list[BatchPlan],
        *,
        positive_tests: Flags | None,
        level: float,
        seed: int,
    ) -> None:
        super().__init__(grouped)
        n_groups = grouped.n_groups
        indicators = [grouped.group_of_row == group for group in range(n_groups)]
        self._regression = MarginalLikelihood(
            model, plans, get_link("logit"), indicators, np.zeros(n_groups), np.ones(n_groups)
        )
        self._plans = plans
        self._positive_tests = positive_tests
        self._irrelevant_drop = IRRELEVANT_DROP_FACTOR * special.chdtri(1, 1 - level) / 2
        self._monte_carlo_error = (
            self._draw_samples(seed) if self._regression.design.sampled_batches else np.zeros(n_groups)
        )

    def curves(self, groups: Integers) -> ProfileCurves:
        return ProfileCurves(self._regression, self._maximum, groups, self._irrelevant_drop)

    def monte_carlo_error(self) -> Floats:
        return self._monte_carlo_error

    @cached_property
    def scan(self) -> LikelihoodScan:
        """Each node costs a fit for each group, so there are only three: the two edges and the maximum."""
        n_groups = self.grouped.n_groups
        best_logit = to_array(self._maximum.theta)[0, :n_groups].clip(1 - EDGE_LOGIT, EDGE_LOGIT - 1)
        edge_logit = np.full(n_groups, EDGE_LOGIT)
        nodes = _log_hazard(np.array([-edge_logit, best_logit, edge_logit]))

        each_group_twice = self.curves(np.tile(np.arange(n_groups), 2))
        at_zero, at_one = each_group_twice.loglik(np.exp(nodes[[0, -1]].ravel())).reshape(2, n_groups)
        max_loglik = np.full(n_groups, float(self._maximum.loglik[0]))
        best_at_edge = [at_zero > max_loglik - EDGE_TOLERANCE, at_one > max_loglik - EDGE_TOLERANCE]
        return LikelihoodScan(
            log_hazard=nodes,
            loglik=np.array([at_zero, max_loglik, at_one]),
            best_log_hazard=np.select(best_at_edge, [nodes[0], nodes[-1]], nodes[1]),
            max_loglik=max_loglik,
        )

    @differentiable
    def log_chance_of_no_positives(self) -> Floats:
        """Add up the log marginal likelihoods of the blocks that hold the group's specimens.

        Two kinds of block are left out, which can only raise the upper limit: one where another group had a positive
        result, and one that is sampled, whose marginal likelihood is known only up to a constant.
        """
        sample = self.grouped.sample
        log_marginals, _ = scores_by_block(self._regression, self._maximum.theta)
        block_loglik = to_array(log_marginals)[0]
        for plan in self._plans:
            if isinstance(plan.algorithm, gibbs.GibbsSampling):
                block_loglik[plan.blocks] = 0.0
        if self._positive_tests is not None:
            rows_in_positive_tests = sample.records.membership_individual[
                sample.records.not_negative(self._positive_tests)[sample.records.membership_test]
            ]
            block_loglik[sample.block[rows_in_positive_tests]] = 0.0

        n_groups = self.grouped.n_groups
        block, group = np.divmod(np.unique(sample.block * n_groups + self.grouped.group_of_row), n_groups)
        return np.bincount(group, block_loglik[block]).astype(np.float64)

    @cached_property
    def _maximum(self) -> Solution:
        return self._checked_maximum()

    @differentiable
    def _checked_maximum(self) -> Solution:
        maximum = self._maximise()
        if unidentified_accuracy(self._regression, maximum.theta)[0]:
            raise _failure(Status.UNIDENTIFIED)
        if maximum.status[0] == Status.NOT_CONVERGED:
            raise _failure(Status.NOT_CONVERGED)
        return maximum

    def _maximise(self) -> Solution:
        """Fit all the parameters, starting from the best of a few prevalences common to all groups."""
        trials = self._at_common_prevalences(TRIAL_RISKS)
        best_trial = trials[self._regression.evaluate(trials).loglik.argmax()]
        start = best_trial[None].clamp(min=MIN_FIRST_START)
        return proximal_newton(self._regression, no_penalty(torch.ones_like(start, dtype=torch.bool)), start)

    def _at_common_prevalences(self, prevalences: Floats) -> Tensor:
        """Return θ `(prevalence, parameter)`, with all groups alike and the protocol's parameters at their start."""
        regression = self._regression
        n_groups = self.grouped.n_groups
        theta = regression.zeros(len(prevalences), regression.layout.size)
        theta[:, :n_groups] = to_tensor(special.logit(prevalences)[:, None], regression.device)
        theta[:, n_groups:] = regression.model.start
        return theta

    @differentiable
    def _draw_samples(self, seed: int) -> Floats:
        """Draw statuses for the sampled blocks, and return each estimate's Monte Carlo error.

        The draws serve only near the reference parameters at which they were made. So two short rounds move the
        references to the likely prevalences, and the last round is kept.
        """
        regression = self._regression
        n_groups = self.grouped.n_groups
        generator = torch.Generator("cpu").manual_seed(seed)
        references = self._at_common_prevalences(np.geomspace(*FIRST_REFERENCE_RANGE, gibbs.REFERENCES))
        offsets = np.linspace(-REFERENCE_HALF_WIDTH, REFERENCE_HALF_WIDTH, gibbs.REFERENCES)
        for n_draws in (gibbs.DRAWS // 4, gibbs.DRAWS // 4, gibbs.DRAWS):
            resample(regression, references, generator, n_draws)
            theta = self._maximise().theta
            covariance = torch.linalg.pinv(regression.evaluate(theta, True).information[0], hermitian=True)
            standard_error = covariance.diagonal()[:n_groups].abs().sqrt().clamp(max=1)
            centre = theta[:, :n_groups].clamp(*REFERENCE_LOGIT_RANGE)
            references = theta.repeat(gibbs.REFERENCES, 1)
            references[:, :n_groups] = centre + to_tensor(offsets[:, None], regression.device) * standard_error

        # One Newton step on each independent set of chains shows how far it alone would move the estimate.
        steps = torch.cat([replica.evaluate(theta).score for replica in chain_replicas(regression)]) @ covariance
        prevalence = special.expit(to_array(theta)[0, :n_groups])
        return chain_error(to_array(steps)[:, :n_groups]) * prevalence * (1 - prevalence)
