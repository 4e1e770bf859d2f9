"""Recovery of alpha and beta from given distributions.

If the distributions follow a density ratio model, then at every x

    log f_k(x) - log f_0(x) = alpha_k + beta_k' q(x).

So we regress the left side on (1, q) at points spread over both distributions. The regression must leave no
residual beyond roundoff error. Otherwise the model does not hold, and an error is raised.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import expit

from drmcvx.language.basis import Basis
from drmcvx.planning.baselines.grid import MIN_DIVISOR, Grid, evaluate_centre, evaluate_centred_basis
from drmcvx.planning.baselines.scipy_distributions import Distribution
from drmcvx.planning.specification import SIMULATE_COMMAND
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import solve_least_squares
from drmcvx.utils.type_aliases import Label

_PROBABILITIES = np.concatenate([expit(np.linspace(-16, 16, 33)), np.linspace(0.01, 0.99, 98)])
"""The points of the regression are these quantiles: out to 1e-7 in each tail, and evenly in between."""

_MEDIAN_OFFSETS = np.arange(-20, 21)
"""A count distribution with a small mean has few distinct quantiles, which a wrong basis could interpolate.
So the integers at these distances from its median are added."""

RESIDUAL_TOLERANCE = 1e-8
"""A larger relative residual of the log density ratio is not attributed to roundoff error."""

ALPHA_TOLERANCE = 1e-6
"""The alpha of the regression and that of the integrals may differ by this much."""

CANCELLATION_ROUNDOFF = 1e-13
"""Both tolerances grow by this fraction of the magnitude of the terms that cancel in the tested value."""

RELATIVE_ROUNDOFF = 1e-14
"""A smaller relative difference is treated as zero."""


def fit_tilts(populations: Mapping[Label, Distribution], basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Return alpha, of shape (m,), and beta, of shape (m, d), for the populations after the first."""
    baseline_label, *other_labels = populations
    baseline = populations[baseline_label]
    baseline_points = _choose_regression_points(baseline)
    rows = []
    for label in other_labels:
        distribution = populations[label]
        _require_same_support(label, distribution, baseline)
        x = np.union1d(baseline_points, _choose_regression_points(distribution))
        rows.append(_fit_log_ratio(label, distribution, baseline, x, basis))
    theta = np.array(rows)
    return theta[:, 0], theta[:, 1:]


def check_normalization(labels: Sequence[Label], alpha: np.ndarray, beta: np.ndarray, grid: Grid) -> None:
    """Raise unless each `alpha` of the regression is the one that gives its population a total mass of 1.

    The regression uses only points at which both densities are positive. If the two alphas differ, one of the
    distributions has a gap where the other has mass.
    """
    tolerance = ALPHA_TOLERANCE + CANCELLATION_ROUNDOFF * (np.abs(beta) @ np.abs(grid.centre))
    differs = np.abs(alpha - grid.alpha[1:]) > tolerance
    if differs.any():
        label = labels[1 + int(np.argmax(differs))]
        raise _make_model_error(label, "one has probability where the other has none")


def _require_same_support(label: Label, distribution: Distribution, baseline: Distribution) -> None:
    if distribution.is_discrete != baseline.is_discrete:
        raise _make_model_error(label, "one is discrete and the other continuous")
    if not np.allclose(
        [distribution.low, distribution.high], [baseline.low, baseline.high], rtol=RELATIVE_ROUNDOFF, atol=0
    ):
        supports = f"[{distribution.low:g}, {distribution.high:g}] and [{baseline.low:g}, {baseline.high:g}]"
        raise _make_model_error(label, f"their supports are {supports}")


def _make_model_error(label: Label, reason: str) -> DRMError:
    return DRMError(
        f"Population {label!r} and the baseline do not follow a density ratio model with any basis: "
        f"{reason}.",
        remedy="Choose distributions with one support, or find the power with " + SIMULATE_COMMAND + ".",
    )


def _choose_regression_points(distribution: Distribution) -> np.ndarray:
    """Return points spread over the whole of a distribution."""
    atoms = distribution.get_atoms()
    if atoms is not None:
        return atoms.points
    x = distribution.quantile(_PROBABILITIES)
    if distribution.is_discrete:
        x = np.concatenate([x, distribution.median + _MEDIAN_OFFSETS]).clip(
            distribution.low, distribution.high
        )
    return x[np.isfinite(x)]


def _fit_log_ratio(
    label: Label, distribution: Distribution, baseline: Distribution, x: np.ndarray, basis: Basis
) -> np.ndarray:
    """Return (alpha, beta) for one population, from its log density ratio at the points `x`."""
    centre = evaluate_centre(basis, baseline.quartiles, row=1)
    values = evaluate_centred_basis(basis, x, centre)
    log_density = distribution.log_density(x)
    log_baseline = baseline.log_density(x)
    is_usable = np.isfinite(log_density) & np.isfinite(log_baseline) & np.isfinite(values).all(axis=0)
    if is_usable.sum() <= len(basis):
        raise DRMError(
            f"Population {label!r} and the baseline share too few values to determine beta for the basis "
            f"{basis}.",
            remedy="Check that the basis is defined on their support, or shorten it.",
        )
    x = x[is_usable]
    log_density = log_density[is_usable]
    log_baseline = log_baseline[is_usable]

    # Weight each point by the inverse roundoff error of its log densities, so far tails do not dominate.
    magnitude = 1 + (np.abs(log_density) + np.abs(log_baseline))
    features = np.vstack([np.ones(len(x)), values[:, is_usable]]).T / magnitude[:, None]
    target = (log_density - log_baseline) / magnitude
    scale = np.maximum(np.abs(features).max(axis=0), MIN_DIVISOR)
    theta = solve_least_squares(features / scale, target, rcond=RELATIVE_ROUNDOFF) / scale

    residuals = np.abs(features @ theta - target)
    if (residuals > RESIDUAL_TOLERANCE + CANCELLATION_ROUNDOFF * (np.abs(features) @ np.abs(theta))).any():
        worst_index = np.argmax(residuals)
        raise DRMError(
            f"The distributions do not follow a density ratio model with basis {basis}: the log density "
            f"ratio of population {label!r} to the baseline is not linear in it (the largest residual is "
            f"{residuals[worst_index] * magnitude[worst_index]:.2g} at x = {x[worst_index]:.6g}).",
            remedy="Add the terms that it lacks, or find the power with " + SIMULATE_COMMAND + ".",
        )

    contributions = np.abs(theta) * scale
    theta[contributions < RELATIVE_ROUNDOFF * contributions.max()] = 0.0
    beta = theta[1:]
    alpha = theta[0] - beta @ centre
    return np.concatenate([[alpha], beta])
