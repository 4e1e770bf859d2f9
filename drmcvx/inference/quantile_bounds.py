"""Whether a sample can bound a quantile, and Woodruff's bounds.

All n observations lie above the p-quantile with probability (1 - p)^n, and below it with probability p^n.
If that exceeds the error rate of a bound, no observed value is a valid bound (Wilks' rule), so the bound is
infinite. With clusters or sampling weights, n is the sample's effective size in that tail.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drmcvx.estimation.populations.distributions import Populations
from drmcvx.inference.working_model import get_working_model
from drmcvx.likelihood.model import Model


def get_effective_size(model: Model, k: int, tail_mass: float) -> float:
    """Return the number of independent observations that sample `k` is worth in a tail of `tail_mass`."""
    if not model.samples.has_survey_design:
        return model.samples.sizes[k]
    return get_working_model(model).effective_size(k, tail_mass)


def compute_miss_probability(model: Model, k: int, p: float, sign: int) -> float:
    """Return the probability that sample `k` has no value above its `p`-quantile (below if `sign` is -1)."""
    tail_mass = 1 - p if sign > 0 else p
    return float((1 - tail_mass) ** get_effective_size(model, k, tail_mass))


def compute_woodruff_bounds(
    populations: Populations, k: int, p: float, cdf_se: float, scores: ArrayLike, *, interpolate: bool = False
) -> np.ndarray:
    """Return the quantiles of population `k` at the levels ``p + scores * cdf_se``.

    A bound is infinite if its level is outside (0, 1), if it is censored, or if the sample is too small for
    a one-sided bound with that normal score.
    """
    scores = np.asarray(scores, dtype=float)
    levels = p + scores * cdf_se
    bounds = populations.compute_quantiles(k, np.clip(levels, 0, 1), interpolate)
    error_rates = special.ndtr(-np.abs(scores))
    model = populations.fit.model
    for sign, censoring_limit in zip((-1, 1), populations.samples.censoring.limits, strict=True):
        is_outside = levels >= 1 if sign > 0 else levels <= 0
        is_unsupported = error_rates < compute_miss_probability(model, k, p, sign)
        is_unbounded = is_outside | is_unsupported | (bounds == censoring_limit)
        bounds = np.where(is_unbounded & (sign * scores > 0), sign * np.inf, bounds)
    return bounds
