"""Selective inference for any normal estimate, with no pooled data. `gtorch.selective` exports the public names.

- `distribution.py`: `TruncatedNormal`. `masses.py` has its arithmetic.
- `limits.py`: `polyhedral_limits`, in a contrast's own units.
- `lasso.py`: the lasso on a normal estimate, and each method's truncation sets.
- `dataset.py`: `lasso_intervals`, which labels them.
- `inputs.py`: reads the user's arrays, and aligns their labels. It is the only module here that imports pandas.
"""
