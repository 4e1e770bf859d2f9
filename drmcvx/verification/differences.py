"""Parameter-wise differences between their estimate and the certified one."""

import math
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.utils.formatting import format_list
from drmcvx.utils.linear_algebra import solve_least_squares
from drmcvx.utils.type_aliases import Label
from drmcvx.verification.layouts import reshape_to_rows, to_user
from drmcvx.verification.target import Estimate

MAX_LISTED_ITEMS = 6
"""Maximum number of populations or terms that a message lists."""


class ParameterDifference(NamedTuple):
    """One parameter. `difference` is theirs minus ours, and `in_se` is that over the standard error `se`."""

    population: Label
    term: str
    theirs: float
    ours: float
    difference: float
    se: float
    in_se: float


def compute_differences(
    fit: FitRecord, free_fit: FitRecord, theta: np.ndarray | None
) -> list[ParameterDifference]:
    """Return a row for each parameter, in the paper's order. Without their `theta`, its columns are NaN.

    The standard errors are those of `free_fit`, since a parameter that a hypothesis fixes has none.
    """
    labels = fit.model.samples.labels[1:]
    names = [(label, "(alpha)") for label in labels]
    names += [(label, term) for label in labels for term in fit.model.basis.terms]
    standard_errors = np.sqrt(np.maximum(np.diag(free_fit.cov), 0.0))
    rows = []
    for j, (label, term) in enumerate(names):
        theirs = math.nan if theta is None else float(theta[j])
        ours = float(fit.theta[j])
        se = float(standard_errors[j])
        in_se = (theirs - ours) / se if se > 0 else math.nan
        rows.append(ParameterDifference(label, term, theirs, ours, theirs - ours, se, in_se))
    return rows


def describe_mismatch(estimate: Estimate) -> str | None:
    """Describe which parameters of a failing estimate differ. Return None for separated samples."""
    fit = estimate.fit
    if fit.separated:
        return None
    is_mismatched = _find_mismatched_parameters(estimate)
    if not is_mismatched.any():
        return "no single parameter, but only a combination of them"
    if is_mismatched.all():
        return "every alpha and every beta"

    by_population = reshape_to_rows(is_mismatched, fit.model.parameters.m)
    alphas = by_population[:, 0]
    betas = by_population[:, 1:]
    if not betas.any():
        return f"{_format_population_list('alpha', fit, alphas)} (every beta agrees)"
    beta_text = _format_population_list("beta", fit, np.asarray(betas.any(axis=1)))
    terms = [fit.model.basis.terms[j] for j in np.flatnonzero(betas.any(axis=0))]
    if len(terms) < len(fit.model.basis):
        beta_text += f", for {format_list(terms, MAX_LISTED_ITEMS)} only"
    if not alphas.any():
        return f"{beta_text} (every alpha agrees)"
    return f"{_format_population_list('alpha', fit, alphas)}, and {beta_text}"


def _find_mismatched_parameters(estimate: Estimate) -> np.ndarray:
    """Return a mask of the parameters that must change for the estimate to pass.

    An estimate that passes lies within sqrt(2 atol) standard errors of ours in every direction. So a
    parameter that differs by more of its own standard errors must change. On a nearly collinear basis those
    errors are large, and changing these parameters may not be enough. We then add those whose difference
    would be too large if all the others were right: the alphas first, and the betas if necessary.
    """
    model = estimate.fit.model
    target = estimate.target
    tolerance = math.sqrt(2 * target.atol)
    difference = estimate.theta - estimate.fit.theta
    parameter_count = len(difference)
    # Column j is the displacement, in standard errors, of a unit change in parameter j.
    unit_steps = target.standardise(
        model.coordinates.to_working(np.eye(parameter_count)).reshape(parameter_count, parameter_count)
    )
    step_norms = np.linalg.norm(unit_steps, axis=0)
    error = target.standardise(estimate.state.theta - estimate.fit.solution.state.theta)

    def is_sufficient(mask: np.ndarray) -> bool:
        columns = unit_steps[:, mask] / step_norms[mask]
        return bool(np.linalg.norm(error - columns @ solve_least_squares(columns, error, None)) <= tolerance)

    standard_errors = np.linalg.norm(to_user(model, target.inverse_hessian_sqrt), axis=1)
    marginal_mismatch = np.abs(difference) > tolerance * standard_errors
    conditional_mismatch = np.abs(difference) * step_norms > tolerance
    is_alpha = np.arange(parameter_count) < model.parameters.m
    for mask in (marginal_mismatch, marginal_mismatch | (conditional_mismatch & is_alpha)):
        if is_sufficient(mask):
            return mask
    return marginal_mismatch | conditional_mismatch


def _format_population_list(parameter: str, fit: FitRecord, mask: np.ndarray) -> str:
    """Return text such as "alpha of b, c", for the non-baseline populations that `mask` selects."""
    if mask.all() and len(mask) > 1:
        return f"{parameter} of every population"
    labels = [
        label for label, is_selected in zip(fit.model.samples.labels[1:], mask, strict=True) if is_selected
    ]
    return f"{parameter} of {format_list(labels, MAX_LISTED_ITEMS)}"
