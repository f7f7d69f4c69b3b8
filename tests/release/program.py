"""A user's program for release 73e4797, which makes every public call and runs every command, by public names only.

    PYTHONPATH=RELEASE:RELEASE/protocols python tests/release/program.py tests/release/73e4797

records what the release checked out in RELEASE gives, with a saved fit and a study's checkpoint. A record is
made once, and never again. `test_release.py` holds today's code to it. `record.py` does the same for 3d76997.
"""

import contextlib
import gzip
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import typer.main
import xarray as xr
from matplotlib.figure import Figure
from torch.distributions import Bernoulli

import gtorch
import gtorch.cli
import gtorch_protocols as protocols
from gtorch import Estimate, PooledData

DATA = Path(__file__).resolve().parent.parent / "files"
RATES = {"se": 0.95, "sp": 0.97}
METHODS = ["hybrid", "variable", "polyhedral", "shen", "split", "naive"]
GRID = [12, 6, 3, 1]
FORMULA = "bs(age, df=3) + symptoms * contact + C(clinic) + center(log(age)):female"
PARTS = {}


def part(function):
    PARTS[function.__name__] = function
    return function


def plain(value):
    """Any result as JSON values."""
    if isinstance(value, xr.DataArray):
        value = value.to_dataset(name=value.name or "values")
    if isinstance(value, xr.Dataset):
        variables = {
            name: {"dims": " ".join(variable.dims), "values": variable.values}
            for name, variable in value.variables.items()
        }
        attributes = {name: attribute for name, attribute in value.attrs.items() if name != "warnings"}
        return plain(variables | {"attrs": attributes})
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(value[name].to_numpy(dtype=object, na_value=np.nan)) for name in value}
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return plain(value.tolist())
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def printed(text):
    return {"printed": re.findall(r"(?<![\w.])-?\d+\.\d+", str(text))}


def drawn(draw):
    return [np.asarray(line.get_xydata(), float) for line in draw(ax=Figure().subplots()).lines]


def signatures():
    def default_of(parameter):
        return None if parameter.default is parameter.empty else repr(parameter.default)

    def parameters_of(function):
        parameters = inspect.signature(function).parameters.values()
        return [[parameter.name, parameter.kind.name, default_of(parameter)] for parameter in parameters]

    results = {}
    for module in (gtorch, gtorch.study, gtorch.testing, gtorch.datasets, protocols):
        for name in module.__all__:
            item = getattr(module, name)
            key = f"{module.__name__}.{name}"
            made_for_you = name in ("Choice", "Fit", "Lab", "PooledData", "SimulatedData", "Tests")
            results[key] = [] if made_for_you or name.startswith("Gtorch") else parameters_of(item)
            for member in dir(item) if inspect.isclass(item) else ():
                if member[0] != "_" and not hasattr(torch.nn.Module, member) and not hasattr(ValueError, member):
                    attribute = getattr(item, member)
                    results[f"{key}.{member}"] = parameters_of(attribute) if inspect.isroutine(attribute) else []
    return results


def spellings(parameter, position):
    is_option = parameter.opts[0].startswith("-")
    return parameter.opts + parameter.secondary_opts if is_option else [f"argument {position}"]


def flags():
    return {
        name: {
            flag: {
                "default": repr(parameter.default),
                "required": parameter.required,
                "multiple": parameter.multiple,
                "switch": bool(getattr(parameter, "is_flag", False)),
            }
            for position, parameter in enumerate(command.params)
            for flag in spellings(parameter, position)
        }
        for name, command in typer.main.get_command(gtorch.cli.app).commands.items()
    }


def screening():
    return gtorch.datasets.simulate_screening(1500, seed=3)


def screened():
    return PooledData.from_people(screening(), pool="pool", retest="retest")


def tables(case):
    return [gtorch.read_table(DATA / f"{case}_{name}.csv") for name in ("people", "tests")]


@cache
def master():
    data = PooledData.from_people(gtorch.read_table(DATA / "master_m4.csv"), pool="pool")
    return gtorch.fit(data, lam=GRID, **RATES)


def few_columns():
    rng = np.random.default_rng(1)
    return pd.DataFrame({"x": rng.standard_normal(16).round(2), "site": list("abba") * 4}), rng


@part
def layouts():
    frame, rng = few_columns()
    row = np.arange(16)
    matrix = (rng.random((9, 16)) < 0.3) | np.eye(9, 16, dtype=bool) | np.eye(9, 16, 7, bool)
    members = [[1, 2, 0.9, 0.95, 1, 1, 2], [0, 1, 0.99, 0.98, 2, 2, -9], [1, 2, 0.9, 0.95, 1, 3, 4]]
    halving = frame.assign(groupn=row // 4, gres=(row < 8) * 1, subgroup=np.where(row < 8, row % 4 < 2, np.nan))
    arrays = frame.assign(arrayn=1, rown=row // 4, coln=row % 4)
    made = {
        "people": PooledData.from_people(frame.assign(r=1 + (row < 4), p=row // 4), "r", "p", positive=2),
        "alone": PooledData.from_people(frame.assign(result=row % 3 == 0, who=row + 50), person="who"),
        "halving": PooledData.from_halving(halving),
        "arrays": PooledData.from_arrays(arrays.assign(**{"row.resp": row < 4, "col.resp": row % 4 == 1})),
        "pools": PooledData.from_pools(frame.assign(result=["pos", "neg"] * 8, size=1 + row % 3)),
        "readings": PooledData.from_pools(frame.assign(ct=[31.5, "undetermined"] * 8, n=3), "ct", "n", readings=True),
        "matrix": PooledData.from_matrix(frame, matrix * 1, np.arange(9) % 2),
        "gtdata": PooledData.from_gtdata(frame[:4], members),
        "aenetgt": PooledData.from_aenetgt(frame[:4], np.delete(members, [2, 3], 1)),
    }
    return {
        name: [data.n_people, data.n_tests, data.n_blocks, data.assays, data.blocks, *data.to_frames()]
        for name, data in made.items()
    }


@part
def path():
    fit = master()
    return {
        "path": fit.path.drop_vars("kkt"),
        "default": fit.infer(),
        **{kind: fit.infer(METHODS, covariance=kind) for kind in ("louis", "sandwich", "sandwich-shen")},
        "contrast": fit.infer(METHODS, level=0.9, contrasts={"gap": {"x1": 1, "x2": -1}}, seed=3),
        "varied": fit.vary_accuracy([0.9, 0.95], [0.99]),
        "posterior": fit.posterior()[:, :40],
        "summary": printed(fit.summary()),
        "plots": [drawn(fit.plot), drawn(fit.plot_criteria), drawn(lambda ax: fit.plot_intervals("x2", "hybrid", ax))],
    }


@part
def choices():
    fit = master()
    results = {}
    for name, choice in {"at": fit.at(3), **{name: fit.choose(name) for name in ("aic", "bic", "cv")}}.items():
        methods = ["split", "naive"] if name == "cv" else METHODS
        results[name] = {
            "choice": [choice.lam, choice.criterion, choice.scores, choice.coef, choice.selected],
            "default": choice.infer(),
            "intervals": choice.infer(methods, seed=1),
            "posterior": choice.posterior()[:40],
            "varied": choice.vary_accuracy(sp=[0.95, 0.99]),
            "summary": printed(choice.summary(methods[0])),
            "plot": drawn(lambda ax, choice=choice, methods=methods: choice.plot(methods, ax)),
        }
    fit.at(3).report("report.html", "hybrid", se=[0.9], notes=["A note"])
    cells = " ".join(re.findall("<td[^>]*>(.*?)</td>", Path("report.html").read_text("utf-8")))
    accuracy = drawn(lambda ax: fit.at(3).plot_accuracy("x1", [0.9, 1], [0.97], "hybrid", ax))
    return results | {"report": printed(cells), "accuracy": accuracy}


@part
def options():
    frame = screening().assign(log_days=np.resize([0.0, 0.3, -0.2], 1500))
    frame["gappy"] = frame["age"].mask(frame.index % 37 == 0)
    data = PooledData.from_people(frame, pool="pool", retest="retest")
    names = ["age", "symptoms", "contact", "clinic"]
    variants = {
        "formula": {"covariates": FORMULA, "unpenalized": "clinic"},
        "default grid": {"lam": None},
        "probit": {"link": "probit", "standardize": False},
        "cloglog": {"link": "cloglog", "offset": "log_days"},
        "net": {"l1_ratio": 0.5, "penalty_weights": {"age": 2}},
        "adaptive": {"penalty_weights": "adaptive"},
        "adam": {"solver": "adam", "lam": 6},
        "estimated": {"se": {"pool": Estimate(90, of=100), "retest": 0.95}, "sp": Estimate()},
        "dilution": {"protocol": protocols.Dilution(0.1, estimate=True), "exact": True},
        **{way: {"covariates": ["gappy", "contact"], "missing": way} for way in ("drop-blocks", "own-risk")},
    }
    results = {}
    for name, settings in variants.items():
        fit = gtorch.fit(data, **{"covariates": names, "lam": GRID, **RATES, **settings})
        chosen = fit.choose("aic")
        results[name] = [fit.path.drop_vars("kkt"), chosen.infer(), chosen.predict(frame[1:6]), fit.predict(frame[1:3])]
        if name in ("estimated", "dilution"):
            results[name] += [fit.protocol_parameters(level=0.9), chosen.protocol_parameters()]
    plain_fit = gtorch.fit(data, names, lam=0, **RATES)
    results["tests"] = [plain_fit.test(), plain_fit.test(["age", "clinic"], covariance="sandwich"), plain_fit.infer()]
    results["automatic"] = gtorch.fit(screened(), lam=3, **RATES).path["coef"]
    return results


@part
def routes():
    cases = ("dorfman", "halving", "three_stage", "array_4x4", "overlap")
    return {case: gtorch.fit(PooledData.from_tests(*tables(case)), lam=[2, 0]).infer("naive") for case in cases}


@part
def pools():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"x": rng.standard_normal(300), "kind": rng.choice(list("abc"), 300)})
    frame = frame.assign(z=rng.standard_normal(300), size=rng.integers(1, 25, 300))
    frame["result"] = rng.random(300) > (1 - 0.03 * np.exp(0.6 * frame["x"])) ** frame["size"]
    data = PooledData.from_pools(frame)
    fit = gtorch.fit(data, lam=GRID, **RATES)
    return {
        "path": fit.path.drop_vars("kkt"),
        "intervals": fit.choose("bic").infer(METHODS, covariance="sandwich"),
        "shen": fit.infer("shen", covariance="sandwich-shen"),
        "cv": fit.choose("cv").scores,
        "posterior": fit.at(3).posterior()[:60],
        "grid": gtorch.fit(data, **RATES).path["coef"],
        "dilution": gtorch.fit(data, lam=0, protocol=protocols.Dilution(0.1), **RATES).infer("naive"),
        "prevalence": gtorch.prevalence(data, "kind", **RATES),
    }


@part
def prevalence():
    return [
        gtorch.prevalence(screened(), **RATES),
        gtorch.prevalence(screened(), ["clinic", "female"], level=0.9, **RATES),
        gtorch.prevalence(screened(), "symptoms", se=Estimate(90, of=100), sp=0.98),
    ]


class Diluted(gtorch.Protocol):
    def outcome(self, positives, tests):
        detected = tests.sensitivity * (positives / tests.size) ** 0.05
        return Bernoulli(probs=torch.where(positives > 0, detected, 0.01 + 0.01 * tests.is_assay("retest").double()))

    def schedule(self, lab):
        groups = lab.groups(3)
        lab.retest(groups[lab.test(groups)])


@part
def simulation():
    needs = {
        "cycle-threshold": {"mean": 30, "sd": 3},
        "optical-density": {"negative": 0.1, "negative_sd": 0.03, "positive": 2, "positive_sd": 0.5},
    }
    names = "standard individual master-pool dorfman hierarchical halving array overlapping repeated dilution"
    variants = {name: gtorch.get_protocol(name, **needs.get(name, {})) for name in [*names.split(), *needs]}
    assert variants.keys() <= gtorch.list_protocols().keys()
    results = {"check": gtorch.testing.check_protocol(Diluted())[:4], "screening": screening()[:30]}
    for name, protocol in (variants | {"own": Diluted()}).items():
        schedule = "dorfman" if name in ("standard", "dilution", *needs) else None
        rates = {} if name in needs else RATES
        data = gtorch.simulate(protocol, [-2, 1], 400, schedule=schedule, seed=2, **rates)
        fit = gtorch.fit(data, protocol=protocol, lam=0, **rates)
        results[name] = [data.n_tests, data.statuses.sum(), data.risks[:5], fit.infer("naive")]
    return results


def scenario():
    analysis = {"fit": {"lam": GRID}, "at": [3], "method": ["hybrid", "split", "naive"]}
    return gtorch.study.Scenario(protocol=protocols.Dorfman(4), coef=[-2, 1, 0, 0], n=500, **analysis, **RATES)


@part
def study():
    result = gtorch.study.run(scenario(), 12, seed=4, workers=1)
    result.attrs.pop("version")
    return [result, printed(gtorch.study.summary(result))]


def command(line):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        gtorch.cli.main(line.split())
    return output.getvalue()


@part
def commands():
    screening().to_csv("lab.csv", index=False)
    lab = "lab.csv --result result --pool pool --retest retest"
    rates = "--se 0.95 --sp 0.97"
    truth = f"--protocol dorfman:size=5 --coef -2,1,0.5,0 --n 600 --correlation 0.3 --seed 1 {rates}"
    command(f"simulate {truth} --out made")
    lines = {
        "fit": f"fit {lab} {rates} --save fit.nc",
        "options": f"fit {lab} --se 90/100 --sp pool=0.97,retest=0.99 --formula age+C(clinic) --lam 6,2 --choose bic "
        "--method variable,naive --level 0.9 --link probit --l1-ratio 0.5 --no-standardize --covariance sandwich",
        "tests": f"fit made/people.csv --tests made/tests.csv {rates} --lam 0 --hypothesis x2,x3 --contrast x1=1,x2=-1 "
        "--posterior posterior.csv --method naive",
        "varied": f"fit {lab} {rates} --covariates age,contact --lam 3 --vary-se 0.9,1 --vary-out varied.csv "
        "--method hybrid",
        "demo": "demo --choose bic --method hybrid,naive",
        "summary": "summary fit.nc --choose bic",
        "predict": "predict fit.nc lab.csv",
        "prevalence": f"prevalence {lab} {rates} --by clinic",
        "study": f"study {truth} --assumed-se 0.9 --lam 3 --replicates 3 --workers 1",
    }
    results = {"protocols": printed(command("protocols")), "truth": pd.read_csv("made/truth.csv")[:30]}
    for name, line in lines.items():
        shown = command(f"{line} --out {name}_out.csv")
        results[name] = pd.read_csv(f"{name}_out.csv")[:200]
        results[f"{name} text"] = printed(shown if "--method" in line or name in ("prevalence", "study") else "")
    return results | {name: pd.read_csv(f"{name}.csv")[:50] for name in ("posterior", "varied")}


@part
def files():
    intervals = master().choose("bic").infer(["hybrid", "naive"])
    for suffix in ("csv", "json", "nc"):
        gtorch.write_table(intervals, f"intervals.{suffix}")
    Path("odd.csv").write_bytes("Title\n\nid;x;site\n007;1,5;Zürich\n8;2.000,25;Bern\n".encode("cp1252"))
    odd = gtorch.read_table("odd.csv", encoding="cp1252", decimal=",")
    rows = json.loads(Path("intervals.json").read_text())["rows"]
    return [pd.read_csv("intervals.csv"), rows, xr.load_dataset("intervals.nc"), odd, odd.index.to_numpy()]


def loaded(file):
    fit = gtorch.load(file)
    chosen = fit.choose("bic")
    return [
        fit.path,
        fit.infer(),
        fit.predict(screening()[:5]),
        fit.test("clinic"),
        fit.protocol_parameters(),
        chosen.infer(),
        chosen.infer("variable", level=0.9, contrasts={"gap": {"symptoms": 1, "contact": -1}}),
        chosen.vary_accuracy(sp=[0.96, 0.99]),
        fit.choose("cv", folds=3).infer(),
        printed(chosen.summary()),
    ]


def save(file):
    fit = gtorch.fit(screened(), FORMULA, lam=[8, 3, 0], se=Estimate(190, of=200), sp=0.97)
    fit.test("clinic")
    fit.choose("bic").infer("variable", level=0.9, contrasts={"gap": {"symptoms": 1, "contact": -1}})
    fit.choose("bic").vary_accuracy(sp=[0.96, 0.99])
    fit.choose("cv", folds=3).infer()
    fit.save(file)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    warnings.simplefilter("ignore", gtorch.GtorchWarning)
    torch.set_num_threads(1)
    save(folder / "fit.nc")
    gtorch.study.run(scenario(), 10, seed=4, workers=1, checkpoint=folder / "checkpoint")
    record = {"signatures": signatures(), "flags": flags(), "loaded": plain(loaded(folder / "fit.nc"))}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record |= {name: plain(function()) for name, function in PARTS.items()}
    (folder / "record.json.gz").write_bytes(gzip.compress(json.dumps(record).encode(), mtime=0))
