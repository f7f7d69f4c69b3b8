"""`gtorch.fit`: from the user's arguments to a solved path."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from gtorch.arraytypes import Floats
from gtorch.by_infection import for_each
from gtorch.data import multiplex as infections
from gtorch.data.pooled import PooledData, sample_of
from gtorch.data.sample import Sample
from gtorch.errors import held_warnings, warn
from gtorch.likelihood.accuracy import Accuracy, of_infection
from gtorch.likelihood.numerics import differentiable
from gtorch.optim.null_model import GRID_SIZE
from gtorch.protocol import Protocol
from gtorch.regression.cluster_checks import check_clusters
from gtorch.regression.fit import build_regression
from gtorch.regression.metadata import describe
from gtorch.regression.options import FitOptions
from gtorch.regression.path import path_dataset
from gtorch.results.multiplex import as_fit
from gtorch.results.store import ResultStore


@differentiable
def fit(
    data: PooledData,
    covariates: str | Sequence[str] | None = None,
    *,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: Protocol | str | None = None,
    lam: float | Sequence[float] | Floats | None = None,
    standardize: bool = True,
    link: str = "logit",
    offset: str | None = None,
    unpenalized: str | Sequence[str] = (),
    penalty_weights: Mapping[str, float] | str | None = None,
    l1_ratio: float = 1.0,
    missing: str = "error",
    solver: str = "adam-newton",
    device: str | torch.device = "cpu",
    exact: bool = False,
    seed: int = 0,
    firth: bool = False,
    groups: str | None = None,
    cluster: str | Sequence[str] | None = None,
    cluster_correction: str = "jackknife",
    joint: bool = False,
) -> Any:
    """Fit the penalised regression at each λ.

    - `covariates`: a formula's right-hand side, or column names taken literally. By default, every column
      that does not look like ids, dates or free text. `(1 | clinic)` or `(1 | village/site)` adds random intercepts.
    - `se`, `sp`: a number, an `Estimate`, or a mapping from assay to either. There is no default: give them
      here, in the protocol, or in the table of tests.
    - `protocol`: an instance or an installed name. The default suits any design with fixed Se and Sp.
    - `lam`: one λ or several, on the summed log-likelihood; 0 is the MLE. By default a grid of 25 is made.
    - `standardize`: penalise standardised columns. Results are always in your own units.
    - `link`: "logit", "probit" or "cloglog". `offset` names a column that is added to the linear predictor.
    - `unpenalized`: terms that are always in the model. A factor's or spline's name covers all of its terms.
    - `penalty_weights`: a mapping from term to a multiple of its penalty, or "adaptive".
    - `l1_ratio`: r in the elastic net's λ(r‖β‖₁ + (1 − r)‖β‖²/2).
    - `missing`: "error", "drop-blocks" or "own-risk", for people who lack a covariate.
    - `solver`: "adam-newton", or "adam" for EM with proximal-Adam M-steps all the way.
    - `exact`: refuse a block that would need Gibbs sampling. `seed` is that sampler's.
    - `firth`: fit with Firth's penalty in place of the lasso. Every estimate is then finite, even for a level with
      no positives, and the intervals are by profile likelihood. Each person must be in just one test.
    - `groups`: "terms" makes each factor, spline or interaction enter or leave whole, by the group lasso. What is
      selected then does not depend on a factor's reference level.
    - `cluster`: the column (or columns) that says which clinic, trap or village each person is from. Every interval
      and test is then robust to dependence within those clusters, and folds and splits keep them whole.
    - `cluster_correction`: "jackknife", with Student's t; or "plain", the factor G/(G − 1) with the normal law.
    - `joint`: for two infections, fit one model with an odds ratio between them. Otherwise each gets its own.

    It gives a `Fit`; or, for several infections, a `PanelFit`. Their `se` and `sp` may be mappings from infection.
    """
    options = dict(locals())
    sample = sample_of(options.pop("data"))
    return as_fit(_side_by_side(sample, options) if sample.infections and not joint else {"": _answers(data, options)})


def _answers(data: PooledData, options: Mapping[str, Any]) -> ResultStore:
    with held_warnings() as notes:
        engine = build_regression(data, FitOptions(**options)).solve()
        path = path_dataset(engine)
        check_clusters(engine)
    for note in notes:
        warn(note)
    return ResultStore(path, describe(engine, notes), engine.design.recipe, engine)


def _side_by_side(sample: Sample, options: Mapping[str, Any]) -> dict[str, ResultStore]:
    """Without a given grid of λ, they share one that spans what each would have had."""
    names, grid = sample.infections, options["lam"]

    def one(name: str) -> ResultStore:
        with held_warnings() as notes:
            infections.notice_shared_retests(sample)
            data = PooledData(infections.only(sample, name))
        rates = {rate: of_infection(options[rate], name, names) for rate in ("se", "sp")}
        found = _answers(data, {**options, **rates, "lam": grid})
        found.about["notes"], found.about["default_grid"] = [*notes, *found.about["notes"]], options["lam"] is None
        for note in notes:
            warn(note)
        return found

    if grid is None:
        with held_warnings():
            paths = [own.path for own in for_each(names, one).values()]
        ends = np.concatenate(
            [own["lam"].values for own in paths if own["status"][0] != "no_positives"] or [np.ones(1)]
        )
        grid = np.geomspace(ends.max(), ends.min(), GRID_SIZE) if ends.min() else 0.0
    return for_each(names, one)
