"""Penalised regression: from `gtorch.fit`'s arguments to labelled datasets.

One fit is this chain of calls:

1. `fit.build_regression` checks the `options.FitOptions`, with `compatibility.py`, and makes the design matrix.
2. `problem.build_problem` makes the likelihood and the penalty.
3. `model.Regression.solve` fits the path, and gives a `model.FittedRegression`.

Each of the other modules makes one kind of result from that.
"""
