"""Maximising ℓ(θ) − λ · penalty(θ) along a path of λ.

Read it in this order:

- `problem.py` and `penalties/`: what is maximised.
- `em.py` and `proximal_adam.py`: EM with a proximal-Adam M-step, which starts a path or solves all of it.
- `proximal_newton.py`: the steps that finish each fit by default.
- `solvers.py` and `recorder.py`: which of those each `solver=` runs, and what they report their steps to.
- `path.py`: the fit at every λ, which uses `null_model.py`, `screening.py` and `local_optima.py`.
- `identifiability.py` and `separation.py`: whether what the solver reached is a sound optimum.
- `cross_validation.py`, `adaptive.py` and `profile_likelihood.py`: work that takes many fits.
- `batched.py`: many data sets at once, for studies, audits and cross-validation.

A solver works on many problems at once, such as one for each λ. In the shapes of tensors, `point` counts them.
"""
