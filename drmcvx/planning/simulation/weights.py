"""Sampling weights like a pilot study's, for simulated data whose weighted distributions are the F_k.

Sort a sample of the pilot by value. Each row then has an interval of the unweighted CDF and an interval of
the weighted CDF. A uniform number selects a row by the first, takes that row's weight, and is mapped linearly
into the second. The map is increasing, and its derivative is the weight, so the weighted distribution of the
result is exactly uniform. The weights depend on the rank of x as they do in the pilot.
"""

from dataclasses import dataclass

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.inference.resampling.resample_stack import get_row_counts


@dataclass(frozen=True, eq=False)
class WeightProfile:
    """The sampling weights of one sample of a pilot study, in the order of its values.

    Attributes
    ----------
    weights : ndarray, shape (rows,)
        They have a mean of 1.
    unweighted_cdf, weighted_cdf : ndarray, shape (rows + 1,)
        The ends of the rows' intervals, from 0 to 1.
    """

    weights: np.ndarray
    unweighted_cdf: np.ndarray
    weighted_cdf: np.ndarray

    def get_weights(self, uniforms: np.ndarray) -> np.ndarray:
        """Return the weight of the row that each of the `uniforms` selects."""
        return self.weights[self.unweighted_cdf[1:-1].searchsorted(uniforms, side="right")]

    def map_uniforms(self, uniforms: np.ndarray) -> np.ndarray:
        """Return the probabilities at which to evaluate the population's quantile function."""
        probabilities = np.interp(uniforms, self.unweighted_cdf, self.weighted_cdf)
        return np.minimum(probabilities, np.nextafter(1, 0))  # The quantile at 1 is undefined.


def make_weight_profiles(pilot: Samples) -> list[WeightProfile]:
    """Return a profile for each sample of `pilot`, or an empty list if it has no sampling weights."""
    if pilot.sampling_weights is None:
        return []
    cuts = pilot.bounds[1:-1]
    columns = (pilot.values(), np.split(pilot.sampling_weights, cuts), np.split(get_row_counts(pilot), cuts))
    profiles = []
    for values, weights, counts in zip(*columns, strict=True):
        order = np.argsort(values, kind="stable") if pilot.dimension == 1 else slice(None)
        scaled_weights = weights / np.average(weights, weights=counts)
        cdfs = (_compute_cdf(counts[order]), _compute_cdf((counts * scaled_weights)[order]))
        profiles.append(WeightProfile(scaled_weights[order], *cdfs))
    return profiles


def _compute_cdf(amounts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(amounts)) / amounts.sum()
