"""The report: one HTML page that needs no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gtorch.data.design import INTERCEPT
from gtorch.errors import held_warnings
from gtorch.files import PathLike, atomic, check_target
from gtorch.results import plots, summary
from gtorch.results.targets import Contrasts

if TYPE_CHECKING:
    from gtorch.results.choice import Choice
    from gtorch.results.fit import Fit, Methods, Values

MAX_TERMS_PLOTTED = 3
ACCOUNTS = {
    "hybrid": (
        "Hybrid intervals are centred on the selected model's unpenalised refit. They condition on that model having "
        "been selected, through any choice of λ by AIC or BIC, and their width is capped as McCloskey proposed "
        "(arXiv:2011.12873). Their coverage is an average over selections, and has been checked by simulation."
    ),
    "variable": "Variable intervals are for a term's effect in the full model, given only that it was selected.",
    "polyhedral": "Polyhedral intervals centre on the refit, and condition on the terms and signs at a fixed λ.",
    "shen": (
        "Shen intervals are those of Shen, Gregory and Huang, Post-selection Inference in Regression Models for "
        "Group Testing Data (Biometrics). They take λ as fixed."
    ),
    "split": "Split intervals select terms on a random half of the blocks, and estimate them on the other half.",
    "naive": "Naive intervals are Wald intervals from an unpenalised fit. They ignore any selection of terms.",
}


@dataclass(frozen=True)
class Options:
    """As in `Choice.report`."""

    method: "Methods"
    level: float
    covariance: str
    seed: int
    se: "Values"
    sp: "Values"
    contrasts: Contrasts = None


@dataclass(frozen=True)
class Picture:
    svg: str  # in base64
    caption: str


def _picture(draw: Callable[[Axes], Axes], caption: str, height: float = 3.6) -> Picture:
    figure, buffer = Figure(figsize=(8, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside it has the name in full
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return Picture(base64.b64encode(buffer.getvalue()).decode(), caption)


def _strongest(intervals: xr.Dataset) -> list[str]:
    z = abs(intervals["estimate"] / intervals["sd"]).isel(method=0).to_series().dropna()
    return [term for term in z.sort_values(ascending=False).index if term != INTERCEPT][:MAX_TERMS_PLOTTED]


def _accuracy(choice: "Choice", intervals: xr.Dataset, options: Options) -> list[Any]:
    if options.se is None and options.sp is None:
        return []
    shared = {"level": options.level, "covariance": options.covariance, "seed": options.seed}
    varied = choice.vary_accuracy(options.se, options.sp, intervals["method"].values[0], **shared)  # type: ignore[arg-type]
    pictures = [
        _picture(partial(plots.accuracy, varied, term), f"{term} under each assumed accuracy.")
        for term in _strongest(intervals)
        if term in varied["term"].values
    ]
    return [*pictures, summary.accuracy_table(varied)]


def _path(fit: "Fit", intervals: xr.Dataset, options: Options) -> list[Any]:
    if fit.path.sizes["lam"] == 1:
        return []
    items: list[Any] = [
        _picture(fit.plot, "Penalised coefficients. Terms enter as λ falls."),
        _picture(fit.plot_criteria, "AIC and BIC. A ring marks each one's choice."),
    ]
    terms, methods = _strongest(intervals), intervals["method"].values.tolist()
    # Across a large path these intervals would take far longer than the analysis itself.
    if terms and fit._engine is not None and fit.path["selected"].sum() * fit._about["n_people"] < 2e7:
        with held_warnings():
            across = fit.infer(
                methods,
                level=options.level,
                covariance=options.covariance,
                contrasts=options.contrasts,
                seed=options.seed,
            )
        caption = "{} at each λ, as if that λ had been fixed beforehand. Do not pick one from here."
        items += [
            _picture(partial(plots.intervals_across_lambda, across, term), caption.format(term)) for term in terms
        ]
    return [*items, summary.path_table(fit.path)]


def _account(fit: "Fit", methods: Sequence[str]) -> list[str]:
    about, how = fit._about, "by Gibbs sampling" if fit.path.attrs["evidence"] == "sampled" else "exactly"
    penalty = " with a penalty that selects terms" if fit.path["lam"].values[0] > 0 else ""
    model = (
        f"Each person's unseen status follows a binary regression with the {about['link']} link. The likelihood of "
        f"the test results, allowing for pooling and test error, was computed {how}, and maximised{penalty}. "
        "People are taken to be independent, and a test's accuracy not to depend on the covariates."
    )
    return [model, " ".join(ACCOUNTS[method] for method in methods)]


def _settings(choices: Sequence["Choice"], options: Options) -> dict[str, str]:
    fit, rule = choices[0].fit, choices[0]._rule
    about, recipe = fit._about, fit._recipe
    arguments = {
        "covariates": recipe.formula or list(recipe.levels),
        "offset": recipe.offset,
        "penalty_weights": "adaptive" if about["adaptive"] else about["penalty_weights"] or None,
        "unpenalized": [term for term, weight in about["penalty_weights"].items() if weight == 0] or None,
        **{name: about[name] for name in ("standardize", "link", "l1_ratio", "missing", "solver", "seed")},
    }
    folds = f", in {rule.folds} folds from seed {rule.seed}" if rule and rule.name == "cv" else ""
    lines = {
        "Software": f"gtorch {about['version']}",
        "Files": ", ".join(about["sources"]),
        "Fit": ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None),
        "λ": ("The default grid: " * about["default_grid"]) + ", ".join(f"{lam:.6g}" for lam in fit.path["lam"].values),
        "Choice of λ": choices[0].criterion + folds,
        "Intervals": f"level={options.level}, covariance={options.covariance!r}, seed={options.seed}",
    }
    return {name: text for name, text in lines.items() if text}


def write(
    path: PathLike, choices: Sequence["Choice"], options: Options, notes: Sequence[str], settings: Mapping[str, str]
) -> None:
    """`choices` come from one fit. The first has the sensitivity analysis. `settings` add to those listed."""
    check_target(path)
    fit, results, shown = choices[0].fit, list[Any](), []
    cautions = list(fit._about["notes"])
    for choice in choices:
        intervals, own = choice._shown(
            options.method, options.level, options.covariance, options.contrasts, options.seed
        )
        shown.append(intervals)
        cautions += own
        results.append(summary.interval_table(intervals, fit.path))
        if plots.forest_terms(intervals).any():
            caption = "The table's intervals. An arrow marks one that runs off the axis."
            results.append(_picture(partial(plots.forest, intervals), caption, plots.forest_height(intervals)))
    with held_warnings() as more:
        accuracy = _accuracy(choices[0], shown[0], options)
        if fit._about["estimated"]:
            parameters = choices[0].protocol_parameters(level=options.level)
            accuracy.insert(0, summary.estimate_table("Estimated test parameters", parameters, "parameter"))
    sections = {"Results": results, "Test accuracy": accuracy, "Across the penalty": _path(fit, shown[0], options)}
    page = (
        summary.templates()
        .get_template("report.html")
        .render(
            title="Regression on pooled tests" + "".join(f": {name}" for name in fit._about["sources"][:1]),
            notes=[notes] if isinstance(notes, str) else notes,
            warnings=list(dict.fromkeys([*cautions, *more])),
            facts=summary.facts(fit._about, fit.path),
            sections=sections,
            account=_account(fit, shown[0]["method"].values.tolist()),
            settings=_settings(choices, options) | dict(settings),
        )
    )
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="backslashreplace")
