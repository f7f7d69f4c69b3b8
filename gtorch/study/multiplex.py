"""Simulating the statuses and the results of one infection, or of several in a multiplex assay."""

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
from gtorch.study.assaying import Assayer, InfectionTests, run_schedule, true_accuracy

# A risk of exactly 1 would make log(1 − risk) infinite.
MAX_RISK = 1 - 1e-16


def draw_statuses(risks: Floats, odds_ratio: Any, rng: np.random.Generator) -> Flags:
    """Draw statuses `(infection, individual)` with these risks. Two infections may have an odds ratio other than 1."""
    is_positive_number = isinstance(odds_ratio, Real) and 0 < float(odds_ratio) < np.inf
    if not is_positive_number or (odds_ratio != 1 and len(risks) != 2):
        raise GtorchError(f"odds_ratio must be a number above 0, and needs just two infections; got {odds_ratio!r}.")
    if odds_ratio == 1:
        return rng.random(risks.shape) < risks

    # The joint states are 0: neither, 1: only the first, 2: only the second, 3: both.
    log_negative = torch.from_numpy(np.log1p(-risks.clip(max=MAX_RISK)))
    log_odds_ratio = torch.from_numpy(np.log([float(odds_ratio)]))
    probabilities = state_probabilities(log_negative, log_odds_ratio)
    cumulative = torch.stack(probabilities[:3]).numpy().cumsum(0)
    state = (rng.random(risks.shape[1]) > cumulative).sum(0)
    has_first = state % 2 == 1
    has_second = state > 1
    return np.array([has_first, has_second])


def tested(
    protocols: tuple[Protocol, Protocol],
    accuracies: tuple[Any, Any],
    people: Table,
    names: Sequence[str],
    statuses: Flags,
    seed: int,
) -> dict[str, Records]:
    """Test individuals whose `statuses` are `(infection, individual)`, and return the records by infection's name.

    `protocols` are the model of a test and the schedule. `accuracies` are Se and Sp.
    """
    protocol, schedule = protocols
    se, sp = true_accuracy(protocol, schedule, *accuracies)
    infections = []
    for name, infection_statuses in zip(names, statuses, strict=True):
        assayer = Assayer(protocol, schedule, of_infection(se, name, names), of_infection(sp, name, names), people)
        infections.append(InfectionTests(assayer, infection_statuses))
    return dict(zip(names, run_schedule(infections, seed), strict=True))
