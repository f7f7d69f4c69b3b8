"""Recognising the data on which simulation shows intervals to be less reliable."""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.likelihood.numerics import to_array, to_tensor
from gtorch.likelihood.objective import Likelihood
from gtorch.optim.path import Path
from gtorch.optim.solution import Status
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import Method, Targets
from gtorch.selective.methods.score.grid import adjusts_for_all

FEW_POSITIVES, FEW_POSITIVES_PER_TERM = 30, 3
# For a rare 0/1 term, positives / skewness² is about the number of positives expected among those who have it.
FEW_CARRIERS = 25
CORRELATED = 0.7
CLEAR_Z = 4.0  # so many standard errors from zero, a term was not selected by chance


@dataclass(frozen=True)
class Cautions:
    """`columns` and `penalised` leave out the intercept. `positives` is how many people are expected to be."""

    path: Path
    likelihood: Likelihood
    columns: list[Floats]
    count: Floats | None
    penalised: Flags
    positives: float
    pooled: bool

    def _borderline(self, rows: Integers, found: Intervals) -> Flags:
        return (np.abs(found.numbers["estimate"]) < CLEAR_Z * found.numbers["sd"]) & (self.path.lam[rows, None] > 0)

    def _rare(self, rows: Integers, method: Method, found: Intervals, targets: Targets) -> Flags:
        """`(row, target)`. A skewed score's tail is not normal, and a term that barely got in is from that tail."""
        skewed = np.zeros(targets.needs.shape[1], bool)
        for place in np.flatnonzero(found.model[:, 1 : 1 + len(self.columns)].any(0) & self.penalised):
            centred = self.columns[place] - np.average(self.columns[place], weights=self.count)
            second, third = (
                np.average(own, weights=self.count) for own in (centred * centred, centred * centred * centred)
            )
            skewed[place + 1] = self.positives < FEW_CARRIERS * third**2 / second**3
        return targets.needs[:, skewed].any(-1) & self._borderline(rows, found) & method.truncates

    def _correlated(self, method: Method, found: Intervals, targets: Targets) -> Flags:
        """`(row, target)`. In the selected model, a term stands in for any close relative that was left out."""
        models = found.model[:, : 1 + len(self.columns)]
        used = np.flatnonzero(models.any(0))
        gram = to_array(self.likelihood.design.gram(to_tensor(used, self.likelihood.device)))
        marked = ~models @ (np.abs(gram[:, : models.shape[1]]) > CORRELATED).T @ targets.needs[:, used].T
        return marked & ~np.isnan(found.numbers["estimate"]) & (not method.full_model)

    def flags(
        self, rows: Integers, method: Method, found: Intervals, targets: Targets
    ) -> tuple[dict[str, Flags], dict[str, Flags]]:
        """Each caution by row; and, for those that are about single terms, by `(row, target)` too."""
        estimate, given = found.numbers["estimate"], found.status <= Status.NOTHING_SELECTED
        by_term = {
            "rare_term": self._rare(rows, method, found, targets),
            "correlated_term": self._correlated(method, found, targets),
            "outside_interval": (estimate < found.numbers["lower"]) | (estimate > found.numbers["upper"]),
            "aliased_term": (~found.model @ targets.needs.T == 0)
            & np.isnan(found.numbers["sd"])
            & given[:, None]
            & method.by_score,
        }
        fits_all = method.full_model and not method.by_score
        size = np.full(len(rows), 1 + len(self.columns)) if fits_all else found.model.sum(-1)
        positives = self.positives / (2 if method.halves else 1)
        slopes = ~np.isnan(found.numbers["estimate"]) & ~targets.needs[:, 0]
        all_weak = slopes.any(-1) & (self._borderline(rows, found) | ~slopes).all(-1)
        by_row = {
            "multiple_optima": self.path.multiple_optima[rows] & given & (not method.halves),
            "few_positives": (positives < np.maximum(FEW_POSITIVES, FEW_POSITIVES_PER_TERM * size)) & given,
            **{name: np.asarray(own.any(-1)) for name, own in by_term.items()},
            "weak_effects": all_weak & fits_all & self.pooled,
            "many_terms": given & method.by_score & (not adjusts_for_all(self.likelihood)),
            "boundary": found.at_boundary,
            "infinite_term": np.array([separation is not None for separation in found.separations]),
        }
        return by_row, by_term
