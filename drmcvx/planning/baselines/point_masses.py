"""A baseline that is a weighted sample. Its points are the grid, so the integrals have no error."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drmcvx.language.basis import Basis
from drmcvx.planning.baselines.grid import Grid, Sampler, evaluate_centre, evaluate_centred_basis, log_sum_exp
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Label

MIN_EFFECTIVE_SIZE = 30
MIN_EFFECTIVE_FRACTION = 0.1
"""A tilt only reweights the sample's points, so a strong tilt has a small effective sample size. A note is
added if that is below both `MIN_EFFECTIVE_SIZE` and this fraction of the baseline's effective size."""


class WeightedSample:
    """F_0 puts a mass proportional to exp(log_weights[i]) on points[i].

    A fit has more accurate masses for each population than a tilt of the baseline's would give. It passes one
    row of `log_weights` for each population, and the corresponding beta as `origin`.
    """

    def __init__(
        self,
        points: np.ndarray,
        log_weights: np.ndarray,
        basis: Basis,
        text: str,
        *,
        origin: np.ndarray | None = None,
    ) -> None:
        self.points = points
        self.log_weights = log_weights
        self.basis = basis
        self.text = text
        self.origin = origin
        max_weight_index = int(np.argmax(np.atleast_2d(log_weights)[0]))
        self.centre = evaluate_centre(basis, points, max_weight_index)
        self.values = evaluate_centred_basis(basis, points, self.centre)
        basis.check_finite(self.values, points, lambda row: "a point of the baseline")

    def build_grid(
        self, beta: np.ndarray, labels: Sequence[Label], proportions: np.ndarray | None = None
    ) -> Grid:
        """Return the sample's points, with the masses of each population."""
        beta_change = beta if self.origin is None else beta - self.origin
        with np.errstate(all="ignore"):
            log_masses = self.log_weights + beta_change @ self.values
        for label, row in zip(labels, log_masses, strict=True):
            if not np.isfinite(row.max()):
                raise DRMError(
                    f"The tilt of population {label!r} overflows.", remedy="Move its beta towards zero."
                )
        log_masses -= log_sum_exp(log_masses)
        notes = _check_effective_sizes(log_masses, labels) if self.origin is None else ()
        return Grid(
            self.points,
            self.values,
            self.centre,
            log_masses,
            self._compute_alpha(log_masses, beta),
            notes=notes,
        )

    def _compute_alpha(self, log_masses: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return alpha_k = log(f_k / f_0) - beta_k' q, at the point where that difference cancels least."""
        max_overlap_indices = np.argmax(log_masses + log_masses[0], axis=1)
        population_indices = np.arange(len(log_masses))
        log_ratios = log_masses[population_indices, max_overlap_indices] - log_masses[0, max_overlap_indices]
        q = self.values[:, max_overlap_indices].T + self.centre
        return log_ratios - np.sum(beta * q, axis=1)

    def make_samplers(self, beta: np.ndarray, labels: Sequence[Label]) -> list[Sampler]:
        """Return functions that draw the sample's points, with each population's masses."""
        return make_step_samplers(self.build_grid(beta, labels))

    def sort_points(self) -> WeightedSample:
        """Return the same baseline with its scalar points sorted, so that its samplers never decrease."""
        order = self.points.argsort()
        return WeightedSample(
            self.points[order], self.log_weights[..., order], self.basis, self.text, origin=self.origin
        )


def _check_effective_sizes(log_masses: np.ndarray, labels: Sequence[Label]) -> tuple[Note, ...]:
    """Return a note for each population whose Kish effective size, 1 / sum_i mass_i^2, is too small."""
    effective_sizes = 1 / np.exp(2 * log_masses).sum(axis=1)
    min_size = min(MIN_EFFECTIVE_SIZE, MIN_EFFECTIVE_FRACTION * effective_sizes[0])
    notes = []
    for label, size in zip(labels, effective_sizes, strict=True):
        if size < min_size:
            cause = (
                f"Population {label!r} is made by reweighting the baseline sample, and has an effective "
                f"size of about {size:.0f} points, too few to represent a distribution."
            )
            remedy = "Give a larger sample, or a distribution."
            notes.append(Note("few-baseline-points", cause, remedy=remedy))
    return tuple(notes)


def make_step_samplers(grid: Grid) -> list[Sampler]:
    """Return the quantile function of each population on `grid`."""
    cumulative = np.exp(grid.log_masses).cumsum(axis=1)
    return [_StepQuantile(grid.points, row / row[-1]) for row in cumulative]


@dataclass(frozen=True, eq=False)
class _StepQuantile:
    """A class rather than a closure, so that it can be pickled for another process."""

    points: np.ndarray
    cumulative: np.ndarray

    def __call__(self, uniform: np.ndarray) -> np.ndarray:
        return self.points[self.cumulative.searchsorted(uniform, side="right")]
