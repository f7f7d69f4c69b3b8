"""Each kind of fit. A kind gives two cases: `fresh_KIND` fits it today, and `saved_KIND` opens the release's file."""

import gtorch
from gtorch import Estimate
from gtorch_protocols import Dilution, Dorfman
from release.cases import samples
from release.cases.registry import CASES, RELEASE_FOLDER, case
from release.cases.samples import ACCURACY, LAMBDAS, SLOPES

KINDS = {}


def kind_of_fit(ask):
    """Register a function that makes a fit. `ask` gets the results from it, whether it is fresh or saved."""

    def register(make_fit):
        name = make_fit.__name__
        KINDS[name] = (make_fit, ask)
        CASES[f"fresh_{name}"] = lambda: ask(make_fit())
        CASES[f"saved_{name}"] = lambda: ask(gtorch.load(saved_file(name)))
        return make_fit

    return register


def saved_file(name):
    return RELEASE_FOLDER / f"{name}.nc"


def save_every_kind():
    for name, (make_fit, ask) in KINDS.items():
        fit = make_fit()
        ask(fit)  # A saved fit keeps the results that were asked of it.
        fit.save(saved_file(name))


def path_results(fit):
    return {
        "path": fit.path,
        "intervals": fit.infer(),
        "risks": fit.predict(samples.new_people()),
        "has summary": bool(str(fit.summary())),
    }


def choice_results(choice):
    return {
        "lam": choice.lam,
        "criterion": choice.criterion,
        "scores": choice.scores,
        "coef": choice.coef,
        "selected": choice.selected,
        "intervals": choice.infer(),
        "table": choice.table(),
        "table attributes": dict.fromkeys(choice.table().attrs, True),
        "risks": choice.predict(samples.new_people()),
        "has summary": bool(str(choice.summary())),
    }


def lasso_results(fit):
    return path_results(fit) | {"bic": choice_results(fit.choose("bic"))}


def unpenalised_results(fit):
    return path_results(fit) | {"table": fit.table(), "tests": fit.test()}


def firth_results(fit):
    return path_results(fit) | {"table": fit.table()}


def chosen_results(fit):
    choice = fit.choose("aic")
    return choice_results(choice) | {
        "contrast": choice.infer("score", level=0.9, contrasts={"gap": {"x1": 1, "x2": -1}}),
        "varied accuracy": choice.vary_accuracy(se=[0.9], method="naive"),
        "refitted risks": choice.predict(samples.new_people(), refit=True),
        "risk intervals": choice.predict_interval(samples.new_people()),
        "adjusted": choice.adjusted("x1", at=[0, 1]),
    }


def cross_validated_results(fit):
    return choice_results(fit.choose("cv", folds=3, seed=1))


def estimated_test_results(fit):
    return path_results(fit) | {
        "parameters": fit.protocol_parameters(level=0.9),
        "chosen parameters": fit.choose("bic").protocol_parameters(),
    }


def random_intercept_results(fit):
    choice = fit.at(0)
    return path_results(fit) | {
        "variance": fit.variance_components(),
        "chosen variance": choice.variance_components(),
        "effects": choice.cluster_effects(),
        "prevalence": choice.prevalence(),
        "plot": samples.draws_something(choice.plot_clusters),
    }


def panel_results(fit):
    choice = fit.choose("bic")
    return {
        "infections": fit.infections,
        "joint": fit.joint,
        "intervals": fit.infer(),
        "tests": fit.test(),
        "risks": fit.predict(samples.new_people()),
        "lam": dict(choice.lam),
        "selected": dict(choice.selected),
        "chosen intervals": choice.infer(),
        "table": choice.table(),
        "has summary": bool(str(fit.summary())) and bool(str(choice.summary())),
    }


def side_by_side_results(fit):
    return panel_results(fit) | {"one infection": fit["ng"].path}


def joint_results(fit):
    return panel_results(fit) | {
        "association": fit.choose("bic").association(),
        "states": fit.predict(samples.new_people(), states=True),
    }


def lasso(covariates=SLOPES, **options):
    settings = {"lam": LAMBDAS, **ACCURACY, **options}
    return gtorch.fit(samples.retested_pools(), covariates, **settings)


@kind_of_fit(lasso_results)
def plain_lasso():
    return lasso()


@kind_of_fit(unpenalised_results)
def unpenalised_formula():
    return lasso("bs(x1, df=3) + x2 * exposed + C(site)", lam=0)


@kind_of_fit(chosen_results)
def chosen_by_aic():
    return lasso()


@kind_of_fit(cross_validated_results)
def cross_validated():
    return lasso()


@kind_of_fit(lasso_results)
def group_penalty():
    return lasso("x1 + x3 + C(site)", groups="terms")


@kind_of_fit(lasso_results)
def elastic_net():
    return lasso(l1_ratio=0.5)


@kind_of_fit(lasso_results)
def adaptive_lasso():
    return lasso(penalty_weights="adaptive")


@kind_of_fit(path_results)
def weighted_probit():
    return lasso(link="probit", penalty_weights={"x2": 2}, unpenalized="x3", standardize=False, lam=3)


@kind_of_fit(path_results)
def cloglog_with_offset():
    return lasso(["x1", "x2"], link="cloglog", offset="exposed", lam=3)


@kind_of_fit(firth_results)
def firth_penalty():
    return gtorch.fit(samples.master_pools(), ["x1", "x2"], firth=True, **ACCURACY)


@kind_of_fit(estimated_test_results)
def estimated_accuracy():
    return lasso(se={"pool": Estimate(90, of=100), "retest": 0.95}, sp=Estimate(97, of=100), lam=0)


@kind_of_fit(estimated_test_results)
def estimated_dilution():
    data = samples.simulated(Dilution(0.2), schedule=Dorfman(4))
    return gtorch.fit(data, ["x1", "x2"], protocol=Dilution(0.1, estimate=True), lam=0, exact=True, **ACCURACY)


@kind_of_fit(lasso_results)
def robust_jackknife():
    return gtorch.fit(samples.clustered_pools(), "x1 + x2", cluster="cluster", lam=LAMBDAS, **ACCURACY)


@kind_of_fit(unpenalised_results)
def robust_plain():
    data = samples.clustered_pools()
    return gtorch.fit(data, "x1 + x2", cluster="cluster", cluster_correction="plain", lam=0, **ACCURACY)


@kind_of_fit(random_intercept_results)
def random_intercepts():
    return gtorch.fit(samples.clustered_pools(), "x1 + (1 | cluster)", lam=0, **ACCURACY)


@kind_of_fit(side_by_side_results)
def side_by_side():
    return gtorch.fit(samples.two_infections(), ["x1", "x2"], lam=[4, 0], se={"ct": 0.95, "ng": 0.92}, sp=0.97)


@kind_of_fit(joint_results)
def joint_infections():
    return gtorch.fit(samples.two_infections(), ["x1", "x2"], lam=[4, 0], joint=True, **ACCURACY)


@case
def save_and_reopen():
    lasso(["x1"], lam=0).save("fit.nc")
    return path_results(gtorch.load("fit.nc"))
