"""The value and the influence of linear functions of beta, means, CDFs and quantiles.

A fit that constrains a mean or a quantile is not a stationary point of the DEL, so the influence functions of
`estimation.influence` do not apply directly. If each observation is given its expected weight under the fit,
the fit is the free maximum of the reweighted DEL, where they do apply.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import Influence
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.solving.moments.reduction import extract_beta_hypothesis
from drmcvx.solving.moments.support import MEAN, Support, get_support
from drmcvx.solving.moments.translation import get_feature
from drmcvx.utils.exceptions import DRMError

MIN_DENSITY = 1e-48
"""Floor for the density of a separated population, which can be 0. Its inverse square is finite."""


def estimate_left_sides(populations: Populations, statement: MomentConstraints) -> np.ndarray:
    """Return the left side of each equality at a free fit."""
    left_sides = _compute_left_sides(populations, statement)[: len(statement.equalities)]
    if np.isnan(left_sides[~statement.find_quantile_rows(statement.equalities)]).any():
        raise DRMError(
            "The samples are separated, so a beta that is named has no estimate.", remedy="Leave it out."
        )
    return left_sides


def _compute_left_sides(populations: Populations, statement: MomentConstraints) -> np.ndarray:
    """Return the left side of each row at a free fit, or NaN where an unknown in it has no estimate."""
    fit = populations.fit
    values = list(fit.theta[-statement.size :])
    for quantity in statement.quantities:
        label = fit.model.samples.labels[quantity.populations[0]]
        if quantity.argument is None:
            values.append(populations.mean(label))
        elif quantity.kind == "quantile":
            values.append(populations.quantile(label, quantity.argument))
        else:
            values.append(populations.cdf(label, quantity.argument, False))
    matrix = statement.rows.matrix
    return np.asarray(np.where(matrix != 0, matrix * values, 0.0).sum(axis=1))  # An unnamed NaN drops out.


def transform_influence(influence: Influence, matrix: np.ndarray) -> Influence:
    """Return the influence of ``matrix @ quantities``. Either all of them have a direct term, or none."""
    direct = influence.direct
    gradients = matrix @ influence.gradients
    if direct is None:
        return replace(influence, gradients=gradients)
    return replace(influence, gradients=gradients, direct=lambda *indices: matrix @ direct(*indices))


class ConstraintInfluence:
    """Gives the influence of the rows of statements at `fit`, on samples with the expected weights."""

    def __init__(self, fit: FitRecord) -> None:
        model = fit.model
        self.fit = fit
        self.model = model
        self.support = get_support(model)
        self.ratios = np.exp(fit.log_probabilities())  # n_r times the mass of F_r on a unit of weight.
        self._fixed_quantiles: dict[tuple[int, float | None], float] = {
            (k, p): low for k, p, low, high in fit.quantile_ranges if low == high
        }

        term_mask = fit.solution.likelihood.term_mask
        if term_mask is None:
            term_mask = np.broadcast_to(True, self.ratios.shape)
        expected = model.likelihood.mask_terms(term_mask)
        expected.weights = model.likelihood.apply_weights(self.ratios.sum(axis=0))
        samples = copy.copy(model.samples)
        samples.weights = expected.weights
        self.expected_samples = samples

        state = expected.evaluate(fit.solution.state.theta)
        solution = replace(fit.solution, likelihood=expected, state=state)
        self.inverse_hessian_sqrt = compute_inverse_hessian_sqrt(
            expected, state, np.eye(expected.parameter_count)
        )
        self._theta_influence = Influence(
            samples, solution, self.inverse_hessian_sqrt, self.inverse_hessian_sqrt
        )

    def compute_influence(self, statements: Sequence[MomentConstraints]) -> Influence:
        """Return the influence of all their rows, in order: each one's equalities, then its inequalities."""
        theta_matrix = np.vstack([self._compute_theta_rows(statement) for statement in statements])
        influence = transform_influence(self._theta_influence, theta_matrix)
        quantities = list(
            dict.fromkeys(
                quantity for statement in statements for quantity in statement.referenced_quantities
            )
        )
        if not quantities:
            return influence

        coefficients = np.vstack([_get_coefficients(statement, quantities) for statement in statements])
        centred = np.array([self._compute_centred_feature(quantity) for quantity in quantities])
        population_indices = np.array([quantity.populations[0] for quantity in quantities])
        support_indices = self.support.row_ranks
        quantity_influence = influence.with_expectations(
            population_indices, lambda rows: centred[:, support_indices[rows]]
        )
        return influence + transform_influence(quantity_influence, coefficients)

    def compute_residuals(self, statement: MomentConstraints) -> np.ndarray:
        """Return the left side less the right side of the rows of `statement`, at a free fit."""
        residuals = _compute_left_sides(Populations(self.fit), statement) - statement.rows.rhs
        if not np.isnan(residuals).any():
            region = self.model.region(extract_beta_hypothesis(statement))
            theta = self.fit.solution.state.theta
            residuals[_find_rows_on_beta(statement)] = region.A_eq @ theta - region.b_eq
        return np.asarray(residuals)

    def _compute_theta_rows(self, statement: MomentConstraints) -> np.ndarray:
        """Return the part in beta of each row, as a row on the working theta."""
        rows = map_rows_to_theta(statement.rows.matrix[:, : statement.size], self.model.coordinates.transform)
        # In working coordinates the equalities on beta alone can be almost parallel. These have their span.
        rows[_find_rows_on_beta(statement)] = self.model.region(extract_beta_hypothesis(statement)).A_eq
        return rows

    def _compute_centred_feature(self, quantity: Quantity) -> np.ndarray:
        """Return g at each distinct value, such that `quantity` varies as E g does, and E g = 0."""
        support = self.support
        (k,) = quantity.populations
        size = self.model.likelihood.sizes[k]
        ratios = self.ratios[:, support.rows]
        probabilities = ratios[k] * support.nodes.weights / size
        if quantity.kind != "quantile":
            _, cut = get_feature(support, quantity)
            (g,) = support.nodes.evaluate_features(np.array([cut]))
            if cut == MEAN:
                g = g * support.scale
            return np.asarray(g - np.average(g, weights=probabilities))

        # d quantile = -d CDF / density, where the density is the pooled density times the density ratio.
        cut = 1 + int(np.abs(probabilities.cumsum()[:-1] - quantity.argument).argmin())
        adjacent_ratios = ratios[:, cut - 1 : cut + 1]
        density_ratio = (
            adjacent_ratios[k].sum() / adjacent_ratios.sum() * self.model.likelihood.total_weight / size
        )
        value = self._fixed_quantiles.get((k, quantity.argument), support.x[cut - 1])
        density = max(density_ratio, MIN_DENSITY) * _estimate_pooled_density(support, value)
        indicator = support.nodes.ranks < cut
        return np.asarray((probabilities[:cut].sum() - indicator) / density)


def _find_rows_on_beta(statement: MomentConstraints) -> np.ndarray:
    """Return the indices of the equalities that name no quantity."""
    return np.flatnonzero(~statement.equalities.matrix[:, statement.size :].any(axis=1))


def _estimate_pooled_density(support: Support, value: float) -> float:
    """Return the pooled density at `value`: the proportion of the data in a window, over its length.

    It cancels where quantiles are equal, and weighs them against each other where they are not. The window
    spans t^(4/5) distinct values on each side, if the nearer tail has t. That is the usual rate.
    """
    x = support.x
    rank = min(support.cut(value, "left"), len(x) - 1)
    half_width = max(1, round(min(rank, len(x) - 1 - rank) ** 0.8))
    window = slice(max(rank - half_width, 0), rank + half_width + 1)
    proportions = support.nodes.weights[window] / support.nodes.weights.sum()
    return float(proportions.sum() - (proportions[0] + proportions[-1]) / 2) / float(np.ptp(x[window]))


def _get_coefficients(statement: MomentConstraints, quantities: Sequence[Quantity]) -> np.ndarray:
    """Return the coefficient of each of `quantities` in each row of `statement`."""
    matrix = statement.rows.matrix
    coefficients = np.zeros((len(matrix), len(quantities)))
    for quantity in statement.referenced_quantities:
        coefficients[:, quantities.index(quantity)] = matrix[
            :, statement.size + statement.quantities.index(quantity)
        ]
    return coefficients
