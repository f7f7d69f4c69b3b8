"""Solving very many lasso problems that share a few Hessians, by Peaceman-Rachford splitting.

With adaptive weights each point of a line has its own linear term and weights, but each λ has just one Hessian H. The
maximum of bᵀθ − θᵀHθ/2 − Σ w|θ| is the soft threshold, at w/ρ, of the fixed point of

    v ← (ρ − H)(ρ + H)⁻¹ (v − 2 clip(v, ±w/ρ)) + 2(ρ + H)⁻¹ b.

So a step is one product of matrices for all of the points, where pivoting would factorise a matrix for each. If ρ is
the geometric mean of H's extreme eigenvalues, whose ratio is κ, each step shrinks the error by (√κ − 1)/(√κ + 1).
"""

from dataclasses import dataclass

import numpy as np

from gtorch.arraytypes import Floats

# The share of the starting error that may be left. Bisection resolves much less than this.
ERROR_LEFT = 1e-5
# The most steps for each parameter. Past about this, pivoting is quicker.
MAX_STEPS_PER_PARAMETER = 10
# The steps are cheapest on arrays that stay in the processor's cache.
MAX_BATCH_NUMBERS = 2**15


@dataclass(frozen=True)
class Splitting:
    """The iteration for each λ's Hessian, in coordinates θ · `scale` that give it a unit diagonal.

    `scale` is `(lam, 1, parameter)`, `rho` is `(lam, 1, 1)`, `n_steps` is `(lam, 1, 1)`, and the matrices are
    `(lam, parameter, parameter)`: `resolvent` is (ρ + H)⁻¹ and `reflection` is (ρ − H)(ρ + H)⁻¹.
    """

    scale: Floats
    rho: Floats
    resolvent: Floats
    reflection: Floats
    n_steps: Floats

    @classmethod
    def of(cls, hessian: Floats) -> "Splitting | None":
        """Return the iteration for these positive definite matrices, or None if it would converge too slowly."""
        identity = np.eye(hessian.shape[1])
        scale = np.sqrt(np.diagonal(hessian, axis1=1, axis2=2))[:, None]
        scaled = hessian / (scale * scale.mT)
        roots = np.sqrt(np.linalg.eigvalsh(scaled).clip(min=1e-12))
        least = roots[:, :1, None]
        greatest = roots[:, -1:, None]
        rate = ((greatest - least) / (greatest + least)).clip(min=ERROR_LEFT)
        n_steps = np.ceil(np.log(ERROR_LEFT) / np.log(rate))
        if n_steps.mean() > MAX_STEPS_PER_PARAMETER * len(identity):
            return None
        rho = least * greatest
        resolvent = np.linalg.inv(scaled + rho * identity)
        return cls(scale, rho, resolvent, 2 * rho * resolvent - identity, n_steps)

    def solve(self, linear_term: Floats, weights: Floats, start: Floats, gradient: Floats) -> Floats:
        """Return the maxima. The smooth part has this `gradient` at `start`. All are `(lam, point, parameter)`."""
        threshold = weights / (self.scale * self.rho)
        offset = 2 * (linear_term / self.scale) @ self.resolvent
        state = start * self.scale + gradient / (self.scale * self.rho)

        batch_size = max(1, MAX_BATCH_NUMBERS // state[0].size)
        for first in range(0, len(state), batch_size):
            batch = slice(first, first + batch_size)
            upper = threshold[batch]
            lower = -upper
            current = state[batch]  # a view, which the steps write to
            reflected = np.empty_like(current)
            for _ in range(int(self.n_steps[batch].max())):
                np.minimum(current, upper, out=reflected)
                np.maximum(reflected, lower, out=reflected)
                reflected *= -2
                reflected += current
                np.matmul(reflected, self.reflection[batch], out=current)
                current += offset[batch]
        return np.asarray((state - state.clip(-threshold, threshold)) / self.scale)
