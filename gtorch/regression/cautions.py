"""Recognising the data on which simulation shows intervals to be less reliable. `diagnostics.py` has the wording."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.path import Path
from gtorch.optim.solution import Status
from gtorch.regression.saturation import is_saturated
from gtorch.selective.contract import Method
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import Targets
from gtorch.selective.methods.score.grid import projects_on_all_terms

# Each of these thresholds trades needless cautions against missed ones.
# The normal approximation is doubted with fewer positives than this, in all or for each parameter.
FEW_POSITIVES = 30
FEW_POSITIVES_PER_TERM = 3
# For a rare 0/1 term, positives / skewness² is about the number of positives expected among those who have it.
FEW_CARRIERS = 25
# Two columns whose correlation is above this can stand in for each other.
STRONG_CORRELATION = 0.7
# So many standard errors from zero, a term was not selected by chance.
CLEAR_Z = 4.0


@dataclass(frozen=True)
class CautionFlags:
    """Where each caution applies: all of them `(row)`, and those that are about single terms `(row, target)` too."""

    by_row: dict[str, Flags]
    by_target: dict[str, Flags]


@dataclass(frozen=True)
class Cautions:
    """What the cautions need to know of a fit.

    Attributes
    ----------
    columns, is_penalised
        By term after the intercept.
    count
        The individuals in each row of the design, or None for one each.
    expected_positives
        How many individuals are expected to be truly positive.
    is_pooled
        Whether any test has more than one member.
    """

    path: Path
    likelihood: Likelihood
    columns: list[Floats]
    count: Floats | None
    is_penalised: Flags
    expected_positives: float
    is_pooled: bool
    _squared_skewness: dict[int, float] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_terms(self) -> int:
        return 1 + len(self.columns)

    @cached_property
    def has_saturated_pools(self) -> bool:
        return bool(is_saturated(self.likelihood).any())

    def flags(self, rows: Integers, method: Method, intervals: Intervals, targets: Targets) -> CautionFlags:
        """Return the cautions on one method's intervals at these rows of the path."""
        estimate = intervals.numbers["estimate"]
        has_numbers = intervals.status <= Status.NOTHING_SELECTED
        is_in_model = ~intervals.model @ targets.needs.T == 0
        lacks_interval = is_in_model & np.isnan(intervals.numbers["sd"]) & has_numbers[:, None]
        is_borderline = (np.abs(estimate) < CLEAR_Z * intervals.numbers["sd"]) & (self.path.lam[rows, None] > 0)
        by_target = {
            # A skewed score's tail is not normal, and a term that was barely selected comes from that tail.
            "rare_term": self._is_skewed(intervals, targets) & is_borderline & method.truncates,
            "correlated_term": self._has_omitted_correlate(intervals, targets) & (not method.full_model),
            "outside_interval": (estimate < intervals.numbers["lower"]) | (estimate > intervals.numbers["upper"]),
            "limit_from_prior": _rests_on_prior(intervals),
            "aliased_term": lacks_interval & method.inverts_score_test,
        }

        fits_full_model = method.full_model and not method.inverts_score_test
        n_parameters = np.full(len(rows), self.n_terms) if fits_full_model else intervals.model.sum(-1)
        positives = self.expected_positives / (2 if method.splits_data else 1)
        positives_needed = np.maximum(FEW_POSITIVES, FEW_POSITIVES_PER_TERM * n_parameters)
        is_slope = ~np.isnan(estimate) & ~targets.needs[:, 0]
        all_slopes_borderline = is_slope.any(-1) & (is_borderline | ~is_slope).all(-1)
        by_row = {
            "multiple_optima": self.path.multiple_optima[rows] & has_numbers & (not method.splits_data),
            "few_positives": (positives < positives_needed) & has_numbers,
            "saturated_pools": has_numbers & self.has_saturated_pools,
            **{code: np.asarray(applies.any(-1)) for code, applies in by_target.items()},
            "weak_effects": all_slopes_borderline & fits_full_model & self.is_pooled,
            "many_terms": has_numbers & method.inverts_score_test & (not projects_on_all_terms(self.likelihood)),
            "boundary": intervals.at_boundary,
            "infinite_term": np.array([separation is not None for separation in intervals.separations]),
        }
        return CautionFlags(by_row, by_target)

    def _is_skewed(self, intervals: Intervals, targets: Targets) -> Flags:
        """By target: whether it involves a selected, penalised column that is too skewed for so few positives."""
        is_skewed = np.zeros(targets.needs.shape[1], bool)
        is_ever_selected = intervals.model[:, 1 : self.n_terms].any(0)
        for position in np.flatnonzero(is_ever_selected & self.is_penalised).tolist():
            is_skewed[position + 1] = self.expected_positives < FEW_CARRIERS * self._squared_skewness_of(position)
        return np.asarray(targets.needs[:, is_skewed].any(-1))

    def _squared_skewness_of(self, position: int) -> float:
        """Return that of one of the `columns`, which is kept for the next method."""
        if position not in self._squared_skewness:
            centred = self.columns[position] - self._mean(self.columns[position])
            squares = centred * centred
            self._squared_skewness[position] = self._mean(squares * centred) ** 2 / self._mean(squares) ** 3
        return self._squared_skewness[position]

    def _mean(self, by_row: Floats) -> Any:
        return by_row.sum() / len(by_row) if self.count is None else by_row @ self.count / self.count.sum()

    def _has_omitted_correlate(self, intervals: Intervals, targets: Targets) -> Flags:
        """`(row, target)`: whether the model leaves out a term that is strongly correlated with one of the target's."""
        models = intervals.model[:, : self.n_terms]
        used = np.flatnonzero(models.any(0))
        correlations = to_array(self.likelihood.design.gram(to_tensor(used, self.likelihood.device)))
        is_correlated = np.abs(correlations[:, : self.n_terms]) > STRONG_CORRELATION  # (used, term)
        stands_in = ~models @ is_correlated.T  # (row, used)
        return (stands_in @ targets.needs[:, used].T) & ~np.isnan(intervals.numbers["estimate"])


def _rests_on_prior(intervals: Intervals) -> Flags:
    """`(row, target)`: whether one of the limits comes from a prior."""
    applies = np.zeros(intervals.numbers["estimate"].shape, bool)
    for row, results in enumerate(intervals.results):
        for result in results:
            if result.limits is not None and result.limits.rests_on_prior is not None:
                applies[row, result.targets] = result.limits.rests_on_prior
    return applies
