"""From `gtorch.fit`'s arguments to an engine that is ready to solve."""

from dataclasses import replace
from typing import Any

import numpy as np

from gtorch.data import multiplex as infections
from gtorch.data.checks import layout as suspicions
from gtorch.data.clusters import CORRECTIONS, random_groupings, robust_grouping
from gtorch.data.grouping import names_in
from gtorch.data.pooled import PooledData, sample_for
from gtorch.errors import GtorchError, require_count, require_one_of
from gtorch.formula import design
from gtorch.formula.random_terms import without_random
from gtorch.likelihood.links import get_link
from gtorch.likelihood.numerics import resolve_device
from gtorch.likelihood.setup import laid_out_for
from gtorch.optim.path import SOLVERS
from gtorch.protocol import as_protocol
from gtorch.regression.model import Engine
from gtorch.regression.options import Settings, groups_of, lam_grid, penalty_factors


def _refuse_clashes(given: dict[str, Any], random: bool) -> None:
    require_one_of("cluster_correction", given["cluster_correction"], CORRECTIONS)
    clashes = {
        "cluster= (--cluster) does not work with firth=True (--firth)": given["cluster"] and given["firth"],
        "Random intercepts do not work with firth=True (--firth)": random and given["firth"],
        "Random intercepts do not work with solver='adam'": random and given["solver"] == "adam",
        "Give cluster= (--cluster) or random intercepts, not both": random and given["cluster"],
        **{
            f"joint=True (--joint) does not work with {name}": given["joint"] and applies
            for name, applies in (
                ("random intercepts. Use cluster= (--cluster)", random),
                ("firth=True (--firth)", given["firth"]),
                ("solver='adam'", given["solver"] == "adam"),
                ("missing='own-risk'", given["missing"] == "own-risk"),
            )
        },
    }
    for message, applies in clashes.items():
        if applies:
            raise GtorchError(f"{message}.")


def prepare(data: PooledData, **given: Any) -> Engine:
    """`given` holds every other argument of `gtorch.fit`."""
    joint, l1_ratio, weights = bool(given["joint"]), given["l1_ratio"], given["penalty_weights"]
    sample = (
        infections.paired(sample_for(data, given["protocol"], True)) if joint else sample_for(data, given["protocol"])
    )
    require_one_of("solver", given["solver"], SOLVERS)
    get_link(given["link"])
    if not isinstance(l1_ratio, int | float) or not 0 < l1_ratio <= 1:
        raise GtorchError(f"l1_ratio must be above 0 and at most 1; got {l1_ratio!r}.")
    grid, protocol, device = lam_grid(given["lam"]), as_protocol(given["protocol"]), resolve_device(given["device"])
    if given["firth"] and ((grid is not None and grid.any()) or isinstance(weights, str)):
        raise GtorchError("firth=True (--firth) takes the place of the lasso. Use it with lam=0 (--lam 0).")
    if given["groups"] and (isinstance(weights, str) or given["solver"] == "adam"):
        other = "adaptive weights" if isinstance(weights, str) else "solver='adam'"
        raise GtorchError(f"groups='terms' (--groups) does not work with {other}.")
    sample = laid_out_for(sample, protocol)
    suspicions.of_repeated_pools(sample)
    (covariates, random), cluster = without_random(sample.people, given["covariates"]), names_in(given["cluster"])
    _refuse_clashes(given, bool(random))
    sample, matrix = design.build(sample, covariates, given["offset"], given["missing"], cluster)
    matrix = replace(matrix, recipe=replace(matrix.recipe, random=random)) if random else matrix
    matrix = replace(matrix, recipe=matrix.recipe.for_both(sample.infections)) if joint else matrix
    factors = penalty_factors(matrix.recipe, given["unpenalized"], weights)
    factors[: int(joint)] = 0.0
    settings = Settings(
        **{name: given[name] for name in ("se", "sp", "link", "missing", "solver", "exact", "cluster_correction")},
        cluster=robust_grouping(sample.people, cluster, given["cluster_correction"]) if cluster else None,
        random=random_groupings(sample.people, random, sample.count is None),
        protocol=protocol,
        lam=np.zeros(1) if given["firth"] else grid,
        standardize=bool(given["standardize"]),
        factors=factors,
        groups=groups_of(matrix.recipe, given["groups"], factors),
        adaptive=isinstance(weights, str),
        l1_ratio=float(l1_ratio),
        device=device,
        seed=require_count("seed", given["seed"], 0),
        firth=bool(given["firth"]),
    )
    return Engine(sample, matrix, settings)
