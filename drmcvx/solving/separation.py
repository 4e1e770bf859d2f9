"""Separation: a direction of recession v, along which the DEL increases without attaining its supremum.

The *margin* of observation i against another population r is (v_k(i) - v_r)' Q_i, where k(i) is its own
sample. A separating direction keeps every margin nonnegative, and makes some positive. Along it, the terms
with a positive margin vanish from their log-sum-exp. Once all such terms are masked, the rest has a maximum,
which is the supremum of the DEL.

Each linear program maximises the sum of the margins over a box. The terms whose margins it makes positive are
masked, and the search continues on the others until a program finds none.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.coordinates import compute_r_factor
from drmcvx.likelihood.dual import Likelihood, group_equal_columns
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.tolerances import TINY
from drmcvx.solving.problem import OptimizationProblem
from drmcvx.utils.linear_algebra import solve_least_squares, svd

# Margins, for a point and a direction of unit length.
_MARGIN_ROUNDOFF = 1e-13
_MAX_VIOLATION = 1e-11  # A margin further below zero is more than roundoff error.
_MAX_ACTIVE_MARGIN = 1e-9  # A smaller margin is zero, to the tolerance of the linear program.
_MIN_POSITIVE_MARGIN = 1e-7  # A positive margin must exceed the linear program's loosest tolerance,
_MIN_MARGIN_TO_ROUNDOFF_RATIO = 100  # and this multiple of its own roundoff error.
_RANK_TOLERANCE = 1e-12  # The Hessian is singular in a direction with a smaller relative singular value.

# The linear programs.
_STRICT_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}
_MIN_DIRECTION_NORM = 0.5  # Margins scale with the direction, so a nonzero optimum has a max norm of 1.
_MAX_LINEAR_PROGRAMS = 500  # A guard. Each program adds the rows that the last one violated; a few suffice.

# Preconditioning.
_SCATTER_SAMPLE_SIZE = 10_000  # Enough points to estimate the scatter matrix.
_MAX_SCATTER_ITERATIONS = 12  # Each iteration can resolve one more scale of outliers.
_TARGET_SINGULAR_VALUE_RATIO = 0.2  # Stop when the smallest singular value is this fraction of the largest.
_MAX_SAFE_CONDITION_NUMBER = 1e3  # Such a preconditioner costs no digits that the linear program resolves.


class Limit(NamedTuple):
    """The `problem` of maximising the DEL's limit, and a basis of the `unbounded` directions of theta."""

    problem: OptimizationProblem
    unbounded: np.ndarray


class _PositiveSet(NamedTuple):
    """Masks of the `margins`, and of the `inequalities`, that one separating direction makes positive."""

    margins: np.ndarray
    inequalities: np.ndarray


def find_limit_problem(problem: OptimizationProblem) -> Limit | None:
    """Return the limiting problem of separated samples, or None if a maximiser exists."""
    likelihood = problem.likelihood
    region = problem.region
    sample_indices = np.repeat(np.arange(likelihood.population_count), np.diff(likelihood.bounds))
    is_other_sample = np.arange(likelihood.population_count)[:, None] != sample_indices

    margin_mask = is_other_sample.copy()
    while margin_mask.any():
        columns = np.flatnonzero(margin_mask.any(axis=0))
        points = likelihood.points.take(columns, axis=1)
        positive = _find_separation(
            points, sample_indices[columns], margin_mask.take(columns, axis=1), region
        )
        if positive is None:
            break
        population, point = np.nonzero(positive.margins)
        margin_mask[population, columns[point]] = False
        # An inequality constraint whose slack grows along the direction is inactive in the limit.
        is_retained = ~positive.inequalities
        region = replace(region, A_ineq=region.A_ineq[is_retained], b_ineq=region.b_ineq[is_retained])
    if np.array_equal(margin_mask, is_other_sample):
        return None

    term_mask = margin_mask | ~is_other_sample
    unbounded = _find_constant_directions(likelihood, term_mask, region)
    if not unbounded.size:
        return None
    return Limit(
        OptimizationProblem(likelihood.mask_terms(term_mask), region.fix_directions(unbounded)), unbounded
    )


def _find_separation(
    points: np.ndarray, sample_indices: np.ndarray, margin_mask: np.ndarray, region: LinearConstraints
) -> _PositiveSet | None:
    """Return what one separating direction makes positive, or None if there is no such direction."""
    for preconditioner in _iter_preconditioners(points):
        positive = _MarginProgram(
            points, preconditioner, sample_indices, margin_mask, region
        ).find_positive_set()
        if positive is not None:
            return positive
    return None


def _find_constant_directions(
    likelihood: Likelihood, term_mask: np.ndarray, region: LinearConstraints
) -> np.ndarray:
    """Return an orthonormal basis of the directions that change neither the limiting DEL nor a slack."""
    directions = likelihood.reshape_by_population(region.null_space)
    factor = region.A_ineq @ region.null_space
    for rows in group_equal_columns(term_mask):  # A row's unmasked scores must all change equally.
        unmasked = directions[term_mask[:, rows[0]]]
        differences = compute_r_factor(likelihood.points.take(rows, axis=1).T) @ (unmasked - unmasked[0])
        factor = compute_r_factor(np.vstack([factor, *differences]))
    _, singular_values, right_vectors = svd(factor)
    singular_values = np.append(singular_values, np.zeros(len(right_vectors) - len(singular_values)))
    return (
        region.null_space @ right_vectors[singular_values <= _RANK_TOLERANCE * max(singular_values[0], 1.0)].T
    )


def _iter_preconditioners(points: np.ndarray) -> Iterator[np.ndarray]:
    """Yield matrices that make the points' directions more isotropic, by Tyler's scatter iteration.

    They preserve the signs of the margins, and enlarge a margin that an outlier had scaled below the linear
    program's tolerance. But if nearly all the points lie in a hyperplane, as with a rare class, the iteration
    diverges and roundoff error dominates the margins. So the last well-conditioned matrix is yielded first.
    """
    if points.shape[1] > 2 * _SCATTER_SAMPLE_SIZE:
        points = points[:, :: points.shape[1] // _SCATTER_SAMPLE_SIZE]
    preconditioner = np.eye(len(points))
    for _ in range(_MAX_SCATTER_ITERATIONS):
        directions = preconditioner @ points
        directions /= np.linalg.norm(directions, axis=0)
        axes, singular_values, _ = svd(compute_r_factor(directions.T).T)
        ratios = np.append(singular_values, np.zeros(len(points) - len(singular_values))) / singular_values[0]
        condition_number = np.linalg.cond(preconditioner)
        is_nonzero = ratios > 10 * _MARGIN_ROUNDOFF * condition_number
        if ratios[is_nonzero].min() > _TARGET_SINGULAR_VALUE_RATIO:
            break
        updated = (axes / np.where(is_nonzero, ratios, 1.0)).T @ preconditioner
        if condition_number <= _MAX_SAFE_CONDITION_NUMBER < np.linalg.cond(updated):
            yield preconditioner
        preconditioner = updated
    yield preconditioner


class _MarginProgram:
    """The margins in `margin_mask` and the inequality constraints, as linear functions of a direction.

    The points are multiplied by `preconditioner` and scaled to unit length. A direction is a vector of
    coordinates in the basis `compute_null_space`, and `to_theta` maps that basis back to working coordinates.
    """

    def __init__(
        self,
        points: np.ndarray,
        preconditioner: np.ndarray,
        sample_indices: np.ndarray,
        margin_mask: np.ndarray,
        region: LinearConstraints,
    ) -> None:
        self.sample_indices = sample_indices
        self.margin_mask = margin_mask
        bounds = np.searchsorted(sample_indices, np.arange(len(margin_mask) + 1))
        self.samples = [slice(*ends) for ends in pairwise(bounds)]
        self.to_theta = np.kron(np.eye(len(margin_mask) - 1), preconditioner.T)
        self.null_space = np.linalg.qr(np.linalg.solve(self.to_theta, region.null_space)).Q

        self.points = preconditioner @ points
        norms = _compute_column_norms(self.points)
        self.points /= norms
        self.roundoff_scales = _compute_column_norms(points) / norms

        A_ineq = region.A_ineq @ self.to_theta
        self.A_ineq = A_ineq / np.linalg.norm(A_ineq, axis=1, keepdims=True) @ self.null_space

    def find_positive_set(self) -> _PositiveSet | None:
        """Return the margins and inequalities that one separating direction makes positive, if any."""
        optimum = self._maximize_margin_sum()
        if optimum is None:
            return None
        direction, rows = optimum
        for _ in range(2):  # First the direction as found, and then with its active margins exactly zero.
            # The program's tolerance would accept an overlap of 1e-10 as a tie. Accept roundoff error only.
            margins = self._compute_margins(direction)
            slacks = self.A_ineq @ direction
            norm = np.linalg.norm(self.to_theta @ self.null_space @ direction)
            roundoff_error = _MARGIN_ROUNDOFF * self.roundoff_scales * norm + _MARGIN_ROUNDOFF
            if np.all(margins >= -roundoff_error) and np.all(slacks >= -_MAX_VIOLATION):
                min_margin = _MIN_POSITIVE_MARGIN + _MIN_MARGIN_TO_ROUNDOFF_RATIO * roundoff_error
                positive = _PositiveSet(margins > min_margin, slacks > _MIN_POSITIVE_MARGIN)
                return positive if positive.margins.any() or positive.inequalities.any() else None
            active_rows = rows[rows @ direction < _MAX_ACTIVE_MARGIN]
            direction = direction - solve_least_squares(
                active_rows, active_rows @ direction, rcond=_MARGIN_ROUNDOFF
            )
        return None

    def _maximize_margin_sum(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the direction with the largest sum of margins, and the rows of the program that found it.

        This is constraint generation: a margin is added to the program only after it has been violated.
        """
        objective = self._sum_margin_rows() + self.A_ineq.sum(axis=0)
        rows = self.A_ineq
        is_included = np.zeros(self.margin_mask.size, dtype=bool)
        new_indices = self._select_initial_margins()
        for _ in range(_MAX_LINEAR_PROGRAMS):
            is_included[new_indices] = True
            rows = np.vstack([rows, self._build_margin_rows(new_indices)])
            direction = _maximize_over_box(objective, rows)
            if direction is None:
                return None
            margins = self._compute_margins(direction).ravel()
            violated = np.flatnonzero((margins < -_MAX_VIOLATION) & ~is_included)
            if not len(violated):
                return direction, rows
            new_indices = _select_violated_margins(violated, margins[violated], count=2 * len(objective))
        return None

    def _compute_margins(self, direction: np.ndarray) -> np.ndarray:
        """Return the margins along `direction`, with shape (m + 1, points). Masked ones are 0."""
        scores = np.zeros(self.margin_mask.shape)
        scores[1:] = (self.null_space @ direction).reshape(len(scores) - 1, -1) @ self.points
        for k, sample in enumerate(self.samples):
            scores[:, sample] = scores[k, sample] - scores[:, sample]
        return np.multiply(scores, self.margin_mask, out=scores)

    def _build_margin_rows(self, indices: np.ndarray) -> np.ndarray:
        """Return the margins with these flat `indices`, as rows that act on a direction."""
        population, point = np.unravel_index(indices, self.margin_mask.shape)
        row_indices = np.arange(len(indices))
        rows = np.zeros((len(indices), len(self.margin_mask), len(self.points)))
        rows[row_indices, self.sample_indices[point]] = self.points[:, point].T
        rows[row_indices, population] = -self.points[:, point].T
        return rows[:, 1:].reshape(len(indices), len(self.null_space)) @ self.null_space

    def _sum_margin_rows(self) -> np.ndarray:
        """Return the sum of the rows of all the margins in the mask."""
        row_sum = np.zeros((len(self.margin_mask), len(self.points)))
        for k, sample in enumerate(self.samples):
            point_sums = self.margin_mask[:, sample].astype(float) @ self.points[:, sample].T
            row_sum -= point_sums
            row_sum[k] += point_sums.sum(axis=0)
        return row_sum[1:].ravel() @ self.null_space

    def _select_initial_margins(self) -> np.ndarray:
        """Return the flat indices of the margins in the first program.

        They compare each sample's extreme points with the largest sample, and those of the largest with all
        samples. If the samples clearly overlap, these alone force the direction to zero.
        """
        is_selected = np.zeros(self.margin_mask.shape, dtype=bool)
        largest_sample = np.bincount(self.sample_indices).argmax()
        for k, sample in enumerate(self.samples):
            points = self.points[:, sample]
            if points.size:
                extremes = sample.start + np.append(points.argmin(axis=1), points.argmax(axis=1))
                populations = slice(None) if k == largest_sample else largest_sample
                is_selected[populations, extremes] = True
        return np.flatnonzero(is_selected & self.margin_mask)


def _maximize_over_box(objective: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Return the optimal v in [-1, 1] with ``rows @ v >= 0``, or None if that is 0 or the solver fails."""
    from scipy.optimize import linprog

    costs = -objective / (np.abs(objective).max() + TINY)
    for options in (_STRICT_OPTIONS, {}):
        result = linprog(costs, A_ub=-rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1), options=options)
        if result.success:
            return result.x if np.abs(result.x).max() >= _MIN_DIRECTION_NORM else None
    return None


def _select_violated_margins(indices: np.ndarray, margins: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` most violated `indices` and, as those rows are similar, evenly spaced others."""
    most_violated = indices[np.argpartition(margins, min(count, len(indices) - 1))[:count]]
    stride = max(1, len(indices) // (2 * count))
    return np.union1d(most_violated, indices[::stride])


def _compute_column_norms(matrix: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ji,ji->i", matrix, matrix))
