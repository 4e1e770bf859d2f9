"""The sandwich covariance that a fit expects, under a working model of the clusters.

The sandwich sees only the observations that were drawn. If a null is about something rare, such as a tail or
the overlap of two distant populations, a few clusters carry its variance. A sample that happens to lack them
lies far from the truth and shows a small variance, both at once. `rao_scott` mends that with the expectation
that is computed here.

In the working model, an observation of sample r has the fitted distribution F_r, its sampling weight is like
those of its neighbours in that sample, and the observations of a cluster are joined by a Gaussian copula.
Write the influence as a function of the normal score z, in the orthonormal Hermite polynomials h_k:

    psi(x, r) = mu_r + sum_k c_rk h_k(z),    z = Phi^-1(F_r(x))

Two observations whose scores have the correlation rho then have the covariance sum_k rho^k c_rk c_sk'
(Mehler's formula). So one correlation, estimated from all the data, says how any rare event clusters, even
one that was never seen. The expected sandwich is

    sum over observations of E(w^2 psi psi')  +  sum over pairs in a cluster of w w' E(psi psi'),

less the part that the sandwich's centring removes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import Influence
from drmcvx.likelihood.model import Model

HERMITE_TERM_COUNT = 12
"""The later terms together are given the next power of rho, which can only overstate them."""

MAX_CELLS = 1_000
"""The most steps in which psi is expanded. They are evenly spaced in z, so the tails keep single values."""


class _Moments(NamedTuple):
    """Of the q constraints' influence in one sample, under one distribution."""

    mean: np.ndarray  # (q,)
    variance: np.ndarray  # (q, q)
    own_squares: np.ndarray  # (q, q): E(w^2 psi psi'), summed over the sample's observations.
    coefficients: np.ndarray  # (terms, q): the c_k, from k = 1.


class WorkingModel:
    """The weights and the clusters of some data, with the correlations of their normal scores.

    Attributes
    ----------
    squares : ndarray of shape (m + 1,)
        The sum of w^2 over the observations of each sample.
    pairs : ndarray of shape (m + 1, m + 1)
        The sum of w w' over the ordered pairs of observations in one cluster, by their two samples.
    correlations : ndarray of shape (m + 1, m + 1)
        rho for such a pair. It has one value within a sample, and one between samples.
    """

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self._weights = np.ones(len(samples.pooled)) if samples.weights is None else samples.weights
        self.squares = self._sum_of_squares(self._weights)
        self.pairs = np.zeros((len(samples), len(samples)))
        self.correlations = np.zeros_like(self.pairs)
        self._terms = 0
        if samples.cluster is None:
            return

        self.pairs = self._products(self._weights) - np.diag(self.squares)
        columns = samples.pooled.reshape(len(samples.pooled), -1).T
        self.correlations = np.max([self._correlations_in(column) for column in columns], axis=0)
        # Vector data have no order in which to expand psi. With no terms, its correlation is taken to be rho.
        if samples.dimension == 1:
            self._terms = HERMITE_TERM_COUNT
            self._order = np.argsort(samples.pooled)
            self._cell_starts = _find_cell_starts(samples.pooled[self._order])

    def shortfall(self, influence: Influence, null_fit: FitRecord, fit: FitRecord) -> np.ndarray:
        """Return the sandwich of `influence` that `null_fit` expects, less the one that `fit` expects."""
        null_masses = np.exp(null_fit.log_masses())
        masses = np.exp(fit.log_masses())
        under_null = []
        under_fit = []
        for r, psi in enumerate(influence.iter_values_by_sample()):
            weights = self._weights_near(r)
            under_null.append(self._moments(psi, null_masses[r], weights))
            under_fit.append(self._moments(psi, masses[r], weights))
        return self._expected_sandwich(under_null) - self._expected_sandwich(under_fit)

    def compute_sandwich_df(self, influence: Influence, null_fit: FitRecord, fit: FitRecord) -> float:
        """Return 2 (sum E w^2 psi^2)^2 / sum E w^4 psi^4, if psi has an exponential tail towards the null.

        That is a lower bound on Satterthwaite's degrees of freedom for the sandwich of independent rows.
        The observed kurtosis is not used, because it is lowest in the samples that lack the tail. Instead
        the rows are sorted by psi, in the direction from `fit` to `null_fit`. Each keeps its mass under
        `null_fit` and its expected weight, and psi becomes an exponential variable with the same variance.
        """
        totals = self.samples.totals
        null_masses = np.exp(null_fit.log_masses())
        mass_changes = null_masses - np.exp(fit.log_masses())
        direction = np.zeros(len(influence.gradients))
        for r, psi in enumerate(influence.iter_values_by_sample()):
            direction += totals[r] * psi @ mass_changes[r]

        second_moment = 0.0
        fourth_moment = 0.0
        for r, psi in enumerate(influence.iter_values_by_sample()):
            masses = null_masses[r]
            variance = np.sum((psi - (psi @ masses)[:, None]) ** 2 @ masses)
            order = np.argsort(direction @ psi)
            weights = np.broadcast_to(self._weights_near(r) / totals[r], len(order))[order]
            squares = variance * integrate_exponential_moment(masses[order], 2)
            fourth_powers = variance**2 * integrate_exponential_moment(masses[order], 4)
            second_moment += totals[r] * weights @ squares
            fourth_moment += totals[r] * weights**3 @ fourth_powers
        return float(2 * second_moment**2 / fourth_moment) if fourth_moment > 0 else math.inf

    def effective_size(self, k: int, chance: float) -> float:
        """Return how many independent observations sample k is worth, for a tail that has this `chance`.

        Nothing is known of the weights in a tail that was not seen, so they are taken to be the largest.
        """
        samples = self.samples
        each = self._weights if samples.counts is None else self._weights / samples.counts
        squares = samples.totals[k] * each[samples.bounds[k] : samples.bounds[k + 1]].max()
        masses = np.array([chance, 1 - chance])
        variance = chance * (1 - chance)
        coefficients = compute_hermite_means(masses, HERMITE_TERM_COUNT) @ [variance, -variance]
        shares = np.append(coefficients**2, variance - coefficients @ coefficients) / variance
        correlation = shares @ self.correlations[k, k] ** np.arange(1, len(shares) + 1)
        return float(samples.totals[k] ** 2 / (squares + self.pairs[k, k] * correlation))

    def _weights_near(self, r: int) -> np.ndarray | float:
        """Return the weight of an observation of sample r at each pooled row, times that sample's total.

        It is sum w^2 / sum w, over the sqrt(n_r) nearest observations on each side. So where a survey takes
        few observations of a tail, each counts for much.
        """
        samples = self.samples
        if samples.sampling_weights is None or samples.dimension > 1:
            return float(self.squares[r])
        rows = slice(samples.bounds[r], samples.bounds[r + 1])
        weights = self._weights[rows]
        counts = np.ones(len(weights)) if samples.counts is None else samples.counts[rows]
        values, places = np.unique(samples.pooled[rows], return_inverse=True)

        def cumulative(amounts: np.ndarray) -> np.ndarray:
            return np.concatenate([[0.0], np.cumsum(np.bincount(places, amounts))])

        ranks = cumulative(counts)
        middles = (ranks[:-1] + ranks[1:]) / 2
        reach = math.sqrt(ranks[-1])

        def window_sums(amounts: np.ndarray) -> np.ndarray:
            sums = cumulative(amounts)
            return np.interp(middles + reach, ranks, sums) - np.interp(middles - reach, ranks, sums)

        totals = window_sums(weights)  # Rounding can lose a window whose weights are minute.
        near = np.divide(
            window_sums(weights**2 / counts), totals, out=np.zeros_like(totals), where=totals > 0
        )
        return np.asarray(samples.totals[r] * np.interp(samples.pooled, values, near))

    def _moments(self, psi: np.ndarray, masses: np.ndarray, weights: np.ndarray | float) -> _Moments:
        """Return the moments of `psi`, of shape (q, n), when the pooled rows have these `masses`.

        `weights` are as `_weights_near` gives them.
        """
        mean = psi @ masses
        deviations = psi - mean[:, None]
        weighted = deviations * masses
        coefficients = np.empty((0, len(psi)))
        if self._terms:
            cell_masses = np.add.reduceat(masses[self._order], self._cell_starts)
            cell_sums = np.add.reduceat(weighted[:, self._order], self._cell_starts, axis=1)
            coefficients = compute_hermite_means(cell_masses, self._terms) @ cell_sums.T
        return _Moments(mean, weighted @ deviations.T, (psi * masses * weights) @ psi.T, coefficients)

    def _expected_sandwich(self, by_sample: list[_Moments]) -> np.ndarray:
        variances = np.array([moments.variance for moments in by_sample])  # (m + 1, q, q)
        coefficients = np.array([moments.coefficients for moments in by_sample])  # (m + 1, terms, q)
        means = np.array([moments.mean for moments in by_sample])  # (m + 1, q)

        sandwich = np.sum([moments.own_squares for moments in by_sample], axis=0)
        for k in range(self._terms):
            sandwich += (
                coefficients[:, k].T @ (self.pairs * self.correlations ** (k + 1)) @ coefficients[:, k]
            )
        later_terms = variances - coefficients.swapaxes(1, 2) @ coefficients
        sandwich += np.tensordot(np.diag(self.pairs * self.correlations ** (self._terms + 1)), later_terms, 1)

        # So far the pairs have only their covariances. This adds the products of their means, and centres.
        totals = self.samples.totals
        scatter = self.pairs - np.outer(totals, totals) / self.samples.n_clusters
        return np.asarray(sandwich + means.T @ scatter @ means)

    def _correlations_in(self, x: np.ndarray) -> np.ndarray:
        """Return the moment estimate of `correlations`, from the normal scores of `x` within each sample."""
        cuts = self.samples.bounds[1:-1]
        parts = zip(np.split(x, cuts), np.split(self._weights, cuts), strict=True)
        weighted = self._weights * np.concatenate([compute_normal_scores(*part) for part in parts])

        # The scores are centred in each sample, which costs its clusters a degree of freedom.
        clusters = np.array(self.samples.sample_clusters)
        factors = np.sqrt(clusters / (clusters - 1))
        products = self._products(weighted) * np.outer(factors, factors)
        products -= np.diag(self._sum_of_squares(weighted))

        same_sample = np.eye(len(self.samples), dtype=bool)
        within = _compute_clipped_ratio(products[same_sample].sum(), self.pairs[same_sample].sum())
        between = _compute_clipped_ratio(products[~same_sample].sum(), self.pairs[~same_sample].sum())
        return np.where(same_sample, within, between)

    def _sum_of_squares(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of squares in each sample. A row's value is shared by its `counts` observations."""
        counts = self.samples.counts
        return self.samples.sum_by_sample(values**2 if counts is None else values**2 / counts)

    def _products(self, values: np.ndarray) -> np.ndarray:
        """Return sum_g T_gr T_gs, where T_gr is the total of `values` over sample r's part of cluster g."""
        samples = self.samples
        assert samples.cluster is not None
        cuts = samples.bounds[1:-1]
        parts = zip(np.split(samples.cluster, cuts), np.split(values, cuts), strict=True)
        totals = np.array([np.bincount(cluster, part, samples.n_clusters) for cluster, part in parts])
        return np.asarray(totals @ totals.T)


def get_working_model(model: Model) -> WorkingModel:
    """Return the working model of these data. It is kept, since an interval takes many tests."""
    return model.get_or_compute("working model", lambda: WorkingModel(model.samples))


def compute_hermite_means(masses: np.ndarray, terms: int) -> np.ndarray:
    """Return the mean of h_k(z) in each cell, for k from 1 to `terms`, with shape (terms, cells).

    The cells are consecutive intervals of a standard normal z, whose chances are in proportion to `masses`.
    The integral of h_k phi is -h_(k-1) phi / sqrt(k).
    """
    cumulative = np.cumsum(masses)
    levels = np.concatenate([[0.0], cumulative / cumulative[-1]])
    inner = (levels > 0) & (levels < 1)
    z = special.ndtri(np.where(inner, levels, 0.5))
    density = np.where(inner, np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), 0.0)

    integrals = np.empty((terms, len(masses)))
    previous = np.zeros_like(z)
    current = np.ones_like(z)  # h_0
    for k in range(1, terms + 1):
        integrals[k - 1] = -np.diff(current * density) / math.sqrt(k)
        previous, current = current, (z * current - math.sqrt(k - 1) * previous) / math.sqrt(k)
    chances = np.diff(levels)
    return np.divide(integrals, chances, out=np.zeros_like(integrals), where=chances > 0)


def integrate_exponential_moment(masses: np.ndarray, power: int) -> np.ndarray:
    """Return the part of E (t - 1)^`power` that lies in each cell, for a standard exponential t.

    The cells are consecutive intervals of t, whose probabilities are `masses`. The integral from t to
    infinity is exp(-t) times the sum of (t - 1)^`power` and all its derivatives.
    """
    survival = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    deviations = -np.log(np.where(survival > 0, survival, 1.0)) - 1
    coefficients = [math.perm(power, k) for k in range(power + 1)]
    return -np.diff(survival * np.polyval(coefficients, deviations))


def compute_normal_scores(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the normal score of each value of one sample. The scores have mean 0 and variance 1."""
    _, places = np.unique(x, return_inverse=True)
    masses = np.bincount(places, weights)
    (scores,) = compute_hermite_means(masses, 1)
    variance = np.average(scores**2, weights=masses)
    if variance == 0:  # All the values are the same.
        return np.zeros(len(x))
    return np.asarray(scores[places] / math.sqrt(variance))


def _find_cell_starts(ordered: np.ndarray) -> np.ndarray:
    """Return the positions in the `ordered` values at which cells begin. Equal values share a cell."""
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
    if len(starts) <= MAX_CELLS:
        return starts
    outermost = -special.ndtri(0.5 / len(starts))
    levels = special.ndtr(np.linspace(-outermost, outermost, MAX_CELLS))
    return np.asarray(starts[np.unique((levels * len(starts)).astype(int))])


def _compute_clipped_ratio(part: float, whole: float) -> float:
    """Return `part` / `whole`, kept between 0 and 1. It is 0 if `whole` is nothing."""
    return float(np.clip(part / whole, 0.0, 1.0)) if whole > 0 else 0.0
