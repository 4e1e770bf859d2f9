"""Conversion of constraints on quantiles to constraints on CDF values.

The p-quantile lies between low and high exactly when F(low-) <= p <= F(high), which is linear in the masses.
So one problem can restrict each quantile to a `QuantileRange`. A `Box` has a range for each quantile.

The statement itself is a set of linear rows in the quantiles, such as q_a - 0.9 q_b == 0. Each quantile has
one value, in all the rows in which it occurs. A box is *resolved* if the rows hold at all its points. Masses
that keep the quantiles in a resolved box satisfy the statement. A comparison with a number is resolved
without splitting. Any other box is split into parts, and branch_and_bound.py searches those.

After each split the ranges are narrowed, as in interval arithmetic: if q_b lies in [10, 20], then the row
above puts q_a in [9, 18]. An open end is stored as the next floating-point number.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.tolerances import EPSILON
from drmcvx.solving.moments.reduction import make_unidentified_error
from drmcvx.utils.exceptions import DRMError

RELATIVE_ROUNDOFF = 4 * EPSILON
"""The relative error to allow in a row's terms. With it, the observations 0.1 and 0.3 differ by 0.2."""

ROUNDOFF_ACCUMULATION_FACTOR = 16  # Narrowing adds that error once for each row, so it accumulates.


class QuantileRange(NamedTuple):
    """The statement that ``low <= quantile <= high``."""

    quantile: Quantity
    low: float
    high: float


type Box = tuple[QuantileRange, ...]


class _Row(NamedTuple):
    """The inequality ``sum(coefficients[j] * q_j) >= rhs``, with a tolerance of `relative_error`."""

    coefficients: dict[int, float]
    rhs: float
    relative_error: float

    def compute_tolerance(self, terms: list[float]) -> float:
        """Return the rounding error of the right-hand side less the finite `terms`."""
        return self.relative_error * (abs(self.rhs) + sum(abs(term) for term in terms if math.isfinite(term)))


def _iter_quantile_rows(statement: MomentConstraints, quantiles: list[Quantity]) -> Iterator[_Row]:
    """Yield the rows of `statement` that hold a quantile. An equality gives two opposite inequalities."""
    equalities = statement.equalities
    rows = statement.rows + ConstraintRows(-equalities.matrix, -equalities.rhs, equalities.names)
    columns = [statement.size + statement.quantities.index(quantity) for quantity in quantiles]
    for row, rhs in zip(rows.matrix[:, columns].tolist(), rows.rhs.tolist(), strict=True):
        coefficients = {j: coefficient for j, coefficient in enumerate(row) if coefficient != 0}
        if not coefficients:
            continue
        # To compare a quantile with a number or with another quantile takes no arithmetic.
        ordered = sorted(coefficients.values())
        is_exact = ordered in ([1], [-1]) or (ordered == [-1, 1] and rhs == 0)
        yield _Row(coefficients, rhs, relative_error=0.0 if is_exact else RELATIVE_ROUNDOFF)


class QuantileRows:
    """The quantile constraints of `statement`, on data with the distinct values `x` in ascending order.

    `limits` are the limits of detection. A censored quantile may have any value at or beyond its limit.
    """

    def __init__(self, statement: MomentConstraints, x: np.ndarray, limits: tuple[float, float]) -> None:
        self._quantiles = [
            quantity for quantity in statement.referenced_quantities if quantity.kind == "quantile"
        ]
        self._rows = list(_iter_quantile_rows(statement, self._quantiles))
        self._x = x
        self._lower_limit, self._upper_limit = limits
        self._lowest = float(x[0]) if x[0] > self._lower_limit else -math.inf
        self._highest = float(x[-1]) if x[-1] < self._upper_limit else math.inf

    def make_root_box(self) -> Box | None:
        """Return a box around all the values that meet the rows, or None if the data leave none."""
        return self._narrow_box(
            tuple(QuantileRange(quantity, -math.inf, math.inf) for quantity in self._quantiles)
        )

    def find_unresolved_ranges(self, box: Box) -> list[QuantileRange]:
        """Return the ranges of the quantiles in those rows that fail somewhere in `box`."""
        ranges = self.to_observable_box(box)
        indices: set[int] = set()
        for row in self._rows:
            terms = [min(self._scale_endpoints(c, ranges[j])) for j, c in row.coefficients.items()]
            if sum(terms) < row.rhs - ROUNDOFF_ACCUMULATION_FACTOR * row.compute_tolerance(terms):
                indices.update(row.coefficients)
        return [box[j] for j in sorted(indices)]

    def get_fixed_ranges(self) -> Box | None:
        """Return the ranges that the rows give without a search, or None if they lie outside the data."""
        box = self.make_root_box()
        if box is None:
            return None
        unresolved = self.find_unresolved_ranges(box)
        if len(unresolved) == 1:  # Only censoring leaves a comparison with a number unresolved.
            raise make_unidentified_error(unresolved[0].quantile)
        if unresolved:
            raise DRMError(
                "Quantiles that are compared with each other need a search over their common values, so no "
                "one cvxpy problem states them.",
                remedy="Give each a value, or use model.fit.",
            )
        return self.to_observable_box(box)

    def split(self, box: Box) -> list[Box] | None:
        """Return smaller boxes that hold all the solutions in `box`, or None if splitting cannot help.

        Splitting cannot help if the box is resolved, or if only a censored quantile leaves it unresolved.
        """
        candidates = [
            interval
            for interval in self.find_unresolved_ranges(box)
            if interval.low < interval.high and self.is_observed(interval)
        ]
        if not candidates:
            return None
        widest = max(
            candidates,
            key=lambda interval: (len(self._get_values_in(interval)), interval.high - interval.low),
        )
        j = box.index(widest)
        parts = [self._narrow_box((*box[:j], piece, *box[j + 1 :])) for piece in self._split_range(widest)]
        return [part for part in parts if part is not None]

    def is_observed(self, interval: QuantileRange) -> bool:
        """Return whether a range overlaps the interval between the limits of detection."""
        return interval.high > self._lower_limit and interval.low < self._upper_limit

    def to_observable_box(self, box: Box) -> Box:
        """Return the ranges to which the masses are held, for the quantiles to lie in `box`.

        A range that touches a censored class is widened to all of it. A finite range with one observation or
        none shrinks to a point, which is an equivalent constraint, and gives the quantile a definite value.
        """
        return tuple(self._to_observable_range(interval) for interval in box)

    def _to_observable_range(self, interval: QuantileRange) -> QuantileRange:
        low = -math.inf if interval.low <= self._lower_limit else min(interval.low, self._upper_limit)
        high = math.inf if interval.high >= self._upper_limit else max(interval.high, self._lower_limit)
        widened = QuantileRange(interval.quantile, low, high)
        if math.isfinite(high - low) and len(self._get_values_in(widened)) <= 1:
            centre = self._find_centre(widened)
            return QuantileRange(interval.quantile, centre, centre)
        return widened

    def _get_values_in(self, interval: QuantileRange) -> np.ndarray:
        return self._x[
            self._x.searchsorted(interval.low, "left") : self._x.searchsorted(interval.high, "right")
        ]

    def _find_centre(self, interval: QuantileRange) -> float:
        """Return the middle observation in a range or, if it holds none, its midpoint."""
        values = self._get_values_in(interval)
        if len(values):
            return float(values[(len(values) - 1) // 2])
        return interval.low + (interval.high - interval.low) / 2

    def _split_range(self, interval: QuantileRange) -> list[QuantileRange]:
        """Split a range at its centre. With one observation left or none, the centre is its own piece."""
        centre = self._find_centre(interval)
        above = interval._replace(low=math.nextafter(centre, math.inf))
        if len(self._get_values_in(interval)) > 1:
            return [interval._replace(high=centre), above]
        below = interval._replace(high=math.nextafter(centre, -math.inf))
        return [QuantileRange(interval.quantile, centre, centre), below, above]

    def _scale_endpoints(self, coefficient: float, interval: QuantileRange) -> tuple[float, float]:
        """Return `coefficient` times the two ends of a range, as far as those lie within the data."""
        return coefficient * max(interval.low, self._lowest), coefficient * min(interval.high, self._highest)

    def _is_empty(self, interval: QuantileRange) -> bool:
        return max(interval.low, self._lowest) > min(interval.high, self._highest)

    def _narrow_box(self, box: Box) -> Box | None:
        """Return `box` without values that some row rules out, or None if none are left."""
        if any(self._is_empty(interval) for interval in box):
            return None
        ranges = list(box)
        for _ in range(len(box) + 1):  # Enough passes to propagate a bound along a whole chain.
            previous_ranges = ranges.copy()
            for row in self._rows:
                for j in row.coefficients:
                    ranges[j] = self._narrow_range(row, j, ranges)
                    if self._is_empty(ranges[j]):
                        return None
            if ranges == previous_ranges:
                break
        return tuple(ranges)

    def _narrow_range(self, row: _Row, j: int, ranges: list[QuantileRange]) -> QuantileRange:
        """Return the part of range j in which `row` holds if all its other terms are at their largest."""
        others = [max(self._scale_endpoints(c, ranges[i])) for i, c in row.coefficients.items() if i != j]
        bound = (row.rhs - sum(others) - row.compute_tolerance(others)) / row.coefficients[j]
        if row.coefficients[j] > 0:
            return ranges[j]._replace(low=max(ranges[j].low, bound))
        return ranges[j]._replace(high=min(ranges[j].high, bound))
