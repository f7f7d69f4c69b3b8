"""One regression's results, each computed once and then kept."""

import json
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import xarray as xr

from gtorch.diagnostics import Diagnostic, as_attributes, collect_diagnostics, from_attributes, issue
from gtorch.errors import GtorchError
from gtorch.formula.design import Recipe
from gtorch.likelihood.numerics import differentiable
from gtorch.regression.choice import cross_validated_criterion, cross_validation_dataset, row_at, row_minimising
from gtorch.regression.diagnostics import EXPLANATIONS
from gtorch.regression.metadata import FitMetadata
from gtorch.regression.model import FittedRegression
from gtorch.regression.request import PathPosition
from gtorch.selective.method import LambdaRule

# What was asked. Its first entry names the kind of result. As JSON it is part of the saved format, order and all.
Key = dict[str, Any]
Computation = Callable[[FittedRegression], xr.Dataset]
# The attribute in which a saved result for the whole path keeps, as JSON, the diagnostics of each λ alone.
ROW_DIAGNOSTICS = "diagnostics_by_row"


@dataclass(frozen=True)
class ResultStore:
    """The path of one regression, and every result that has been asked of it.

    Attributes
    ----------
    path
        The penalised fits, by (lam, term). Its attributes hold the diagnostics of the data and of the fit.
    about
        The description of the data and of the settings.
    recipe
        How to make the design matrix for new individuals.
    regression_if_any
        The regression with its data. A loaded fit has none, and can give only what is `stored`.
    stored
        The results, by the JSON of their keys. Each keeps its diagnostics in its attributes.
    """

    path: xr.Dataset
    about: FitMetadata
    recipe: Recipe
    regression_if_any: FittedRegression | None = None
    stored: dict[str, xr.Dataset] = field(default_factory=dict)

    @property
    def regression(self) -> FittedRegression:
        """The regression with its data, for what cannot do without them."""
        if self.regression_if_any is None:
            raise GtorchError(
                "A loaded fit has no data, and this result was not saved. Ask for it before saving, or fit again."
            )
        return self.regression_if_any

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those of the data and of the fit."""
        return from_attributes(self.path.attrs)

    def criterion(self, rule: LambdaRule) -> xr.DataArray:
        """Return AIC, BIC or the cross-validated deviance, by λ."""
        if not rule.is_cross_validation:
            return self.path[rule.name]
        dataset = self.copy_of({"cv": asdict(rule)}, lambda regression: cross_validation_dataset(regression, rule))
        return cross_validated_criterion(dataset)

    def choose(self, rule: LambdaRule) -> PathPosition:
        """Return the position that the rule chooses."""
        any_converged = bool(self.path["converged"].values.any())
        return PathPosition(row_minimising(self.criterion(rule), rule, any_converged), rule)

    def at(self, lam: float) -> PathPosition:
        """Return the position of a λ that was fixed beforehand."""
        return PathPosition(row_at(self.path["lam"].values, lam))

    def can_give(self, key: Key, row: int | None) -> bool:
        """Return whether `result` would have the data, or a saved result, to answer from."""
        return self.regression_if_any is not None or _key_text(key) in self.stored or _key_text(key, row) in self.stored

    @differentiable
    def result(self, key: Key, compute: Computation, row: int | None = None) -> xr.Dataset:
        """Return the stored result, computed if need be, and give its diagnostics again. Do not change it.

        `row` is for results with the dimension `lam`, when only one row is wanted. A loaded fit can take that row from
        a result for the whole path.
        """
        key_text = _key_text(key, row)
        if key_text not in self.stored:
            whole_path = self.stored.get(_key_text(key))
            if self.regression_if_any is None and whole_path is not None:
                assert row is not None  # or the key would have been among those stored
                of_row = _diagnostics_of_row(whole_path, row)
                issue(of_row)
                return whole_path.isel(lam=[row]).assign_attrs(as_attributes(of_row))
            with collect_diagnostics() as diagnostics:
                computed = compute(self.regression)
            computed.attrs.update(as_attributes(diagnostics))
            self.stored[key_text] = computed
        issue(from_attributes(self.stored[key_text].attrs))
        return self.stored[key_text]

    def forget(self, key: Key, row: int | None = None) -> None:
        """Drop a stored result, if there is one, so that it is computed again."""
        self.stored.pop(_key_text(key, row), None)

    def copy_of(self, key: Key, compute: Computation, row: int | None = None) -> xr.Dataset:
        """As `result`, but return a copy that the user may change."""
        copy = self.result(key, compute, row).copy(deep=True)
        copy.attrs.pop(ROW_DIAGNOSTICS, None)
        return copy

    def results_of_kind(self, kind: str) -> Iterator[tuple[Key, xr.Dataset]]:
        """Yield the stored results whose keys have this entry, with their keys."""
        for key_text, result in self.stored.items():
            key = json.loads(key_text)
            if kind in key:
                yield key, result


def _diagnostics_of_row(whole_path: xr.Dataset, row: int) -> list[Diagnostic]:
    """Return the diagnostics of one row of a saved result.

    An earlier file has only the whole path's, which name their λ. Statuses and cautions of other rows are left out.
    """
    if ROW_DIAGNOSTICS in whole_path.attrs:
        return [Diagnostic(**fields) for fields in json.loads(whole_path.attrs[ROW_DIAGNOSTICS])[row]]
    diagnostics = from_attributes(whole_path.attrs)
    if "status" not in whole_path or "caution" not in whole_path:
        return diagnostics
    codes_of_row = {whole_path["status"].values[row], *whole_path["caution"].values[row].split()}
    codes_of_other_rows = EXPLANATIONS.keys() - codes_of_row
    return [diagnostic for diagnostic in diagnostics if diagnostic.code not in codes_of_other_rows]


def _key_text(key: Key, row: int | None = None) -> str:
    return json.dumps(key if row is None else key | {"row": row})
