"""Small simulated data sets that the cases share."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gtorch
from gtorch import PooledData
from gtorch_protocols import Dorfman, MasterPool

ACCURACY = {"se": 0.95, "sp": 0.97}
LAMBDAS = [8, 2]
SLOPES = ["x1", "x2", "x3"]


def people(count=400):
    generator = np.random.default_rng(1)
    table = pd.DataFrame(generator.standard_normal((count, 3)).round(2), columns=SLOPES)
    table["site"] = np.repeat(list("abcd"), count // 4)
    table["exposed"] = generator.integers(0, 2, count)
    return table


def new_people():
    return people().iloc[::100].assign(cluster=[1, 2, 3, 99])


def simulated(protocol, **options):
    truth = {"Intercept": -2, "x1": 1, "x2": -0.6, "site[T.c]": 1}
    return gtorch.simulate(protocol, truth, covariates=people(), seed=2, **ACCURACY, **options)


def retested_pools():
    return simulated(Dorfman(4))


def master_pools():
    return simulated(MasterPool(4))


def clustered_pools():
    return gtorch.simulate(Dorfman(4), [-2, 1, 0], 288, clusters=12, cluster_sd=0.9, seed=3, **ACCURACY)


def two_infections():
    truth = {"ct": [-2, 1, 0], "ng": [-2.3, 0.3, 0.9]}
    return gtorch.simulate(Dorfman(3), truth, 300, odds_ratio=4, seed=4, **ACCURACY)


def trap_table():
    """A row for each pool of mosquitoes."""
    generator = np.random.default_rng(5)
    rows = np.arange(144)
    table = pd.DataFrame({"size": generator.integers(1, 30, len(rows))})
    table["trap"] = [f"T{number}" for number in rows % 12]
    table["zone"] = np.where(rows % 12 < 6, "river", "town")
    table["species"] = generator.choice(["pipiens", "restuans"], len(rows))
    table["date"] = pd.Timestamp("2020-12-20") + pd.to_timedelta(7 * (rows // 36), unit="D")
    table["nights"] = 1 + rows % 2
    risk = np.where(rows % 12 < 3, 0.06, 0.015)
    table["result"] = (generator.random(len(rows)) > (1 - risk) ** table["size"]).astype(int)
    return table


def trap_pools():
    return PooledData.from_pools(trap_table())


def draws_something(plot, *arguments):
    """Whether a plot puts anything on the axes that it is given. Its looks are free to change."""
    axes = Figure().subplots()
    plot(*arguments, ax=axes)
    return axes.has_data()
