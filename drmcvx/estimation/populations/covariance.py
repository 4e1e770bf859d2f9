"""The covariance of fitted probabilities. F_r(A) is an expectation, and has the influence of one.

At a quantile the fitted CDF steps past its level. The value there is *split*: just enough of its mass counts
as below for the CDF to equal the level, as if that mass were spread over a tiny interval that the quantile
cuts. Throughout, `population_indices` gives the index of the population that each probability belongs to.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.influence import Influence, iter_probability_blocks
from drmcvx.estimation.populations import validation
from drmcvx.estimation.populations.discrete_distribution import QuantileLocation
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.utils.type_aliases import Label, Numbers

type Indicators = Callable[[slice], np.ndarray]
"""A function from a block of pooled rows to whether each is in each event, with shape (events, rows)."""

EVENT_BATCH_SIZE = 64
"""The number of events in one covariance computation, when only their variances are required."""

MAX_RUNNING_SUMS = 1_000_000
"""The maximum number of running sums in memory."""


def compute_bridge_covariance(levels: np.ndarray) -> np.ndarray:
    """Return min(s, t) - s t for each pair of `levels`: the covariance of a Brownian bridge."""
    return np.asarray(np.minimum.outer(levels, levels) - np.outer(levels, levels))


def compute_event_influence(
    populations: Populations,
    population_indices: np.ndarray,
    probabilities: np.ndarray,
    evaluate_indicators: Indicators,
) -> Influence:
    """Return the influence of the fitted `probabilities` of some events."""
    influence = populations.fit.influence()
    return influence.with_expectations(
        population_indices, lambda rows: evaluate_indicators(rows) - probabilities[:, None]
    )


def _compute_event_covariance(
    populations: Populations,
    population_indices: np.ndarray,
    probabilities: np.ndarray,
    evaluate_indicators: Indicators,
) -> np.ndarray:
    """Return the covariance of the fitted `probabilities` of some events."""
    return compute_event_influence(
        populations, population_indices, probabilities, evaluate_indicators
    ).covariance()


def _locate_quantiles(
    populations: Populations, population_indices: np.ndarray, levels: np.ndarray
) -> QuantileLocation:
    """Return the value at which each CDF reaches its level, and the fraction of its mass below."""
    rank = np.empty(len(population_indices), dtype=int)
    fraction = np.empty(len(population_indices))
    for k in np.unique(population_indices):
        is_selected = population_indices == k
        rank[is_selected], fraction[is_selected] = populations.get_pooled_distribution(k).locate(
            levels[is_selected]
        )
    return QuantileLocation(rank, fraction)


def make_below_indicators(
    populations: Populations, population_indices: np.ndarray, levels: np.ndarray
) -> Indicators:
    """Return the fraction of each row that lies below each quantile: 1, 0, or a split value's fraction."""
    rank, fraction = _locate_quantiles(populations, population_indices, levels)

    def evaluate_indicators(rows: slice) -> np.ndarray:
        row_ranks = populations.atoms.row_ranks[rows]
        return np.where(row_ranks == rank[:, None], fraction[:, None], row_ranks < rank[:, None])

    return evaluate_indicators


def compute_split_covariance(
    populations: Populations, population_indices: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return what the split values add to the covariance, by falling on one side or the other at random."""
    samples = populations.samples
    rank, fraction = _locate_quantiles(populations, population_indices, levels)
    rows = np.flatnonzero(np.isin(populations.atoms.row_ranks, rank))
    squared_weights = np.ones(len(rows)) if samples.weights is None else samples.weights[rows] ** 2
    if samples.counts is not None:
        squared_weights /= samples.counts[rows]
    masses = populations.get_unit_masses(rows)

    cov = np.zeros((len(population_indices), len(population_indices)))
    for value_rank in np.unique(rank):
        quantile_indices = np.flatnonzero(rank == value_rank)  # The quantiles that fall on this value.
        is_tied = populations.atoms.row_ranks[rows] == value_rank
        tied_masses = masses[:, is_tied][population_indices[quantile_indices]]
        cov[np.ix_(quantile_indices, quantile_indices)] = compute_bridge_covariance(
            fraction[quantile_indices]
        ) * ((tied_masses * squared_weights[is_tied]) @ tied_masses.T)
    return cov


def compute_level_covariance(
    populations: Populations, population_indices: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the covariance of the CDFs at their quantiles."""
    cov = _compute_event_covariance(
        populations,
        population_indices,
        levels,
        make_below_indicators(populations, population_indices, levels),
    )
    cov += compute_split_covariance(populations, population_indices, levels)
    return np.asarray(cov + cov.T) / 2


def compute_unsplit_covariance(
    populations: Populations, population_indices: np.ndarray, p: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return drmdel's covariance: sums over whole observations up to `x`, beside a binomial term in `p`.

    The two parts disagree by the mass of one value, so in a tail or with ties a variance can be negative.
    """
    samples = populations.samples
    cdf_values = np.array(
        [
            populations.get_pooled_distribution(k).cdf(point)
            for k, point in zip(population_indices, x, strict=True)
        ]
    )

    def compute_binomial_covariance(levels: np.ndarray) -> np.ndarray:
        return np.where(
            np.equal.outer(population_indices, population_indices),
            compute_bridge_covariance(levels) / samples.totals[population_indices],
            0.0,
        )

    event_covariance = _compute_event_covariance(
        populations, population_indices, cdf_values, lambda rows: samples.pooled[rows] <= x[:, None]
    )
    return event_covariance + compute_binomial_covariance(p) - compute_binomial_covariance(cdf_values)


def compute_cdf_se(populations: Populations, label: Label, x: ArrayLike) -> Numbers:
    """Return the standard error of a population's CDF at `x`."""
    samples = populations.samples
    cdf_values = np.asarray(populations.cdf(label, x))
    k = find_label_index(samples.labels, label)
    points = validation.parse_real_array(x, "x").reshape(-1, samples.dimension)
    if populations.fit.nonnormality_reason:
        variances = np.full(cdf_values.size, np.nan)
    elif isinstance(populations, EmpiricalPopulations) and not samples.has_survey_design:
        variances = np.ravel(cdf_values * (1 - cdf_values)) / populations.get_size(k)
    elif samples.dimension == 1 and not samples.has_survey_design:
        variances = _compute_running_variances(populations, k, points.ravel())
    else:
        variances = np.empty(cdf_values.size)
        for start in range(0, cdf_values.size, EVENT_BATCH_SIZE):
            batch = slice(start, start + EVENT_BATCH_SIZE)
            variances[batch] = _compute_cdf_variances(
                populations, k, points[batch], cdf_values.ravel()[batch]
            )
    errors = np.sqrt(variances).reshape(cdf_values.shape)
    return validation.unwrap_scalar(np.where(np.isnan(cdf_values), np.nan, errors))


def _compute_cdf_variances(
    populations: Populations, k: int, points: np.ndarray, cdf_values: np.ndarray
) -> np.ndarray:
    """Return the variances of F_k at `points`, given its `cdf_values` there."""
    samples = populations.samples

    def evaluate_indicators(rows: slice) -> np.ndarray:
        return np.all(samples.pooled[rows].reshape(-1, samples.dimension) <= points[:, None], axis=2)

    return np.diag(
        _compute_event_covariance(populations, np.full(len(cdf_values), k), cdf_values, evaluate_indicators)
    )


def _compute_running_variances(populations: Populations, k: int, x: np.ndarray) -> np.ndarray:
    """Return the variances of F_k at `x` for independent scalar data, by cumulative sums."""
    cuts, inverse_indices = np.unique(
        np.searchsorted(populations.atoms.values, x, side="right"), return_inverse=True
    )
    batch_size = MAX_RUNNING_SUMS // (len(populations.fit.inverse_hessian_sqrt) + 2)
    variances = np.empty(len(cuts))
    for start in range(0, len(cuts), batch_size):
        batch = slice(start, start + batch_size)
        variances[batch] = _compute_cut_variances(populations, k, cuts[batch])
    return variances[inverse_indices]


class _SideSums:
    """Sums over the rows on one side of each cut: of F_k's masses, their squares and their gradients."""

    def __init__(self, sums: np.ndarray) -> None:
        self.mass = sums[0]
        self.squares = sums[1]
        self.gradient = sums[2:]


def _compute_cut_variances(populations: Populations, k: int, cuts: np.ndarray) -> np.ndarray:
    """Return the variance of F_k's mass on the distinct values whose ranks are below each cut.

    With F that mass, the centred indicator is 1 - F below the cut and -F above it. So the formula in
    `influence` needs only three sums on each side.
    """
    likelihood = populations.solution.likelihood
    samples = populations.samples
    between_cuts = np.zeros((2 + likelihood.parameter_count, len(cuts) + 1))
    for block in iter_probability_blocks(populations.solution, len(between_cuts)):
        unit_masses = block.probabilities[k] / samples.totals[k]
        masses = unit_masses if samples.counts is None else unit_masses * samples.counts[block.rows]
        residuals = -block.probabilities
        residuals[k] = 0.0
        residuals[k] = -residuals.sum(axis=0)  # Summing the others gives 1 - P_ik without cancellation.
        gradients = residuals[1:, None] * (masses * likelihood.points[:, block.rows])
        terms = [masses, masses * unit_masses, *gradients.reshape(likelihood.parameter_count, -1)]
        bins = np.searchsorted(cuts, populations.atoms.row_ranks[block.rows], side="right")
        for total, term in zip(between_cuts, terms, strict=True):
            np.add.at(total, bins, term)

    lower_sums = _SideSums(np.cumsum(between_cuts[:, :-1], axis=1))
    upper_sums = _SideSums(np.cumsum(between_cuts[:, :0:-1], axis=1)[:, ::-1])
    direct = upper_sums.mass**2 * lower_sums.squares + lower_sums.mass**2 * upper_sums.squares
    whitened = populations.fit.inverse_hessian_sqrt.T @ (
        upper_sums.mass * lower_sums.gradient - lower_sums.mass * upper_sums.gradient
    )
    return np.asarray(direct + np.sum(whitened**2, axis=0))
