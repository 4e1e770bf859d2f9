"""Recentring of a null hypothesis at the estimate.

Clusters and weighted rows are resampled from the observed data, in which the null does not hold. The equation
g = g(estimate) does hold, so each resample tests it instead of g = 0.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.inference.quantity_influence import estimate_left_sides
from drmcvx.language.hypothesis import Hypothesis, make_linear_hypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.language.quantities import Quantity, make_quantity
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option


def recenter_hypothesis(null_fit: FitRecord, fit: FitRecord) -> Hypothesis:
    """Return the hypothesis of `null_fit`, shifted so that the unconstrained `fit` satisfies it."""
    if null_fit.hypothesis.moment_constraints is None:
        return _recenter_beta_hypothesis(null_fit.hypothesis, fit)
    null = null_fit.hypothesis
    quantile_values = {(k, level): lowest for k, level, lowest, _ in null_fit.quantile_ranges}
    return make_linear_hypothesis(
        null.text, recenter_statement(null.linear_constraints, Populations(fit), quantile_values)
    )


def _recenter_beta_hypothesis(null: Hypothesis, fit: FitRecord) -> Hypothesis:
    beta = fit.theta[fit.model.parameters.m :]  # An entry is NaN if the data do not determine it.
    involved = null.jacobian(np.nan_to_num(beta, nan=1.0)).any(axis=0)
    if fit.is_separated or np.isnan(beta[involved]).any():
        raise DRMError(
            "The samples are separated, so there is no estimate on which to centre a bootstrap of clusters "
            "or weighted rows.",
            remedy="Leave out " + format_option("calibration") + ", or set it to permutation.",
        )
    beta = np.nan_to_num(beta)
    equalities = replace(null.equalities, rhs=null.equalities.matrix @ beta)
    nonlinear = None if null.nonlinear is None else _shift_equations(null.nonlinear, beta)
    return replace(null, equalities=equalities, nonlinear=nonlinear)


def _shift_equations(equations: NonlinearConstraint, beta: np.ndarray) -> NonlinearConstraint:
    """Return the `equations` minus their values at `beta`."""
    values = equations.value(beta)
    if not np.isfinite(values).all():
        raise DRMError(
            "The null's equations are not defined at the estimate, so a bootstrap of clusters or "
            "weighted rows cannot be centred.",
            remedy="Leave out " + format_option("calibration") + ".",
        )
    shifted = [
        expression - float(value) for expression, value in zip(equations.expressions, values, strict=True)
    ]
    return NonlinearConstraint(shifted, equations.names, equations.symbols)


def recenter_statement(
    statement: MomentConstraints, populations: Populations, quantile_values: Mapping[tuple[int, float], float]
) -> MomentConstraints:
    """Recentre means and CDFs at their estimates. For a quantile, keep the value and shift the level.

    `quantile_values` has the value of each quantile under the null, by its population and its level.
    """

    def shift_quantile_level(original: Quantity) -> Quantity:
        (k,) = original.populations
        level = original.argument or 0.0
        if original.kind != "quantile" or (k, level) not in quantile_values:
            return original
        # The value is a quantile of the free fit at every level within the jump of its CDF there.
        value = quantile_values[k, level]
        cdf_below, cdf_at_value = populations.get_pooled_distribution(k).cdf(
            np.array([np.nextafter(value, -np.inf), value])
        )
        return make_quantity(
            populations.samples.labels, original.kind, [k], float(np.clip(level, cdf_below, cdf_at_value))
        )

    estimated = estimate_left_sides(populations, statement)
    shifted_quantities = [shift_quantile_level(original) for original in statement.quantities]
    distinct = list(dict.fromkeys(shifted_quantities))
    equalities, inequalities = statement.remap_quantities(shifted_quantities, distinct)
    is_quantile_row = statement.find_quantile_rows(statement.equalities)
    equalities = replace(equalities, rhs=np.where(is_quantile_row, equalities.rhs, estimated))
    return MomentConstraints.from_rows(distinct, equalities, inequalities)
