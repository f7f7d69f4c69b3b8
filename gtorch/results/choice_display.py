"""The summary, the plots and the report of a `Choice`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gtorch.diagnostics import issue
from gtorch.errors import device_memory_errors
from gtorch.files import PathLike
from gtorch.present.display import Summary
from gtorch.progress import progress
from gtorch.regression.request import AccuracyGrid, Contrasts, IntervalOptions, Methods, Values
from gtorch.results.background import report_background
from gtorch.results.base import RegressionResults
from gtorch.results.gathering import Extras, gather, shown_intervals
from gtorch.results.per_regression import PerRegression
from gtorch.results.view import PathView

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ChoiceDisplay(RegressionResults):
    """The methods of `Choice` that show its results."""

    _view: PathView

    def summary(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> Summary:
        """Describe the data, the settings, the intervals and any diagnostics.

        Parameters
        ----------
        method : str or sequence of str, optional
            As in `infer`. By default, "score" beside "naive"; or "split" beside it, where "score" would be slow.
        level, covariance, contrasts, seed
            As in `infer`.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> "symptoms" in str(fit.at(2).summary())
        True
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return gather([self._view], request).summary()

    def plot(
        self,
        method: Methods = None,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> "Axes":
        """Draw a forest plot that compares methods: of odds ratios with the logit link, and otherwise of coefficients.

        Parameters
        ----------
        method : str or sequence of str, optional
            As in `infer`. By default, "score" beside "naive"; or "split" beside it, where "score" would be slow.
        level, covariance, contrasts, seed
            As in `infer`.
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
        >>> ax = fit.at(2).plot()
        """
        from gtorch.present import plots

        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        shown = shown_intervals(self._view, request)
        issue(shown.diagnostics)
        return plots.forest(shown.intervals, ax)

    def plot_accuracy(
        self,
        term: str,
        se: Values = None,
        sp: Values = None,
        method: str | None = None,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
    ) -> "Axes":
        """Plot one term's interval under each assumed Se and Sp.

        Parameters
        ----------
        term : str
            The term.
        se, sp, method, level
            As in `vary_accuracy`.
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
        >>> ax = fit.at(2).plot_accuracy("age", se=[0.8, 0.95])
        """
        from gtorch.present import plots

        return plots.accuracy(self.vary_accuracy(se, sp, method, level=level), term, ax)

    def plot_clusters(self, grouping: str | None = None, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Plot one grouping's random intercepts in order, with their intervals.

        Parameters
        ----------
        grouping : str, optional
            By default, the one with the fewest clusters.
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
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), [-2.5, 0.8], 600, se=0.95, sp=0.98, clusters=15, cluster_sd=0.7)
        >>> fit = gtorch.fit(data, "x1 + (1 | cluster)", se=0.95, sp=0.98, lam=0)
        >>> ax = fit.at(0).plot_clusters()
        """
        from gtorch.present import plots

        return plots.clusters(self._view.cluster_effects(level), grouping, ax)

    def report(
        self,
        path: PathLike,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
        se: Values = None,
        sp: Values = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write the analysis as one self-contained HTML page.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        method : str or sequence of str, optional
            As in `infer`. By default, "score" beside "naive"; or "split" beside it, where "score" would be slow.
        level, covariance, contrasts, seed
            As in `infer`.
        se, sp : float or sequence of float, optional
            Add a sensitivity analysis, as in `vary_accuracy`.
        notes : sequence of str, optional
            Lines of your own, to go under the title.

        Examples
        --------
        >>> table = gtorch.datasets.simulate_screening(1000)
        >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
        >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).report("report.html", notes=["The data are simulated."])
        """
        from gtorch.present import report

        report.check_report_name(path)
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        with progress("Writing the report"), device_memory_errors():
            findings = gather([self._view], request, Extras(accuracy_grid=AccuracyGrid.of(se, sp)))
            background = report_background(PerRegression((self._view,)), request, findings)
            report.write(path, findings, background, [notes] if isinstance(notes, str) else notes)
