"""Taking a protocol through a whole analysis, as its users will."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from gtorch.errors import GtorchError, first_line
from gtorch.io.table import Table
from gtorch.likelihood.accuracy import Accuracy
from gtorch.names import INTERCEPT
from gtorch.prevalences.prevalence import prevalence
from gtorch.protocol import Protocol
from gtorch.results.fitting import fit
from gtorch.results.multiplex import load
from gtorch.study.simulation import simulate

# A name that none of the protocol's columns will have.
COVARIATE = "the check's covariate"
TRUE_COEFFICIENTS = {INTERCEPT: -2.5, COVARIATE: 1.0}


def check_whole_analysis(
    protocol: Protocol, schedule: Protocol, people: Table, *, se: Accuracy, sp: Accuracy, seed: int
) -> bool:
    """Check that each step of an analysis runs. A step may find that the data say too little, but it may not raise."""
    covariate = np.random.default_rng([seed, 1]).standard_normal(len(people))
    frame = people.frame.assign(**{COVARIATE: covariate})
    data = simulate(protocol, TRUE_COEFFICIENTS, covariates=frame, se=se, sp=sp, schedule=schedule, seed=seed)

    with _step(protocol, "a fit"):
        fitted = fit(data, [COVARIATE], se=se, sp=sp, protocol=protocol, lam=[4, 1])
    chosen = fitted.at(1)
    with _step(protocol, "the intervals"):
        chosen.infer(["score", "hybrid", "naive"])
    with _step(protocol, "the summary"):
        str(chosen.summary())
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "fit.nc"
        with _step(protocol, "saving"):
            fitted.save(file)
        with _step(protocol, "loading"):
            str(load(file).at(1).summary())
    with _step(protocol, "a prevalence"):
        prevalence(data, se=se, sp=sp, protocol=protocol)
    return True


@contextmanager
def _step(protocol: Protocol, name: str) -> Iterator[None]:
    """Report any error as the protocol's failure in this step."""
    try:
        yield
    except Exception as error:
        raise GtorchError(f"{type(protocol).__name__} fails in {name}: {first_line(error)}") from error
