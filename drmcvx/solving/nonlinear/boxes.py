"""Boxes in the coordinates w, and a bound on the DEL over the subset of the null set that lies in each.

On the null set g = 0, and every inequality has slack >= 0. So for any multipliers y, and any mu >= 0,

    phi <= phi + y' g + mu' slack.

The right side is the Lagrangian. On a box, cuts.py bounds its first term by a quadratic, and taylor.py its
second, so the sum is below a quadratic whose maximum on the box has a closed-form bound.
We choose the multipliers to cancel as much of the gradient as they can. At an optimum they cancel all of
it, and the bound is then in excess by only a multiple of the box's squared width.

In the subscripts of `einsum`, b is a box, e an equation, i an inequality, and j and k are coordinates of w.
"""

from typing import NamedTuple

import numpy as np

from drmcvx.solving.nonlinear.cuts import QuadraticBounds
from drmcvx.solving.nonlinear.reduced_space import RELATIVE_ROUNDOFF, AffineMap, compute_pseudo_inverses
from drmcvx.solving.nonlinear.taylor import TaylorExpansion


class Boxes(NamedTuple):
    """The boxes ``|w - centre| <= half_width``, one per row. On the null set in each, the DEL <= `bounds`."""

    centres: np.ndarray
    half_widths: np.ndarray
    bounds: np.ndarray

    @property
    def box_count(self) -> int:
        return len(self.bounds)

    def select(self, index: np.ndarray) -> Boxes:
        """Return the boxes that `index`, a mask or an array of indices, selects."""
        return Boxes(self.centres[index], self.half_widths[index], self.bounds[index])

    def bisect(self) -> Boxes:
        """Return the two halves of each box, split along its longest side."""
        longest = self.half_widths.argmax(axis=1)
        shifts = np.eye(self.centres.shape[1])[longest] * self.half_widths / 2
        lower = Boxes(self.centres - shifts, self.half_widths - shifts, self.bounds)
        upper = Boxes(self.centres + shifts, self.half_widths - shifts, self.bounds)
        return concatenate_boxes([lower, upper])


def concatenate_boxes(batches: list[Boxes]) -> Boxes:
    """Return the boxes of all `batches`."""
    return Boxes(
        centres=np.concatenate([batch.centres for batch in batches]),
        half_widths=np.concatenate([batch.half_widths for batch in batches]),
        bounds=np.concatenate([batch.bounds for batch in batches]),
    )


def compute_upper_bounds(
    boxes: Boxes, phi: QuadraticBounds, g: TaylorExpansion, slacks: AffineMap
) -> np.ndarray:
    """Return a bound on the DEL over the null set in each box, or minus infinity if the box is infeasible."""
    half_widths = boxes.half_widths
    slack = slacks.compute_range(boxes.centres, half_widths)
    y, mu = _estimate_multipliers(phi.gradient, g.jacobian, slacks.matrix, is_crossing=slack.low < 0)

    # The Lagrangian is at most its value at the centre, plus its maximum increase within the box.
    equality_term = np.einsum("be,be->b", y, g.value)
    roundoff_term = np.einsum("be,be->b", np.abs(y), g.roundoff_error)
    inequality_term = np.einsum("bi,bi->b", mu, slacks.evaluate(boxes.centres) + slacks.roundoff_error)
    gradient = phi.gradient + np.einsum("be,bek->bk", y, g.jacobian) + mu @ slacks.matrix
    negative_hessian = phi.negative_hessian - np.einsum("be,bejk->bjk", y, g.hessian)
    hessian_radius = np.einsum("be,bejk->bjk", np.abs(y), g.hessian_radius)
    quadratic_term = _bound_quadratic(gradient, negative_hessian, hessian_radius, half_widths)
    terms = [phi.value, equality_term, roundoff_term, inequality_term, quadratic_term]
    lagrangian = np.sum(terms, axis=0) + RELATIVE_ROUNDOFF * np.abs(terms).sum(axis=0)

    # On a large box the Taylor remainder of g dominates, and zero multipliers give a tighter bound.
    max_increase = _bound_quadratic(
        phi.gradient, phi.negative_hessian, np.zeros_like(hessian_radius), half_widths
    )
    unconstrained_bound = phi.value + max_increase + RELATIVE_ROUNDOFF * (np.abs(phi.value) + max_increase)

    bounds = np.fmin(
        boxes.bounds, np.fmin(lagrangian, unconstrained_bound)
    )  # fmin ignores a NaN from overflow.
    infeasible = g.excluded | (slack.high < 0).any(axis=1)
    return np.where(infeasible, -np.inf, bounds)


def _bound_quadratic(
    gradient: np.ndarray, negative_hessian: np.ndarray, hessian_radius: np.ndarray, half_widths: np.ndarray
) -> np.ndarray:
    """Return a bound on gradient' d - d' curvature d / 2 + |d|' spread |d| / 2 over each box.

    Scale each side to run from -1 to 1. As 2 |u v| <= u^2 + v^2, each cross term can be bounded by the
    squares, as in Gershgorin's theorem. That leaves a parabola for each side, whose maximum is known.
    """
    linear = np.abs(gradient) * half_widths
    areas = half_widths[:, :, None] * half_widths[:, None, :]
    diagonal = np.diagonal(negative_hessian * areas, axis1=1, axis2=2)
    off_diagonal = np.abs(negative_hessian * areas).sum(axis=2) - np.abs(diagonal)
    quadratic = diagonal - off_diagonal - (hessian_radius * areas).sum(axis=2)
    is_interior = quadratic > linear
    maximizer = np.divide(linear, quadratic, out=np.ones_like(linear), where=is_interior)
    return (linear * maximizer - quadratic * maximizer**2 / 2).sum(axis=1)


def _estimate_multipliers(
    gradient: np.ndarray, jacobian: np.ndarray, slack_rows: np.ndarray, *, is_crossing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the y and mu >= 0 that best cancel each box's `gradient`.

    Only an inequality whose boundary crosses the box is active, and only if its multiplier is positive.
    Any multipliers give a valid bound, so these need not be accurate.
    """
    equation_count = jacobian.shape[1]

    def solve_multipliers(active: np.ndarray) -> list[np.ndarray]:
        rows = np.concatenate([jacobian, active[:, :, None] * slack_rows], axis=1)
        inverse = compute_pseudo_inverses(rows)
        return np.split(-np.einsum("bke,bk->be", inverse, gradient), [equation_count], axis=1)

    y, mu = solve_multipliers(is_crossing)
    if (mu < 0).any():
        y, mu = solve_multipliers(mu > 0)
    return y, np.maximum(mu, 0)
