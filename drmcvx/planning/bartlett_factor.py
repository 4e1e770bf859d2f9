"""The Bartlett factor that a planned study should expect. Dividing the statistic by it lowers the power.

The factor is computed as for a test of equality on the pooled distribution, which serves other nulls as an
approximation. It depends on fourth moments of the basis. A sample of n seldom reaches the tails that dominate
those moments, so a probability of 1 / (2 n) is trimmed from each tail.
"""

import numpy as np

from drmcvx.inference.bartlett import compute_equality_excess

_RANK_TOLERANCE = 1e-10
"""A direction with a smaller relative singular value is constant after trimming."""


def compute_bartlett_factor(terms: np.ndarray, masses: np.ndarray, sizes: np.ndarray) -> float:
    """Return the factor, at least 1, for samples of these `sizes`.

    Parameters
    ----------
    terms : ndarray, shape (d + 1, points)
        The constant and the basis, at points that are in ascending order if the data are scalar.
    masses : ndarray, shape (points,)
        The pooled distribution, in any units.
    """
    total = sizes.sum()
    cumulative = np.append(0, np.cumsum(masses)) / masses.sum()
    trimmed = np.diff(cumulative.clip(0.5 / total, 1 - 0.5 / total))
    terms = terms[:, trimmed > 0]
    probabilities = trimmed[trimmed > 0] / trimmed.sum()

    centred = terms[1:] - (terms[1:] @ probabilities)[:, None]
    left_vectors, singular_values, _ = np.linalg.svd(centred * np.sqrt(probabilities), full_matrices=False)
    is_kept = singular_values > _RANK_TOLERANCE * np.abs(terms).max()
    if not is_kept.any():
        return 1.0
    orthonormal = np.vstack([terms[0], (left_vectors[:, is_kept] / singular_values[is_kept]).T @ centred])
    excess = compute_equality_excess(orthonormal, total * probabilities, sizes)
    return max(1 + float(excess) / ((len(sizes) - 1) * is_kept.sum()), 1.0)
