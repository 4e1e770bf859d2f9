"""Compilation of constraints on means, CDFs and quantile ranges to a `MomentProgram`.

There are four steps. Each quantity is written as the expectation of a feature. Features that follow from
others on these data are replaced by those. Rows that then repeat others are dropped. Last, beta and x are put
in working coordinates, and the constraints on the total masses are put in front.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.mass_program import MEAN, MomentProgram
from drmcvx.likelihood.model import Model
from drmcvx.solving.moments.quantiles import QuantileRange
from drmcvx.solving.moments.support import Support, get_support
from drmcvx.utils.exceptions import DRMError


class Feature(NamedTuple):
    """The indicator of the lowest `cut` distinct values or, if `cut` is `MEAN`, x, in one `population`."""

    population: int
    cut: int


class _Constraints(NamedTuple):
    """Rows with a column for each entry of the stacked beta, and then for each feature's expectation."""

    features: list[Feature]
    equalities: ConstraintRows
    inequalities: ConstraintRows  # These read matrix @ unknowns >= rhs.


def get_feature(support: Support, quantity: Quantity) -> Feature:
    """Return the feature whose expectation is a mean or a CDF value."""
    cut = MEAN if quantity.argument is None else support.cut(quantity.argument)
    return Feature(quantity.populations[0], cut)


def build_program(
    model: Model,
    statement: MomentConstraints,
    ranges: Sequence[QuantileRange],
    *,
    origin: np.ndarray,
    null_space: np.ndarray,
    term_mask: np.ndarray | None = None,
) -> MomentProgram | None:
    """Return the program of `statement` with its quantiles in `ranges`, or None if it contradicts itself.

    The equalities on beta alone are left out of the rows, so ``origin + span(free)`` must hold them. With
    separated samples, `term_mask` marks the populations that may put mass on each row of the data.
    """
    support = get_support(model)
    try:
        constraints = _remove_redundancy(_express_in_features(statement, ranges, support), statement, support)
    except DRMError:
        return None
    population_indices = np.array([feature.population for feature in constraints.features], dtype=int)
    cuts = np.array([feature.cut for feature in constraints.features], dtype=int)

    # A program's inequalities read <=.
    rows = np.vstack([constraints.equalities.matrix, -constraints.inequalities.matrix])
    rhs = np.append(constraints.equalities.rhs, -constraints.inequalities.rhs)
    theta_matrix = map_rows_to_theta(rows[:, : statement.size], model.coordinates.transform)

    # A mean is centre + scale * t, where t is the mean of the standardised values.
    matrix = rows[:, statement.size :].copy()
    is_mean = cuts == MEAN
    rhs = rhs - matrix[:, is_mean].sum(axis=1) * support.centre
    matrix[:, is_mean] *= support.scale
    row_norms = np.linalg.norm(np.hstack([matrix, theta_matrix]), axis=1)

    # In front come a moment and a constraint for each population's total mass.
    population_count = len(model.samples)
    matrix = np.pad(matrix / row_norms[:, None], [(population_count, 0), (population_count, 0)])
    matrix[:population_count, :population_count] = np.eye(population_count)
    return MomentProgram(
        nodes=support.nodes
        if term_mask is None
        else replace(support.nodes, term_mask=term_mask[:, support.rows]),
        x=support.x,
        values=support.nodes.values,
        sums=model.likelihood.sums[1:].ravel(),
        proportions=np.exp(model.likelihood.log_proportions),
        origin=origin,
        null_space=null_space,
        population_indices=np.append(np.arange(population_count), population_indices),
        cuts=np.append(np.full(population_count, len(support.x)), cuts),
        matrix=matrix,
        theta_matrix=np.vstack(
            [np.zeros((population_count, theta_matrix.shape[1])), theta_matrix / row_norms[:, None]]
        ),
        rhs=np.append(np.ones(population_count), rhs / row_norms),
        is_inequality=np.arange(len(matrix)) >= population_count + len(constraints.equalities),
    )


def _express_in_features(
    statement: MomentConstraints, ranges: Sequence[QuantileRange], support: Support
) -> _Constraints:
    """Write the statement in features. Each of the `ranges` takes two, in place of the rows on quantiles."""
    features = [
        get_feature(support, quantity) for quantity in statement.quantities if quantity.kind != "quantile"
    ]
    column_count = statement.size + len(features) + 2 * len(ranges)
    equalities = _drop_quantile_rows(statement, statement.equalities).pad_columns(column_count)
    inequalities = _drop_quantile_rows(statement, statement.inequalities).pad_columns(column_count)

    for quantile, low, high in ranges:
        lower_feature = Feature(quantile.populations[0], support.cut(low, "left"))
        upper_feature = Feature(quantile.populations[0], support.cut(high))
        p = quantile.argument or 0.0
        names = (str(quantile),)
        columns = np.eye(2, column_count, statement.size + len(features))
        features += [lower_feature, upper_feature]
        lower_side = ConstraintRows(-columns[:1], np.array([-p]), names)  # F(low-) <= p
        upper_side = ConstraintRows(columns[1:], np.array([p]), names)  # F(high) >= p
        if (
            lower_feature == upper_feature
        ):  # No observation lies in the range, so the two sides make one equality.
            equalities += upper_side
        else:
            inequalities += lower_side + upper_side
    return _Constraints(features, equalities, inequalities)


def _drop_quantile_rows(statement: MomentConstraints, rows: ConstraintRows) -> ConstraintRows:
    """Return those of `rows` that hold no quantile, without the quantiles' columns."""
    narrowed = ConstraintRows(rows.matrix[:, ~statement.quantile_columns], rows.rhs, rows.names)
    return narrowed[np.flatnonzero(~statement.find_quantile_rows(rows)).tolist()]


def _remove_redundancy(
    constraints: _Constraints, statement: MomentConstraints, support: Support
) -> _Constraints:
    """Restate the constraints in independent features, and drop the rows that others imply.

    The equalities on beta alone are used to detect implied rows, and are then dropped too. Raise `DRMError`
    if the rows contradict each other.
    """
    features = _select_independent_features(constraints.features, support)
    size = statement.size
    # The given unknowns are `substitution` times (beta, the independent features, 1).
    substitution = np.zeros((size + len(constraints.features), size + len(features) + 1))
    substitution[:size, :size] = np.eye(size)
    for row, feature in enumerate(constraints.features, start=size):
        substitution[row, size:] = _expand_feature(feature, features, support)

    def substituted(rows: ConstraintRows) -> ConstraintRows:
        product = rows.change_variables(substitution)
        constants = product.matrix[:, -1]
        return ConstraintRows(product.matrix[:, :-1], product.rhs - constants, product.names)

    on_beta = statement.select_beta_rows(statement.equalities).pad_columns(len(substitution))
    equalities = substituted(on_beta + constraints.equalities)
    echelon = RowEchelonForm(equalities)
    return _Constraints(
        features,
        equalities=equalities[echelon.independent_rows[len(on_beta) :]],
        inequalities=echelon.filter_inequalities(substituted(constraints.inequalities)),
    )


def _select_independent_features(features: Sequence[Feature], support: Support) -> list[Feature]:
    """Drop duplicates, indicators of no value or of all, and a mean whose whole CDF is included."""
    value_count = len(support.x)
    varying = [feature for feature in dict.fromkeys(features) if feature.cut not in (0, value_count)]
    population_indices = [feature.population for feature in varying]
    return [
        feature
        for feature in varying
        if feature.cut != MEAN or population_indices.count(feature.population) < value_count
    ]


def _expand_feature(feature: Feature, independent: list[Feature], support: Support) -> np.ndarray:
    """Return the coefficients of `feature` on the `independent` features, followed by a constant."""
    coefficients = np.zeros(len(independent))
    constant = 0.0
    if feature in independent:
        coefficients[independent.index(feature)] = 1.0
    elif feature.cut == MEAN:  # The mean is the largest value, less the area under the CDF.
        steps = [independent.index(Feature(feature.population, cut)) for cut in range(1, len(support.x))]
        coefficients[steps] = -np.diff(support.x)
        constant = support.x[-1]
    elif feature.cut == len(support.x):
        constant = 1.0
    return np.append(coefficients, constant)
