"""Checks for a protocol's author to run."""

import numpy as np
import pandas as pd
import torch

from gtorch.errors import held_warnings, require_count
from gtorch.lab import Lab
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import differentiable
from gtorch.protocol import Protocol, as_protocol, overrides
from gtorch.study.assaying import true_accuracy
from gtorch.testing.contract import calibration, devices, gradients, shapes, shortcut, sums
from gtorch.testing.rehearsal import rehearse
from gtorch.testing.samples import Blocks, invented, simulated

__all__ = ["check_protocol"]

PEOPLE, REHEARSED = 30_000, 600


class _TwoStages(Protocol):
    def schedule(self, lab: Lab) -> None:
        pools = lab.groups(4)
        lab.retest(pools[lab.test(pools)])


@differentiable
def check_protocol(
    protocol: Protocol | str,
    *,
    schedule: Protocol | str | None = None,
    se: Accuracy = None,
    sp: Accuracy = None,
    seed: int = 0,
    people: pd.DataFrame | None = None,
) -> list[str]:
    """Hold a protocol to the contract, and list the checks that it passed. A failure raises `GtorchError`.

    It is tried on its own schedule, on `schedule`, or else on pools of 4 with retests. Se and Sp that are
    given nowhere are 0.9 and 0.95. A check that cannot apply is left off the list. `people` holds examples of any
    columns that it reads. Without that, each column gets its listed levels, or else 0s and 1s.
    """
    model = as_protocol(protocol)
    plan = as_protocol(schedule) if schedule else model if overrides(model, "schedule") else _TwoStages()
    se, sp = (given or rate for given, rate in zip(true_accuracy(model, plan, se, sp), (0.9, 0.95), strict=True))
    rng = np.random.default_rng(require_count("seed", seed, 0))
    (extra,) = rng.spawn(1)

    def blocks(n: int) -> list[Blocks]:
        return list(simulated(model, plan, invented([model, plan], people, n, extra), se, sp, rng))

    with held_warnings(), torch.device("cpu"):
        large = blocks(PEOPLE)
        # Short runs give partly filled pools, small enough to enumerate whatever the design.
        small = [own for n in (3, 7, 11, 12, 12) for own in blocks(n)]
        checks = {
            "shapes are right": lambda: shapes(large + small),
            "devices are right": lambda: devices(large[0]),
            "outcome probabilities sum to one": lambda: sums(large + small, seed),
            "simulation agrees with the likelihood": lambda: calibration(large),
            "every parameter has a gradient": lambda: gradients(large),
            "the shortcut equals enumeration": lambda: shortcut(large + small, rng),
            "fits, intervals, summaries, saving and prevalences work": lambda: rehearse(
                model, plan, invented([model, plan], people, REHEARSED, extra), se, sp, seed
            ),
        }
        return [name for name, check in checks.items() if check()]
