"""`PanelFit` and `PanelChoice`: a fit of several infections, side by side or two jointly."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from gtorch.by_infection import along_infections, attributed, for_each, unstacked
from gtorch.errors import GtorchError, unknown, warn
from gtorch.files import PathLike, check_target
from gtorch.present import multiplex as panels
from gtorch.present import tables
from gtorch.present.findings import Background, Findings, path_summary
from gtorch.present.model import Summary, as_html
from gtorch.regression.request import IntervalOptions, Methods, PathPosition
from gtorch.results import storage
from gtorch.results.choice import Choice
from gtorch.results.fit import Fit, store_of
from gtorch.results.gathering import as_frame, for_report, for_table, gather, overall, stocked, whole_summary
from gtorch.results.predictions import posterior, predict
from gtorch.results.store import ResultStore
from gtorch.selective.method import LambdaRule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALONE = (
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
)


def each(parts: Mapping[str, ResultStore], work: Callable[[str], Any]) -> dict[str, Any]:
    """A joint fit, like one of a single infection, is one part with no name."""
    return for_each(list(parts), work) if len(parts) > 1 else {"": work("")}


def combined(parts: Mapping[str, ResultStore], results: Mapping[str, Any]) -> Any:
    if len(parts) > 1:
        return along_infections(results)
    return unstacked(results[""], parts[""].recipe.infections) if parts[""].recipe.infections else results[""]


def merged(found: Mapping[str, Findings]) -> Findings:
    if len(found) == 1:
        return found[""]
    return panels.together(found, attributed({name: own.warnings for name, own in found.items()}))


def background_of(
    parts: Mapping[str, ResultStore], places: Mapping[str, PathPosition], request: IntervalOptions, findings: Findings
) -> Background:
    name = next(iter(parts))
    found = for_report(parts[name], places[name], request, findings)
    return replace(found, prevalences={name: overall(own, places[name], request.level) for name, own in parts.items()})


class Panel:
    def __init__(self, parts: Mapping[str, ResultStore], places: Mapping[str, PathPosition]) -> None:
        self._parts, self._places, self.joint = parts, places, len(parts) == 1
        self.infections = tuple(parts[""].recipe.infections if self.joint else parts)

    def _ask(self, work: Callable[[ResultStore, PathPosition], Any]) -> Any:
        return combined(self._parts, each(self._parts, lambda name: work(self._parts[name], self._places[name])))

    def _one(self, infection: str) -> ResultStore:
        if self.joint or infection not in self._parts:
            error = GtorchError(f"A joint fit does not come apart. Use .sel(infection={infection!r}) on its results.")
            raise error if self.joint else unknown("infection", infection, self.infections, " in the fit")
        return self._parts[infection]

    def __getattr__(self, name: str) -> Any:
        if name in ALONE:
            how = (
                "fit it alone, from data.only(name)"
                if self.joint
                else f"take its own fit, as in fit[{self.infections[0]!r}]"
            )
            raise GtorchError(f"`{name}` takes one infection at a time: {how}.")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def infer(self, method: Methods = None, **options: Any) -> xr.Dataset:
        """As for one infection. In a joint fit, contrasts name terms as in `{"d": {"ct: age": 1, "ng: age": -1}}`."""
        request = IntervalOptions.of(method, **options)
        return self._ask(lambda answers, place: answers.infer(place, request))

    def table(self, method: Methods = None, **options: Any) -> pd.DataFrame:
        """As `Choice.table`, with a column `infection`."""
        request = IntervalOptions.of(method, **options)
        return as_frame(
            self._ask(lambda answers, place: for_table(answers, place, request)), next(iter(self._parts.values()))
        )

    def predict(self, people: pd.DataFrame, *, states: bool = False) -> xr.DataArray:
        """New people's risks of each infection; or, from a joint fit, of each of the four `states`."""
        return self._ask(lambda answers, place: predict(answers, place, people, states))

    def posterior(self, *, states: bool = False) -> xr.DataArray:
        """The same for the people tested, given all results. The state "both" is co-infection."""
        return self._ask(lambda answers, place: posterior(answers, place, states))

    def association(self, *, level: float = 0.95) -> xr.Dataset:
        """A joint fit's `odds_ratio` between the infections, from the selected model's refit.

        `estimate`, `sd`, `lower` and `upper` are of its logarithm. The limits are by profile likelihood, and
        `statistic` and `p_value` are the likelihood-ratio test that it is 1.
        """
        if not self.joint:
            raise GtorchError("The infections' odds ratio needs a fit with joint=True (--joint).")
        return self._ask(lambda answers, place: answers.association(place, level))

    def protocol_parameters(self, *, level: float = 0.95) -> xr.Dataset:
        """Estimated Se, Sp and other test parameters."""
        return self._ask(lambda answers, place: answers.protocol_parameters(place, level))

    def variance_components(self, *, level: float = 0.95) -> xr.Dataset:
        """Each infection's standard deviations of random intercepts."""
        return self._ask(lambda answers, place: answers.variance_components(place, level))


class PanelFit(Panel):
    """What `gtorch.fit` gives for several infections. Its results have the dimension `infection`.

    `infections` names them, and `joint` says whether they were fitted together. If not, they share one grid of λ, and
    `fit["ct"]` is one infection's own `Fit`.
    """

    def __init__(self, parts: Mapping[str, ResultStore]) -> None:
        super().__init__(parts, dict.fromkeys(parts, PathPosition()))
        self.path = self._ask(lambda answers, _: answers.path)

    def __getitem__(self, infection: str) -> Fit:
        return Fit(self._one(infection))

    def choose(self, criterion: str = "aic", *, folds: int = 5, seed: int = 0) -> "PanelChoice":
        """As `Fit.choose`. Side by side, each infection gets its own λ."""
        rule = LambdaRule.of(criterion, folds, seed)
        return PanelChoice(self._parts, each(self._parts, lambda name: self._parts[name].choose(rule)[0]))

    def at(self, lam: float) -> "PanelChoice":
        """As `Fit.at`."""
        return PanelChoice(self._parts, {name: own.at(lam) for name, own in self._parts.items()})

    def test(self, terms: str | Sequence[str] | None = None, *, covariance: str = "louis") -> xr.Dataset:
        """As `Fit.test`. In a joint fit, "age" is that term in both regressions, and "ct: age" in one."""
        return self._ask(lambda answers, _: answers.test(terms, covariance))

    def summary(self) -> Summary:
        """The data, the settings and each path."""
        each_alone = {name: path_summary(own.about, own.path) for name, own in self._parts.items()}
        if self.joint:
            return whole_summary(self._parts[""])
        about = panels.about({name: own.about for name, own in self._parts.items()})
        shown = [replace(own.tables[0], title=f"The path for {name}") for name, own in each_alone.items()]
        notes = attributed({name: own.warnings for name, own in each_alone.items()})
        with suppress(GtorchError):  # a loaded fit may not hold them
            shown = shown if self.path["lam"].values.any() else [*self.at(0).summary().tables, *shown]
        return Summary(tables.facts(about, self.path), shown, notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Every infection's coefficients against λ."""
        from gtorch.present import plots

        paths = {name: own.path for name, own in self._parts.items()}
        return plots.coefficient_path(paths[""] if self.joint else panels.by_term(paths), ax)

    def save(self, path: PathLike) -> None:
        """As `Fit.save`, in one file."""
        check_target(path)
        storage.write(path, {name: stocked(own) for name, own in self._parts.items()})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return as_html(self.summary())


class PanelChoice(Panel):
    """The result of `PanelFit.choose` or `PanelFit.at`. `lam` and `selected` are mappings from infection."""

    def __init__(self, parts: Mapping[str, ResultStore], places: Mapping[str, PathPosition]) -> None:
        super().__init__(parts, places)
        path = self._ask(lambda answers, place: answers.path[["coef", "selected"]].isel(lam=place.row))
        self.coef, lam = path["coef"], path["lam"].broadcast_like(path["infection"])
        self.lam = dict(zip(self.infections, lam.values.tolist(), strict=True))
        slopes = path["selected"].values & tables.slopes(path)
        self.selected = {
            name: path["term"].values[own].tolist() for name, own in zip(self.infections, slopes, strict=True)
        }

    def __getitem__(self, infection: str) -> Choice:
        answers = self._one(infection)
        return Choice(Fit(answers), answers, self._places[infection], None)

    def _findings(self, request: IntervalOptions) -> Findings:
        return merged(each(self._parts, lambda name: gather(self._parts[name], [self._places[name]], request)))

    def summary(self, method: Methods = None, **options: Any) -> Summary:
        """As `Choice.summary`, with every infection in one table."""
        return self._findings(IntervalOptions.of(method, **options)).summary()

    def plot(self, method: Methods = None, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """One forest plot of every infection's terms."""
        from gtorch.present import plots

        findings = self._findings(IntervalOptions.of(method, **options))
        for note in findings.warnings:
            warn(note)
        return plots.forest(findings.intervals[0], ax)

    def report(self, path: PathLike, method: Methods = None, *, notes: Sequence[str] = (), **options: Any) -> None:
        """As `Choice.report`."""
        from gtorch.present import report

        report.check_name(path)
        findings = self._findings(request := IntervalOptions.of(method, **options))
        background = background_of(self._parts, self._places, request, findings)
        report.write(path, findings, background, [notes] if isinstance(notes, str) else notes)

    def __repr__(self) -> str:
        return f"<PanelChoice: λ = {self.lam}; selected {self.selected}>"


def parts_of(fit: Fit | PanelFit) -> Mapping[str, ResultStore]:
    return fit._parts if isinstance(fit, PanelFit) else {"": store_of(fit)}


def as_fit(parts: Mapping[str, ResultStore]) -> Any:
    return PanelFit(parts) if len(parts) > 1 or parts[""].recipe.infections else Fit(parts[""])


def load(path: PathLike) -> Any:
    """Open a saved `Fit` or `PanelFit`. It can summarise, plot and predict, and give the results saved with it."""
    return as_fit(storage.read(path))
