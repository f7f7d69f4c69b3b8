"""`Choice`: a fit at one λ, which remembers how that λ was arrived at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import held_warnings, warn
from gtorch.files import PathLike
from gtorch.inference.fitted import Rule
from gtorch.results.summary import Summary, choice_summary
from gtorch.results.targets import Contrasts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gtorch.results.fit import Fit, Methods, Values


class Choice:
    """The result of `Fit.choose` or `Fit.at`. Its methods are `Fit`'s, without the dimension `lam`.

    `lam` is the λ, `criterion` is "aic", "bic", "cv" or "fixed", and `scores` holds that criterion at every λ.
    """

    def __init__(self, fit: "Fit", row: int, rule: Rule | None, scores: xr.DataArray | None) -> None:
        self.fit, self.scores, self._row, self._rule = fit, scores, row, rule
        self.lam = float(fit.path["lam"].values[row])
        self.criterion = rule.name if rule else "fixed"

    @property
    def coef(self) -> xr.DataArray:
        """The penalised coefficients, by term."""
        return self.fit.path["coef"].isel(lam=self._row)

    @property
    def selected(self) -> list[str]:
        """The terms in the model, apart from the intercept."""
        return self.fit.path["term"].values[self.fit.path["selected"].values[self._row]].tolist()[1:]

    def infer(
        self,
        method: "Methods" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Intervals by (method, term). "hybrid", "variable" and "split" allow for the choice of λ; the others warn."""
        return self.fit._infer(self._row, self._rule, method, level, covariance, contrasts, seed).isel(lam=0)

    def predict(self, people: pd.DataFrame) -> xr.DataArray:
        """New people's risks, from the penalised coefficients."""
        return self.fit.predict(people).isel(lam=self._row)

    def posterior(self) -> xr.DataArray:
        """Each tested person's probability of infection given all results."""
        return self.fit._posterior(np.array([self._row])).isel(lam=0)

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Estimated Se, Sp and other test parameters, from the selected model's refit."""
        return self.fit._protocol_parameters(self._row, level).isel(lam=0)

    def vary_accuracy(
        self,
        se: "Values" = None,
        sp: "Values" = None,
        method: "Methods" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        seed: int = 0,
    ) -> xr.Dataset:
        """`infer` again for each assumed Se and Sp. λ is chosen again each time, by the same criterion."""
        return self.fit._vary(se, sp, self._row, self._rule, method, level, covariance, seed)

    def summary(
        self,
        method: "Methods" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> Summary:
        """The data, the settings, the intervals and any warnings. By default, adjusted and naive intervals."""
        intervals, notes = self._shown(method, level, covariance, contrasts, seed)
        parameters = self.protocol_parameters(level=level) if self.fit._about["estimated"] else None
        return choice_summary(self.fit._about, self.fit.path, intervals, parameters, notes)

    def plot(
        self,
        method: "Methods" = None,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
    ) -> "Axes":
        """A forest plot that compares methods: of odds ratios with the logit link, else of coefficients."""
        from gtorch.results import plots

        intervals, notes = self._shown(method, level, covariance, contrasts, seed)
        for note in notes:
            warn(note)
        return plots.forest(intervals, ax)

    def plot_accuracy(
        self,
        term: str,
        se: "Values" = None,
        sp: "Values" = None,
        method: str | None = None,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
    ) -> "Axes":
        """One term's interval under each assumed Se and Sp."""
        from gtorch.results import plots

        return plots.accuracy(self.vary_accuracy(se, sp, method, level=level), term, ax)

    def report(
        self,
        path: PathLike,
        method: "Methods" = None,
        *,
        level: float = 0.95,
        covariance: str = "louis",
        contrasts: Contrasts = None,
        seed: int = 0,
        se: "Values" = None,
        sp: "Values" = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Write one self-contained HTML page. `se` and `sp` add a sensitivity analysis; `notes` add your own lines."""
        from gtorch.results import report

        options = report.Options(method, level, covariance, seed, se, sp, contrasts)
        report.write(path, [self], options, notes, {})

    def _shown(
        self, method: "Methods", level: float, covariance: str, contrasts: Contrasts, seed: int
    ) -> tuple[xr.Dataset, list[str]]:
        """Intervals to display, and their warnings. A column labelled naive needs none to say that it is."""
        unselected = self.lam == 0 and (self._rule is None or self.fit.path.sizes["lam"] == 1)
        names = ["naive"] if unselected and method is None else self.fit._compared(method, self._rule)
        with held_warnings() as notes:
            intervals = self.infer(names, level=level, covariance=covariance, contrasts=contrasts, seed=seed)
        return intervals.assign_attrs(unselected=int(unselected)), [
            note for note in notes if not note.startswith("The method 'naive'")
        ]

    def __repr__(self) -> str:
        return f"<Choice: λ = {self.lam:.4g} ({self.criterion}); selected {self.selected}>"
