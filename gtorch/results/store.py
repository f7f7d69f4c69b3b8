"""Every result that can be asked of a fit, each computed once and then kept."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Integers
from gtorch.data.grouping import By, names_in
from gtorch.data.pooled import PooledData
from gtorch.errors import GtorchError, held_warnings, require_count, require_level, require_one_of, warn
from gtorch.formula.design import Recipe
from gtorch.labelled import labelled, labels
from gtorch.likelihood.numerics import differentiable
from gtorch.prevalences.prevalence import prevalence
from gtorch.protocol import Protocol, as_protocol
from gtorch.regression.audit import audit_dataset
from gtorch.regression.bivariate import association_dataset
from gtorch.regression.choice import least_row, row_at
from gtorch.regression.compatibility import Feature, refuse_conflicts
from gtorch.regression.intervals import intervals_dataset
from gtorch.regression.margins import adjusted_dataset, averaged_dataset, refit_dataset
from gtorch.regression.metadata import FitMetadata, describe_protocol
from gtorch.regression.model import FittedRegression
from gtorch.regression.path import path_dataset, validation_dataset
from gtorch.regression.random_effects import components_dataset, effects_dataset, path_effects_dataset
from gtorch.regression.request import AccuracyGrid, IntervalOptions, PathPosition
from gtorch.regression.sensitivity_analysis import accuracy_grid
from gtorch.regression.unpenalised import parameters_dataset, tests_dataset
from gtorch.selective.method import LambdaRule

ONE_METHOD = "Pick one method with .sel({'method': name}), not .sel(method=name)"


@dataclass(frozen=True)
class ResultStore:
    """A loaded fit has no `engine`, and can give only what is `stored`.

    The keys of `stored` are part of the saved format. A result at one place has no dimension `lam`.
    """

    path: xr.Dataset
    about: FitMetadata
    recipe: Recipe
    engine: FittedRegression | None = None
    stored: dict[str, xr.Dataset] = field(default_factory=dict)

    @property
    def live(self) -> FittedRegression:
        if self.engine is None:
            raise GtorchError(
                "A loaded fit has no data, and this result was not saved. Ask for it before saving, or fit again."
            )
        return self.engine

    def rows(self, place: PathPosition) -> Integers:
        return np.arange(self.path.sizes["lam"]) if place.row is None else np.array([place.row])

    def choose(self, rule: LambdaRule) -> tuple[PathPosition, xr.DataArray]:
        """The rule's choice, and its criterion at every λ."""
        source = self.path
        if rule.name == "cv":
            source = self._recall({"cv": asdict(rule)}, lambda engine: validation_dataset(engine, rule))
        criterion = source[rule.name]
        return PathPosition(
            least_row(criterion.values, rule, bool(self.path["converged"].values.any())), rule
        ), criterion

    def at(self, lam: float) -> PathPosition:
        return PathPosition(row_at(self.path["lam"].values, lam))

    def methods(self, place: PathPosition, request: IntervalOptions) -> tuple[str, ...]:
        only_split = self.about["adaptive"] or (place.rule and place.rule.name == "cv")
        return request.methods or ("split" if only_split else "hybrid",)

    def exported(self, place: PathPosition, request: IntervalOptions) -> IntervalOptions:
        """The request with the methods to write to a file."""
        return request if request.methods else request.using(*self.methods(place, request), "naive")

    def compared(self, place: PathPosition, request: IntervalOptions) -> IntervalOptions:
        """The request with the methods to show side by side. A loaded fit may not hold `score`."""
        plain, key = self.exported(place, request), _key("score", place, request)
        held = self.engine or {json.dumps(key), json.dumps(key | {"row": place.row})} & self.stored.keys()
        leads = not request.methods and plain.methods[0] == "hybrid" and request.covariance != "sandwich-shen"
        return request.using("score", "naive") if leads and held else plain

    def infer(self, place: PathPosition, request: IntervalOptions) -> xr.Dataset:
        names, rule = self.methods(place, request), place.rule

        def one(name: str) -> xr.Dataset:
            return self._stored(
                _key(name, place, request),
                lambda engine: intervals_dataset(engine, self.rows(place), rule, request.using(name)),
                place.row,
            )

        with held_warnings() as notes:
            parts = [one(name) for name in names]
        for note in notes:
            warn(note)
        variables = {
            str(name): (values.dims, values.values.copy())
            if name == "selected"
            else (("method", *values.dims), np.stack([part.variables[name].values for part in parts]))
            for name, values in parts[0].variables.items()
            if name not in parts[0].dims
        }
        attrs = {
            "level": request.level,
            "covariance": request.covariance,
            "lam_choice": rule.name if rule else "fixed",
            "warnings": "\n".join(notes),
        } | ({"hint": ONE_METHOD} if len(names) > 1 else {})
        coords = labels(method=names, **{dim: parts[0].variables[dim].values for dim in ("lam", "term")})
        return at_place(place, labelled(variables, coords, self.path.attrs | attrs))

    def protocol_parameters(self, place: PathPosition, level: float) -> xr.Dataset:
        key = {"parameters": require_level(level)}
        return at_place(
            place, self._recall(key, lambda engine: parameters_dataset(engine, self.rows(place), level), place.row)
        )

    def association(self, place: PathPosition, level: float) -> xr.Dataset:
        key, rows = {"association": require_level(level)}, self.rows(place)
        return at_place(place, self._recall(key, lambda engine: association_dataset(engine, rows, level), place.row))

    def _require_compatible(self, request: Feature) -> None:
        features = {Feature.JOINT: self.recipe.infections, Feature.RANDOM_INTERCEPTS: self.recipe.random}
        refuse_conflicts({request, *(feature for feature, applies in features.items() if applies)})

    def _require_random(self) -> None:
        if not self.recipe.random:
            raise GtorchError("This fit has no random intercepts. Add them to the formula, as in 'age + (1 | clinic)'.")

    def variance_components(self, place: PathPosition, level: float) -> xr.Dataset:
        self._require_random()
        key = {"components": require_level(level)}
        return at_place(
            place, self._recall(key, lambda engine: components_dataset(engine, self.rows(place), level), place.row)
        )

    def cluster_effects(self, row: int, level: float) -> xr.Dataset:
        self._require_random()
        return self._recall(
            {"effects": require_level(level), "at": row}, lambda engine: effects_dataset(engine, row, level)
        )

    def path_effects(self) -> xr.Dataset:
        return self._stored({"path_effects": None}, path_effects_dataset)

    def prevalence(self, row: int, by: By, level: float) -> xr.Dataset:
        self._require_compatible(Feature.FITTED_PREVALENCE)
        key = {"prevalence": names_in(by), "level": require_level(level), "at": row}
        return self._recall(key, lambda engine: averaged_dataset(engine, row, by, level))

    def plain_prevalence(self, level: float) -> xr.Dataset:
        """From the results alone, with no covariates."""

        def compute(engine: FittedRegression) -> xr.Dataset:
            own, data = engine.settings, PooledData(engine.sample)
            options: dict[str, Any] = {
                name: getattr(own, name) for name in ("se", "sp", "protocol", "cluster_correction")
            }
            groupings = (own.cluster,) if own.cluster else own.random
            cluster = groupings[0].columns if groupings else None
            found = prevalence(data, level=level, cluster=cluster, joint=bool(data.infections), **options)
            return found[["estimate", "lower", "upper"]].drop_attrs().assign_attrs(level=level)

        return self._recall({"prevalence": None, "level": level}, compute)

    def refit(self, row: int) -> xr.Dataset:
        self._require_compatible(Feature.REFIT_PREDICTION)
        return self._recall({"refit": row}, lambda engine: refit_dataset(engine, row))

    def adjusted(self, row: int, column: str, at: Sequence[Any] | None, level: float) -> xr.Dataset:
        self._require_compatible(Feature.ADJUSTED_PREVALENCE)
        key = {"adjusted": str(column), "values": repr(at), "level": require_level(level), "at": row}
        return self._recall(key, lambda engine: adjusted_dataset(engine, row, column, at, level))

    def adjustments(self, place: PathPosition) -> list[xr.Dataset]:
        """Those that were asked for at this place."""
        keys = ((json.loads(key), found) for key, found in self.stored.items())
        return [found for key, found in keys if "adjusted" in key and key["at"] == place.row]

    def test(self, terms: str | Sequence[str] | None, covariance: str) -> xr.Dataset:
        require_one_of("covariance", covariance, ("louis", "sandwich"))
        if self.path["lam"].values[-1] != 0:
            raise GtorchError("Wald and likelihood-ratio tests need an unpenalised fit. Fit with lam=0 (--lam 0).")
        groups: list[Sequence[str]] = [[name] for name in self.recipe.sources]
        if terms is not None:
            groups = [[terms] if isinstance(terms, str) else terms]
        by_terms = {tuple(self.recipe.terms_named(own)): ", ".join(own) for own in groups}
        hypotheses = {name: places for places, name in by_terms.items() if places}
        if not hypotheses:
            raise GtorchError("There is no term to test.")
        key = {"test": hypotheses, "covariance": covariance}
        return self._recall(key, lambda engine: tests_dataset(engine, hypotheses, covariance))

    def vary(self, place: PathPosition, request: IntervalOptions, variation: AccuracyGrid) -> xr.Dataset:
        self._require_compatible(Feature.VARY_ACCURACY)
        names, rule = self.methods(place, request), place.rule

        def intervals(engine: FittedRegression) -> xr.Dataset:
            other = ResultStore(path_dataset(engine), self.about, self.recipe, engine)
            return other.infer(other.choose(rule)[0] if rule else place, request.using(*names))

        options = (names, request.level, request.covariance, request.seed)
        key = {"vary": vars(variation), "at": place.row, "rule": rule and asdict(rule), "options": options}
        return self._recall(key, lambda engine: accuracy_grid(engine, variation, intervals))

    def audit(
        self, place: PathPosition, request: IntervalOptions, replicates: int, schedule: Protocol | str | None
    ) -> xr.Dataset:
        self._require_compatible(Feature.AUDIT)
        shown = (*self.compared(place, request).methods[:1], *self.exported(place, request).methods)
        request = request.using(*dict.fromkeys(shown))
        replicates, protocol = require_count("replicates", replicates, 2), as_protocol(schedule) if schedule else None
        options = (
            request.methods,
            request.level,
            request.covariance,
            request.seed,
            protocol and describe_protocol(protocol),
        )
        key = {"audit": replicates, "at": place.row, "rule": place.rule and asdict(place.rule), "options": options}
        return self._recall(key, lambda engine: audit_dataset(engine, place, request, replicates, protocol))

    def audits(self, place: PathPosition) -> list[xr.Dataset]:
        """The largest audit that was run at this place, if any was."""
        keys, rule = ((json.loads(key), found) for key, found in self.stored.items()), place.rule and asdict(place.rule)
        own = [found for key, found in keys if "audit" in key and (key["at"], key["rule"]) == (place.row, rule)]
        return sorted(own, key=lambda found: found.attrs["replicates"])[-1:]

    def _recall(
        self, key: dict[str, Any], compute: Callable[[FittedRegression], xr.Dataset], row: int | None = None
    ) -> xr.Dataset:
        """A copy that the user may change."""
        return self._stored(key, compute, row).copy(deep=True)

    @differentiable
    def _stored(
        self, key: dict[str, Any], compute: Callable[[FittedRegression], xr.Dataset], row: int | None = None
    ) -> xr.Dataset:
        """A result from the store, computed if need be. One `row` can come from a result for the whole path."""
        whole, name = json.dumps(key), json.dumps(key if row is None else key | {"row": row})
        if self.engine is None and name not in self.stored and whole in self.stored:
            return self.stored[whole].isel(lam=[row]).assign_attrs(warnings="")
        if name not in self.stored:
            with held_warnings() as notes:
                found = compute(self.live)
            found.attrs["warnings"], self.stored[name] = "\n".join(notes), found
        for note in self.stored[name].attrs["warnings"].splitlines():
            warn(note)
        return self.stored[name]


def _key(method: str, place: PathPosition, request: IntervalOptions) -> dict[str, Any]:
    options = (request.level, request.covariance, request.contrasts, request.seed)
    return {"infer": method, "rule": place.rule and asdict(place.rule), "options": options}


def at_place(place: PathPosition, result: Any) -> Any:
    return result if place.row is None else result.isel(lam=0)
