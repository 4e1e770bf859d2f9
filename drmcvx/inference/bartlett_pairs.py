"""Bartlett's excess for the null F_a == F_b in closed form. See bartlett.py for the general sums.

Those sums cost seconds for one pair among sixty samples, and a table has 1,770 pairs. But under this null the
whitened score v splits into two uncorrelated parts:

    u          the score of the model in which a and b are merged into one population, c
    eps q(x)   the score for the contrast between a and b. It is zero outside c.

Within c, eps is the standardised indicator of a, and does not depend on x. With pi the proportion of a in c
and s = pi (1 - pi), its third moment is gamma = (1 - 2 pi) / sqrt(s), and its fourth is kappa = 1 / s - 3.
The points q are orthonormal under the masses w_i p_i, where p_i = P_ic.

The null model has the same u, and only the constant entry of q. So the terms in u alone cancel, and the
excess is f(q) - f(constant). Write l = |q|^2, u_c for u in population c, and T = sum_i w_i E |u|^2 u. With
<.> for the sum over i with the masses w_i p_i,

    12 f(q) = 3 (gamma^2 |<l q>|^2 + |<l u_c>|^2 + 2 T' <l u_c>)
              + 2 (gamma^2 |<q q q>|^2 + 3 |<q q u_c>|^2)
              - 3 <2 l (|u_c|^2 - E |u|^2) + l^2 (kappa - 3 p)>.
"""

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.language.hypothesis import Hypothesis, make_equality_hypothesis
from drmcvx.likelihood.measure import log_softmax
from drmcvx.likelihood.model import Model
from drmcvx.solving.conic.compression import Nodes

MAX_CONDITION_NUMBER = 1e9  # Above this, the inverse Hessian has fewer than seven correct digits.
MAX_MOMENT_ERROR = 1e-7  # Nodes must reproduce each sample's mean of Q, at the null fit, to this error.


def find_equal_pair(model: Model, null: Hypothesis) -> tuple[int, int] | None:
    """Return the indices a < b if `null` is exactly F_a == F_b, and otherwise None."""
    d = model.parameters.d
    rows = null.equalities
    if not null.is_affine or len(rows) != d or rows.rhs.any():
        return None
    indices = (1 + np.flatnonzero(rows.matrix[0, ::d])).tolist()
    if len(indices) not in (1, 2):
        return None
    a, b = [0, *indices][-2:]  # The baseline has no columns.
    expected = make_equality_hypothesis(model.parameters, a, b).equalities.matrix
    if np.array_equal(rows.matrix, expected) or np.array_equal(rows.matrix, -expected):
        return a, b
    return None


def compute_pair_excess(null_fit: FitRecord, pair: tuple[int, int], nodes: Nodes) -> float | None:
    """Return e of the free model less e of the null model, with the sums taken over `nodes`.

    Return None if the nodes do not reproduce the data's moments, or the Hessian is ill-conditioned.
    """
    likelihood = null_fit.solution.likelihood
    a, b = pair
    scores = likelihood.reshape_by_population(null_fit.solution.state.theta) @ nodes.points
    probabilities = _merge_rows(np.exp(log_softmax(scores + likelihood.log_proportions[:, None])), a, b)
    fitted_sums = (probabilities * nodes.weights) @ nodes.points.T
    errors = (fitted_sums - _merge_rows(likelihood.sums, a, b)) / _merge_rows(likelihood.sizes, a, b)[:, None]
    if not np.abs(errors).max() < MAX_MOMENT_ERROR:
        return None
    try:
        model = _MergedModel(probabilities, nodes, merged=a)
        cholesky_factor = np.linalg.cholesky((nodes.points * model.masses) @ nodes.points.T)
    except np.linalg.LinAlgError:
        return None
    if not model.condition < MAX_CONDITION_NUMBER:
        return None

    q = np.linalg.solve(cholesky_factor, nodes.points)  # Triangular, so row 0 stays constant.
    proportion = likelihood.sizes[a] / (likelihood.sizes[a] + likelihood.sizes[b])
    variance = proportion * (1 - proportion)
    return model.compute_excess(q, variance) - model.compute_excess(q[:1], variance)


def _merge_rows(by_population: np.ndarray, a: int, b: int) -> np.ndarray:
    """Return the array with its row `b` added to the earlier row `a`."""
    merged = np.delete(by_population, b, axis=0)
    merged[a] += by_population[b]
    return merged


class _MergedModel:
    """The score u of the model with fitted `probabilities`, in which population `merged` stands for a and b.

    Scores are stored unwhitened, as (e_r - P_i) (x) Q_i, and `inverse`, which is H^-1, gives their inner
    products.
    """

    def __init__(self, probabilities: np.ndarray, nodes: Nodes, merged: int) -> None:
        points = nodes.points
        column_count = len(points)
        indices = np.arange(len(probabilities) - 1)  # The populations after the baseline.
        self.merged_probabilities = probabilities[merged]  # p_i
        self.masses = nodes.weights * self.merged_probabilities

        expected = (probabilities[1:, None] * points).reshape(-1, len(nodes))  # P_i (x) Q_i
        negative_hessian = -(expected * nodes.weights) @ expected.T
        block_shape = (len(indices), column_count, len(indices), column_count)
        diagonal_moments = (expected * nodes.weights).reshape(len(indices), column_count, -1) @ points.T
        negative_hessian.reshape(block_shape)[indices, :, indices] += diagonal_moments
        self.inverse = np.linalg.inv(negative_hessian)
        self.condition = np.linalg.norm(negative_hessian, 1) * np.linalg.norm(self.inverse, 1)

        # |u|^2 in each population, by expanding the square of e_r (x) Q_i - P_i (x) Q_i.
        solved = self.inverse @ expected
        diagonal_terms = self.inverse.reshape(block_shape)[indices, :, indices] @ points
        squared_norms = np.tile(np.sum(expected * solved, axis=0), (len(probabilities), 1))
        squared_norms[1:] += np.sum(
            (diagonal_terms - 2 * solved.reshape(diagonal_terms.shape)) * points, axis=1
        )
        deviations = squared_norms - np.sum(probabilities * squared_norms, axis=0)
        self.deviation = deviations[merged]  # |u_c|^2 - E |u|^2
        self.trace = ((probabilities * deviations * nodes.weights)[1:] @ points.T).ravel()  # T

        residuals = np.eye(len(probabilities))[:, [merged]] - probabilities
        self.scores = (residuals[1:, None] * points).reshape(-1, len(nodes))  # u_c

    def compute_excess(self, q: np.ndarray, variance: float) -> float:
        """Return f(q), where `variance` is s."""
        squared_gamma = 1 / variance - 4
        kappa = 1 / variance - 3
        squared_norms = np.sum(q**2, axis=0)
        weighted_norms = self.masses * squared_norms
        weighted_pairs = (q[:, None] * q).reshape(-1, q.shape[1]) * self.masses

        score_moments = self.scores @ weighted_norms
        squared_trace = squared_gamma * np.sum((q @ weighted_norms) ** 2)
        squared_trace += (score_moments + 2 * self.trace) @ self.inverse @ score_moments

        mixed = weighted_pairs @ self.scores.T
        squared_norm = squared_gamma * np.sum((weighted_pairs @ q.T) ** 2)
        squared_norm += 3 * np.sum((mixed @ self.inverse) * mixed)

        fourth = weighted_norms @ (
            2 * self.deviation + squared_norms * (kappa - 3 * self.merged_probabilities)
        )
        return float(3 * squared_trace + 2 * squared_norm - 3 * fourth) / 12
