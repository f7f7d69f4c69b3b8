"""gtorch against an independent calculation, and against what the R packages print."""

import numpy as np
import pandas as pd
import pytest

import gtorch
from cases import EXACT, PEERS, close, fit, load, one, outside

WITH_FITS = [case for case in EXACT if EXACT[case].get("fits")]


@pytest.mark.parametrize("case", EXACT)
def test_the_mle_equals_the_independent_calculation_without_sampling(case):
    fitted = fit(case, 0, exact=True)
    expected = EXACT[case]["mle"]
    close(fitted.path["coef"][0], expected["coef"], atol=1e-6)
    close(fitted.path["loglik"][0], expected["loglik"], atol=1e-6)
    assert fitted.path.attrs["evidence"] == "exact"
    if expected.get("sd"):
        close(one(fitted.infer())["sd"], expected["sd"], rtol=1e-4)


@pytest.mark.parametrize("case", WITH_FITS)
def test_lasso_fits_and_intervals_equal_the_independent_calculation(case):
    fitted = fit(case, [expected["lam"] for expected in EXACT[case]["fits"]])
    intervals = fitted.infer(["shen", "polyhedral", "naive"])
    for expected in EXACT[case]["fits"]:
        at_lam = fitted.path.sel(lam=expected["lam"])
        close(at_lam["coef"], expected["coef"], atol=1e-6)
        close(at_lam["loglik"], expected["loglik"], atol=1e-6)
        assert ((at_lam["coef"].values == 0) == (np.array(expected["coef"]) == 0)).all()
        assert at_lam["kkt"] < 1e-6
        for method in {"shen", "polyhedral", "naive"} & expected.keys():
            selected = intervals.sel({"method": method, "lam": expected["lam"], "term": expected[method]["term"]})
            for name in ("estimate", "sd", "lower", "upper"):
                close(selected[name], expected[method][name], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("case", ["chlamydia", "master_m1", "master_m4", "dorfman"])
def test_em_with_adam_alone_reaches_the_same_fits(case):
    references = [*EXACT[case]["fits"], {"lam": 0, **EXACT[case]["mle"]}]
    path = fit(case, [expected["lam"] for expected in references], solver="adam").path
    for expected in references:
        close(path["coef"].sel(lam=expected["lam"]), expected["coef"], atol=1e-6)
        assert ((path["coef"].sel(lam=expected["lam"]).values == 0) == (np.array(expected["coef"]) == 0)).all()


@pytest.mark.parametrize("case", PEERS["infgrouptest"])
def test_shen_equals_the_authors_package(case):
    for expected in PEERS["infgrouptest"][case]:
        fitted = fit(case, expected["lam"])
        close(fitted.path["coef"][0], expected["coef"], atol=2e-4)
        selected = one(fitted.infer("shen")).sel(term=expected["selected"])
        close(selected["estimate"], expected["estimate"], atol=2e-4)
        close(selected["sd"], expected["sd"], atol=2e-4)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_each_link_equals_bingroup2(link):
    data = gtorch.PooledData.from_people(pd.read_csv(outside("real/hivsurv.csv")), "groupres", "gnum")
    fitted = gtorch.fit(data, ["AGE", "EDUC."], se=0.9, sp=0.9, lam=0, link=link)
    expected = PEERS["binGroup2"]["hivsurv"][link]
    close(fitted.path["coef"][0], expected["coef"], atol=1e-4)
    close(-2 * fitted.path["loglik"][0], expected["deviance"], atol=1e-4)
    assert ("odds_ratio" in fitted.infer()) == (link == "logit")


def test_a_row_per_pool_equals_pooltestr():
    data = gtorch.PooledData.from_pools(pd.read_csv(outside("pooltestr_example.csv")), "Result", "NumInPool")
    fitted = gtorch.fit(data, "Region + Year", se=1, sp=1, lam=0)
    expected = PEERS["PoolTestR"]["pooltestr_example"]
    close(fitted.path["coef"][0], expected["coef"], atol=1e-6)
    close(fitted.path["loglik"][0], expected["loglik"], atol=1e-6)


@pytest.mark.parametrize("expected", PEERS["aenetgt"]["dorfman"], ids=lambda peer: f"{peer['lam']}-{peer['l1_ratio']}")
def test_the_elastic_net_equals_aenetgt(expected):
    fitted = fit("dorfman", expected["lam"], l1_ratio=expected["l1_ratio"])
    close(fitted.path["coef"][0], expected["coef"], atol=2e-4)


@pytest.mark.parametrize("case", PEERS["groupTesting"])
def test_the_mle_equals_grouptestings_within_its_sampling_error(case):
    intervals = one(gtorch.fit(load(case), lam=0).infer())
    close(intervals["estimate"], PEERS["groupTesting"][case]["coef"], atol=3e-3)
    close(intervals["sd"], PEERS["groupTesting"][case]["sd"], atol=3e-3)
