"""`power`, `sample_size` and `design_effect`: their arguments, and the choice of a prevalence or a coefficient."""

from typing import Any

import xarray as xr

from gtorch.errors import GtorchError, require_count
from gtorch.planning.coefficients import CoefficientPower
from gtorch.planning.operating import Design
from gtorch.planning.options import require_probability
from gtorch.planning.prevalence_power import MAX_SPECIMENS, PrevalencePower, Survey
from gtorch.protocol import Protocol

# The options of `power` that make sense only for a prevalence, and only for a coefficient.
PREVALENCE_OPTIONS = ("prevalence", "threshold", "half_width", "pools", "correlation", "form")
COEFFICIENT_OPTIONS = ("term", "covariates", "cluster_size", "cluster_sd", "choose", "replicates")


def power(
    protocol: Protocol | str,
    n: int,
    *,
    se: Any = None,
    sp: Any = None,
    schedule: Protocol | str | None = None,
    alpha: float = 0.05,
    sides: int | None = None,
    seed: int = 0,
    prevalence: float | None = None,
    threshold: float | None = None,
    half_width: float | None = None,
    pools: int = 1,
    correlation: float = 0.0,
    form: str = "logit-normal",
    coef: Any = None,
    term: str | None = None,
    covariates: Any = None,
    link: str = "logit",
    cluster_size: int | None = None,
    cluster_sd: float = 0.0,
    choose: str | None = None,
    replicates: int = 400,
) -> xr.Dataset:
    """Work out what `n` specimens can show about a prevalence or a regression coefficient.

    For a **prevalence**, give the one that you expect. Its test against a threshold is a z-test on the logit scale,
    with the one-sided power Φ((|δ| − z σ₀) / σ₁). Here δ is the difference of the two log odds, and σ₀ and σ₁ are the
    estimate's standard deviations at the threshold and at the prevalence.

    For a **coefficient**, give the truth as in `gtorch.simulate`. The power is that of a Wald test, from the
    information in large simulated data sets.

    Parameters
    ----------
    protocol : Protocol or str
        The design, or with `schedule` just the model of a test.
    n : int
        The number of specimens.
    se, sp : float or mapping, optional
        The true sensitivity and specificity.
    schedule : Protocol or str, optional
        The protocol that says who is tested.
    alpha : float
        The significance level.
    sides : {1, 2}, optional
        By default 1 with a `threshold`, and otherwise 2.
    seed : int
        The seed of any simulation.
    prevalence : float, optional
        The expected prevalence.
    threshold : float, optional
        The value that the prevalence is to be shown to be beyond.
    half_width : float, optional
        The half-width of the confidence interval wanted. It is a target for `sample_size`, and has no effect here.
    pools : int
        The number of pools from each cluster of a prevalence survey.
    correlation : float
        The intracluster correlation between two specimens' statuses, as in `best`.
    form : {"logit-normal", "beta"}
        The distribution of the clusters' prevalences.
    coef : sequence or mapping, optional
        The true coefficients, with the intercept first or named "Intercept".
    term : str, optional
        The coefficient to test. By default, the first slope.
    covariates : DataFrame or callable, optional
        The covariates, as in `gtorch.simulate`. A table is resampled.
    link : str
        The link function.
    cluster_size : int, optional
        In a regression, runs of so many individuals share a random intercept, which the fit allows for.
    cluster_sd : float
        The standard deviation of those intercepts.
    choose : {"aic", "bic"}, optional
        The criterion by which the lasso selects. The power is then how often the term is selected and its "score"
        selective interval excludes zero, in a simulation study.
    replicates : int
        The number of data sets in that study.

    Returns
    -------
    xarray.Dataset
        `n`, the expected number of `tests`, and the estimate's `sd` and `half_width`. With a `threshold` it has the
        `power`, and the `critical` estimate beyond which the test succeeds. For a coefficient it has the `power` and
        its `power_mc_error`.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> plan = gtorch.planning.power(MasterPool(25), 3300, prevalence=0.005, threshold=0.01, se=0.95, sp=0.98)
    >>> round(plan["power"].item(), 2)
    0.9
    """
    n = require_count("n", n)
    options = {
        "se": se,
        "sp": sp,
        "schedule": schedule,
        "alpha": alpha,
        "sides": sides,
        "seed": seed,
        "prevalence": prevalence,
        "threshold": threshold,
        "half_width": half_width,
        "pools": pools,
        "correlation": correlation,
        "form": form,
        "coef": coef,
        "term": term,
        "covariates": covariates,
        "link": link,
        "cluster_size": cluster_size,
        "cluster_sd": cluster_sd,
        "choose": choose,
        "replicates": replicates,
    }
    _check_options(options)
    return _power_analysis(protocol, options).with_sample_size(n)


def sample_size(protocol: Protocol | str, *, power: float = 0.8, **options: Any) -> xr.Dataset:
    """Find the fewest specimens, in whole pools or clusters, that give a power or an interval's half-width.

    Parameters
    ----------
    protocol : Protocol or str
        The design, or with `schedule` just the model of a test.
    power : float
        The power wanted, for a `threshold` or a coefficient.
    **options
        Those of `gtorch.planning.power`. For a prevalence, give a `threshold`, a `half_width` or both.

    Returns
    -------
    xarray.Dataset
        What `gtorch.planning.power` gives at that sample size, `n`.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> plan = gtorch.planning.sample_size(
    ...     MasterPool(25), power=0.9, prevalence=0.005, threshold=0.01, se=0.95, sp=0.98
    ... )
    >>> plan["n"].item()
    3300
    """
    defaults = _default_options()
    unknown_names = options.keys() - defaults.keys()
    if unknown_names:
        raise GtorchError(
            f"There is no option {min(unknown_names)!r}. See gtorch.planning.power for those that there are."
        )
    options = defaults | options
    _check_options(options)
    if require_probability("power", power) <= options["alpha"]:
        raise GtorchError("The power must be above alpha.")

    analysis = _power_analysis(protocol, options)
    if isinstance(analysis, CoefficientPower):
        return analysis.reaching(power, max_specimens=MAX_SPECIMENS)
    return analysis.reaching(power)


def design_effect(
    protocol: Protocol | str,
    prevalence: float,
    *,
    se: Any = None,
    sp: Any = None,
    schedule: Protocol | str | None = None,
    pools: int = 1,
    correlation: float = 0.0,
    form: str = "logit-normal",
    seed: int = 0,
) -> float:
    """Work out how many specimens a survey needs for each one that is sampled at random and tested alone.

    It is the estimated prevalence's variance under this design, over its variance from as many individual tests of
    the same accuracy.

    Parameters
    ----------
    protocol : Protocol or str
        The design, or with `schedule` just the model of a test.
    prevalence : float
        The expected prevalence.
    se, sp : float or mapping, optional
        The true sensitivity and specificity.
    schedule : Protocol or str, optional
        The protocol that says who is tested.
    pools : int
        The number of pools from each cluster.
    correlation : float
        The intracluster correlation between two specimens' statuses, as in `best`.
    form : {"logit-normal", "beta"}
        The distribution of the clusters' prevalences.
    seed : int
        The seed of any simulation.

    Returns
    -------
    float
        The design effect.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> round(gtorch.planning.design_effect(MasterPool(10), 0.02, se=1, sp=1), 2)
    1.1
    """
    prevalence = require_probability("The prevalence", prevalence)
    survey = Survey(Design.from_arguments(protocol, schedule, se, sp), pools, correlation, form, seed)
    return survey.design_effect(prevalence)


def _default_options() -> dict[str, Any]:
    """Return `power`'s keyword arguments with their defaults, which `sample_size` shares."""
    return dict(power.__kwdefaults__ or {})


def _check_options(options: dict[str, Any]) -> None:
    """Refuse an option that is for the other kind of question, and a bad `alpha` or `sides`."""
    if options["coef"] is None:
        misplaced = COEFFICIENT_OPTIONS
        purpose = "a coefficient, and needs coef="
    else:
        misplaced = PREVALENCE_OPTIONS
        purpose = "a prevalence, not with coef="
    defaults = _default_options()
    for name in misplaced:
        if not _is_default(options[name], defaults[name]):
            raise GtorchError(f"{name}= is for {purpose}.")

    require_probability("alpha", options["alpha"])
    if options["sides"] not in (None, 1, 2):
        raise GtorchError(f"sides must be 1 or 2, not {options['sides']!r}.")


def _is_default(value: Any, default: Any) -> bool:
    """Compare by value only for plain types, since a table or an array has no one truth value."""
    return value is default or (isinstance(value, int | float | str) and value == default)


def _power_analysis(protocol: Protocol | str, options: dict[str, Any]) -> PrevalencePower | CoefficientPower:
    """Return the analysis that all of `power`'s options ask for."""
    if options["coef"] is not None:
        return CoefficientPower(protocol, **{name: options[name] for name in options if name not in PREVALENCE_OPTIONS})
    design = Design.from_arguments(protocol, options["schedule"], options["se"], options["sp"])
    return PrevalencePower(
        Survey(design, options["pools"], options["correlation"], options["form"], options["seed"]),
        prevalence=options["prevalence"],
        threshold=options["threshold"],
        half_width=options["half_width"],
        alpha=options["alpha"],
        sides=options["sides"],
    )
