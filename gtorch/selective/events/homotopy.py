"""Following the lasso on a quadratic as its linear term is tilted, breakpoint by breakpoint.

The state is the Hessian swept on the active set. A term entering or leaving is a rank-one change to it, so all
lines at one λ share one matrix and keep only their own changes.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtorch.arraytypes import Flags, Floats, Integers

FLOOR = 0.05  # for the curvature of terms outside the model, where the likelihood's own is not positive
SMALL = 32
CHUNK = 2**16  # lines × parameters followed together


@dataclass(frozen=True)
class Expansions:
    """ℓ to second order about each λ's fit, in coordinates scaled by `unit` to a Hessian with a unit diagonal.

    `swept` is `(lam, parameter, parameter)`, `loglik` is `(lam)`, and the rest are `(lam, parameter)`.
    """

    swept: Floats
    unit: Floats
    theta: Floats
    score: Floats
    active: Flags
    l1: Floats
    l2: Floats
    loglik: Floats

    @classmethod
    def of(
        cls, information: Floats, theta: Floats, score: Floats, l1: Floats, l2: Floats, loglik: Floats
    ) -> "Expansions":
        active = (theta != 0) | (l1 == 0)
        diagonal = np.abs(np.diagonal(information, axis1=1, axis2=2) + l2)
        unit = np.sqrt(np.maximum(diagonal, 1e-3 * np.median(diagonal, axis=1, keepdims=True)))
        hessian = (information + l2[:, None] * np.eye(l2.shape[1])) / (unit[:, None] * unit[..., None])
        swept = _sweep_all(hessian, active)
        return cls(swept, unit, theta * unit, score / unit, active, l1 / unit, l2 / unit**2, loglik)


def floored(matrix: Floats, floor: float) -> Floats:
    """The matrix if it is safely positive definite. If not, its eigenvalues' sizes, raised to the floor."""
    try:
        np.linalg.cholesky(matrix - 1e-8 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    return matrix


def _sweep_all(hessian: Floats, active: Flags) -> Floats:
    """Small matrices that need no repair are swept in one go."""
    identity, both = np.eye(active.shape[1]), active[:, None] & active[..., None]
    if len(identity) <= SMALL:
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(hessian - 1e-8 * identity)
            inverse = np.linalg.inv(np.where(both, hessian, identity)) * both
            slopes = inverse @ hessian * ~active[:, None]
            return (hessian - hessian @ slopes) * ~(active[:, None] | active[..., None]) + slopes + slopes.mT - inverse
    return np.stack([_sweep(matrix, kept) for matrix, kept in zip(hessian, active, strict=True)])


def _sweep(hessian: Floats, active: Flags) -> Floats:
    """At an optimum the active block is positive definite. Only what is left over may need repair."""
    inside, outside = np.flatnonzero(active)[:, None], np.flatnonzero(~active)[:, None]
    inverse = np.linalg.inv(floored(hessian[inside, inside.T], 1e-8))
    slopes = inverse @ hessian[inside, outside.T]
    swept = np.empty_like(hessian)
    swept[inside, inside.T], swept[inside, outside.T], swept[outside, inside.T] = -inverse, slopes, slopes.T
    swept[outside, outside.T] = floored(hessian[outside, outside.T] - hessian[outside, inside.T] @ slopes, FLOOR)
    return swept


@dataclass(frozen=True)
class Segments:
    """Stretches of the lines on which the model is constant, sorted by `line` and then `start`.

    `loglik` `(segment, 3)` holds the tilted log-likelihood's coefficients of 1, t and t². `size` counts the
    model's parameters, and `hit` says whether it is a wanted one.
    """

    line: Integers
    start: Floats
    loglik: Floats
    size: Integers
    hit: Flags


def follow(at: Expansions, row: Integers, tilt: Floats, reach: Floats, required: Flags, allowed: Flags) -> Segments:
    """Add t·tiltᵀθ to the expansion `row`, for t from 0 to `reach`; each argument has one entry per line.

    A model is wanted if it has all `required` parameters, and only `allowed` ones.
    """
    step, parts = max(1, CHUNK // tilt.shape[1]), []
    for first in range(0, len(row), step):
        lines = np.arange(first, min(first + step, len(row)))
        parts += _follow(at, lines, row[lines], tilt[lines], reach[lines], required[lines], allowed[lines])
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Segments(*(column[order] for column in columns))


def _follow(
    at: Expansions, line: Integers, row: Integers, tilt: Floats, reach: Floats, required: Flags, allowed: Flags
) -> list[tuple[np.ndarray, ...]]:
    tilt, active, l1, l2 = tilt / at.unit[row], at.active[row], at.l1[row], at.l2[row]
    # An active term's state is its coefficient; an inactive one's is its score, which stays within ±l1.
    state, signs = np.where(active, at.theta[row], at.score[row]), np.sign(at.theta[row])
    velocity, pushed = tilt * ~active, tilt * active
    for lam in np.unique(row):
        own = row == lam
        velocity[own] -= pushed[own] @ at.swept[lam]
    t, loglik = np.zeros(len(row)), at.loglik[row]
    changes, pivots = np.empty((len(row), 8, tilt.shape[1])), np.empty((len(row), 8))
    parts: list[tuple[Any, ...]] = []

    for count in range(100 + 20 * tilt.shape[1]):
        theta, moving = state * active, velocity * active
        slope = (tilt * theta + (l1 * signs + l2 * theta) * moving).sum(-1)
        bend = ((tilt + l2 * moving) * moving).sum(-1) / 2
        polynomial = np.stack([loglik - t * slope + t**2 * bend, slope - 2 * t * bend, bend], -1)
        parts.append((line, t, polynomial, active.sum(-1), ((active | ~required) & (allowed | ~active)).all(-1)))

        heading = (np.abs(velocity) > 1e-12) & (l1 > 0) & (~active | (velocity * signs < 0))
        goal = np.where(active, 0.0, np.copysign(l1, velocity))
        wait = np.divide(goal - state, velocity, out=np.full_like(state, np.inf), where=heading).clip(min=0)
        term, wait = wait.argmin(-1), wait.min(-1)
        going = t + wait < reach
        if not going.any():
            return parts
        if not going.all():
            line, row, tilt, reach, required, allowed, active, l1, l2, state, signs, velocity = (
                values[going]
                for values in (line, row, tilt, reach, required, allowed, active, l1, l2, state, signs, velocity)
            )
            t, loglik, slope, bend, term, wait, changes, pivots = (
                values[going] for values in (t, loglik, slope, bend, term, wait, changes, pivots)
            )
        t, loglik, state = t + wait, loglik + wait * (slope + wait * bend), state + wait[:, None] * velocity

        own = (np.arange(len(row)), term)
        shares = changes[own[0], :count, term] / pivots[:, :count]
        column = at.swept[row, term] - (shares[:, None] @ changes[:, :count])[:, 0]
        column[own] -= 2.0 * active[own] - 2.0 * at.active[row, term]
        entering, pivot = ~active[own], column[own]
        column[own] -= np.where(entering, 1, -1)
        if count == pivots.shape[1]:
            changes, pivots = (np.concatenate([values, values], 1) for values in (changes, pivots))
        changes[:, count], pivots[:, count] = column, pivot
        signs[own] = np.where(entering, np.sign(velocity[own]), signs[own])
        velocity = velocity - column * (velocity[own] / pivot)[:, None]
        state[own], active[own] = np.where(entering, 0.0, l1[own] * signs[own]), entering
    raise np.linalg.LinAlgError("The lasso's path along a line did not end.")
