"""The part of a fit that needs the data: the solved path, and what lies behind it."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gtorch.arraytypes import Floats, Integers
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, warn
from gtorch.formula.design import Design
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.optim.batched import Steps
from gtorch.optim.cross_validation import weighted
from gtorch.optim.path import Path, solve_firth, solve_path, solve_sampled_path
from gtorch.optim.problem import Problem, Status
from gtorch.protocol import overrides
from gtorch.regression.bivariate_problem import build_bivariate_problem
from gtorch.regression.cautions import Cautions
from gtorch.regression.options import Settings
from gtorch.regression.problem import build_problem
from gtorch.regression.request import Contrasts
from gtorch.regression.targets import targets_of
from gtorch.selective.method import SelectionContext, Targets
from gtorch.selective.refit import Refits


class Engine:
    """It is posed when it is made, and has `fitted` once `solve` has been run."""

    fitted: SelectionContext

    def __init__(self, data: Sample, design: Design, settings: Settings) -> None:
        self.data, self.design, self.settings = data, design, settings
        self.terms = design.recipe.all_terms
        self.posed, self.scaling = (build_bivariate_problem if data.infections else build_problem)(
            data, design, settings
        )
        self.likelihood = self.posed.likelihood

    def solve(self) -> Steps["Engine"]:
        problem, path = yield from self._solve(self.posed)
        model, data = self.likelihood.model, self.data
        if (model.se, model.sp) != (None, None) and not model.rates_read:
            name = type(self.settings.protocol).__name__
            warn(f"{name} has its own model of accuracy. It ignores the se and sp given.")
        sizes = np.rint(np.bincount(data.block, data.count)).astype(np.int64)
        self.fitted = SelectionContext(self.posed, problem, path, Refits(self.likelihood), sizes)
        return self

    @cached_property
    def n_positive_tests(self) -> int | None:
        """None where the protocol does not say which readings are positive."""
        protocol, result = self.likelihood.model.protocol, self.data.records.result
        if not overrides(protocol, "is_positive") and not ((result == 0) | (result == 1)).all():
            return None
        return int(protocol.is_positive(to_tensor(result, self.likelihood.device)).sum())

    def _solve(self, posed: Problem) -> Steps[tuple[Problem, Path]]:
        lam = self.settings.lam if self.settings.lam is not None or self.settings.factors.any() else np.zeros(1)
        if self.n_positive_tests == 0:
            return posed, Path.failed(np.ones(1) if lam is None else lam, len(posed.l1), Status.NO_POSITIVES)
        if self.settings.firth:
            return posed, solve_firth(posed)
        if not self.likelihood.sampled:
            problem = weighted(posed)
            return problem, (yield from solve_path(problem, lam))
        warn(
            f"No exact route covers {sum(len(piece.plan.blocks) for piece in self.likelihood.sampled):,} blocks, so "
            "they were sampled. `mc_error` gives the Monte Carlo error. The log-likelihood is known only up to a "
            "constant: it is not reported, and AIC and BIC are relative to their smallest values."
        )
        path = solve_sampled_path(posed, lam, self.settings.seed)
        problem = weighted(posed)
        return problem, (yield from solve_path(problem, lam)) if posed.adaptive else path

    def with_accuracy(self, se: Accuracy, sp: Accuracy) -> "Engine":
        """The same fit, on the same λ, under another Se or Sp. It is not yet solved."""
        if not self.likelihood.model.rates_read:
            raise GtorchError("This fit's protocol uses no Se or Sp, so there is none to vary.")
        changed = replace(
            self.settings, se=self.settings.se if se is None else se, sp=self.settings.sp if sp is None else sp
        )
        return Engine(self.data, self.design, replace(changed, lam=self.fitted.path.lam))

    def targets(self, contrasts: Contrasts) -> tuple[list[str], Targets]:
        return targets_of(self.terms, self.scaling, self.likelihood.n_parameters, contrasts)

    def posterior(self, rows: Integers) -> Floats:
        """`(row, row of people)`."""
        path = self.fitted.path
        means = self.likelihood.posterior_mean(to_tensor(np.nan_to_num(path.settled()[rows]), self.likelihood.device))
        return np.where(path.usable[rows, None], to_array(means), np.nan)

    @cached_property
    def cautions(self) -> Cautions:
        rows = np.flatnonzero(self.fitted.path.usable)[-1:]
        count = self.data.count
        theta, columns = to_tensor(self.fitted.path.settled()[rows], self.likelihood.device), self.design.columns
        positives = self.likelihood.expected_positives(theta)
        if self.data.infections:  # the rarer one has the fewer
            positives = self.likelihood.link.risk(to_array(self.likelihood.eta(theta))).reshape(2, -1).sum(1).min()
            columns = [np.zeros(1), *columns, *columns]
        pooled = bool(self.likelihood.model.size.max() > 1)
        return Cautions(self.fitted.path, self.likelihood, columns, count, self.settings.factors > 0, positives, pooled)
