"""Selective inference: confidence intervals and p-values that stay valid after the lasso.

A term that the lasso kept is more likely to be one whose estimate came out large by luck. Selective inference
conditions on the *selection event*: it compares a statistic only with the values that would have led to the same
selection. Those values are the *truncation set*. A normal statistic then has a *truncated normal* distribution, whose
distribution function is a *pivot*, and inverting the pivot gives an interval.

- `method.py`: the contract of an interval method. `methods/` holds the methods.
- `refit.py`, `covariance/` and `wald.py`: the normal approximation, before any conditioning.
- `polyhedron.py`: the truncation set given the terms and their signs, by the polyhedral lemma.
- `events/` and `truncation.py`: the truncation set for any signs, and through the choice of λ.
- `truncated_normal.py`: the pivot, and its inversion.
- `intervals.py`: `infer`, which runs a method. `pivots.py` turns its results into intervals.
- `firth.py` and `one_sided.py`: profile-likelihood intervals, for data with separation.
- `reference_distribution.py`: Student's t, for few clusters.
"""
