"""`gtorch.fit`: from the user's arguments to a `Fit` or a `PanelFit`."""

from collections.abc import Mapping, Sequence
from typing import Literal, overload

import torch

from gtorch.data.pooled import PooledData
from gtorch.likelihood.accuracy import Accuracy
from gtorch.likelihood.numerics import differentiable
from gtorch.protocol import Protocol
from gtorch.regression.options import FitOptions, Lambdas
from gtorch.results.fit import Fit
from gtorch.results.multiplex import PanelFit, as_fit
from gtorch.results.solving import solve_regressions


@overload
def fit(
    data: PooledData,
    covariates: str | Sequence[str] | None = ...,
    *,
    se: Accuracy = ...,
    sp: Accuracy = ...,
    protocol: Protocol | str | None = ...,
    lam: Lambdas = ...,
    standardize: bool = ...,
    link: str = ...,
    offset: str | None = ...,
    unpenalized: str | Sequence[str] = ...,
    penalty_weights: Mapping[str, float] | str | None = ...,
    l1_ratio: float = ...,
    missing: str = ...,
    solver: str = ...,
    device: str | torch.device = ...,
    exact: bool = ...,
    seed: int = ...,
    firth: bool = ...,
    groups: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    cluster_correction: str = ...,
    joint: Literal[True],
    trace: bool = ...,
    randomize: float = ...,
) -> PanelFit: ...


@overload
def fit(
    data: PooledData,
    covariates: str | Sequence[str] | None = ...,
    *,
    se: Accuracy = ...,
    sp: Accuracy = ...,
    protocol: Protocol | str | None = ...,
    lam: Lambdas = ...,
    standardize: bool = ...,
    link: str = ...,
    offset: str | None = ...,
    unpenalized: str | Sequence[str] = ...,
    penalty_weights: Mapping[str, float] | str | None = ...,
    l1_ratio: float = ...,
    missing: str = ...,
    solver: str = ...,
    device: str | torch.device = ...,
    exact: bool = ...,
    seed: int = ...,
    firth: bool = ...,
    groups: str | None = ...,
    cluster: str | Sequence[str] | None = ...,
    cluster_correction: str = ...,
    joint: bool = ...,
    trace: bool = ...,
    randomize: float = ...,
) -> Fit | PanelFit: ...


@differentiable
def fit(
    data: PooledData,
    covariates: str | Sequence[str] | None = None,
    *,
    se: Accuracy = None,
    sp: Accuracy = None,
    protocol: Protocol | str | None = None,
    lam: Lambdas = None,
    standardize: bool = True,
    link: str = "logit",
    offset: str | None = None,
    unpenalized: str | Sequence[str] = (),
    penalty_weights: Mapping[str, float] | str | None = None,
    l1_ratio: float = 1.0,
    missing: str = "error",
    solver: str = "adam-newton",
    device: str | torch.device = "cpu",
    exact: bool = False,
    seed: int = 0,
    firth: bool = False,
    groups: str | None = None,
    cluster: str | Sequence[str] | None = None,
    cluster_correction: str = "jackknife",
    joint: bool = False,
    trace: bool = False,
    randomize: float = 0.0,
) -> Fit | PanelFit:
    """Fit a lasso regression of infection on covariates to group testing data, at each λ of a grid.

    It maximises ℓ(β) − λ‖β‖₁. ℓ is the log marginal likelihood of the test results: the individuals' true statuses
    are summed out. The intercept is not penalised.

    Parameters
    ----------
    data : PooledData
        The individuals and their tests.
    covariates : str or sequence of str, optional
        A formula's right-hand side, or column names taken literally. By default, every column that does not look like
        ids, dates or free text. ``(1 | clinic)`` or ``(1 | village/site)`` adds random intercepts (a mixed model).
    se, sp : float, Estimate or mapping, optional
        The tests' sensitivity and specificity: a number, an `Estimate`, or a mapping from assay or from infection to
        either. There is no default: give them here, in the protocol, or in the table of tests.
    protocol : Protocol or str, optional
        An instance, or an installed name. The default suits any design with fixed Se and Sp.
    lam : float or sequence of float, optional
        One λ or several, on the summed log-likelihood. 0 gives maximum likelihood. By default, a grid of 25.
    standardize : bool, default True
        Penalise standardised columns. Results are always in your own units.
    link : {"logit", "probit", "cloglog"}, default "logit"
        The link function.
    offset : str, optional
        A column that is added to the linear predictor.
    unpenalized : str or sequence of str, optional
        Terms that are always in the model. A factor's or spline's name covers all of its terms.
    penalty_weights : mapping or "adaptive", optional
        A multiple of the penalty for each term named, or the adaptive lasso's weights.
    l1_ratio : float, default 1
        r in the elastic net's penalty, λ(r‖β‖₁ + (1 − r)‖β‖²/2).
    missing : {"error", "drop-blocks", "own-risk"}, default "error"
        What to do about individuals who lack a covariate.
    solver : {"adam-newton", "adam", "plain"}, default "adam-newton"
        "adam" is EM with proximal-Adam M-steps all the way. The default finishes by proximal Newton steps.
        "plain" takes no shortcut at all: enumeration of each block's statuses, autograd, EM and proximal Adam. It is
        slow, and takes blocks of up to 20 individuals, or 12 with an estimated Se, Sp or protocol parameter.
    device : str or torch.device, default "cpu"
        Where to compute.
    exact : bool, default False
        Refuse a block that would need Gibbs sampling.
    seed : int, default 0
        The seed of the Gibbs sampler, and of the noise of `randomize`.
    firth : bool, default False
        Use Firth's penalty in place of the lasso. Every estimate is then finite, even for a level with no positives,
        and the intervals are by profile likelihood. Each individual must be in just one test.
    groups : "terms", optional
        Make each factor, spline or interaction enter or leave whole, by the group lasso. What is selected then does
        not depend on a factor's reference level or coding. An interaction brings its lower-order terms in with it.
    cluster : str or sequence of str, optional
        The column, or columns, that say which clinic, trap or village each individual is from. Every interval and test
        is then robust to dependence within those clusters, and folds and splits keep them whole.
    cluster_correction : {"jackknife", "plain"}, default "jackknife"
        "jackknife" goes with Student's t. "plain" is the factor G/(G − 1) for G clusters, with the normal distribution.
    joint : bool, default False
        For two infections, fit one model with an odds ratio between them. Otherwise each gets a regression to itself.
    trace : bool, default False
        Keep the solver's iterations, for `Fit.trace` and `Fit.plot_trace`. The fit is the same.
    randomize : float, default 0
        Select with normal noise added to the score, of this many standard deviations; 0.5 is usual. The method "carve"
        then gives shorter intervals than "score" can, but the selected model depends on `seed`. The penalised
        coefficients, AIC and BIC hold the noise. Refits and intervals do not.

    Returns
    -------
    Fit or PanelFit
        A `PanelFit` if the data have several infections.

    Examples
    --------
    >>> table = gtorch.datasets.simulate_screening(1000)
    >>> data = gtorch.PooledData.from_people(table, pool="pool", retest="retest")
    >>> fit = gtorch.fit(data, "age + symptoms", se=0.95, sp=0.98)
    >>> fit.choose("aic").selected
    ['age', 'symptoms']
    """
    options = FitOptions(
        covariates=covariates,
        se=se,
        sp=sp,
        protocol=protocol,
        lam=lam,
        standardize=standardize,
        link=link,
        offset=offset,
        unpenalized=unpenalized,
        penalty_weights=penalty_weights,
        l1_ratio=l1_ratio,
        missing=missing,
        solver=solver,
        device=device,
        exact=exact,
        seed=seed,
        firth=firth,
        groups=groups,
        cluster=cluster,
        cluster_correction=cluster_correction,
        joint=joint,
        trace=trace,
        randomize=randomize,
    )
    return as_fit(solve_regressions(data, options))
