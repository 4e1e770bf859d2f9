"""The likelihood ratio test of Cox's model, with a dummy for each sample after the first.

Each value is read as a time of failure, and sample k has the hazard ratio exp(b_k). With Efron's rule for
ties, the partial log likelihood is

    l(b) = sum_k D_k b_k - sum_j sum_{i=1}^{d_j} log(A_j + i T_j / d_j).

D_k counts the failures of sample k. T_j sums exp(b_k) over the d_j failures at the j-th time, and A_j over
the observations that survive it. The inner sum has a closed form, so a tie costs the same whatever its size.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.solving.newton.ascent import BatchAscent, BatchEvaluation

# From this c on, the Euler-Maclaurin series is more accurate than a difference of log-gammas.
MIN_SERIES_ARGUMENT = 100.0
DECREMENT_TOLERANCE = 1e-10  # The Newton decrement at which to stop.
DECREMENT_ROUNDOFF = 1e-15  # Per observation. With huge counts it exceeds `DECREMENT_TOLERANCE`.
LOGLIK_ROUNDOFF = 1e-13  # The roundoff error of l, per observation.
MAX_STEP = 3.0  # In a log hazard ratio. Far from the maximum, a longer step overshoots.
RELATIVE_RIDGE = 1e-14  # The two ridges keep the negative Hessian invertible when l has no maximiser.
ABSOLUTE_RIDGE = 1e-12
MAX_ITERATIONS = 200  # Without a maximiser each step cuts the gap by a factor of e, so about 40 are needed.


def compute_cox_statistic(frequencies: np.ndarray, censored: bool = False) -> np.ndarray:
    """Return 2 (sup l - l(0)) for each data set, or NaN if Newton's method does not converge.

    `frequencies` comes from `count_frequencies`. If `censored`, observations at the last time are not
    failures.
    """
    ascent = _PartialLikelihood(frequencies, censored)
    ascent.run(MAX_ITERATIONS)
    converged = np.isfinite(ascent.loss) & ~ascent.is_active
    return np.where(converged, 2 * np.maximum(-ascent.loss, 0.0), np.nan)


class _PartialLikelihood(BatchAscent):
    """Newton's method on l(b) - l(0) for each data set. Its theta is b, without the first sample's 0."""

    def __init__(self, frequencies: np.ndarray, censored: bool) -> None:
        sizes = frequencies[0].sum(axis=1)
        super().__init__(np.zeros((len(frequencies), len(sizes) - 1)), noise=LOGLIK_ROUNDOFF * sizes.sum())
        times = slice(-1) if censored else slice(None)
        self.failing = frequencies[..., times]
        self.surviving = (sizes[:, None] - np.cumsum(frequencies, axis=2))[..., times]
        self.failures = self.failing[0].sum(axis=1)
        self.tolerance = max(DECREMENT_TOLERANCE, DECREMENT_ROUNDOFF * sizes.sum())
        self.null_log_sums: np.ndarray | None = None

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        log_hazards = np.column_stack([np.zeros(len(theta)), theta])
        sums = _compute_risk_sums(self.failing[rows], self.surviving[rows], np.exp(log_hazards)[:, :, None])
        if self.null_log_sums is None:  # The first call is at b = 0, for every data set.
            self.null_log_sums = sums.log_sums
        loss = np.sum(sums.log_sums - self.null_log_sums[rows], axis=1) - log_hazards @ self.failures
        gradient = self.failures - sums.expected
        diagonal = sums.expected * (1 + RELATIVE_RIDGE) + ABSOLUTE_RIDGE
        negative_hessian = diagonal[:, :, None] * np.eye(len(self.failures)) - sums.outer_products
        return BatchEvaluation(loss, gradient[:, 1:], negative_hessian[:, 1:, 1:])

    def update_step(self, rows: np.ndarray) -> None:
        gradient = self.gradient[rows]
        step = np.linalg.solve(self.negative_hessian[rows], gradient[:, :, None])[:, :, 0]
        step_ratio = np.abs(step).max(axis=1, keepdims=True) / MAX_STEP
        self.step[rows] = step / np.maximum(step_ratio, 1.0)
        self.is_active[rows] = np.abs(np.sum(step * gradient, axis=1)) > self.tolerance


class _RiskSums(NamedTuple):
    """Sums over the failures. At each failure, the vector s holds the samples' proportions of the risk."""

    log_sums: np.ndarray  # (data sets, times): the inner sum of l
    expected: np.ndarray  # (data sets, samples): the sum of s
    outer_products: np.ndarray  # (data sets, samples, samples): the sum of s s'


def _compute_risk_sums(failing: np.ndarray, surviving: np.ndarray, hazards: np.ndarray) -> _RiskSums:
    """Return the sums from counts of shape (data sets, samples, times), and each sample's hazard ratio."""
    failures = failing.sum(axis=1)
    failing_risk = failing * hazards
    surviving_risk = surviving * hazards
    proportions = failing_risk + surviving_risk
    total_risk = np.where(failures > 0, proportions.sum(axis=1), 1.0)
    logs = np.log(total_risk)
    proportions /= total_risk[:, None]

    outer_products = np.zeros((*hazards.shape[:2], hazards.shape[1]))
    tied = failures > 1
    if tied.any():
        ties = _compute_efron_correction(failing_risk.mT[tied], surviving_risk.mT[tied], failures[tied])
        logs[tied] = failures[tied] * logs[tied] + ties.log_correction
        proportions.mT[tied] = ties.mean_proportions
        deviations = np.zeros_like(proportions)
        deviations.mT[tied] = ties.deviations
        outer_products += deviations @ deviations.mT
    weighted = proportions * failures[:, None]
    return _RiskSums(logs, weighted.sum(axis=2), outer_products + weighted @ proportions.mT)


class _TieCorrection(NamedTuple):
    """What Efron's rule gives, with a row for each tied time."""

    log_correction: np.ndarray  # The inner sum of l, less d log(A + T).
    mean_proportions: np.ndarray  # The mean of s over the d failures.
    deviations: np.ndarray  # Its outer product is the sum of squares of s about that mean.


def _compute_efron_correction(
    failing_risk: np.ndarray, surviving_risk: np.ndarray, d: np.ndarray
) -> _TieCorrection:
    """Return the sums over the `d` failures of each tied time. The risks have a column for each sample.

    With c = A d / T, the proportions at the i-th failure are those among the failing, moved by c / (c + i) of
    the way to those among the survivors. So the sums of that fraction and of its square give all that is
    needed.
    """
    failing_total = failing_risk.sum(axis=1)
    surviving_total = surviving_risk.sum(axis=1)
    log_correction, fractions, squared_fractions = _compute_tie_sums(surviving_total * d / failing_total, d)

    failing_proportions = failing_risk / failing_total[:, None]
    surviving_proportions = surviving_risk / np.where(surviving_total > 0, surviving_total, 1.0)[:, None]
    difference = surviving_proportions - failing_proportions
    mean_proportions = failing_proportions + difference * (fractions / d)[:, None]
    deviation = np.sqrt(np.maximum(squared_fractions - fractions**2 / d, 0.0))
    return _TieCorrection(log_correction, mean_proportions, difference * deviation[:, None])


def _compute_tie_sums(c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return the sums over i = 1, ..., d of log((c + i) / (c + d)), of c / (c + i), and of its square."""
    sums = _approximate_tie_sums(c, d)
    small = c < MIN_SERIES_ARGUMENT
    sums[:, small] = _compute_exact_tie_sums(c[small], d[small])
    return sums


def _compute_exact_tie_sums(c: np.ndarray, d: np.ndarray) -> np.ndarray:
    logs = special.gammaln(c + d + 1) - special.gammaln(c + 1) - d * np.log(c + d)
    fractions = c * (special.digamma(c + d + 1) - special.digamma(c + 1))
    squared_fractions = c**2 * (special.zeta(2, c + 1) - special.zeta(2, c + d + 1))
    return np.array([logs, fractions, squared_fractions])


def _approximate_tie_sums(c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return each sum as an integral from c + 1/2 to c + d + 1/2, with Euler and Maclaurin's corrections."""
    low = c + 0.5
    high = c + d + 0.5
    log_ratio = np.log1p(d / low)
    endpoint_differences = {power: high**-power - low**-power for power in (1, 2, 3, 4)}
    integral_of_log = low * log_ratio - d + d * np.log1p(0.5 / (c + d))
    logs = integral_of_log - endpoint_differences[1] / 24 + 7 * endpoint_differences[3] / 2880
    fractions = c * (log_ratio + endpoint_differences[2] / 24 - 7 * endpoint_differences[4] / 960)
    squared_fractions = c**2 * (d / (low * high) + endpoint_differences[3] / 12)
    return np.array([logs, fractions, squared_fractions])
