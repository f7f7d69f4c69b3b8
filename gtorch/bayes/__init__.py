"""Bayesian prevalence and regression, by Pyro's No-U-Turn sampler. They need the extra `bayes`.

`models.py` has the two models. `posteriors.py` makes their densities from `priors.py`, `accuracy.py` and
`likelihood.py`, and `chains.py` runs the sampler.
"""

import warnings

from gtorch.errors import GtorchError

try:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # about Pyro's progress bar, which stays off
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        import arviz  # noqa: F401
        import pyro  # noqa: F401
except ImportError as error:
    raise GtorchError("Bayesian fits need Pyro and ArviZ. In gtorch's folder, run: pip install '.[bayes]'") from error

from gtorch.bayes.models import fit, prevalence

__all__ = ["fit", "prevalence"]
