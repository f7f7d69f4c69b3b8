"""The interval methods, by name."""

from gtorch.inference.methods import hybrid, naive, polyhedral, score, shen, split, variable

METHODS = {
    "score": score.METHOD,
    "hybrid": hybrid.METHOD,
    "variable": variable.METHOD,
    "polyhedral": polyhedral.METHOD,
    "shen": shen.METHOD,
    "split": split.METHOD,
    "naive": naive.METHOD,
}
