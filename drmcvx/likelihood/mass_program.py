"""The data of one problem over the probability masses. mass_formulation.py builds its cvxpy problem.

A moment t_j is the expectation, in one population, of a feature g_j: x itself, or an indicator 1[x <= c]. A
feature is identified by its cut, which is the number of distinct values at or below c, or `MEAN` for x. The
first m + 1 moments are the total masses, and the first m + 1 constraints set those to 1. All constraints read

    matrix @ t + theta_matrix @ theta == rhs,    or <= where `is_inequality`.

The cuts of a population define its bins. Within a bin, a combination of its features is linear in x.
So the combination is nonnegative on the data if it is so at the `corners`, the two ends of each bin. Such
combinations form a cone, and each is a sum of its `rays`. They are the indicator of each bin and, if the mean
is a feature, the distances of x from the lower and from the upper end of its bin.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.linear_constraints import compute_null_space, solve_least_distance
from drmcvx.likelihood.tolerances import EPSILON

MEAN = -1
"""The value of a cut whose feature is x itself."""

RAY_ROUNDOFF = 1e-13
"""A ray vanishes at an end of each bin, up to this roundoff error."""

_MIN_RAY_EXPECTATION = 1e-9  # A moment this close to the boundary of its range counts as on the boundary.
_MIN_REDUCED_COEFFICIENT = 1e-12  # The equality constraints determine a row with smaller coefficients.
_DOT_PRODUCT_ROUNDOFF = 16 * EPSILON  # The relative error to allow in a short sum of products.


def evaluate_features(cuts: np.ndarray, ranks: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return g_j at some points, in a row for each cut: 1 for the `ranks` below it, or else the `values`."""
    return np.where(cuts[:, None] == MEAN, values, ranks < cuts[:, None])


@dataclass(frozen=True, eq=False)
class Nodes:
    """The support of the masses, in order of x: the distinct observations, or quadrature nodes.

    Attributes
    ----------
    points, weights
        Q at each node, with shape (d + 1, count), and the weight of the observations that it represents.
    values, ranks
        Each node's standardised x, and its rank among the distinct observations.
    term_mask
        With separated samples, which populations may put mass on each node: shape (m + 1, count).
    """

    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    ranks: np.ndarray
    term_mask: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def max_abs_points(self) -> np.ndarray:
        """The largest absolute value in each row of the points."""
        return np.maximum(self.points.max(axis=1), -self.points.min(axis=1))

    def evaluate_features(self, cuts: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return g_j at the nodes `rows`, in a row for each of the `cuts`."""
        return evaluate_features(cuts, self.ranks[rows], self.values[rows])


class _Bins(NamedTuple):
    """One population's bins, from left to right."""

    moments: np.ndarray  # The index j of the CDF value at the upper end of each. The last is the total mass.
    first: np.ndarray  # The rank of the lowest value in each.
    last: np.ndarray  # The rank of the highest.


@dataclass(frozen=True, eq=False)
class MomentProgram:
    """The data and the constraints of one problem.

    Attributes
    ----------
    nodes
        The support of the masses.
    x, values
        All the distinct observations, as given and standardised, even if the nodes are compressed.
    sums, proportions
        S_1 to S_m, flat, and rho_0 to rho_m.
    origin, null_space
        The equalities on beta alone keep theta in ``origin + span(null_space)``. Solvers start at `origin`.
    population_indices, cuts
        The population and the feature of each moment.
    matrix, theta_matrix, rhs, is_inequality
        The constraints, as above, with a row for each. The equalities come first.
    """

    nodes: Nodes
    x: np.ndarray
    values: np.ndarray
    sums: np.ndarray
    proportions: np.ndarray
    origin: np.ndarray
    null_space: np.ndarray
    population_indices: np.ndarray
    cuts: np.ndarray
    matrix: np.ndarray
    theta_matrix: np.ndarray
    rhs: np.ndarray
    is_inequality: np.ndarray

    @property
    def population_count(self) -> int:
        return len(self.proportions)

    @cached_property
    def total_weight(self) -> float:
        """The weight of all the observations, n."""
        return float(self.nodes.weights.sum())

    @property
    def equality_count(self) -> int:
        """The number of constraints that are equalities."""
        return int(np.count_nonzero(~self.is_inequality))

    @cached_property
    def A_eq(self) -> np.ndarray:
        """The equalities on beta alone, as rows: ``A_eq @ theta == b_eq``."""
        return compute_null_space(self.null_space.T).T

    @property
    def b_eq(self) -> np.ndarray:
        return self.A_eq @ self.origin

    def _get_bins(self, r: int) -> _Bins:
        moments = np.flatnonzero((self.population_indices == r) & (self.cuts != MEAN))
        moments = moments[np.argsort(self.cuts[moments])]
        cuts = self.cuts[moments]
        return _Bins(moments, first=np.append(0, cuts[:-1]), last=cuts - 1)

    @cached_property
    def corners(self) -> np.ndarray:
        """A row for each end of each population's bins, with that population's features there."""
        corners = []
        for r in range(self.population_count):
            bins = self._get_bins(r)
            is_in_population = self.population_indices == r
            # Without a mean, the features are constant in a bin, and one end is enough.
            ends = np.union1d(bins.first, bins.last) if MEAN in self.cuts[is_in_population] else bins.first
            corners.append(evaluate_features(self.cuts, ends, self.values[ends]).T * is_in_population)
        return np.vstack(corners)

    @cached_property
    def rays(self) -> list[np.ndarray]:
        """For each population, a row for each of its rays, with the ray's coefficients on the features."""
        identity = np.eye(len(self.cuts))
        rays = []
        for r in range(self.population_count):
            bins = self._get_bins(r)
            indicators = np.diff(identity[bins.moments], axis=0, prepend=0.0)
            x = identity[(self.population_indices == r) & (self.cuts == MEAN)]  # One row, or none.
            above_lower_end = x - self.values[bins.first] @ indicators
            below_upper_end = self.values[bins.last] @ indicators - x
            if len(x) and len(indicators) == 1:
                # In a single bin, the two distances add up to a multiple of its indicator.
                rays.append(np.vstack([above_lower_end, below_upper_end]))
            else:
                rays.append(np.vstack([indicators, above_lower_end, below_upper_end]))
        return rays

    @property
    def ray_populations(self) -> np.ndarray:
        """The population of each row of ``np.vstack(rays)``."""
        return np.repeat(np.arange(self.population_count), [len(rays) for rays in self.rays])

    # The constraints' multipliers, y. Population r weights its features by its entries of matrix' y, and
    # the result is the function h_r(x) of solving/moments/lagrangian.py.

    @property
    def unconstrained_multipliers(self) -> np.ndarray:
        """The multipliers if only the total masses are constrained. Then h_r = rho_r, as in the DEL."""
        return np.append(self.proportions, np.zeros(len(self.rhs) - self.population_count))

    @cached_property
    def signs(self) -> np.ndarray:
        """Rows such that ``signs @ y >= 0`` says that no inequality has a negative multiplier."""
        return np.eye(len(self.rhs))[self.is_inequality]

    @cached_property
    def cone(self) -> np.ndarray:
        """Rows such that ``cone @ y >= 0`` says that too, and that no h_r is negative on the data."""
        return np.vstack([self.signs, self.corners @ self.matrix.T])

    def clip_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        """Return `multipliers`, with any negative multiplier of an inequality set to zero."""
        return np.where(self.is_inequality, np.maximum(multipliers, 0.0), multipliers)

    def shift_into_cone(self, multipliers: np.ndarray) -> np.ndarray:
        """Return `multipliers`, shifted into the `cone` by more than their roundoff error.

        The multiplier of a population's total mass is the constant term of its h_r, so that one is increased.
        """
        shifted = self.clip_multipliers(multipliers)
        coefficients = shifted @ self.matrix
        corner_values = self.corners @ coefficients - _DOT_PRODUCT_ROUNDOFF * np.abs(self.corners) @ np.abs(
            coefficients
        )
        for r in range(self.population_count):
            is_in_population = self.corners[:, r] > 0
            shifted[r] -= corner_values[is_in_population].min(initial=0.0)
        return shifted

    @cached_property
    def is_feasible(self) -> bool:
        """Whether distributions with some mass on every observation can satisfy the constraints.

        They can if some moments satisfy the constraints and give every ray a positive expectation. That is a
        system of linear inequalities in z: the moments, followed by theta's coordinates in the null space.
        """
        rows = np.hstack([self.matrix, self.theta_matrix @ self.null_space])
        rhs = self.rhs - self.theta_matrix @ self.origin
        is_equality = ~self.is_inequality
        rays = np.pad(np.vstack(self.rays), [(0, 0), (0, self.null_space.shape[1])])

        # The inequalities are A_ineq @ z >= b_ineq + margins.
        A_ineq = np.vstack([rays, -rows[self.is_inequality]])
        b_ineq = np.append(np.zeros(len(rays)), -rhs[self.is_inequality])
        margins = np.append(self._compute_ray_margins(), np.zeros(len(A_ineq) - len(rays)))

        # The equalities hold at z = particular + directions @ step.
        particular = np.linalg.lstsq(rows[is_equality], rhs[is_equality], rcond=None)[0]
        reduced_rows = A_ineq @ compute_null_space(rows[is_equality])
        required_change = b_ineq + margins - A_ineq @ particular
        is_movable = np.abs(reduced_rows).max(axis=1, initial=0.0) > _MIN_REDUCED_COEFFICIENT
        step, _ = solve_least_distance(reduced_rows[is_movable], required_change[is_movable])
        if step is None:
            return False
        roundoff_error = np.maximum(margins / 4, RAY_ROUNDOFF)  # Three quarters of each margin must remain.
        return bool(np.all(reduced_rows @ step - required_change > -roundoff_error))

    def _compute_ray_margins(self) -> np.ndarray:
        """Return the minimum expectation of each ray. It is 0 where separation leaves the ray no mass."""
        populations = self.ray_populations
        if self.nodes.term_mask is None:
            return np.full(len(populations), _MIN_RAY_EXPECTATION)
        ray_values = np.vstack(self.rays) @ self.nodes.evaluate_features(self.cuts)
        has_mass = np.any((ray_values > RAY_ROUNDOFF) & self.nodes.term_mask[populations], axis=1)
        return np.where(has_mass, _MIN_RAY_EXPECTATION, 0.0)
