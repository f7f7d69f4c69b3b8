"""The polyhedron A x ≤ b that a method conditions on, in the user's units."""

from typing import Any

import numpy as np
import xarray as xr

from gtorch.arraytypes import Floats, Integers
from gtorch.labelled import labelled, labels
from gtorch.likelihood.numerics import to_array
from gtorch.regression.diagnostics import status_names
from gtorch.regression.model import FittedRegression
from gtorch.regression.working.units import UserUnits, parameters_in_models
from gtorch.selective.intervals import Intervals
from gtorch.selective.method import Constraints


def polyhedron_dataset(regression: FittedRegression, rows: Integers, intervals: Intervals) -> xr.Dataset:
    """Return `A` by (lam, constraint, term), `b` by (lam, constraint), and the `estimate` x by (lam, term).

    Each constraint keeps its slack b − A x, up to a change of units. So it is exact for the coefficients, and
    linearised at the estimate for any other parameter.
    """
    units = UserUnits(regression, parameters_in_models(regression, rows))
    polyhedra = [results[0].polyhedron for results in intervals.results]
    scales_by_name = [{} if polyhedron is None else _constraints(regression, polyhedron) for polyhedron in polyhedra]
    named = {name: None for scales in scales_by_name for name in scales}
    # Listing every term keeps the constraints in the terms' order, and the dimension from being empty in a saved fit.
    constraint_names = list(dict.fromkeys([*units.names, *named]))

    matrix = np.full((len(rows), len(constraint_names), len(units.names)), np.nan)
    bounds = np.full(matrix.shape[:2], np.nan)
    estimate = np.full((len(rows), len(units.names)), np.nan)
    is_term = units.parameters < len(regression.terms)
    for index, (polyhedron, scales) in enumerate(zip(polyhedra, scales_by_name, strict=True)):
        if polyhedron is None:  # nothing was selected, as at λ = 0, or else the fit failed
            estimate[index, is_term] = intervals.numbers["estimate"][index, units.parameters[is_term]]
            continue
        theta = np.zeros(regression.likelihood.layout.size)
        theta[polyhedron.parameters] = polyhedron.estimate
        positions = units.positions(polyhedron.parameters)
        estimate[index, positions] = units.values(theta)[positions]

        scale = np.array(list(scales.values()))
        jacobian = units.jacobian(theta)[np.ix_(positions, positions)]
        converted: Floats = polyhedron.A @ np.linalg.inv(jacobian) / scale[:, None]
        slack = (polyhedron.b - polyhedron.A @ polyhedron.estimate) / scale
        constraints = np.array([constraint_names.index(name) for name in scales], int)
        matrix[index, constraints[:, None], positions] = converted + 0.0  # which turns −0 into 0
        bounds[index, constraints] = converted @ estimate[index, positions] + slack

    variables: dict[str, Any] = {
        "A": (("lam", "constraint", "term"), matrix),
        "b": (("lam", "constraint"), bounds),
        "estimate": (("lam", "term"), estimate),
        "status": ("lam", status_names(intervals.status)),
    }
    return labelled(variables, labels(lam=regression.path.lam[rows], constraint=constraint_names, term=units.names))


def _constraints(regression: FittedRegression, polyhedron: Constraints) -> dict[str, float]:
    """Return each constraint's name, and what to divide it by.

    One that keeps a term's sign takes that term's name, and its slack is then the size of the lasso's coefficient in
    the user's units. Any others are numbered.
    """
    is_penalised = to_array(regression.selection.problem.l1)[polyhedron.parameters] > 0
    penalised = polyhedron.parameters[is_penalised]
    if len(penalised) != len(polyhedron.b):
        return {str(number): 1.0 for number in range(len(polyhedron.b))}
    return {regression.terms[term]: float(regression.scaling.scale[term]) for term in penalised}
