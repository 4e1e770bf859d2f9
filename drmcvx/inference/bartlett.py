"""The Bartlett correction, which improves the chi-square approximation to the DELR statistic R.

In small samples the mean of R exceeds its degrees of freedom. Dividing R by

    1 + (e of the larger model - e of the null model) / df

removes the first term of that excess. At the null fit, let v_ir be the score that observation i would have in
sample r, whitened by the information of the model in question. With v and v' independent under P_i,

    k_abc = sum_i sum_r P_ir v_a v_b v_c
    k4    = sum_i (E|v|^4 - (E|v|^2)^2 - 2 E (v . v')^2)
    e     = (3 sum_c (sum_a k_aac)^2 + 2 sum_abc k_abc^2 - 3 k4) / 12

For equal populations these sums have a closed form, and so they do for a pair (bartlett_pairs.py). For other
nulls, only the k_abc in which the two models differ are computed. Where a few weighted nodes can replace the
rows of the data, the sums run over those.
"""

import math
from collections.abc import Iterator

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.bartlett_pairs import compute_pair_excess, find_equal_pair
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.dual import compute_log_probability_gradients
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.measure import compute_point_products, get_pair_indices, log_softmax
from drmcvx.likelihood.model import Model
from drmcvx.solving.conic.compression import Nodes, compress, get_uncompressed_nodes
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option

NODE_COUNT = 60
"""Three Gauss rules of 20 nodes. One is exact for the fourth power of a polynomial of degree 8."""

MIN_ROWS_FOR_SCORE_QUADRATURE = 4 * NODE_COUNT
"""A basis in the normal score alone is smooth, so Gauss rules are used as soon as they save time."""

MIN_ROWS_FOR_QUADRATURE = 50_000
"""Other bases may be less smooth. From this size the factor is so near 1 that the error is negligible."""

MAX_INFORMATION_ERROR = 1e-6
"""Nodes are used only if they reproduce the data's information and fourth moment to this relative error."""

MAX_SCORE_ELEMENTS = 5_000_000
"""The closed form for a pair stores all the scores at once. Larger problems are processed in blocks."""

BLOCK_ELEMENT_COUNT = 200_000
"""Rows are processed in blocks of about this many array elements, which fit in the CPU cache."""


def find_unsupported_error(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, method: str
) -> DRMError | None:
    """Return an error that states why this test has no Bartlett correction, or None if it has one."""
    bootstrap = format_option("calibration", "bootstrap")
    if model.samples.has_survey_design:
        scope = "independent observations, without clusters, strata or sampling weights"
        remedy = "Use " + format_option("calibration", "rao-scott") + "."
    elif method != "delr":
        scope = "the DELR statistic"
        remedy = "Use " + format_option("method", "delr") + ", or " + bootstrap + "."
    elif not (null.is_affine and (alternative is None or alternative.is_affine)):
        scope = "linear equalities on beta"
        remedy = (
            "Use " + format_option("calibration", "asymptotic") + " or, for an equality, " + bootstrap + "."
        )
    elif _count_cumulants(model, null) > limits.BARTLETT_CUMULANTS:
        scope = f"tests that need up to {limits.BARTLETT_CUMULANTS:,} third cumulants"
        remedy = "Use " + bootstrap + "."
    else:
        return None
    return DRMError(f"The Bartlett correction is for {scope}.", remedy=remedy)


def _count_cumulants(model: Model, null: Hypothesis) -> int:
    """Return how many k_abc the correction stores. Equal populations need none."""
    return 0 if null.df == model.parameters.size else null.df * model.likelihood.parameter_count**2


def check_supported(model: Model, null: Hypothesis, alternative: Hypothesis | None, method: str) -> None:
    """Raise an error if this test has no Bartlett correction."""
    error = find_unsupported_error(model, null, alternative, method)
    if error is not None:
        raise error


def compute_factor(fit: FitRecord, null_fit: FitRecord, df: int) -> float:
    """Return the number that R is divided by, or NaN if there is none. `fit` is under the larger model."""
    excess = _compute_closed_form_excess(fit, null_fit)
    if excess is None and not null_fit.nonnormality_reason:
        excess = _compute_excess(fit, null_fit, df)
    return math.nan if excess is None or excess <= -df else 1 + excess / df


def require_factor(fit: FitRecord, null_fit: FitRecord, df: int) -> float:
    """Return the factor of `compute_factor`, or raise if there is none."""
    factor = compute_factor(fit, null_fit, df)
    if math.isnan(factor):
        raise DRMError(
            "The samples are separated, or almost, even under the null, so there is no Bartlett correction.",
            remedy="Leave out " + format_option("calibration") + ".",
        )
    return factor


def _compute_closed_form_excess(fit: FitRecord, null_fit: FitRecord) -> float | None:
    """Return the excess if the null equates one pair among several populations, and if not, None."""
    model = null_fit.model
    if not fit.hypothesis.is_free or null_fit.separated or len(model.samples) == 2:
        return None
    pair = find_equal_pair(model, null_fit.hypothesis)
    if pair is None:
        return None
    if _supports_quadrature(model):
        excess = compute_pair_excess(null_fit, pair, get_quadrature_nodes(model))
        if excess is not None:
            return excess
    if model.likelihood.n * model.likelihood.parameter_count > MAX_SCORE_ELEMENTS:
        return None
    return compute_pair_excess(null_fit, pair, get_uncompressed_nodes(model.likelihood))


def _compute_excess(fit: FitRecord, null_fit: FitRecord, df: int) -> float:
    """Return e of the larger model, less e of the null model."""
    model = null_fit.model
    solution = null_fit.solution
    nodes = _select_nodes(null_fit)
    if df == model.parameters.size and not solution.state.theta.any():
        return float(compute_equality_excess(nodes.points, nodes.weights, model.likelihood.sizes))
    inverse_hessian_sqrt = compute_inverse_hessian_sqrt(
        solution.likelihood, solution.state, model.region(fit.hypothesis).null_space
    )
    return _compute_general_excess(null_fit, nodes, inverse_hessian_sqrt)


def compute_equality_excess(points: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return e of the free model less e of equal populations, for `points` of shape (..., d + 1, rows).

    The points q must be orthonormal under the `weights`, and their first entry constant. At equal populations
    each score is q times a vector that depends on the sample alone. So with k samples, H = sum_r n / n_r, and
    means taken over the pooled data,

        12 n e = 3 (H - k^2) |mean |q|^2 q|^2 + 2 (H - 3 k + 2) sum_abc (mean q_a q_b q_c)^2
                 - 3 (H - k^2 - 2 k + 2) mean |q|^4.

    The null model has only q = 1, which makes each of the three moments 1.
    """
    *batch_shape, column_count, rows = points.shape
    n = sizes.sum()
    a, b = get_pair_indices(column_count, 0)
    third_moments = np.zeros(
        (*batch_shape, len(a), column_count)
    )  # The mean of q_a q_b q_c, with a row for each pair a <= b.
    fourth_moments = np.zeros(batch_shape)
    for block in _iter_blocks(rows, len(a)):
        proportions = weights[block] / n
        products = compute_point_products(points[..., block])
        third_moments += np.moveaxis(products, 0, -2) @ (points[..., block] * proportions).mT
        fourth_moments += products[a == b].sum(axis=0) ** 2 @ proportions
    squared_trace = np.sum(third_moments[..., a == b, :].sum(axis=-2) ** 2, axis=-1)
    squared_norm = np.sum(third_moments**2, axis=-1) @ np.where(a == b, 1, 2)

    k = len(sizes)
    h = np.sum(n / sizes)
    numerator = 3 * (h - k**2) * (squared_trace - 1)
    numerator += 2 * (h - 3 * k + 2) * (squared_norm - 1)
    numerator -= 3 * (h - k**2 - 2 * k + 2) * (fourth_moments - 1)
    return np.asarray(numerator / (12 * n))


def compute_equality_factors(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the factor of the test of equality for each of a stack of unweighted data sets, or NaN for none.

    `points` has shape (B, d + 1, n), and its first row is 1.
    """
    _, column_count, n = points.shape
    orthonormal = np.linalg.qr(points.mT).Q.mT * np.sqrt(n)
    df = (len(sizes) - 1) * (column_count - 1)
    factors = 1 + compute_equality_excess(orthonormal, np.ones(n), sizes) / df
    return np.where(factors > 0, factors, np.nan)


def _compute_general_excess(null_fit: FitRecord, nodes: Nodes, inverse_hessian_sqrt: np.ndarray) -> float:
    """Return the difference of the two e, given the larger model's H^(-1/2) at the null fit."""
    # Rotate H^(-1/2) so that its first columns span the null model. The null's k_abc are then a sub-block of
    # the larger model's, and cancel. Every other k_abc has at least one index c among the remaining columns.
    null_dimension = null_fit.inverse_hessian_sqrt.shape[1]
    size = inverse_hessian_sqrt.shape[1]
    pseudoinverse = (
        inverse_hessian_sqrt / np.sum(inverse_hessian_sqrt**2, axis=0)
    ).T  # Its columns are orthogonal.
    rotation, _ = np.linalg.qr(pseudoinverse @ null_fit.inverse_hessian_sqrt, mode="complete")

    third_moments = np.zeros((size - null_dimension, size, size))
    larger_trace = np.zeros(size)
    null_trace = np.zeros(null_dimension)
    fourth_moments = 0.0
    for v, probabilities, weights in _iter_scores(null_fit, nodes, inverse_hessian_sqrt @ rotation):
        flat = v.reshape(-1, size)
        weighted = flat * (probabilities * weights).reshape(-1, 1)
        for c in range(null_dimension, size):
            third_moments[c - null_dimension] += flat.T @ (weighted * flat[:, [c]])
        larger_trace += np.einsum("ia,ia->i", flat, flat) @ weighted
        null_trace += (
            np.einsum("ia,ia->i", flat[:, :null_dimension], flat[:, :null_dimension])
            @ weighted[:, :null_dimension]
        )
        fourth_moments += weights @ (
            _compute_kurtosis_terms(v, probabilities)
            - _compute_kurtosis_terms(v[..., :null_dimension], probabilities)
        )

    # A triple with one or two of the remaining indices occurs in three permutations.
    squared_norm = 3 * np.sum(third_moments[:, :null_dimension] ** 2) + np.sum(
        third_moments[:, null_dimension:, null_dimension:] ** 2
    )
    squared_trace = larger_trace @ larger_trace - null_trace @ null_trace
    return float(3 * squared_trace + 2 * squared_norm - 3 * fourth_moments) / 12


def _compute_kurtosis_terms(v: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return each row's term of k4, from its scores `v`, which have shape (m + 1, rows, directions)."""
    inner_products = v.swapaxes(0, 1) @ v.transpose(1, 2, 0)  # (rows, m + 1, m + 1)
    squared_lengths = np.einsum("irr->ri", inner_products)
    mean_square = np.sum(probabilities * squared_lengths, axis=0)
    mean_fourth = np.sum(probabilities * squared_lengths**2, axis=0)
    cross_moment = np.einsum("ri,si,irs->i", probabilities, probabilities, inner_products**2)
    return np.asarray(mean_fourth - mean_square**2 - 2 * cross_moment)


def _iter_scores(
    null_fit: FitRecord, nodes: Nodes, inverse_hessian_sqrt: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield v_ir, P_ir and the weights, for one block of the `nodes` after another."""
    likelihood = null_fit.solution.likelihood
    theta = null_fit.solution.state.theta
    for block in _iter_blocks(len(nodes), likelihood.population_count * inverse_hessian_sqrt.shape[1]):
        points = nodes.points[:, block]
        if nodes.points is likelihood.points:  # The data's own rows may need extended precision.
            log_probabilities = likelihood.compute_log_probabilities(theta, block)
        else:
            log_probabilities = log_softmax(
                likelihood.reshape_by_population(theta) @ points + likelihood.log_proportions[:, None]
            )
        probabilities = np.exp(log_probabilities)
        yield (
            compute_log_probability_gradients(points, probabilities, inverse_hessian_sqrt),
            probabilities,
            nodes.weights[block],
        )


def _iter_blocks(rows: int, elements_per_row: int) -> Iterator[slice]:
    length = max(NODE_COUNT, BLOCK_ELEMENT_COUNT // elements_per_row)
    for start in range(0, rows, length):
        yield slice(start, start + length)


def get_quadrature_nodes(model: Model) -> Nodes:
    """Return weighted nodes that integrate smooth functions against the pooled data.

    They are the data rows if the quadrature does not reproduce the basis's fourth moment. The caller must
    check that they are also accurate at a fit with large coefficients.
    """

    def compress_if_accurate() -> Nodes:
        node_count = NODE_COUNT
        if model.likelihood.n >= MIN_ROWS_FOR_QUADRATURE:  # More nodes then add negligible time.
            node_count *= 4
        rows = get_uncompressed_nodes(model.likelihood)
        nodes = compress(model.likelihood, node_count)
        error = _compute_fourth_moment(nodes) / _compute_fourth_moment(rows) - 1
        return nodes if abs(error) < MAX_INFORMATION_ERROR else rows

    return model.get_or_compute("quadrature nodes", compress_if_accurate)


def _compute_fourth_moment(nodes: Nodes) -> float:
    squared_lengths = np.einsum("ji,ji->i", nodes.points, nodes.points)
    return float(np.sum(squared_lengths**2 * nodes.weights))


def _supports_quadrature(model: Model) -> bool:
    min_row_count = MIN_ROWS_FOR_SCORE_QUADRATURE if model.basis.only_score else MIN_ROWS_FOR_QUADRATURE
    return model.likelihood.n >= min_row_count and model.samples.dimension == 1


def _select_nodes(null_fit: FitRecord) -> Nodes:
    """Return quadrature nodes if they reproduce the information at `null_fit`, or else the data rows."""
    model = null_fit.model
    likelihood = null_fit.solution.likelihood
    if not _supports_quadrature(model):
        return get_uncompressed_nodes(likelihood)

    nodes = get_quadrature_nodes(model)
    inverse_hessian_sqrt = compute_inverse_hessian_sqrt(
        likelihood, null_fit.solution.state, np.eye(likelihood.parameter_count)
    )
    variances = np.zeros(inverse_hessian_sqrt.shape[1])  # On the data, each is 1.
    for v, probabilities, weights in _iter_scores(null_fit, nodes, inverse_hessian_sqrt):
        variances += np.einsum("ri,ria,ria->a", probabilities * weights, v, v)
    if np.all(np.abs(variances - 1) < MAX_INFORMATION_ERROR):
        return nodes
    return get_uncompressed_nodes(likelihood)
