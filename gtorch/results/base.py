"""What `Fit` and `Choice` share: the results that can be had at every λ or at one."""

import pandas as pd
import xarray as xr

from gtorch.present.spelling import spelt_out
from gtorch.regression.request import AccuracyGrid, Contrasts, IntervalOptions, Methods, Values
from gtorch.results.gathering import as_frame, intervals_for_table
from gtorch.results.predictions import posterior
from gtorch.results.view import PathView
from gtorch.results.working import Working


class RegressionResults(Working):
    """The results of one infection's regression. A `Fit`'s have the dimension `lam`, and a `Choice`'s do not."""

    def __init__(self, view: PathView) -> None:
        self._view = view

    def __str__(self) -> str:
        return spelt_out(repr(self))  # it may be printed to a file whose encoding has no λ

    def infer(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Return confidence intervals that allow for the lasso's selection (selective inference).

        With no `method`, these are the numbers of "hybrid", whereas `table`, the summary and the report show those of
        "score". Ask for "score" to match them. Its estimate is corrected for the selection, and is not the refit's.

        On a `Fit`, each λ counts as fixed beforehand. On a `Choice` by a criterion, "shen", "polyhedral" and "naive"
        ignore that choice, and warn. At λ = 0 the intervals are Wald's, and with Firth's penalty they are by profile
        likelihood, whichever built-in method is named.

        Parameters
        ----------
        method : str, Method, or a sequence of them, optional
            Any of "score", "carve", "hybrid", "variable", "polyhedral", "shen", "split" and "naive", or a plug-in's
            name or instance. The default is "hybrid"; "split" after cross-validation or with adaptive weights; and
            "carve" for a fit with `randomize`. "score", which other fits' summaries show, suits most data best.
        level : float, default 0.95
            The confidence level.
        covariance : {"louis", "sandwich", "sandwich-shen"}, default "louis"
            The inverse of Louis' observed information, a sandwich, or the paper's sandwich, which is too small.
            A fit with `cluster` always uses its cluster-robust one.
        contrasts : mapping, optional
            Weights on the terms, as in ``{"x1 - x2": {"x1": 1, "x2": -1}}``. Their names then stand in for the terms.
        seed : int, default 0
            The seed of "split".

        Returns
        -------
        xarray.Dataset
            By (method, lam, term): `estimate`, `sd`, `lower`, `upper`, `p_value` and `mc_error`, and with the logit
            link `odds_ratio`, `odds_ratio_lower` and `odds_ratio_upper`. All are NaN where a term is not selected.
            `selected` is the lasso's model, and `in_model` each method's, which differs for "split". `status` and
            `caution` are by (method, lam). With `groups`, "score" gives each term its group's `group_p_value`.
            With clusters, each term has its `degrees_of_freedom`. With `cluster=` it also has a `term_status`, which
            is "one_cluster" if it rests on one cluster, and so has no robust interval.
            The attribute `covariance` names the one that was used, and a `note` says if summaries show another method.

        Notes
        -----
        For one method's results use ``table("naive")``, or ``.sel({"method": "naive"})``. xarray keeps the keyword in
        ``.sel(method=...)`` for itself, and that selects nothing.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.infer(["score", "naive"])["lower"].dims
        ('method', 'lam', 'term')
        >>> fit.at(2).infer("naive")["odds_ratio"].sel(term="symptoms").round(1).item()
        2.0
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return self._view.infer(request)

    def table(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return intervals as a data frame, which `write_table` can save.

        Parameters
        ----------
        method : str or sequence of str, optional
            As in `infer`, but the default is the method that the summary leads with.
        level, covariance, contrasts, seed
            As in `infer`.

        Returns
        -------
        pandas.DataFrame
            A row for each λ and each term in its model. The columns are the variables of `infer`, and `reference`: the
            level that a factor's term is set against.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).table()[["term", "odds_ratio"]].round(2)
                term  odds_ratio
        0  Intercept        0.48
        1        age        0.92
        2   symptoms        1.97
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return as_frame(intervals_for_table(self._view, request), self._view.store)

    def posterior(self) -> xr.DataArray:
        """Return each tested individual's probability of infection, given their covariates and all test results.

        Returns
        -------
        xarray.DataArray
            By (lam, person), at the penalised coefficients.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.posterior().shape
        (2, 1000)
        """
        return posterior(self._view)

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Return the estimated Se, Sp and other test parameters, from the selected model's refit.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, by (lam, parameter). These Wald intervals do not allow for the
            selection.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=gtorch.Estimate(), sp=0.98, lam=0)
        >>> fit.protocol_parameters()["parameter"].values.tolist()
        ['se']
        """
        return self._view.protocol_parameters(level)

    def variance_components(self, *, level: float = 0.95) -> xr.Dataset:
        """Return how much the clusters differ: each grouping's standard deviation of random intercepts.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            By (lam, grouping): `sd` from the selected model's refit, and its standard error `sd_error`. `lower` and
            `upper` are by profile likelihood, and do not allow for the selection.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), [-2.5, 0.8], 600, se=0.95, sp=0.98, clusters=15, cluster_sd=0.7)
        >>> fit = gtorch.fit(data, "x1 + (1 | cluster)", se=0.95, sp=0.98, lam=0)
        >>> fit.at(0).variance_components()["sd"].round(1).item()
        0.2
        """
        return self._view.variance_components(level)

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
        """Fit and `infer` again under each assumed Se and Sp: a sensitivity analysis.

        If λ was chosen by a criterion, it is chosen again each time.

        Parameters
        ----------
        se, sp : float or sequence of float, optional
            The values to assume. Each applies to every assay. One that is left out stays as it was.
        method, level, covariance, seed
            As in `infer`.

        Returns
        -------
        xarray.Dataset
            What `infer` gives, with the further dimensions `se` and `sp`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).vary_accuracy(se=[0.8, 0.95], method="naive").sizes["se"]
        2
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, seed=seed)
        return self._view.vary_accuracy(request, AccuracyGrid.of(se, sp))
