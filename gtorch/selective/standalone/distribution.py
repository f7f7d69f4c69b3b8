"""The truncated normal distribution, in the variable's own units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gtorch.arraytypes import Flags, Floats
from gtorch.errors import GtorchError, require_level, require_one_of
from gtorch.selective import truncated_normal
from gtorch.selective.standalone.inputs import read_numbers
from gtorch.selective.standalone.masses import log_density_ratio, log_relative_mass

# This many standard deviations past the mode, the density has fallen by more than the whole range of floats.
FARTHEST_QUANTILE = 60.0
BITS_IN_FLOAT = 64


class Bounds(NamedTuple):
    """A lower and an upper limit. Each is a number, or an array with one for each case."""

    lower: Floats
    upper: Floats


class TruncatedNormal:
    """A normal distribution that is truncated to an interval, or to a union of intervals.

    If X ~ N(mean, sd²) and S is the truncation set, the distribution function is F(x) = P(X ≤ x | X ∈ S). At the true
    mean F(X) is uniform, so it is a pivot, and inverting it gives a selective interval. Probabilities keep their
    relative accuracy when S is far into a tail, or very narrow.

    The parameters and the methods' arguments broadcast as NumPy's arrays do, by position and not by label.

    Parameters
    ----------
    mean, sd : float or array
        The mean and the standard deviation before truncation.
    intervals : array, optional
        The truncation set, in the units of X: a pair `(lower, upper)`, a list of pairs, or an array
        `(..., interval, 2)` with a set for each case. Ends may be infinite, and intervals may overlap. A pair of equal
        ends, or of two NaNs, is empty and serves as padding.
    lower, upper : float or array, optional
        The ends of one interval for each case, in place of `intervals`. An end that is left out is infinite.

    Examples
    --------
    An estimate of 2.5, which is reported only because it is more than 2 standard errors from 0:

    >>> null = gtorch.selective.TruncatedNormal(0, 1, [(-np.inf, -2), (2, np.inf)])
    >>> print(null.p_value(2.5).round(3))
    0.273
    """

    def __init__(
        self,
        mean: ArrayLike = 0.0,
        sd: ArrayLike = 1.0,
        intervals: ArrayLike | None = None,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        self._mean = read_numbers("mean", mean)
        self._sd = read_numbers("sd", sd)
        if (self._sd <= 0).any():
            raise GtorchError(f"sd must be positive, not {self._sd.min():g}.")
        low, high = _disjoint(_read_truncation_set(intervals, lower, upper))
        self._shape = _common_shape(mean=self._mean.shape, sd=self._sd.shape, intervals=low.shape[:-1])
        self._low = np.broadcast_to(low, (*self._shape, low.shape[-1]))
        self._high = np.broadcast_to(high, self._low.shape)

        nearest = np.clip(self._mean[..., None], self._low, self._high)
        distance = np.where(self._high > self._low, np.abs(nearest - self._mean[..., None]), np.inf)
        self._mode = np.take_along_axis(nearest, distance.argmin(-1)[..., None], -1)[..., 0]

    def __repr__(self) -> str:
        if self._shape:
            return f"<TruncatedNormal of shape {self._shape}>"
        pairs = [(low, high) for low, high in zip(self._low.tolist(), self._high.tolist(), strict=True) if high > low]
        return f"TruncatedNormal(mean={self._mean}, sd={self._sd}, intervals={pairs})"

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the distribution function, P(X ≤ x | X ∈ S).

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            The probability.

        Examples
        --------
        >>> print(gtorch.selective.TruncatedNormal(lower=100).cdf(100.01).round(4))
        0.6322
        """
        return np.exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Floats:
        """Return the survival function, P(X > x | X ∈ S). It stays accurate where 1 − `cdf` would round to 0.

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            The probability.

        Examples
        --------
        >>> print(f"{gtorch.selective.TruncatedNormal(lower=100).sf(101):.3g}")
        2.23e-44
        """
        return np.exp(self.logsf(x))

    def logcdf(self, x: ArrayLike) -> Floats:
        """Return the logarithm of the distribution function. It stays finite where `cdf` underflows.

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            log P(X ≤ x | X ∈ S).

        Examples
        --------
        >>> print(gtorch.selective.TruncatedNormal(upper=0).logcdf(-100).round(1))
        -5004.8
        """
        return special.log_expit(self._log_odds(self._read("x", x, allow_infinite=True)))

    def logsf(self, x: ArrayLike) -> Floats:
        """Return the logarithm of the survival function. It stays finite where `sf` underflows.

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            log P(X > x | X ∈ S).

        Examples
        --------
        >>> print(gtorch.selective.TruncatedNormal(lower=0).logsf(100).round(1))
        -5004.8
        """
        return special.log_expit(-self._log_odds(self._read("x", x, allow_infinite=True)))

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the density, which is 0 outside the truncation set.

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            The density.

        Examples
        --------
        >>> gtorch.selective.TruncatedNormal(lower=0).pdf([-1, 0, 1]).round(3)
        array([0.   , 0.798, 0.484])
        """
        return np.exp(self.logpdf(x))

    def logpdf(self, x: ArrayLike) -> Floats:
        """Return the logarithm of the density. As a function of the mean, it is the selective log-likelihood.

        Parameters
        ----------
        x : float or array
            Where to evaluate it.

        Returns
        -------
        float or numpy.ndarray
            The log density, which is −∞ outside the truncation set.

        Examples
        --------
        >>> print(gtorch.selective.TruncatedNormal(lower=0).logpdf(100).round(1))
        -5000.2
        """
        points = self._read("x", x, allow_infinite=True)
        log_density = log_density_ratio(points, self._mode, self._mean, self._sd) - np.log(self._sd)
        return np.where(self._contains(points), log_density, -np.inf) - self._log_mass(self._low, self._high)

    def quantile(self, probability: ArrayLike) -> Floats:
        """Return the least x in the truncation set at which the distribution function reaches `probability`.

        Parameters
        ----------
        probability : float or array
            From 0 to 1, which give the two ends of the truncation set.

        Returns
        -------
        float or numpy.ndarray
            The quantile.

        Examples
        --------
        >>> gtorch.selective.TruncatedNormal(lower=100).quantile([0, 0.5, 1]).round(4)
        array([100.    , 100.0069,      inf])
        """
        probabilities = self._read("probability", probability)
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise GtorchError("probability must lie between 0 and 1.")
        is_interval = self._high > self._low
        least = np.where(is_interval, self._low, np.inf).min(-1)
        greatest = np.where(is_interval, self._high, -np.inf).max(-1)

        reach = 2 * np.abs(self._mode - self._mean) + FARTHEST_QUANTILE * self._sd
        log_odds = special.logit(probabilities)
        quantiles = _least_float(
            lambda x: self._log_odds(x) >= log_odds,
            low=np.maximum(least, self._mode - reach),
            high=np.minimum(greatest, self._mode + reach),
        )
        return np.select([probabilities == 0, probabilities == 1], [least, greatest], quantiles)[()]

    def p_value(self, observed: ArrayLike, *, alternative: str = "two-sided") -> Floats:
        """Return the p-value of an observation, for the hypothesis that the mean is this distribution's `mean`.

        Parameters
        ----------
        observed : float or array
            The observation x, which must lie in the truncation set.
        alternative : {"two-sided", "greater", "less"}
            Where the true mean is otherwise. The p-values are 2 min(F(x), 1 − F(x)), 1 − F(x) and F(x).

        Returns
        -------
        float or numpy.ndarray
            The p-value.

        Examples
        --------
        >>> print(gtorch.selective.TruncatedNormal(lower=2).p_value(2.5, alternative="greater").round(3))
        0.273
        """
        require_one_of("alternative", alternative, ("two-sided", "greater", "less"))
        log_odds = self._log_odds(self._read_observation(observed))
        if alternative == "two-sided":
            return truncated_normal.two_sided(log_odds)
        return special.expit(log_odds if alternative == "less" else -log_odds)

    def confidence_interval(self, observed: ArrayLike, level: float = 0.95) -> Bounds:
        """Return the equal-tailed interval for the mean: the means at which F(observed) is from α/2 to 1 − α/2.

        This distribution's own `mean` plays no part. The interval runs off to infinity as the observation nears either
        end of the truncation set, and a limit that is over 10¹⁵ standard deviations away is given as infinite.

        Parameters
        ----------
        observed : float or array
            The observation, which must lie in the truncation set.
        level : float
            The confidence level, 1 − α.

        Returns
        -------
        lower, upper : float or numpy.ndarray
            The limits, as a named tuple.

        Examples
        --------
        >>> lower, upper = gtorch.selective.TruncatedNormal(lower=2).confidence_interval(2.5)
        >>> print(lower.round(2), upper.round(2))
        -4.99 4.31
        """
        level = require_level(level)
        points = self._read_observation(observed)
        ends = np.stack([self._low, self._high], -1)
        standardised = (ends - points[..., None, None]) / self._sd[..., None, None]
        shape = standardised.shape[:-2]
        lower, upper = truncated_normal.interval(standardised.reshape(-1, *ends.shape[-2:]), level)
        return Bounds(points + self._sd * lower.reshape(shape), points + self._sd * upper.reshape(shape))

    def _read(self, name: str, values: ArrayLike, allow_infinite: bool = False) -> Floats:
        numbers = read_numbers(name, values, allow_infinite)
        _common_shape(**{name: numbers.shape, "the distribution": self._shape})
        return numbers

    def _read_observation(self, observed: ArrayLike) -> Floats:
        points = self._read("observed", observed)
        is_outside = ~self._contains(points)
        if is_outside.any():
            first = np.broadcast_to(points, is_outside.shape)[is_outside][0]
            raise GtorchError(
                f"The observation {first:.10g} is outside its truncation set, so it could not have been observed. "
                "Give the set in the observation's own units."
            )
        return points

    def _contains(self, points: Floats) -> Flags:
        is_within = (self._low <= points[..., None]) & (points[..., None] <= self._high)
        return np.asarray((is_within & (self._high > self._low)).any(-1))

    def _log_mass(self, low: Floats, high: Floats) -> Floats:
        return log_relative_mass(low, high, self._mode, self._mean, self._sd)

    def _log_odds(self, points: Floats) -> Floats:
        """Return log F(x) − log(1 − F(x))."""
        below = self._log_mass(self._low, np.minimum(self._high, points[..., None]))
        above = self._log_mass(np.maximum(self._low, points[..., None]), self._high)
        return below - above


def _common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        described = ", ".join(f"{shape} for {name}" for name, shape in shapes.items())
        raise GtorchError(f"These shapes do not broadcast together: {described}.") from None


def _read_truncation_set(intervals: Any, lower: Any, upper: Any) -> Floats:
    """Return `(..., interval, 2)`, with padding as (0, 0)."""
    if intervals is None:
        low = read_numbers("lower", -np.inf if lower is None else lower, allow_infinite=True)
        high = read_numbers("upper", np.inf if upper is None else upper, allow_infinite=True)
        _common_shape(lower=low.shape, upper=high.shape)
        ends = np.stack(np.broadcast_arrays(low, high), -1)[..., None, :]
    elif lower is not None or upper is not None:
        raise GtorchError("Give either intervals, or lower and upper, but not both.")
    elif isinstance(intervals, Bounds):  # as an array, its lower limits would be read as one interval
        return _read_truncation_set(None, intervals.lower, intervals.upper)
    else:
        ends = np.atleast_2d(read_numbers("intervals", intervals, allow_infinite=True, allow_nan=True))
        if ends.shape[-1] != 2:
            raise GtorchError(f"intervals must be pairs of (lower, upper), but its shape is {np.shape(intervals)}.")
        ends = np.where(np.isnan(ends).all(-1, keepdims=True), 0.0, ends)
        if np.isnan(ends).any():
            raise GtorchError("intervals has an end that is missing (NaN). Write an open end as -inf or inf.")

    is_backwards = ends[..., 0] > ends[..., 1]
    if is_backwards.any():
        raise GtorchError(f"The interval {tuple(ends[is_backwards][0].tolist())} has its lower end above its upper.")
    if not (ends[..., 0] < ends[..., 1]).any(-1).all():
        raise GtorchError("A truncation set is empty. It needs an interval whose lower end is below its upper.")
    return ends


def _disjoint(ends: Floats) -> Bounds:
    """Sort the intervals, and cut from each what the earlier ones cover. Any that this empties become (0, 0)."""
    order = ends[..., 0].argsort(-1)
    low = np.take_along_axis(ends[..., 0], order, -1)
    high = np.take_along_axis(ends[..., 1], order, -1)
    covered_until = np.maximum.accumulate(high, -1)
    low[..., 1:] = np.maximum(low[..., 1:], covered_until[..., :-1])
    is_interval = high > low
    return Bounds(np.where(is_interval, low, 0.0), np.where(is_interval, high, 0.0))


def _least_float(is_reached: Callable[[Floats], Flags], low: Floats, high: Floats) -> Floats:
    """Return the least float above `low` at which a condition holds. It holds from there up to `high`.

    Floats of one sign are in the order of their bits. So bisecting on the bits finds a quantile to its last digit, at
    any scale, and is not misled by the gaps in a truncation set.
    """

    def rank_of(x: Floats) -> Any:
        return np.where(x < 0, -1, 1) * np.asarray(np.abs(x)).view(np.int64)

    def float_at(rank: Any) -> Floats:
        return np.sign(rank) * np.asarray(np.abs(rank)).view(np.float64)

    below = rank_of(low)
    above = rank_of(high)
    for _ in range(BITS_IN_FLOAT):
        middle = below // 2 + above // 2 + (below & above & 1)  # their sum could overflow
        holds = is_reached(float_at(middle))
        below = np.where(holds, below, middle)
        above = np.where(holds, middle, above)
    return float_at(above)
