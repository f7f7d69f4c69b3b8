"""`power`, `sample_size` and `design_effect`: their arguments, and the choice of a prevalence or a coefficient."""

from typing import Any

import xarray as xr

from gtorch.errors import GtorchError, require_count, require_one_of
from gtorch.planning.coefficients import CoefficientPower
from gtorch.planning.operating import Design
from gtorch.planning.options import require_probability, warn_of_unused
from gtorch.planning.prevalence_power import METHODS, PrevalencePower
from gtorch.planning.survey_units import MAX_SPECIMENS, Survey
from gtorch.protocol import Protocol
from gtorch.study.simulation import as_coefficients, as_covariates

# The options of `power` that make sense only for a prevalence, and only for a coefficient.
PREVALENCE_OPTIONS = ("prevalence", "threshold", "half_width", "pools", "correlation", "form", "method")
COEFFICIENT_OPTIONS = ("term", "covariates", "cluster_size", "cluster_sd", "choose", "replicates")

DEFAULT_POWER = 0.8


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
    method: str = "auto",
) -> xr.Dataset:
    """Work out what `n` specimens can show about a prevalence or a regression coefficient.

    For a **prevalence**, give the one that you expect. The power against a threshold is that of the analysis:

    - For pools that are tested once, the exact binomial test on the number of positive pools.
    - For other designs, whether the profile interval of `gtorch.prevalence` leaves out the threshold. The one-sided
      power is about Φ(∫ √I(p) dp − z), over the prevalences from the threshold, where I is the sample's information.
    - With a `correlation`, whether the interval of `gtorch.prevalence(cluster=)` does, in 4,000 simulated surveys.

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
        The half-width of the confidence interval wanted. It is a target for `sample_size`, and gets a warning here.
    pools : int
        The number of pools from each cluster of a prevalence survey.
    correlation : float
        The intracluster correlation between two specimens' statuses, as in `best`.
    form : {"logit-normal", "beta"}
        The distribution of the clusters' prevalences.
    coef : sequence, mapping or Series, optional
        The true coefficients, with the intercept first or named "Intercept".
    term : str, optional
        The coefficient to test. By default, the first slope.
    covariates : DataFrame or callable, optional
        The covariates, as in `gtorch.simulate`. A table is resampled.
    link : str
        The link function of a regression.
    cluster_size : int, optional
        In a regression, runs of so many individuals share a random intercept, which the fit allows for.
    cluster_sd : float
        The standard deviation of those intercepts.
    choose : {"aic", "bic", "cv", "cv1se"}, optional
        The criterion by which the lasso selects. The power is then how often the term is selected and its "score"
        selective interval excludes zero, in a simulation study.
    replicates : int
        The number of data sets in that study.
    method : {"auto", "normal"}
        For a prevalence, "normal" gives PoolPoweR's figures: those of a z-test on the logit scale, with no allowance
        for few clusters. No analysis in gtorch runs that test, and its real α can be well above the stated one.

    Returns
    -------
    xarray.Dataset
        `n`, the expected number of `tests`, and the estimate's `sd` and `half_width`. With a `threshold` it has the
        `power`, and the `critical` estimate beyond which the test succeeds. That estimate is only typical, unless
        the test is exact. For a coefficient it has the `power` and its `power_mc_error`.

        The exact and the simulated test add `real_alpha`, the chance of rejecting at the threshold. The exact test
        succeeds if, of `n_pools`, at most `critical_pools` are positive; or at least, to show that the prevalence is
        above. `profile_alpha` and `profile_power` are those of going by `gtorch.prevalence`'s default interval instead.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> plan = gtorch.planning.power(MasterPool(25), 3300, prevalence=0.005, threshold=0.01, se=0.95, sp=0.98)
    >>> round(plan["power"].item(), 2), plan["critical_pools"].item()
    (0.87, 21)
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
        "method": method,
    }
    _check_options(options)
    if half_width is not None:
        warn_of_unused("half_width", "It is a target for sample_size. This result has the half-width that n gives.")
    return _power_analysis(protocol, options).with_sample_size(n)


def sample_size(protocol: Protocol | str, *, power: float = DEFAULT_POWER, **options: Any) -> xr.Dataset:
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
        What `gtorch.planning.power` gives at that sample size, `n`. An exact test's power is a saw-tooth in the
        number of pools, so a slightly larger sample may have less. From `n_stable` up, none falls short.

    Examples
    --------
    >>> from gtorch_protocols import MasterPool
    >>> plan = gtorch.planning.sample_size(
    ...     MasterPool(25), power=0.9, prevalence=0.005, threshold=0.01, se=0.95, sp=0.98
    ... )
    >>> plan["n"].item()
    3350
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
    if power != DEFAULT_POWER and options["threshold"] is None and options["coef"] is None:
        warn_of_unused("power", "It is for a threshold or a coefficient.")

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
    """Refuse an option that is for the other kind of question, and a bad value. Warn of one that does nothing."""
    if options["coef"] is None:
        misplaced: tuple[str, ...] = COEFFICIENT_OPTIONS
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
    require_one_of("method", options["method"], METHODS)

    if options["coef"] is None and options["link"] != defaults["link"]:
        warn_of_unused("link", "It is for a coefficient, and needs coef=.")
    if not options["choose"] and options["replicates"] != defaults["replicates"]:
        warn_of_unused("replicates", "It is for the power after selection, and needs choose=.")
    if options["cluster_size"] is not None and not options["cluster_sd"]:
        warn_of_unused("cluster_size", "Clusters matter only if they differ. Give cluster_sd= (--cluster-sd).")


def _is_default(value: Any, default: Any) -> bool:
    """Compare by value only for plain types, since a table or an array has no one truth value."""
    return value is default or (isinstance(value, int | float | str) and value == default)


def _power_analysis(protocol: Protocol | str, options: dict[str, Any]) -> PrevalencePower | CoefficientPower:
    """Return the analysis that all of `power`'s options ask for."""
    if options["coef"] is not None:
        covariates = as_covariates(options["covariates"])
        options = options | {"coef": as_coefficients(options["coef"], covariates), "covariates": covariates}
        return CoefficientPower(protocol, **{name: options[name] for name in options if name not in PREVALENCE_OPTIONS})
    design = Design.from_arguments(protocol, options["schedule"], options["se"], options["sp"])
    return PrevalencePower(
        Survey(design, options["pools"], options["correlation"], options["form"], options["seed"]),
        prevalence=options["prevalence"],
        threshold=options["threshold"],
        half_width=options["half_width"],
        alpha=options["alpha"],
        sides=options["sides"],
        method=options["method"],
    )
