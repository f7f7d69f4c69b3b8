"""The commands, judged by the files that they write and by their exit codes.

`gtorch paper` takes too long to run here, so only its flags are held.
"""

import contextlib
import io
import shlex
import shutil

import pandas as pd

import gtorch.cli
from release.cases import fits, samples
from release.cases.registry import case

ACCURACY_FLAGS = "--se 0.95 --sp 0.97"
TABLES = "people.csv --tests tests.csv"


def exit_code(line):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            gtorch.cli.main(shlex.split(line))
        except SystemExit as stop:
            return stop.code or 0
    return 0


def output_of(line, *other_outputs):
    """Run a command, and read the tables that it writes for --out and for any other flags named."""
    flags = ["out", *other_outputs]
    destinations = " ".join(f"--{flag} {flag}.csv" for flag in flags)
    assert exit_code(f"{line} {destinations}") == 0, line
    return {flag: pd.read_csv(f"{flag}.csv") for flag in flags}


def write_tables(data):
    people, tests = data.to_frames()
    people.to_csv("people.csv", index=False)
    tests.to_csv("tests.csv", index=False)


@case
def command_fit_lasso():
    write_tables(samples.retested_pools())
    line = f"fit {TABLES} {ACCURACY_FLAGS} --covariates x1,x2,x3 --lam 8,2 --choose bic"
    return output_of(f"{line} --vary-se 0.9", "posterior", "vary-out")


@case
def command_fit_options():
    write_tables(samples.retested_pools())
    accuracy = "--se 90/100 --sp pool=0.97,retest=0.99"
    model = "--formula 'x1 + x2' --lam 3 --link probit --l1-ratio 0.5 --no-standardize"
    intervals = "--method score,naive --level 0.9 --covariance sandwich --contrast x1=1,x2=-1"
    return output_of(f"fit {TABLES} {accuracy} {model} {intervals}")


@case
def command_fit_audit():
    write_tables(samples.retested_pools())
    line = f"fit {TABLES} {ACCURACY_FLAGS} --covariates x1,x3 --lam 3 --method naive"
    return output_of(f"{line} --audit --audit-replicates 2", "audit-out")


@case
def command_fit_clusters():
    write_tables(samples.clustered_pools())
    return output_of(f"fit {TABLES} {ACCURACY_FLAGS} --covariates x1,x2 --lam 0 --cluster cluster")


@case
def command_fit_joint():
    write_tables(samples.two_infections())
    return output_of(f"fit {TABLES} {ACCURACY_FLAGS} --infection infection --joint --covariates x1 --lam 0")


@case
def command_demo():
    return output_of("demo --choose bic --method naive")


@case
def command_summary():
    shutil.copy(fits.saved_file("plain_lasso"), "fit.nc")
    return output_of("summary fit.nc --choose bic")


@case
def command_predict():
    shutil.copy(fits.saved_file("adaptive_lasso"), "fit.nc")
    samples.new_people().to_csv("new.csv", index=False)
    return {
        "lasso": output_of("predict fit.nc new.csv"),
        "refit": output_of("predict fit.nc new.csv --choose aic --refit"),
    }


@case
def command_prevalence():
    samples.trap_table().to_csv("traps.csv", index=False)
    line = "prevalence traps.csv --size size --se 1 --sp 1"
    return {
        "weekly": output_of(f"{line} --by 'zone,week(date)' --per 1000 --estimator firth --interval skew"),
        "clustered": output_of(f"{line} --cluster trap --where species=pipiens"),
        "difference": output_of(f"{line} --by zone --difference --reference town --within species"),
        "vector index": output_of(f"{line} --vector-index --species species --collection trap,date --nights nights"),
    }


@case
def command_plan():
    line = f"plan {ACCURACY_FLAGS} --prevalence 0.02"
    return {
        "search": output_of(f"{line} --max-size 10 --designs dorfman"),
        "design": output_of(f"{line} --protocol dorfman:size=5 --assay dilution:exponent=0.1"),
        "size": output_of(f"{line} --protocol master-pool:size=10 --half-width 0.005"),
    }


@case
def command_simulate():
    truth = "--protocol dorfman:size=5 --coef -2,1,0.5 --n 60 --correlation 0.3 --clusters 3 --cluster-sd 0.5"
    assert exit_code(f"simulate {truth} {ACCURACY_FLAGS} --seed 1 --out made") == 0
    return {name: pd.read_csv(f"made/{name}.csv") for name in ("people", "tests", "truth")}


@case
def command_study():
    truth = f"--protocol master-pool:size=2 --coef -2,1,0 --n 200 {ACCURACY_FLAGS}"
    return output_of(f"study {truth} --assumed-se 0.9 --lam 2 --replicates 2 --workers 1")


@case
def command_exit_codes():
    lines = ["--version", "protocols", "protocols dorfman", "protocols absent", "fit absent.csv", "absent"]
    return {line: exit_code(line) for line in lines}
