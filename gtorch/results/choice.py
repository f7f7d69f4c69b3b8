"""`Choice`: a fit at one λ, which remembers how that λ was arrived at."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import torch
import xarray as xr

from gtorch.diagnostics import Diagnostic
from gtorch.protocol import Protocol
from gtorch.regression.request import IntervalOptions, Methods
from gtorch.results import working_results
from gtorch.results.choice_display import ChoiceDisplay
from gtorch.results.gathering import diagnostics_at
from gtorch.results.predictions import predict, predict_interval
from gtorch.results.view import PathView
from gtorch.selective.selection import Selection


class Choice(ChoiceDisplay):
    """A regression at one λ: what `Fit.choose` and `Fit.at` give. Its results have no dimension `lam`.

    Attributes
    ----------
    lam : float
        The λ.
    criterion : {"aic", "bic", "cv", "cv1se", "fixed"}
        How it was arrived at.
    scores : xarray.DataArray or None
        That criterion at every λ. For "cv1se" it has the coordinate `standard_error`.
    fit : Fit
        The fit that it came from.

    Examples
    --------
    >>> table = gtorch.datasets.simulate_screening(1000)
    >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
    >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
    >>> fit.at(2)
    <Choice: λ = 2 (fixed); selected ['age', 'symptoms']>
    """

    _view: PathView

    # `fit` is a `Fit`, whose module imports this one.
    def __init__(self, fit: Any, view: PathView, scores: xr.DataArray | None = None) -> None:
        super().__init__(view)
        self.fit = fit
        self.scores = scores
        self.lam = view.lam
        self.criterion = view.rule_name

    @property
    def coef(self) -> xr.DataArray:
        """The penalised coefficients.

        Returns
        -------
        xarray.DataArray
            By term, in your own units.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).coef.values.round(2)
        array([-0.93, -0.07,  0.61])
        """
        return self._view.store.path["coef"].isel(lam=self._view.row)

    @property
    def selected(self) -> list[str]:
        """The terms in the model.

        Returns
        -------
        list of str
            Their names, without the intercept.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).selected
        ['age', 'symptoms']
        """
        path = self._view.store.path
        is_selected = path["selected"].values[self._view.row]
        return path["term"].values[is_selected].tolist()[1:]

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What was said of the data, of the fit, and of the intervals that `summary` shows by default.

        Those intervals are computed if need be. A loaded fit has their diagnostics at the λ of AIC and of BIC, at the
        last λ, and wherever they were asked for before it was saved.

        Returns
        -------
        tuple of Diagnostic
            Each has a `code`, a `message` and a `remedy`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> set(fit.diagnostics) <= set(fit.at(2).diagnostics)
        True
        """
        return tuple(diagnostics_at(self._view))

    def audit(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        method: Methods = None,
        schedule: Protocol | str | None = None,
        level: float = 0.95,
        covariance: str = "louis",
        device: str | torch.device | None = None,
        workers: int | None = None,
    ) -> xr.Dataset:
        """Estimate how well each method's intervals cover on this study, by simulating from the fit.

        New results are drawn for your own individuals and pools, with the selected model's refit as the truth, and the
        whole analysis is repeated on each set. The summary and the report then show the audit.

        Parameters
        ----------
        replicates : int, default 200
            The number of data sets to simulate.
        seed : int, default 0
            The simulation's seed.
        method : str or sequence of str, optional
            By default, the method that the summary leads with, the default of `infer`, and "naive".
        schedule : Protocol or str, optional
            The protocol that was followed. Fixed designs, Dorfman's, nested stages and retests where pools cross are
            recognised without it.
        level, covariance
            As in `infer`.
        device : str or torch.device, optional
            Where the data sets are analysed. By default, on the fit's device. They are always drawn on the CPU.
        workers : int, optional
            The most processes to use, this one included. By default, one for each core as far as the memory allows,
            or one on a GPU. A short audit starts none. The result does not depend on it.

        Returns
        -------
        xarray.Dataset
            `coverage`, the median `width`, their `_mc_error` and `n_intervals`, by (method, effect). The effect is
            "null" for null covariates and "real" for the others. `failed` counts the data sets that gave no intervals,
            and `truth` is by term.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).audit(4, method="naive")["coverage"].dims
        ('method', 'effect')
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, seed=seed)
        return self._view.audit(request, replicates, schedule, device=device, workers=workers)

    def predict(self, people: pd.DataFrame, *, refit: bool = False) -> xr.DataArray:
        """Return new individuals' risks.

        Parameters
        ----------
        people : pandas.DataFrame
            A row for each individual, with the columns that the fit used.
        refit : bool, default False
            Use the selected model's refit. Otherwise the penalised coefficients are used, which are drawn toward 0.

        Returns
        -------
        xarray.DataArray
            By person.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).predict(pd.DataFrame({"age": [20, 40], "symptoms": [1, 0]})).values.round(2)
        array([0.15, 0.02])
        """
        if refit:
            return self.predict_interval(people)["estimate"].rename("risk")
        return predict(self._view, people)

    def selection(self, *, level: float = 0.95, covariance: str = "louis") -> Selection:
        """Return what a `gtorch.Method` is given here, to explore while writing one.

        Parameters
        ----------
        level, covariance
            As in `infer`.

        Returns
        -------
        gtorch.selective.Selection

        Examples
        --------
        >>> data = gtorch.simulate("individual", [-1, 1], 200, se=1, sp=1)
        >>> selection = gtorch.fit(data, se=1, sp=1, lam=2).at(2).selection()
        >>> selection.names
        ('Intercept', 'x1')
        """
        return working_results.selection(self._view, IntervalOptions.of(level=level, covariance=covariance))

    def predict_interval(self, people: pd.DataFrame, method: str = "naive", *, level: float = 0.95) -> xr.Dataset:
        """Return new individuals' risks from the selected model's refit, with confidence intervals.

        Parameters
        ----------
        people : pandas.DataFrame
            A row for each individual, with the columns that the fit used.
        method : {"naive", "hybrid"}, default "naive"
            "naive" intervals do not allow for the selection. "hybrid" ones do, and take up to 500 individuals.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper` by person, and the penalised fit's risk, `lasso`. The attribute `selection`
            says whether the intervals allow for it.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> risks = fit.at(2).predict_interval(pd.DataFrame({"age": [20], "symptoms": [1]}))
        >>> risks.to_dataframe()[["estimate", "lower", "upper"]].round(2)
                estimate  lower  upper
        person
        0           0.16    0.1   0.24
        """
        return predict_interval(self._view, people, method, level)

    def adjusted(self, column: str, at: Sequence[Any] | None = None, *, level: float = 0.95) -> xr.Dataset:
        """Return covariate-adjusted prevalences: the mean risk if everyone studied had each value of one covariate.

        Their other covariates stay as they are. The results are from the selected model's refit, and do not allow for
        the selection. The summary and the report then show them. With `missing="own-risk"`, the mean is over those who
        have every covariate.

        Parameters
        ----------
        column : str
            The covariate.
        at : sequence, optional
            Its values. By default, a factor's levels, or 0 and 1.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            By `value`: `prevalence`, and the `risk_ratio` and `risk_difference` against the first value. Each has
            limits whose names end in `_lower` and `_upper`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).adjusted("symptoms")["prevalence"].values.round(2)
        array([0.06, 0.12])
        """
        return self._view.adjusted(column, at, level)

    def prevalence(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> xr.Dataset:
        """Return the mean risk of the individuals studied, averaged over any random intercepts.

        Parameters
        ----------
        by : str or sequence of str, optional
            Columns that define groups. By default, everyone is in one. Each must be in the selected model, or be a
            random intercept's grouping, whose clusters then get their own prevalences. For any other column, use
            `gtorch.prevalence(data, by=...)`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper` by `group`, from the selected model's refit. The interval does not allow for
            the selection. It is Wald's, or by profile likelihood where an estimated Se or Sp is at or near 1, or nearly
            all pools are positive. With `cluster=`, a group that rests on one cluster has none.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).prevalence()["estimate"].values.round(3)
        array([0.074])
        """
        return self._view.prevalence(by, level)

    def cluster_effects(self, *, level: float = 0.95) -> xr.Dataset:
        """Return each cluster's random intercept, given its test results and the selected model's refit.

        Parameters
        ----------
        level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        xarray.Dataset
            By `cluster`: the posterior mean `estimate`, with `sd`, `lower`, `upper` and `mode`; and the mean risk of
            its individuals, `prevalence`, averaged over any groupings inside it. `within` names its grouping.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), [-2.5, 0.8], 600, se=0.95, sp=0.98, clusters=15, cluster_sd=0.7)
        >>> fit = gtorch.fit(data, "x1 + (1 | cluster)", se=0.95, sp=0.98, lam=0)
        >>> fit.at(0).cluster_effects().sizes["cluster"]
        15
        """
        return self._view.cluster_effects(level)

    def __repr__(self) -> str:
        return f"<Choice: λ = {self.lam:.4g} ({self.criterion}); selected {self.selected}>"
