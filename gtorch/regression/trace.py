"""The solver's iterations, as a labelled dataset."""

import numpy as np
import xarray as xr

from gtorch.labelled import labelled, labels
from gtorch.optim.recorder import Step, Trace
from gtorch.regression.model import FittedRegression

BY_ITERATION = ("lam", "iteration")
STEP_NAMES = np.array(["" if step == Step.NONE else step.name.lower() for step in Step], object)


def trace_dataset(regression: FittedRegression) -> xr.Dataset:
    """Return `objective`, `kkt`, `step` and `coef` by (lam, iteration). The coefficients are in the user's units."""
    path = regression.path
    # With no positive test, no solver ran.
    trace = path.trace or Trace.blank(len(path.lam), 1, regression.likelihood.layout.size)

    objective = trace.objective
    if regression.settings.firth:  # as in the path, the information's determinant is in the user's units
        objective = objective + np.log(regression.scaling.scale).sum()
    is_sampled = bool(regression.likelihood.design.sampled_batches)
    if is_sampled:  # ℓ is known only up to a constant
        objective = objective - objective[0, 0]

    variables = {
        "objective": (BY_ITERATION, objective),
        "kkt": (BY_ITERATION, trace.kkt),
        "step": (BY_ITERATION, STEP_NAMES[trace.step]),
        "coef": ((*BY_ITERATION, "term"), regression.scaling.coefficients(trace.theta)),
    }
    coords = labels(lam=path.lam, iteration=np.arange(trace.step.shape[1]), term=regression.terms)
    return labelled(variables, coords, {"evidence": "sampled" if is_sampled else "exact"})
