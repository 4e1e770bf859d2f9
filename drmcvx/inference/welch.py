"""The small-sample distribution of R under a hypothesis on means (Welch 1951, Johansen 1980).

The chi-square limit takes the variances for known. Let V_r be sample r's part of the covariance of the q
constraints at the null fit, and let it be estimated on f_r degrees of freedom. Each V_r is multiplied by
1 + 1 / f_r, to remove its bias, and V is their sum. With B_r = V^-1 V_r,

    A = sum_r (tr(B_r^2) + tr(B_r)^2) / (2 f_r),    c = q + 2 A - 6 A / (q + 2).

R is scaled by the biased variance over the unbiased one, divided by c, and referred to F(q, q (q + 2) / 3 A).
For one constraint that is Welch's t test, if f_r = n_r - 1. But here the samples share their support and a
basis, so n_r - 1 is adjusted in three ways:

* It is multiplied by the efficiency with which the model estimates V_r, relative to sample r alone.
* It is divided by the proportion of V_r that lies on sample r's own observations, or by 1/2 if that is
  larger. A sample that has only its own support behaves as in Owen's empirical likelihood. One that shares
  it behaves as in a parametric likelihood ratio, which needs about half the correction.
* It is divided by (kurtosis - 1) / 2, kept between 1 and `MAX_KURTOSIS_FACTOR`. That is the variance of a
  sample variance, relative to normal data.

A CDF value or a quantile needs no correction, because the null itself fixes the variance of an indicator.
Nor does the mean of data with two distinct values.
"""

from typing import NamedTuple

import numpy as np

from drmcvx.inference.quantity_constraints import QuantityConstraints
from drmcvx.solving.moments.support import get_support
from drmcvx.utils.distributions.t_and_f import compute_f_logsf

MAX_CORRECTED_SIZE = 1_000
"""If every sample is larger, the correction changes a critical value by under 1%, and is not computed."""

MAX_KURTOSIS_FACTOR = 4.0
"""That of an exponential distribution. A false null puts mass on outliers, which inflates the kurtosis."""

MIN_OWN_PROPORTION = 0.5

NEGLIGIBLE_VARIANCE = 1e-12
"""A sample with a smaller part of the constraints' variance is left out."""


class WelchCorrection(NamedTuple):
    """On q degrees of freedom, R / (q `divisor`) is referred to F(q, `denominator_df`)."""

    divisor: float
    denominator_df: float

    def compute_log_tail(self, statistic: float, df: int) -> float:
        """Return the logarithm of the p-value. With `df` 0, all the mass is at 0."""
        if statistic <= 0:
            return 0.0
        if df == 0:
            return -np.inf
        return compute_f_logsf(statistic / (df * self.divisor), df, self.denominator_df)


def compute_welch_correction(constraints: QuantityConstraints) -> WelchCorrection | None:
    """Return the correction for independent data, or None if it is negligible or not needed."""
    model = constraints.fit.model
    if min(model.samples.sizes) > MAX_CORRECTED_SIZE or len(get_support(model).x) <= 2:
        return None
    q = len(constraints.influence.gradients)
    if q == 0:
        return None
    biased, dfs = _compute_sample_covariances(constraints)
    if not len(dfs):
        return None

    unbiased = biased * (1 + 1 / dfs)[:, None, None]
    correction = make_welch_correction(unbiased, dfs)
    precision = np.linalg.pinv(unbiased.sum(axis=0), hermitian=True)
    bias = np.trace(precision @ biased.sum(axis=0)) / q
    return correction._replace(divisor=float(correction.divisor / bias))


def make_welch_correction(
    covariances: np.ndarray, dfs: np.ndarray, total_df: float = np.inf
) -> WelchCorrection:
    """Return the distribution of a Wald statistic, given the unbiased V_r and their degrees of freedom f_r.

    Their sum is known on at most `total_df` degrees of freedom, as when clusters span the samples.
    """
    q = covariances.shape[1]
    B = np.linalg.pinv(covariances.sum(axis=0), hermitian=True) @ covariances
    A = np.sum((np.einsum("rij,rji->r", B, B) + np.einsum("rii->r", B) ** 2) / (2 * dfs))
    A = max(A, q * (q + 1) / (2 * total_df))
    c = q + 2 * A - 6 * A / (q + 2)
    return WelchCorrection(divisor=float(c / q), denominator_df=float(q * (q + 2) / (3 * A)))


def _compute_sample_covariances(constraints: QuantityConstraints) -> tuple[np.ndarray, np.ndarray]:
    """Return V_r, with shape (samples, q, q), and f_r, for the samples that add to the variance."""
    fit = constraints.fit
    sizes = fit.model.samples.totals
    masses = np.exp(fit.log_masses())
    influence = constraints.model_influence

    covariances = []
    squares = np.empty_like(masses)  # Row r has n_r |psi(x, r)|^2, whose mean under F_r is tr(V_r).
    for r, psi in enumerate(influence.iter_values_by_sample()):
        deviations = psi - (psi @ masses[r])[:, None]
        covariances.append(sizes[r] * (deviations * masses[r]) @ deviations.T)
        squares[r] = sizes[r] * np.sum(deviations**2, axis=0)
    traces = np.sum(masses * squares, axis=1)
    population_indices = np.flatnonzero(traces > NEGLIGIBLE_VARIANCE)
    if not len(population_indices):
        return np.empty(0), np.empty(0)

    expected_counts = sizes[:, None] * masses
    ownership = (expected_counts / expected_counts.sum(axis=0).clip(min=np.finfo(float).tiny))[
        population_indices
    ]
    relative = squares[population_indices] / traces[population_indices, None]
    own_proportions = np.sum(masses[population_indices] * relative * ownership, axis=1)

    # The variance of tr(V_r), relative to its square: for one observation, and for the model's estimate.
    centred = relative - 1
    unit_variances = np.sum(masses[population_indices] * centred**2, axis=1)
    of_traces = influence.with_expectations(population_indices, lambda rows: centred[:, rows])
    model_variances = np.diag(of_traces.compute_model_covariance())
    efficiencies = unit_variances / sizes[population_indices] / model_variances.clip(min=NEGLIGIBLE_VARIANCE)

    dfs = np.maximum(sizes[population_indices] - 1, 1) * efficiencies.clip(min=1.0)
    dfs /= own_proportions.clip(min=MIN_OWN_PROPORTION)
    dfs /= np.clip(unit_variances / 2, 1.0, MAX_KURTOSIS_FACTOR)
    return np.array(covariances)[population_indices], dfs
