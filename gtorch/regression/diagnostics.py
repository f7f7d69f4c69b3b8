"""Statuses and cautions: what each means in plain words, and what to do about it.

A status other than "ok" or "nothing_selected" withholds the numbers. A caution comes with numbers that are less
reliable than they look. The name of either is the code of its `Diagnostic`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gtorch.arraytypes import Flags, Floats, Integers
from gtorch.diagnostics import warn
from gtorch.optim.solution import Status

# More values of λ than this are given as a range.
MAX_LAMBDAS_LISTED = 4


@dataclass(frozen=True)
class Explanation:
    """`meaning` ends a sentence such as "At λ = 2, ...", and may refer to `{terms}`. `remedy` is whole sentences."""

    meaning: str
    remedy: str

    def as_clause(self) -> str:
        """Return both together, without the last full stop."""
        return f"{self.meaning}. {self.remedy}".removesuffix(".")


STATUS_EXPLANATIONS = {
    "nothing_selected": Explanation("the lasso selected no covariate", "A smaller λ may select some."),
    "no_positives": Explanation(
        "no test was positive, so there is nothing to fit",
        "The prevalence still has an upper limit: use gtorch.prevalence (gtorch prevalence).",
    ),
    "diverged": Explanation(
        "the estimates diverge to infinity, so no numbers are given. False positives may explain every positive "
        "result, or some covariates may separate the positives from the negatives",
        "Check the specificity, or simplify the model.",
    ),
    "not_converged": Explanation("the fit did not converge, so no numbers are given", "Try a simpler model."),
    "not_positive_definite": Explanation(
        "the information matrix is not positive definite, so no numbers are given", "Try a simpler model."
    ),
    "collinear": Explanation("the terms in the model are collinear, so no numbers are given", "Drop one of them."),
    "unidentified": Explanation(
        "the data cannot identify the test parameters being estimated, so no numbers are given",
        "Add validation counts, or fix them and vary them in a sensitivity analysis.",
    ),
    "monte_carlo_error": Explanation(
        "the sampler's error is over a tenth of a standard error, so no numbers are given",
        "Leave out some of the tests that link the largest blocks, so that an exact algorithm covers them.",
    ),
}

CAUTION_EXPLANATIONS = {
    "multiple_optima": Explanation(
        "the penalised likelihood has more than one optimum. The best is used, but the intervals do not allow "
        "for a jump between them",
        "Compare them with those of the method 'split'.",
    ),
    "few_positives": Explanation(
        "the data hold few positives for a model of this size. All intervals rest on a normal approximation, "
        "and may cover less often than they should",
        "Check them with an audit (--audit).",
    ),
    "saturated_pools": Explanation(
        "nearly all pools are positive, so the results say little of how high the risk is. Estimates may be far off, "
        "and intervals may cover less often than they should",
        "Use smaller pools, or retest the members of positive ones.",
    ),
    "rare_term": Explanation(
        "the estimate for {terms} rests on few positives, since it is rare or very skewed. Such a term is selected "
        "by chance more often than a selective interval allows for, above all by BIC",
        "Read a borderline result with care.",
    ),
    "correlated_term": Explanation(
        "a term that was left out is strongly correlated with {terms}, whose estimate takes in any effect that it has",
        "For effects given all other terms, use the method 'score'.",
    ),
    "outside_interval": Explanation(
        "the interval for {terms} does not hold its own estimate. The estimate ignores the selection. The interval "
        "allows for it, and moves far when a small change in the data would have selected another model",
        "The method 'score' gives an estimate that allows for it too.",
    ),
    "aliased_term": Explanation(
        "other covariates can stand in exactly for {terms}, so it has no effect of its own given them all, and no "
        "interval",
        "Drop one of them, or use the method 'hybrid'.",
    ),
    "many_terms": Explanation(
        "there are too many terms to adjust for all at once. Each effect is given the terms that BIC selects and those "
        "most correlated with it, which is right only if few others matter",
        "If many may matter, narrow the list of covariates beforehand.",
    ),
    "weak_effects": Explanation(
        "no effect stands clear of the noise. On such pooled data 'variable' covers a null covariate too seldom",
        "Prefer the method 'score'.",
    ),
    "infinite_term": Explanation(
        "the estimate is infinite for {terms}. Such a term gets at most one finite limit, by profile likelihood and "
        "with no allowance for selection; the other terms are sound",
        "For finite estimates, use firth=True (--firth).",
    ),
    "limit_from_prior": Explanation(
        "the data put no limit on one side of the effect of {terms}, as when a rare covariate has no positives. The "
        "limit that is given there comes from a weak prior",
        "Read that side of the interval as open.",
    ),
    "boundary": Explanation(
        "an estimated Se or Sp is at 1, and these intervals take that as known, so they may be too narrow",
        "Fix it, and vary it over the interval that protocol_parameters gives, in a sensitivity analysis.",
    ),
}

EXPLANATIONS = STATUS_EXPLANATIONS | CAUTION_EXPLANATIONS
MEANINGS = {code: explanation.as_clause() for code, explanation in EXPLANATIONS.items()}


def status_names(statuses: Integers) -> NDArray[np.object_]:
    """Return the name of each `Status`, in an array of the same shape."""
    return np.array([status.name.lower() for status in Status], dtype=object)[statuses]


def caution_names(flags: Mapping[str, Flags]) -> NDArray[np.object_]:
    """Return, for each row, the cautions that apply to it, with spaces between them."""
    codes = np.array(list(flags))
    applies_by_row = np.stack(list(flags.values()), -1).astype(bool)
    return np.array([" ".join(codes[applies]) for applies in applies_by_row], dtype=object)


def explain(code: str, where: str, terms: str = "") -> None:
    """Warn of one status or caution. `where` begins the sentence, and `terms` names those that it is about."""
    explanation = EXPLANATIONS[code]
    warn(code, f"{where}, {explanation.meaning.format(terms=terms)}.", explanation.remedy)


def warn_of_statuses(statuses: Integers, lam: Floats, subject: str = "", is_default_grid: bool = False) -> None:
    """Warn once of each status that is not OK, with the λ at which it arose and any `subject`, such as a method.

    The default grid is meant to begin with nothing selected, so there that is said only if it holds throughout.
    """
    names = status_names(statuses)
    for code in STATUS_EXPLANATIONS:
        applies = names == code
        is_expected = code == "nothing_selected" and is_default_grid and not applies.all()
        if applies.any() and not is_expected:
            explain(code, _where(lam[applies], subject))


def warn_of_cautions(flags: Mapping[str, Flags], lam: Floats, terms: Mapping[str, str], subject: str = "") -> None:
    """Warn once of each caution that applies at some λ. `terms` names, by caution, those that it is about."""
    for code in CAUTION_EXPLANATIONS:
        if code in flags and flags[code].any():
            explain(code, _where(lam[np.flatnonzero(flags[code])], subject), terms.get(code, ""))


def _where(lam: Floats, subject: str) -> str:
    if len(lam) <= MAX_LAMBDAS_LISTED:
        values = "λ = " + ", ".join(f"{value:.4g}" for value in lam)
    else:
        values = f"{len(lam)} values of λ from {lam[0]:.4g} to {lam[-1]:.4g}"
    return f"For {subject} at {values}" if subject else f"At {values}"
