"""The proportions of the observations that give the greatest noncentrality:

    maximise noncentrality(rho)    subject to    rho >= floor and sum rho = 1.

By either approximation, the noncentrality is a minimum of functions that are linear in rho (see divergence.py
and `local_power.compute_proportion_derivatives`), and so it is concave. A local maximum is then global, and
the tangent plane at any point lies above the whole function. The maximum of that plane over the feasible set
is an upper bound, which gives the optimality gap.

The lower bounds leave the slack 1 - sum floor, which the variable `weights` divides among the populations:

    rho = floor + slack * weights,    where the weights are nonnegative and sum to 1.
"""

import numbers
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from drmcvx.planning import specification
from drmcvx.planning.alternative import MAX_NULL_DISTANCE
from drmcvx.planning.power_function import PowerFunction
from drmcvx.planning.requests import collect_common_fields
from drmcvx.planning.results import OptimalProportions
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Label, PerPopulation

_TARGET_GAP = 1e-5
"""Proportions with this optimality gap cost at most one observation in 100,000."""

_MAX_GAP = 1e-3
"""The fixed approximation's derivatives have a relative error of up to 1e-4, which can exceed the target."""

MAX_SLSQP_RUNS = 5
"""SLSQP may stop early on a poor estimate of the Hessian. A restart from that point resets the estimate."""

PROPORTION_TOLERANCE = 1e-12
"""Smaller weights are set to zero, and the lower bounds may sum to 1 plus this tolerance."""

_DEFAULT_FLOOR = 0.05

_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps the weights to the objective value and its gradient."""


def optimize_allocation(function: PowerFunction, floor: PerPopulation | None) -> OptimalProportions:
    """Return the proportions that maximise the noncentrality of `function`, with the lower bound `floor`."""
    function = replace(function, is_default_test=False)
    alternative = function.alternative
    plan = alternative.plan
    lower_bounds = _parse_lower_bounds(floor, plan.labels)
    slack = max(1 - lower_bounds.sum(), 0.0)

    objective = function
    if function.approximation == "local" or function.rate <= MAX_NULL_DISTANCE**2:
        alternative.require_detectable()
        # The optimum is invariant to the scale of the shift. At norm 1 its square cannot underflow.
        local_function = replace(function, approximation="local")
        objective = local_function.scale_shift(1 / np.abs(alternative.linear_change).max())
    original_rate = objective.compute_rate(plan.proportions).value

    def compute_loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the logarithm of the efficiency, and its gradient."""
        rate = objective.compute_rate(lower_bounds + slack * np.maximum(weights, 0))
        return -np.log(rate.value / original_rate), -slack * rate.proportion_derivatives / rate.value

    weights, gap = _minimize_on_simplex(compute_loss, len(lower_bounds))
    min_loss, _ = compute_loss(weights)

    notes = function.check_alternative()
    if plan.pilot is not None and plan.pilot.model.samples.has_survey_design:
        cause = "These proportions are the best if the pilot's design effect does not depend on them."
        notes.append(Note("pilot-design-effect", cause))
    fields = collect_common_fields(function, notes)
    fields["proportions"] = tuple((lower_bounds + slack * weights).tolist())
    return OptimalProportions(
        **fields,
        efficiency=float(np.exp(-min_loss)),
        gap=gap,
        floors=tuple(lower_bounds.tolist()),
        original_proportions=tuple(plan.proportions.tolist()),
    )


def _minimize_on_simplex(loss: _Loss, population_count: int) -> tuple[np.ndarray, float]:
    """Return the weights that minimise `loss`, and the relative optimality gap of their noncentrality."""
    weights = np.full(population_count, 1 / population_count)
    for _ in range(MAX_SLSQP_RUNS):
        weights = optimize.minimize(
            loss,
            weights,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * population_count,
            constraints=optimize.LinearConstraint(np.ones(population_count), 1, 1),
            options={"ftol": 1e-15, "maxiter": 500},
        ).x
        weights = np.where(weights > PROPORTION_TOLERANCE, weights, 0.0)
        weights /= weights.sum()

        # The tangent plane is maximal when all the slack goes to the population with the largest derivative.
        _, gradient = loss(weights)
        derivatives = -gradient
        gap = max(float(derivatives.max() - derivatives @ weights), 0.0)
        if gap <= _TARGET_GAP:
            break
    if not gap <= _MAX_GAP:
        raise SolverError(
            f"The search for the optimal proportions stopped at a gap of {gap:.1g}, above {_MAX_GAP:g}.",
            remedy="Raise the floor.",
        )
    return weights, gap


def _parse_lower_bounds(floor: PerPopulation | None, labels: tuple[Label, ...]) -> np.ndarray:
    """Return the lower bound on each proportion. The default bounds sum to at most 0.5."""
    if floor is None:
        floor = min(_DEFAULT_FLOOR, 0.5 / len(labels))
    per_population = [floor] * len(labels) if isinstance(floor, numbers.Real) else floor
    lower_bounds = specification.parse_per_population(per_population, labels, "floor")
    if not (lower_bounds > 0).all():
        raise DRMError(
            f"Every floor on a proportion must be positive; got {format_list(lower_bounds.tolist())}.",
            remedy="The asymptotic theory needs observations from each population.",
        )
    if lower_bounds.sum() > 1 + PROPORTION_TOLERANCE:
        raise DRMError(
            f"The floors add to {lower_bounds.sum():.6g}, and their sum must be at most 1.",
            remedy="Lower them.",
        )
    return lower_bounds
