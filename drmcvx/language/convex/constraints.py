"""A convex cvxpy constraint on beta, and the tangent planes that contain its feasible set.

The constraint is ``f(beta) <= 0`` for a convex f, its residual. For a subgradient g of f at any point x,

    f(beta) >= f(x) + g'(beta - x),

so every feasible beta satisfies the linear inequality ``f(x) + g'(beta - x) <= 0``. A bound on the likelihood
over such half-spaces is therefore a bound over the set, which certifies a fit under the constraint.

g is computed by finite differences with an error bound (see finite_differences.py), because cvxpy's gradients
are sometimes wrong. Differences give no subgradient at a kink, so there the plane is taken at a nearby point.

Distances are relative to each entry's *scale*: the change in that entry of beta for a unit change of the
working beta, which is well scaled. So nothing here depends on the units of the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
from cvxpy import constraints as cones
from cvxpy.atoms.affine.add_expr import AddExpression

from drmcvx.language.convex.expression import StackedBetaExpression, substitute, try_solve
from drmcvx.language.convex.finite_differences import JacobianEstimate, estimate_jacobian
from drmcvx.language.convex.residual import build_residual
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import ESTIMATE, Quantity
from drmcvx.utils.exceptions import DRMError, suppress_warnings

MAX_DIFFERENCE_STEP = 1e-4
"""The longest scaled step of a finite difference. Near a kink it is a tenth of the offset instead."""

KINK_OFFSETS = tuple(np.geomspace(1e-8, 1e-3, 6))
"""The scaled distances from a kink at which to try a tangent plane. The smallest that succeeds is used."""

DIRECTION_JITTER = 2e-3
"""The scaled size of a random perturbation of a direction, which is often parallel to a kink. A larger one
would dominate the direction where the feasible set is thin.
"""

PARTIAL_KINK_OFFSET = 1e-5
"""The scaled offset of the entries at a kink, when the other entries are fixed."""

TANGENCY_TOLERANCE = 1e-13
"""A plane within this scaled distance of a point is tangent there, to the solver's accuracy."""

ACCURACY_EXPONENT = 0.42
"""A gradient needs a relative error below eps to this power, since the gap depends on the squared error."""

MAX_RELATIVE_ERROR = 1e-3
"""A gradient with a larger relative error is never used."""

MAX_VERIFICATION_ERROR = 1e-4
"""Finite differences with this relative error are accurate enough to verify cvxpy's gradient."""

DOMAIN_TOLERANCE = 1e-13
"""The distance by which roundoff may put a solution outside the domain."""

DOMAIN_STEP_FACTORS = (0.0, *np.geomspace(1e-4, 1e2, 7))
"""The relative step lengths that are tried, in ascending order, to move a point into the domain."""

_HAS_EXTENDED_PRECISION = np.finfo(np.longdouble).eps < np.finfo(np.float64).eps
"""False on Windows and Apple silicon, where long double is a distinct type with the 64 bits of a double."""


@dataclass(frozen=True, eq=False)
class TangentPlanes:
    """Half-spaces, tangent at `point`, that contain a convex set up to the error in their gradients:

    rows.matrix @ beta >= rows.rhs - doubt @ |beta - point|
    """

    rows: ConstraintRows
    gradient_error: np.ndarray
    point: np.ndarray


class ConvexConstraint(StackedBetaExpression):
    """A convex cvxpy constraint, as ``residual == 0`` or ``residual <= 0``.

    Attributes
    ----------
    residual : cvxpy expression
        A function of `beta`, which may have several entries.
    equality : bool
        Whether the constraint is ``residual == 0``.
    implied : list of cvxpy constraints
        The domains of its atoms, in the user's variables. For example, inv_pos(x) also says that x >= 0.
    """

    def __init__(self, constraint: cp.Constraint, parameters: Parameters, quantities: list[Quantity]) -> None:
        super().__init__(constraint, parameters, quantities)
        if self.referenced_quantities and not build_residual(self.node).is_affine():
            raise DRMError(
                f"{self.name} is not linear in {self.referenced_quantities[0]}.",
                remedy="Multiply it out, or use " + ESTIMATE + ".",
            )
        if not self.node.is_dcp():
            raise DRMError(
                f"The constraint {self.name} is not convex by cvxpy's rules (DCP).",
                remedy="State a nonlinear equality as text, or with sympy and model.symbols.",
            )
        self.equality = isinstance(self.node, cones.Equality | cones.Zero)
        self.residual = build_residual(self.node)
        domains = [part for argument in constraint.args for part in argument.domain]
        self.implied = [part for part in domains if part.variables() and part.is_dcp()]

        term_scales = np.hypot.reduce(np.abs(parameters.transform), axis=1)
        self._scales = np.tile(term_scales, parameters.m)
        # The entries of the latest beta in which `residual` is not differentiable.
        self._at_kink = np.zeros(len(self._scales), dtype=bool)
        self._rng = np.random.default_rng(0)
        self._domain_residuals = [
            build_residual(part)
            for part in self.residual.domain
            if part.variables() and not isinstance(part, cones.Equality)
        ]
        if not self.residual.is_affine():
            self.check_consistency(self.residual, self._domain_point)

    def substitute_beta(self, beta: cp.Expression) -> cp.Constraint:
        """Return the constraint with the expression `beta` in place of the stacked beta."""
        return substitute(self.node, {id(self.beta): beta})

    def violation(self, beta: np.ndarray) -> float:
        """Return the maximum violation at `beta`, or NaN outside the constraint's domain."""
        point = self._move_into_domain(beta, DOMAIN_TOLERANCE)
        return float(np.max(self._evaluate_residual(point), initial=0.0))

    def iter_tangent_planes(
        self, beta: np.ndarray, towards: np.ndarray | float = 0.0
    ) -> Iterator[TangentPlanes]:
        """Yield a tangent plane for each entry of `residual`, at `beta` or the nearest point that has one.

        If `towards` gives a direction, the planes are taken a little way along it. That chooses a side of a
        kink. An entry that is clearly inactive may get no plane.
        """
        scales = np.maximum(self._scales, np.abs(beta))
        if np.any(towards):
            unit_direction = towards / np.abs(towards / scales).max()
            jitter = DIRECTION_JITTER
            offsets = KINK_OFFSETS
            planes = self._compute_planes_across_kink(beta, unit_direction, scales)
            if planes is not None:
                yield planes
        else:
            unit_direction = np.zeros(len(beta))
            jitter = 1.0
            offsets = (0.0, *KINK_OFFSETS)

        is_pending = np.ones(self.residual.size, dtype=bool)
        for offset in offsets:
            direction = unit_direction + self._rng.uniform(-1, 1, len(beta)) * scales * jitter
            point = self._move_into_domain(beta + offset * direction, distance=max(offset, DOMAIN_TOLERANCE))
            point = point.astype(self._precision)
            value = self._evaluate_residual(point)
            step = offset / 10 if offset > 0 else MAX_DIFFERENCE_STEP
            jacobian, error_bound = self._compute_jacobian(point, scales, step)
            norms = np.abs(jacobian) @ scales
            error = error_bound @ scales

            if offset == 0:
                self._at_kink = np.any(error_bound * scales > MAX_RELATIVE_ERROR * norms[:, None], axis=0)

            tolerance = MAX_RELATIVE_ERROR if offset == offsets[-1] else self._epsilon**ACCURACY_EXPONENT
            is_accurate = is_pending & (error < tolerance * norms)
            if is_accurate.any():
                matrix = -jacobian[is_accurate].astype(float)
                rhs = (value - jacobian @ point)[is_accurate].astype(float)
                rows = ConstraintRows(matrix, rhs, (self.name,) * len(rhs))
                yield TangentPlanes(rows, error_bound[is_accurate], point.astype(float))

            is_inactive = value < -MAX_RELATIVE_ERROR * (norms + error)
            is_constant_and_feasible = (value <= 0) & (norms == 0) & np.isfinite(error)
            is_pending &= ~(is_accurate | is_inactive | is_constant_and_feasible)
            if not is_pending.any():
                return

    def _compute_planes_across_kink(
        self, beta: np.ndarray, unit_direction: np.ndarray, scales: np.ndarray
    ) -> TangentPlanes | None:
        """Return planes from a point that offsets only the entries at a kink, if they are tangent at `beta`.

        They are if the kink is the apex of a cone, as for the groups that a lasso sets to zero. The offset
        can then be large, which makes the gradients accurate, and the other entries keep their gradients at
        `beta`.
        """
        kink_direction = np.where(self._at_kink, unit_direction, 0.0)
        if self._at_kink.all() or not kink_direction.any():
            return None
        direction = kink_direction / np.abs(kink_direction / scales).max()
        direction *= 1 + DIRECTION_JITTER * self._rng.uniform(-1, 1, len(beta))
        point = (beta + PARTIAL_KINK_OFFSET * direction).astype(self._precision)
        value = self._evaluate_residual(point)
        jacobian, error_bound = self._compute_jacobian(point, scales, PARTIAL_KINK_OFFSET / 10)
        norms = np.abs(jacobian) @ scales
        plane_value = value + jacobian @ (beta - point)
        tangency_gap = self._evaluate_residual(beta.astype(self._precision)) - plane_value
        is_accurate = error_bound @ scales < self._epsilon**ACCURACY_EXPONENT * norms
        if not np.all(is_accurate & (tangency_gap <= TANGENCY_TOLERANCE * norms)):
            return None
        rhs = (value - jacobian @ point).astype(float)
        rows = ConstraintRows(-jacobian.astype(float), rhs, (self.name,) * len(rhs))
        return TangentPlanes(rows, error_bound, point.astype(float))

    def _compute_jacobian(self, point: np.ndarray, scales: np.ndarray, step: float) -> JacobianEstimate:
        """Return the Jacobian of `residual` at `point`, by differences of scaled length at most `step`.

        Near a kink, cvxpy's gradient is more precise than differences of doubles. Its errors are gross, so it
        is used wherever the differences verify it.
        """
        terms = self.residual.args if isinstance(self.residual, AddExpression) else [self.residual]
        roundoff_error = self._epsilon * sum(np.abs(self.evaluate_at(term, point)) for term in terms)
        jacobian, error_bound = estimate_jacobian(
            self._evaluate_residual, point, scales * step, roundoff_error
        )
        if self._precision is np.float64:
            gradient = self._compute_cvxpy_gradient(point)
            norms = np.abs(jacobian) @ scales
            error = error_bound @ scales
            gradient_roundoff = self._epsilon**0.75 * norms  # It may have lost a quarter of its digits.
            is_consistent = np.abs(gradient - jacobian) @ scales <= error + gradient_roundoff
            is_verified = is_consistent & (error < MAX_VERIFICATION_ERROR * norms)
            jacobian[is_verified] = gradient[is_verified]
            error_bound[is_verified] = 0.0
        return JacobianEstimate(jacobian, error_bound)

    def _compute_cvxpy_gradient(self, point: np.ndarray) -> np.ndarray:
        """Return cvxpy's Jacobian of `residual`, with shape (entries, len(point)), or NaN if it has none."""
        shape = (self.residual.size, len(point))
        self.beta.value = point
        try:
            with suppress_warnings(), np.errstate(all="ignore"):
                gradient = self.residual.grad[self.beta]
            dense = gradient.toarray() if hasattr(gradient, "toarray") else gradient
            return np.broadcast_to(np.reshape(dense, (len(point), -1)).T, shape).astype(float)
        except Exception:  # Many atoms have no gradient, or fail on a shape that they do not expect.
            return np.full(shape, np.nan)

    def _evaluate_residual(self, beta: np.ndarray) -> np.ndarray:
        """Return `residual`, or NaN outside its domain. There, cvxpy's values need not be convex."""
        if all(np.all(self.evaluate_at(residual, beta) <= 0) for residual in self._domain_residuals):
            return self.evaluate_at(self.residual, beta)
        return np.full(self.residual.size, np.nan)

    def _move_into_domain(self, beta: np.ndarray, distance: float) -> np.ndarray:
        """Return `beta` or, if it is just outside the domain, a point about `distance` further in."""
        if self._interior_point is None:
            return beta
        for factor in DOMAIN_STEP_FACTORS:
            point = beta + factor * distance * (self._interior_point - beta)
            if np.isfinite(self._evaluate_residual(point)).all():
                return point
        return beta

    @cached_property
    def _interior_point(self) -> np.ndarray | None:
        """A beta well inside the domain of `residual`. It is None if no boundary or no such beta is found."""
        boundaries = [residual for residual in self._domain_residuals if residual.is_convex()]
        if not boundaries:
            return None
        margin = cp.Variable()
        constraints = [boundary + margin <= 0 for boundary in boundaries]
        if not try_solve(cp.Problem(cp.Maximize(margin), [margin <= 1, *constraints])):
            return None
        return np.array(self.beta.value)

    @property
    def _domain_point(self) -> np.ndarray:
        """A beta at which `residual` should be defined, for testing cvxpy's evaluation of it."""
        return self.probe_point if self._interior_point is None else self._interior_point

    @cached_property
    def _precision(self) -> type[np.floating]:
        """The widest float type that the atoms preserve. More digits allow a plane nearer to a kink."""
        if not _HAS_EXTENDED_PRECISION:
            return np.float64
        beta = self._domain_point
        try:
            is_consistent = np.allclose(
                self._evaluate_residual(beta.astype(np.longdouble)), self._evaluate_residual(beta)
            )
        except Exception:  # LAPACK and SciPy's special functions, for example, take doubles only.
            is_consistent = False
        return np.longdouble if is_consistent else np.float64

    @property
    def _epsilon(self) -> np.floating:
        return np.finfo(self._precision).eps
