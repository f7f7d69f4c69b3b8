"""The commands that simulate."""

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
from gtorch.cli.output import check_outputs, then_print, warnings_last
from gtorch.errors import GtorchError
from gtorch.files import atomic, make_folder


@dataclass(frozen=True, kw_only=True)
class Truth(Assay):
    coef: Annotated[str, option("Truth", "The intercept and slopes: -3,1,0 or Intercept=-3,age=0.1.", "X,Y")]
    n: Annotated[int | None, option("Truth", "How many people.", "N", "--n")] = None
    schedule: Annotated[Text, option("Tests", "Take who is tested from another protocol.", "NAME")] = None
    correlation: Annotated[float, option("Truth", "Between neighbouring covariates, which are standard normal.")] = 0.0
    covariates: Annotated[Path | None, option("Truth", "Take the covariates from this table.", "FILE")] = None
    generator: Annotated[Text, option("Truth", "Or draw them with your function of (rng, n).", "MODULE:NAME")] = None
    clusters: Annotated[int | None, option("Truth", "Put the people in so many clusters, in order.", "N")] = None
    cluster_sd: Annotated[Text, option("Truth", "Of random intercepts: 0.7, or by column, as in site=0.7.", "X")] = None


@dataclass(frozen=True)
class Workforce:
    workers: Annotated[int | None, option("Running", "Local processes. By default, one for each core.", "N")] = None
    scheduler: Annotated[Text, option("Running", "The address of a Dask scheduler to use instead.", "ADDRESS")] = None


@dataclass(frozen=True)
class Assumed:
    assumed_se: Annotated[Text, option("Tests", "What the fit takes Se to be. By default, the truth.", "X")] = None
    assumed_sp: Annotated[Text, option("Tests", "What the fit takes Sp to be.", "X")] = None
    assumed_protocol: Annotated[Text, option("Tests", "The protocol that the fit uses.", "NAME")] = None
    formula: Annotated[Text, option("Model", "The fit's, such as 'x1 + x2 + (1 | cluster)'.", "F")] = None
    cluster: Annotated[Text, option("Model", "The fit has robust errors by this column.", "COL")] = None


def _correlated(correlation: float, width: int, rng: Any, n: int) -> Any:
    values = rng.standard_normal((n, width))
    for place in range(1, width):
        values[:, place] = correlation * values[:, place - 1] + (1 - correlation**2) ** 0.5 * values[:, place]
    return values


def _covariates(truth: Truth, width: int) -> Any:
    if sum(map(bool, (truth.correlation, truth.covariates, truth.generator))) > 1:
        raise GtorchError("Give only one of --correlation, --covariates and --generator.")
    if not -1 < truth.correlation < 1:
        raise GtorchError(f"--correlation must lie between -1 and 1; got {truth.correlation}.")
    if truth.generator:
        sys.path.append(str(Path.cwd()))
        try:
            return pkgutil.resolve_name(truth.generator)
        except (ImportError, AttributeError, ValueError) as error:
            raise GtorchError(f"Cannot find the generator {truth.generator!r}: {error}.") from error
    if truth.covariates:
        return gtorch.read_table(truth.covariates)
    return partial(_correlated, truth.correlation, width) if truth.correlation else None


def _truth(truth: Truth) -> dict[str, Any]:
    if truth.protocol is None:
        raise GtorchError("Say how people are tested, as in --protocol dorfman:size=5. See `gtorch protocols`.")
    coef = parsing.coefficients(truth.coef)
    rest = {"coef": coef, "n": truth.n, "clusters": truth.clusters, "schedule": parsing.protocol(truth.schedule)}
    if text := truth.cluster_sd:
        rest["cluster_sd"] = (
            parsing.weights(text, "--cluster-sd") if "=" in text else parsing.number(text, "--cluster-sd")
        )
    return (
        parsing.assay(truth)
        | rest
        | {"covariates": _covariates(truth, len(next(iter(coef.values())) if ";" in truth.coef else coef) - 1)}
    )


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=10)
    except ImportError as error:
        raise GtorchError("--scheduler needs Dask: in gtorch's folder, run pip install '.[cluster]'.") from error
    except (OSError, ValueError) as error:
        raise GtorchError(f"Cannot reach the Dask scheduler at {address}: {error}.") from error
    with client:
        yield client


def simulate(
    out: Annotated[Path, option("Output", "Gets people.csv, tests.csv and truth.csv.", "FOLDER")],
    truth: Truth,
    link: Annotated[str, option("Truth", "logit, probit or cloglog.", "NAME")] = "logit",
    odds_ratio: Annotated[float, option("Truth", "Between two infections, given as --coef 'ct:-3,1;ng:-4,0'.")] = 1.0,
    seed: Seed = 0,
) -> None:
    """Write a simulated data set."""
    from gtorch.present.formats.csv import write_csv

    paths = [out / f"{name}.csv" for name in ("people", "tests", "truth")]
    if taken := [path for path in paths if path.exists()]:
        raise GtorchError(f"{taken[0]} exists, and may be real data. Remove it, or choose another folder.")
    with warnings_last():
        data = gtorch.simulate(**_truth(truth), link=link, seed=seed, odds_ratio=odds_ratio)
        people, tests = data.to_frames()
        hidden, ends = people[["person"]], [f"_{name}" for name in data.infections] or [""]
        for end, risk, status in zip(
            ends, data.risks.reshape(len(ends), -1), data.statuses.reshape(len(ends), -1), strict=True
        ):
            hidden = hidden.assign(**{f"risk{end}": risk, f"status{end}": status.astype(int)})
        make_folder(out)
        for path, frame in zip(paths, (people, tests, hidden), strict=True):
            with atomic(path) as scratch:
                write_csv(frame, scratch)
        print(f"Wrote {data.n_people:,} simulated people and {data.n_tests:,} tests to {out}.")


def study(
    truth: Truth,
    assumed: Assumed,
    penalty: Penalty,
    inference: Inference,
    workforce: Workforce,
    replicates: Annotated[int, option("Running", "How many data sets.")] = 1000,
    checkpoint: Annotated[Path | None, option("Running", "Keep finished work here, to resume.", "FOLDER")] = None,
    out: Out = None,
) -> None:
    """Measure coverage, error rates and widths by simulation. --choose may list several criteria."""
    check_outputs((truth.covariates,), (out,))
    believed = parsing.assay(Assay(assumed.assumed_se, assumed.assumed_sp, assumed.assumed_protocol))
    believed |= {"covariates": assumed.formula, "cluster": parsing.names(assumed.cluster)}
    options = {name: value for name, value in (parsing.penalty(penalty) | believed).items() if value is not None}
    at = parsing.numbers(inference.at, "--at") or ([] if inference.choose else options.get("lam", []))
    with warnings_last(), _client(workforce.scheduler) as client:
        scenario = gtorch.study.Scenario(
            **_truth(truth),
            link=penalty.link,
            fit=options,
            method=parsing.names(inference.method) or ("hybrid", "naive"),
            choose=parsing.names(inference.choose) or (() if at else ("aic", "bic")),
            at=at,
            level=inference.level,
            covariance=inference.covariance,
        )
        running = {"workers": workforce.workers, "client": client, "checkpoint": checkpoint}
        result = gtorch.study.run(scenario, replicates, seed=inference.seed, **running)
        with then_print(gtorch.study.summary(result)):
            if out:
                gtorch.write_table(result, out)


def paper(
    out: Annotated[Path, option("Output", "Gets the tables, the plots and the checkpoints.", "FOLDER")],
    workforce: Workforce,
    replicates: Annotated[int, option("Running", "How many data sets in each setting.")] = 5000,
    seed: Seed = 0,
) -> None:
    """Rerun the simulations of Shen, Gregory and Huang. Run it again to resume."""
    with warnings_last(), _client(workforce.scheduler) as client:
        table = gtorch.study.rerun_paper(out, replicates, seed=seed, workers=workforce.workers, client=client)
        print(table.round(2).to_string(index=False))
