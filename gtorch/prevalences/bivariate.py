"""Two infections' four joint prevalences, from a joint fit with no covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from gtorch.by_infection import for_each
from gtorch.data import multiplex as infections
from gtorch.data.grouping import By, group_by, names_in
from gtorch.data.pooled import PooledData
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError
from gtorch.likelihood.numerics import differentiable
from gtorch.prevalences.rating import Estimation
from gtorch.regression.bivariate import association_dataset, fitted_states, state_names
from gtorch.regression.fit import build_regression
from gtorch.regression.options import FitOptions
from gtorch.regression.random_effects import refit_at
from gtorch.selective.reference_distribution import joint_reference_distribution

MAX_GROUPS, NUDGE = 200, 1e-5
PLAIN: dict[str, Any] = {
    "covariates": [],
    "lam": 0,
    "standardize": True,
    "link": "logit",
    "offset": None,
    "unpenalized": (),
}
PLAIN |= {"penalty_weights": None, "l1_ratio": 1.0, "missing": "error", "solver": "adam-newton", "exact": True}
PLAIN |= {"seed": 0, "firth": False, "groups": None, "joint": True}


@differentiable
def _of_group(sample: Sample, how: Estimation, clustering: dict[str, Any]) -> xr.Dataset:
    """Intervals are Wald's on the logit scale. If the odds ratio is at an edge, they take in its own limits too."""
    given = {name: getattr(how, name) for name in ("se", "sp", "protocol", "device")}
    engine = build_regression(
        PooledData(replace(sample, detections=False)), FitOptions(**PLAIN, **given, **clustering)
    ).solve()
    point, ratio = (
        refit_at(engine, 0),
        association_dataset(engine, np.zeros(1, np.int64), how.level).isel(lam=0, drop=True),
    )
    if point.separation:
        raise GtorchError("False positives can explain all of one infection's results. Estimate each alone.")
    place = 2 + len(engine.likelihood.model.estimated)

    def shares(theta: Any) -> Any:
        states = fitted_states(engine.likelihood.link, engine.scaling.coefficients(theta)[:, None], theta[place])[:, 0]
        return np.r_[states[1:3] + states[3], states]

    estimate, nudges = shares(point.theta), NUDGE * np.eye(len(point.theta))
    slopes = np.array([shares(point.theta + own) - shares(point.theta - own) for own in nudges]).T / (2 * NUDGE)
    sd = np.sqrt((slopes @ point.covariance * slopes).sum(-1))
    z = special.ndtri(
        (1 + joint_reference_distribution(engine.likelihood, point.estimator, nudges[0] > 0).normal_level(how.level))
        / 2
    )
    ends = special.expit(special.logit(estimate) + np.outer([-z, z], sd / (estimate * (1 - estimate))))
    if np.isinf(ratio["estimate"]):
        limits = [shares(np.where(nudges[place] > 0, ratio[end].item(), point.theta)) for end in ("lower", "upper")]
        ends = np.array([np.min([ends[0], *limits], 0), np.max([ends[1], *limits], 0)])
    numbers = dict(zip(("estimate", "sd", "lower", "upper"), how.per * np.array([estimate, sd, *ends]), strict=True))
    variables: dict[str, Any] = {name: ("infection", own[:2]) for name, own in numbers.items()}
    variables |= {f"joint_{name}".removesuffix("_estimate"): ("state", own[2:]) for name, own in numbers.items()}
    variables |= {name: ratio[name] for name in ("odds_ratio", "odds_ratio_lower", "odds_ratio_upper", "p_value")}
    variables |= {"log_odds_ratio_sd": ratio["sd"], "loglik": point.loglik}
    return xr.Dataset(variables | {"n_people": sample.n_people, "n_tests": sample.n_tests})


def joint_prevalence(sample: Sample, by: By, how: Estimation, cluster: By, correction: str) -> xr.Dataset:
    if (how.estimator, how.interval) != ("mle", "profile"):
        raise GtorchError(
            "joint=True (--joint) takes no estimator= or interval=. It gives maximum likelihood estimates."
        )
    sample = infections.paired(sample)
    groups, block_group = group_by(sample.people, by), np.empty(sample.n_blocks, np.int64)
    block_group[sample.block] = groups.code
    if (block_group[sample.block] != groups.code).any() or len(groups) > MAX_GROUPS:
        raise GtorchError(
            f"Joint prevalences take up to {MAX_GROUPS} groups, which may not share pools. Use a joint fit."
        )
    clustering, labels = {"cluster": names_in(cluster), "cluster_correction": correction}, groups.labels.tolist()

    def work(label: str) -> xr.Dataset:
        return _of_group(sample.keep_blocks(block_group == labels.index(label)), how, clustering)

    parts = for_each(labels, work) if len(labels) > 1 else {"all": _of_group(sample, how, clustering)}
    found = xr.concat(list(parts.values()), "group", data_vars="all").transpose(..., "group")
    coords = {"infection": np.array(sample.infections, object), "state": state_names(sample.infections)}
    attrs = how.attributes() | {
        "interval": "wald",
        "status": "ok",
        "left_out": sample.left_out,
        "accuracy": how.accuracy(sample),
    }
    attrs |= {"clusters": f"They allow for clusters of {':'.join(names_in(cluster))}."} if cluster else {}
    return found.assign_coords(coords | groups.coords(list(map(str, found.variables)))).assign_attrs(attrs)
