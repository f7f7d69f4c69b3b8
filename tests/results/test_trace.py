"""trace=True: the iterations, their plot, and their way through saving and loading."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

import gtorch
from cases import ACCURACY, close, people, pooled, run
from gtorch.optim import path, proximal_newton
from gtorch.optim.solution import Status
from gtorch.results import storage
from gtorch.results.multiplex import stores_of
from gtorch_protocols import Dorfman, MasterPool
from simulated_device import simulated_gpu

pytestmark = pytest.mark.filterwarnings("ignore::gtorch.GtorchWarning")

FRAME = people(n=300).assign(level=np.arange(300) % 4, site=np.arange(300) // 30)
FRAME["x1"] = 10 * FRAME["x1"] + 50  # so that the user's units are far from the solver's
TERMS = "x1 + x2 + x3"


def traced(covariates=TERMS, data=None, **options):
    return gtorch.fit(data or pooled(FRAME), covariates, **{"lam": [6, 2, 0], **ACCURACY, **options}, trace=True)


def new_axes():
    return Figure().subplots()


def assert_ends_at_the_fit(fit):
    trace = fit.trace
    assert (trace["step"].isel(iteration=0) == "start").all()
    assert ((trace["step"] == "") == trace["kkt"].isnull()).all()
    last = trace.isel(iteration=(trace["step"] != "").sum("iteration") - 1)
    close(last["coef"].transpose(*fit.path["coef"].dims), fit.path["coef"], atol=1e-12)
    close(last["kkt"], fit.path["kkt"], atol=1e-10)
    return last


@pytest.mark.parametrize("solver", ["adam-newton", "adam", "plain"])
def test_every_iterations_numbers_are_those_of_its_coefficients(solver):
    frame = FRAME.drop(columns="retest")
    fit = traced(data=gtorch.PooledData.from_people(frame, pool="pool"), solver=solver, lam=[3, 1])
    x = np.c_[np.ones(300), frame[["x1", "x2", "x3"]]]
    standardised = (x[:, 1:] - x[:, 1:].mean(0)) / x[:, 1:].std(0)
    result = frame["result"].to_numpy()[::3]
    for lam in (3, 1):
        trace = fit.trace.sel(lam=lam).dropna("iteration")
        for coef, objective, kkt in zip(*(trace[name].values for name in ("coef", "objective", "kkt")), strict=True):
            risk = expit(x @ coef)
            all_negative = (1 - risk).reshape(-1, 3).prod(1)
            positive = 0.95 - 0.92 * all_negative
            loglik = np.log(np.where(result, positive, 1 - positive)).sum()
            close(objective, loglik - lam * np.abs(coef[1:]) @ x[:, 1:].std(0), atol=1e-9)
            residuals = risk * np.repeat(0.92 * all_negative / (positive - 1 + result), 3)
            score = residuals @ standardised
            violations = np.where(coef[1:] == 0, np.abs(score) - lam, np.abs(score - lam * np.sign(coef[1:])))
            close(kkt, max(abs(residuals.sum()), *violations), atol=1e-9)
        assert ("newton" in trace["step"].values) == (solver == "adam-newton")
        assert trace["step"].values[1] == "em"
    assert_ends_at_the_fit(fit)


@pytest.mark.parametrize(
    "options",
    [
        {"lam": None},
        {"lam": 0, "link": "probit"},
        {"lam": 1000},
        {"covariates": "x1 + C(level)", "groups": "terms"},
        {"penalty_weights": "adaptive", "l1_ratio": 0.5, "cluster": "site"},
        pytest.param({"se": gtorch.Estimate(95, of=100), "lam": 2}, marks=pytest.mark.slow),
        pytest.param({"covariates": "x1 + (1 | site)", "lam": 2}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_it_ends_at_the_fit_and_does_not_change_it(options):
    fit = traced(**options)
    assert_ends_at_the_fit(fit)
    untraced = gtorch.fit(pooled(FRAME), **{"covariates": TERMS, "lam": [6, 2, 0], **ACCURACY, **options})
    close(fit.path["coef"], untraced.path["coef"])


def test_screened_columns_and_waves_keep_their_labels():
    data = gtorch.simulate(Dorfman(3), [-2, *[0] * 68, 1, -1], 300, **ACCURACY)
    assert_ends_at_the_fit(traced(None, data, lam=np.geomspace(20, 6, 7)))


def test_a_gpu_takes_the_same_steps():
    expected = traced().trace["step"]
    with simulated_gpu():
        assert traced(device="cuda").trace["step"].equals(expected)


def test_a_rejected_step_stays_where_it_was(monkeypatch):
    monkeypatch.setattr(proximal_newton, "SUFFICIENT_GAIN", 0.6)  # a full Newton step gains half of what it promises
    trace = traced(lam=2).trace.isel(lam=0)
    rejected = np.flatnonzero(trace["step"] == "rejected")
    assert len(rejected)
    close(trace["coef"][rejected], trace["coef"][rejected - 1])


def test_a_better_fit_from_another_start_is_the_last_step(monkeypatch):
    descend = path._descend

    def stop_early(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(proximal_newton, "MAX_ITERATIONS", 0)
            descent = descend(*arguments)
        descent.status[0] = Status.OK  # the null model, from which the search then starts at the next λ
        return descent

    monkeypatch.setattr(path, "_descend", stop_early)
    monkeypatch.setattr(path, "AUXILIARY_LAM_SHARE", 1e9)
    monkeypatch.setattr(path.OptimumSearch, "_leads_to_known_optimum", lambda self, starts: starts.lam_index < 0)
    last = assert_ends_at_the_fit(traced(lam=[1000, 2]))
    assert last["step"].sel(lam=2) == "restart"


def test_firths_objective_is_the_paths():
    fit = traced(None, gtorch.simulate(MasterPool(3), [-2, 1], 150, **ACCURACY), lam=0, firth=True)
    close(assert_ends_at_the_fit(fit)["objective"], fit.path["penalised_loglik"], atol=1e-9)
    assert fit.summary().facts["Algorithms"].startswith("proximal Newton steps;")


def test_with_no_positives_nothing_ran():
    fit = traced(data=pooled(FRAME.assign(result=0, retest=np.nan)))
    assert (fit.trace["step"] == "").all()
    assert fit.summary().facts["Algorithms"].startswith("none")
    assert fit.plot_trace(ax=new_axes()).texts[0].get_text() == "The solver did not run."


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.slow
def test_several_infections(joint, tmp_path):
    data = gtorch.simulate(Dorfman(3), {"ct": [-2, 0.8], "ng": [-2.5, 0.5]}, 300, **ACCURACY)
    fit = traced(None, data, lam=2, joint=joint)
    assert_ends_at_the_fit(fit)
    fit.save(tmp_path / "fit.nc")
    assert gtorch.load(tmp_path / "fit.nc").trace.equals(fit.trace)
    assert (fit if joint else fit["ng"]).plot_trace("coef", new_axes()).lines


@pytest.mark.slow
def test_it_survives_saving_and_pickling_and_is_vetted(tmp_path):
    fit = traced(lam=2)
    fit.save(tmp_path / "fit.nc")
    loaded = gtorch.load(tmp_path / "fit.nc")
    assert loaded.trace.identical(fit.trace)
    assert pickle.loads(pickle.dumps(fit)).trace.identical(fit.trace)
    assert loaded.summary().facts["Algorithms"] == fit.summary().facts["Algorithms"]

    stores = stores_of(loaded)
    stores.first.stored['{"trace": true}'] = fit.trace.assign_coords(lam=[3.0])
    storage.write(tmp_path / "changed.nc", stores)
    with pytest.raises(gtorch.GtorchError, match="its trace is another fit's"):
        gtorch.load(tmp_path / "changed.nc")


def test_the_plots_draw_the_traces_numbers():
    fit = traced()
    at_2 = fit.trace.sel(lam=2)
    for variable in ("kkt", "objective"):
        line = fit.plot_trace(variable, new_axes(), lam=2).lines[0]
        close(line.get_ydata(), at_2[variable], atol=1e-15, equal_nan=True)
    legend = fit.plot_trace("coef", new_axes()).get_legend()
    assert {"x1", "x2", "x3", "EM step", "Newton step"} <= {text.get_text().strip() for text in legend.get_texts()}
    with pytest.raises(gtorch.GtorchError, match="objective"):
        fit.plot_trace("loss", new_axes())


def test_a_fit_without_one_says_how_to_get_it():
    fit = gtorch.fit(pooled(FRAME), TERMS, lam=2, **ACCURACY)
    assert not hasattr(fit, "trace")
    with pytest.raises(gtorch.GtorchError, match="trace=True"):
        fit.plot_trace()


@pytest.mark.slow
def test_the_command_line_and_the_report(capsys, tmp_path):
    FRAME.to_csv(tmp_path / "people.csv", index=False)
    flags = "--pool pool --retest retest --covariates x1,x2 --se 0.95 --sp 0.97 --lam 2 --solver plain --trace"
    outputs = ("--save", tmp_path / "fit.nc", "--report", tmp_path / "report.html")
    run(capsys, "fit", tmp_path / "people.csv", *flags.split(), *outputs)
    assert set(gtorch.load(tmp_path / "fit.nc").trace["step"].values.flat) == {"start", "em"}
    assert "likelihood by enumeration; derivatives by autograd" in (tmp_path / "report.html").read_text("utf-8")
