"""Penalised regression: from `gtorch.fit`'s arguments to labelled datasets.

One fit is this chain of calls:

1. `fit.build_regression` checks the `options.FitOptions`, with `compatibility.py`, and makes the design matrix.
2. `likelihoods.build_likelihood` makes the likelihood, and `problem.build_problem` adds the penalty.
3. `model.Regression.solve` fits the path, and gives a `model.FittedRegression`.

Each of the other modules makes one kind of result from that. Their argument `rows` holds positions along the path:
the indices of the λ at which the result is wanted.
"""
