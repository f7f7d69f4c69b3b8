"""The interval methods, by name."""

from gtorch.inference.methods import hybrid, naive, polyhedral, shen, split, variable

METHODS = {
    "hybrid": hybrid.METHOD,
    "variable": variable.METHOD,
    "polyhedral": polyhedral.METHOD,
    "shen": shen.METHOD,
    "split": split.METHOD,
    "naive": naive.METHOD,
}
