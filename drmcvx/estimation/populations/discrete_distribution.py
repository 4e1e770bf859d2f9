"""A distribution with masses on finitely many numbers: its CDF and quantiles, step or interpolated."""

from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.likelihood.tolerances import EPSILON

MAX_RELATIVE_SLACK = 1e-6
"""The largest shortfall, relative to the tail probability, at which a cumulative mass reaches a level."""

RELATIVE_ROUNDOFF = 8 * EPSILON
"""The relative roundoff error of a cumulative mass."""


class QuantileLocation(NamedTuple):
    """Where a CDF reaches a level: at the value of this `rank`, after this `fraction` of its mass."""

    rank: np.ndarray
    fraction: np.ndarray


class DiscreteDistribution:
    """Masses in proportion to `weights`, on the distinct, increasing `values`.

    A cumulative mass F may be off by ``error * sqrt(F (1 - F))``, besides rounding.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray, error: float = 0.0) -> None:
        totals = np.cumsum(weights, dtype=np.longdouble)
        self.values = values
        self.error = error
        self.masses = weights / float(totals[-1])
        self.cumulative = (totals / totals[-1]).astype(float)

    @classmethod
    def from_sample(cls, samples: Samples, k: int) -> DiscreteDistribution:
        """Return the empirical distribution of the sample with index k."""
        rows = slice(samples.bounds[k], samples.bounds[k + 1])
        values, ranks = np.unique(samples.pooled[rows], return_inverse=True)
        sample_weights = None if samples.weights is None else samples.weights[rows]
        return cls(values, np.bincount(ranks, sample_weights))

    def condition_on(self, mask: np.ndarray) -> tuple[DiscreteDistribution, float]:
        """Return the distribution conditional on the values in `mask`, and their probability."""
        probability = float(self.masses[mask].sum())
        if mask.all() or probability == 0:
            return self, 1.0
        return DiscreteDistribution(self.values[mask], self.masses[mask]), probability

    def cdf(self, x: np.ndarray, interpolate: bool = False) -> np.ndarray:
        """Return F(x). Interpolation joins the tops of the steps by straight lines."""
        if interpolate:
            return np.asarray(np.interp(x, self.values, self.cumulative, left=0.0))
        return self._get_mass_before(np.searchsorted(self.values, x, side="right"))

    def _get_mass_before(self, index: np.ndarray) -> np.ndarray:
        return np.where(index > 0, self.cumulative[index - 1], 0.0)

    def locate(self, level: np.ndarray) -> QuantileLocation:
        """Return the first value at which the CDF reaches `level`, and how much of its mass that takes."""
        # A cumulative mass can equal the level exactly: under "all equal", or in a saturated model. Rounding
        # and the solver's last digits must not then push the quantile to the next value.
        tail = np.minimum(level, 1 - level)
        solver_error = np.minimum(self.error * np.sqrt(level * (1 - level)), MAX_RELATIVE_SLACK * tail)
        slack = solver_error + RELATIVE_ROUNDOFF * level

        first, last = np.flatnonzero(self.masses)[[0, -1]]
        index = np.where(level < 1, np.searchsorted(self.cumulative, level - slack), last).clip(first, last)
        remaining_mass = level - self._get_mass_before(index)
        mass = self.masses[index]
        return QuantileLocation(index, np.where(level < 1, np.minimum(remaining_mass, mass) / mass, 1.0))

    def quantile(self, level: np.ndarray, interpolate: bool = False) -> np.ndarray:
        """Return inf {x: F(x) >= level}, for the step CDF or the interpolated one."""
        index, fraction = self.locate(level)
        value = self.values[index]
        if interpolate:
            previous = self.values[np.maximum(index - 1, 0)]
            value = value - (1 - fraction) * (value - previous)
        return np.asarray(value)
