"""How large a design matrix may be. Each limit is checked before the memory is asked for."""

from gtorch.errors import GtorchError

# These refuse the rare model that is really so large, in order to stop a slip (an id used as a factor, say) from
# exhausting the memory.
MAX_LEVELS = 1000  # of a factor, and columns of a spline
MAX_DEGREE = 50  # of a polynomial
MAX_CROSSED = 8  # factors in one term
MAX_FORMULA_TERMS = 25_000
MAX_DESIGN_BYTES = 8 * 2**30

BYTES_PER_ENTRY = 8  # float64


def require_room(n_rows: int, n_terms: int) -> None:
    """Refuse a design matrix that would take more than `MAX_DESIGN_BYTES`."""
    if BYTES_PER_ENTRY * n_terms * n_rows > MAX_DESIGN_BYTES:
        raise GtorchError(
            f"A design matrix of {n_rows:,} individuals by {n_terms:,} terms is over the limit of "
            f"{MAX_DESIGN_BYTES / 2**30:g} GiB. Use fewer covariates, or factors with fewer levels."
        )


def require_few_terms(n_terms: float, limit: int = MAX_FORMULA_TERMS) -> None:
    """Refuse a formula that expands into too many terms."""
    if n_terms > limit:
        raise GtorchError(
            f"The formula makes more than {MAX_FORMULA_TERMS:,} terms, which is the limit. Cross fewer covariates, "
            "or factors with fewer levels."
        )
