"""Each quantity of the fitted populations: its value, and its influence.

To first order most of them move as sum_r E_r g_r(x) does, for functions g_r that are written here. A new
quantity needs one function, an entry in `QUANTITIES`, and a line in `drmcvx.language.quantities`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.influence import Influence
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.utils.exceptions import DRMError

EQUALITY_TOLERANCE = 1e-9
"""The roundoff error in the working theta between populations that a fit makes equal."""

RELATIVE_DIFFERENCE_STEP = 1e-6
"""The finite-difference step for a slope, as a fraction of the range of the data."""


class QuantityEstimate(NamedTuple):
    """A quantity's estimate, which is NaN if it has none, and its influence."""

    value: float
    influence: Influence


def _estimate_expectation(populations: Populations, k: int, g: np.ndarray) -> QuantityEstimate:
    """Return E_k g(x), from g at the distinct values."""
    value = float(populations.get_pooled_distribution(k).masses @ g)
    ranks = populations.atoms.row_ranks
    influence = populations.fit.influence()
    return QuantityEstimate(
        value, influence.with_expectations(np.array([k]), lambda rows: g[ranks[rows]] - value)
    )


def estimate_mean(populations: Populations, k: int) -> QuantityEstimate:
    """Return E_k x."""
    centre = populations.mean(populations.samples.labels[k])
    return QuantityEstimate(
        centre, _estimate_expectation(populations, k, populations.atoms.values - centre).influence
    )


def estimate_variance(populations: Populations, k: int) -> QuantityEstimate:
    """Return E_k (x - mean)^2. To first order, the error of the mean does not move it."""
    centre = populations.mean(populations.samples.labels[k])
    return _estimate_expectation(populations, k, (populations.atoms.values - centre) ** 2)


def estimate_gini(populations: Populations, k: int) -> QuantityEstimate:
    """Return E|X - X'| / (2 E X)."""
    distribution = populations.get_pooled_distribution(k)
    x = distribution.values
    centre = populations.mean(populations.samples.labels[k])
    if populations.get_distribution(k).values[0] < 0 or centre == 0:
        raise DRMError(
            "The Gini index is for amounts that are not negative, and not all zero.",
            remedy="Use the variance, var, as the measure of spread.",
        )
    distance = (
        x * (2 * distribution.cumulative - 1) + centre - 2 * np.cumsum(distribution.masses * x)
    )  # E|x - X'|
    value = float(distribution.masses @ distance) / (2 * centre)
    return QuantityEstimate(
        value, _estimate_expectation(populations, k, (distance - value * x) / centre).influence
    )


def estimate_cdf(populations: Populations, k: int, x: float) -> QuantityEstimate:
    """Return F_k(x)."""
    indicator = (populations.atoms.values <= x).astype(float)
    value = populations.cdf(populations.samples.labels[k], x)
    return QuantityEstimate(value, _estimate_expectation(populations, k, indicator).influence)


def estimate_density(populations: Populations, k: int, x: float) -> float:
    """Return the kernel density at `x` with the default bandwidth, or NaN where there is no density."""
    bandwidth = populations.resolve_bandwidth(k, None)
    point = np.array([x])
    if bandwidth == 0 or not math.isfinite(x) or not populations.samples.censoring.is_observed(point)[0]:
        return math.nan
    return float(populations.compute_density(populations.get_distribution(k), point, bandwidth)[0])


def estimate_auc(populations: Populations, a: int, b: int) -> QuantityEstimate:
    """Return the probability that b's value is the larger, ties counting half."""

    def compute_mid_cdf(k: int) -> np.ndarray:
        return (
            populations.get_pooled_distribution(k).cumulative
            - populations.get_pooled_distribution(k).masses / 2
        )

    term_b = _estimate_expectation(populations, b, compute_mid_cdf(a))
    term_a = _estimate_expectation(populations, a, -compute_mid_cdf(b))
    return QuantityEstimate(_mask_if_censored(populations, term_b.value), term_b.influence + term_a.influence)


def compute_cdf_differences(populations: Populations, a: int, b: int) -> np.ndarray:
    """Return F_a - F_b at the distinct values."""
    return np.asarray(
        populations.get_pooled_distribution(a).cumulative - populations.get_pooled_distribution(b).cumulative
    )


def estimate_youden(populations: Populations, a: int, b: int) -> QuantityEstimate:
    """Return max F_a(x) - F_b(x): sensitivity + specificity - 1, at the cutoff above which b is declared."""
    differences = compute_cdf_differences(populations, a, b)
    indicator = (np.arange(len(differences)) <= np.argmax(differences)).astype(float)
    term_a = _estimate_expectation(populations, a, indicator)
    term_b = _estimate_expectation(populations, b, -indicator)
    value = _mask_if_censored(populations, float(differences.max()))
    return QuantityEstimate(value, term_a.influence + term_b.influence)


def estimate_cutoff(populations: Populations, a: int, b: int) -> QuantityEstimate:
    """Return the x at which the Youden index is reached, where the two fitted densities cross.

    It moves by minus the error of the log density ratio there, over that ratio's slope.
    """
    if isinstance(populations, EmpiricalPopulations):
        return _find_empirical_cutoff(populations, a, b)
    fit = populations.fit
    likelihood = fit.solution.likelihood
    values = populations.atoms.values
    rank = int(np.argmax(compute_cdf_differences(populations, a, b)))
    neighbours = values[rank : rank + 2]  # The crossing lies between these two observations.
    missing = QuantityEstimate(math.nan, fit.influence())
    if (
        len(neighbours) < 2
        or not populations.samples.censoring.is_observed(neighbours).all()
        or fit.nonnormality_reason
    ):
        return missing

    identity = np.eye(likelihood.population_count)
    contrast = identity[b] - identity[a]
    theta = contrast @ likelihood.reshape_by_population(fit.solution.state.theta)

    def compute_log_ratio(x: float) -> float:
        return float(theta @ _interpolate_basis(populations, rank, x))

    if not (
        np.abs(theta).max() > EQUALITY_TOLERANCE
        and compute_log_ratio(neighbours[0]) < 0 < compute_log_ratio(neighbours[1])
    ):
        return missing
    from scipy import optimize  # It is slow to load, and most workers never need it.

    x = optimize.brentq(compute_log_ratio, *neighbours, xtol=1e-14 * np.ptp(neighbours))
    before, after = _choose_difference_points(populations, x, neighbours)
    change = _interpolate_basis(populations, rank, after) - _interpolate_basis(populations, rank, before)
    slope = theta @ change / (after - before)
    gradient = np.kron(contrast[1:], _interpolate_basis(populations, rank, x))
    error = fit.influence(gradient[None]).with_alphas(contrast[None, 1:])
    return QuantityEstimate(_mask_if_censored(populations, x), error * (-1 / slope))


def _find_empirical_cutoff(populations: Populations, a: int, b: int) -> QuantityEstimate:
    """Return the midpoint of the two observations between which the empirical Youden index is reached.

    It converges at the rate n^(-1/3), so it has no influence function.
    """
    first = populations.get_distribution(a)
    second = populations.get_distribution(b)
    values = np.union1d(first.values, second.values)
    differences = first.cdf(values) - second.cdf(values)
    index = int(np.argmax(differences))
    neighbours = values[index : index + 2]
    exists = (
        differences[index] > EQUALITY_TOLERANCE
        and populations.samples.censoring.is_observed(neighbours).all()
    )
    midpoint = _mask_if_censored(populations, float(neighbours.mean())) if exists else math.nan
    return QuantityEstimate(midpoint, populations.fit.influence())


def _choose_difference_points(populations: Populations, x: float, neighbours: np.ndarray) -> np.ndarray:
    """Return two points on either side of `x`, which lies between the observations `neighbours`."""
    score = populations.fit.model.basis.score
    if score is None:
        return np.clip(
            x + RELATIVE_DIFFERENCE_STEP * np.ptp(populations.atoms.values) * np.array([-1, 1]), *neighbours
        )
    # Between neighbours the normal score has a slope that is random noise. As a kernel density estimate does,
    # this averages over an interval that shrinks with the fifth root of the number of observations.
    half_width = sum(populations.samples.sizes) ** -0.2
    return score.inverse(score(np.array([x])) + half_width * np.array([-1, 1]))


def _interpolate_basis(populations: Populations, rank: int, x: float) -> np.ndarray:
    """Return the working basis Q(x), for an x between the distinct value of this `rank` and the next."""
    likelihood = populations.solution.likelihood
    if likelihood.coordinates.basis.expressions is not None:
        return likelihood.coordinates.points(np.array([x]), np.longdouble).astype(float)[:, 0]
    # A callable is known at the observations only, so it is interpolated.
    values, ranks, _ = populations.atoms
    low = likelihood.points[:, np.argmax(ranks == rank)]
    high = likelihood.points[:, np.argmax(ranks == rank + 1)]
    return np.asarray(low + (high - low) * (x - values[rank]) / (values[rank + 1] - values[rank]))


def _mask_if_censored(populations: Populations, value: float) -> float:
    return math.nan if populations.samples.censoring.has_limits else value


QUANTITIES: dict[str, Callable[..., QuantityEstimate]] = {
    "mean": estimate_mean,
    "var": estimate_variance,
    "gini": estimate_gini,
    "cdf": estimate_cdf,
    "auc": estimate_auc,
    "youden": estimate_youden,
    "cutoff": estimate_cutoff,
}
