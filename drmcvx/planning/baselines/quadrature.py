"""Adaptive quadrature of several densities at once, in logarithms.

The real line is partitioned into panels, and each is integrated by the Clenshaw-Curtis rule of 33 nodes.
Every second node makes up the rule of 17 nodes, and the difference between the two estimates the error.
Panels with a large error are bisected until the mass, and the mean and variance of the basis, converge in
every population.

All the populations share the nodes, which therefore make one `Grid`. SciPy's integrators offer no such grid,
and they miss a narrow density that lies far from zero, such as N(10000, 1).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drmcvx.planning.baselines.grid import (
    MAX_ERROR,
    MIN_DIVISOR,
    TARGET_ERROR,
    compute_log_overlaps,
    log_sum_exp,
)

MAX_PANEL_COUNT = 5_000
MAX_ITERATIONS = 80

STALL_WINDOW = 4
"""An acceptable error that has not halved in this many iterations is attributed to roundoff."""

MIN_ERROR_FRACTION = 1e-4
"""A panel whose error is a smaller fraction of the largest error is not bisected in this iteration."""

MIN_WIDTH_ULPS = 64
"""A panel that is only this many floats wide cannot be bisected and still have distinct nodes."""

MAX_RESOLVED_DROP = 4
"""A log density that falls by more from one node to the next has a peak that the nodes do not resolve."""

_LOG_NEGLIGIBLE_PEAK = -40
"""Such a peak is ignored if it would stay below this even if it rose as steeply as it falls."""

type Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps t to the log densities, of shape (m + 1, points) and -inf where unknown, and the basis (d, points)."""


def _compute_clenshaw_curtis_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return order + 1 nodes on [0, 1], and the weights that integrate polynomials of that degree exactly."""
    degrees = np.arange(order + 1)
    angles = np.pi * degrees / order
    chebyshev_values = np.cos(np.outer(degrees, angles))
    chebyshev_integrals = [1 / (1 - j * j) if j % 2 == 0 else 0.0 for j in range(order + 1)]
    return (1 - np.cos(angles)) / 2, np.linalg.solve(chebyshev_values, chebyshev_integrals)


# The rule includes both ends of a panel, so a peak or a jump cannot be missed between two panels.
_NODES, _WEIGHTS = _compute_clenshaw_curtis_rule(32)
_, _COARSE_WEIGHTS = _compute_clenshaw_curtis_rule(16)

# The terms of the fine rule, times these factors, sum to the fine rule minus the coarse rule.
_ERROR_FACTORS = np.ones(len(_NODES))
_ERROR_FACTORS[::2] -= _COARSE_WEIGHTS / _WEIGHTS[::2]


@dataclass(frozen=True, eq=False)
class Panels:
    """Intervals of t in ascending order, with the integrand at their nodes.

    Attributes
    ----------
    starts, widths : ndarray, shape (panels,)
    log_densities_by_panel : ndarray, shape (m + 1, panels, 33)
    values_by_panel : ndarray, shape (d, panels, 33)
    """

    starts: np.ndarray
    widths: np.ndarray
    log_densities_by_panel: np.ndarray
    values_by_panel: np.ndarray

    @classmethod
    def evaluate(cls, integrand: Integrand, starts: np.ndarray, widths: np.ndarray) -> Panels:
        """Return the panels with these `starts` and `widths`."""
        t = starts[:, None] + widths[:, None] * _NODES
        log_densities, values = integrand(t.ravel())
        return cls(starts, widths, log_densities.reshape(-1, *t.shape), values.reshape(-1, *t.shape))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: np.ndarray) -> Panels:
        return Panels(
            self.starts[index],
            self.widths[index],
            self.log_densities_by_panel[:, index],
            self.values_by_panel[:, index],
        )

    @property
    def t(self) -> np.ndarray:
        """All the nodes, concatenated. The next three properties have a column for each of them."""
        return (self.starts[:, None] + self.widths[:, None] * _NODES).ravel()

    @property
    def log_weights(self) -> np.ndarray:
        return np.log(self.widths[:, None] * _WEIGHTS).ravel()

    @property
    def log_densities(self) -> np.ndarray:
        return self.log_densities_by_panel.reshape(len(self.log_densities_by_panel), -1)

    @property
    def values(self) -> np.ndarray:
        return self.values_by_panel.reshape(len(self.values_by_panel), -1)

    @property
    def log_totals(self) -> np.ndarray:
        """The logarithm of the integral of each density, with shape (m + 1,)."""
        return log_sum_exp(self.log_densities + self.log_weights)[:, 0]

    def bisect(self, should_bisect: np.ndarray, integrand: Integrand) -> Panels:
        """Return these panels, with those in the mask `should_bisect` bisected."""
        starts = self.starts[should_bisect]
        half_widths = self.widths[should_bisect] / 2
        new_panels = Panels.evaluate(
            integrand, np.concatenate([starts, starts + half_widths]), np.tile(half_widths, 2)
        )
        kept_panels = self[~should_bisect]
        merged_panels = Panels(
            np.concatenate([kept_panels.starts, new_panels.starts]),
            np.concatenate([kept_panels.widths, new_panels.widths]),
            np.concatenate([kept_panels.log_densities_by_panel, new_panels.log_densities_by_panel], axis=1),
            np.concatenate([kept_panels.values_by_panel, new_panels.values_by_panel], axis=1),
        )
        return merged_panels[np.argsort(merged_panels.starts)]


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The estimated quadrature error of a set of panels, for each population.

    Attributes
    ----------
    errors : ndarray, shape (m + 1, panels)
        The largest relative error that the panel adds to any integral.
    contributions : ndarray, shape (m + 1, nodes)
        The largest relative contribution of the node to any integral.
    unresolved_peaks : ndarray of bool, shape (panels,)
        Marks the panels in which a peak may lie between the nodes.
    """

    errors: np.ndarray
    contributions: np.ndarray
    unresolved_peaks: np.ndarray


def refine_panels(
    integrand: Integrand, edges: np.ndarray, proportions: np.ndarray | None
) -> tuple[Panels, ErrorEstimate]:
    """Bisect the panels between `edges` until the integrals converge or a limit is reached.

    With `proportions`, convergence is also required for each overlap f_k (1 - P_k), which is what U
    integrates. The caller must check the errors in the returned estimate.
    """
    panels = Panels.evaluate(integrand, edges[:-1], np.diff(edges))
    total_errors: list[float] = []
    while True:
        estimate = _estimate_errors(panels, proportions)
        total_errors.append(float(estimate.errors.sum(axis=1).max()))

        should_bisect = estimate.unresolved_peaks.copy()
        if total_errors[-1] > TARGET_ERROR and not _has_stalled(total_errors):
            errors = estimate.errors.max(axis=0)
            should_bisect |= errors > max(TARGET_ERROR / len(panels), errors.max() * MIN_ERROR_FRACTION)
        should_bisect &= panels.widths > MIN_WIDTH_ULPS * np.spacing(np.abs(panels.starts))

        at_limit = len(total_errors) > MAX_ITERATIONS or len(panels) + should_bisect.sum() > MAX_PANEL_COUNT
        if at_limit or not should_bisect.any():
            return panels, estimate
        panels = panels.bisect(should_bisect, integrand)


def _has_stalled(total_errors: list[float]) -> bool:
    if len(total_errors) <= STALL_WINDOW:
        return False
    earlier_error = total_errors[-1 - STALL_WINDOW]
    return earlier_error / 2 < total_errors[-1] < MAX_ERROR / 2


def _estimate_errors(panels: Panels, proportions: np.ndarray | None) -> ErrorEstimate:
    """Compare the fine and coarse rules, for each density and, given `proportions`, for each overlap."""
    log_densities = panels.log_densities - panels.log_totals[:, None]
    measures = [log_densities]
    if proportions is not None:
        measures.append(compute_log_overlaps(log_densities, proportions))

    values = panels.values
    errors = np.zeros((len(log_densities), len(panels)))
    contributions = np.zeros(log_densities.shape)
    for measure in measures:
        for k, log_masses in enumerate(measure + panels.log_weights):
            if log_masses.max() == -np.inf:
                continue
            terms = _compute_moment_terms(log_masses, values)
            differences = terms.reshape(len(terms), len(panels), -1) @ _ERROR_FACTORS
            errors[k] = np.maximum(errors[k], np.abs(differences).max(axis=0))
            contributions[k] = np.maximum(contributions[k], terms.max(axis=0))
    by_panel = log_densities.reshape(panels.log_densities_by_panel.shape)
    return ErrorEstimate(errors, contributions, _find_unresolved_peaks(by_panel))


def _compute_moment_terms(log_masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each node's normalised contribution to the mass, the d variances and the d means."""
    masses = np.exp(log_masses - log_masses.max())
    masses /= masses.sum()
    deviations = values - (values @ masses)[:, None]
    squares = masses * deviations**2
    variances = np.maximum(squares.sum(axis=1, keepdims=True), MIN_DIVISOR)
    return np.vstack([masses, squares / variances, masses * deviations / np.sqrt(variances)])


def _find_unresolved_peaks(log_densities: np.ndarray) -> np.ndarray:
    """Return a mask of the panels in which a non-negligible mode could lie between two nodes."""
    population_count, panel_count, node_count = log_densities.shape
    # The last node of each panel is the first of the next.
    distinct = log_densities[:, :, :-1].reshape(population_count, -1)
    left = distinct[:, :-2]
    middle = distinct[:, 1:-1]
    right = distinct[:, 2:]
    with np.errstate(invalid="ignore", over="ignore"):
        drop = middle - np.minimum(left, right)
        is_maximum = (middle > left) & (middle > right)
        is_sharp = np.isfinite(drop) & (drop > MAX_RESOLVED_DROP)
        is_significant = middle + drop > _LOG_NEGLIGIBLE_PEAK
    before_peak = np.flatnonzero((is_maximum & is_sharp & is_significant).any(axis=0))

    # The peak lies in the step that ends at the highest node, or in the step that starts there.
    steps = np.concatenate([before_peak, before_peak + 1])
    has_peak = np.zeros(panel_count, dtype=bool)
    has_peak[steps // (node_count - 1)] = True
    return has_peak
