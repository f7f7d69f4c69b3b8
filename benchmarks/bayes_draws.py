"""Time a Bayesian regression, and print JSON: `python bayes_draws.py [DRAWS] [--uncertain-accuracy]`.

The data are 1,000 people in Dorfman pools of 4, with 10 covariates. Only public names are used, so this runs against
earlier releases too. Compare `ess / seconds`, the effective draws that a second of processor time gives.
"""

import argparse
import json
import time

import arviz
from torch.distributions import Beta

import gtorch
import gtorch.bayes
from gtorch_protocols import Dorfman

COEFFICIENTS = [-3, 1, -0.7, 0.5, 0, 0, 0, 0, 0, 0, 0]
ACCURACY = {"se": 0.95, "sp": 0.98}


def measure(draws, uncertain_accuracy):
    """The processor time, the least bulk effective sample size, and the posterior means with their standard errors."""
    data = gtorch.simulate(Dorfman(4), COEFFICIENTS, 1000, seed=1, **ACCURACY)
    accuracy = {"se": Beta(95, 5), "sp": Beta(98, 2)} if uncertain_accuracy else ACCURACY
    start = time.process_time()
    sampled = gtorch.bayes.fit(data, draws=draws, warmup=max(10, draws // 2), **accuracy)
    seconds = time.process_time() - start
    summary = arviz.summary(sampled, round_to="none")
    return {
        "seconds": seconds,
        "ess": float(summary["ess_bulk"].min()),
        "means": summary["mean"].to_dict(),
        "mcse": summary["mcse_mean"].to_dict(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "draws", nargs="?", type=int, default=1000, help="for each chain, after half as many to warm up"
    )
    parser.add_argument("--uncertain-accuracy", action="store_true", help="put priors on Se and Sp")
    arguments = parser.parse_args()
    print(json.dumps(measure(arguments.draws, arguments.uncertain_accuracy)))
