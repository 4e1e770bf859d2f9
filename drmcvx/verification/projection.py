"""Projection of an estimate on the set that satisfies a hypothesis.

A violation divided by its gradient norm is not a reliable distance: the gradient may be very large, as near a
pole, or very small, and constraints that are each nearly satisfied may intersect far away. So the distance is
measured to a feasible point.

Distances are in standard errors: the step ``metric @ u`` in a working theta has the norm of u.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.linear_constraints import LinearConstraints, compute_null_space, solve_least_distance
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.utils.linear_algebra import solve_least_squares

STEP_TOLERANCE = 1e-9
"""The cutting-plane iteration has converged when its step is below this, in standard errors."""

MAX_ITERATIONS = 200
"""Enough for a root of multiplicity 10, where each iteration reduces the distance by only a tenth."""


class Projection(NamedTuple):
    """A working theta that satisfies the hypothesis, and its distance in standard errors."""

    point: np.ndarray
    distance: float


def project_on_null(fit: FitRecord, theta: np.ndarray, metric: np.ndarray) -> Projection:
    """Return the nearest point found to a working `theta` that satisfies the hypothesis of `fit`.

    The estimate of `fit` is feasible, and is returned if no nearer point is found.
    """
    best = Projection(fit.solution.state.theta, _compute_distance(fit.solution.state.theta, theta, metric))
    with np.errstate(all="ignore"):
        point = _find_feasible_point(fit, theta, metric)
    if point is not None and _compute_distance(point, theta, metric) < best.distance:
        return Projection(point, _compute_distance(point, theta, metric))
    return best


def _compute_distance(first: np.ndarray, second: np.ndarray, metric: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(np.linalg.solve(metric, first - second))))


def _find_feasible_point(fit: FitRecord, theta: np.ndarray, metric: np.ndarray) -> np.ndarray | None:
    """Return a point near `theta` that satisfies the hypothesis, or None if none is found."""
    hypothesis = fit.hypothesis
    region = fit.model.region(hypothesis)
    point = _project_on_polyhedron(region, theta, metric)
    if point is None:
        return None
    if hypothesis.nonlinear is not None:
        return ConstraintSurface(
            hypothesis.nonlinear, fit.model.coordinates.transform, region, metric
        ).restore(point)
    if hypothesis.convex:
        return _project_on_convex_set(fit, theta, metric, start=point)
    return point


def _project_on_polyhedron(
    region: LinearConstraints, theta: np.ndarray, metric: np.ndarray
) -> np.ndarray | None:
    """Project `theta` on `region`. Return None if roundoff error makes `region` infeasible."""
    normals = region.A_eq @ metric
    if len(normals):
        theta = theta + metric @ solve_least_squares(normals, region.b_eq - region.A_eq @ theta, rcond=1e-15)
    tangents = metric @ compute_null_space(normals)
    step, _ = solve_least_distance(region.A_ineq @ tangents, -region.compute_slack(theta))
    return None if step is None else theta + tangents @ step


def _project_on_convex_set(
    fit: FitRecord, theta: np.ndarray, metric: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """Project `theta` by cutting planes: add a tangent plane for each constraint that an iterate violates."""
    model = fit.model
    to_beta = map_rows_to_theta(np.eye(model.parameters.size), model.coordinates.transform)
    inequalities = fit.hypothesis.inequalities
    point = start
    for _ in range(MAX_ITERATIONS):
        beta = to_beta @ point
        # NaN counts as a violation.
        violated = [
            convex_constraint
            for convex_constraint in fit.hypothesis.convex
            if not convex_constraint.violation(beta) <= 0
        ]
        if not violated:
            return point
        for constraint in violated:
            cuts = [planes.rows for planes in constraint.iter_tangent_planes(beta)]
            if not cuts:
                return None
            inequalities = sum(cuts, inequalities)
        next_iterate = _project_on_polyhedron(
            model.region(replace(fit.hypothesis, inequalities=inequalities)), theta, metric
        )
        if next_iterate is None or _compute_distance(next_iterate, point, metric) < STEP_TOLERANCE:
            return next_iterate
        point = next_iterate
    return None
