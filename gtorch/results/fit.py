"""`Fit`: a regression at every λ of a grid, and what can be asked of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from gtorch.files import PathLike, check_target
from gtorch.present.model import Summary, as_html
from gtorch.regression.request import AccuracyGrid, Contrasts, IntervalOptions, Methods, PathPosition, Values
from gtorch.results import storage
from gtorch.results.choice import Choice
from gtorch.results.gathering import as_frame, for_table, stocked, whole_summary
from gtorch.results.predictions import posterior, predict
from gtorch.results.store import ResultStore
from gtorch.selective.method import LambdaRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WHOLE = PathPosition()


class Fit:
    """The result of `gtorch.fit` or `gtorch.load`.

    `path` is a dataset by falling λ: `coef` and `selected` by (lam, term), and `loglik`, `df`, `aic`, `bic`, `kkt`,
    `converged`, `multiple_optima` and `status` by lam. Where a fit failed, its numbers are NaN. If some
    coefficient is infinite, `coef_stand_in` holds large finite ones that give the same risks.
    """

    def __init__(self, answers: ResultStore) -> None:
        self.path, self._answers, self._about = answers.path, answers, answers.about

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

        - `method`: any of "score", "hybrid", "variable", "polyhedral", "shen", "split" and "naive". The default is
          "hybrid", or "split" where nothing else is valid. "score", which summaries show, suits most data best.
        - `covariance`: "louis", "sandwich", or the paper's "sandwich-shen", which is too small.
        - `contrasts`: as in `{"x1 - x2": {"x1": 1, "x2": -1}}`. Their names then take the terms' place.
        - `seed`: for "split".

        The dataset has `estimate`, `sd`, `lower`, `upper`, `p_value` and `mc_error`, and with the logit link
        `odds_ratio`, `odds_ratio_lower` and `odds_ratio_upper`; all are NaN where a term is not selected.
        `selected` is the lasso's model, and `in_model` each method's own, which differs for "split". `status` and
        `caution` are by (method, lam). With `groups`, "score" gives each term its group's `group_p_value`.

        For one method's results use `table("naive")`, or `.sel({"method": "naive"})`. xarray keeps the keyword in
        `.sel(method=...)` for itself, and that selects nothing.
        """
        return self._answers.infer(
            WHOLE, IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        )

    def table(
        self,
        method: Methods = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One method's intervals as a data frame, with a row for each λ and term in its model. See `Choice.table`."""
        request = IntervalOptions.of(method, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return as_frame(for_table(self._answers, WHOLE, request), self._answers)

    def choose(self, criterion: str = "aic", *, folds: int = 5, seed: int = 0) -> Choice:
        """The fit at the λ that is best by "aic", "bic" or "cv". `folds` (of blocks) and `seed` are for "cv"."""
        return Choice(self, self._answers, *self._answers.choose(LambdaRule.of(criterion, folds, seed)))

    def at(self, lam: float) -> Choice:
        """The fit at one λ of the grid. Its intervals are valid only if you fixed that λ before you saw the results."""
        return Choice(self, self._answers, self._answers.at(lam), None)

    def predict(self, people: pd.DataFrame) -> xr.DataArray:
        """New people's risks by (lam, person), from the penalised coefficients.

        With random intercepts, someone from a cluster of the fit gets its estimated intercept. For a new cluster, or
        if the table lacks that column, the risk is averaged over all intercepts.
        """
        return predict(self._answers, WHOLE, people)

    def posterior(self) -> xr.DataArray:
        """Each tested person's probability of infection given all results, by (lam, person)."""
        return posterior(self._answers, WHOLE)

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Estimated Se, Sp and other test parameters by (lam, parameter), from each selected model's refit.

        Their Wald intervals do not allow for the selection.
        """
        return self._answers.protocol_parameters(WHOLE, level)

    def variance_components(self, *, level: float = 0.95) -> xr.Dataset:
        """How much the clusters differ: each grouping's standard deviation of intercepts, by (lam, grouping).

        `sd` is from each selected model's refit, and `sd_error` is its standard error. `lower` and `upper` are by
        profile likelihood, with no allowance for the selection.
        """
        return self._answers.variance_components(WHOLE, level)

    def test(self, terms: str | Sequence[str] | None = None, *, covariance: str = "louis") -> xr.Dataset:
        """Wald and likelihood-ratio tests, at λ = 0, that these terms are all zero. By default, each covariate in turn.

        The dataset has `statistic`, `df` and `p_value` by (test, hypothesis). `covariance` is for Wald's alone.
        """
        return self._answers.test(terms, covariance)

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
        request = IntervalOptions.of(method, level=level, covariance=covariance, seed=seed)
        return self._answers.vary(WHOLE, request, AccuracyGrid.of(se, sp))

    def summary(self) -> Summary:
        """The data, the settings and the path. An unpenalised fit shows its coefficients too."""
        return whole_summary(self._answers)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The coefficients against λ."""
        from gtorch.present import plots

        return plots.coefficient_path(self.path, ax)

    def plot_criteria(self, ax: "Axes | None" = None) -> "Axes":
        """AIC and BIC against λ."""
        from gtorch.present import plots

        return plots.criteria(self.path, ax)

    def plot_intervals(
        self, term: str, method: Methods = None, ax: "Axes | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """One term's intervals across λ. By default, adjusted and naive ones."""
        from gtorch.present import plots

        request = self._answers.compared(WHOLE, IntervalOptions.of(method, level=level))
        return plots.intervals_across_lambda(self._answers.infer(WHOLE, request), term, ax)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `gtorch.load` opens. It holds no row of the data.

        It keeps every result asked for so far, and the default intervals across λ and after AIC and BIC. With
        random intercepts it holds the clusters' names and effects.
        """
        check_target(path)
        storage.write(path, {"": stocked(self._answers)})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


def store_of(fit: Fit) -> ResultStore:
    return fit._answers
