"""The simulations of Shen, Gregory and Huang, run again beside their published coverages."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gtorch.errors import require_count
from gtorch.files import PathLike, atomic
from gtorch.present.formats.csv import write_csv
from gtorch.protocol import get_protocol
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario

COEF = (-5.0, 2.0, 1.0, 1.0, *[0.0] * 7)
GRIDS = {1000: np.geomspace(7, 1, 25), 2000: np.geomspace(10, 0.5, 25)}
TERMS = ("x2", "x4", "x6")


@dataclass(frozen=True)
class Setting:
    """`published` holds each method's coverage of `TERMS`, in percent."""

    n: int
    size: int
    misspecified: bool
    published: dict[str, tuple[float, float, float]]

    @property
    def name(self) -> str:
        return f"n{self.n}-m{self.size}" + "-misspecified" * self.misspecified

    def scenario(self, **analysis: Any) -> Scenario:
        se, sp = (0.90, 0.92) if self.misspecified else (0.95, 0.97)
        options = {"se": 0.95, "sp": 0.97, "standardize": False, "lam": GRIDS[self.n]}
        protocol = get_protocol("master-pool", size=self.size)
        return Scenario(protocol=protocol, coef=COEF, n=self.n, se=se, sp=sp, fit=options, **analysis)


SETTINGS = (
    Setting(1000, 1, False, {"shen": (93.1, 94.9, 95.0), "naive": (95.6, 92.8, 92.5)}),
    Setting(1000, 2, False, {"shen": (92.4, 94.1, 94.2), "naive": (94.7, 91.2, 91.6), "split": (95.8, 94.6, 94.7)}),
    Setting(1000, 4, False, {"shen": (93.9, 94.2, 94.0), "naive": (95.3, 90.1, 89.8)}),
    Setting(2000, 1, False, {"shen": (92.9, 94.8, 94.7), "naive": (94.9, 92.8, 92.6)}),
    Setting(2000, 2, False, {"shen": (93.3, 95.5, 95.2), "naive": (94.9, 92.4, 92.2)}),
    Setting(2000, 4, False, {"shen": (93.9, 94.3, 94.6), "naive": (94.6, 91.3, 91.1)}),
    Setting(1000, 1, True, {"shen": (13.8, 95.3, 95.7), "naive": (10.5, 92.8, 92.3)}),
    Setting(1000, 2, True, {"shen": (53.4, 94.9, 94.6), "naive": (60.7, 90.8, 90.6)}),
    Setting(1000, 4, True, {"shen": (84.0, 93.9, 93.6), "naive": (90.0, 89.3, 89.0)}),
)


def rerun_paper(
    folder: PathLike, replicates: int = 5000, *, seed: int = 0, workers: int | None = None, client: Any = None
) -> pd.DataFrame:
    """Rerun the paper's Table 1, Table 2 and data-splitting table, and its plots of Type I error against λ.

    A tenth as many replicates first run over the whole grid. They give the plots, and the median λ by AIC, at which
    the tables are made from fresh data. `folder` gets `tables.csv`, `type_1_error.png` and the checkpoints.
    """
    from gtorch.study.plots import type_1_error

    out, rows, curves = Path(folder).expanduser(), [], {}
    pilots, common = (max(10, require_count("replicates", replicates) // 10), {"workers": workers, "client": client})
    for place, setting in enumerate(SETTINGS):
        own_seed, store = 100 * require_count("seed", seed, 0) + 2 * place, out / "checkpoints" / setting.name
        plotted = {"method": ()} if setting.misspecified else {"method": ("shen", "naive"), "at": GRIDS[setting.n]}
        scenario = setting.scenario(**plotted)
        pilot = run(scenario, pilots, seed=own_seed, checkpoint=store / "grid", **common)
        lam = float(np.nanquantile(pilot["lam_chosen"].sel(rule="aic"), 0.5, method="inverted_cdf"))
        if not setting.misspecified:
            curves[f"n = {setting.n:,}, pools of {setting.size}"] = pilot
        fixed = replace(scenario, fit={**scenario.fit, "lam": lam}, method=list(setting.published), at=[lam], choose=())
        result = run(fixed, replicates, seed=own_seed + 1, checkpoint=store / f"lam{lam:.4g}", **common)
        rows += _rows(setting, lam, result.isel(rule=0))
    table = pd.DataFrame(rows).sort_values("table", kind="stable", ignore_index=True)
    with atomic(out / "tables.csv") as scratch:
        write_csv(table, scratch)
    with atomic(out / "type_1_error.png") as scratch:
        type_1_error(curves).savefig(scratch, dpi=110)
    return table


def _rows(setting: Setting, lam: float, result: xr.Dataset) -> list[dict[str, Any]]:
    rows = []
    for method, published in setting.published.items():
        for term, theirs in zip(TERMS, published, strict=True):
            own = result.sel({"method": method, "term": term})
            rows.append(
                {
                    "table": "split" if method == "split" else "2" if setting.misspecified else "1",
                    "n": setting.n,
                    "pool_size": setting.size,
                    "lam": lam,
                    "method": method,
                    "term": term,
                    "coverage": 100 * float(own["coverage"]),
                    "mc_error": 100 * float(own["coverage_mc_error"]),
                    "published": theirs,
                    "median_width": float(own["width"].sel(effect="real" if own["truth"] else "null", quantile=0.5)),
                    "failed": int(own["failed"]),
                }
            )
    return rows
