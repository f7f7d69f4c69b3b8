"""Checks that a protocol keeps to the contract, for its author to run.

`samples.py` simulates blocks. `contract.py` checks shapes and derivatives on them, `probabilities.py` checks that the
likelihood is a probability that the simulator follows, and `rehearsal.py` runs a whole analysis. `schedules.py` finds
what a schedule depends on. `outcomes.py`, `residuals.py` and `scores.py` look for dependence between tests that the
likelihood lacks, and `evidence.py` bounds their false alarms.
"""

import numpy as np
import pandas as pd
import torch

from gtorch.diagnostics import collect_diagnostics
from gtorch.errors import require_count
from gtorch.lab import Lab
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import differentiable
from gtorch.protocol import Protocol, as_protocol, overrides
from gtorch.study.assaying import Assayer, true_accuracy
from gtorch.testing.contract import check_devices, check_gradients, check_shapes, check_shortcut
from gtorch.testing.outcomes import check_outcomes
from gtorch.testing.probabilities import check_calibration, check_normalisation
from gtorch.testing.rehearsal import check_whole_analysis
from gtorch.testing.residuals import check_residuals
from gtorch.testing.samples import RISK, Run, blocks_of, invent_individuals, simulate_run
from gtorch.testing.schedules import check_schedule_is_blind, has_fixed_blocks
from gtorch.testing.scores import check_scores

__all__ = ["check_protocol"]

# The large sample's size. More individuals would show a smaller miscalibration, and take longer.
LARGE_SAMPLE_SIZE = 30_000

# Short runs give partly filled pools, small enough to enumerate whatever the design.
SMALL_SAMPLE_SIZES = (3, 7, 11, 12, 12)

# The size of the data set that is taken through a whole analysis. It needs some positives, and should be quick to fit.
ANALYSED_SAMPLE_SIZE = 600

# The accuracy of a protocol that is given none.
DEFAULT_SE = 0.9
DEFAULT_SP = 0.95


class _TwoStages(Protocol):
    """The schedule for a protocol that has none: pools of 4, and a retest of each member of a positive pool."""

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
    """Check a protocol against the contract, on data simulated from it.

    The simulator is set against the likelihood on whole blocks: the score must have mean 0 and a variance equal to the
    mean observed information, no outcome may be too frequent, and results may share no error that the likelihood
    lacks. A sound protocol fails by chance at fewer than about one seed in 1,000.

    Parameters
    ----------
    protocol : Protocol or str
        The protocol to check.
    schedule : Protocol or str, optional
        Who is tested. By default the protocol's schedule, or pools of 4 with retests if it has none.
    se, sp : float or mapping, optional
        The sensitivity and the specificity. By default the protocol's, or else 0.9 and 0.95.
    seed : int, default 0
        The seed of the simulations.
    people : DataFrame, optional
        Example rows of any columns that the protocol reads. By default each column gets its listed levels, or else
        0s and 1s.

    Returns
    -------
    list of str
        The checks that passed. One that cannot apply is left off.

    Raises
    ------
    GtorchError
        At the first check that fails, with what to correct.

    Examples
    --------
    >>> gtorch.testing.check_protocol("individual")
    ['shapes are right', 'devices are right', 'outcome probabilities sum to one', ...]
    """
    protocol = as_protocol(protocol)
    schedule = _schedule_for(protocol, schedule)
    se, sp = true_accuracy(protocol, schedule, se, sp)
    se = DEFAULT_SE if se is None else se
    sp = DEFAULT_SP if sp is None else sp
    rng = np.random.default_rng(require_count("seed", seed, 0))
    columns_rng, repeats_rng = rng.spawn(2)

    def simulate(n: int) -> Run:
        individuals = invent_individuals([protocol, schedule], people, n, columns_rng)
        return simulate_run(Assayer(protocol, schedule, se, sp, individuals), rng)

    with collect_diagnostics(), torch.device("cpu"):
        large_run = simulate(LARGE_SAMPLE_SIZE)
        large = blocks_of(large_run)
        small = [blocks for n in SMALL_SAMPLE_SIZES for blocks in blocks_of(simulate(n))]
        analysed = invent_individuals([protocol, schedule], people, ANALYSED_SAMPLE_SIZE, columns_rng)
        other_statuses = repeats_rng.random(LARGE_SAMPLE_SIZE) < RISK
        replicates_seed = int(repeats_rng.integers(2**62))

        # The checks run in this order. Each raises if it fails, and otherwise returns whether it applied.
        applied = {
            "shapes are right": check_shapes(large + small),
            "devices are right": check_devices(large[0]),
            "outcome probabilities sum to one": check_normalisation(large + small, seed),
        }
        # These two come before calibration, since their failures say which tests are at fault.
        blocks_are_fixed = has_fixed_blocks(large_run, other_statuses)
        outcomes_applied = check_outcomes(large, blocks_are_fixed=blocks_are_fixed)
        residuals_applied = check_residuals(large_run, large[0], replicates_seed)
        applied |= {
            "simulation agrees with the likelihood": check_calibration(large),
            "whole outcomes are as frequent as they are likely": outcomes_applied,
            "results are independent given the statuses": residuals_applied,
            "the schedule ignores the true statuses": check_schedule_is_blind(large_run, other_statuses),
            "the score has mean 0, and the information as its variance": check_scores(
                large, blocks_are_fixed=blocks_are_fixed
            ),
            "every parameter has a gradient": check_gradients(large),
            "the shortcut equals enumeration": check_shortcut(large + small, rng),
            "fits, intervals, summaries, saving and prevalences work": check_whole_analysis(
                protocol, schedule, analysed, se=se, sp=sp, seed=seed
            ),
        }
    return [name for name, did_apply in applied.items() if did_apply]


def _schedule_for(protocol: Protocol, schedule: Protocol | str | None) -> Protocol:
    if schedule:
        return as_protocol(schedule)
    return protocol if overrides(protocol, "schedule") else _TwoStages()
