"""Inverse transform sampling from a tilted density.

The quadrature panels are subdivided into small cells. Each cell has its integrated mass, and within it the
log density is approximated as linear in t. If it increases by r across a cell of width w, the u-quantile
within the cell is

    t = start + (w / r) log(1 + u (exp(r) - 1)).
"""

from collections.abc import Callable

import numpy as np

from drmcvx.planning.baselines.grid import Sampler
from drmcvx.planning.baselines.quadrature import Panels
from drmcvx.planning.baselines.variable_transform import VariableTransform

MAX_CELLS_PER_PANEL = 128
MAX_CELL_COUNT = 100_000

MIN_CELL_PROBABILITY = 1e-25
"""A cell with a smaller proportion of the mass would never be drawn, and is omitted."""

MIN_LOG_INCREMENT = 1e-9
"""Lower bound on |r|, as the formula divides by r."""

MAX_LOG_INCREMENT = 30
"""Upper bound on |r|. A steeper cell, such as one in which the density ends, has practically all of its mass
at one edge."""

MIN_MASS_DIVISOR = 1e-100
"""The divisor for a cell whose mass is below the roundoff error. No uniform variate falls in such a cell."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def make_cell_samplers(
    transform: VariableTransform, panels: Panels, log_densities: Callable[[np.ndarray], np.ndarray]
) -> list[Sampler]:
    """Return a quantile function for each row of ``log_densities(t)``, which the `panels` resolve."""
    cells_per_panel = min(MAX_CELLS_PER_PANEL, MAX_CELL_COUNT // len(panels))
    offsets = np.outer(panels.widths, np.arange(cells_per_panel) / cells_per_panel)
    starts = (panels.starts[:, None] + offsets).ravel()
    widths = np.repeat(panels.widths / cells_per_panel, cells_per_panel)
    t = starts[:, None] + np.outer(widths, (1 + _NODES) / 2)
    node_log_densities = log_densities(t.ravel()).reshape(-1, *t.shape)
    return [_CellQuantile(transform, starts, widths, log_density) for log_density in node_log_densities]


class _CellQuantile:
    """The quantile function of one density, from its logarithm at the three Gauss nodes of each cell."""

    def __init__(
        self, transform: VariableTransform, starts: np.ndarray, widths: np.ndarray, log_density: np.ndarray
    ) -> None:
        masses = np.exp(log_density - log_density.max()) @ _WEIGHTS * widths
        is_kept = masses > MIN_CELL_PROBABILITY * masses.sum()
        log_increments = _compute_log_increments(log_density[is_kept])

        self.transform = transform
        self.min_x, self.max_x = transform.compute_interior()
        self.cumulative = np.concatenate([[0], masses[is_kept].cumsum()])
        self.cumulative /= self.cumulative[-1]
        self.starts = starts[is_kept]
        self.scales = widths[is_kept] / log_increments
        self.growth_per_mass = np.expm1(log_increments) / np.maximum(
            np.diff(self.cumulative), MIN_MASS_DIVISOR
        )

    def __call__(self, uniform: np.ndarray) -> np.ndarray:
        cell_index = self.cumulative.searchsorted(uniform, side="right") - 1
        mass_in_cell = uniform - self.cumulative[cell_index]
        t = self.starts[cell_index] + self.scales[cell_index] * np.log1p(
            self.growth_per_mass[cell_index] * mass_in_cell
        )
        return np.minimum(np.maximum(self.transform.to_x(t), self.min_x), self.max_x)


def _compute_log_increments(log_density: np.ndarray) -> np.ndarray:
    """Return r for each cell, from the line through its first and last node."""
    with np.errstate(invalid="ignore"):
        log_increments = (log_density[:, -1] - log_density[:, 0]) / _NODES[-1]
    log_increments = np.nan_to_num(log_increments).clip(-MAX_LOG_INCREMENT, MAX_LOG_INCREMENT)
    return np.where(np.abs(log_increments) < MIN_LOG_INCREMENT, MIN_LOG_INCREMENT, log_increments)
