"""What `PanelFit` and `PanelChoice` share: the results for several infections, at every λ or at one."""

from collections.abc import Callable
from typing import NoReturn

import pandas as pd
import xarray as xr

from gtorch.by_infection import attributed
from gtorch.diagnostics import Diagnostic
from gtorch.errors import GtorchError, unknown
from gtorch.regression.request import Contrasts, IntervalOptions, Methods
from gtorch.results.gathering import as_frame, intervals_for_table
from gtorch.results.per_regression import PerRegression, join
from gtorch.results.predictions import posterior, predict
from gtorch.results.view import Labelled, PathView

# The methods of `Fit` and `Choice` that have no form for several infections.
ONE_INFECTION_METHODS = (
    "audit",
    "vary_accuracy",
    "plot_accuracy",
    "plot_intervals",
    "plot_criteria",
    "plot_clusters",
    "prevalence",
    "adjusted",
    "predict_interval",
    "cluster_effects",
    "information",
    "covariance",
    "polyhedron",
    "truncation",
    "plot_pivot",
    "selection",
)


class OneInfectionError(GtorchError, AttributeError):
    """A method takes one infection at a time. It is an `AttributeError` too, so that `hasattr` is false."""


def merge_diagnostics(diagnostics: PerRegression[list[Diagnostic]]) -> tuple[Diagnostic, ...]:
    """Return every regression's diagnostics. Side by side, any that are not shared name their infection."""
    if diagnostics.is_side_by_side:
        return tuple(attributed(diagnostics.by_infection()))
    return tuple(diagnostics.first)


def view_of_infection(views: PerRegression[PathView], infection: str) -> PathView:
    """Return the view of one of the infections that are side by side."""
    if views.is_joint:
        raise GtorchError(f"A joint fit does not come apart. Use .sel(infection={infection!r}) on its results.")
    if infection not in views.infections:
        raise unknown("infection", infection, views.infections, " in the fit")
    return views.by_infection()[infection]


class MultiplexResults:
    """The results for several infections. They have the dimension `infection`, and a `PanelFit`'s have `lam` too."""

    def __init__(self, views: PerRegression[PathView]) -> None:
        self._views = views
        self.infections = views.infections
        self.joint = views.is_joint

    def _joined(self, result_of: Callable[[PathView], Labelled]) -> Labelled:
        return join(self._views.map(result_of))

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ONE_INFECTION_METHODS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if self.joint:
            remedy = "fit it alone, from data.only(name)"
        else:
            remedy = f"take its own fit, as in fit[{self.infections[0]!r}]"
        raise OneInfectionError(f"`{name}` takes one infection at a time: {remedy}.")

    def infer(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Return each infection's confidence intervals, allowing for the lasso's selection.

        Parameters
        ----------
        method, level, covariance, seed
            As in `Fit.infer`.
        contrasts : mapping, optional
            As in `Fit.infer`. In a joint fit they name terms as in ``{"d": {"ct: age": 1, "ng: age": -1}}``.

        Returns
        -------
        xarray.Dataset
            What `Fit.infer` gives, with the dimension `infection`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).infer()["lower"].dims
        ('infection', 'method', 'term')
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return self._joined(lambda view: view.infer(request))

    def table(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return each infection's intervals in one data frame.

        Parameters
        ----------
        method, level, covariance, contrasts, seed
            As in `Fit.table`.

        Returns
        -------
        pandas.DataFrame
            What `Fit.table` gives, with the column `infection`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).table()["infection"].unique().tolist()
        ['ct', 'ng']
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        intervals = self._joined(lambda view: intervals_for_table(view, request))
        return as_frame(intervals, self._views.first.store)

    def predict(self, people: pd.DataFrame, *, states: bool = False) -> xr.DataArray:
        """Return new individuals' risks of each infection, from the penalised coefficients.

        Parameters
        ----------
        people : pandas.DataFrame
            A row for each individual, with the columns that the fit used.
        states : bool, default False
            From a joint fit, give the probabilities of the four joint states. The state "both" is co-infection.

        Returns
        -------
        xarray.DataArray
            By `infection` or `state`, `lam` and `person`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).predict(pd.DataFrame({"x1": [0, 1, 2]})).shape
        (2, 3)
        """
        return self._joined(lambda view: predict(view, people, states))

    def posterior(self, *, states: bool = False) -> xr.DataArray:
        """Return each tested individual's probability of each infection, given all test results.

        Parameters
        ----------
        states : bool, default False
            From a joint fit, give the probabilities of the four joint states. The state "both" is co-infection.

        Returns
        -------
        xarray.DataArray
            By `infection` or `state`, `lam` and `person`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).posterior().shape
        (2, 600)
        """
        return self._joined(lambda view: posterior(view, states))

    def association(self, *, level: float = 0.95) -> xr.Dataset:
        """Return a joint fit's odds ratio between the two infections, from the selected model's refit.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            `odds_ratio` with its limits, which are by profile likelihood. `estimate`, `sd`, `lower` and `upper` are of
            its logarithm. `statistic` and `p_value` are the likelihood-ratio test that it is 1.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=0, joint=True)
        >>> fit.at(0).association()["odds_ratio"].round(1).item()
        1.3
        """
        if not self.joint:
            raise GtorchError("The infections' odds ratio needs a fit with joint=True (--joint).")
        return self._joined(lambda view: view.association(level))

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Return the estimated Se, Sp and other test parameters.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            What `Fit.protocol_parameters` gives. Side by side, it has the dimension `infection`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=gtorch.Estimate(), sp=0.98, lam=0)
        >>> fit.at(0).protocol_parameters()["estimate"].dims
        ('infection', 'parameter')
        """
        return self._joined(lambda view: view.protocol_parameters(level))

    def variance_components(self, *, level: float = 0.95) -> xr.Dataset:
        """Return each infection's standard deviations of random intercepts.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        xarray.Dataset
            What `Fit.variance_components` gives, with the dimension `infection`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(600)
        >>> table["other"] = table["result"].to_numpy()[::-1]
        >>> data = gtorch.PooledData.from_people(table, pool="pool", result={"ct": "result", "ng": "other"})
        >>> fit = gtorch.fit(data, "age + (1 | clinic)", se=0.95, sp=0.98, lam=0)
        >>> fit.at(0).variance_components()["sd"].dims
        ('infection', 'grouping')
        """
        return self._joined(lambda view: view.variance_components(level))
