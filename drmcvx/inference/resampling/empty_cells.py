"""Resamples in which some sample has no zero, or no censored value.

Zeros, values censored below and values censored above are *classes*, each with an indicator in the basis.
Call a pair of a sample and a class a *cell*. If a cell is empty, the DEL increases monotonically as the
fitted mass of that cell decreases, so the maximum lies at infinity. A single fit searches for that direction.
The batched solver derives it from the empty cells: it fixes the mass at exp(-50), which equals the limit up
to roundoff error, and fits the other parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.solving.newton.batch import BatchSolution
from drmcvx.utils.linear_algebra import svd

LIMIT_LOG_ODDS = 50.0
"""Negative log odds at which a mass is fixed. Times any count, it is below the DEL's roundoff error."""

MIN_DECREASE_RATE = 0.1
"""If one mass decreases more slowly, fixing it at `LIMIT_LOG_ODDS` makes the other log odds too extreme."""

MAX_TOLERANCE_FRACTION = 0.01
"""The fraction of the tolerance allowed for the mass that remains on empty cells."""

PROJECTION_TOLERANCE = 1e-9
"""Roundoff error in a projection of a unit vector that is exactly zero."""


def compute_span_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the span of `columns`, whose lengths are about 1 or 0."""
    left_vectors, singular_values, _ = svd(columns)
    return left_vectors[:, : np.count_nonzero(singular_values > PROJECTION_TOLERANCE)]


def compute_complement_basis(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the orthogonal complement of the span of `columns`."""
    left_vectors, singular_values, _ = svd(columns)
    return left_vectors[:, np.count_nonzero(singular_values > PROJECTION_TOLERANCE) :]


@dataclass(frozen=True, eq=False)
class LimitConstraints:
    """A hypothesis with the masses of empty cells fixed near zero.

    Attributes
    ----------
    region : LinearConstraints
        The hypothesis, with further equalities that fix those masses.
    offset : ndarray
        The displacement of theta that satisfies those equalities.
    flat : ndarray
        As orthonormal columns, the directions of theta that the data then do not identify.
    """

    region: LinearConstraints
    offset: np.ndarray
    flat: np.ndarray

    def is_accepted(self, solution: BatchSolution, tol: float) -> np.ndarray:
        """Return which maxima over `region` are certified and cannot increase further along `offset`.

        The derivative of the DEL along `offset` is the mass still on the empty cells, which bounds that
        increase.
        """
        remaining_mass = np.abs(solution.gradient @ self.offset) / LIMIT_LOG_ODDS
        return solution.certified & (remaining_mass <= solution.gap + MAX_TOLERANCE_FRACTION * tol)


@dataclass(frozen=True, eq=False)
class EmptyCells:
    """The empty cells of a resample.

    Attributes
    ----------
    directions : ndarray of shape (parameters, cells)
        For each cell, the displacement of the working theta that adds 1 to the log odds of that cell alone.
    class_absent : ndarray of bool
        For each cell, whether its class is empty in every sample.
    """

    directions: np.ndarray
    class_absent: np.ndarray

    @classmethod
    def make_empty(cls, parameter_count: int) -> EmptyCells:
        return cls(np.empty((parameter_count, 0)), np.empty(0, dtype=bool))

    def __len__(self) -> int:
        return len(self.class_absent)

    def make_limit_constraints(self, region: LinearConstraints) -> LimitConstraints:
        """Fix near zero as many cell masses as the equalities of `region` allow."""
        offset = np.zeros(len(self.directions))
        if not len(self):
            return LimitConstraints(region, offset, self.directions)
        scale = np.linalg.norm(self.directions, axis=0).max()
        # These combinations of the cells' directions keep the equalities. The shape is (cells, combinations).
        allowed = compute_complement_basis((region.A_eq @ self.directions).T / scale)
        can_move = np.abs(allowed).sum(axis=1) > PROJECTION_TOLERANCE
        # The allowed combination that is nearest to lowering every cell at a rate of 1.
        rates = allowed @ allowed.sum(axis=0)
        flat_cells = self.class_absent
        # If that does not lower every movable cell, the batch fails and an individual fit is used.
        if can_move.any() and rates[can_move].min() > MIN_DECREASE_RATE:
            offset = -LIMIT_LOG_ODDS / rates[can_move].min() * self.directions @ rates
            region = region.fix_directions(compute_span_basis(self.directions @ allowed / scale), offset)
            flat_cells = flat_cells | can_move
        return LimitConstraints(region, offset, compute_span_basis(self.directions[:, flat_cells] / scale))


def group_by_empty_cells(data: ResampleStack) -> Iterator[tuple[np.ndarray, EmptyCells]]:
    """Yield the indices of the resamples that have the same empty cells, together with those cells."""
    likelihood = data.likelihood
    indicators = data.samples.censoring.indicators(data.samples.pooled)  # Each is False on its class.
    if not indicators:
        yield np.arange(len(data)), EmptyCells.make_empty(likelihood.parameter_count)
        return
    # The indicators are the last terms of the basis. The intercept less one of them is 1 on its class alone.
    terms = np.eye(likelihood.column_count)
    by_class = likelihood.coordinates.to_working(terms[:, :1] - terms[:, -len(indicators) :])[0]
    # The baseline has no parameters, so its odds rise when those of all the other samples fall.
    m = likelihood.population_count - 1
    by_sample = np.column_stack([-np.ones(m), np.eye(m)])
    directions = np.kron(by_sample, by_class)

    empty_by_class = [~data.multiplicities[:, :, ~outside].any(axis=2) for outside in indicators.values()]
    empty = np.stack(empty_by_class, axis=2)  # (resamples, samples, classes)
    patterns, pattern_indices = np.unique(empty, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        class_absent = np.broadcast_to(pattern.all(axis=0), pattern.shape)
        cells = EmptyCells(directions[:, pattern.ravel()], class_absent[pattern])
        yield np.flatnonzero(pattern_indices == i), cells
