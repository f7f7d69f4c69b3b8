"""The polyhedral lemma for a user's polyhedron, with the limits in each contrast's own units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtorch.arraytypes import Floats
from gtorch.errors import GtorchError
from gtorch.selective import polyhedron
from gtorch.selective.standalone.distribution import Bounds
from gtorch.selective.standalone.inputs import read_bounds, read_by_term, read_normal_estimate

# A constraint may be broken by this share of the size of its terms, which allows for the rounding of A and b.
SLACK_TOLERANCE = 1e-9
# A constraint that is independent of a contrast sets no limit. A smaller correlation than this is rounding error.
LEAST_CORRELATION = 1e-13


def polyhedral_limits(
    A: ArrayLike,
    b: ArrayLike,
    estimate: ArrayLike | Mapping[Any, float],
    covariance: ArrayLike,
    contrasts: ArrayLike | Mapping[Any, float] | None = None,
) -> Bounds:
    """Return the limits to which the event A x ≤ b truncates each contrast ηᵀx of a normal estimate x.

    This is the polyhedral lemma of Lee, Sun, Sun and Taylor (2016). With Σ for the covariance, let c = Σ η / (ηᵀ Σ η).
    Then z = x − c ηᵀx is independent of ηᵀx. Given z and the event, ηᵀx is normal, and truncated to lie between

        V⁻ = max (b − A z)ⱼ / (A c)ⱼ over (A c)ⱼ < 0,   V⁺ = min (b − A z)ⱼ / (A c)ⱼ over (A c)ⱼ > 0.

    Arguments with labels (pandas, xarray or a dictionary) are aligned with the estimate's. Others go by position.

    Parameters
    ----------
    A : array
        The constraints, as `(constraint, term)`.
    b : array
        Their bounds, as `(constraint)`.
    estimate : array
        The observed x, as `(term)`. It must lie in the polyhedron.
    covariance : array
        Σ, as `(term, term)`. It is taken as known.
    contrasts : array, optional
        One η, or several as `(contrast, term)`. A term that labelled contrasts leave out has the weight 0. By default
        there is one contrast for each term.

    Returns
    -------
    lower, upper : float or numpy.ndarray
        V⁻ and V⁺ in the units of ηᵀx, as a named tuple. A limit that no constraint sets is infinite.

    Examples
    --------
    The first of two estimates is reported because it is the larger, so x₂ − x₁ ≤ 0:

    >>> lower, upper = gtorch.selective.polyhedral_limits([[-1, 1]], [0], [2.5, 1.0], np.eye(2), [1, 0])
    >>> print(lower, upper)
    1.0 inf
    """
    normal = read_normal_estimate(estimate, covariance)
    constraints = np.atleast_2d(read_by_term("A", A, normal.terms))
    slack = _slack(constraints, read_bounds(b, A, len(constraints)), normal.estimate)
    weights = np.eye(len(normal.terms))
    if contrasts is not None:
        weights = read_by_term("contrasts", contrasts, normal.terms, default=0.0)
    if not weights.any(-1).all():
        raise GtorchError("A contrast has only zeros. Each needs a weight that is not 0.")

    constraint_sd = np.sqrt((constraints @ normal.covariance * constraints).sum(-1))
    origin = np.zeros(len(normal.terms))
    limits = []
    for contrast in np.atleast_2d(weights):
        covariances = normal.covariance @ contrast
        sd = np.sqrt(contrast @ covariances)
        matters = np.abs(constraints @ covariances) > LEAST_CORRELATION * constraint_sd * sd
        about_estimate = polyhedron.Polyhedron(constraints[matters], slack[matters])
        in_standard_errors = polyhedron.polyhedral_limits(about_estimate, origin, normal.covariance, contrast[None])
        limits.append(contrast @ normal.estimate + sd * in_standard_errors[0, 0])
    lower, upper = np.reshape(limits, (*weights.shape[:-1], 2)).T
    return Bounds(lower, upper)


def _slack(constraints: Floats, bounds: Floats, estimate: Floats) -> Floats:
    """Return b − A x, having checked that the estimate x lies in the polyhedron."""
    slack = bounds - constraints @ estimate
    is_broken = slack < -SLACK_TOLERANCE * (np.abs(constraints) @ np.abs(estimate))
    if is_broken.any():
        row = is_broken.argmax()
        raise GtorchError(
            f"The estimate is outside the polyhedron A x ≤ b. It breaks {is_broken.sum()} of the {len(slack)} "
            f"constraints: in row {row}, counting from 0, A x is {constraints[row] @ estimate:.10g} and b is "
            f"{bounds[row]:.10g}. The polyhedron must describe the selection that was observed."
        )
    return slack.clip(min=0)
