"""The populations as masses on common points, which turns every expectation into a sum.

This module holds the `Grid`, its log-space arithmetic, and the errors common to all baselines. Masses are
stored as logarithms because a tilt can give significant mass to a point whose mass under F_0 underflows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drmcvx.language.basis import Basis
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Label

TARGET_ERROR = 1e-10
"""The relative error at which an integral is refined no further."""

MAX_ERROR = 1e-7
"""The relative error above which integration raises an error."""

MIN_DIVISOR = 1e-300
"""The lower bound on a divisor, which turns 0 / 0 into 0."""

TOTAL_MASS_TOLERANCE = 1e-6
"""If the baseline's total mass differs from 1 by more, the grid has missed part of its support."""

MAX_BASIS_VALUE = 1e150
"""A larger value of the basis would overflow when it is squared."""

MAX_DISPLAYED_X = 1e15
"""Error messages report a larger |x| as infinity."""

type Sampler = Callable[[np.ndarray], np.ndarray]
"""A quantile function, which maps uniform variates to observations."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Points x_i, and the mass of each population there: E_k f(x) = sum_i exp(log_masses[k, i]) f(x_i).

    Attributes
    ----------
    points : ndarray
        The x_i or, for a continuous baseline, an increasing function of them. Only their ranks are used.
    values : ndarray, shape (d, points)
        q(x_i) - centre.
    centre : ndarray, shape (d,)
        q at a typical point.
    log_masses : ndarray, shape (m + 1, points)
    alpha : ndarray, shape (m + 1,)
        The constants that give each population a total mass of 1.
    error : float
        The estimated relative error of the integrals.
    notes : tuple of Note
    """

    points: np.ndarray
    values: np.ndarray
    centre: np.ndarray
    log_masses: np.ndarray
    alpha: np.ndarray
    error: float = 0.0
    notes: tuple[Note, ...] = ()


class Baseline(Protocol):
    """F_0 with a basis, and its display `text`.

    In both methods `beta` has shape (m + 1, d) and a first row of zeros. The `labels` are for messages.
    """

    basis: Basis
    text: str

    def build_grid(
        self, beta: np.ndarray, labels: Sequence[Label], proportions: np.ndarray | None = None
    ) -> Grid:
        """Return a grid that resolves each population and, given `proportions`, their overlaps."""

    def make_samplers(self, beta: np.ndarray, labels: Sequence[Label]) -> list[Sampler]:
        """Return the quantile function of each population."""


def log_sum_exp(log_values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return log sum exp along `axis`, which is kept with length 1. On small arrays SciPy's is far slower."""
    maximum = log_values.max(axis=axis, keepdims=True)
    maximum = np.where(np.isfinite(maximum), maximum, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return maximum + np.log(np.exp(log_values - maximum).sum(axis=axis, keepdims=True))


def compute_log_overlaps(log_masses: np.ndarray, proportions: np.ndarray) -> np.ndarray:
    """Return log f_k (1 - P_k), where P_k = rho_k f_k / sum_r rho_r f_r.

    This is the overlap of population k with the others, which is the measure that U depends on.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        log_joint = log_masses + np.log(proportions)[:, None]
        # 1 - P_k would cancel where population k dominates, so use prefix and suffix sums of the others.
        log_zeros = np.full((1, log_joint.shape[1]), -np.inf)
        log_prefix_sums = np.logaddexp.accumulate(np.vstack([log_zeros, log_joint]))
        log_suffix_sums = np.logaddexp.accumulate(np.vstack([log_zeros, log_joint[::-1]]))[::-1]
        log_others = np.logaddexp(log_prefix_sums[:-1], log_suffix_sums[1:])
        log_mixture = log_prefix_sums[-1]
        overlaps = log_masses + log_others - log_mixture
    return np.where(np.isnan(overlaps), -np.inf, overlaps)


def evaluate_centre(basis: Basis, x: np.ndarray, row: int) -> np.ndarray:
    """Return q at ``x[row]``, with zero for a term that is undefined there."""
    return np.nan_to_num(basis.rows(x)[:, row], nan=0.0, posinf=0.0, neginf=0.0)


def evaluate_centred_basis(basis: Basis, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return q(x) - centre, with NaN where a term is undefined or too large to square.

    The subtraction is done in extended precision, because data that lie far from zero cancel in it.
    """
    with np.errstate(all="ignore"):
        values = (basis.rows(x.astype(np.longdouble)) - centre[:, None]).astype(float)
    return np.where(np.abs(values) < MAX_BASIS_VALUE, values, np.nan)


def build_tilted_grid(
    points: np.ndarray,
    values: np.ndarray,
    centre: np.ndarray,
    log_tilts: np.ndarray,
    beta: np.ndarray,
    *,
    error: float,
) -> Grid:
    """Return the grid for `log_tilts`, the logarithms of F_0's masses plus ``beta @ values``.

    Each row is scaled to a total mass of 1, and alpha_k is the logarithm of that scale.
    """
    log_totals = log_sum_exp(log_tilts)
    alpha = log_totals[0, 0] - log_totals[:, 0] - beta @ centre
    return Grid(points, values, centre, log_tilts - log_totals, alpha, error)


def make_integrability_error(label: Label, beta: np.ndarray, x: float, *, mass_is_finite: bool) -> DRMError:
    """Return the error for a population whose mass, or whose variance of q, does not converge near `x`."""
    if abs(x) < MAX_DISPLAYED_X:
        location = f"near x = {x:.3g}"
    elif x < 0:
        location = "as x goes to -infinity"
    else:
        location = "as x goes to infinity"
    if mass_is_finite or not beta.any():
        return DRMError(
            f"The basis has no finite variance in population {label!r}, or its tail is too heavy to "
            f"integrate ({location}).",
            remedy="Choose a basis that grows more slowly, or a population with lighter tails.",
        )
    return DRMError(
        f"The tilt of population {label!r} is not integrable: with beta = {beta.tolist()}, exp(beta' q(x)) "
        f"times the baseline density does not decay {location}, or does so too slowly to integrate.",
        remedy="Check that beta's signs and order follow the basis, or move it towards zero.",
    )


def make_undefined_basis_error(basis: Basis, values: np.ndarray, x: float) -> DRMError:
    """Return the error for a basis whose `values` at `x` include NaN."""
    term = basis.terms[int(np.argmax(np.isnan(values)))]
    return DRMError(
        f"Basis term {term} is not finite at x = {x:.6g}, where the baseline has probability.",
        remedy="Choose a basis defined on the baseline's whole support, or another baseline.",
    )


def check_total_mass(log_total: float, text: str) -> None:
    """Raise unless the computed total mass of the baseline is 1. `text` is its display text."""
    if abs(log_total) <= TOTAL_MASS_TOLERANCE:
        return
    with np.errstate(over="ignore"):
        total = np.exp(log_total)
    raise DRMError(
        f"The probabilities of the baseline {text} add to {total:.7g}, not 1, so it cannot be integrated "
        "reliably.",
        remedy="Give a sample from it, or points with weights=.",
    )
