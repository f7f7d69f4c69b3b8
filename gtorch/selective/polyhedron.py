"""The polyhedral lemma, and the polyhedron that the lasso's signs give.

At a fixed λ, the event that the lasso selects certain terms with certain signs is a polyhedron {x : A x ≤ b} in the
estimate x. Take x ~ N(μ, Σ) and a contrast ηᵀx with the standard error σ. Moving x along c = Σ η / σ changes ηᵀx by σ
for each unit, and leaves alone the part of x that is independent of ηᵀx. The point x + t c is in the polyhedron when

    t (A c)ⱼ ≤ (b − A x)ⱼ   for every constraint j,

which is an interval of t. So given the selection and that independent part, ηᵀx is a normal variable truncated to an
interval. This is the polyhedral lemma of Lee, Sun, Sun and Taylor (2016).
"""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Flags, Floats


@dataclass(frozen=True)
class Polyhedron:
    """The set {x : A x ≤ b}. `A` is `(constraint, parameter)`, and `b` is `(constraint)`."""

    A: Floats
    b: Floats


def sign_polyhedron(lasso: Floats, estimate: Floats, jacobian: Floats, is_penalised: Flags) -> Polyhedron:
    """Return the estimates x at which every penalised coefficient of the lasso would keep its sign.

    While the signs s stay the same, the KKT conditions make the lasso's solution affine in x: it is
    `lasso` + J (x − `estimate`), where J is the `jacobian`. Asking that s times this be positive gives

        A = −diag(s) J,   b = diag(s) (`lasso` − J `estimate`).

    All of the arguments are on the selected model's parameters. The constraints that keep the other terms out are
    left off, since they involve only a part of the data that is independent of x.
    """
    signs = np.sign(lasso[is_penalised])
    slopes = jacobian[is_penalised]
    return Polyhedron(A=-signs[:, None] * slopes, b=signs * (lasso[is_penalised] - slopes @ estimate))


def sign_polyhedra(lasso: Floats, estimate: Floats, jacobian: Floats, is_penalised: Flags) -> Polyhedron:
    """Return `sign_polyhedron` for each row of the arguments, with a constraint for every parameter.

    One that is not penalised, or not in the row's model, has the constraint 0 ≤ 0.
    """
    signs = np.sign(lasso) * is_penalised
    return Polyhedron(A=-signs[..., None] * jacobian, b=signs * (lasso - (jacobian @ estimate[..., None])[..., 0]))


def polyhedral_limits(polyhedron: Polyhedron, estimate: Floats, covariance: Floats, contrasts: Floats) -> Floats:
    """Return each contrast's truncation limits by the polyhedral lemma, as a truncation set `(contrast, 1, 2)`.

    The limits are in standard errors from the contrast's observed value:

        lower = max (b − A x)ⱼ / (A c)ⱼ over (A c)ⱼ < 0,   upper = min (b − A x)ⱼ / (A c)ⱼ over (A c)ⱼ > 0.

    `estimate` is x, which lies in the polyhedron. `contrasts` holds each η, as `(contrast, parameter)`. For many
    polyhedra at once, give them, the estimates and the covariances a first axis.
    """
    covariances = contrasts @ covariance
    sd = np.sqrt((covariances * contrasts).sum(-1))
    directions = covariances / sd[..., None]

    slack = polyhedron.b - (polyhedron.A @ estimate[..., None])[..., 0]
    approach = directions @ polyhedron.A.swapaxes(-1, -2)  # A c, as (contrast, constraint)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = slack[..., None, :] / approach
    lower = np.where(approach < 0, distance, -np.inf).max(-1, initial=-np.inf)
    upper = np.where(approach > 0, distance, np.inf).min(-1, initial=np.inf)
    return np.stack([lower, upper], -1)[..., None, :]
