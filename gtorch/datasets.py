"""Data to try gtorch on: one real data set, and two simulated ones."""

import hashlib
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd

from gtorch.arraytypes import Flags
from gtorch.errors import GtorchError, require_count
from gtorch.files import PathLike
from gtorch.io.reader import read_table

__all__ = ["load_chlamydia", "simulate_screening", "simulate_traps"]

CHLAMYDIA_FILE = "chlam_df.csv"
CHLAMYDIA_URL = (
    "https://raw.githubusercontent.com/kateshen28/Post-LASSO-Inference-Group-Testing/"
    "1a09134d0cf53cbd4b4d7f89108cde6d4948e7ce/data/chlam_df.csv"
)
CHLAMYDIA_SHA256 = "a266c56f0f20c69784ede5a54e66c9957a19ca3e8d182dd0d13f4c9360601d82"
# These trade riding out a brief outage against the wait of someone who has no network.
DOWNLOAD_RETRIES = 2
DOWNLOAD_TIMEOUT_SECONDS = 15

# The truth behind `simulate_screening`.
SCREENING_BASELINE_ODDS = 0.3
SCREENING_ODDS_RATIOS = {"age": 0.93, "symptoms": 2.5, "new_partner": 1.8, "contact": 4}
SCREENING_POOL_SIZE = 5
SCREENING_SENSITIVITY = 0.95
SCREENING_FALSE_POSITIVE_RATE = 0.02

# The truth behind `simulate_traps`. Weeks count from 0.
N_WEEKS = 17
PEAK_WEEK = 10
SEASON_SD_WEEKS = 3.5
PEAK_PREVALENCE = {"river": 0.012, "town": 0.004}
N_TRAPS = 24
N_RIVER_TRAPS = 12
MEAN_CATCH = {"pipiens": 70, "tarsalis": 30}
VIAL_CAPACITY = 50


def load_chlamydia(path: PathLike | None = None) -> pd.DataFrame:
    """Load the NHANES chlamydia results as Shen, Gregory and Huang prepared them: 1,251 people tested one by one.

    Their paper analysed 1,371 people, so its tables cannot be had from this file. The file is downloaded once, into
    the folder `GTORCH_CACHE` or else your cache folder.

    Parameters
    ----------
    path : str or Path, optional
        A copy of the file to use instead. The environment variable `GTORCH_CHLAMYDIA` can name one too.

    Returns
    -------
    DataFrame
        A row for each person. The test's result is `chlam`, with Se 0.97 and Sp 0.99.

    Examples
    --------
    >>> from gtorch.datasets import load_chlamydia
    >>> len(load_chlamydia())  # doctest: +SKIP
    1251
    """
    source = Path(path or os.environ.get("GTORCH_CHLAMYDIA") or _download_chlamydia()).expanduser()
    frame = read_table(source)
    if not _has_chlamydia_checksum(source.read_bytes()):
        raise GtorchError(f"{source} is not the authors' file: its checksum differs. Get it from {CHLAMYDIA_URL}")
    return frame


def _has_chlamydia_checksum(content: bytes) -> bool:
    """Say whether this is the authors' file, with either kind of line end, since Git on Windows changes them."""
    with_unix_ends = content.replace(b"\r\n", b"\n")
    with_windows_ends = with_unix_ends.replace(b"\n", b"\r\n")
    versions = (content, with_unix_ends, with_windows_ends)
    return any(hashlib.sha256(version).hexdigest() == CHLAMYDIA_SHA256 for version in versions)


def _download_chlamydia() -> str:
    """Return the path of the cached file, downloading it if need be."""
    import pooch

    folder = os.environ.get("GTORCH_CACHE") or pooch.os_cache("gtorch")
    try:
        cache = pooch.create(
            folder,
            base_url="",
            registry={CHLAMYDIA_FILE: CHLAMYDIA_SHA256},
            urls={CHLAMYDIA_FILE: CHLAMYDIA_URL},
            retry_if_failed=DOWNLOAD_RETRIES,
        )
        return cache.fetch(CHLAMYDIA_FILE, downloader=pooch.HTTPDownloader(timeout=DOWNLOAD_TIMEOUT_SECONDS))
    except (OSError, ValueError) as error:
        wrong_checksum = isinstance(error, ValueError) and "hash" in str(error)
        reason = "what arrived has the wrong checksum" if wrong_checksum else type(error).__name__
        raise GtorchError(
            f"Cannot download the chlamydia data ({reason}). Get the file from {CHLAMYDIA_URL} and pass its path, "
            "or set GTORCH_CHLAMYDIA to it."
        ) from error


def simulate_screening(n: int = 4000, *, seed: int = 0) -> pd.DataFrame:
    """Make a **simulated** screening programme, in Dorfman pools of 5 with Se 0.95 and Sp 0.98.

    The true odds ratios are 0.93 for each year of `age`, 2.5 for `symptoms`, 1.8 for `new_partner` and 4 for
    `contact` with a case. The other covariates have no effect.

    Parameters
    ----------
    n : int
        The number of people.
    seed : int
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        A row for each person: the covariates, their `pool`, its `result`, and their `retest` if it was positive.

    Examples
    --------
    >>> table = gtorch.datasets.simulate_screening(100)
    >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
    >>> data.n_blocks
    20
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    people = _draw_screening_covariates(rng, require_count("n", n))

    log_odds_ratios = np.log(list(SCREENING_ODDS_RATIOS.values()))
    odds = SCREENING_BASELINE_ODDS * np.exp(people[list(SCREENING_ODDS_RATIOS)].to_numpy() @ log_odds_ratios)
    infected = rng.random(n) < odds / (1 + odds)

    pool = np.arange(n) // SCREENING_POOL_SIZE
    pool_result = _draw_screening_results(rng, np.bincount(pool, weights=infected) > 0)
    retest_result = _draw_screening_results(rng, infected)
    return people.assign(
        clinic=rng.choice(["central", "north", "rural", "south"], n, p=[0.4, 0.25, 0.1, 0.25]),
        pool=pool + 1,
        result=pool_result[pool].astype(np.int64),
        retest=pd.array(np.where(pool_result[pool], retest_result, np.nan), dtype="Int64"),
    )


def _draw_screening_covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Draw ages and 0/1 covariates, some of which are correlated."""
    age = np.round(15 + rng.gamma(3, 3.5, n))
    new_partner = rng.random(n) < np.where(age < 25, 0.4, 0.25)
    covariates = {
        "age": age,
        "symptoms": rng.random(n) < 0.2,
        "new_partner": new_partner,
        "contact": rng.random(n) < 0.06,
        "female": rng.random(n) < 0.7,
        "insured": rng.random(n) < 0.6,
        "smoker": rng.random(n) < 0.15 + 0.1 * new_partner,
        "tested_before": rng.random(n) < np.clip(age / 60, 0, 0.9),
    }
    return pd.DataFrame({name: values.astype(np.int64) for name, values in covariates.items()})


def _draw_screening_results(rng: np.random.Generator, truly_positive: Flags) -> Flags:
    probability = np.where(truly_positive, SCREENING_SENSITIVITY, SCREENING_FALSE_POSITIVE_RATE)
    return rng.random(len(truly_positive)) < probability


def simulate_traps(*, seed: int = 0) -> pd.DataFrame:
    """Make a **simulated** export from mosquito surveillance, with 24 traps set weekly through a summer.

    It is as untidy as a real one: it has empty catches, control wells, and a last week that is still pending. The
    true prevalence peaks in mid-August, at 12 per 1,000 in the river zone and 4 in the town. The tests never err.

    Parameters
    ----------
    seed : int
        The seed of the random numbers.

    Returns
    -------
    DataFrame
        A row for each pool.

    Examples
    --------
    >>> list(gtorch.datasets.simulate_traps().columns)
    ['collected', 'trap', 'zone', 'species', 'mosquitoes', 'result', 'vial']
    """
    rng = np.random.default_rng(require_count("seed", seed, 0))
    days = pd.date_range("2025-06-03", periods=N_WEEKS, freq="7D").strftime("%d/%m/%Y")
    rows: list[tuple[object, ...]] = []
    for week, day in enumerate(days):
        share_of_peak = np.exp(-(((week - PEAK_WEEK) / SEASON_SD_WEEKS) ** 2) / 2)
        for trap, species in itertools.product(range(1, N_TRAPS + 1), MEAN_CATCH):
            zone = "river" if trap <= N_RIVER_TRAPS else "town"
            prevalence = PEAK_PREVALENCE[zone] * share_of_peak
            n_caught = rng.negative_binomial(1, 1 / (1 + MEAN_CATCH[species]))
            for size in _vial_sizes(n_caught):
                result = "pending" if week == N_WEEKS - 1 else _draw_vial_result(rng, prevalence, size)
                rows.append((day, f"T{trap:02}", zone, species, size, result if size else None))
        rows.append((day, "control", None, None, 1, "pos."))

    frame = pd.DataFrame(rows, columns=["collected", "trap", "zone", "species", "mosquitoes", "result"])
    return frame.assign(vial=[f"V{number:05}" for number in frame.index + 1])


def _vial_sizes(n_caught: int) -> list[int]:
    """Split a catch into full vials and a remainder. An empty catch still gets a row."""
    if n_caught == 0:
        return [0]
    return [min(VIAL_CAPACITY, n_caught - start) for start in range(0, n_caught, VIAL_CAPACITY)]


def _draw_vial_result(rng: np.random.Generator, prevalence: float, size: int) -> str:
    return "pos." if rng.random() > (1 - prevalence) ** size else "neg."
