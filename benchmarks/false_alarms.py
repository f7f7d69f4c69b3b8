"""How often a sound file draws a warning about how it was read, and how often a missing size is noticed.

    python benchmarks/false_alarms.py [--files 300] [--seed 0]

Each simulated file is saved as CSV, read with the right options and given to `gtorch.prevalence`. It has up to seven
columns that do not bear on how it should be read. In half of the files these have meaningless names. The tables of
pools are then read again as individuals, with the size under a meaningless name.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gtorch
from gtorch import PooledData
from gtorch.diagnostics import collect_diagnostics

ROW_COUNTS = (60, 120, 300, 1200)
MAX_IRRELEVANT_COLUMNS = 7
AGE_LOG_ODDS_PER_YEAR = 0.025  # over ages 18 to 80, this makes the risk nearly proportional to age, as for a size
SIZE_KINDS = ("1 to 12", "1 to 50", "20 to 50", "mostly full at 25")


@dataclass(frozen=True)
class SoundFile:
    """A table, with the constructor and the options that read it rightly. Other columns are irrelevant."""

    frame: pd.DataFrame
    read: Callable[..., PooledData]
    options: dict[str, Any]


def irrelevant_columns(rng: np.random.Generator, n_rows: int) -> pd.DataFrame:
    """Return a random few of the columns that field tables carry."""
    columns = {
        "record": rng.integers(1, 5000) + np.arange(n_rows),
        "sample_id": [f"S{number:05}" for number in rng.permutation(n_rows)],
        "age": rng.integers(18, 81, n_rows),
        "children": rng.poisson(1.5, n_rows),
        "household": 1 + rng.poisson(2.5, n_rows),
        "week": np.sort(rng.integers(20, 41, n_rows)),
        "month": rng.integers(1, 13, n_rows),
        "year": rng.integers(2018, 2024, n_rows),
        "site": rng.choice(["marsh", "farm", "town", "quay"], n_rows),
        "trap": rng.integers(1, 31, n_rows),
        "species": rng.choice(["pipiens", "restuans", "vexans"], n_rows),
        "sex": rng.choice(["F", "M"], n_rows),
        "vaccinated": rng.choice(["yes", "no"], n_rows),
        "temperature": rng.normal(22, 4, n_rows).round(1),
    }
    chosen = rng.choice(list(columns), rng.integers(1, MAX_IRRELEVANT_COLUMNS + 1), replace=False)
    return pd.DataFrame({str(name): columns[name] for name in chosen})


def pool_sizes(rng: np.random.Generator, n_pools: int) -> np.ndarray:
    kind = rng.choice(SIZE_KINDS)
    if kind == "mostly full at 25":
        return np.minimum(rng.integers(1, 60, n_pools), 25)
    smallest, largest = map(int, kind.split(" to "))
    return rng.integers(smallest, largest + 1, n_pools)


def pool_results(rng: np.random.Generator, sizes: np.ndarray) -> np.ndarray:
    """Return results at a prevalence that makes 10% to 50% of the pools of average size positive."""
    chance_of_negative_specimen = (1 - rng.uniform(0.1, 0.5)) ** (1 / sizes.mean())
    return rng.binomial(1, 1 - chance_of_negative_specimen**sizes)


def individuals(rng: np.random.Generator, n_rows: int) -> SoundFile:
    frame = irrelevant_columns(rng, n_rows).assign(result=rng.binomial(1, rng.uniform(0.05, 0.4), n_rows))
    return SoundFile(frame, PooledData.from_people, {"result": "result", "pool": None})


def individuals_with_age_effect(rng: np.random.Generator, n_rows: int) -> SoundFile:
    age = rng.integers(18, 81, n_rows)
    risk = 1 / (1 + np.exp(1.5 - AGE_LOG_ODDS_PER_YEAR * (age - 50)))
    frame = irrelevant_columns(rng, n_rows).assign(age=age, result=rng.binomial(1, risk))
    return SoundFile(frame, PooledData.from_people, {"result": "result", "pool": None})


def members_of_pools(rng: np.random.Generator, n_rows: int) -> SoundFile:
    size = rng.choice([4, 5, 10])
    pool = np.arange(n_rows) // size
    results = pool_results(rng, np.bincount(pool))
    frame = irrelevant_columns(rng, n_rows).assign(pool=pool + 1, pool_size=size, result=results[pool])
    return SoundFile(frame, PooledData.from_people, {"result": "result", "pool": "pool"})


def pools(rng: np.random.Generator, n_rows: int) -> SoundFile:
    sizes = pool_sizes(rng, n_rows)
    frame = irrelevant_columns(rng, n_rows).assign(size=sizes, result=pool_results(rng, sizes))
    return SoundFile(frame, PooledData.from_pools, {"result": "result", "size": "size"})


def sites_by_weeks(rng: np.random.Generator, n_rows: int) -> SoundFile:
    """Return a balanced survey, with a pool of 25 from each site in each week, and each week's temperature."""
    n_weeks = rng.choice([10, 20, 30])
    site, week = np.divmod(np.arange(n_rows), n_weeks)
    frame = pd.DataFrame({"site": [f"plot {code}" for code in site], "week": week + 15})
    if rng.random() < 0.5:
        frame["temperature"] = rng.integers(12, 30, n_weeks)[week]
    frame["result"] = pool_results(rng, np.full(n_rows, 25))
    return SoundFile(frame, PooledData.from_pools, {"result": "result", "size": 25})


def counts(rng: np.random.Generator, n_rows: int) -> SoundFile:
    n_pools = rng.integers(1, 15, n_rows // 4)
    frame = irrelevant_columns(rng, len(n_pools)).assign(pools=n_pools, positives=rng.binomial(n_pools, 0.15))
    return SoundFile(frame, PooledData.from_counts, {"pools": "pools", "positives": "positives", "size": 10})


LAYOUTS = (individuals, individuals_with_age_effect, members_of_pools, pools, sites_by_weeks, counts)


def with_meaningless_names(frame: pd.DataFrame, kept: list[Any]) -> pd.DataFrame:
    renamed = [name for name in frame.columns if name not in kept]
    return frame.rename(columns={name: f"zq{chr(ord('a') + position)}" for position, name in enumerate(renamed)})


def diagnostic_codes(file: SoundFile, path: Path) -> set[str]:
    """Save a file, read it, estimate its prevalence, and return the codes of all that was said."""
    file.frame.to_csv(path, index=False)
    with collect_diagnostics() as diagnostics:
        try:
            gtorch.prevalence(file.read(gtorch.read_table(path), **file.options), se=1, sp=1)
        except gtorch.GtorchError:
            return {"refused"}
    return {diagnostic.code for diagnostic in diagnostics}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    alarms = Counter[tuple[str, str]]()  # by code and layout
    n_files_with_alarms = 0
    n_missing_sizes = Counter[int]()  # by number of rows
    n_noticed = Counter[int]()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for number in range(arguments.files):
            layout = LAYOUTS[number % len(LAYOUTS)]
            n_rows = ROW_COUNTS[number // len(LAYOUTS) % len(ROW_COUNTS)]
            file = layout(rng, n_rows)
            if rng.random() < 0.5:
                frame = with_meaningless_names(file.frame, kept=list(file.options.values()))
                file = SoundFile(frame, file.read, file.options)
            codes = diagnostic_codes(file, path)
            alarms.update((code, layout.__name__) for code in codes)
            n_files_with_alarms += bool(codes)
            if layout is pools:
                # Ages and sexes mark a table of people, and a table of pools has none.
                frame = pools(rng, n_rows).frame.drop(columns=["age", "sex"], errors="ignore")
                frame = with_meaningless_names(frame, kept=["result"])
                misread = SoundFile(frame, PooledData.from_people, {"result": "result", "pool": None})
                n_missing_sizes[n_rows] += 1
                n_noticed[n_rows] += "unused_sizes" in diagnostic_codes(misread, path)

    print(f"Sound files with any diagnostic: {n_files_with_alarms} of {arguments.files}")
    for (code, layout_name), count in sorted(alarms.items()):
        print(f"  {code} in {layout_name}: {count} ({count / arguments.files:.1%} of all files)")
    print(f"Missing sizes noticed under a meaningless name: {n_noticed.total()} of {n_missing_sizes.total()}")
    for n_rows, count in sorted(n_missing_sizes.items()):
        print(f"  {n_rows} pools: {n_noticed[n_rows]} of {count}")


if __name__ == "__main__":
    main()
