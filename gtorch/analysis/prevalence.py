"""Prevalence, overall or by subgroup."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from gtorch.analysis.notes import MEANINGS
from gtorch.analysis.posing import plan
from gtorch.arraytypes import Integers
from gtorch.data import covariates
from gtorch.data.limits import MAX_DESIGN_BYTES
from gtorch.data.pooled import PooledData, sample_of
from gtorch.data.sample import Sample
from gtorch.errors import GtorchError, listed, require_level, warn
from gtorch.inference.profile import profile_risks
from gtorch.latent.accuracy import Accuracy
from gtorch.latent.likelihood import Likelihood
from gtorch.latent.links import get_link
from gtorch.latent.numerics import differentiable, resolve_device
from gtorch.protocol import Protocol, as_protocol

MAX_GROUPS = 200


@differentiable
def prevalence(
    data: PooledData,
    by: str | Sequence[str] | None = None,
    *,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: Protocol | str | None = None,
    level: float = 0.95,
    device: str | torch.device = "cpu",
) -> xr.Dataset:
    """`estimate`, `lower`, `upper` and `n_people` by group, corrected for pooling and test error.

    `by` names the columns whose combinations form the groups; pools may mix them. Intervals are by profile
    likelihood, so a group with no positives still gets one. Within a group, people are taken to be pooled
    without regard to their risk.
    """
    sample = sample_of(data)
    group, names = _groups(sample, [] if by is None else [by] if isinstance(by, str) else list(by))
    model, batches = plan(sample, as_protocol(protocol), se, sp, resolve_device(device), exact=True)
    columns = [group == code for code in range(len(names))]
    likelihood = Likelihood(model, batches, get_link("logit"), columns, np.zeros(len(names)), np.ones(len(names)))
    estimate, lower, upper, status = profile_risks(likelihood, require_level(level))
    if status:
        warn(f"For the prevalence, {MEANINGS[status.name.lower()]}.")
    elif np.isnan(estimate).any():
        warn(f"The results say nothing about the prevalence in {listed(np.array(names)[np.isnan(estimate)])}.")
    variables = {"estimate": estimate, "lower": lower, "upper": upper, "n_people": np.bincount(group)}
    return xr.Dataset(
        {name: ("group", values) for name, values in variables.items()},
        {"group": np.array(names, dtype=object)},
        {"level": level, "status": status.name.lower()},
    )


def _groups(data: Sample, by: list[str]) -> tuple[Integers, list[str]]:
    if not by:
        return np.zeros(data.n_people, np.int64), ["all"]
    factors = [covariates.factor(data.people, data.people.name(name)) for name in by]
    found, group = np.unique(np.stack([factor.codes for factor in factors], -1), axis=0, return_inverse=True)
    if len(found) > MAX_GROUPS or 8 * len(found) * data.n_people > MAX_DESIGN_BYTES:
        raise GtorchError(
            f"{listed(by)} makes {len(found):,} groups. The limit is {MAX_GROUPS}, and fewer for millions of people."
        )
    labels = [[*factor.categories, "(missing)"] for factor in factors]
    return group, [", ".join(own[code] for own, code in zip(labels, codes, strict=True)) for codes in found]
