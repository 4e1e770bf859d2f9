"""An active-set method for small quadratic programs.

Their matrix may be singular and their constraints dependent, as bands on quantiles often repeat each other.
"""

import math
from typing import NamedTuple

import numpy as np

from drmcvx.utils.linear_algebra import eigh, solve_least_squares, svd

EIGENVALUE_TOLERANCE = 1e-14
"""An eigenvalue below this fraction of the largest is roundoff error."""

RANK_TOLERANCE = 1e-11  # A row within this distance of the span of the others is dependent.
MIN_EIGENVALUE_SCALE = 1e-100  # Substitutes for the largest eigenvalue of a zero matrix.


class QuadraticMinimum(NamedTuple):
    """The solution of a quadratic program.

    Attributes
    ----------
    displacement
        The minimiser.
    decrement
        Twice the decrease in the objective. It is infinite if the method did not converge.
    whitener
        W such that W W' inverts the quadratic's matrix on the null space of the active rows.
    """

    displacement: np.ndarray
    decrement: float
    inverse_hessian_sqrt: np.ndarray


def compute_inverse_sqrt(hessian: np.ndarray) -> np.ndarray:
    """Return W such that W W' is the inverse of `hessian`, once its eigenvalues are made positive."""
    values, vectors = eigh(hessian)
    magnitudes = np.abs(values)
    return np.asarray(
        vectors
        / np.sqrt(np.maximum(magnitudes, EIGENVALUE_TOLERANCE * magnitudes.max(initial=MIN_EIGENVALUE_SCALE)))
    )


def _compute_null_space(rows: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the null space of `rows`, which may be dependent."""
    if not len(rows):
        return np.eye(rows.shape[1])
    _, singular, right = svd(rows)
    rank = np.count_nonzero(singular > RANK_TOLERANCE)
    return right[rank:].T


def minimize_quadratic(
    gradient: np.ndarray, hessian: np.ndarray, rows: np.ndarray, start: np.ndarray
) -> QuadraticMinimum:
    """Minimize ``gradient @ d + d @ hessian @ d / 2`` over d, subject to ``rows @ (start + d) >= 0``.

    Each iteration steps to the minimum with the active rows held as equalities. A row that blocks the step
    becomes active. If none does, the active row with the most negative multiplier is released. If no
    multiplier is negative, the minimum has been found.
    """
    hessian = hessian + EIGENVALUE_TOLERANCE * hessian.diagonal().max() * np.eye(len(start))
    displacement = np.zeros(len(start))
    slack = np.maximum(rows @ start, 0.0)
    active = slack == 0
    max_iterations = 10 + 5 * len(rows)  # Without cycling, a row rarely changes status more than twice.
    for _ in range(max_iterations):
        null_space = _compute_null_space(rows[active])
        inverse_hessian_sqrt = null_space @ compute_inverse_sqrt(null_space.T @ hessian @ null_space)
        step = -inverse_hessian_sqrt @ (inverse_hessian_sqrt.T @ (gradient + hessian @ displacement))

        rates = rows @ step
        approaching = rates < -RANK_TOLERANCE * np.abs(step).max()
        blocking = np.flatnonzero(~active & approaching & (slack + rates < 0))
        step_sizes = slack[blocking] / -rates[blocking]
        step_size = step_sizes.min(initial=1.0)
        displacement = displacement + step_size * step
        slack = np.maximum(slack + step_size * rates, 0.0)
        if len(blocking):
            active[blocking[step_sizes.argmin()]] = True
            continue

        final_gradient = gradient + hessian @ displacement
        multipliers = np.zeros(1)
        if active.any():
            multipliers = solve_least_squares(rows[active].T, final_gradient, RANK_TOLERANCE)
        if multipliers.min() >= -EIGENVALUE_TOLERANCE * hessian.diagonal().max():
            return QuadraticMinimum(
                displacement, abs(float(displacement @ (gradient + final_gradient))), inverse_hessian_sqrt
            )
        active[np.flatnonzero(active)[multipliers.argmin()]] = False
    return QuadraticMinimum(displacement, math.inf, inverse_hessian_sqrt)
