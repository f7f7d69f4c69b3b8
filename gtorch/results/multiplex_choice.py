"""`PanelChoice`: a fit of several infections, each at one λ."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gtorch.diagnostics import Diagnostic, issue
from gtorch.errors import device_memory_errors
from gtorch.files import PathLike
from gtorch.present import tables
from gtorch.present.display import Summary
from gtorch.present.findings import Findings
from gtorch.present.spelling import spelt_out
from gtorch.progress import progress
from gtorch.regression.request import Contrasts, IntervalOptions, Methods
from gtorch.results.background import report_background
from gtorch.results.choice import Choice
from gtorch.results.fit import Fit
from gtorch.results.gathering import diagnostics_at, gather, merge_findings, shown_intervals
from gtorch.results.multiplex_base import MultiplexResults, merge_diagnostics, view_of_infection
from gtorch.results.per_regression import PerRegression, join
from gtorch.results.view import PathView

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PanelChoice(MultiplexResults):
    """Several infections, each at one λ: what `PanelFit.choose` and `PanelFit.at` give.

    If they were fitted side by side, ``choice["ct"]`` is one infection's `Choice`.

    Attributes
    ----------
    lam : dict
        Each infection's λ.
    selected : dict
        Each infection's terms in the model, without the intercept.
    coef : xarray.DataArray
        The penalised coefficients, by (infection, term).
    infections, joint
        As in `PanelFit`.

    Examples
    --------
    >>> from gtorch_protocols import Dorfman
    >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
    >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
    >>> fit.at(2).lam
    {'ct': 2.0, 'ng': 2.0}
    """

    _views: PerRegression[PathView]

    def __init__(self, views: PerRegression[PathView]) -> None:
        super().__init__(views)
        chosen = join(views.map(lambda view: view.store.path[["coef", "selected"]].isel(lam=view.row)))
        self.coef = chosen["coef"]
        lams = chosen["lam"].broadcast_like(chosen["infection"]).values.tolist()
        self.lam: dict[str, float] = dict(zip(self.infections, lams, strict=True))
        is_selected_slope = chosen["selected"].values & tables.slopes(chosen)  # (infection, term)
        self.selected: dict[str, list[str]] = {
            infection: chosen["term"].values[is_selected].tolist()
            for infection, is_selected in zip(self.infections, is_selected_slope, strict=True)
        }

    def __getitem__(self, infection: str) -> Choice:
        view = view_of_infection(self._views, infection)
        return Choice(Fit(view.store), view)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What was said of the data, of the fits, and of the intervals that `summary` shows by default.

        Returns
        -------
        tuple of Diagnostic
            As in `Choice.diagnostics`. The message of one that is about only some infections names its infection.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> set(fit.diagnostics) <= set(fit.at(2).diagnostics)
        True
        """
        return merge_diagnostics(self._views.map(diagnostics_at))

    def summary(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> Summary:
        """Describe the data, the settings and any diagnostics, with every infection's intervals in one table.

        Parameters
        ----------
        method, level, covariance, contrasts, seed
            As in `Choice.summary`.

        Returns
        -------
        Summary
            It prints as text, and a notebook shows it as HTML.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> "ct: x1" in str(fit.at(2).summary())
        True
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return self._findings(request).summary()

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
        """Draw one forest plot of every infection's terms.

        Parameters
        ----------
        method, level, covariance, contrasts, seed
            As in `Choice.plot`.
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
        >>> ax = fit.at(2).plot()
        """
        from gtorch.present import multiplex, plots

        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        shown = self._views.map(lambda view: shown_intervals(view, request))
        issue(merge_diagnostics(shown.map(lambda part: part.diagnostics)))
        intervals = shown.map(lambda part: part.intervals)
        return plots.forest(intervals.first if self.joint else multiplex.by_term(intervals.by_infection()), ax)

    def report(
        self,
        path: PathLike,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
        notes: Sequence[str] = (),
    ) -> None:
        """Write the analysis of every infection as one self-contained HTML page.

        Parameters
        ----------
        path, method, level, covariance, contrasts, seed, notes
            As in `Choice.report`.

        Examples
        --------
        >>> from gtorch_protocols import Dorfman
        >>> data = gtorch.simulate(Dorfman(4), {"ct": [-2.5, 0.8], "ng": [-3, 0.5]}, 600, se=0.95, sp=0.98)
        >>> fit = gtorch.fit(data, se=0.95, sp=0.98, lam=[8, 2])
        >>> fit.at(2).report("report.html")
        """
        from gtorch.present import report

        report.check_report_name(path)
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        with progress("Writing the report"), device_memory_errors():
            findings = self._findings(request)
            background = report_background(self._views, request, findings)
            report.write(path, findings, background, [notes] if isinstance(notes, str) else notes)

    def _findings(self, request: IntervalOptions) -> Findings:
        return merge_findings(self._views.map(lambda view: gather([view], request)))

    def __str__(self) -> str:
        return spelt_out(repr(self))  # it may be printed to a file whose encoding has no λ

    def __repr__(self) -> str:
        return f"<PanelChoice: λ = {self.lam}; selected {self.selected}>"
