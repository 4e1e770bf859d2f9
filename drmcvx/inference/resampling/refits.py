"""The statistics of one resample, fitted individually by the ordinary solver, under any kind of null."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.asymptotic import compute_statistic
from drmcvx.inference.constraints import BetaConstraints
from drmcvx.inference.nested import NestedFits, fit_nested_models
from drmcvx.inference.rao_scott import compute_raw_effects
from drmcvx.inference.resampling.empty_cells import compute_complement_basis
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.likelihood.model import Model
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError


class RefitResult(NamedTuple):
    """A resample's statistic for each method, or NaN, and whether its samples are separated."""

    statistics: np.ndarray
    separated: bool


def refit_resample(
    model: Model, null: Hypothesis, methods: Sequence[str], options: Options, *, terms: Sequence[str]
) -> RefitResult:
    """Test `null` on the resample `model`. With a complex design, divide by the resample's design effect.

    `null` refers to a basis with these `terms`. A resample with no zeros lacks the indicator term.
    """
    fit = fit_model(model, None, options)
    missing_terms = ~np.isin(terms, model.basis.terms)
    if missing_terms.any() and null.moment_constraints is None:
        null = _eliminate_coefficients(null, np.tile(missing_terms, model.parameters.m))
    if null.is_free:
        return RefitResult(np.zeros(len(methods)), fit.is_separated)

    statistics = np.full(len(methods), np.nan)
    with suppress(DRMError):  # Every method needs both the fits and the design effect.
        # Skip branch and bound: a missed optimum increases the statistic, which is conservative.
        fits = fit_nested_models(model, null, None, replace(options, max_boxes=0))
        effect = 1.0
        if model.samples.has_survey_design and fits.null_fit is not None:
            effect = compute_mean_design_effect(fits, compute_raw_effects(fits.constraints.influence))
        for column, method in enumerate(methods):
            with suppress(DRMError):
                statistics[column] = _compute_statistic(fits, method) / effect
    return RefitResult(statistics, fit.is_separated)


def compute_mean_design_effect(fits: NestedFits, null_effects: np.ndarray) -> float:
    """Return the mean of the design effects at the null fit, `null_effects`, and of those at the free fit.

    With twenty clusters, the bootstrap rejects too rarely with only the first, and too often with only the
    second.
    """
    constraints = fits.constraints.evaluate_at(fits.fit)
    if fits.null.nonlinear is not None:  # Linearize at each fit, as the batched solver does.
        constraints = BetaConstraints(fits.fit, fits.null)
    total = null_effects.mean()
    with suppress(DRMError):  # A separated fit leaves no residuals, so its effects count as zero.
        total += compute_raw_effects(constraints.influence).mean()
    return float(total) / 2


def _compute_statistic(fits: NestedFits, method: str) -> float:
    """Return the statistic or, if only bounds are known, its upper bound, which is conservative."""
    if fits.null_fit is None:
        return math.inf if fits.bound is None else math.nan  # With a bound, a feasible fit may exist.
    if method == "delr":
        return fits.statistic
    if fits.null.is_affine and not fits.fit.is_separated and _has_empty_cell(fits.fit.model.samples):
        return _compute_limit_statistic(fits.fit if method == "wald" else fits.null_fit, fits.null)
    return compute_statistic(fits, method)


def _eliminate_coefficients(null: Hypothesis, missing: np.ndarray) -> Hypothesis:
    """Return `null` with the `missing` entries of beta eliminated, as unconstrained variables.

    An equation that involves none of them is kept. The others are replaced by the linear combinations in
    which the `missing` entries cancel.
    """
    nonlinear = null.nonlinear
    if nonlinear is not None:
        if missing[nonlinear.columns].any():
            raise DRMError("The null's equations need a class of zeros or censored values that is empty.")
        symbols = [nonlinear.symbols[j] for j in np.flatnonzero(~missing)]
        nonlinear = NonlinearConstraint(nonlinear.expressions, nonlinear.names, symbols)

    matrix = null.equalities.matrix
    rhs = null.equalities.rhs
    involved = matrix[:, missing].any(axis=1)
    coefficients = matrix[involved][:, missing]
    row_norms = np.linalg.norm(coefficients, axis=1)
    cancelling = compute_complement_basis(coefficients / row_norms[:, None]).T / row_norms
    matrix = np.vstack([matrix[~involved], cancelling @ matrix[involved]])[:, ~missing]
    rhs = np.concatenate([rhs[~involved], cancelling @ rhs[involved]])
    equalities = ConstraintRows(matrix, rhs, (null.text,) * len(rhs))
    return Hypothesis(null.text, equalities, ConstraintRows.make_empty(matrix.shape[1]), nonlinear)


def _has_empty_cell(samples: Samples) -> bool:
    """Return whether some sample has no member of a class of zeros or censored values."""
    indicators = samples.censoring.indicators(samples.pooled)  # Each is False on its class.
    return any(not samples.sum_by_sample(~outside).all() for outside in indicators.values())


def _compute_limit_statistic(fit: FitRecord, null: Hypothesis) -> float:
    """Return Wald's statistic at a free `fit`, or the score statistic at a null one, despite an empty cell.

    Both are the squared length of gradient + negative Hessian @ (theta - a point of the null), standardised
    along the constraints: the first term vanishes at a free fit, and the second at a null one. The mass of an
    empty cell tends to zero, and adds nothing to either.
    """
    influence = BetaConstraints(fit, null).influence
    state = fit.solution.state
    departure = state.theta - fit.model.region(null).project_on_equalities(state.theta)
    scores = (
        influence.gradients
        @ influence.inverse_hessian_sqrt.T
        @ (state.gradient + state.negative_hessian @ departure)
    )
    return float(scores @ scores)
