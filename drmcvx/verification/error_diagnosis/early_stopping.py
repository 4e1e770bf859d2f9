"""Diagnosis of an optimiser that stopped before convergence.

Any incorrect point could be called unconverged, so early stopping is reported only in two cases:

1. The estimate is an iterate of Newton's method from zero. Those iterates are the same in every system of
   coordinates, so we can repeat them without knowing the program.
2. The estimate is still at zero in the directions where the DEL is flattest, and those hold much of the
   error. That is how gradient and quasi-Newton methods stall on a nearly collinear basis.
"""

from collections.abc import Iterator

import numpy as np

from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.utils.formatting import format_count
from drmcvx.utils.linear_algebra import svd
from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.layouts import to_user, to_working
from drmcvx.verification.target import Estimate

MAX_ITERATIONS = 30
"""Newton's method has nearly always converged by then, even with half steps."""

MAX_STEP_HALVINGS = 20

MAX_ITERATE_RESIDUAL_FRACTION = 0.002
"""This is strict, because iterates are exactly reproducible and one of many could match by coincidence."""

MAX_PROGRESS_FRACTION = 0.02
"""A stalled optimiser has covered at most this fraction of the distance in the flattest directions."""

MIN_ERROR_FRACTION = 0.5
"""Minimum fraction of the error in those directions. The next flattest contain most of the rest."""


def diagnose_newton_early_stop(estimate: Estimate) -> list[ErrorCause]:
    """Return the early-stop cause if `estimate` is an iterate of Newton's method."""
    if not estimate.theta.any():
        cause = "Every parameter is zero, which is the usual starting point."
        remedy = "Check that the optimiser runs, and that its result is what is returned."
        return [_make_early_stop_cause(cause, remedy)]
    if not estimate.fit.hypothesis.is_affine:
        return []
    for start in _iter_starting_points(estimate):
        for step_size, step_name in ((1.0, "step"), (0.5, "half step")):
            step_count = _count_newton_steps(estimate, start, step_size)
            if step_count is not None:
                steps_text = format_count(step_count, step_name)
                cause = f"The estimate is where Newton's method stands after {steps_text} from zero."
                remedy = "Allow more iterations, and stop when the step is negligible."
                return [_make_early_stop_cause(cause, remedy)]
    return []


def _make_early_stop_cause(cause: str, remedy: str) -> ErrorCause:
    return ErrorCause("an early stop", Note("early-stop", cause, remedy=remedy))


def _iter_starting_points(estimate: Estimate) -> Iterator[np.ndarray]:
    """Yield the working theta at which the DEL's parameters are zero, and then a logistic regression's."""
    model = estimate.fit.model
    yield np.zeros(len(estimate.theta))
    log_proportions = model.likelihood.log_proportions
    alpha = log_proportions[0] - log_proportions[1:]
    yield to_working(model, np.concatenate([alpha, np.zeros(len(estimate.beta))]))


def _count_newton_steps(estimate: Estimate, start: np.ndarray, step_size: float) -> int | None:
    """Return the number of Newton steps from `start` to `estimate`, or None if no iterate matches it."""
    likelihood = estimate.fit.model.likelihood
    region = estimate.fit.model.region(estimate.fit.hypothesis)
    state = likelihood.evaluate(start)
    for step_count in range(1, MAX_ITERATIONS + 1):
        state = _take_newton_step(likelihood, region, state, step_size)
        residual = estimate.target.compute_norm(state.theta - estimate.state.theta)
        if is_explained(residual, estimate.error, MAX_ITERATE_RESIDUAL_FRACTION):
            return step_count
        # The DEL increases monotonically, so no later iterate can match.
        if state.value > estimate.state.value:
            break
    return None


def _take_newton_step(
    likelihood: Likelihood, region: LinearConstraints, state: State, step_size: float
) -> State:
    """Return the next iterate under linear equalities. A step that would lower the DEL is halved."""
    feasibility_step = region.project_on_equalities(state.theta) - state.theta
    whitener = compute_inverse_hessian_sqrt(likelihood, state, region.null_space)
    step = feasibility_step + whitener @ (
        whitener.T @ (state.gradient - state.negative_hessian @ feasibility_step)
    )
    # From an infeasible point, the DEL may have to decrease.
    require_ascent = np.allclose(feasibility_step, 0.0)
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEP_HALVINGS):
            next_iterate = likelihood.evaluate(state.theta + step_size * step)
            if next_iterate.value >= state.value or not require_ascent:
                return next_iterate
            step_size /= 2
    return state


def diagnose_stall(estimate: Estimate) -> list[ErrorCause]:
    """Return the early-stop cause if `estimate` is still zero in the flattest directions."""
    fit = estimate.fit
    if (
        fit.separated
        or not fit.hypothesis.is_affine
        or not estimate.feasible
        or fit.inverse_hessian_sqrt.size == 0
    ):
        return []
    # Exact zeros indicate an omitted term, which would otherwise match this test.
    if np.any((estimate.theta == 0) & (fit.theta != 0)):
        return []
    # These are the axes of the Hessian in the user's coordinates, flattest first, and their standard errors.
    axes, standard_errors, _ = svd(to_user(fit.model, fit.inverse_hessian_sqrt), full_matrices=False)
    their_coordinates = axes.T @ estimate.theta / standard_errors
    our_coordinates = axes.T @ fit.theta / standard_errors
    error = np.linalg.norm(their_coordinates - our_coordinates)
    for flat_count in reversed(range(1, len(standard_errors))):
        required_distance = float(np.linalg.norm(our_coordinates[:flat_count]))
        actual_distance = float(np.linalg.norm(their_coordinates[:flat_count]))
        # A single coordinate is more likely to be small by coincidence.
        max_fraction = MAX_PROGRESS_FRACTION if flat_count > 1 else MAX_PROGRESS_FRACTION**2
        if (
            actual_distance <= max_fraction * required_distance
            and required_distance >= MIN_ERROR_FRACTION * error
        ):
            cause = (
                f"The estimate has not left zero in the {format_count(flat_count, 'direction')} "
                "where the DEL is flattest. An optimiser that watches only the gradient, or its last gain, "
                "stops there."
            )
            return [_make_early_stop_cause(cause, "Centre and scale the basis, or use Newton's method.")]
    return []
