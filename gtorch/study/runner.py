"""Running a study's replicates: here, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any

import joblib
import numpy as np
import xarray as xr

from gtorch.errors import GtorchError, held_warnings, require_count
from gtorch.files import PathLike
from gtorch.progress import progress
from gtorch.regression.coverage_measures import measure
from gtorch.regression.replicates import Record
from gtorch.study.checkpoint import Checkpoint, settings_of
from gtorch.study.replicates import replicates_in
from gtorch.study.scenario import Scenario, draw, plan_of, truth_of
from gtorch.version import VERSION

CHUNK = 10

Work = Callable[[range], Record]


def run(
    scenario: Scenario,
    replicates: int = 1000,
    *,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
) -> xr.Dataset:
    """Simulate and analyse many data sets. The result depends on `seed`, and not on who did the work.

    `workers` is the number of local processes, by default one for each core. `client` is a Dask `Client` to use
    instead. `checkpoint` names a folder in which finished replicates are kept: run again to resume, or to add more.

    `rule` says how λ was set, and `effect` pools the "null" or the "real" terms. Rates and widths each have a
    twin that ends in `_mc_error`.

    - `coverage` by (method, rule, term): of the true coefficient, among intervals given.
    - `pooled_coverage` by (method, rule, effect). `complete_model_coverage` counts only the data sets in which
      every real effect was selected, and `uncautioned_coverage` only those with no caution.
    - `type_1_error`: among selected null terms. `type_1_error_per_data_set`: the paper's mean over data sets,
      counting zero where no null term is selected.
    - `power` and `selection` by (method, rule, term): how often a term is selected and its interval excludes
      zero, and how often it is selected.
    - `width` by (method, rule, effect, quantile). `lam_chosen` by (replicate, rule). `n_tests` is the mean.
    - `statuses` counts replicates by (method, rule, status), and `failed` those that gave no intervals.
      `cautioned` is the share of the others that carry a caution.
    """
    if not isinstance(scenario, Scenario):
        raise GtorchError(f"Expected a gtorch.study.Scenario, not {type(scenario).__name__}.")
    replicates, seed = require_count("replicates", replicates), require_count("seed", seed, 0)
    workers = joblib.cpu_count() if workers is None else require_count("workers", workers)
    with held_warnings():
        first, _ = draw(scenario, seed, 0)
    truth = truth_of(scenario, first)
    work = partial(replicates_in, scenario, list(truth), seed)
    _refuse_hopeless(work)
    store = None if checkpoint is None else Checkpoint(checkpoint, scenario, seed, first)
    chunks = [range(start, min(start + CHUNK, replicates)) for start in range(0, replicates, CHUNK)]
    done = {chunk: record for chunk in chunks if store and (record := store.get(chunk)) is not None}
    left = [chunk for chunk in chunks if chunk not in done]
    with progress("Simulating", replicates) as advance:
        advance(sum(map(len, done)))
        for chunk, record in _locally(work, left, workers) if client is None else _on_dask(work, left, client):
            if store:
                store.put(chunk, record)
            done[chunk] = record
            advance(len(chunk))
    records = {name: np.concatenate([done[chunk][name] for chunk in chunks]) for name in done[chunks[0]]}
    about = {"replicates": replicates, "seed": seed, "level": scenario.level, "version": VERSION}
    return measure(plan_of(scenario, list(truth)), truth, records).assign_attrs(about, scenario=settings_of(scenario))


def _refuse_hopeless(work: Work) -> None:
    """A mistake in the scenario fails every replicate alike. Say so now rather than after thousands."""
    errors = set()
    for index in range(CHUNK):
        errors.add(str(work(range(index, index + 1))["error"][0]))
        if "" in errors or len(errors) > 1:
            return
    raise GtorchError(f"The study's first {CHUNK} replicates all failed: {errors.pop()}")


def _labelled(work: Work, chunk: range) -> tuple[range, Record]:
    return chunk, work(chunk)


def _locally(work: Work, chunks: list[range], workers: int) -> Iterator[tuple[range, Record]]:
    pool = joblib.Parallel(max(1, min(workers, len(chunks))), return_as="generator_unordered", batch_size=1)
    try:
        yield from pool(joblib.delayed(_labelled)(work, chunk) for chunk in chunks)
    except BrokenExecutor as error:
        raise GtorchError(
            "A worker process died, perhaps for lack of memory. Use fewer workers. A checkpoint lets you resume."
        ) from error


def _on_dask(work: Work, chunks: list[range], client: Any) -> Iterator[tuple[range, Record]]:
    """Dask itself gives a dead worker's chunks to another."""
    from distributed import as_completed

    futures = [client.submit(_labelled, work, chunk, pure=False) for chunk in chunks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)
