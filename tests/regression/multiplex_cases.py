"""Data on two infections, and their reference answers."""

import json

import gtorch
from cases import DATA, tables
from gtorch_protocols import Dorfman

REFERENCE = json.loads((DATA / "multiplex.json").read_text())
SE_SP = {"se": {"A": 0.95, "B": 0.92}, "sp": {"A": 0.98, "B": 0.99}}
COEF = {"A": [-2, 0.8, 0], "B": [-2.5, 0.5, -0.7]}


def duplex(**options):
    return gtorch.PooledData.from_tests(*tables("duplex"), infection="infection", **options)


def simulated(protocol=None, n=1200, **options):
    return gtorch.simulate(protocol or Dorfman(4), COEF, n, **{"odds_ratio": 4, **SE_SP, **options})
