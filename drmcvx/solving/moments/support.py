"""The support of the fitted distributions: the sorted distinct observations, or compressed nodes."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from drmcvx.likelihood.coordinates import ILL_CONDITIONED
from drmcvx.likelihood.mass_program import MEAN, MomentProgram, Nodes
from drmcvx.likelihood.model import Model
from drmcvx.solving.conic import compression

MIN_NODES_PER_PART = 8  # A Gauss rule of lower order costs more in iterations than it saves in nodes.
MIN_COMPRESSION_RATIO = 1.5  # With fewer values per budgeted node, solve the exact problem instead.


class Support:
    """The distinct values of scalar data.

    Attributes
    ----------
    x
        The values, in ascending order.
    centre, scale
        Their weighted mean, and their mean absolute deviation. A `MomentProgram` sees (x - centre) / scale.
    nodes
        The values with their points Q and their weights.
    """

    def __init__(self, model: Model) -> None:
        likelihood = model.likelihood
        coordinates = model.coordinates
        self._pooled = model.samples.pooled
        self.x, counts = np.unique(self._pooled, return_counts=True)
        if likelihood.weights is None:
            weights = counts.astype(float)
        else:
            weights = np.bincount(self.row_ranks, likelihood.weights)
        self.centre = float(weights @ self.x / likelihood.total_weight)
        deviations = self.x - self.centre
        self.scale = float(weights @ np.abs(deviations) / likelihood.total_weight)

        # Recomputing the points is faster than sorting them, where the result is the same.
        if coordinates.basis.expressions is not None and coordinates.error_amplification <= ILL_CONDITIONED:
            points = coordinates.points(self.x)
        else:
            points = likelihood.points.take(self.rows, axis=1)
        self.nodes = Nodes(points, weights, values=deviations / self.scale, ranks=np.arange(len(weights)))

    @cached_property
    def row_ranks(self) -> np.ndarray:
        """For each row of the data, the rank of its value."""
        _, ranks = np.unique(self._pooled, return_inverse=True)
        return ranks

    @cached_property
    def rows(self) -> np.ndarray:
        """For each value, one row of the data that has it."""
        rows = np.empty(len(self.x), dtype=int)
        rows[self.row_ranks] = np.arange(len(self.row_ranks))
        return rows

    def cut(self, x: float, side: str = "right") -> int:
        """Return how many of the values are at or below `x` or, from the "left" side, strictly below it."""
        return int(self.x.searchsorted(x, "left" if side == "left" else "right"))

    @cached_property
    def is_stochastically_ordered(self) -> bool:
        """Whether the basis is one monotone term. The populations are then stochastically ordered by beta."""
        if len(self.nodes.points) != 2:
            return False
        steps = np.diff(self.nodes.points[1])
        return bool((steps >= 0).all() or (steps <= 0).all())


def get_support(model: Model) -> Support:
    """Return the model's support. It is sorted once, and cached on the model."""
    return model.get_or_compute("support", lambda: Support(model))


def compress_nodes(program: MomentProgram, budget: int) -> Nodes:
    """Return about `budget` nodes in place of the program's, or its own if they are few.

    The nodes are partitioned at each discontinuity of a feature, and each part is compressed as the DEL's
    data are. The standardised x is treated as one more term of the basis. Between the nodes the basis is
    interpolated, since a callable that uses ranks means something else on other values.
    """
    nodes = program.nodes
    if len(nodes) <= MIN_COMPRESSION_RATIO * budget:
        return nodes
    points_and_values = np.vstack([nodes.points, nodes.values])
    x = program.x if len(nodes) == len(program.x) else np.interp(nodes.values, program.values, program.x)
    edges = _find_breakpoints(nodes, program.cuts)
    long_part_count = int(np.count_nonzero(np.diff(edges) > 1))
    part_budget = max(MIN_NODES_PER_PART, budget // max(long_part_count, 1))

    def interpolate_points(positions: np.ndarray) -> np.ndarray:
        return np.array([np.interp(positions, x, row) for row in points_and_values])

    parts = []
    for start, stop in pairwise(edges):
        data = compression.Nodes(points_and_values[:, start:stop], nodes.weights[start:stop], exact=True)
        part = compression.compress_part(x[start:stop], data, interpolate_points, part_budget)
        # A node outside its part could make a feature negative that is never so on the data.
        np.clip(part.points[-1], nodes.values[start], nodes.values[stop - 1], out=part.points[-1])
        parts.append(part)

    stacked = np.hstack([part.points for part in parts])
    first_of_part = np.repeat(edges[:-1], [len(part) for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    order = np.lexsort([stacked[-1], first_of_part])
    return Nodes(
        points=stacked[:-1, order],
        weights=weights[order],
        values=stacked[-1, order],
        ranks=nodes.ranks[first_of_part],
        term_mask=None if nodes.term_mask is None else nodes.term_mask[:, first_of_part],
    )


def _find_breakpoints(nodes: Nodes, cuts: np.ndarray) -> np.ndarray:
    """Return the indices in `nodes` at which a new part begins, followed by their number."""
    node_count = len(nodes)
    jumps = nodes.ranks.searchsorted(cuts[cuts != MEAN])
    if nodes.term_mask is not None:
        jumps = np.append(jumps, np.flatnonzero(np.diff(nodes.term_mask).any(axis=0)) + 1)
    # A hypothesis far from the data concentrates mass on the outermost values, so each is a part of its own.
    return np.union1d(jumps, [0, 1, node_count - 1, node_count])
