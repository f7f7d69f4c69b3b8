"""The methods of `Fit` and `Choice` that show the working behind their intervals."""

from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from gtorch.errors import GtorchError, unknown
from gtorch.names import match
from gtorch.regression.request import IntervalOptions
from gtorch.results import working_results
from gtorch.results.view import PathView
from gtorch.selective.contract import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Working:
    """The intermediate results of one infection's regression, in the user's units. A `Fit`'s are by `lam` too."""

    _view: PathView

    def information(self) -> xr.Dataset:
        """Return Louis' information at the penalised fit: observed = complete − missing.

        With the complete-data log-likelihood ℓ_c, and given the test results, the complete information is C = E[−∇²ℓ_c]
        and the missing information is Var[∇ℓ_c]. The observed information I is minus the Hessian of the marginal
        log-likelihood. None includes the lasso's penalty or Firth's.

        Returns
        -------
        xarray.Dataset
            `complete`, `missing` and `observed` by (term, other_term), in your own units. They cover every term, or
            with over 200 just those selected, and any estimated Se, Sp or protocol parameter.
            `share_lost`, by term, is the fraction of missing information, 1 − (C⁻¹)ⱼⱼ / (I⁻¹)ⱼⱼ, in the selected model
            with term j added if it was left out. It is what pooling and the tests' errors lose together.
            With random intercepts, all but `observed` are NaN. A `Fit`'s have the dimension `lam`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).information()["share_lost"].values.round(1)
        array([0.2, 0.2, 0.1])
        """
        return working_results.information(self._view)

    def covariance(self, covariance: str = "louis") -> pd.DataFrame | xr.DataArray:
        """Return the covariance of the selected model's unpenalised refit. It does not allow for the selection.

        Parameters
        ----------
        covariance : {"louis", "sandwich", "sandwich-shen"}, default "louis"
            As in `infer`. A fit with `cluster` uses its cluster-robust one, and Firth's the expected information.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            From a `Choice`, a data frame of the selected terms and any other estimated parameters, in your own units.
            From a `Fit`, an array by (lam, term, other_term), which is NaN where a term is not selected. A term that
            is infinite, that rests on one cluster, or that is an Se or Sp at 1 has NaN too.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).covariance().columns.tolist()
        ['Intercept', 'age', 'symptoms']
        """
        return working_results.covariance(self._view, IntervalOptions.of(covariance=covariance))

    def polyhedron(self, method: str | Method = "shen") -> xr.Dataset:
        """Return the polyhedron A x ≤ b of the estimates x at which the selected terms would keep their signs.

        Parameters
        ----------
        method : {"shen", "polyhedral"} or Method, default "shen"
            With "shen", x is the paper's one-step estimate. With "polyhedral" it is the refit's. A plug-in must fill
            its result's `polyhedron`.

        Returns
        -------
        xarray.Dataset
            `A` by (constraint, term), `b` by constraint, and the observed x, `estimate`, in your own units. Each
            constraint is named after the term whose sign it keeps, and at λ = 0 there are none. A `Fit`'s have the
            dimension `lam`, and are NaN where a term is not selected.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).polyhedron("shen")["A"].values.round(2)
        array([[ 0.,  1.,  0.],
               [ 0.,  0., -1.]])
        """
        return working_results.polyhedron(self._view, IntervalOptions.of(method))

    def truncation(
        self, method: str | Method | None = None, *, level: float = 0.95, covariance: str = "louis"
    ) -> xr.Dataset:
        """Return each term's truncation set: the values of its statistic at which the selection event would hold.

        The statistic is the one-step estimate for "shen", the refit's for "polyhedral" and "hybrid", and the full
        model's for "variable". "score" truncates the efficient score U at one trial value, its working model's
        estimate μ₀. Its statistic and set are given in the term's units, as μ₀ + se · U / sd(U), with the model-based
        standard error se. The set of "carve" is for that statistic plus its noise, whose size is `noise_sd`.

        Parameters
        ----------
        method : str or Method, optional
            Any method that truncates. By default, the one that the summary leads with.
        level, covariance
            As in `infer`. "score", "hybrid" and "variable" follow a set only as far as the interval and the p-value
            need, and take it not to change beyond.

        Returns
        -------
        xarray.Dataset
            `lower` and `upper` by (term, interval): disjoint intervals in order, padded with NaN. By term, the observed
            `statistic` and its `sd`, and for "score" the `trial_value` μ₀. All are NaN for a term that is not selected,
            or is infinite. A `Fit`'s have the dimension `lam`.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).truncation("shen")["lower"].dims
        ('term', 'interval')
        """
        return working_results.truncation(self._view, IntervalOptions.of(method, level=level, covariance=covariance))

    def plot_pivot(
        self,
        term: str,
        method: str | Method | None = None,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
    ) -> "Axes":
        """Plot one term's pivot against the value of its coefficient, with its truncated normal and its interval.

        The pivot is the probability, given the selection, of a statistic above the one observed. The interval holds
        the values at which it is between α/2 and 1 − α/2. The curve is the one that `infer` inverts, with any cap,
        correction for skewness or Student's t. A `Fit` draws a curve for each λ, and no density.

        Parameters
        ----------
        term : str
            A selected term.
        method, level, covariance
            As in `truncation`.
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
        >>> ax = fit.at(2).plot_pivot("symptoms", "shen")
        """
        from gtorch.present.pivot_plot import pivot_plot

        view = self._view
        if view.store.about.get("firth"):
            raise GtorchError("`plot_pivot` does not work with firth=True, whose intervals are by profile likelihood.")
        terms = view.store.path["term"].values
        matches = match(term, terms)
        if len(matches) != 1:
            raise unknown("term", term, terms, " in the model")
        if not view.store.path["selected"].sel(term=matches[0]).values[view.rows].any():
            raise GtorchError(f"{matches[0]!r} is not selected here, so it has no pivot.")
        request = IntervalOptions.of(method, level=level, covariance=covariance)
        working = working_results.truncation_with_pivots(view, request)
        return pivot_plot(working.sel(term=matches[0]), ax)
