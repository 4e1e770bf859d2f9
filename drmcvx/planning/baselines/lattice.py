"""A baseline on the integers, such as a Poisson distribution.

An expectation is a sum over every integer at which some population has weight. That range is not known in
advance, as a tilt can move the mass far away. So the summands are first evaluated at probe points, whose
distances from the median grow geometrically. These locate the weight, estimate the truncation error, and show
whether the sums converge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drmcvx.language.basis import Basis
from drmcvx.planning.baselines import grid as grids
from drmcvx.planning.baselines.grid import MAX_ERROR, TARGET_ERROR, Grid, Sampler, log_sum_exp
from drmcvx.planning.baselines.point_masses import make_step_samplers
from drmcvx.planning.baselines.scipy_distributions import Distribution
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import Label

_PROBE_DISTANCES = np.round(np.geomspace(1, 1e15, 2000))
"""Each is under 2% further than the one before. Beyond the last, floats soon skip integers."""

MAX_POINT_COUNT = 2_000_000

_TRUNCATION_LEVELS = (
    (1e-30, MAX_POINT_COUNT // 20),
    (1e-16, MAX_POINT_COUNT // 20),
    (1e-13, MAX_POINT_COUNT // 20),
    (TARGET_ERROR, MAX_POINT_COUNT),
    (MAX_ERROR / 2, MAX_POINT_COUNT),
)
"""Pairs of a tolerance for each truncated tail and the maximum point count for it, most accurate first."""

_LOG_NEGLIGIBLE_MASS = np.log(TARGET_ERROR) - 10
"""The basis may be undefined at a point with less mass than this, which is then omitted."""

_LOG_UNDERFLOW_DROP = 30
"""Log masses that end this far below their maximum have underflowed. Otherwise the support ends there."""

MAX_LOG_INCREMENT = 0.5
"""A tilt whose last two probes increase by more than this is growing beyond roundoff error."""


class _Points(NamedTuple):
    """Integers `x`, with the logarithms of F_0's masses there and the centred basis, of shape (d, points)."""

    x: np.ndarray
    log_masses: np.ndarray
    values: np.ndarray


class _SummationRange(NamedTuple):
    """The first and the last integer of a sum, and the relative truncation error of any moment."""

    low: float
    high: float
    error: float


class LatticeBaseline:
    """F_0 is the discrete `distribution`, whose points are 1 apart."""

    def __init__(self, distribution: Distribution, basis: Basis) -> None:
        self.distribution = distribution
        self.basis = basis
        self.text = distribution.text
        self.centre = grids.evaluate_centre(basis, distribution.quartiles, row=1)

    def build_grid(
        self, beta: np.ndarray, labels: Sequence[Label], proportions: np.ndarray | None = None
    ) -> Grid:
        """Return the masses of each population, on all the integers with non-negligible weight."""
        summation_range = self._find_summation_range(beta, labels)
        points = self._evaluate(
            summation_range.low + np.arange(round(summation_range.high - summation_range.low) + 1)
        )
        grids.check_total_mass(log_sum_exp(points.log_masses)[0], self.text)
        log_tilts = points.log_masses + beta @ points.values
        return grids.build_tilted_grid(
            points.x, points.values, self.centre, log_tilts, beta, error=summation_range.error
        )

    def make_samplers(self, beta: np.ndarray, labels: Sequence[Label]) -> list[Sampler]:
        """Return the quantile function of each population."""
        return make_step_samplers(self.build_grid(beta, labels))

    def _evaluate(self, x: np.ndarray) -> _Points:
        """Return those of the points `x` that have mass, and at which the basis is defined."""
        log_masses = self.distribution.log_density(x)
        values = grids.evaluate_centred_basis(self.basis, x, self.centre)
        is_defined = ~np.isnan(values).any(axis=0)
        is_invalid = ~is_defined & (log_masses > _LOG_NEGLIGIBLE_MASS)
        if is_invalid.any():
            first_index = np.argmax(is_invalid)
            raise grids.make_undefined_basis_error(self.basis, values[:, first_index], x[first_index])
        is_usable = is_defined & np.isfinite(log_masses)
        return _Points(x[is_usable], log_masses[is_usable], values[:, is_usable])

    def _find_summation_range(self, beta: np.ndarray, labels: Sequence[Label]) -> _SummationRange:
        """Return the integers to sum over. Raise if a sum diverges or has too many terms."""
        distribution = self.distribution
        offsets = np.concatenate([-_PROBE_DISTANCES, [0], _PROBE_DISTANCES])
        probe_points = np.unique(np.clip(distribution.median + offsets, distribution.low, distribution.high))
        probes = self._evaluate(probe_points)
        x = probes.x
        if len(x) < 2:
            raise DRMError(f"The baseline {self.text} has a single value.", remedy="Choose one that varies.")

        # A probe represents all the integers around it, of which there are np.gradient(x).
        log_masses = probes.log_masses + beta @ probes.values + np.log(np.gradient(x))
        log_masses -= log_sum_exp(log_masses)
        weights = np.array([_compute_weights(masses, probes.values) for masses in np.exp(log_masses)])

        for end, inner, bound in ((0, 1, distribution.low), (-1, -2, distribution.high)):
            is_last_probe = x[end] == probe_points[end]
            has_underflowed = probes.log_masses[end] < probes.log_masses.max() - _LOG_UNDERFLOW_DROP
            if x[end] == bound or not (is_last_probe or has_underflowed):
                continue  # The support ends here, so there is no tail beyond.
            for k, label in enumerate(labels):
                is_increasing = log_masses[k, end] > log_masses[k, inner] + MAX_LOG_INCREMENT
                if is_increasing or weights[k, end] > TARGET_ERROR:
                    mass_is_finite = not is_increasing and log_masses[k, end] < np.log(TARGET_ERROR)
                    raise grids.make_integrability_error(
                        label, beta[k], x[end], mass_is_finite=mass_is_finite
                    )

        summation_range = _choose_truncation(x, weights)
        if summation_range is None:
            widest_index = int(np.argmax(weights @ np.abs(x - distribution.median)))
            raise DRMError(
                f"Population {labels[widest_index]!r} spans more than {MAX_POINT_COUNT:,} integers with the "
                "rest of the design, too many to sum.",
                remedy="Use a continuous baseline, a truncated one, or a smaller beta.",
            )
        return summation_range


def _compute_weights(masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each point's weight in one population: its largest fraction of the mass or of a variance."""
    means = values @ masses
    squares = masses * (values - means[:, None]) ** 2
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), grids.MIN_DIVISOR)
    return np.maximum(masses, squares.max(axis=0))


def _choose_truncation(x: np.ndarray, weights: np.ndarray) -> _SummationRange | None:
    """Return the range for the first of `_TRUNCATION_LEVELS` that meets its point limit, or None."""
    weight_below = weights.cumsum(axis=1).max(axis=0)
    weight_above = weights[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)
    for tolerance, max_point_count in _TRUNCATION_LEVELS:
        required_indices = np.flatnonzero((weight_below > tolerance) & (weight_above > tolerance))
        low = x[max(required_indices[0] - 1, 0)]
        high = x[min(required_indices[-1] + 1, len(x) - 1)]
        if high - low < max_point_count:
            is_truncated = (x < low) | (x > high)
            return _SummationRange(low, high, error=float(weights[:, is_truncated].sum(axis=1).max()))
    return None
