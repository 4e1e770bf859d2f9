"""Errors in handling constraints: an omitted constraint, an inequality as an equality, a local optimum.

For the first two, the modified problem is solved, and its solution is compared with their estimate.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.language.hypothesis import Hypothesis, make_linear_hypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.nonlinear import NonlinearConstraint
from drmcvx.likelihood.model import Model
from drmcvx.solving.nonlinear.surface import ConstraintSurface
from drmcvx.solving.options import Options
from drmcvx.solving.problem import OptimizationProblem
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.target import Estimate, Target

OMITTED_CONSTRAINT_REMEDY = (
    "Check that the program imposes every constraint, on every entry of beta that it names."
)


def list_constraint_names(hypothesis: Hypothesis) -> list[str]:
    """Return a name for each constraint: the equalities, inequalities, nonlinear ones and convex ones."""
    nonlinear = () if hypothesis.nonlinear is None else hypothesis.nonlinear.names
    convex = [constraint.name for constraint in hypothesis.convex]
    return [*hypothesis.equalities.names, *hypothesis.inequalities.names, *nonlinear, *convex]


def select_constraints(hypothesis: Hypothesis, mask: np.ndarray) -> Hypothesis:
    """Return `hypothesis` with the constraints that `mask` selects, in `list_constraint_names` order."""
    g = hypothesis.nonlinear
    counts = [len(hypothesis.equalities), len(hypothesis.inequalities), 0 if g is None else len(g)]
    equalities, inequalities, equations, convex = np.split(mask, np.cumsum(counts))
    nonlinear = None
    if g is not None and equations.any():
        rows = np.flatnonzero(equations)
        nonlinear = NonlinearConstraint(
            [g.expressions[i] for i in rows], [g.names[i] for i in rows], g.symbols
        )
    return replace(
        hypothesis,
        equalities=hypothesis.equalities.where(equalities),
        inequalities=hypothesis.inequalities.where(inequalities),
        nonlinear=nonlinear,
        convex=tuple(hypothesis.convex[i] for i in np.flatnonzero(convex)),
    )


def try_fit(model: Model, build_hypothesis: Callable[[], Hypothesis], options: Options) -> FitRecord | None:
    """Fit under ``build_hypothesis()``. Return None on DRMError, so that verification continues."""
    try:
        return fit_model(model, build_hypothesis(), options)
    except DRMError:
        return None


def diagnose_constraints(estimate: Estimate, options: Options) -> list[ErrorCause]:
    """Return the constraint-handling errors that explain `estimate`."""
    if estimate.fit.hypothesis.is_free:
        return []
    candidates = [
        _diagnose_omitted_constraint(estimate, options),
        _diagnose_forced_equality(estimate, options),
        _diagnose_stationary_point(estimate),
    ]
    return [error_cause for error_cause in candidates if error_cause is not None]


def _is_maximum_under(
    build_hypothesis: Callable[[], Hypothesis], estimate: Estimate, options: Options
) -> bool:
    """Return whether their estimate is the maximum under another hypothesis."""
    fit = try_fit(estimate.fit.model, build_hypothesis, options)
    if fit is None:
        return False
    return is_explained(Estimate(Target(fit, estimate.target.atol), estimate.theta).error, estimate.error)


def _find_satisfied_constraints(estimate: Estimate) -> np.ndarray:
    """Return a mask of the constraints that `estimate` satisfies, in `list_constraint_names` order."""
    target = estimate.target
    hypothesis = estimate.fit.hypothesis
    beta = estimate.beta
    inequalities = hypothesis.inequalities
    equality_violations = np.abs(target.standardise_slacks(hypothesis.jacobian(beta), hypothesis.value(beta)))
    linear, nonlinear = np.split(equality_violations, [len(hypothesis.equalities)])
    inequality_violations = target.standardise_slacks(
        inequalities.matrix, inequalities.rhs - inequalities.matrix @ beta
    )
    convex_violations = [_compute_convex_violation(estimate, j) for j in range(len(hypothesis.convex))]
    violations = np.concatenate([linear, inequality_violations, nonlinear, convex_violations])
    return violations <= target.null_tolerance


def _compute_convex_violation(estimate: Estimate, index: int) -> float:
    """Return the violation, in standard errors, of the tangent planes of convex constraint `index`."""
    constraint = estimate.fit.hypothesis.convex[index]
    if constraint.violation(estimate.beta) <= 0:
        return 0.0
    distances = [
        estimate.target.standardise_slacks(
            cut.rows.matrix, cut.rows.rhs - cut.rows.matrix @ estimate.beta
        ).max()
        for cut in constraint.iter_tangent_planes(estimate.beta)
    ]
    return float(max(distances, default=np.inf))


def _diagnose_omitted_constraint(estimate: Estimate, options: Options) -> ErrorCause | None:
    """Test whether the estimate is the maximum under just those constraints that it satisfies."""
    hypothesis = estimate.fit.hypothesis
    satisfied = _find_satisfied_constraints(estimate)
    if satisfied.all():
        return None
    if not _is_maximum_under(lambda: select_constraints(hypothesis, satisfied), estimate, options):
        return None
    names = np.array(list_constraint_names(hypothesis), dtype=object)
    partly_satisfied = set(names[satisfied])
    missing = [
        f"part of {name}" if name in partly_satisfied else name for name in dict.fromkeys(names[~satisfied])
    ]
    cause = f"The estimate is the maximum of the DEL without {format_list(missing)}."
    note = Note("constraint-left-out", cause, remedy=OMITTED_CONSTRAINT_REMEDY)
    return ErrorCause("a constraint left out", note)


def _diagnose_forced_equality(estimate: Estimate, options: Options) -> ErrorCause | None:
    """Test whether the estimate is the maximum when its active inequalities become equalities."""
    hypothesis = estimate.fit.hypothesis
    inequalities = hypothesis.inequalities
    slacks = estimate.target.standardise_slacks(
        inequalities.matrix, inequalities.matrix @ estimate.beta - inequalities.rhs
    )
    active = np.abs(slacks) <= estimate.target.null_tolerance
    if not active.any() or not estimate.feasible:
        return None

    def make_tightened_hypothesis() -> Hypothesis:
        statement = MomentConstraints.from_rows(
            (), hypothesis.equalities + inequalities.where(active), inequalities.where(~active)
        )
        linear = make_linear_hypothesis(hypothesis.text, statement)
        return replace(linear, nonlinear=hypothesis.nonlinear, convex=hypothesis.convex)

    if not _is_maximum_under(make_tightened_hypothesis, estimate, options):
        return None
    active_names = format_list(dict.fromkeys(inequalities.where(active).names))
    note = Note(
        "inequality-held-tight",
        f"The estimate is the maximum with equality in {active_names}, but the DEL is higher inside the set.",
        remedy="Check the direction of each inequality, and release one whose multiplier has the wrong sign.",
    )
    return ErrorCause("an inequality held as an equality", note)


def _diagnose_stationary_point(estimate: Estimate) -> ErrorCause | None:
    """Test whether the estimate is a KKT point of a nonlinear null with a lower DEL than our fit.

    Our fit satisfies the null too, so theirs is not the maximum, even if ours is not proved global.
    """
    fit = estimate.fit
    if fit.hypothesis.nonlinear is None or not is_explained(estimate.projection.distance, estimate.error):
        return None
    from drmcvx.solving.nonlinear.linearization import linearize_at  # This imports cvxpy, which is slow.

    model = fit.model
    region = model.region(fit.hypothesis)
    surface = ConstraintSurface(
        fit.hypothesis.nonlinear, model.coordinates.transform, region, estimate.target.inverse_hessian_sqrt
    )
    point = linearize_at(OptimizationProblem(model.likelihood, region), surface, estimate.state_on_null)
    if not point.has_full_rank or not is_explained(point.kkt_residual, estimate.error):
        return None

    remedy = "Start the program from several points, such as the estimate in this result, and keep the best."
    if point.binding or np.all(point.eigenvalues > 0):
        cause = (
            "The estimate is a local maximum: no small move along the null improves it. But the null is not "
            f"convex, and elsewhere on it the DEL is higher by {estimate.shortfall:.4g}."
        )
        return ErrorCause("a worse local optimum", Note("local-optimum", cause, remedy=remedy))
    cause = (
        "The gradient along the null is zero at the estimate, but the DEL rises on moving away from it. "
        "Newton's method on the Lagrange conditions can converge to a saddle point or a minimum."
    )
    return ErrorCause("a stationary point that is no maximum", Note("saddle-point", cause, remedy=remedy))
