"""The sampling error of the Youden index max D(x), where D = F_a - F_b, and of its maximiser, the cutoff.

The maximum of a noisy D is biased upwards, and the maximiser of an empirical D converges at the rate
n^(-1/3), so the delta method describes neither. Here Gaussian noise with the covariance of D is added to D
on a grid, which is a multiplier bootstrap. It needs no refits, and the covariance allows for the design.

The error of the index is at most the largest noise near the peak. That bound holds for equal populations
too, where D is flat.
"""

from typing import NamedTuple

import numpy as np

from drmcvx.estimation.populations import covariance, quantities
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.utils.linear_algebra import eigh

GRID_SIZE = 64
"""The covariance of D costs the square of this for each observation."""

DRAW_COUNT = 4_000

MAX_DEFICIT = 4.0
"""The grid leaves out values where D is below its maximum by more than this many standard errors."""


class YoudenDraws(NamedTuple):
    """For each draw, the largest noise on the grid. The bootstrap `cutoffs` are in ascending order."""

    max_errors: np.ndarray
    cutoffs: np.ndarray


def resample_youden(populations: Populations, a: int, b: int) -> YoudenDraws:
    """Return the bootstrap of ``youden[a, b]`` and ``cutoff[a, b]``. The seed is fixed."""
    first, second = populations.get_pooled_distribution(a), populations.get_pooled_distribution(b)
    ranks = np.flatnonzero(first.masses + second.masses)
    differences = quantities.compute_cdf_differences(populations, a, b)[ranks]
    peak = int(differences.argmax())
    peak_se = np.sqrt(_compute_covariance(populations, a, b, ranks[[peak]]).item())
    candidates = np.flatnonzero(differences >= differences[peak] - MAX_DEFICIT * peak_se)

    # Each cell of the grid is represented by its largest difference, so the peak is on the grid.
    cells = np.array_split(candidates, min(GRID_SIZE, len(candidates)))
    grid = np.array([cell[differences[cell].argmax()] for cell in cells])
    variances, axes = eigh(_compute_covariance(populations, a, b, ranks[grid]))
    square_root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
    noise = np.random.default_rng(0).standard_normal((DRAW_COUNT // 2, len(grid))) @ square_root
    noise = np.vstack([noise, -noise])

    values = first.values[ranks]
    midpoints = (values[grid] + values[np.minimum(grid + 1, len(values) - 1)]) / 2
    return YoudenDraws(noise.max(axis=1), np.sort(midpoints[(differences[grid] + noise).argmax(axis=1)]))


def _compute_covariance(populations: Populations, a: int, b: int, ranks: np.ndarray) -> np.ndarray:
    """Return the covariance of D at the distinct values with these `ranks`."""
    row_ranks = populations.atoms.row_ranks
    first, second = (
        covariance.compute_event_influence(
            populations,
            np.full(len(ranks), k),
            populations.get_pooled_distribution(k).cumulative[ranks],
            lambda rows: row_ranks[rows] <= ranks[:, None],
        )
        for k in (a, b)
    )
    return (first + second * -1.0).covariance()
