"""The numbers of the problem in empirical_formulation.py, and its duality gap.

Append a slack variable of weight 0 to p for each inequality. The problem then has the standard form

    maximise  sum_j w_j log p_j    subject to  M p == b,  p >= 0.

Take any multipliers y, one for each constraint, whose dual slacks s = M' y are not negative. Every feasible
p has s' p = b' y, and w log p - s p is largest at p = w / s. So for a feasible p (weak duality),

    maximum - value at p  <=  sum_j [ p_j s_j - w_j - w_j log(p_j s_j / w_j) ].

No term of that sum is negative, so it is computed without cancellation. If b' y <= 0, the same identity
proves that no p with a positive likelihood is feasible.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from drmcvx.data.samples import Samples
from drmcvx.likelihood.tolerances import EPSILON

MAX_RESIDUAL = 1e-11
"""The largest accepted |M p - b| in any row. The rows are scaled so that their largest coefficient is 1."""

ROUNDOFF_RESIDUAL = 64 * EPSILON
"""The largest |M p - b| that summation alone explains."""


class SortedSample(NamedTuple):
    """One sample's distinct `values` in increasing order, with their empirical `probabilities`.

    ``cumulative[j]`` is the probability of the first j values. Each value's weight w is its probability times
    `size`, so the level of a sample's sampling weights has no effect.
    """

    values: np.ndarray
    probabilities: np.ndarray
    cumulative: np.ndarray
    size: float

    @classmethod
    def from_samples(cls, samples: Samples, k: int) -> SortedSample:
        """Sort the sample with index k."""
        rows = slice(samples.bounds[k], samples.bounds[k + 1])
        weights: np.ndarray
        if samples.weights is None:
            values, weights = np.unique(samples.pooled[rows], return_counts=True)
        else:
            values, ranks = np.unique(samples.pooled[rows], return_inverse=True)
            weights = np.bincount(ranks, samples.weights[rows])
        cumulative = np.cumulative_sum(weights, include_initial=True)
        return cls(values, weights / cumulative[-1], cumulative / cumulative[-1], samples.sizes[k])

    @property
    def mean(self) -> float:
        """The sample's mean."""
        return float(self.values[0] + self.probabilities @ (self.values - self.values[0]))

    def find_quantile_ranks(self, levels: np.ndarray) -> np.ndarray:
        """Return the index of the first value at which the CDF reaches each of the `levels`."""
        return np.asarray(self.cumulative[1:-1].searchsorted(levels * (1 - ROUNDOFF_RESIDUAL)))

    def get_cdf(self, x: float) -> float:
        """Return the empirical probability of a value of at most `x`."""
        return float(self.cumulative[self.values.searchsorted(x, "right")])


class CertifiedPoint(NamedTuple):
    """Feasible `probabilities` with the value `loglik`. The maximum is at most ``loglik + gap``."""

    probabilities: np.ndarray
    loglik: float
    gap: float
    roundoff_error: float


@dataclass(frozen=True, eq=False)
class EmpiricalProgram:
    """The data of the problem. Vectors run over the support points of all the populations, end to end.

    Attributes
    ----------
    features : sequence of ndarray
        G for each population, with shape (moments, support points).
    weights : ndarray
        w. It is 0 for a cell that holds no observation.
    start : ndarray
        The empirical probabilities, or a small positive number where the weight is 0.
    A_eq, b_eq, A_ineq, b_ineq : ndarray
        The constraints on the moments. Row k of `A_eq` sums the probabilities of population k.
    """

    features: Sequence[np.ndarray]
    weights: np.ndarray
    start: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    A_ineq: np.ndarray
    b_ineq: np.ndarray

    @cached_property
    def point_slices(self) -> list[slice]:
        """The support points of each population."""
        return _make_slices([block.shape[1] for block in self.features])

    @property
    def empirical_probabilities(self) -> np.ndarray:
        """The maximiser when there is no hypothesis."""
        return np.where(self.weights > 0, self.start, 0.0)

    @property
    def feature_matrix(self) -> sparse.csr_array:
        """G for all the populations together, which is block diagonal."""
        return sparse.block_diag([sparse.coo_array(block) for block in self.features], format="csr")

    @cached_property
    def b(self) -> np.ndarray:
        """The right-hand side of the standard form."""
        return np.concatenate([self.b_eq, self.b_ineq])

    @cached_property
    def padded_weights(self) -> np.ndarray:
        """The weights of the standard form: `weights`, and then 0 for each slack variable."""
        return np.concatenate([self.weights, np.zeros(len(self.b_ineq))])

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray, slice]]:
        """(A, G, points) for each population and for the slack variables, where M[:, points] is A G."""
        A = np.vstack([self.A_eq, self.A_ineq])
        columns = [A[:, moments] for moments in _make_slices([len(block) for block in self.features])]
        blocks = list(zip(columns, self.features, self.point_slices, strict=True))
        if len(self.b_ineq):
            slack_columns = -np.eye(len(A))[:, len(self.b_eq) :]
            blocks.append((slack_columns, np.eye(len(self.b_ineq)), slice(len(self.weights), None)))
        return blocks

    def compute_residual(self, p: np.ndarray) -> np.ndarray:
        """Return b - M p."""
        return np.asarray(self.b - sum(A @ (G @ p[points]) for A, G, points in self._blocks))

    def compute_dual_slacks(self, y: np.ndarray) -> np.ndarray:
        """Return s = M' y."""
        return np.concatenate([(y @ A) @ G for A, G, _ in self._blocks])

    def solve_normal_equations(self, diagonal: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """Return the y for which M diag(`diagonal`) M' y equals `rhs`."""
        matrix = sum(A @ ((G * diagonal[points]) @ G.T) @ A.T for A, G, points in self._blocks)
        # Rows that differ only on points of probability 0 make the matrix singular, but for this term.
        return np.linalg.solve(matrix + np.diag(ROUNDOFF_RESIDUAL * np.diag(matrix)), rhs)

    def append_slacks(self, p: np.ndarray) -> np.ndarray:
        """Return the probabilities `p` followed by A_ineq t - b_ineq."""
        residual = self.compute_residual(np.concatenate([p, np.zeros(len(self.b_ineq))]))
        return np.concatenate([p, -residual[len(self.b_eq) :]])

    def is_feasible(self, p: np.ndarray) -> bool:
        """Return whether the probabilities `p` meet the constraints, to within roundoff error."""
        padded = np.maximum(self.append_slacks(p), 0.0)
        return bool(np.abs(self.compute_residual(padded)).max() <= ROUNDOFF_RESIDUAL)

    def proves_infeasibility(self, y: np.ndarray) -> bool:
        """Return whether s >= 0 and b' y <= 0, to within `MAX_RESIDUAL` of the size of `y`."""
        allowance = MAX_RESIDUAL * np.abs(y).max()
        if not self.b @ y <= allowance:
            return False
        s = self.compute_dual_slacks(y)
        return bool(s.min() >= -allowance and s.max() > allowance)

    def certify_point(self, p: np.ndarray, y: np.ndarray) -> CertifiedPoint | None:
        """Return the feasible point nearest to w / s, with its gap. `p` is used only where w is 0.

        The result is None if `y` is too far from the optimal multipliers to give a feasible point.
        """
        w = self.padded_weights
        is_observed = w > 0
        y = self._raise_to_dual_feasibility(y)
        s = self.compute_dual_slacks(y)
        if not (s[is_observed].min() > 0 and s.min() >= -MAX_RESIDUAL * np.abs(y).max()):
            return None

        p = np.maximum(p, 0.0)
        p[is_observed] = w[is_observed] / s[is_observed]
        inverse_hessian = p**2 / np.where(is_observed, w, 1.0)
        step = self.solve_normal_equations(inverse_hessian, self.compute_residual(p))
        relative_change = self.compute_dual_slacks(step) * p / np.where(is_observed, w, 1.0)
        p *= 1 + relative_change
        residual = self.compute_residual(p)
        if not (relative_change.min() > -1 and np.abs(residual).max() <= MAX_RESIDUAL):
            return None

        change = relative_change[is_observed]  # This is p s / w - 1.
        gap = w[is_observed] @ (change - np.log1p(change)) + p[~is_observed] @ np.abs(s[~is_observed])
        probabilities = p[: len(self.weights)]
        log_ratios = np.log(p[is_observed] / self.start[self.weights > 0])
        roundoff_error = float(np.abs(y) @ (np.abs(residual) + EPSILON) + EPSILON * w.sum())
        loglik = min(float(w[is_observed] @ log_ratios), 0.0)
        return CertifiedPoint(probabilities, loglik, float(gap) + roundoff_error, roundoff_error)

    def _raise_to_dual_feasibility(self, y: np.ndarray) -> np.ndarray:
        """Return `y`, moved so that no dual slack of a point with weight 0 is negative."""
        y = y.copy()
        y[len(self.b_eq) :] = np.minimum(y[len(self.b_eq) :], 0.0)
        if not self.weights.all():
            s = self.compute_dual_slacks(y)
            for k, points in enumerate(self.point_slices):
                y[k] -= s[points].min(where=self.weights[points] == 0, initial=0.0)
        return y


INFEASIBLE = CertifiedPoint(np.empty(0), -math.inf, 0.0, 0.0)
"""The answer when no probabilities with a positive likelihood meet the constraints."""


def _make_slices(lengths: Sequence[int]) -> list[slice]:
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for length, stop in zip(lengths, stops, strict=True)]
