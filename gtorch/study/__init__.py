"""Simulation studies: how often intervals cover, how wide they are, and which covariates are selected.

`simulation.py` draws one data set: `truth.py` gives its risks, and `assaying.py` runs its tests. A `scenario.py` says
what to draw and how to analyse it. `runner.py` shares out the `replicates.py`, and keeps a `checkpoint.py`.
"""

from gtorch.study.paper import rerun_paper
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario
from gtorch.study.tables import summary

__all__ = ["Scenario", "rerun_paper", "run", "summary"]
