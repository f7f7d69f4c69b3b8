"""Taking a protocol through a whole analysis, as its users will."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gtorch.errors import GtorchError, first_line
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.prevalences.prevalence import prevalence
from gtorch.protocol import Protocol
from gtorch.results.fitting import fit
from gtorch.results.multiplex import load
from gtorch.study.simulation import simulate

COVARIATE = "the check's covariate"


def rehearse(protocol: Protocol, plan: Protocol, people: Table, se: Accuracy, sp: Accuracy, seed: int) -> bool:
    """A step may find that the data say too little, but it may not fail."""

    def step(name: str, work: Callable[[], Any]) -> Any:
        try:
            return work()
        except Exception as error:
            raise GtorchError(f"{type(protocol).__name__} fails in {name}: {first_line(error)}") from error

    frame = people.frame.assign(**{COVARIATE: np.random.default_rng([seed, 1]).standard_normal(len(people))})
    coef, options = {"Intercept": -2.5, COVARIATE: 1.0}, dict[str, Any](se=se, sp=sp)
    data = simulate(protocol, coef, covariates=frame, schedule=plan, seed=seed, **options)
    found = step("a fit", lambda: fit(data, [COVARIATE], protocol=protocol, lam=[4, 1], **options))
    chosen = found.at(1)
    step("the intervals", lambda: chosen.infer(["score", "hybrid", "naive"]))
    step("the summary", lambda: str(chosen.summary()))
    with tempfile.TemporaryDirectory() as folder:
        step("saving", lambda: found.save(Path(folder) / "fit.nc"))
        step("loading", lambda: str(load(Path(folder) / "fit.nc").at(1).summary()))
    step("a prevalence", lambda: prevalence(data, protocol=protocol, **options))
    return True
