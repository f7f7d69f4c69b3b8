"""`Choice`: a fit at one λ, which remembers how that λ was arrived at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from gtorch.errors import warn
from gtorch.files import PathLike
from gtorch.present.model import Summary
from gtorch.protocol import Protocol
from gtorch.regression.request import AccuracyGrid, Contrasts, IntervalOptions, Methods, PathPosition, Values
from gtorch.results.gathering import as_frame, for_report, for_table, gather, shown
from gtorch.results.predictions import posterior, predict, predict_interval
from gtorch.results.store import ResultStore

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Choice:
    """The result of `Fit.choose` or `Fit.at`. Its methods are `Fit`'s, without the dimension `lam`.

    `lam` is the λ, `criterion` is "aic", "bic", "cv" or "fixed", and `scores` holds that criterion at every λ.
    """

    def __init__(self, fit: Any, answers: ResultStore, place: PathPosition, scores: xr.DataArray | None) -> None:
        self.fit, self.scores, self._answers, self._place = fit, scores, answers, place
        self._row = int(answers.rows(place)[0])
        self.lam = float(answers.path["lam"].values[place.row])
        self.criterion = place.rule.name if place.rule else "fixed"

    @property
    def coef(self) -> xr.DataArray:
        """The penalised coefficients, by term."""
        return self._answers.path["coef"].isel(lam=self._place.row)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, apart from the intercept."""
        return self._answers.path["term"].values[self._answers.path["selected"].values[self._place.row]].tolist()[1:]

    def infer(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Intervals by (method, term). "shen", "polyhedral" and "naive" ignore the choice of λ, and warn."""
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return self._answers.infer(self._place, request)

    def table(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One method's intervals as a data frame, with a row for each term in the model. `write_table` saves it.

        By default the method is the one that the summary leads with. The columns are those of `infer`, and `reference`:
        the level that a factor's term is set against.
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return as_frame(for_table(self._answers, self._place, request), self._answers)

    def audit(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        method: Methods = None,
        schedule: Protocol | str | None = None,
        level: float = 0.95,
        covariance: str = "louis",
    ) -> xr.Dataset:
        """How well each method's intervals hold on this study. The summary and the report then show it.

        New results are drawn for your own people and pools, with the selected model's refit as the truth, and the
        whole analysis is repeated on each set. Fixed designs, Dorfman's, nested stages and retests where pools cross
        are recognised. For any other retesting, give the protocol that was followed as `schedule`.

        `coverage`, the median `width`, their `_mc_error` and `n_intervals` are by (method, effect), where an effect
        is "null" or "real". `failed` counts the data sets that gave no intervals, and `truth` is by term.
        """
        request = IntervalOptions.of(method, level=level, covariance=covariance, seed=seed)
        return self._answers.audit(self._place, request, replicates, schedule)

    def predict(self, people: pd.DataFrame, *, refit: bool = False) -> xr.DataArray:
        """New people's risks: from the penalised coefficients, which are drawn toward 0, or from the `refit`."""
        return (
            self.predict_interval(people)["estimate"].rename("risk")
            if refit
            else predict(self._answers, self._place, people)
        )

    def predict_interval(self, people: pd.DataFrame, method: str = "naive", *, level: float = 0.95) -> xr.Dataset:
        """New people's risks from the selected model's refit: `estimate`, `lower` and `upper`, beside the `lasso`'s.

        "naive" intervals do not allow for the selection. "hybrid" ones do, and take up to 500 people. The attribute
        `selection` says which these are.
        """
        return predict_interval(self._answers, self._place, people, method, level)

    def adjusted(self, column: str, at: Sequence[Any] | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The prevalence if everyone studied had each `value` of a covariate, and their other covariates as they are.

        The values are a factor's levels, 0 and 1, or those given `at`. `prevalence`, and the `risk_ratio` and
        `risk_difference` against the first value, each have twins that end in `_lower` and `_upper`. They are from the
        selected model's refit, and do not allow for the selection. The summary and the report then show them.
        """
        return self._answers.adjusted(self._row, column, at, level)

    def posterior(self) -> xr.DataArray:
        """Each tested person's probability of infection given all results."""
        return posterior(self._answers, self._place)

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Estimated Se, Sp and other test parameters, from the selected model's refit."""
        return self._answers.protocol_parameters(self._place, level)

    def variance_components(self, *, level: float = 0.95) -> xr.Dataset:
        """Each grouping's standard deviation of random intercepts, with its profile-likelihood interval."""
        return self._answers.variance_components(self._place, level)

    def cluster_effects(self, *, level: float = 0.95) -> xr.Dataset:
        """Each cluster's random intercept, given its results and the selected model's refit.

        By `cluster`: the posterior mean `estimate`, with `sd`, `lower`, `upper` and `mode`; and the mean risk of its
        people, `prevalence`, averaged over any groupings inside it. `within` names each cluster's grouping.
        """
        return self._answers.cluster_effects(self._row, level)

    def prevalence(self, by: str | Sequence[str] | None = None, *, level: float = 0.95) -> xr.Dataset:
        """The mean risk of the people studied, or of groups of them, averaged over any random intercepts.

        It is by `group`, from the selected model's refit. Its Wald interval does not allow for the selection.
        """
        return self._answers.prevalence(self._row, by, level)

    def plot_clusters(self, grouping: str | None = None, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """One grouping's intercepts with their intervals, in order. By default, the grouping with fewest clusters."""
        from gtorch.present import plots

        return plots.clusters(self.cluster_effects(level=level), grouping, ax)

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
        """`infer` again for each assumed Se and Sp. λ is chosen again each time, by the same criterion."""
        request = IntervalOptions.of(method, level=level, covariance=covariance, seed=seed)
        return self._answers.vary(self._place, request, AccuracyGrid.of(se, sp))

    def summary(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> Summary:
        """The data, the settings, the intervals and any warnings. By default, "score" and "naive" intervals."""
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return gather(self._answers, [self._place], request).summary()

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
        """A forest plot that compares methods: of odds ratios with the logit link, else of coefficients."""
        from gtorch.present import plots

        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        intervals, notes = shown(self._answers, self._place, request)
        for note in notes:
            warn(note)
        return plots.forest(intervals, ax)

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
        """One term's interval under each assumed Se and Sp."""
        from gtorch.present import plots

        return plots.accuracy(self.vary_accuracy(se, sp, method, level=level), term, ax)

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
        """Write one self-contained HTML page. `se` and `sp` add a sensitivity analysis; `notes` add your own lines."""
        from gtorch.present import report

        report.check_name(path)
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        findings = gather(self._answers, [self._place], request, AccuracyGrid.of(se, sp))
        remarks = [notes] if isinstance(notes, str) else notes
        report.write(path, findings, for_report(self._answers, self._place, request, findings), remarks)

    def __repr__(self) -> str:
        return f"<Choice: λ = {self.lam:.4g} ({self.criterion}); selected {self.selected}>"
