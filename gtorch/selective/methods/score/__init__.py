"""The method `score`: selective intervals for full-model coefficients, by inverting a test of the efficient score.

Its target is a term's effect given all of the others. Yet it needs no fit of all terms, which is poor or absent when
positives are few. For a target and a trial value μ:

1. Hold the target at μ, and refit a small working model (`working_model.py`).
2. Take the efficient score U there, with its variance and skewness (`efficient_score.py`).
3. Find the truncation set of U: move the data in the direction that raises it (`perturbation.py`), and replay the
   selection to see where the target stays selected.
4. Keep μ if U is not surprising under the normal distribution truncated to that set (`inversion.py`).

U is computed at a grid of μ (`grid.py`) and interpolated (`nodes.py`), except where that fails (`irregular.py`).
The truncation set is found once, and `gain.py` carries it to each μ.
`statistic.py` offers steps 1, 2 and 4 to any method, and `method.py` adds step 3.
`group_test.py` tests a whole group of terms. `sharing.py` shares the work among the data sets of an audit or a study.
"""
