"""Simulation studies: how often intervals cover, how wide they are, and which covariates are selected."""

from gtorch.study.paper import rerun_paper
from gtorch.study.runner import run
from gtorch.study.scenario import Scenario
from gtorch.study.tables import summary

__all__ = ["Scenario", "rerun_paper", "run", "summary"]
