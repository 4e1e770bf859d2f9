"""Monte Carlo driver for all resampling tests: draw resamples, compute statistics, count extremes.

With B resamples, of which b have a statistic at least as large as the data's, the p-value is

    (1 + b) / (1 + B).

Adding 1 counts the observed data as a resample. So the p-value is never zero, and for permutations its
level is exact for any B.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmcvx.inference.resampling import replicates
from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.utils.notes import Note, make_warning
from drmcvx.utils.type_aliases import Seed

TIE_TOLERANCE = 1e-7
"""Equal certified statistics differ by less than this, up to `RELATIVE_TOLERANCE_THRESHOLD`."""

RELATIVE_TOLERANCE_THRESHOLD = 100.0
"""Beyond this, the error of a statistic grows in proportion to its size."""

TIE_ROUNDOFF_FACTOR = 8
"""A comparison involves four maxima of the DEL, and each of them is doubled."""


@dataclass(frozen=True)
class ResamplingOptions:
    """Resampling options. `calibration` is "bootstrap" or "permutation"."""

    calibration: str
    n_resamples: int
    rng: Seed = None
    n_jobs: int | None = None


def allocate_outcomes(n_resamples: int, statistic_count: int) -> np.ndarray:
    """Allocate a record for each resample. The fields are those of `ResamplingResult`."""
    fields = [("statistics", float, (statistic_count,)), ("separated", bool), ("fitted_alone", bool)]
    outcomes = np.zeros(n_resamples, dtype=fields)
    outcomes["statistics"] = np.nan
    return outcomes


class MonteCarloTest(NamedTuple):
    """The fields that every resampled result has."""

    pvalue: float
    pvalue_se: float
    n_resamples: int
    n_separated: int
    n_failed: int


@dataclass(frozen=True, eq=False)
class ResamplingResult:
    """The results of B resamples.

    Attributes
    ----------
    statistics : ndarray of shape (B, methods)
        NaN where a resample has no statistic.
    separated, fitted_alone : ndarray of B booleans
        Whether a resample's samples are separated, and whether it was fitted individually.
    requested_count : int
        The number of resamples requested. It exceeds B after Ctrl-C.
    """

    statistics: np.ndarray
    separated: np.ndarray
    fitted_alone: np.ndarray
    requested_count: int

    def __len__(self) -> int:
        return len(self.statistics)

    @property
    def n_failed(self) -> int:
        """The number of resamples that lack a statistic."""
        return int(np.isnan(self.statistics).any(axis=1).sum())

    def test(self, observed: float, roundoff_error: float = 0.0) -> MonteCarloTest:
        """Compare the `observed` statistic with the first method's, as `compute_monte_carlo_pvalue` does."""
        pvalue, standard_error = compute_monte_carlo_pvalue(observed, self.statistics[:, 0], roundoff_error)
        return MonteCarloTest(
            pvalue=pvalue,
            pvalue_se=standard_error,
            n_resamples=len(self),
            n_separated=int(self.separated.sum()),
            n_failed=self.n_failed,
        )

    def notes(self) -> list[Note]:
        """Return notes on failed resamples and on an interrupted run."""
        notes = []
        if self.n_failed:
            cause = (
                f"{self.n_failed} resamples gave no statistic. They count as extreme, so the p-value is "
                "conservative."
            )
            notes.append(make_warning("failed-resamples", cause))
        return notes + replicates.make_interruption_notes(len(self), self.requested_count, "resamples")


@dataclass(frozen=True, eq=False)
class Resampler:
    """A resample generator and a statistic function. It is pickled and sent to the workers.

    Attributes
    ----------
    draw : callable
        ``draw(count, rng)`` returns that many resamples.
    analyse : callable
        ``analyse(resamples)`` returns their `allocate_outcomes`, filled in.
    chunk : int
        The number of resamples per random stream. Seeded draws depend on it and on `max_draw_count`.
    per_draw : int
        The maximum number of resamples that are drawn, and held in memory, at once.
    piece : int, optional
        For chunks that are drawn at once: the maximum number of resamples that one task analyses. See
        `replicates.run_replicates`.
    scale : float
        A factor for every statistic, which makes it comparable with the statistic of the data.
    """

    draw: Callable[[int, np.random.Generator], ResampleStack]
    analyse: Callable[[ResampleStack], np.ndarray]
    chunk: int
    max_draw_count: int
    piece: int | None = None
    scale: float = 1.0

    def run(self, resampling: ResamplingOptions, title: str | None = None) -> ResamplingResult:
        """Draw and analyse all the resamples. `title` labels the progress bar."""
        outcomes = replicates.run_replicates(
            self._compute_outcomes,
            resampling.n_resamples,
            self.chunk,
            rng=resampling.rng,
            n_jobs=resampling.n_jobs,
            title=title or resampling.calibration,
            piece=self.piece,
        )
        return ResamplingResult(
            statistics=outcomes["statistics"] * self.scale,
            separated=outcomes["separated"],
            fitted_alone=outcomes["fitted_alone"],
            requested_count=resampling.n_resamples,
        )

    def _compute_outcomes(
        self, count: int, rng: np.random.Generator, rows: slice = slice(None)
    ) -> np.ndarray:
        """Run one task: draw `count` resamples, and analyse these `rows` of each draw."""
        parts = []
        for start in range(0, count, self.max_draw_count):
            resamples = self.draw(min(self.max_draw_count, count - start), rng)
            parts.append(self.analyse(resamples[rows]))
        return np.concatenate(parts)


def compute_monte_carlo_pvalue(
    observed: float, resampled: np.ndarray, roundoff_error: float = 0.0
) -> tuple[float, float]:
    """Return the p-value (1 + b) / (1 + B), and its Monte Carlo standard error.

    A resample within the certificate's accuracy of `observed` is a tie, and ties count in b. So does a
    resample with no statistic (NaN), which can only raise the p-value. `roundoff_error` is the roundoff error
    of the DEL, which matters when the counts are large.
    """
    tie_tolerance = max(
        TIE_TOLERANCE * max(1.0, observed / RELATIVE_TOLERANCE_THRESHOLD),
        TIE_ROUNDOFF_FACTOR * roundoff_error,
    )
    smaller_count = np.count_nonzero(resampled < observed - tie_tolerance)
    extreme_count = len(resampled) - smaller_count
    pvalue = float((1 + extreme_count) / (1 + len(resampled)))
    return pvalue, math.sqrt(pvalue * (1 - pvalue) / len(resampled))
