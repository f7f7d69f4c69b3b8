"""Data to try gtorch on."""

import hashlib
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd

from gtorch.errors import GtorchError, require_count
from gtorch.files import PathLike
from gtorch.io.reader import read_table

__all__ = ["load_chlamydia", "simulate_screening", "simulate_traps"]

CHLAMYDIA_URL = (
    "https://raw.githubusercontent.com/kateshen28/Post-LASSO-Inference-Group-Testing/"
    "1a09134d0cf53cbd4b4d7f89108cde6d4948e7ce/data/chlam_df.csv"
)
CHLAMYDIA_SHA256 = "a266c56f0f20c69784ede5a54e66c9957a19ca3e8d182dd0d13f4c9360601d82"
NAME, RETRIES = "chlam_df.csv", 2


def load_chlamydia(path: PathLike | None = None) -> pd.DataFrame:
    """NHANES chlamydia results, as Shen, Gregory and Huang prepared them: 1,251 people tested one by one.

    The result is `chlam`, with Se 0.97 and Sp 0.99. Their paper analysed 1,371 people, so its tables cannot be had
    from this file. It is downloaded once, into the folder `GTORCH_CACHE` or else your cache folder. `path`, or
    `GTORCH_CHLAMYDIA`, names a copy to use instead.
    """
    source = Path(path or os.environ.get("GTORCH_CHLAMYDIA") or _download()).expanduser()
    frame = read_table(source)
    # Git on Windows changes line ends, and nothing else.
    raw = source.read_bytes()
    plain = raw.replace(b"\r\n", b"\n")
    if CHLAMYDIA_SHA256 not in {hashlib.sha256(own).hexdigest() for own in (raw, plain, plain.replace(b"\n", b"\r\n"))}:
        raise GtorchError(f"{source} is not the authors' file: its checksum differs. Get it from {CHLAMYDIA_URL}")
    return frame


def _download() -> str:
    import pooch

    folder = os.environ.get("GTORCH_CACHE") or pooch.os_cache("gtorch")
    try:
        store = pooch.create(
            folder, "", registry={NAME: CHLAMYDIA_SHA256}, urls={NAME: CHLAMYDIA_URL}, retry_if_failed=RETRIES
        )
        return store.fetch(NAME, downloader=pooch.HTTPDownloader(timeout=15))
    except (OSError, ValueError) as error:
        wrong = isinstance(error, ValueError) and "hash" in str(error)
        reason = "what arrived has the wrong checksum" if wrong else type(error).__name__
        raise GtorchError(
            f"Cannot download the chlamydia data ({reason}). Get the file from {CHLAMYDIA_URL} and pass its path, "
            "or set GTORCH_CHLAMYDIA to it."
        ) from error


def simulate_screening(n: int = 4000, *, seed: int = 0) -> pd.DataFrame:
    """A **simulated** screening programme: a row per person, in Dorfman pools of 5 with Se 0.95 and Sp 0.98.

    The true odds ratios are 0.93 for each year of `age`, 2.5 for `symptoms`, 1.8 for `new_partner` and 4 for
    `contact` with a case. The other covariates have no effect.
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    age = np.round(15 + rng.gamma(3, 3.5, require_count("n", n))).astype(np.int64)
    new_partner = rng.random(n) < np.where(age < 25, 0.4, 0.25)
    flags = {
        "symptoms": rng.random(n) < 0.2,
        "new_partner": new_partner,
        "contact": rng.random(n) < 0.06,
        "female": rng.random(n) < 0.7,
        "insured": rng.random(n) < 0.6,
        "smoker": rng.random(n) < 0.15 + 0.1 * new_partner,
        "tested_before": rng.random(n) < np.clip(age / 60, 0, 0.9),
    }
    frame = pd.DataFrame({"age": age, **{name: values.astype(np.int64) for name, values in flags.items()}})
    odds = 0.3 * np.exp(frame[["age", "symptoms", "new_partner", "contact"]].to_numpy() @ np.log([0.93, 2.5, 1.8, 4]))
    status, pool = rng.random(n) < odds / (1 + odds), np.arange(n) // 5
    result, retest = (
        rng.random(len(true)) < np.where(true, 0.95, 0.02) for true in (np.bincount(pool, status) > 0, status)
    )
    return frame.assign(
        clinic=rng.choice(["central", "north", "rural", "south"], n, p=[0.4, 0.25, 0.1, 0.25]),
        pool=pool + 1,
        result=result[pool].astype(np.int64),
        retest=pd.array(np.where(result[pool], retest, np.nan), dtype="Int64"),
    )


def simulate_traps(*, seed: int = 0) -> pd.DataFrame:
    """A **simulated** export from mosquito surveillance: a row per pool, from 24 traps set weekly through a summer.

    It is as untidy as a real one: it has empty catches, control wells, and a last week that is still pending. The
    true prevalence peaks in mid-August, at 12 per 1,000 in the river zone and 4 in the town. The tests never err.
    """
    rng, rows = np.random.default_rng(require_count("seed", seed, 0)), list[tuple[object, ...]]()
    for week, day in enumerate(pd.date_range("2025-06-03", periods=17, freq="7D").strftime("%d/%m/%Y")):
        for trap, (species, usual) in itertools.product(range(1, 25), {"pipiens": 70, "tarsalis": 30}.items()):
            zone, peak = ("river", 0.012) if trap <= 12 else ("town", 0.004)
            risk, caught = peak * np.exp(-(((week - 10) / 3.5) ** 2) / 2), rng.negative_binomial(1, 1 / (1 + usual))
            for size in [min(50, caught - start) for start in range(0, caught, 50)] or [0]:
                result = "pending" if week == 16 else "pos." if rng.random() > (1 - risk) ** size else "neg."
                rows.append((day, f"T{trap:02}", zone, species, size, result if size else None))
        rows.append((day, "control", None, None, 1, "pos."))
    frame = pd.DataFrame(rows, columns=["collected", "trap", "zone", "species", "mosquitoes", "result"])
    return frame.assign(vial=[f"V{number:05}" for number in frame.index + 1])
