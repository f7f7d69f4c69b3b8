"""Each kind of result that can be asked of a regression: its key in the store, and how it is computed."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
import xarray as xr

from gtorch.arraytypes import Integers
from gtorch.data.grouping import By, names_in
from gtorch.data.pooled import PooledData
from gtorch.diagnostics import as_attributes, record_diagnostics
from gtorch.errors import GtorchError, require_count, require_level, require_one_of
from gtorch.labelled import labelled, labels
from gtorch.method_notes import notes_as_attributes, plug_in_notes
from gtorch.prevalences.prevalence import prevalence
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.audit import audit_dataset
from gtorch.regression.bivariate import association_dataset
from gtorch.regression.compatibility import Feature, features_where, refuse_conflicts
from gtorch.regression.hypothesis_tests import hypothesis_tests_dataset
from gtorch.regression.intervals import intervals_dataset
from gtorch.regression.margins import adjusted_dataset, fitted_prevalence_dataset, refit_dataset
from gtorch.regression.metadata import describe_protocol
from gtorch.regression.model import FittedRegression
from gtorch.regression.path import path_dataset
from gtorch.regression.protocol_parameters import protocol_parameters_dataset
from gtorch.regression.random_effects import (
    cluster_effects_dataset,
    path_cluster_effects_dataset,
    variance_components_dataset,
)
from gtorch.regression.request import AccuracyGrid, IntervalOptions, PathPosition
from gtorch.regression.sensitivity_analysis import sensitivity_dataset
from gtorch.regression.uninformative import warn_of_uninformative
from gtorch.results.plug_in_results import names_a_plug_in, require_known_methods, result_of_methods
from gtorch.results.store import Computation, Key, ResultStore
from gtorch.selective.covariance.registry import COVARIANCES
from gtorch.selective.events.replay import is_quick
from gtorch.selective.method import LambdaRule

ONE_METHOD_HINT = "Pick one method with .sel({'method': name}), not .sel(method=name)"
# A dataset's repr cuts an attribute short, so each of these begins with what matters most.
INFER_NOTE = "These are {}'s intervals; summaries show score's. For those, use method='score' (--method score)."
FIRTH_NOTE = "Firth's profile-likelihood intervals, whichever method is named: such a fit selects nothing."
WHOLE_PATH = PathPosition()

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


@dataclass(frozen=True)
class PathView:
    """A regression's results at one λ, or by default at every λ. A result at one λ has no dimension `lam`.

    The public methods of `Fit` and `Choice` describe the results.
    """

    store: ResultStore
    position: PathPosition = WHOLE_PATH

    def choose(self, rule: LambdaRule) -> "PathView":
        return PathView(self.store, self.store.choose(rule))

    def at(self, lam: float) -> "PathView":
        return PathView(self.store, self.store.at(lam))

    @property
    def rows(self) -> Integers:
        """The rows of the path that are in view."""
        if self.position.row is None:
            return np.arange(self.store.path.sizes["lam"])
        return np.array([self.position.row])

    @property
    def row(self) -> int:
        """The row of a view at one λ."""
        assert self.position.row is not None
        return self.position.row

    @property
    def lam(self) -> float:
        """The λ of a view at one λ."""
        return float(self.store.path["lam"].values[self.row])

    @property
    def rule_name(self) -> str:
        """How λ was arrived at: "aic", "bic", "cv", "cv1se" or "fixed"."""
        return self.position.rule.name if self.position.rule else "fixed"

    @property
    def is_unselected(self) -> bool:
        """Whether neither the lasso nor a choice among several λ had a part in the model."""
        grid = self.store.path.variables["lam"].values
        return not grid[self.rows].any() and (self.position.rule is None or len(grid) == 1)

    def squeezed(self, result: Labelled) -> Labelled:
        """Drop the dimension `lam` from a result for `rows`, if the view is at one λ."""
        return result if self.position.row is None else result.isel(lam=0)

    # Which methods are used when the request names none.

    def methods_to_infer(self, request: IntervalOptions) -> tuple[str, ...]:
        """Return "hybrid", or "split" where that is not valid. A randomised fit gets "carve"."""
        if self.store.about.get("randomize") and not COVARIANCES[request.covariance].ignores_pooling:
            return request.methods or ("carve",)
        return request.methods or ("hybrid" if self._hybrid_is_valid else "split",)

    @property
    def _hybrid_is_valid(self) -> bool:
        rule = self.position.rule
        return not (self.store.about["adaptive"] or (rule and rule.is_cross_validation))

    @property
    def score_is_quick(self) -> bool:
        """Whether "score" may be computed unasked. With cross-validation or adaptive weights, a large fit's may not."""
        regression = self.store.regression_if_any
        return self._hybrid_is_valid or regression is None or is_quick(regression.selection, self.position.rule)

    def request_for_file(self, request: IntervalOptions) -> IntervalOptions:
        """Ask for what `infer` gives, and "naive"."""
        return request if request.methods else request.using(*self.methods_to_infer(request), "naive")

    def request_for_display(self, request: IntervalOptions) -> IntervalOptions:
        """Ask for "score" and "naive", or else as for a file. A loaded fit may not hold "score"."""
        if request.methods:
            return request
        score_is_valid = not (self.store.about.get("randomize") or COVARIANCES[request.covariance].ignores_pooling)
        if (
            score_is_valid
            and self.score_is_quick
            and self.store.can_give(self._intervals_key("score", request), self.position.row)
        ):
            return request.using("score", "naive")
        return self.request_for_file(request)

    def summary_differs_from_infer(self, request: IntervalOptions) -> bool:
        """Return whether, with no method named, a summary shows "score" while `infer` gives another."""
        return not (request.methods or self.is_unselected) and self.request_for_display(request).methods[0] == "score"

    # What a result records of how it was made.

    def covariance_used(self, request: IntervalOptions) -> str:
        """Return the covariance's name. Robust errors and Firth's penalty each replace the one that was asked for."""
        if self.store.about.get("firth"):
            return "expected-information"
        has_robust_errors = self.store.about.get("clusters") and not self.store.recipe.random
        return "cluster" if has_robust_errors else request.covariance

    def _notes_on_method(self, request: IntervalOptions) -> dict[str, str]:
        """Return the attributes that say what the intervals are, where a method's name alone could mislead."""
        if self.store.about.get("firth"):
            return {"interval": "profile", "note": FIRTH_NOTE}
        if self.is_unselected and not names_a_plug_in(request):
            return {"interval": "wald"}
        if self.summary_differs_from_infer(request):
            return {"note": INFER_NOTE.format(*self.methods_to_infer(request))}
        return {}

    # Results at one λ or at every λ.

    def infer(self, request: IntervalOptions) -> xr.Dataset:
        """Return intervals by (method, lam, term). Each method's are stored apart from the others'."""
        methods = self.methods_to_infer(request)
        require_known_methods(self.store, request)
        with record_diagnostics() as diagnostics:
            by_method = [self._one_methods_intervals(method, request) for method in methods]
        notes = [note for intervals in by_method for note in plug_in_notes(intervals.attrs).values()]

        first = by_method[0]
        variables: dict[str, Any] = {}
        for name in first.data_vars:
            variable = first.variables[name]
            if name == "selected":  # the lasso's model, which is the same for every method
                variables["selected"] = (variable.dims, variable.values.copy())
            else:
                stacked = np.stack([intervals.variables[name].values for intervals in by_method])
                variables[str(name)] = (("method", *variable.dims), stacked)
        attributes = {
            **self.store.path.attrs,
            "level": request.level,
            "covariance": self.covariance_used(request),
            "lam_choice": self.rule_name,
            **self._notes_on_method(request),
            **notes_as_attributes(notes),
            **as_attributes(diagnostics),
        }
        if len(methods) > 1:
            attributes["hint"] = ONE_METHOD_HINT
        coords = labels(method=methods, lam=first.variables["lam"].values, term=first.variables["term"].values)
        return self.squeezed(labelled(variables, coords, attributes))

    def protocol_parameters(self, level: float) -> xr.Dataset:
        key = {"parameters": require_level(level)}
        return self._by_lam(key, lambda regression: protocol_parameters_dataset(regression, self.rows, level))

    def association(self, level: float) -> xr.Dataset:
        key = {"association": require_level(level)}
        return self._by_lam(key, lambda regression: association_dataset(regression, self.rows, level))

    def variance_components(self, level: float) -> xr.Dataset:
        self._require_random_intercepts()
        key = {"components": require_level(level)}
        return self._by_lam(key, lambda regression: variance_components_dataset(regression, self.rows, level))

    def penalised_cluster_effects(self) -> xr.Dataset:
        """Return the random intercepts at the penalised fits, by (lam, cluster) even in a view at one λ."""
        return self.store.result({"path_effects": None}, path_cluster_effects_dataset).isel(lam=self.rows)

    def vary_accuracy(self, request: IntervalOptions, grid: AccuracyGrid) -> xr.Dataset:
        self._require_compatible(Feature.VARY_ACCURACY)
        recorded = {"covariance": self.covariance_used(request), **self._notes_on_method(request)}
        request = request.using(*self.methods_to_infer(request))
        rule = self.position.rule

        def intervals_of(refitted: FittedRegression) -> xr.Dataset:
            store = ResultStore(path_dataset(refitted), self.store.about, self.store.recipe, refitted)
            return PathView(store, store.choose(rule) if rule else self.position).infer(request)

        key = {
            "vary": asdict(grid),
            "at": self.position.row,
            "rule": self._rule_fields(),
            "options": (request.methods, request.level, request.covariance, request.seed),
        }
        compute = partial(sensitivity_dataset, grid=grid, intervals_of=intervals_of)
        return result_of_methods(self.store, request, key, compute).copy(deep=True).assign_attrs(recorded)

    # Results that are the same wherever the view is.

    def test(self, terms: str | Sequence[str] | None, covariance: str) -> xr.Dataset:
        valid = [name for name, estimator in COVARIANCES.items() if not estimator.ignores_pooling]
        require_one_of("covariance", covariance, valid)
        if self.store.path["lam"].values[-1] != 0:
            raise GtorchError("Wald and likelihood-ratio tests need an unpenalised fit. Fit with lam=0 (--lam 0).")
        recipe = self.store.recipe
        name_lists: list[Sequence[str]]
        if terms is None:
            name_lists = [[name] for name in recipe.sources]
        else:
            name_lists = [[terms] if isinstance(terms, str) else terms]
        # Two names for the same terms make one hypothesis.
        label_by_indices = {tuple(recipe.terms_named(names)): ", ".join(names) for names in name_lists}
        hypotheses = {label: indices for indices, label in label_by_indices.items() if indices}
        if not hypotheses:
            raise GtorchError("There is no term to test.")
        key = {"test": hypotheses, "covariance": covariance}
        return self.store.copy_of(key, lambda regression: hypothesis_tests_dataset(regression, hypotheses, covariance))

    def crude_prevalence(self, level: float) -> xr.Dataset:
        """Return the prevalence from the test results alone, with no covariates."""
        return self.store.copy_of({"prevalence": None, "level": level}, partial(_crude_prevalence, level=level))

    # Results at one λ only.

    def cluster_effects(self, level: float) -> xr.Dataset:
        self._require_random_intercepts()
        key = {"effects": require_level(level), "at": self.row}
        return self.store.copy_of(key, lambda regression: cluster_effects_dataset(regression, self.row, level))

    def prevalence(self, by: By, level: float) -> xr.Dataset:
        self._require_compatible(Feature.FITTED_PREVALENCE)
        key = {"prevalence": names_in(by), "level": require_level(level), "at": self.row}
        return self.store.copy_of(key, lambda regression: fitted_prevalence_dataset(regression, self.row, by, level))

    def refit(self) -> xr.Dataset:
        """Return the selected model's unpenalised `estimate`, and its `covariance`."""
        self._require_compatible(Feature.REFIT_PREDICTION)
        return self.store.copy_of({"refit": self.row}, lambda regression: refit_dataset(regression, self.row))

    def adjusted(self, column: str, values: Sequence[Any] | None, level: float) -> xr.Dataset:
        self._require_compatible(Feature.ADJUSTED_PREVALENCE)
        key = {"adjusted": str(column), "values": repr(values), "level": require_level(level), "at": self.row}
        return self.store.copy_of(key, lambda regression: adjusted_dataset(regression, self.row, column, values, level))

    def stored_adjustments(self) -> list[xr.Dataset]:
        """Return the covariate-adjusted prevalences that have been asked for at this λ."""
        return [result for key, result in self.store.results_of_kind("adjusted") if key["at"] == self.position.row]

    def audit(
        self,
        request: IntervalOptions,
        replicates: int,
        schedule: Protocol | str | None,
        *,
        device: str | torch.device | None = None,
        workers: int | None = None,
    ) -> xr.Dataset:
        """Return the audit. `device` and `workers` say only where it runs, so they are no part of its key."""
        self._require_compatible(Feature.AUDIT)
        leading_method = self.request_for_display(request).methods[0]
        request = request.using(*dict.fromkeys([leading_method, *self.request_for_file(request).methods]))
        require_known_methods(self.store, request)
        replicates = require_count("replicates", replicates, 2)
        workers = None if workers is None else require_count("workers", workers)
        protocol = as_protocol(schedule) if schedule else None
        protocol_text = None if protocol is None else describe_protocol(protocol)
        key = {
            "audit": replicates,
            "at": self.position.row,
            "rule": self._rule_fields(),
            "options": (request.methods, request.level, request.covariance, request.seed, protocol_text),
        }

        def audit_of(regression: FittedRegression) -> xr.Dataset:
            if self.store.about.get("infection"):  # its grid spans the other infections', which are not simulated
                regression = replace(regression, settings=replace(regression.settings, lam=regression.path.lam))
            return audit_dataset(
                regression, self.position, request, replicates, protocol, device=device, workers=workers
            )

        return result_of_methods(self.store, request, key, audit_of).copy(deep=True)

    def largest_stored_audit(self) -> xr.Dataset | None:
        """Return the audit at this position with the most replicates, and of those the latest."""
        audits = [
            audit
            for key, audit in self.store.results_of_kind("audit")
            if key["at"] == self.position.row and key["rule"] == self._rule_fields()
        ]
        return max(reversed(audits), key=lambda audit: audit.attrs["replicates"], default=None)

    def _rule_fields(self) -> dict[str, Any] | None:
        return asdict(self.position.rule) if self.position.rule else None

    def _intervals_key(self, method: str, request: IntervalOptions) -> Key:
        options = (request.level, request.covariance, request.contrasts, request.seed)
        return {"infer": method, "rule": self._rule_fields(), "options": options}

    def _one_methods_intervals(self, method: str, request: IntervalOptions) -> xr.Dataset:
        request = request.using(method)
        intervals = result_of_methods(
            self.store,
            request,
            self._intervals_key(method, request),
            lambda regression: intervals_dataset(regression, self.rows, self.position.rule, request),
            self.position.row,
        )
        warn_of_uninformative(intervals, method, request.level, self.rule_name, was_selected=not self.is_unselected)
        return intervals

    def _by_lam(self, key: Key, compute: Computation) -> xr.Dataset:
        return self.squeezed(self.store.copy_of(key, compute, self.position.row))

    def _require_compatible(self, request: Feature) -> None:
        recipe = self.store.recipe
        fit_features = features_where({Feature.JOINT: recipe.infections, Feature.RANDOM_INTERCEPTS: recipe.random})
        refuse_conflicts(fit_features | {request})

    def _require_random_intercepts(self) -> None:
        if not self.store.recipe.random:
            raise GtorchError("This fit has no random intercepts. Add them to the formula, as in 'age + (1 | clinic)'.")


def _crude_prevalence(regression: FittedRegression, level: float) -> xr.Dataset:
    """Estimate the prevalence under the fit's model of the tests, allowing for its coarsest clusters."""
    settings = regression.settings
    groupings = (settings.cluster,) if settings.cluster else settings.random
    estimates = prevalence(
        PooledData(regression.sample),
        se=settings.se,
        sp=settings.sp,
        protocol=settings.protocol,
        level=level,
        device=settings.device,
        cluster=groupings[0].columns if groupings else None,
        cluster_correction=settings.cluster_correction,
        joint=bool(regression.sample.infections),
    )
    return estimates[["estimate", "lower", "upper"]].drop_attrs().assign_attrs(level=level)
