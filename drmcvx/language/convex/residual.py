"""Every type of cvxpy constraint as one function, its signed residual.

An equality holds where its residual is zero. Any other constraint holds where its residual is at most zero,
and that residual is convex. So all constraints can be checked, and linearized, in the same way.
"""

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones

from drmcvx.utils.exceptions import DRMError

MAX_DENOMINATOR = 2**48
"""cvxpy rounds the exponents of a geometric mean to fractions. With this denominator they lose nothing."""


def build_residual(constraint: cp.Constraint) -> cp.Expression:
    """Return the expression that is <= 0 (or == 0, for an equality) exactly where `constraint` holds."""
    if isinstance(constraint, cones.Equality | cones.Zero | cones.Inequality | cones.NonPos):
        return constraint.expr
    if isinstance(constraint, cones.NonNeg):
        return -constraint.expr
    if isinstance(constraint, cones.PSD):
        return cp.lambda_max(-(constraint.expr + constraint.expr.T) / 2)
    if isinstance(constraint, cones.SOC):
        bound, vectors = constraint.args
        if vectors.ndim > 1:
            return cp.norm(vectors, 2, axis=constraint.axis) - bound
        return cp.norm(vectors, 2) - bound
    if isinstance(constraint, cones.ExpCone):  # y exp(x / y) <= z says that x + y log(y / z) <= 0.
        return constraint.x + cp.rel_entr(constraint.y, constraint.z)
    if isinstance(constraint, cones.PowCone3D):
        x, y, z, power = (cp.vec(part, order="F") for part in (*constraint.args[:3], constraint.alpha))
        return _build_power_cone_residual(cp.vstack([x, y]), np.vstack([power.value, 1 - power.value]), z)
    if isinstance(constraint, cones.PowConeND):
        return _build_general_power_cone_residual(constraint)
    raise DRMError(
        f"A {type(constraint).__name__} constraint is not supported.",
        remedy="Write it with <= and cvxpy's atoms.",
    )


def _build_general_power_cone_residual(constraint: cones.PowConeND) -> cp.Expression:
    """Return the residual of power cones of any dimension, once they are arranged with one in each column."""
    bases, z = constraint.args[:2]
    powers = constraint.alpha.value
    if constraint.axis == 1:
        bases = bases.T
        powers = powers.T
    shape = (-1, z.size)
    return _build_power_cone_residual(
        cp.reshape(bases, shape, order="F"), np.reshape(powers, shape, order="F"), cp.vec(z, order="F")
    )


def _build_power_cone_residual(bases: cp.Expression, powers: np.ndarray, z: cp.Expression) -> cp.Expression:
    """Return ``|z[j]| - prod_i bases[i, j] ** powers[i, j]`` for each column j."""
    means = [cp.geo_mean(bases[:, j], list(powers[:, j]), max_denom=MAX_DENOMINATOR) for j in range(z.size)]
    return cp.abs(z) - cp.hstack(means)
