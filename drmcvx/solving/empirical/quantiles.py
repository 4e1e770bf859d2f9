"""Hypotheses on quantiles, when each population has free probabilities on its own sample.

If a population's quantiles at the levels p_1 < p_2 < ... are held in ranges, its likelihood has a closed
form. Let u_i be the empirical probability below quantile i, which may be anything from F(low_i-) to
F(high_i). The levels cut the line into cells, and the statistic is the multinomial likelihood ratio

    2 n sum_i (u_i - u_(i-1)) log((u_i - u_(i-1)) / (p_i - p_(i-1))).

The shortest path through the points (p_i, u_i), the "taut string", minimises it, and every other sum of a
convex function of the slopes too. So the search over the ranges needs no solver.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.empirical_program import SortedSample
from drmcvx.solving.empirical.translation import SortedSamples
from drmcvx.solving.moments.branch_and_bound import find_best_box
from drmcvx.solving.moments.quantiles import Box, QuantileRange, QuantileRows
from drmcvx.solving.moments.reduction import make_unidentified_error

MAX_SPLITS = 100_000
"""The budget of the branch and bound search. All of it takes about a minute."""

SENTINEL_DISTANCE = 1e3
"""Quantiles are sought out to this many times the largest number in the data and the hypothesis."""

type Cells = list[tuple[float, float]]
"""The observed and the expected count of each cell, in one or more samples."""

type Divergence = Callable[[Cells], float]
"""A statistic that compares those counts."""


def compute_deviance(cells: Cells) -> float:
    """Return the multinomial likelihood ratio statistic, G^2."""
    terms = [observed * math.log(observed / expected) for observed, expected in cells if observed > 0]
    return max(2 * sum(terms), 0.0)


def fit_cells(sample: SortedSample, ranges: Iterable[QuantileRange]) -> Cells | None:
    """Return the best cells with one population's quantiles in `ranges`, or None if those are disordered."""
    levels = [0.0]
    bounds = [(0.0, 0.0)]
    largest_low = -math.inf
    for quantile, low, high in sorted(ranges, key=lambda each: each.quantile.argument or 0.0):
        largest_low = max(largest_low, low)
        if largest_low > high:
            return None
        levels.append(quantile.argument or 0.0)
        bounds.append((sample.get_cdf(math.nextafter(low, -math.inf)), sample.get_cdf(high)))
    levels.append(1.0)
    heights = [0.0, *_find_taut_string(levels, [*bounds, (1.0, 1.0)], 0.0, 1.0), 1.0]
    corners = [(u * sample.size, p * sample.size) for u, p in zip(heights, levels, strict=True)]
    return [(end[0] - start[0], end[1] - start[1]) for start, end in pairwise(corners)]


def _find_taut_string(
    levels: list[float], bounds: list[tuple[float, float]], first: float, last: float
) -> list[float]:
    """Return the inner heights of the shortest path from `first` to `last` that stays within `bounds`.

    The path touches the bound that the straight line misses by most, which splits the problem in two.
    """
    slope = (last - first) / (levels[-1] - levels[0])
    line = [first + slope * (level - levels[0]) for level in levels[1:-1]]
    clipped = [min(max(height, low), high) for height, (low, high) in zip(line, bounds[1:-1], strict=True)]
    if clipped == line or len(line) == 1:
        return clipped
    index = 1 + max(range(len(line)), key=lambda i: abs(clipped[i] - line[i]))
    contact = clipped[index - 1]
    before = _find_taut_string(levels[: index + 1], bounds[: index + 1], first, contact)
    return [*before, contact, *_find_taut_string(levels[index:], bounds[index:], contact, last)]


def minimize_divergence(
    samples: SortedSamples, ranges: Sequence[QuantileRange], divergence: Divergence
) -> float:
    """Return the least `divergence` of the populations, with their quantiles in `ranges`."""
    by_population: dict[int, list[QuantileRange]] = {}
    for each in ranges:
        by_population.setdefault(each.quantile.populations[0], []).append(each)
    cells: Cells = []
    for k, own_ranges in by_population.items():
        own_cells = fit_cells(samples[k], own_ranges)
        if own_cells is None:
            return math.inf
        cells += own_cells
    return divergence(cells)


def search_ranges(
    samples: SortedSamples,
    statement: MomentConstraints,
    limits: tuple[float, float],
    bound: Callable[[Box], float],
) -> tuple[Box | None, float]:
    """Return the ranges that meet `statement` with the highest `bound`, and a bound on all others.

    The ranges are None if none has a finite bound. `limits` are the limits of detection.
    """
    if not statement.quantile_columns.any():
        return (), -math.inf
    rows = make_quantile_rows(samples, statement, limits)
    box = rows.make_root_box()
    other_bound = -math.inf
    if box is not None and rows.split(box) is not None:
        box, other_bound = find_best_box(
            box, rows.split, lambda box: bound(rows.to_observable_box(box)), MAX_SPLITS
        )
    if box is None:
        return None, other_bound
    for each in rows.find_unresolved_ranges(box):
        if not rows.is_observed(each):
            raise make_unidentified_error(each.quantile)
    return rows.to_observable_box(box), other_bound


def make_quantile_rows(
    samples: SortedSamples, statement: MomentConstraints, limits: tuple[float, float]
) -> QuantileRows:
    """Return the rows on quantiles. A sentinel on each side lets a quantile lie beyond the data."""
    values = np.unique(np.concatenate([sample.values for sample in samples.values()]))
    rows = statement.rows.where(statement.find_quantile_rows(statement.rows))
    coefficients = np.abs(rows.matrix[rows.matrix != 0])
    largest = np.abs(values[[0, -1]]).max() * coefficients.max(initial=1.0) + np.abs(rows.rhs).sum()
    sentinel = SENTINEL_DISTANCE * (largest / coefficients.min(initial=1.0) or 1.0)
    return QuantileRows(statement, np.union1d(values, np.clip([-sentinel, sentinel], *limits)), limits)
