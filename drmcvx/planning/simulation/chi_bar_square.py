"""Chi-bar-square p-values for a batch, as inference/null_distribution.py computes them for one data set.

Near the null, the inequalities form a cone. If w_j is the probability that j of its faces bind, the p-value
of a statistic R is sum_j w_j P(chi-square >= R), where the degrees of freedom change by one for each binding
face. The weights depend only on the angles between the faces, in coordinates where the estimate is standard
normal.
"""

import numpy as np
from scipy import special

from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.solving.newton.batch import compute_inverse_hessian_sqrts
from drmcvx.utils.distributions import chi_bar_square

COSINE_TOLERANCE = 1e-9
"""Cosines this close differ only by roundoff error."""


class ChiBarCone:
    """The inequalities of `region`, which is the null if `in_null` and otherwise the alternative.

    `df` is the statistic's degrees of freedom when no inequality binds. Simulated weights are slow to
    compute, and for an ordering of one term they depend on the sample sizes alone. So the weights at a
    typical `negative_hessian` are reused for every replicate whose cone has the same angles.

    Attributes
    ----------
    exact : bool
        Whether the weights have a closed form, so that they are fast to compute for any angles.
    """

    def __init__(
        self, region: LinearConstraints, negative_hessian: np.ndarray, *, df: int, in_null: bool
    ) -> None:
        self.region = region
        self.df = df
        self.in_null = in_null
        (normals,) = self._compute_normals(negative_hessian[None])
        self.typical_cosines = normals @ normals.T
        self.typical_weights = np.empty(0)
        self.exact = False
        if np.isfinite(normals).all():
            self.typical_weights, self.exact = _compute_weights(normals)

    def _compute_normals(self, negative_hessians: np.ndarray) -> np.ndarray:
        """Return the unit normals of the faces per negative Hessian, with shape (B, faces, dimensions)."""
        null_space = self.region.null_space
        normals = (
            self.region.A_ineq
            @ null_space
            @ compute_inverse_hessian_sqrts(null_space.T @ negative_hessians @ null_space)
        )
        return normals / np.linalg.norm(normals, axis=2, keepdims=True)

    def compute_pvalues(self, statistics: np.ndarray, negative_hessians: np.ndarray) -> np.ndarray:
        """Return the p-values, given the negative Hessian at each null fit, or NaN where it is singular."""
        normals = self._compute_normals(negative_hessians)
        invertible = np.isfinite(normals).all(axis=(1, 2))
        cosines = normals @ normals.swapaxes(1, 2)
        is_typical = np.abs(cosines - self.typical_cosines).max(axis=(1, 2)) < COSINE_TOLERANCE
        pvalues = np.where(invertible, 1.0, np.nan)
        for i in np.flatnonzero(invertible & (statistics > 0)):
            weights = self.typical_weights
            if not is_typical[i]:
                weights, _ = _compute_weights(normals[i])
            pvalues[i] = self._compute_mixture_sf(statistics[i], weights)
        return pvalues

    def _compute_mixture_sf(self, statistic: float, weights: np.ndarray) -> float:
        binding_counts = np.arange(len(weights))
        df = self.df + binding_counts if self.in_null else self.df - binding_counts
        positive = df > 0  # With no degrees of freedom the statistic is 0, which adds nothing to the tail.
        return min(float(weights[positive] @ special.chdtrc(df[positive], statistic)), 1.0)


def _compute_weights(normals: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the weights, and whether they are exact. The seed is the default one of a single test."""
    return chi_bar_square.compute_binding_weights(normals, np.random.default_rng(0))
