"""A regression with its data: ready to solve, and then solved."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.sample import Sample
from gtorch.diagnostics import warn
from gtorch.errors import GtorchError
from gtorch.formula.design import Design
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.likelihood.scores import expected_positives
from gtorch.likelihood.stated_accuracy import check_stated_accuracy
from gtorch.optim.adaptive import with_adaptive_weights
from gtorch.optim.null_model import randomized
from gtorch.optim.path import Path, solve_path, solve_sampled_path, solve_without_selection
from gtorch.optim.problem import Problem
from gtorch.optim.recorder import Recorder
from gtorch.optim.solution import Status
from gtorch.optim.solvers import SOLVERS
from gtorch.regression.cautions import Cautions
from gtorch.regression.compatibility import Feature, features_where, refuse_conflicts
from gtorch.regression.likelihoods import build_likelihood, count_positive_tests, data_features
from gtorch.regression.options import Settings
from gtorch.regression.problem import build_problem
from gtorch.regression.request import Contrasts
from gtorch.regression.scaling import Scaling
from gtorch.regression.targets import targets_of
from gtorch.selective.contract import Method
from gtorch.selective.covariance.cluster_sandwich import ClusterSandwich
from gtorch.selective.covariance.covariance import Covariance
from gtorch.selective.covariance.registry import COVARIANCES
from gtorch.selective.intervals import Intervals, infer
from gtorch.selective.method import InferenceRequest, SelectionContext, Targets
from gtorch.selective.refit import Refits


@dataclass(frozen=True)
class Regression:
    """The data, the design matrix and the settings, with the penalised problem that they make."""

    sample: Sample
    design: Design
    settings: Settings
    scaling: Scaling
    problem: Problem

    @staticmethod
    def build(sample: Sample, design: Design, settings: Settings) -> "Regression":
        refuse_conflicts(settings.features() | features_where({Feature.CATEGORIES: len(sample.records.categories) > 2}))
        likelihood, scaling = build_likelihood(sample, design, settings)
        problem = build_problem(sample, likelihood, scaling, design.recipe.all_terms, settings)
        regression = Regression(sample, design, settings, scaling, problem)
        refuse_conflicts(regression.features)
        return regression

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.likelihood

    @cached_property
    def terms(self) -> list[str]:
        """The names of the coefficients, the intercept first."""
        return self.design.recipe.all_terms

    @cached_property
    def n_positive_tests(self) -> int | None:
        """None where the protocol does not say which readings are positive."""
        records = self.sample.records
        if records.categories:
            codes = to_tensor(records.result, self.likelihood.device)
            return int(self.likelihood.model.protocol.is_positive(codes).sum())
        return count_positive_tests(self.likelihood, records.result)

    @cached_property
    def is_all_negative(self) -> bool:
        """Whether no result points to a positive, as even an equivocal one does. There is then nothing to fit."""
        records = self.sample.records
        return not records.result.any() if records.categories else self.n_positive_tests == 0

    @cached_property
    def features(self) -> set[Feature]:
        """What `compatibility.CONFLICTS` needs to know of this regression."""
        of_penalty = set() if self.problem.penalty_at_lam_1.is_lasso else {Feature.OTHER_PENALTY}
        return self.settings.features() | data_features(self.likelihood) | of_penalty

    def targets(self, contrasts: Contrasts) -> tuple[list[str], Targets]:
        """Return the names of these contrasts, or else of the terms, and what they are in θ."""
        return targets_of(self.terms, self.scaling, self.likelihood.layout.size, contrasts)

    def solve(self, recorder: type[Recorder] = Recorder) -> "FittedRegression":
        """Fit the path, and report its steps to the recorder. Later fits, as in cross-validation, are not reported."""
        weighted_problem, path = self._solve_path(replace(self.problem, recorder=recorder))
        model = self.likelihood.model
        if (model.se, model.sp) != (None, None) and not model.accuracies_read:
            protocol_name = type(self.settings.protocol).__name__
            warn("accuracy_ignored", f"{protocol_name} has its own model of accuracy. It ignores the se and sp given.")
        check_stated_accuracy(model)
        selection = SelectionContext(
            unweighted_problem=self.problem,
            problem=replace(weighted_problem, recorder=Recorder),
            path=path,
            refits=Refits(self.likelihood, SOLVERS[self.problem.solver].off_path),
            block_sizes=np.rint(np.bincount(self.sample.block, self.sample.count)).astype(np.int64),
            default_covariance=self._default_covariance(),
        )
        return FittedRegression(self.sample, self.design, self.settings, self.scaling, self.problem, selection)

    def _solve_path(self, problem: Problem) -> tuple[Problem, Path]:
        """Return the problem with any adaptive weights or noise, and its path."""
        lam = self.settings.lam
        if lam is None and not self.settings.penalty_factors.any():
            lam = np.zeros(1)  # nothing is penalised, so there is no path
        if self.is_all_negative:
            grid = np.ones(1) if lam is None else lam
            return problem, Path.failed(grid, self.likelihood.layout.size, Status.NO_POSITIVES)
        if self.settings.firth:
            return problem, solve_without_selection(problem)

        sampled_batches = self.likelihood.design.sampled_batches
        if sampled_batches:
            n_sampled = sum(len(batch.plan.blocks) for batch in sampled_batches)
            warn(
                "sampled_blocks",
                f"No exact algorithm covers {n_sampled:,} blocks, so they were sampled. `mc_error` gives the Monte "
                "Carlo error. The log-likelihood is known only up to a constant: it is not reported, and AIC and BIC "
                "are relative to their smallest values.",
            )
            path = solve_sampled_path(problem, lam, self.settings.seed)
            if not problem.adaptive and not self.settings.randomize:  # otherwise its draws serve the fit below
                return problem, path
        if self.settings.randomize:
            problem = randomized(problem, self.settings.randomize, self.settings.seed)
        problem = with_adaptive_weights(problem)
        return problem, solve_path(problem, lam)

    def _default_covariance(self) -> Covariance:
        cluster = self.settings.cluster
        if cluster is None:
            return COVARIANCES["louis"].for_sample(self.sample)
        rows_each = self.likelihood.design.n_rows // len(cluster.code)  # 2 in a joint fit
        return ClusterSandwich(
            cluster=np.tile(cluster.code, rows_each),
            block=np.tile(self.sample.block, rows_each),
            jackknife=self.settings.cluster_correction == "jackknife",
        )


@dataclass(frozen=True)
class FittedRegression(Regression):
    """A solved regression. `selection` is the part of it that selective inference sees."""

    selection: SelectionContext

    @property
    def path(self) -> Path:
        return self.selection.path

    def covariance(self, name: str) -> Covariance:
        """Return the estimator that `covariance=` names. With `cluster=`, the cluster-robust one takes its place."""
        refuse_conflicts(self.features | _covariance_features(COVARIANCES[name]))
        if self.settings.cluster is not None:
            return self.selection.default_covariance
        return COVARIANCES[name].for_sample(self.sample)

    def infer(self, method: Method, request: InferenceRequest) -> Intervals:
        """Return one method's intervals, if it is valid for this fit and this request."""
        rule = request.rule
        is_cross_validated = rule is not None and rule.is_cross_validation
        hard_to_replay = {rule.name if rule else "fixed": is_cross_validated, "adaptive": self.problem.adaptive}
        is_replayed = all(source in method.allows_for for source, is_used in hard_to_replay.items() if is_used)
        request_features = features_where(
            {
                Feature.CROSS_VALIDATION: is_cross_validated,
                Feature.METHOD_SHEN: method.name == "shen",
                Feature.METHOD_BY_SCORE: method.inverts_score_test,
                Feature.METHOD_BY_SIGNS: method.conditions_on_signs,
                Feature.METHOD_THAT_TRUNCATES: method.truncates and not is_replayed,
                Feature.METHOD_WITH_NOISE: method.needs_noise,
                Feature.NOT_RANDOMIZED: not self.settings.randomize,
                Feature.METHOD_THAT_SPLITS: method.splits_data,
            }
        )
        refuse_conflicts(self.features | request_features | _covariance_features(type(request.covariance)), method.name)
        return infer(self.selection, method, request)

    def with_accuracy(self, se: Accuracy, sp: Accuracy) -> Regression:
        """Return the same regression, on the same λ, under another Se or Sp. It is not yet solved."""
        if not self.likelihood.model.accuracies_read:
            raise GtorchError("This fit's protocol uses no Se or Sp, so there is none to vary.")
        settings = replace(
            self.settings,
            se=self.settings.se if se is None else se,
            sp=self.settings.sp if sp is None else sp,
            lam=self.path.lam,
        )
        return Regression.build(self.sample, self.design, settings)

    def posterior(self, rows: Integers) -> Floats:
        """Return E[status | results] at these rows of the path, `(lam, individual)`."""
        theta = to_tensor(np.nan_to_num(self.path.limiting_theta()[rows]), self.likelihood.device)
        return np.where(self.path.usable[rows, None], to_array(self.likelihood.posterior_mean(theta)), np.nan)

    @cached_property
    def cautions(self) -> Cautions:
        likelihood = self.likelihood
        last_sound_fit = to_tensor(self.path.limiting_theta()[self.path.usable][-1:], likelihood.device)
        columns = self.design.columns
        positives = expected_positives(likelihood, last_sound_fit)
        if self.sample.infections:
            risks = likelihood.link.risk(to_array(likelihood.design.eta(last_sound_fit)))
            positives = risks.reshape(2, -1).sum(1).min()  # the rarer infection's
            columns = [np.zeros(1), *columns, *columns]
        is_pooled = bool(likelihood.model.size.max() > 1)
        is_penalised = self.settings.penalty_factors > 0
        return Cautions(self.path, likelihood, columns, self.sample.count, is_penalised, positives, is_pooled)


def _covariance_features(estimator: type[Covariance]) -> set[Feature]:
    if estimator.ignores_pooling:
        return {Feature.SANDWICH_SHEN}
    return set() if estimator.is_model_based else {Feature.SANDWICH}
