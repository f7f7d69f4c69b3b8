"""The interval methods, by name."""

from gtorch.selective.methods import hybrid, naive, polyhedral, shen, split, variable
from gtorch.selective.methods.score import method as score

METHODS = {
    "score": score.METHOD,
    "hybrid": hybrid.METHOD,
    "variable": variable.METHOD,
    "polyhedral": polyhedral.METHOD,
    "shen": shen.METHOD,
    "split": split.METHOD,
    "naive": naive.METHOD,
}
