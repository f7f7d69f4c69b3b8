"""`PanelFit`, a fit of several infections side by side or of two jointly; and `load`, which opens any kind of fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import xarray as xr

from gtorch.diagnostics import Diagnostic
from gtorch.errors import GtorchError
from gtorch.files import PathLike
from gtorch.present import multiplex as merging
from gtorch.present import tables
from gtorch.present.display import Summary, as_html
from gtorch.results import storage
from gtorch.results.fit import Fit, store_of
from gtorch.results.gathering import fit_summary
from gtorch.results.multiplex_base import MultiplexResults, merge_diagnostics, view_of_infection
from gtorch.results.multiplex_choice import PanelChoice
from gtorch.results.per_regression import PerRegression, join, one_regression
from gtorch.results.store import ResultStore
from gtorch.results.tracing import plot_trace, trace_of
from gtorch.results.view import PathView
from gtorch.selective.method import LambdaRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["PanelChoice", "PanelFit", "as_fit", "load", "stores_of"]


class PanelFit(MultiplexResults):
    """A multiplex fit: what `gtorch.fit` and `gtorch.load` give for several infections.

    Its results have the dimension `infection`. Unless the fit is joint, the infections were fitted side by side on one
    grid of λ, and ``fit["ct"]`` is one infection's `Fit`.

    Attributes
    ----------
    infections : tuple of str
        Their names.
    joint : bool
        Whether they were fitted in one model.
    path : xarray.Dataset
        As `Fit.path`, with the dimension `infection`.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
    >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
    >>> fit.infections
    ('ct', 'ng')
    >>> fit["ct"].at(2).selected
    ['x1']
    """

    _views: PerRegression[PathView]

    def __init__(self, stores: PerRegression[ResultStore]) -> None:
        super().__init__(stores.map(PathView))
        self._stores = stores
        self.path: xr.Dataset = join(stores.map(lambda store: store.path))

    def __getitem__(self, infection: str) -> Fit:
        return Fit(view_of_infection(self._views, infection).store)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What was said when the data were read and when the paths were fitted.

        Returns
        -------
        tuple of Diagnostic
            The message of one that is about only some infections names its infection.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> "shared_retests" in [diagnostic.code for diagnostic in fit.diagnostics]
        True
        """
        return merge_diagnostics(self._stores.map(lambda store: store.diagnostics))

    @property
    def trace(self) -> xr.Dataset:
        """The solver's iterations at each λ, which a fit keeps if it is made with ``trace=True``.

        Returns
        -------
        xarray.Dataset
            As `Fit.trace`, with the dimension `infection`. In a joint fit only `coef` has it.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2], trace=True)
        >>> fit.trace["kkt"].dims
        ('infection', 'lam', 'iteration')
        """
        return join(self._stores.map(trace_of))

    def choose(self, criterion: str = "aic", *, folds: int = 5, seed: int = 0) -> PanelChoice:
        """Return the fit at the λ that is best by a criterion. Side by side, λ is chosen for each infection.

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
        PanelChoice
            It remembers the criterion, so that its intervals can allow for it.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.choose("aic").selected["ct"]
        ['x1']
        """
        rule = LambdaRule.of(criterion, folds, seed)
        return PanelChoice(self._views.map(lambda view: view.choose(rule)))

    def at(self, lam: float) -> PanelChoice:
        """Return the fit at one λ of the grid.

        Parameters
        ----------
        lam : float
            The intervals are valid only if you fixed it before you saw the results.

        Returns
        -------
        PanelChoice
            Every infection at that λ.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).coef.dims
        ('infection', 'term')
        """
        position = self._stores.first.at(lam)  # the infections share one grid
        return PanelChoice(self._stores.map(lambda store: PathView(store, position)))

    def test(self, terms: str | Sequence[str] | None = None, *, covariance: str = "louis") -> xr.Dataset:
        """Return Wald and likelihood-ratio tests, at λ = 0, that some coefficients are all zero.

        Parameters
        ----------
        terms : str or sequence of str, optional
            As in `Fit.test`. In a joint fit, "age" is that term for both infections, and "ct: age" for one.
        covariance : {"louis", "sandwich"}, default "louis"
            For Wald's test alone.

        Returns
        -------
        xarray.Dataset
            What `Fit.test` gives. Side by side, it has the dimension `infection`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> gtorch.fit(data, se=0.95, sp=0.98, lam=0).test("x1")["p_value"].dims
        ('infection', 'test', 'hypothesis')
        """
        return join(self._views.map(lambda view: view.test(terms, covariance)))

    def summary(self) -> Summary:
        """Describe the data, the settings and each path. An unpenalised fit shows its intervals too.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> "The path for ng" in str(fit.summary())
        True
        """
        if self.joint:
            return fit_summary(self._stores.first)
        stores = self._stores.by_infection()
        shown_tables = [
            replace(tables.path_table(store.path), title=f"The path for {infection}")
            for infection, store in stores.items()
        ]
        if not self.path["lam"].values.any():
            with suppress(GtorchError):  # a loaded fit may not hold the intervals
                shown_tables = [*self.at(0).summary().tables, *shown_tables]
        about = merging.about({infection: store.about for infection, store in stores.items()})
        warnings = [str(diagnostic) for diagnostic in self.diagnostics]
        return Summary(tables.facts(about, self.path), shown_tables, warnings)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot every infection's coefficients against λ.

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
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> ax = fit.plot()
        """
        from gtorch.present import plots

        paths = self._stores.map(lambda store: store.path)
        return plots.coefficient_path(paths.first if self.joint else merging.by_term(paths.by_infection()), ax)

    def plot_trace(self, variable: str = "kkt", ax: "Axes | None" = None, *, lam: float | None = None) -> "Axes":
        """Plot a joint fit's iterations. Side by side, each infection has its own: ``fit["ct"].plot_trace()``.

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
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2], joint=True, trace=True)
        >>> ax = fit.plot_trace()
        """
        if not self.joint:
            raise GtorchError(f"Each infection was fitted alone. Use fit[{self.infections[0]!r}].plot_trace().")
        return plot_trace(self._stores.first, variable, lam, ax)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file that `gtorch.load` opens. It holds what `Fit.save` does, for every infection.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.save("fit.nc")
        """
        storage.write(path, self._stores)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


def load(path: PathLike) -> Fit | PanelFit:
    """Open a saved fit, from this release or any earlier one. Nothing in the file is run as code.

    It has no data. It can summarise, plot and predict, and give the results that were saved with it.

    Parameters
    ----------
    path : str or path-like
        A file that `Fit.save` or `PanelFit.save` wrote.

    Returns
    -------
    Fit or PanelFit
        Whichever was saved.

    Examples
    --------
    >>> table = gtorch.datasets.simulate_screening(1000)
    >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
    >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
    >>> fit.save("fit.nc")
    >>> gtorch.load("fit.nc").at(2).selected
    ['age', 'symptoms']
    """
    return as_fit(storage.read(path))


def as_fit(stores: PerRegression[ResultStore]) -> Fit | PanelFit:
    """Return the public face of solved or loaded regressions."""
    return PanelFit(stores) if stores.infections else Fit(stores.first)


def stores_of(fit: Fit | PanelFit) -> PerRegression[ResultStore]:
    """Return the stores behind any kind of fit."""
    return fit._stores if isinstance(fit, PanelFit) else one_regression(store_of(fit))
