"""The working of a fit: the intermediate results of the method, as labelled datasets in the user's units.

`units.py` converts from θ. `information.py` gives Louis' terms and the refit's covariance, `polyhedron.py` the
selection event of the signs, and `truncation.py` each term's truncation set and pivot.

Every dataset is by `lam`, and has each λ's `status`. It is NaN where a term or a constraint is not in that λ's model.
"""
