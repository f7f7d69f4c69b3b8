"""From replicates' intervals to rates, each with its Monte Carlo error."""

from collections import Counter
from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Flags, Floats
from gtorch.errors import warn
from gtorch.regression.replicates import STATUSES, Plan, Record

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def rate(hits: Any, trials: Any) -> tuple[Floats, Floats]:
    """Σ hits / Σ trials over the first axis, and its standard error. Only whole replicates are independent."""
    total, n = trials.sum(0), (trials > 0).sum(0)
    with np.errstate(all="ignore"):
        share = hits.sum(0) / total
        return share, np.sqrt(((hits - share * trials) ** 2).sum(0) * n / (n - 1)) / total


def quantiles(values: Floats, given: Flags) -> Floats:
    """`(2, quantile)`: quantiles of the given `(replicate, term)` values, and their errors by Woodruff's method."""
    found = np.full((2, len(QUANTILES)), np.nan)
    for place, share in enumerate(QUANTILES if given.any() else ()):
        found[0, place] = np.quantile(values[given], share, method="inverted_cdf")
        _, error = rate((given & (values <= found[0, place])).sum(-1), given.sum(-1))
        if np.isfinite(error) and np.isfinite(found[0, place]):
            ends = np.clip([share - 2 * error, share + 2 * error], 0, 1)
            found[1, place] = np.ptp(np.quantile(values[given], ends, method="inverted_cdf")) / 4
    return found


def measure(plan: Plan, truth: dict[str, float], records: Record) -> xr.Dataset:
    """`records` are by (replicate, method, rule, term), or the first few of those."""
    true, lower, upper = np.array(list(truth.values())), records["lower"], records["upper"]
    sound = records["status"] <= STATUSES.index("nothing_selected")
    given = ~np.isnan(lower) & sound[..., None]
    covers, rejects = given & (lower <= true) & (true <= upper), given & ((lower > 0) | (upper < 0))
    effects = np.stack([true == 0, true != 0], -1).astype(float)
    everyone = np.broadcast_to(sound[..., None], given.shape)

    def pooled(among: Flags) -> tuple[Floats, Floats]:
        return rate((covers @ effects) * among[..., None], (given @ effects) * among[..., None])

    false, nulls = rejects @ effects[:, 0], given @ effects[:, 0]
    width = np.zeros((2, *sound.shape[1:], 2, len(QUANTILES)))
    for method, rule, effect in np.ndindex(width.shape[1:-1]):
        width[:, method, rule, effect] = quantiles(
            (upper[:, method, rule] - lower[:, method, rule]), given[:, method, rule] & (effects[:, effect] > 0)
        )
    by_term, by_effect = ("method", "rule", "term"), ("method", "rule", "effect")
    rates: dict[str, tuple[tuple[str, ...], Any]] = {
        "coverage": (by_term, rate(covers, given)),
        "pooled_coverage": (by_effect, pooled(sound)),
        "complete_model_coverage": (by_effect, pooled(np.asarray(records["in_model"][..., true != 0].all(-1)))),
        "uncautioned_coverage": (by_effect, pooled(~records["cautioned"])),
        "type_1_error": (by_term[:2], rate(false, nulls)),
        "type_1_error_per_data_set": (by_term[:2], rate(false / nulls.clip(min=1), sound)),
        "power": (by_term, rate(rejects, everyone)),
        "selection": (by_term, rate(records["in_model"] & everyone, everyone)),
        "cautioned": (by_term[:2], rate(records["cautioned"] & sound, sound)),
        "width": ((*by_effect, "quantile"), width),
        "n_tests": ((), rate(np.nan_to_num(records["n_tests"]), ~np.isnan(records["n_tests"]))),
    }
    variables: dict[str, Any] = {
        name + ending: (dims, values)
        for name, (dims, pair) in rates.items()
        for ending, values in zip(("", "_mc_error"), pair, strict=True)
    }
    statuses = (records["status"][..., None] == np.arange(len(STATUSES))).sum(0)
    variables |= {
        "n_intervals": (by_term, given.sum(0)),
        "statuses": (("method", "rule", "status"), statuses),
        "failed": (by_term[:2], (~sound).sum(0)),
        "lam_chosen": (("replicate", "rule"), records["lam"]),
    }
    labels = {
        "method": plan.methods,
        "rule": [*(f"lam={lam:.4g}" for lam in plan.at), *(rule.name for rule in plan.rules)],
        "term": list(truth),
        "effect": ["null", "real"],
        "status": STATUSES,
    }
    coords: dict[str, Any] = {name: np.array(values, dtype=object) for name, values in labels.items()}
    coords |= {"quantile": list(QUANTILES), "truth": ("term", true)}
    coords["lam"] = ("rule", [*plan.at, *[np.nan] * len(plan.rules)])
    errors = Counter(message for message in records["error"].tolist() if message)
    if not sound.all():
        causes = ", ".join(np.array(STATUSES)[2:][statuses.any((0, 1))[2:]])
        warn(
            f"{(~sound).any((1, 2)).sum():,} of {len(sound):,} replicates gave no intervals for some method or "
            f"rule ({causes}). The rates leave them out; `failed` and `statuses` count them."
        )
    return xr.Dataset(variables, coords, {"errors": "\n".join(f"{n} × {text}" for text, n in errors.most_common(10))})
