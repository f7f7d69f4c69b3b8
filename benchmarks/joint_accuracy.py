"""Time two infections fitted jointly in 400 Dorfman pools, with each one's Se and Sp estimated.

The work is the default path of λ, the choice among them, and its summary. It uses only public names, so that it also
runs against an earlier release. It prints JSON with the `seconds` of processor time, and the estimates.

    python benchmarks/joint_accuracy.py
"""

import json
import time
import warnings

import gtorch
from gtorch_protocols import Dorfman

COEFFICIENTS = {"A": [-2.7, 0.8, -0.5, 0], "B": [-3.2, 0.5, 0, -0.6]}
N_POOLS = 400
POOL_SIZE = 4


def main():
    warnings.simplefilter("ignore", gtorch.GtorchWarning)
    n_people = N_POOLS * POOL_SIZE
    data = gtorch.simulate(Dorfman(POOL_SIZE), COEFFICIENTS, n_people, odds_ratio=4.5, se=0.95, sp=0.98, seed=1)

    # A small fit first, so that no import is timed.
    gtorch.fit(data, se=0.95, sp=0.98, joint=True, lam=0).summary()

    start = time.process_time()
    fit = gtorch.fit(data, se=gtorch.Estimate(), sp=gtorch.Estimate(), joint=True)
    fit_seconds = time.process_time() - start
    summary = str(fit.choose().summary())
    seconds = time.process_time() - start

    estimates = {"loglik": fit.path["loglik"].values.tolist(), "coef": fit.path["coef"].values.tolist()}
    print(json.dumps({"seconds": seconds, "fit_seconds": fit_seconds, "estimates": estimates, "summary": summary}))


if __name__ == "__main__":
    main()
