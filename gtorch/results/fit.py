"""`Fit`: a regression at every λ of a grid, and what can be asked of it."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.data.design import Recipe
from gtorch.errors import GtorchError, held_warnings, require_count, require_level, require_one_of, warn
from gtorch.files import PathLike, check_target
from gtorch.inference.fitted import Rule
from gtorch.inference.methods import METHODS
from gtorch.inference.refit import COVARIANCES
from gtorch.latent.links import get_link
from gtorch.latent.numerics import differentiable
from gtorch.results import storage
from gtorch.results.accuracy_grid import accuracy_grid, grid_values
from gtorch.results.choice import Choice
from gtorch.results.engine import Engine
from gtorch.results.summary import Summary, path_summary
from gtorch.results.targets import Contrasts, plain_contrasts
from gtorch.solvers.path import best_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Methods = str | Sequence[str] | None
Values = float | Sequence[float] | None


class Fit:
    """The result of `gtorch.fit` or `gtorch.load`.

    `path` is a dataset by falling λ: `coef` and `selected` by (lam, term), and `loglik`, `df`, `aic`, `bic`, `kkt`,
    `converged`, `multiple_optima` and `status` by lam. Where a fit failed, its numbers are NaN.
    """

    def __init__(
        self,
        path: xr.Dataset,
        about: dict[str, Any],
        recipe: Recipe,
        engine: Engine | None,
        stored: dict[str, xr.Dataset],
    ) -> None:
        self.path = path
        self._about, self._recipe, self._engine, self._stored = about, recipe, engine, stored

    def infer(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Intervals by (method, lam, term), each λ counting as fixed beforehand. At λ = 0 they are Wald's.

        - `method`: any of "hybrid", "variable", "polyhedral", "shen", "split" and "naive". The default is
          "hybrid", or "split" where nothing else is valid.
        - `covariance`: "louis", "sandwich", or the paper's "sandwich-shen", which is too small.
        - `contrasts`: as in `{"x1 - x2": {"x1": 1, "x2": -1}}`. Their names then take the terms' place.
        - `seed`: for "split".

        The dataset has `estimate`, `sd`, `lower`, `upper`, `p_value` and `mc_error`, and with the logit link
        `odds_ratio`, `odds_ratio_lower` and `odds_ratio_upper`; all are NaN where a term is not selected.
        `selected` is the lasso's model, and `in_model` each method's own, which differs for "split". `status` and
        `caution` are by (method, lam).
        """
        return self._infer(None, None, method, level, covariance, contrasts, seed)

    def choose(self, criterion: str = "aic", *, folds: int = 5, seed: int = 0) -> Choice:
        """The fit at the λ that is best by "aic", "bic" or "cv". `folds` (of blocks) and `seed` are for "cv"."""
        require_one_of("criterion", criterion, ("aic", "bic", "cv"))
        rule = (
            Rule("cv", require_count("folds", folds, 2), require_count("seed", seed, 0))
            if criterion == "cv"
            else Rule(criterion)
        )
        source = (
            self._recall({"cv": asdict(rule)}, lambda engine: engine.cross_validate(rule))
            if criterion == "cv"
            else self.path
        )
        if criterion == "cv" and source["cv"].isnull().all() and self.path["converged"].any():
            raise GtorchError(
                "Cross-validation failed at every λ: some fold has too little to fit. Use more folds, or AIC."
            )
        return Choice(self, best_row(np.nan_to_num(source[criterion].values, nan=np.inf)), rule, source[criterion])

    def at(self, lam: float) -> Choice:
        """The fit at one λ of the grid. Its intervals are valid only if you fixed that λ before you saw the results."""
        grid = self.path["lam"].values
        row = int(np.argmin(np.abs(grid - lam)))
        if not np.isclose(grid[row], lam, rtol=1e-3, atol=0):
            raise GtorchError(f"λ = {lam:g} was not fitted. The nearest that was is {grid[row]:.6g}.")
        return Choice(self, row, None, None)

    def predict(self, people: pd.DataFrame) -> xr.DataArray:
        """New people's risks by (lam, person), from the penalised coefficients."""
        matrix, offset = self._recipe.apply(people)
        risk = get_link(self._about["link"]).risk(self.path["coef"].values @ matrix.T + offset)
        labels = {"lam": self.path["lam"].values, "person": pd.DataFrame(people).index.to_numpy()}
        return xr.DataArray(risk, labels, ("lam", "person"), name="risk")

    def posterior(self) -> xr.DataArray:
        """Each tested person's probability of infection given all results, by (lam, person)."""
        return self._posterior(np.arange(self.path.sizes["lam"]))

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Estimated Se, Sp and other test parameters by (lam, parameter), from each selected model's refit.

        Their Wald intervals do not allow for the selection.
        """
        return self._protocol_parameters(None, level)

    def test(self, terms: str | Sequence[str] | None = None, *, covariance: str = "louis") -> xr.Dataset:
        """Wald and likelihood-ratio tests, at λ = 0, that these terms are all zero. By default, each covariate in turn.

        The dataset has `statistic`, `df` and `p_value` by (test, hypothesis). `covariance` is for Wald's alone.
        """
        require_one_of("covariance", covariance, COVARIANCES[:2])
        if self.path["lam"].values[-1] != 0:
            raise GtorchError("Wald and likelihood-ratio tests need an unpenalised fit. Fit with lam=0 (--lam 0).")
        names = (
            [[name] for name in self._recipe.sources]
            if terms is None
            else [[terms] if isinstance(terms, str) else terms]
        )
        by_terms = {tuple(self._recipe.terms_named(own)): ", ".join(own) for own in names}
        hypotheses = {name: places for places, name in by_terms.items() if places}
        if not hypotheses:
            raise GtorchError("There is no term to test.")
        return self._recall(
            {"test": hypotheses, "covariance": covariance}, lambda engine: engine.test(hypotheses, covariance)
        )

    def vary_accuracy(
        self,
        se: Values = None,
        sp: Values = None,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        seed: int = 0,
    ) -> xr.Dataset:
        """`infer` again for each assumed Se and Sp, which become dimensions. A value applies to every assay."""
        return self._vary(se, sp, None, None, method, level, covariance, seed)

    def summary(self) -> Summary:
        """The data, the settings and the path, for a terminal or a notebook."""
        return path_summary(self._about, self.path)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The coefficients against λ."""
        from gtorch.results import plots

        return plots.coefficient_path(self.path, ax)

    def plot_criteria(self, ax: "Axes | None" = None) -> "Axes":
        """AIC and BIC against λ."""
        from gtorch.results import plots

        return plots.criteria(self.path, ax)

    def plot_intervals(
        self, term: str, method: Methods = None, ax: "Axes | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """One term's intervals across λ. By default, adjusted and naive ones."""
        from gtorch.results import plots

        return plots.intervals_across_lambda(self.infer(self._compared(method, None), level=level), term, ax)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `gtorch.load` opens. It holds no row of the data.

        It keeps every result asked for so far, and the default intervals across λ and after AIC and BIC.
        """
        check_target(path)
        for view in (self, self.choose("aic"), self.choose("bic")):
            for name in self._compared(None, None):
                with held_warnings(), suppress(GtorchError):
                    view.infer(name)
        with held_warnings(), suppress(GtorchError):
            self.protocol_parameters()
        storage.write(path, storage.Contents(self.path, self._about, self._recipe, self._stored))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _live(self) -> Engine:
        if self._engine is None:
            raise GtorchError(
                "A loaded fit has no data, and this result was not saved. Ask for it before saving, or fit again."
            )
        return self._engine

    @differentiable
    def _recall(
        self, key: dict[str, Any], compute: Callable[[Engine], xr.Dataset], row: int | None = None
    ) -> xr.Dataset:
        """A result from the store, computed if need be. One `row` can come from a result for the whole path."""
        whole, name = json.dumps(key), json.dumps(key if row is None else key | {"row": row})
        if self._engine is None and name not in self._stored and whole in self._stored:
            return self._stored[whole].isel(lam=[row]).assign_attrs(warnings="")
        if name not in self._stored:
            with held_warnings() as notes:
                found = compute(self._live())
            self._stored[name] = found.assign_attrs(warnings="\n".join(notes))
        for note in self._stored[name].attrs["warnings"].splitlines():
            warn(note)
        return self._stored[name].copy(deep=True)

    def _rows(self, row: int | None) -> np.ndarray:
        return np.arange(self.path.sizes["lam"]) if row is None else np.array([row])

    def _methods(self, method: Methods, rule: Rule | None) -> list[str]:
        if method is None:
            return ["split" if self._about["adaptive"] or (rule and rule.name == "cv") else "hybrid"]
        names = list(dict.fromkeys([method] if isinstance(method, str) else method))
        for name in names or [""]:
            require_one_of("method", name, METHODS)
        return names

    def _compared(self, method: Methods, rule: Rule | None) -> list[str]:
        """The methods to show side by side."""
        return self._methods(method, rule) + (["naive"] if method is None else [])

    def _infer(
        self,
        row: int | None,
        rule: Rule | None,
        method: Methods,
        level: float,
        covariance: str,
        contrasts: Contrasts,
        seed: int,
    ) -> xr.Dataset:
        names, options = (
            self._methods(method, rule),
            (require_level(level), covariance, plain_contrasts(contrasts), require_count("seed", seed, 0)),
        )

        def one(name: str) -> xr.Dataset:
            key = {"infer": name, "rule": rule and asdict(rule), "options": options}
            return self._recall(key, lambda engine: engine.infer(self._rows(row), rule, name, *options), row)

        with held_warnings() as notes:
            parts = [one(name) for name in names]
        for note in notes:
            warn(note)
        variables = {
            name: values
            if name == "selected"
            else (("method", *values.dims), np.stack([part.variables[name].values for part in parts]))
            for name, values in parts[0].variables.items()
            if name not in parts[0].dims
        }
        attrs = {
            "level": level,
            "covariance": covariance,
            "lam_choice": rule.name if rule else "fixed",
            "warnings": "\n".join(notes),
        }
        return xr.Dataset(
            variables, {"method": np.array(names, dtype=object), **parts[0].coords}, self.path.attrs | attrs
        )

    def _protocol_parameters(self, row: int | None, level: float) -> xr.Dataset:
        return self._recall(
            {"parameters": require_level(level)}, lambda engine: engine.protocol_parameters(self._rows(row), level), row
        )

    @differentiable
    def _posterior(self, rows: np.ndarray) -> xr.DataArray:
        if self._engine is None:
            raise GtorchError(
                "A loaded fit holds nothing about the people who were tested. Fit again to get their probabilities."
            )
        labels = {"lam": self.path["lam"].values[rows], "person": self._engine.data._ids.to_numpy()}
        return xr.DataArray(self._engine.posterior(rows), labels, ("lam", "person"), name="probability")

    def _vary(
        self,
        se: Values,
        sp: Values,
        row: int | None,
        rule: Rule | None,
        method: Methods,
        level: float,
        covariance: str,
        seed: int,
    ) -> xr.Dataset:
        grids, names = {"se": grid_values("se", se), "sp": grid_values("sp", sp)}, self._methods(method, rule)

        def intervals(engine: Engine) -> xr.Dataset:
            other = Fit(engine.path(), self._about, self._recipe, engine, {})
            view = (
                other.choose(rule.name, folds=rule.folds, seed=rule.seed)
                if rule
                else other
                if row is None
                else Choice(other, row, None, None)
            )
            return view.infer(names, level=level, covariance=covariance, seed=seed)

        key = {"vary": grids, "at": row, "rule": rule and asdict(rule), "options": (names, level, covariance, seed)}
        return self._recall(key, lambda engine: accuracy_grid(engine, grids, intervals))


def load(path: PathLike) -> Fit:
    """Open a file from `Fit.save`. It can summarise, plot and predict, and give the results saved with it."""
    contents = storage.read(path)
    return Fit(contents.path, contents.about, contents.recipe, None, contents.stored)
