"""`Fit`: a regression at every λ of a grid, and what can be asked of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from gtorch.diagnostics import Diagnostic
from gtorch.files import PathLike
from gtorch.present.display import Summary, as_html
from gtorch.regression.request import IntervalOptions, Methods
from gtorch.results import storage
from gtorch.results.base import RegressionResults
from gtorch.results.choice import Choice
from gtorch.results.gathering import fit_summary
from gtorch.results.per_regression import one_regression
from gtorch.results.predictions import predict
from gtorch.results.store import ResultStore
from gtorch.results.tracing import plot_trace, trace_of
from gtorch.results.view import PathView
from gtorch.selective.method import LambdaRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(RegressionResults):
    """A regression at every λ of a grid: what `gtorch.fit` and `gtorch.load` give for one infection.

    Attributes
    ----------
    path : xarray.Dataset
        The penalised fits, by falling λ: `coef` and `selected` by (lam, term), and `loglik`, `df`, `aic`, `bic`,
        `kkt`, `converged`, `multiple_optima` and `status` by lam. Where a fit failed, its numbers are NaN. If some
        coefficient is infinite, `coef_stand_in` holds large finite ones that give the same risks.

    Examples
    --------
    >>> table = gtorch.datasets.simulate_screening(1000)
    >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
    >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
    >>> fit.path["coef"].sel(term="symptoms").values.round(2)
    array([0.4 , 0.61])
    """

    _view: PathView

    def __init__(self, store: ResultStore) -> None:
        super().__init__(PathView(store))
        self.path = store.path
        self._store = store
        self._about = store.about

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What was said when the data were read and when the path was fitted.

        Returns
        -------
        tuple of Diagnostic
            Each has a `code`, a `message` and a `remedy`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=1000)
        >>> print(fit.diagnostics[0])
        At λ = 1000, ...
        """
        return tuple(self._store.diagnostics)

    @property
    def trace(self) -> xr.Dataset:
        """The solver's iterations at each λ, which a fit keeps if it is made with ``trace=True``.

        Returns
        -------
        xarray.Dataset
            By (lam, iteration): `objective`, which is ℓ less the penalty; the KKT residual `kkt`; `coef`, by term too
            and in your own units; and the `step` that led there, which is "start", "em", "newton", "rejected" or
            "restart". After a λ's last iteration the step is "" and the numbers are NaN.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2], trace=True)
        >>> fit.trace["step"].sel(lam=2).values[:3].tolist()
        ['start', 'em', 'newton']
        """
        return trace_of(self._store)

    def choose(self, criterion: str = "aic", *, folds: int = 5, seed: int = 0) -> Choice:
        """Return the fit at the λ that is best by a criterion.

        Parameters
        ----------
        criterion : {"aic", "bic", "cv", "cv1se"}, default "aic"
            AIC, BIC, or the deviance under cross-validation. "cv1se" takes the largest λ whose deviance is within one
            standard error, over the folds, of the least.
        folds : int, default 5
            For cross-validation, the number of folds. Each is made of whole blocks.
        seed : int, default 0
            For cross-validation, the seed that deals the folds.

        Returns
        -------
        Choice
            It remembers the criterion, so that its intervals can allow for it.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.choose("bic").lam
        2.0
        """
        rule = LambdaRule.of(criterion, folds, seed)
        return Choice(self, self._view.choose(rule), scores=self._store.criterion(rule))

    def at(self, lam: float) -> Choice:
        """Return the fit at one λ of the grid.

        Parameters
        ----------
        lam : float
            The intervals are valid only if you fixed it before you saw the results.

        Returns
        -------
        Choice
            The fit at that λ.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).criterion
        'fixed'
        """
        return Choice(self, self._view.at(lam))

    def predict(self, people: pd.DataFrame) -> xr.DataArray:
        """Return new individuals' risks, from the penalised coefficients.

        With random intercepts, someone from a cluster of the fit gets its estimated intercept. For a new cluster, or
        if the table lacks that column, the risk is averaged over all intercepts.

        Parameters
        ----------
        people : pandas.DataFrame
            A row for each individual, with the columns that the fit used.

        Returns
        -------
        xarray.DataArray
            By (lam, person).

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.predict(pd.DataFrame({"age": [20], "symptoms": [1]})).values.round(2)
        array([[0.12],
               [0.15]])
        """
        return predict(self._view, people)

    def test(self, terms: str | Sequence[str] | None = None, *, covariance: str = "louis") -> xr.Dataset:
        """Return Wald and likelihood-ratio tests, at λ = 0, that some coefficients are all zero.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms or covariates to test together. By default, each covariate in turn.
        covariance : {"louis", "sandwich"}, default "louis"
            For Wald's test alone.

        Returns
        -------
        xarray.Dataset
            `statistic`, `df` and `p_value`, by (test, hypothesis).

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=0)
        >>> fit.test("symptoms")["statistic"].values.round(1)
        array([[5.6],
               [5.2]])
        """
        return self._view.test(terms, covariance)

    def summary(self) -> Summary:
        """Describe the data, the settings and the path. An unpenalised fit shows its intervals too.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> "1,000" in str(fit.summary())
        True
        """
        return fit_summary(self._store)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the coefficients against λ.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> ax = fit.plot()
        """
        from gtorch.present import plots

        return plots.coefficient_path(self.path, ax)

    def plot_criteria(self, ax: "Axes | None" = None) -> "Axes":
        """Plot AIC and BIC against λ.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> ax = fit.plot_criteria()
        """
        from gtorch.present import plots

        return plots.criteria(self.path, ax)

    def plot_intervals(
        self, term: str, method: Methods = None, ax: "Axes | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """Plot one term's intervals against λ.

        Parameters
        ----------
        term : str
            The term.
        method : str or sequence of str, optional
            As in `infer`. By default, selective intervals beside naive ones.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> ax = fit.plot_intervals("age")
        """
        from gtorch.present import plots

        request = self._view.request_for_display(IntervalOptions.of(method, level=level))
        return plots.intervals_across_lambda(self._view.infer(request), term, ax)

    def plot_trace(self, variable: str = "kkt", ax: "Axes | None" = None, *, lam: float | None = None) -> "Axes":
        """Plot the solver's iterations, from a fit that was made with ``trace=True``.

        Parameters
        ----------
        variable : {"kkt", "objective", "coef"}, default "kkt"
            What to draw. The markers show the kind of each step.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.
        lam : float, optional
            One λ of the grid. By default there is a line for each, or for "coef" the smallest is taken.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2], trace=True)
        >>> ax = fit.plot_trace()
        """
        return plot_trace(self._store, variable, lam, ax)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `gtorch.load` opens. It holds no row of the data.

        It keeps the diagnostics, every result asked for so far, and the default intervals across λ and after AIC and
        BIC. With random intercepts it holds the clusters' names and effects. To keep the data too, pickle the fit.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.save("fit.nc")
        """
        storage.write(path, one_regression(self._store))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


def store_of(fit: Fit) -> ResultStore:
    """Return the store behind a fit."""
    return fit._store
