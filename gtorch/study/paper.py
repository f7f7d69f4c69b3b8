"""The simulations of Shen, Gregory and Huang, run again beside their published coverages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from gtorch.errors import require_count
from gtorch.files import PathLike, atomic
from gtorch.present.formats.csv import write_csv
from gtorch.protocol import get_protocol
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario

# The paper's true coefficients, its grid of λ for each sample size, and the terms that its tables report.
COEF = (-5.0, 2.0, 1.0, 1.0, *[0.0] * 7)
GRIDS = {1000: np.geomspace(7, 1, 25), 2000: np.geomspace(10, 0.5, 25)}
REPORTED_TERMS = ("x2", "x4", "x6")

# The accuracy that every analysis assumes, and the true one where that assumption is wrong.
ASSUMED_ACCURACY = {"se": 0.95, "sp": 0.97}
MISSPECIFIED_TRUE_ACCURACY = {"se": 0.90, "sp": 0.92}

# A pilot gives intervals at every λ of the grid, which is slow, so it has only one replicate for so many of a table's.
REPLICATES_PER_PILOT_REPLICATE = 10
MIN_PILOT_REPLICATES = 10

# Each setting takes two seeds, for its pilot and its table. The user's seeds are this far apart, so none is shared.
SEED_STRIDE = 100


@dataclass(frozen=True)
class Setting:
    """One of the paper's designs. `published` holds each method's coverage of `REPORTED_TERMS`, in percent."""

    n: int
    pool_size: int
    misspecified: bool
    published: dict[str, tuple[float, float, float]]

    @property
    def name(self) -> str:
        """The name of its checkpoint's folder."""
        design = f"n{self.n}-m{self.pool_size}"
        return f"{design}-misspecified" if self.misspecified else design

    def scenario(self, **analysis: Any) -> Scenario:
        """Return the design as a scenario, with any of `Scenario`'s options for the analysis."""
        true_accuracy = MISSPECIFIED_TRUE_ACCURACY if self.misspecified else ASSUMED_ACCURACY
        return Scenario(
            protocol=get_protocol("master-pool", size=self.pool_size),
            coef=COEF,
            n=self.n,
            se=true_accuracy["se"],
            sp=true_accuracy["sp"],
            fit={**ASSUMED_ACCURACY, "standardize": False, "lam": GRIDS[self.n]},
            **analysis,
        )

    def table_of(self, method: str) -> str:
        """Return which of the paper's tables reports this method for this design."""
        if method == "split":
            return "split"
        return "2" if self.misspecified else "1"


SETTINGS = (
    Setting(
        n=1000, pool_size=1, misspecified=False, published={"shen": (93.1, 94.9, 95.0), "naive": (95.6, 92.8, 92.5)}
    ),
    Setting(
        n=1000,
        pool_size=2,
        misspecified=False,
        published={"shen": (92.4, 94.1, 94.2), "naive": (94.7, 91.2, 91.6), "split": (95.8, 94.6, 94.7)},
    ),
    Setting(
        n=1000, pool_size=4, misspecified=False, published={"shen": (93.9, 94.2, 94.0), "naive": (95.3, 90.1, 89.8)}
    ),
    Setting(
        n=2000, pool_size=1, misspecified=False, published={"shen": (92.9, 94.8, 94.7), "naive": (94.9, 92.8, 92.6)}
    ),
    Setting(
        n=2000, pool_size=2, misspecified=False, published={"shen": (93.3, 95.5, 95.2), "naive": (94.9, 92.4, 92.2)}
    ),
    Setting(
        n=2000, pool_size=4, misspecified=False, published={"shen": (93.9, 94.3, 94.6), "naive": (94.6, 91.3, 91.1)}
    ),
    Setting(
        n=1000, pool_size=1, misspecified=True, published={"shen": (13.8, 95.3, 95.7), "naive": (10.5, 92.8, 92.3)}
    ),
    Setting(
        n=1000, pool_size=2, misspecified=True, published={"shen": (53.4, 94.9, 94.6), "naive": (60.7, 90.8, 90.6)}
    ),
    Setting(
        n=1000, pool_size=4, misspecified=True, published={"shen": (84.0, 93.9, 93.6), "naive": (90.0, 89.3, 89.0)}
    ),
)


def rerun_paper(
    folder: PathLike,
    replicates: int = 5000,
    *,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    device: str | torch.device = "cpu",
) -> pd.DataFrame:
    """Rerun the paper's Table 1, Table 2 and data-splitting table, and its plots of Type I error against λ.

    A pilot of a tenth as many replicates first runs over the whole grid. It gives the plots, and the median λ by AIC,
    at which the tables are then made from fresh data.

    Parameters
    ----------
    folder : path
        It gets `tables.csv`, `type_1_error.png` and the checkpoints. Run again to resume.
    replicates : int, default 5000
        The number of data sets behind each row of the tables.
    seed : int, default 0
        The same seed gives the same tables.
    workers : int, optional
        The number of local processes, as in `run`.
    client : distributed.Client, optional
        A Dask client to use instead.
    device : str or torch.device, default "cpu"
        Where the data sets are analysed, as in `run`.

    Returns
    -------
    DataFrame
        A row for each design, method and term: its `coverage` and `mc_error` beside the `published` coverage, all in
        percent.

    Examples
    --------
    The whole study is long, so it is defined here and not called.

    >>> def compare_with_paper():
    ...     table = gtorch.study.rerun_paper("paper", replicates=500)
    ...     return table[["method", "term", "coverage", "published"]]
    """
    from gtorch.study.plots import plot_type_1_error  # matplotlib is slow to import

    folder = Path(folder).expanduser()
    replicates = require_count("replicates", replicates)
    n_pilot_replicates = max(MIN_PILOT_REPLICATES, replicates // REPLICATES_PER_PILOT_REPLICATE)
    first_seed = SEED_STRIDE * require_count("seed", seed, 0)
    run_study: Callable[..., xr.Dataset] = partial(run, workers=workers, client=client, device=device)

    rows = []
    plotted_pilots = {}
    for index, setting in enumerate(SETTINGS):
        pilot_seed = first_seed + 2 * index
        checkpoints = folder / "checkpoints" / setting.name
        pilot_scenario = _pilot_scenario(setting)
        pilot = run_study(pilot_scenario, n_pilot_replicates, seed=pilot_seed, checkpoint=checkpoints / "grid")
        if not setting.misspecified:
            plotted_pilots[f"n = {setting.n:,}, pools of {setting.pool_size}"] = pilot

        lam = float(np.nanquantile(pilot["lam_chosen"].sel(rule="aic"), 0.5, method="inverted_cdf"))
        fit_options = {**pilot_scenario.fit, "lam": lam}
        scenario = replace(pilot_scenario, fit=fit_options, method=list(setting.published), at=[lam], choose=())
        study = run_study(scenario, replicates, seed=pilot_seed + 1, checkpoint=checkpoints / f"lam{lam:.4g}")
        rows += _table_rows(setting, lam, study.isel(rule=0))

    table = pd.DataFrame(rows).sort_values("table", kind="stable", ignore_index=True)
    with atomic(folder / "tables.csv") as scratch:
        write_csv(table, scratch)
    with atomic(folder / "type_1_error.png") as scratch:
        plot_type_1_error(plotted_pilots).savefig(scratch, dpi=110)
    return table


def _pilot_scenario(setting: Setting) -> Scenario:
    """Return the scenario over the whole grid. A misspecified design is not plotted, so it needs no intervals."""
    if setting.misspecified:
        return setting.scenario(method=())
    return setting.scenario(method=("shen", "naive"), at=GRIDS[setting.n])


def _table_rows(setting: Setting, lam: float, study: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row for each coverage that the paper gives for this design."""
    rows = []
    for method, published_coverages in setting.published.items():
        for term, published in zip(REPORTED_TERMS, published_coverages, strict=True):
            measures = study.sel({"method": method, "term": term})
            effect = "real" if measures["truth"] else "null"
            rows.append(
                {
                    "table": setting.table_of(method),
                    "n": setting.n,
                    "pool_size": setting.pool_size,
                    "lam": lam,
                    "method": method,
                    "term": term,
                    "coverage": 100 * float(measures["coverage"]),
                    "mc_error": 100 * float(measures["coverage_mc_error"]),
                    "published": published,
                    "median_width": float(measures["width"].sel(effect=effect, quantile=0.5)),
                    "failed": int(measures["failed"]),
                }
            )
    return rows
