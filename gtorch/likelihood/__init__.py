"""The marginal likelihood of the test results, its E-step and Louis' information.

Read it in this order:

- `marginal.py`: the log-likelihood ℓ(θ), a sum over independent blocks.
- `blocks/`: the algorithms that sum over one block's latent statuses. `blocks/enumeration.py` is the definition.
- `louis.py`: the E-step and Louis' information, which autograd derives from that sum.
- `objective.py`: the interface through which solvers see a likelihood. `parameters.py` says what θ holds.
- `firth.py`, `prior.py` and `random_effects/`: objectives that wrap the marginal likelihood.

In the shapes of tensors, `point` counts values of θ that are evaluated at once, such as one for each λ. `row` counts
the rows of the design: a row is one individual, or several with the same covariates and tests.
"""
