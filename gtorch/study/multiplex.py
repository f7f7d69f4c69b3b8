"""Simulating several infections in one assay."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch

from gtorch.arraytypes import Flags, Floats
from gtorch.data.records import Records
from gtorch.errors import GtorchError
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import of_infection
from gtorch.likelihood.blocks.bivariate.states import state_probabilities
from gtorch.protocol import Protocol
from gtorch.study.assaying import Assayer, Run, run_together, true_accuracy


def draw_statuses(risks: Floats, odds_ratio: Any, rng: np.random.Generator) -> Flags:
    """From `(infection, person)`."""
    if not isinstance(odds_ratio, Real) or not 0 < float(odds_ratio) < np.inf or (odds_ratio != 1 and len(risks) != 2):
        raise GtorchError(f"odds_ratio must be a number above 0, and needs just two infections; got {odds_ratio!r}.")
    if odds_ratio == 1:
        return rng.random(risks.shape) < risks
    chances = state_probabilities(
        torch.from_numpy(np.log1p(-risks.clip(max=1 - 1e-16))), torch.from_numpy(np.log([float(odds_ratio)]))
    )
    state = (rng.random(risks.shape[1]) > torch.stack(chances[:3]).numpy().cumsum(0)).sum(0)
    return np.array([state % 2 == 1, state > 1])


def tested(
    protocols: tuple[Protocol, Protocol],
    rates: tuple[Any, Any],
    people: Table,
    names: Sequence[str],
    statuses: Flags,
    seed: int,
) -> dict[str, Records]:
    """`protocols` are the model of a test and the schedule, and `rates` are Se and Sp."""
    se, sp = true_accuracy(*protocols, *rates)
    each = (Assayer(*protocols, of_infection(se, name, names), of_infection(sp, name, names), people) for name in names)
    return dict(zip(names, run_together([Run(*own) for own in zip(each, statuses, strict=True)], seed), strict=True))
