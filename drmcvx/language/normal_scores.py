"""The pooled normal score, which basis text calls z.

Pool the samples, and give each observation its midrank among all n of them. Its score is

    z = Phi^-1((midrank - 1/2) / n).

With counts or sampling weights, (midrank - 1/2) / n is the proportion of the total weight below the
value, plus half the proportion at the value itself. So tied values have one score.

The score is invariant under increasing transformations of x, and does not depend on the sample labels.
Between the observed values it is interpolated linearly, and beyond them it is constant.
"""

import numpy as np
from scipy import special


class NormalScore:
    """The function z(x) of the scalar observations `x`, which may have `weights`.

    Attributes
    ----------
    values : ndarray
        The distinct values, in ascending order.
    masses : ndarray
        The total weight at each of them.
    scores : ndarray
        The score of each of them.

    Examples
    --------
    >>> z = NormalScore(np.array([10.0, 20.0, 20.0, 1000.0]))
    >>> z(np.array([10, 15, 20, 1000, 5000])).round(4)
    array([-1.1503, -0.5752,  0.    ,  1.1503,  1.1503])
    """

    def __init__(self, x: np.ndarray, weights: np.ndarray | None = None) -> None:
        order = np.argsort(x)
        sorted_x = x[order]
        is_first_occurrence = np.concatenate([[True], sorted_x[1:] != sorted_x[:-1]])
        if weights is None and is_first_occurrence.all():  # Fast path for unweighted data with no ties.
            self.values = sorted_x
            self.masses = np.broadcast_to(1.0, len(x))
            self.scores = _compute_untied_scores(len(x))
            sorted_scores = self.scores
        else:
            value_indices = np.cumsum(is_first_occurrence) - 1
            self.values = sorted_x[is_first_occurrence]
            self.masses = np.bincount(value_indices, None if weights is None else weights[order]).astype(
                float
            )
            self.scores = _compute_scores(self.masses)
            sorted_scores = self.scores[value_indices]

        self._observations = x
        self._observed_scores = np.empty(len(x))
        self._observed_scores[order] = sorted_scores
        self._observed_scores.flags.writeable = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the score of each entry of `x`."""
        if np.array_equal(x, self._observations):  # Searching for a million values takes longer than a fit.
            return self._observed_scores
        return np.interp(x.astype(float), self.values, self.scores)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Return the values whose scores are `z`."""
        return np.interp(z, self.scores, self.values)


def _compute_scores(masses: np.ndarray) -> np.ndarray:
    """Return the scores of ascending values with these `masses`."""
    # Each tail is summed from its own end, so that both are accurate and -x has the score -z.
    below = np.cumsum(masses) - masses / 2
    above = np.cumsum(masses[::-1])[::-1] - masses / 2
    magnitudes = -special.ndtri(np.minimum(below, above) / (below + above))
    return np.asarray(np.copysign(magnitudes, below - above))


def _compute_untied_scores(n: int) -> np.ndarray:
    """Return the scores of the ranks from 1 to `n`. The upper half mirrors the lower."""
    lower = special.ndtri((np.arange(n // 2) + 0.5) / n)
    middle = np.zeros(n % 2)
    return np.concatenate([lower, middle, -lower[::-1]])
