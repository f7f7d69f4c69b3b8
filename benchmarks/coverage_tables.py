"""The rows and the figure of docs/coverage.md, from studies' results."""

from matplotlib.figure import Figure

EFFECTS = {"null": "Useless terms that were selected", "real": "Real effects that were selected"}


def line(*cells):
    return f"| {' | '.join(map(str, cells))} |"


def percent(share):
    return f"{100 * float(share):.1f}"


def score_row(name, result, full):
    """Widths are medians, over naive's or, with `full`, over those of the full model's Wald intervals."""
    own = result.sel({"method": "score"})
    beside = result.sel({"method": "naive"}) if full is None else full.isel(method=0, rule=0, drop=True)
    ratio = (own["width"] / beside["width"]).sel(quantile=0.5).max("effect")
    rates = [own["pooled_coverage"].sel(effect=effect) for effect in EFFECTS]
    return line(
        name,
        f"{result.attrs['replicates']:,}",
        *(percent(end) for rate in rates for end in (rate.min(), rate.max())),
        percent(own["pooled_coverage_mc_error"].max()),
        *(f"{float(ratio.sel(rule=rule)):.2f}" for rule in ("aic", "bic")),
        int(own["failed"].max()),
    )


def other_rows(name, result):
    return "\n".join(
        line(
            name,
            f"`{method}`",
            *(percent(own["pooled_coverage"].sel(effect=effect).min()) for effect in EFFECTS),
            percent(own["pooled_coverage_mc_error"].max()),
            int(own["failed"].max()),
        )
        for method in result["method"].values
        for own in [result.sel({"method": method})]
    )


def cluster_row(name, result):
    """Wald intervals at λ = 0, and then `score` after AIC: the lowest for a person's terms, and for a cluster's."""
    cases = [result.sel({"method": method, "rule": rule}) for method, rule in (("naive", "lam=0"), ("score", "aic"))]
    return line(
        name,
        f"{result.attrs['replicates']:,}",
        *(percent(own["coverage"].sel(term=terms).min()) for own in cases for terms in (["x1", "x3"], ["x2", "x4"])),
        percent(max(own["coverage_mc_error"].max() for own in cases)),
        int(result["failed"].max()),
    )


def figure(result, path):
    drawn = Figure(figsize=(8, 3), layout="constrained")
    rules = [rule.replace("lam=", "λ = ") if "=" in rule else f"after {rule.upper()}" for rule in result["rule"].values]
    axes = drawn.subplots(1, 2, sharey=True)
    for ax, (effect, title) in zip(axes, EFFECTS.items(), strict=True):
        ax.axhline(95, color="0.5", linewidth=0.8)
        for shift, method, style in ((-0.08, "score", "C0o"), (0.08, "naive", "C1s")):
            own = 100 * result[["pooled_coverage", "pooled_coverage_mc_error"]].sel(
                {"method": method, "effect": effect}
            )
            places = [place + shift for place in range(len(rules))]
            ax.errorbar(places, own["pooled_coverage"], 2 * own["pooled_coverage_mc_error"], fmt=style, label=method)
        ax.set(title=title, xticks=range(len(rules)), xticklabels=rules)
    axes[0].set_ylabel("Coverage in percent")
    axes[1].legend(loc="lower right", frameon=False)
    drawn.savefig(path, dpi=110)
