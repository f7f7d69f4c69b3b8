"""The Markdown rows and the figure of docs/coverage.md, from studies' results."""

import numpy as np
from matplotlib.figure import Figure

# The values of a study's coordinate `effect`, with their titles.
EFFECT_TITLES = {"null": "Null covariates that were selected", "real": "Non-null covariates that were selected"}
# In the clustered designs.
INDIVIDUAL_LEVEL_TERMS = ["x1", "x3"]
CLUSTER_LEVEL_TERMS = ["x2", "x4"]


def markdown_row(cells):
    return "| " + " | ".join(str(cell) for cell in cells) + " |"


def percent(share):
    return f"{100 * float(share):.1f}"


def score_row(name, result, full_model):
    """Return the row of the method `score`: its range of coverage, its relative widths, and its failures.

    Widths are medians, over those of the naive intervals or, given `full_model`, of that model's Wald intervals.
    """
    score = result.sel({"method": "score"})
    baseline = result.sel({"method": "naive"}) if full_model is None else full_model.isel(method=0, rule=0, drop=True)
    width_ratio = (score["width"] / baseline["width"]).sel(quantile=0.5).max("effect")

    cells = [name, f"{result.attrs['replicates']:,}"]
    for effect in EFFECT_TITLES:
        coverage = score["pooled_coverage"].sel(effect=effect)
        cells += [percent(coverage.min()), percent(coverage.max())]
    cells.append(percent(score["pooled_coverage_mc_error"].max()))
    cells += [f"{float(width_ratio.sel(rule=rule)):.2f}" for rule in ("aic", "bic")]
    cells.append(int(score["failed"].max()))
    return markdown_row(cells)


def other_rows(name, result):
    """Return a row for each method, with its lowest coverage over the rules for λ."""
    rows = []
    for method in result["method"].values:
        measures = result.sel({"method": method})
        cells = [name, f"`{method}`"]
        cells += [percent(measures["pooled_coverage"].sel(effect=effect).min()) for effect in EFFECT_TITLES]
        cells.append(percent(measures["pooled_coverage_mc_error"].max()))
        cells.append(int(measures["failed"].max()))
        rows.append(markdown_row(cells))
    return "\n".join(rows)


def cluster_row(name, result):
    """Return the lowest coverage at each level, for Wald intervals at λ = 0 and then for `score` after AIC."""
    wald = result.sel({"method": "naive", "rule": "lam=0"})
    score = result.sel({"method": "score", "rule": "aic"})
    cells = [name, f"{result.attrs['replicates']:,}"]
    for measures in (wald, score):
        for terms in (INDIVIDUAL_LEVEL_TERMS, CLUSTER_LEVEL_TERMS):
            cells.append(percent(measures["coverage"].sel(term=terms).min()))
    cells.append(percent(max(wald["coverage_mc_error"].max(), score["coverage_mc_error"].max())))
    cells.append(int(result["failed"].max()))
    return markdown_row(cells)


def rule_label(rule):
    return rule.replace("lam=", "λ = ") if "=" in rule else f"after {rule.upper()}"


def save_coverage_figure(result, path):
    """Draw the coverage of `score` and `naive` under each rule for λ, ± 2 Monte Carlo errors."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    labels = [rule_label(rule) for rule in result["rule"].values]
    ticks = np.arange(len(labels))
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (effect, title) in zip(axes, EFFECT_TITLES.items(), strict=True):
        ax.axhline(95, color="0.5", linewidth=0.8)
        for method, shift, style in (("score", -0.08, "C0o"), ("naive", 0.08, "C1s")):
            measures = result.sel({"method": method, "effect": effect})
            coverage = 100 * measures["pooled_coverage"]
            mc_error = 100 * measures["pooled_coverage_mc_error"]
            ax.errorbar(ticks + shift, coverage, 2 * mc_error, fmt=style, label=method)
        ax.set(title=title, xticks=ticks, xticklabels=labels)
    axes[0].set_ylabel("Coverage in percent")
    axes[1].legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)
