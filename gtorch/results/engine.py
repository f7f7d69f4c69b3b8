"""The part of a fit that needs the data. It turns the numerical layers' arrays into labelled datasets."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

import gtorch
from gtorch.data.cells import Floats, Integers
from gtorch.data.design import INTERCEPT, Design
from gtorch.data.pooled import PooledData
from gtorch.errors import GtorchError, listed, warn
from gtorch.inference import methods, parameters
from gtorch.inference.fitted import Fitted, Request, Rule, Targets
from gtorch.inference.refit import Refits
from gtorch.latent.accuracy import Accuracy
from gtorch.latent.numerics import to_array, to_tensor
from gtorch.protocol import overrides
from gtorch.results import notes
from gtorch.results.cautions import Cautions
from gtorch.results.settings import Settings, describe_accuracy, describe_protocol, pose
from gtorch.results.targets import Contrasts, targets_of
from gtorch.solvers.path import Path, solve_path, solve_sampled_path
from gtorch.solvers.problem import Problem, Status
from gtorch.solvers.resampling import cross_validate, weighted


class Engine:
    def __init__(self, data: PooledData, design: Design, settings: Settings) -> None:
        self.data, self.design, self.settings = data, design, settings
        self.terms = [INTERCEPT, *design.recipe.terms]
        posed, self.scaling = pose(data, design, settings)
        self.likelihood = posed.likelihood
        problem, path = self._solve(posed)
        model = self.likelihood.model
        if (model.se, model.sp) != (None, None) and not model.rates_read:
            warn(f"{type(settings.protocol).__name__} has its own model of accuracy. It ignores the se and sp given.")
        self.fitted = Fitted(posed, problem, path, Refits(self.likelihood), np.bincount(data._block))

    @cached_property
    def n_positive_tests(self) -> int | None:
        """None where the protocol does not say which readings are positive."""
        protocol, result = self.likelihood.model.protocol, self.data._records.result
        if not overrides(protocol, "is_positive") and not ((result == 0) | (result == 1)).all():
            return None
        return int(protocol.is_positive(to_tensor(result, self.likelihood.device)).sum())

    def _solve(self, posed: Problem) -> tuple[Problem, Path]:
        lam = self.settings.lam if self.settings.lam is not None or self.settings.factors.any() else np.zeros(1)
        if self.n_positive_tests == 0:
            return posed, Path.failed(np.ones(1) if lam is None else lam, len(posed.l1), Status.NO_POSITIVES)
        if not self.likelihood.sampled:
            problem = weighted(posed)
            return problem, solve_path(problem, lam)
        warn(
            f"No exact route covers {sum(len(piece.batch.blocks) for piece in self.likelihood.sampled):,} blocks, so "
            "they were sampled. `mc_error` gives the Monte Carlo error. The log-likelihood is known only up to a "
            "constant: it is not reported, and AIC and BIC are relative to their smallest values."
        )
        path = solve_sampled_path(posed, lam, self.settings.seed)
        problem = weighted(posed)
        return problem, solve_path(problem, lam) if posed.adaptive else path

    def with_accuracy(self, se: Accuracy, sp: Accuracy) -> "Engine":
        """The same fit, on the same λ, under another Se or Sp."""
        if not self.likelihood.model.rates_read:
            raise GtorchError("This fit's protocol uses no Se or Sp, so there is none to vary.")
        changed = replace(
            self.settings, se=self.settings.se if se is None else se, sp=self.settings.sp if sp is None else sp
        )
        return Engine(self.data, self.design, replace(changed, lam=self.fitted.path.lam))

    def about(self) -> dict[str, Any]:
        """Facts for summaries and reports, as plain JSON."""
        settings, model, records, routes = (self.settings, self.likelihood.model, self.data._records, Counter[str]())
        for piece in self.likelihood.pieces:
            routes[piece.batch.route.name] += len(piece.batch.blocks)
        factors = dict(zip(self.terms[1:], settings.factors.tolist(), strict=True))
        return {
            "version": gtorch.__version__,
            "sources": list(dict.fromkeys(os.path.basename(source) for source in self.data._sources)),
            "n_people": self.data.n_people,
            "n_tests": self.data.n_tests,
            "n_blocks": self.data.n_blocks,
            "n_positive_tests": self.n_positive_tests,
            "pool_sizes": [int(model.size.min()), int(model.size.max())],
            "protocol": describe_protocol(settings.protocol),
            "se": describe_accuracy(model.se, records.sensitivity) if "se" in model.rates_read else "",
            "sp": describe_accuracy(model.sp, records.specificity) if "sp" in model.rates_read else "",
            "estimated": model.reported_names(),
            "routes": dict(routes),
            "default_grid": settings.lam is None,
            "penalty_weights": {term: factor for term, factor in factors.items() if factor != 1},
            **{
                name: getattr(settings, name)
                for name in ("standardize", "link", "adaptive", "l1_ratio", "missing", "solver", "seed")
            },
        }

    def path(self) -> xr.Dataset:
        path, sampled = self.fitted.path, bool(self.likelihood.sampled)
        shown = np.where(path.usable, 1.0, np.nan)
        criteria = {name: path.criterion(Rule(name).cost(self.data.n_people)) for name in ("aic", "bic")}
        status = notes.status_names(path.status)
        notes.announce(status, path.lam, expect_empty=self.settings.lam is None)
        variables: dict[str, Any] = {
            "coef": (("lam", "term"), self.scaling.coefficients(path.theta) * shown[:, None]),
            "selected": (("lam", "term"), path.active[:, : len(self.terms)] & path.usable[:, None]),
            "loglik": ("lam", path.loglik * (np.nan if sampled else shown)),
            "df": ("lam", path.active.sum(-1)),
            **{name: ("lam", values * shown - (values.min() if sampled else 0)) for name, values in criteria.items()},
            "kkt": ("lam", path.kkt),
            "converged": ("lam", path.usable),
            "multiple_optima": ("lam", path.multiple),
            "status": ("lam", status),
        }
        if sampled:
            variables["mc_error"] = (("lam", "term"), self._path_mc_error())
        attrs = {"link": self.settings.link, "evidence": "sampled" if sampled else "exact"}
        return xr.Dataset(variables, {"lam": path.lam, "term": np.array(self.terms, dtype=object)}, attrs)

    def targets(self, contrasts: Contrasts) -> tuple[list[str], Targets]:
        return targets_of(self.terms, self.scaling, self.likelihood.n_parameters, contrasts)

    def _path_mc_error(self) -> Floats:
        path, rows = self.fitted.path, np.flatnonzero(self.fitted.path.usable)
        errors, (_, targets) = np.full((len(path.lam), len(self.terms)), np.nan), self.targets(None)
        if len(rows):
            frame, theta = self.fitted.refits.frame(path.active[rows]), path.theta[rows]
            for row, point in zip(
                rows,
                frame.points(theta, path.active[rows], frame.information(theta), path.loglik[rows], "louis"),
                strict=True,
            ):
                errors[row] = np.nan if point.status else point.mc_error(targets.weights[:, point.kept])
        return errors

    def posterior(self, rows: Integers) -> Floats:
        """`(row, person)`."""
        path = self.fitted.path
        means = self.likelihood.posterior_mean(to_tensor(np.nan_to_num(path.theta[rows]), self.likelihood.device))
        return np.where(path.usable[rows, None], to_array(means), np.nan)

    @cached_property
    def cautions(self) -> Cautions:
        rows = np.flatnonzero(self.fitted.path.usable)[-1:]
        positives = float(self.posterior(rows).sum()) if len(rows) else 0.0
        pooled = bool(self.likelihood.model.size.max() > 1)
        return Cautions(
            self.fitted.path, self.likelihood, self.design.columns, self.settings.factors > 0, positives, pooled
        )

    def infer(
        self,
        rows: Integers,
        rule: Rule | None,
        method: str,
        level: float,
        covariance: str,
        contrasts: Contrasts,
        seed: int,
    ) -> xr.Dataset:
        """One method's intervals, by (lam, term)."""
        path, (names, targets) = self.fitted.path, self.targets(contrasts)
        found = methods.infer(self.fitted, method, Request(rows, targets, level, covariance, rule, seed))
        variables: dict[str, Any] = {name: (("lam", "term"), values) for name, values in found.numbers.items()}
        if self.settings.link == "logit":
            with np.errstate(over="ignore"):
                for name, source in (
                    ("odds_ratio", "estimate"),
                    ("odds_ratio_lower", "lower"),
                    ("odds_ratio_upper", "upper"),
                ):
                    variables[name] = (("lam", "term"), np.exp(found.numbers[source]))
        for name, models in (("selected", path.active[rows] & path.usable[rows, None]), ("in_model", found.model)):
            variables[name] = (("lam", "term"), np.array([~targets.needs[:, ~model].any(-1) for model in models]))

        flags, marked = self.cautions.flags(rows, method, found, targets)
        status, caution = notes.status_names(found.status), notes.caution_names(flags)
        own = (found.status != path.status[rows]) | (method == "split")
        notes.announce(status[~own], path.lam[rows][~own], expect_empty=self.settings.lam is None)
        notes.announce(status[own], path.lam[rows][own], f"For {method!r} ", self.settings.lam is None)
        terms = {name: listed(np.array(names)[own.any(0)]) for name, own in marked.items()}
        notes.announce(caution, path.lam[rows], terms=terms)
        if rule and len(path.lam) > 1 and method in ("shen", "polyhedral", "naive"):
            ignored = "the selection, and the choice of λ" if method == "naive" else "the choice of λ"
            warn(f"The method {method!r} ignores {ignored} by {rule.name.upper()}, so it can cover too seldom.")
        if covariance == "sandwich-shen":
            warn("The covariance 'sandwich-shen' ignores dependence within pools, and is too small. Use 'sandwich'.")
        variables |= {"status": ("lam", status), "caution": ("lam", caution)}
        return xr.Dataset(variables, {"lam": path.lam[rows], "term": np.array(names, dtype=object)})

    def cross_validate(self, rule: Rule) -> xr.Dataset:
        path = self.fitted.path
        deviance = (
            cross_validate(self.fitted.posed, path.lam, rule.folds, rule.seed) if path.usable.any() else path.loglik
        )
        deviance = np.where(path.usable & np.isfinite(deviance), deviance, np.nan)
        if self.likelihood.sampled and np.isfinite(deviance).any():
            deviance -= np.nanmin(deviance)
        return xr.Dataset({"cv": ("lam", deviance)}, {"lam": path.lam})

    def protocol_parameters(self, rows: Integers, level: float) -> xr.Dataset:
        path, names = self.fitted.path, self.likelihood.model.reported_names()
        values, usable = np.full((4, len(rows), len(names)), np.nan), np.flatnonzero(path.usable[rows])
        if names:
            points = self.fitted.refits(path.active[rows[usable]], path.theta[rows[usable]], "louis")
            for place, point in zip(usable, points, strict=True):
                values[:, place] = parameters.protocol_parameters(self.likelihood, point, level)
        variables = {
            name: (("lam", "parameter"), own)
            for name, own in zip(("estimate", "sd", "lower", "upper"), values, strict=True)
        }
        return xr.Dataset(variables, {"lam": path.lam[rows], "parameter": np.array(names, dtype=object)})

    def test(self, hypotheses: Mapping[str, Sequence[int]], covariance: str) -> xr.Dataset:
        """Tests that each set of terms is zero, at the MLE."""
        path, refits = self.fitted.path, self.fitted.refits
        statistic, status = (np.full((2, len(hypotheses)), np.nan), np.full((2, len(hypotheses)), path.status[-1]))
        if path.usable[-1]:
            (point,) = refits(path.active[-1:], path.theta[-1:], covariance)
            status[:] = point.status
            for place, terms in enumerate(hypotheses.values() if point.status == Status.OK else ()):
                statistic[0, place] = parameters.wald_statistic(point, np.array(terms) + 1)
                # Reweighted draws give the likelihood only near the fit that they were made for.
                ratio = (
                    (np.nan, Status.MONTE_CARLO_ERROR)
                    if self.likelihood.sampled
                    else parameters.likelihood_ratio_statistic(refits, point, np.array(terms) + 1)
                )
                statistic[1, place], status[1, place] = np.nan if ratio[1] else ratio[0], ratio[1]
        failures = np.unique(notes.status_names(status))
        notes.announce(failures, np.zeros(len(failures)), "For a test ")
        freedom, dims = np.array([len(terms) for terms in hypotheses.values()]), ("test", "hypothesis")
        variables = {
            "statistic": (dims, statistic),
            "df": ("hypothesis", freedom),
            "p_value": (dims, special.chdtrc(freedom, statistic)),
        }
        labels = {
            "test": np.array(["wald", "likelihood-ratio"], dtype=object),
            "hypothesis": np.array(list(hypotheses), dtype=object),
        }
        return xr.Dataset({**variables, "status": (dims, notes.status_names(status))}, labels)
