"""`gtorch simulate`, `gtorch study` and `gtorch paper`: one simulated data set, and simulation studies."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gtorch
from gtorch.cli import parsing
from gtorch.cli.options import Assay, Inference, Out, Penalty, Seed, Text, option
from gtorch.cli.output import check_outputs, diagnostics_last, then_print
from gtorch.errors import GtorchError
from gtorch.files import atomic, make_folder

# Longer suits a slow network, and shorter reports a wrong address sooner.
SCHEDULER_TIMEOUT_SECONDS = 10
DEFAULT_STUDY_METHODS = ("hybrid", "naive")
DEFAULT_STUDY_CRITERIA = ("aic", "bic")


@dataclass(frozen=True, kw_only=True)
class TrueModel(Assay):
    """The model from which data are simulated."""

    coef: Annotated[str, option("Truth", "The intercept and slopes: -3,1,0 or Intercept=-3,age=0.1.", "X,Y")]
    n: Annotated[int | None, option("Truth", "How many individuals.", "N", "--n")] = None
    schedule: Annotated[Text, option("Tests", "Take who is tested from another protocol.", "NAME")] = None
    correlation: Annotated[float, option("Truth", "Between neighbouring covariates, which are standard normal.")] = 0.0
    covariates: Annotated[Path | None, option("Truth", "Take the covariates from this table.", "FILE")] = None
    generator: Annotated[Text, option("Truth", "Or draw them with your function of (rng, n).", "MODULE:NAME")] = None
    clusters: Annotated[int | None, option("Truth", "Put the individuals in so many clusters, in order.", "N")] = None
    cluster_sd: Annotated[
        Text, option("Truth", "The random intercepts' standard deviation: 0.7, or site=0.7.", "X")
    ] = None


@dataclass(frozen=True)
class Parallelism:
    """Where a study's replicates run."""

    workers: Annotated[
        int | None, option("Running", "Local processes. By default, one for each core, or one on a GPU.", "N")
    ] = None
    scheduler: Annotated[Text, option("Running", "The address of a Dask scheduler to use instead.", "ADDRESS")] = None


@dataclass(frozen=True)
class AssumedModel:
    """The model that is fitted, where it differs from the true one."""

    assumed_se: Annotated[Text, option("Tests", "What the fit takes Se to be. By default, the truth.", "X")] = None
    assumed_sp: Annotated[Text, option("Tests", "What the fit takes Sp to be.", "X")] = None
    assumed_protocol: Annotated[Text, option("Tests", "The protocol that the fit uses.", "NAME")] = None
    formula: Annotated[Text, option("Model", "The fit's, such as 'x1 + x2 + (1 | cluster)'.", "F")] = None
    cluster: Annotated[Text, option("Model", "The fit has cluster-robust errors by this column.", "COL")] = None


def simulate(
    out: Annotated[Path, option("Output", "Gets people.csv, tests.csv and truth.csv.", "FOLDER")],
    truth: TrueModel,
    link: Annotated[str, option("Truth", "logit, probit or cloglog.", "NAME")] = "logit",
    odds_ratio: Annotated[float, option("Truth", "Between two infections, given as --coef 'ct:-3,1;ng:-4,0'.")] = 1.0,
    seed: Seed = 0,
) -> None:
    """Write a simulated data set."""
    from gtorch.present.formats.csv import write_csv

    paths = [out / "people.csv", out / "tests.csv", out / "truth.csv"]
    for path in paths:
        if path.exists():
            raise GtorchError(f"{path} exists, and may be real data. Remove it, or choose another folder.")
    with diagnostics_last():
        data = gtorch.simulate(**_simulation_arguments(truth), link=link, seed=seed, odds_ratio=odds_ratio)
        individuals, tests = data.to_frames()
        frames = [individuals, tests, _truth_table(data, individuals)]
        make_folder(out)
        for path, frame in zip(paths, frames, strict=True):
            with atomic(path) as scratch:
                write_csv(frame, scratch)
        print(f"Wrote {data.n_people:,} simulated individuals and {data.n_tests:,} tests to {out}.")


def study(
    truth: TrueModel,
    assumed: AssumedModel,
    penalty: Penalty,
    inference: Inference,
    parallelism: Parallelism,
    replicates: Annotated[int, option("Running", "How many data sets.")] = 1000,
    checkpoint: Annotated[Path | None, option("Running", "Keep finished work here, to resume.", "FOLDER")] = None,
    out: Out = None,
) -> None:
    """Measure coverage, error rates and widths by simulation. --choose may list several criteria."""
    check_outputs((truth.covariates,), (out,))
    fit_arguments = _fit_arguments(assumed, penalty)
    fixed_lams = parsing.numbers(inference.at, "--at") or []
    if not fixed_lams and not inference.choose:
        fixed_lams = fit_arguments.get("lam", [])  # λ that were listed count as fixed, unless a criterion chooses
    default_criteria = () if fixed_lams else DEFAULT_STUDY_CRITERIA

    with diagnostics_last(), _dask_client(parallelism.scheduler) as client:
        scenario = gtorch.study.Scenario(
            **_simulation_arguments(truth),
            link=penalty.link,
            fit=fit_arguments,
            method=parsing.names(inference.method) or DEFAULT_STUDY_METHODS,
            choose=parsing.names(inference.choose) or default_criteria,
            at=fixed_lams,
            level=inference.level,
            covariance=inference.covariance,
        )
        result = gtorch.study.run(
            scenario, replicates, seed=inference.seed, workers=parallelism.workers, client=client, checkpoint=checkpoint
        )
        with then_print(gtorch.study.summary(result)):
            if out:
                gtorch.write_table(result, out)


def paper(
    out: Annotated[Path, option("Output", "Gets the tables, the plots and the checkpoints.", "FOLDER")],
    parallelism: Parallelism,
    replicates: Annotated[int, option("Running", "How many data sets in each setting.")] = 5000,
    seed: Seed = 0,
    device: Annotated[str, option("Running", "cpu or cuda.", "NAME")] = "cpu",
) -> None:
    """Rerun the simulations of Shen, Gregory and Huang. Run it again to resume."""
    with diagnostics_last(), _dask_client(parallelism.scheduler) as client:
        table = gtorch.study.rerun_paper(
            out, replicates, seed=seed, workers=parallelism.workers, client=client, device=device
        )
        print(table.round(2).to_string(index=False))


def _simulation_arguments(truth: TrueModel) -> dict[str, Any]:
    """Return the keyword arguments that `gtorch.simulate` and `Scenario` share."""
    if truth.protocol is None:
        raise GtorchError("Say how individuals are tested, as in --protocol dorfman:size=5. See `gtorch protocols`.")
    coef = parsing.coefficients(truth.coef)
    arguments = {"coef": coef, "n": truth.n, "clusters": truth.clusters, "schedule": parsing.protocol(truth.schedule)}
    if truth.cluster_sd:
        parse = parsing.weights if "=" in truth.cluster_sd else parsing.number
        arguments["cluster_sd"] = parse(truth.cluster_sd, "--cluster-sd")
    arguments |= parsing.assay(truth)

    is_multiplex = ";" in truth.coef
    coef_of_one_infection = next(iter(coef.values())) if is_multiplex else coef
    arguments["covariates"] = _covariate_source(truth, n_covariates=len(coef_of_one_infection) - 1)
    return arguments


def _fit_arguments(assumed: AssumedModel, penalty: Penalty) -> dict[str, Any]:
    """Return the arguments of each replicate's fit. The scenario takes those left out from the true model."""
    assumed_assay = Assay(se=assumed.assumed_se, sp=assumed.assumed_sp, protocol=assumed.assumed_protocol)
    arguments = parsing.penalty(penalty) | parsing.assay(assumed_assay)
    arguments["covariates"] = assumed.formula
    arguments["cluster"] = parsing.names(assumed.cluster)
    return {name: value for name, value in arguments.items() if value is not None}


def _covariate_source(truth: TrueModel, n_covariates: int) -> Any:
    """Return a table of covariates, a function of `(rng, n)` that draws them, or None for independent normals."""
    sources = [source for source in (truth.correlation, truth.covariates, truth.generator) if source]
    if len(sources) > 1:
        raise GtorchError("Give only one of --correlation, --covariates and --generator.")
    if not -1 < truth.correlation < 1:
        raise GtorchError(f"--correlation must lie between -1 and 1; got {truth.correlation}.")
    if truth.generator:
        return _import_generator(truth.generator)
    if truth.covariates:
        return gtorch.read_table(truth.covariates)
    if truth.correlation:
        return partial(_correlated, truth.correlation, n_covariates)
    return None


def _import_generator(name: str) -> Any:
    """Import the user's function `MODULE:NAME`, whose module may lie in the working folder."""
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise GtorchError(f"Cannot find the generator {name!r}: {error}.") from error


def _correlated(correlation: float, n_covariates: int, rng: Any, n: int) -> Any:
    """Draw standard normal covariates `(n, n_covariates)` as an AR(1) series: corr(xⱼ, xₖ) = ρ^|j − k|."""
    covariates = rng.standard_normal((n, n_covariates))
    innovation_sd = (1 - correlation**2) ** 0.5
    for column in range(1, n_covariates):
        covariates[:, column] = correlation * covariates[:, column - 1] + innovation_sd * covariates[:, column]
    return covariates


def _truth_table(data: Any, individuals: Any) -> Any:
    """Return a table of each simulated individual's true risk and status, for each infection."""
    suffixes = [f"_{infection}" for infection in data.infections] or [""]
    risks = data.risks.reshape(len(suffixes), -1)
    statuses = data.statuses.reshape(len(suffixes), -1)
    columns = {}
    for suffix, risk, status in zip(suffixes, risks, statuses, strict=True):
        columns[f"risk{suffix}"] = risk
        columns[f"status{suffix}"] = status.astype(int)
    return individuals[["person"]].assign(**columns)


@contextmanager
def _dask_client(address: str | None) -> Iterator[Any]:
    """Connect to the Dask scheduler at `address`. With no address, yield None, which means local processes."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=SCHEDULER_TIMEOUT_SECONDS)
    except ImportError as error:
        raise GtorchError("--scheduler needs Dask: in gtorch's folder, run pip install '.[cluster]'.") from error
    except (OSError, ValueError) as error:
        raise GtorchError(f"Cannot reach the Dask scheduler at {address}: {error}.") from error
    with client:
        yield client
