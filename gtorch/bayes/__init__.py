"""Bayesian prevalence and regression, by the No-U-Turn sampler. They need the extra `bayes`.

`models.py` has the two public functions, and `posteriors.py` their log densities. Those are made of `priors.py`,
`accuracy.py` and `likelihood.py`. `nuts.py` is the sampler, `tuning.py` its warm-up, and `chains.py` runs them.
"""

import warnings

from gtorch.errors import GtorchError

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        import arviz  # noqa: F401
except ImportError as error:
    raise GtorchError("Bayesian fits need ArviZ. In gtorch's folder, run: pip install '.[bayes]'") from error

from gtorch.bayes.models import fit, prevalence

__all__ = ["fit", "prevalence"]
