"""Running a study's replicates: in this process, in local processes, or on a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr

from gtorch.diagnostics import as_attributes, collect_diagnostics, record_diagnostics
from gtorch.errors import GtorchError, device_memory_errors, require_count
from gtorch.files import PathLike
from gtorch.likelihood.numerics import resolve_device
from gtorch.progress import progress
from gtorch.regression.coverage_measures import measure
from gtorch.regression.processes import RunChunk
from gtorch.regression.replicates import Record
from gtorch.study.checkpoint import Checkpoint, describe_scenario
from gtorch.study.replicates import replicates_in
from gtorch.study.scenario import Scenario, draw, plan_of, truth_of
from gtorch.version import VERSION

# Replicates are solved, sent to a worker and saved in chunks of this many. Larger chunks batch better, and lose more
# when a study is interrupted. A checkpoint's files are named by chunk, so another size would not resume them.
CHUNK_SIZE = 10


@device_memory_errors()
def run(
    scenario: Scenario,
    replicates: int = 1000,
    *,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    device: str | torch.device | None = None,
) -> xr.Dataset:
    """Simulate and analyse many data sets, and measure how the intervals do.

    Parameters
    ----------
    scenario : Scenario
        The truth, and the analysis.
    replicates : int, default 1000
        The number of data sets.
    seed : int, default 0
        The result depends on it, and not on which workers did the work.
    workers : int, optional
        The number of local processes. By default, one for each core, or one on a GPU.
    client : distributed.Client, optional
        A Dask client to use instead of local processes.
    checkpoint : path, optional
        A folder in which finished replicates are kept. Run again to resume, or to add more.
    device : str or torch.device, optional
        Where the data sets are analysed. By default, the device in the scenario's `fit`, or else the CPU. They are
        always simulated on the CPU, and a checkpoint can be resumed on another device. With a `client`, this is a
        device of each worker.

    Returns
    -------
    xarray.Dataset
        The dimension `rule` says how λ was set, and `effect` pools the null covariates ("null") or the non-null ones
        ("real"). Each proportion and width has its Monte Carlo error in a variable that ends in `_mc_error`.

        - `coverage` by (method, rule, term): of the true coefficient, among the intervals given.
        - `pooled_coverage` by (method, rule, effect). `complete_model_coverage` counts only the data sets in which
          every non-null covariate was selected, and `uncautioned_coverage` only those with no caution.
        - `type_1_error`: among selected null covariates. `type_1_error_per_data_set`: the paper's mean over data
          sets, counting zero where no null covariate is selected.
        - `power` and `selection` by (method, rule, term): how often a term is selected and its interval excludes
          zero, and how often it is selected.
        - `width` by (method, rule, effect, quantile). `infinite` by (method, rule, effect): the share of the intervals
          that have an infinite limit. A NetCDF file keeps it, and a long table, such as a CSV file, does not.
        - `lam_chosen` by (replicate, rule). `n_tests` is the mean.
        - `statuses` counts replicates by (method, rule, status), and `failed` those that gave no intervals.
          `cautioned` is the share of the others that carry a caution.

        The attributes `warnings` and `diagnostics` keep the study's diagnostics.

    Examples
    --------
    >>> analysis = {"at": [1], "choose": (), "method": "naive"}
    >>> scenario = gtorch.study.Scenario(protocol="individual", coef=[-1, 1], n=200, se=1, sp=1, **analysis)
    >>> gtorch.study.run(scenario, 2, workers=1)["coverage"].dims
    ('method', 'rule', 'term')
    """
    if not isinstance(scenario, Scenario):
        raise GtorchError(f"Expected a gtorch.study.Scenario, not {type(scenario).__name__}.")
    replicates = require_count("replicates", replicates)
    seed = require_count("seed", seed, 0)
    device = scenario.fit.get("device", "cpu") if device is None else device
    local_device = resolve_device(device if client is None else "cpu")  # a cluster's GPUs need not be here
    default_workers = joblib.cpu_count() if local_device.type == "cpu" else 1
    workers = default_workers if workers is None else require_count("workers", workers)

    with collect_diagnostics():  # those of a single replicate are not the study's
        first_replicate, _ = draw(scenario, seed, 0)
    true_slopes = truth_of(scenario, first_replicate)
    terms = list(true_slopes)
    run_chunk = partial(_replicates_on, device, scenario, terms, seed)
    _require_some_success(partial(_replicates_on, local_device, scenario, terms, seed))
    store = None if checkpoint is None else Checkpoint(checkpoint, scenario, seed, first_replicate)
    records = _run_replicates(run_chunk, replicates, workers=workers, client=client, store=store)

    with record_diagnostics() as diagnostics:
        measures = measure(plan_of(scenario, terms), true_slopes, records)
    return measures.assign_attrs(
        replicates=replicates,
        seed=seed,
        level=scenario.level,
        version=VERSION,
        scenario=describe_scenario(scenario),
        **as_attributes(diagnostics),
    )


@device_memory_errors()
def _replicates_on(
    device: str | torch.device, scenario: Scenario, terms: list[str], seed: int, indices: range
) -> Record:
    """Run these replicates on the device. A worker that lacks it raises an error, which counts against no replicate."""
    fit_options = {**scenario.fit, "device": resolve_device(device)}
    return replicates_in(replace(scenario, fit=fit_options), terms, seed, indices)


def _require_some_success(run_chunk: RunChunk) -> None:
    """Raise the error if the first replicates all fail alike, as a mistake in the scenario makes them do."""
    errors = set()
    for index in range(CHUNK_SIZE):
        error = str(run_chunk(range(index, index + 1))["error"][0])
        errors.add(error)
        if not error or len(errors) > 1:
            return
    raise GtorchError(f"The study's first {CHUNK_SIZE} replicates all failed: {errors.pop()}")


def _run_replicates(
    run_chunk: RunChunk, replicates: int, *, workers: int, client: Any, store: Checkpoint | None
) -> Record:
    """Run the chunks that the checkpoint does not have, and return every replicate's record, in order."""
    chunks = [range(start, min(start + CHUNK_SIZE, replicates)) for start in range(0, replicates, CHUNK_SIZE)]
    finished = store.load(chunks) if store else {}
    remaining = [chunk for chunk in chunks if chunk not in finished]
    run_all = partial(_run_locally, workers=workers) if client is None else partial(_run_on_dask, client=client)
    with progress("Simulating", replicates) as advance:
        advance(sum(len(chunk) for chunk in finished))
        for chunk, record in run_all(run_chunk, remaining):
            if store:
                store.save(chunk, record)
            finished[chunk] = record
            advance(len(chunk))
    in_order = [finished[chunk] for chunk in chunks]
    return {name: np.concatenate([record[name] for record in in_order]) for name in in_order[0]}


def _run_labelled(run_chunk: RunChunk, chunk: range) -> tuple[range, Record]:
    """Return a chunk with its record, since chunks finish in any order."""
    return chunk, run_chunk(chunk)


def _run_locally(run_chunk: RunChunk, chunks: list[range], workers: int) -> Iterator[tuple[range, Record]]:
    """Yield the chunks as local processes finish them. One worker is this process."""
    n_processes = max(1, min(workers, len(chunks)))
    parallel = joblib.Parallel(n_processes, return_as="generator_unordered", batch_size=1)
    try:
        yield from parallel(joblib.delayed(_run_labelled)(run_chunk, chunk) for chunk in chunks)
    except BrokenExecutor as error:
        raise GtorchError(
            "A worker process died, perhaps for lack of memory. Use fewer workers. A checkpoint lets you resume."
        ) from error


def _run_on_dask(run_chunk: RunChunk, chunks: list[range], client: Any) -> Iterator[tuple[range, Record]]:
    """Yield the chunks as a Dask cluster finishes them. Dask itself gives a dead worker's chunks to another."""
    from distributed import as_completed

    futures = [client.submit(_run_labelled, run_chunk, chunk, pure=False) for chunk in chunks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    finally:
        client.cancel(futures)
