"""The power of the default test of equality, which combines the degrees of the automatic basis.

That test fits z, then z and z**2, and so on up to degree D, where z is the pooled normal score. Under a fixed
alternative, the statistic S_j of degree j has the noncentrality n * rate_j, where rate_j is twice the maximum
of the expected DEL in that basis. The increments S_j - S_(j-1) are independent noncentral chi-squares. The
test rejects if any S_j exceeds its critical value, which `smallest_pvalue` gives. That probability is a
D-dimensional integral, evaluated here at Sobol points with an error of about 0.002.

The expected DEL is a sum over cells of z, into which the points of the plan's grid are binned.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from drmcvx.data.censoring import Censoring
from drmcvx.inference.subsets import find_equal_groups
from drmcvx.language.automatic_basis import count_supporting_samples
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.normal_scores import NormalScore
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE
from drmcvx.planning.bartlett_factor import compute_bartlett_factor
from drmcvx.planning.plan import Plan
from drmcvx.solving.newton.batch import Batch
from drmcvx.utils.distributions.min_pvalue import compute_min_pvalue_logcdf, compute_penalty

_CELL_WIDTH = 0.02
"""In units of z. Binning at this width loses 0.003% of the variance of z."""

_NEGLIGIBLE_MASS = 1e-15
"""Grid points with less pooled mass are dropped, so that every normal score is finite."""

_MAX_TAIL_PROBABILITY = 0.1
"""The scores are clipped at a tail probability of 1 / n, or of this if n is tiny."""

_SCALED_TOTAL = 1e6
"""The expected DEL is maximised for this many observations, so that a small rate exceeds the tolerance."""

_LOG2_POINT_COUNT = 13


def find_compared_populations(plan: Plan, null: Hypothesis) -> np.ndarray | None:
    """Return the indices of the populations that `null` equates, or None if the default test does not apply.

    It applies to scalar data and a null that makes exactly one set of populations equal.
    """
    groups = find_equal_groups(plan.parameters, null)
    if groups is None or len(groups) != 1 or plan.baseline.basis.dimension > 1:
        return None
    return np.array(groups[0])


class DegreeNoncentralities(NamedTuple):
    """For each degree from 1 to D: the degrees of freedom of S_j, and its noncentrality."""

    dfs: tuple[int, ...]
    noncentralities: np.ndarray


class ScoreTable:
    """The populations of `plan` at the indices `compared`, as joint probabilities on cells of z.

    `proportions` has the proportion of the whole study in each population of `plan`.
    """

    def __init__(self, plan: Plan, compared: np.ndarray, proportions: np.ndarray) -> None:
        compared = compared[
            np.argsort(-proportions[compared], kind="stable")
        ]  # The largest samples come first.
        joint = np.exp(plan.grid.log_masses[compared]) * proportions[compared, None]
        has_mass = joint.sum(axis=0) > _NEGLIGIBLE_MASS
        joint = joint[:, has_mass]
        points = plan.grid.points[has_mass]
        censoring = Censoring() if plan.pilot is None else plan.pilot.model.samples.censoring

        is_uncensored = censoring.is_observed(points)
        score = NormalScore(points[is_uncensored], joint[:, is_uncensored].sum(axis=0))
        coordinates = [np.where(is_uncensored, np.round(score(points) / _CELL_WIDTH), 0)]
        coordinates += censoring.indicators(points).values()
        cells, cell_indices = np.unique(np.array(coordinates, dtype=float), axis=1, return_inverse=True)

        self.compared = compared
        self.joint = np.array([np.bincount(cell_indices, row) for row in joint])
        self.scores = cells[0] * _CELL_WIDTH
        self.indicators = cells[1:]
        self.uncensored_masses = self.joint.sum(axis=0)[self.indicators.all(axis=0)]
        self._rates: dict[tuple[int, int, float], float] = {}

    def compute_noncentralities(self, sizes: np.ndarray, *, corrected: bool) -> DegreeNoncentralities:
        """Return the degrees that the test uses on samples of these `sizes`, in the table's proportions.

        Each degree adds its increment on the samples that support it. `corrected` applies Bartlett's factor.
        """
        total = sizes.sum()
        sizes = sizes[self.compared]
        # Ranks do not resolve a tail beyond the most extreme observation. Rounding lets sizes share a rate.
        max_score = round(float(-special.ndtri(min(1 / sizes.sum(), _MAX_TAIL_PROBABILITY))), 1)
        scores = self.scores.clip(-max_score, max_score)

        def compute_noncentrality(sample_count: int, degree: int) -> float:
            if degree == 0:
                return 0.0
            key = sample_count, degree, max_score
            terms = np.vstack([np.vander(scores, degree + 1, increasing=True).T, self.indicators])
            joint = self.joint[:sample_count]
            if key not in self._rates:
                self._rates[key] = _compute_rate(terms, joint)
            factor = (
                compute_bartlett_factor(terms, joint.sum(axis=0), sizes[:sample_count]) if corrected else 1
            )
            return float(total * self._rates[key] / factor)

        uncensored_sizes = sizes * self.uncensored_masses.sum() / self.joint.sum()
        sample_counts = count_supporting_samples(
            self.uncensored_masses, uncensored_sizes.tolist(), len(self.indicators)
        )
        increments = [
            compute_noncentrality(sample_count, degree) - compute_noncentrality(sample_count, degree - 1)
            for degree, sample_count in enumerate(sample_counts, start=1)
        ]
        dfs = np.cumsum(np.array(sample_counts) - 1) + (len(sizes) - 1) * len(self.indicators)
        return DegreeNoncentralities(tuple(dfs.tolist()), np.maximum.accumulate(np.cumsum(increments)))


def _compute_rate(terms: np.ndarray, joint: np.ndarray) -> float:
    """Return twice the maximum of the expected DEL, for the `joint` probabilities of samples and cells."""
    masses = joint.sum(axis=0) / joint.sum()
    r_factor = np.linalg.qr((terms * np.sqrt(masses)).T, mode="r")
    orthonormal_terms = np.linalg.solve(np.transpose(r_factor), terms)

    size = (len(joint) - 1) * len(terms)
    unconstrained = LinearConstraints(np.empty((0, size)), np.empty(0), np.empty((0, size)), np.empty(0))
    batch = Batch(orthonormal_terms, members=_SCALED_TOTAL * joint[None])
    # An uncertified value is still attained, so it can only understate the power.
    value = batch.maximise(unconstrained, np.zeros(size), DEFAULT_TOLERANCE).value[0]
    return 2 * float(np.fmax(value, 0.0)) / _SCALED_TOTAL


@dataclass(frozen=True)
class CombinedTest:
    """The combined test at `level`, for degrees with these `dfs`."""

    dfs: tuple[int, ...]
    level: float

    def compute_power(
        self,
        noncentralities: np.ndarray,
        multipliers: np.ndarray,
        *,
        residual_df: float,
        variance_ratio: float,
    ) -> float:
        """Return the power, averaged over the `multipliers` of the degrees' cumulative `noncentralities`.

        `residual_df` and `variance_ratio` are as in `compute_rejection_probability`.
        """
        if not noncentralities.any():
            return self.level
        draws = _draw_points(self.dfs)
        dfs = np.array(self.dfs)
        point_multipliers = multipliers[(draws.multiplier_probabilities * len(multipliers)).astype(int)]
        increments = np.outer(point_multipliers, np.diff(noncentralities, prepend=0))

        # Each increment is (normal + sqrt(its noncentrality))^2 plus a central chi-square.
        scales = np.clip(variance_ratio, 1, 1 + increments)
        means = np.sqrt(np.maximum(increments + 1 - scales, 0))
        statistics = np.cumsum((np.sqrt(scales) * draws.normals + means) ** 2 + draws.chi_squares, axis=1)

        levels = _find_degree_levels(self.dfs, self.level)
        if math.isinf(residual_df):
            critical_values = special.chdtri(dfs, levels)
        else:
            denominator_dfs = dfs * residual_df
            shapes = denominator_dfs / 2
            critical_values = dfs * special.fdtri(dfs, denominator_dfs, 1 - levels)
            variance_quantiles = special.gammaincinv(shapes, _VARIANCE_PROBABILITIES[:, None]) / shapes
            critical_values = critical_values * variance_quantiles[draws.variance_indices]
        return float(np.mean((statistics > critical_values).any(axis=1)))


_VARIANCE_PROBABILITIES = (np.arange(128) + 0.5) / 128
"""The estimate of the design effect is integrated over these quantiles of its distribution."""


class _Points(NamedTuple):
    """Sobol points, one in each row, transformed to the variables of `CombinedTest.compute_power`."""

    multiplier_probabilities: np.ndarray
    variance_indices: np.ndarray
    normals: np.ndarray
    chi_squares: np.ndarray


@functools.lru_cache(maxsize=16)
def _draw_points(dfs: tuple[int, ...]) -> _Points:
    """Return the integration points. The seed is fixed, so that a design has a deterministic power."""
    from scipy.stats import qmc  # Slow to import.

    uniforms = qmc.Sobol(2 + 2 * len(dfs), bits=52, rng=0).random_base2(_LOG2_POINT_COUNT)
    normal_uniforms, chi_square_uniforms = np.split(uniforms[:, 2:], 2, axis=1)
    central_dfs = np.diff(dfs, prepend=0) - 1
    chi_squares = np.where(
        central_dfs > 0, special.chdtri(np.maximum(central_dfs, 1), chi_square_uniforms), 0.0
    )
    variance_indices = (uniforms[:, 1] * len(_VARIANCE_PROBABILITIES)).astype(int)
    return _Points(uniforms[:, 0], variance_indices, special.ndtri(normal_uniforms), chi_squares)


@functools.lru_cache(maxsize=64)
def _find_degree_levels(dfs: tuple[int, ...], level: float) -> np.ndarray:
    """Return the p-value of each degree at which the combined p-value equals `level`."""
    log_level = math.log(level)
    log_threshold = optimize.brentq(
        lambda log_pvalue: compute_min_pvalue_logcdf(log_pvalue, dfs) - log_level,
        log_level - math.log(2 * len(dfs)),
        log_level,
        xtol=1e-6,
    )
    return np.array([math.exp(log_threshold) / compute_penalty(degree) for degree in range(1, len(dfs) + 1)])
