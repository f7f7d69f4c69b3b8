"""How large a design may be. Each limit is checked before the memory is asked for."""

from gtorch.errors import GtorchError

MAX_LEVELS = 1000  # of a factor, and columns of a spline
MAX_DEGREE = 50
MAX_CROSSED = 8  # factors in one term
MAX_FORMULA_TERMS = 25_000
MAX_DESIGN_BYTES = 8 * 2**30


def require_room(n_rows: int, n_terms: int) -> None:
    if 8 * n_terms * n_rows > MAX_DESIGN_BYTES:
        raise GtorchError(
            f"A design matrix of {n_rows:,} people by {n_terms:,} terms is over the limit of "
            f"{MAX_DESIGN_BYTES / 2**30:g} GiB. Use fewer covariates, or factors with fewer levels."
        )


def require_few_terms(n_terms: float, limit: int = MAX_FORMULA_TERMS) -> None:
    if n_terms > limit:
        raise GtorchError(
            f"The formula makes more than {MAX_FORMULA_TERMS:,} terms, which is the limit. Cross fewer covariates, "
            "or factors with fewer levels."
        )
