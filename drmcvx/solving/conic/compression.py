"""Quadrature rules that replace the pooled data by a few weighted nodes.

The DEL needs the data through S, and through the integral of a smooth function against the pooled
empirical distribution. A quadrature rule with positive weights keeps that a concave log-sum-exp problem,
of a size that does not grow with n. The rule need not be exact, as solutions are certified on the full data.

The data are first partitioned wherever the function may jump. Each part uses the first rule that applies.

1. If it has few distinct values, its ties are merged into weights. That is exact.
2. If the data are scalar and the basis is smooth, it gets the Gauss rule of its own empirical distribution.
3. Otherwise it is split into cells, and each cell gets nodes with the cell's mean and covariance.

The problem over the masses partitions the data at its own jumps, and calls `compress_part` on each part.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.dual import Likelihood, group_equal_columns
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import eigh

_PROBE_ROW_COUNT = 100  # Enough rows to estimate the location and scale of the data, and to find atoms.
_MIN_ATOM_FRACTION = 0.1  # The basis may jump at a value this frequent, so it gets its own node.

# Gauss rules.
_GAUSS_ORDER = 20  # Nodes in a bin's Gauss rule. On smooth data one such bin often gives full accuracy.
_MAX_MOMENT_ERROR = 0.1  # A larger error in the basis's second moments indicates a jump or a kink.
_MIN_POLYNOMIAL_NORM = 1e-12  # A polynomial with a smaller norm, relative to t, vanishes on the bin's data.
_LINEAR_RANGE = 3  # In standard deviations. Beyond it, the variable t compresses the tails.
_MAX_GRID_CELLS = 4_096  # More points than this are first merged on a grid, which costs less than a rule.
_ROWS_PER_GRID_CELL = 6  # A cell becomes two points, so a finer grid would save too little.
_BLOCK_ROWS = 32_768  # Rows in a block that fits the CPU cache.
_PROBES_PER_BIN = 128  # Enough rows to locate the edges of a bin to within a hundredth of its mass.

# Cells.
_MIN_CELL_SAMPLE_SIZE = 10_000  # Enough points to locate a few hundred nodes.
_POINTS_PER_NODE = 50  # More nodes than that need a larger sample.
_OUTLIER_FRACTION = 0.25  # The number of outliers added to a subsample, relative to its size.
_MIN_CELL_COUNT = 4  # Fewer cells would hardly differ from one normal distribution.
_MIN_VARIANCE_RATIO = 1e-15  # Relative to a cell's largest, a smaller eigenvalue is roundoff error.
_MIN_RELATIVE_VARIANCE = 1e-28  # Relative to the squared mean, a smaller variance is roundoff error.

type PointFunction = Callable[[np.ndarray], np.ndarray]
"""The function that gives Q at any values of x, with a column for each."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """Weighted points that represent the pooled data.

    Attributes
    ----------
    points, weights
        Q at each node, with shape (d + 1, count), and the nodes' weights.
    exact
        Whether the nodes are the data themselves, perhaps with ties merged.
    term_mask
        With separated samples, which terms of each node's log-sum-exp to include: shape (m + 1, count).
    """

    points: np.ndarray
    weights: np.ndarray
    exact: bool
    term_mask: np.ndarray | bool = True

    def __len__(self) -> int:
        return len(self.weights)


class _QuadratureRule(NamedTuple):
    """A discrete measure on a line."""

    locations: np.ndarray
    weights: np.ndarray


def get_uncompressed_nodes(likelihood: Likelihood) -> Nodes:
    """Return the data themselves as nodes."""
    weights = np.broadcast_to(1.0, likelihood.n) if likelihood.weights is None else likelihood.weights
    live = True if likelihood.term_mask is None else likelihood.term_mask
    return Nodes(likelihood.points, weights, exact=True, term_mask=live)


def compress(likelihood: Likelihood, node_count: int) -> Nodes:
    """Return about `node_count` nodes for each set of rows over which the DEL's terms are smooth."""
    data = get_uncompressed_nodes(likelihood)
    parts = []
    masks = []
    for rows in _partition_rows(likelihood):
        subset = Nodes(data.points[:, rows], data.weights[rows], exact=True)
        locations, compute_points = _select_smooth_variable(likelihood, likelihood.x[rows])
        part = compress_part(locations, subset, compute_points, node_count)
        parts.append(part)
        if likelihood.term_mask is not None:
            shared_mask = likelihood.term_mask[:, rows][:, :1]
            masks.append(np.repeat(shared_mask, len(part), axis=1))
    return Nodes(
        points=np.hstack([part.points for part in parts]),
        weights=np.hstack([part.weights for part in parts]),
        exact=all(part.exact for part in parts),
        term_mask=np.hstack(masks) if masks else True,
    )


def _partition_rows(likelihood: Likelihood) -> Iterable[slice | np.ndarray]:
    """Group the rows that agree in their term mask, in being an atom, and in being censored."""
    x = likelihood.x
    masks = [] if likelihood.term_mask is None else list(likelihood.term_mask)
    if x.ndim == 1:
        values, counts = np.unique(_sample_rows_evenly(x, _PROBE_ROW_COUNT), return_counts=True)
        atoms = values[counts > max(_MIN_ATOM_FRACTION * counts.sum(), 1)]
        if len(atoms):
            masks.append(np.isin(x, atoms))
        if likelihood.censoring:
            masks.append(likelihood.censoring.is_observed(x))
    return group_equal_columns(np.array(masks)) if masks else [slice(None)]


def _select_smooth_variable(likelihood: Likelihood, x: np.ndarray) -> tuple[np.ndarray, PointFunction]:
    """Return the variable in which the basis is smooth at the values `x`, and the points as its function.

    That is x itself, unless the basis is written in the normal score z, which has a kink at every value.
    """
    coordinates = likelihood.coordinates
    score = coordinates.basis.score
    if score is None or not coordinates.basis.only_score or not likelihood.censoring.is_observed(x).all():
        return x, coordinates.points
    return score(x), lambda z: coordinates.points(score.inverse(z))


def compress_part(x: np.ndarray, data: Nodes, compute_points: PointFunction, node_count: int) -> Nodes:
    """Return about `node_count` nodes in place of the `data` at `x`, over which the integrand is smooth."""
    nodes = _merge_ties(x, data, node_count)
    if nodes is None and x.ndim == 1:
        nodes = _compute_gauss_nodes(x, data, compute_points, node_count)
    if nodes is None:
        nodes = _compute_cell_nodes(data, node_count)
    return nodes


def _sample_rows_evenly(x: np.ndarray, count: int) -> np.ndarray:
    """Return at least `count` evenly spaced rows of `x`, or all of them."""
    return x[:: max(1, len(x) // count)]


def _merge_ties(x: np.ndarray, data: Nodes, node_count: int) -> Nodes | None:
    """Return a node for each distinct value, or None if there are more than `node_count` of them."""
    axis = 0 if x.ndim > 1 else None
    if len(np.unique(_sample_rows_evenly(x, 4 * node_count), axis=axis)) > node_count:
        return None  # The subsample is enough to decide, which avoids sorting all the rows.
    _, first_rows, indices = np.unique(x, axis=axis, return_index=True, return_inverse=True)
    if len(first_rows) > node_count:
        return None
    return Nodes(data.points[:, first_rows], np.bincount(indices.ravel(), data.weights), exact=True)


def _compute_gauss_nodes(
    x: np.ndarray, data: Nodes, compute_points: PointFunction, node_count: int
) -> Nodes | None:
    """Return the nodes of Gauss rules in x, or None if the basis is not smooth enough."""
    try:
        rule = _compute_binned_gauss_rule(x, data.weights, compute_points, node_count)
        points = compute_points(rule.locations)
    except DRMError:  # A callable basis may reject values between the observations.
        return None
    with np.errstate(all="ignore"):
        second_moments = np.einsum("ji,ji,i->j", data.points, data.points, data.weights)
        error = (points**2) @ rule.weights - second_moments
    if np.abs(error).max() < _MAX_MOMENT_ERROR * rule.weights.sum():
        return Nodes(points, rule.weights, exact=False)
    return None


class _TailTransform:
    """The variable t in which the rules are exact for polynomials.

    It is log x for positive data, and otherwise arcsinh x, which also compresses the tails. Both are centred.
    """

    def __init__(self, x: np.ndarray) -> None:
        self.low = x.min()
        self.high = x.max()
        probe = _sample_rows_evenly(x, _PROBE_ROW_COUNT)
        self.centre = probe[len(probe) // 2]
        norm = np.hypot.reduce(probe - probe.mean())  # Unlike a sum of squares, this cannot overflow.
        self.unit = _LINEAR_RANGE * norm / len(probe) ** 0.5
        if self.unit == 0:
            self.unit = self.high - self.low

    def to_t(self, x: np.ndarray) -> np.ndarray:
        if self.low > 0:
            return np.log(x / self.centre)
        return np.arcsinh((x - self.centre) / self.unit)

    def to_x(self, t: np.ndarray) -> np.ndarray:
        x = self.centre * np.exp(t) if self.low > 0 else self.centre + self.unit * np.sinh(t)
        return np.clip(x, self.low, self.high)


def _compute_binned_gauss_rule(
    x: np.ndarray, weights: np.ndarray, compute_points: PointFunction, node_count: int
) -> _QuadratureRule:
    """Cut the line into bins, and replace each by the Gauss rule of its own empirical measure."""
    scale = _TailTransform(x)
    data = (
        _merge_on_grid(x, weights, scale)
        if len(x) > _MAX_GRID_CELLS
        else _QuadratureRule(scale.to_t(x), weights)
    )
    bins = max(1, node_count // _GAUSS_ORDER)
    edges = scale.to_t(_compute_bin_edges(x, compute_points, bins))
    indices = np.searchsorted(edges, data.locations, side="right")
    rules = []
    for bin_index in set(indices.tolist()):
        is_in_bin = indices == bin_index
        rules.append(
            _compute_gauss_rule(data.locations[is_in_bin], data.weights[is_in_bin], node_count // bins)
        )
    t = np.concatenate([rule.locations for rule in rules])
    return _QuadratureRule(scale.to_x(t), np.concatenate([rule.weights for rule in rules]))


def _merge_on_grid(x: np.ndarray, weights: np.ndarray, scale: _TailTransform) -> _QuadratureRule:
    """Replace each cell of a fine grid in t by two points with its mean and variance. It needs no sorting."""
    cells = min(len(x) // _ROWS_PER_GRID_CELL, _MAX_GRID_CELLS)
    low, high = scale.to_t(np.array([scale.low, scale.high]))
    cell_width = (high - low) / cells if high != low else 1.0

    # Row k holds each cell's weighted sum of the k-th power of the position within the cell.
    moments = np.zeros((3, cells + 1))
    for start in range(0, len(x), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        positions = (scale.to_t(x[block]) - low) / cell_width
        indices = np.minimum(positions.astype(np.intp), cells)
        positions -= indices
        summands = weights[block]
        for row in moments:
            row += np.bincount(indices, summands, cells + 1)
            summands = summands * positions

    nonempty = np.flatnonzero(moments[0])
    totals, sums, squares = moments[:, nonempty]
    means = sums / totals
    deviations = np.sqrt(np.maximum(squares / totals - means**2, 0))
    positions = np.ravel(nonempty + means + np.outer([-1, 1], deviations))
    return _QuadratureRule(low + cell_width * positions, np.tile(totals / 2, 2))


def _compute_gauss_rule(t: np.ndarray, weights: np.ndarray, order: int) -> _QuadratureRule:
    """Return the rule of `order` points that integrates polynomials of degree below 2 `order` exactly.

    This is the method of Golub and Welsch. Build the polynomials that are orthonormal under the weights,
    each held as its values times the weights' square roots. The nodes are the eigenvalues of multiplication
    by t in that basis, and the weights are the squared first entries of the eigenvectors.
    """
    polynomials = [np.sqrt(weights / weights.sum())]
    min_norm = _MIN_POLYNOMIAL_NORM * np.abs(t).max()
    for _ in range(order - 1):
        basis = np.array(polynomials)
        residual = t * polynomials[-1]
        residual -= basis @ residual @ basis
        residual -= basis @ residual @ basis  # A second projection removes the first's roundoff error.
        norm = math.sqrt(residual @ residual)
        if norm <= min_norm:
            break
        polynomials.append(residual / norm)
    basis = np.array(polynomials)
    locations, vectors = eigh(basis * t @ basis.T)
    return _QuadratureRule(locations, weights.sum() * vectors[0] ** 2)


def _compute_bin_edges(x: np.ndarray, compute_points: PointFunction, bins: int) -> np.ndarray:
    """Return the inner edges of bins of about equal error, which are short where the basis varies rapidly."""
    if bins == 1:
        return np.empty(0)
    sample = np.sort(np.concatenate([_sample_rows_evenly(x, _PROBES_PER_BIN * bins), [x.min(), x.max()]]))
    grid, ranks = np.unique(sample, return_index=True)
    counts = np.diff(ranks)
    distances = np.linalg.norm(np.diff(compute_points(grid), axis=1), axis=0)
    if not np.isfinite(distances).all() or not distances.any():
        distances = np.ones(len(distances))
    # A bin's error grows faster with the variation of the basis in it than with its mass.
    error_estimates = distances**0.7 * counts**0.3
    # A quarter of the bins are allocated by mass alone, so that outliers cannot take them all.
    scores = 3 * error_estimates / error_estimates.sum() + counts / ranks[-1]
    cumulative = np.concatenate([[0.0], np.cumsum(scores)])
    edge_indices = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], bins + 1)[1:-1])
    return grid[np.unique(edge_indices)]


def _compute_cell_nodes(data: Nodes, node_count: int) -> Nodes:
    """Split any data into cells, always the one with the largest error, and return their nodes."""
    d = len(data.points) - 1
    cells = [_build_root_cell(data, node_count)]
    while len(cells) < max(_MIN_CELL_COUNT, node_count // (2 * d)):
        worst_cell = max(cells, key=lambda cell: cell.error)
        halves = worst_cell.split()
        if not halves:
            break
        cells.remove(worst_cell)
        cells += halves
    locations = np.hstack([cell.nodes for cell in cells])
    weights = np.concatenate([cell.node_weights for cell in cells])
    return Nodes(np.vstack([np.ones(len(weights)), locations]), weights, exact=False)


def _build_root_cell(data: Nodes, node_count: int) -> _Cell:
    """Return one cell that holds a subsample of the data, with the data's total weight.

    A systematic subsample would miss the outliers, which dominate the Hessian. So they are all included.
    """
    stride = max(1, len(data) // max(_MIN_CELL_SAMPLE_SIZE, _POINTS_PER_NODE * node_count))
    is_regular = np.arange(len(data)) % stride == 0
    squared_norms = np.einsum("ji,ji->i", data.points, data.points) * data.weights
    is_outlier = squared_norms > np.quantile(squared_norms[is_regular], 1 - _OUTLIER_FRACTION / stride)
    is_selected = is_regular | is_outlier
    weights = data.weights[is_selected]
    is_inlier = ~is_outlier[is_selected]
    weights[is_inlier] *= (data.weights.sum() - weights[~is_inlier].sum()) / weights[is_inlier].sum()
    return _Cell(data.points[1:, is_selected], weights)


class _Cell:
    """Weighted points, with up to 2 d `nodes` that have their mean and covariance.

    The nodes lie in pairs on the principal axes. `error` is the weighted sum of squares about the mean.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self.points = points
        self.weights = weights
        total_weight = weights.sum()
        self.mean = points @ weights / total_weight
        centred = points - self.mean[:, None]
        variances, self.axes = eigh((centred * weights) @ centred.T / total_weight)
        has_variance = variances > max(
            _MIN_VARIANCE_RATIO * variances[-1], _MIN_RELATIVE_VARIANCE * (1 + self.mean @ self.mean)
        )
        self.error = total_weight * variances[has_variance].sum()

        self.nodes = self.mean[:, None]
        if has_variance.any():
            offsets = self.axes[:, has_variance] * np.sqrt(
                np.count_nonzero(has_variance) * variances[has_variance]
            )
            self.nodes = self.nodes + np.hstack([offsets, -offsets])
        count = self.nodes.shape[1]
        self.node_weights = np.full(count, total_weight / count)

    def split(self) -> list[_Cell]:
        """Return the two halves on either side of the mean along the longest axis, if there are two."""
        is_upper = self.axes[:, -1] @ (self.points - self.mean[:, None]) > 0
        if self.error == 0 or is_upper.all() or not is_upper.any():
            return []
        return [_Cell(self.points[:, half], self.weights[half]) for half in (is_upper, ~is_upper)]
