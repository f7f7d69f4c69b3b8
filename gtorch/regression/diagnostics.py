"""Statuses and cautions, and what they mean in plain words."""

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.errors import warn
from gtorch.optim.solution import Status

MEANINGS = {
    "nothing_selected": "the lasso selected no covariate",
    "no_positives": "no test was positive, so there is nothing to fit",
    "diverged": (
        "the fit runs off to infinity, so no numbers are given. False positives may explain every positive "
        "result, or some covariates may separate the positives from the negatives"
    ),
    "not_converged": "the fit did not converge, so no numbers are given",
    "not_positive_definite": "the information matrix is not positive definite, so no numbers are given",
    "collinear": "the terms in the model are collinear, so no numbers are given",
    "unidentified": (
        "the data cannot identify the test parameters being estimated, so no numbers are given. Add validation "
        "counts, or fix them and vary them in a sensitivity analysis"
    ),
    "monte_carlo_error": "the sampler's error is over a tenth of a standard error, so no numbers are given",
    "multiple_optima": (
        "the penalised likelihood has more than one optimum. The best is used, but the intervals do not allow "
        "for a jump between them"
    ),
    "few_positives": (
        "the data hold few positives for a model of this size. All intervals rest on a normal approximation, "
        "and may cover less often than they should"
    ),
    "rare_term": (
        "the evidence on {terms} rests on few positives, since it is rare or very skewed. Such a term is selected "
        "by chance more often than the adjustment allows for, above all by BIC, so read a borderline result with care"
    ),
    "correlated_term": (
        "a term that was left out is strongly correlated with {terms}, whose estimate takes in any effect that it "
        "has. For effects given all other terms, use the method 'score'"
    ),
    "outside_interval": (
        "the interval for {terms} does not hold its own estimate. The estimate ignores the selection. The interval "
        "allows for it, and moves far when a small change in the data would have selected another model. The method "
        "'score' gives an estimate that allows for it too"
    ),
    "aliased_term": (
        "other covariates can stand in exactly for {terms}, so it has no effect of its own given them all, and no "
        "interval. Drop one of them, or use the method 'hybrid'"
    ),
    "many_terms": (
        "there are too many terms to adjust for all at once. Each effect is given the terms that BIC selects and those "
        "most correlated with it, which is right only if few others matter"
    ),
    "weak_effects": (
        "no effect stands clear of the noise. On such pooled data 'variable' covers a useless term too seldom, so "
        "prefer 'score'"
    ),
    "infinite_term": (
        "the estimate is infinite for {terms}. Such a term gets its one finite limit, by profile likelihood and with "
        "no allowance for selection; the other terms are sound. For finite estimates, use firth=True (--firth)"
    ),
    "boundary": "an estimated Se or Sp is at 1, where the intervals cannot allow for its uncertainty",
}


def status_names(codes: Integers) -> NDArray[np.object_]:
    return np.array([status.name.lower() for status in Status], dtype=object)[codes]


def caution_names(flags: dict[str, Flags]) -> NDArray[np.object_]:
    """By row, the cautions that apply, with spaces between them."""
    rows = zip(*flags.values(), strict=True)
    return np.array([" ".join(name for name, on in zip(flags, row, strict=True) if on) for row in rows], dtype=object)


def announce(
    names: NDArray[np.object_],
    lam: Floats,
    prefix: str = "",
    expect_empty: bool = False,
    terms: dict[str, str] | None = None,
) -> None:
    """Warn once for each status or caution. A default grid is meant to begin with nothing selected: `expect_empty`."""
    words = [name.split() for name in names]
    present = {word for own in words for word in own}
    for name, meaning in (item for item in MEANINGS.items() if item[0] in present):
        where = lam[[name in own for own in words]]
        if len(where) and not (name == "nothing_selected" and expect_empty and len(where) < len(lam)):
            some = ", ".join(f"{value:.4g}" for value in where)
            place = (
                f"λ = {some}" if len(where) <= 4 else f"{len(where)} values of λ from {where[0]:.4g} to {where[-1]:.4g}"
            )
            warn(f"{prefix}{'at' if prefix else 'At'} {place}, {meaning.format(terms=(terms or {}).get(name))}.")
