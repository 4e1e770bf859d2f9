"""Many fits of one data set under different equality constraints, warm-started from the unconstrained fit.

A fit by Newton's method costs several passes over the data, each with (m + 1)^2 terms for every observation.
These fits usually cost one pass with m + 1 terms.

1. The steps are computed on quadrature nodes in place of the data. A linear correction is added to the DEL on
   the nodes, so that its gradient equals the true one where that was last computed.
2. They are quasi-Newton (BFGS) steps, initialised with the inverse Hessian of the unconstrained fit.
3. One pass over the data gives the true value and gradient. The certificate also uses the Hessian of the
   unconstrained fit (likelihood/warm_start_certificate.py).

If the nodes were too coarse, the correction is updated and the iteration continues. A fit too far from the
unconstrained one for that certificate is finished by Newton's method, with the usual certificate.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from drmcvx.likelihood.dual import BatchState, Likelihood, State
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.measure import SharedSupportMeasure, compute_shifted_scores, log_softmax
from drmcvx.likelihood.tolerances import EPSILON, LOSS_ROUNDOFF_FACTOR, is_within_tolerance
from drmcvx.likelihood.warm_start_certificate import compute_warm_start_gaps
from drmcvx.solving.acceptance import log_accepted_solution, maximize_likelihood
from drmcvx.solving.newton.ascent import BatchAscent, BatchEvaluation
from drmcvx.solving.newton.engine import NEWTON_SOURCE, NewtonEngine
from drmcvx.solving.problem import OptimizationProblem, Solution
from drmcvx.utils.exceptions import SolverError

logger = logging.getLogger(__name__)

_BFGS_SOURCE = "BFGS from the free fit"
_TARGET_DECREMENT_ON_NODES = 1e-18  # The certificate may multiply the Newton decrement by 1e9.
_TARGET_DECREMENT_ON_DATA = 1e-11  # At this decrement, theta is 3e-6 standard errors from the maximiser.
_MIN_REDUCIBLE_DECREMENT = 1e-16  # Below this decrement on the data, more steps would not reduce the gap.
_MAX_BFGS_ITERATIONS = 60  # A guard: about twelve are needed.
_MAX_DATA_PASSES = 4  # More corrections of the nodes would cost more than Newton's method.
_MAX_ORTHOGONAL_COSINE = 1e-12  # With a smaller cosine, a constraint is orthogonal to a separating direction.


class Nodes(Protocol):
    """A quadrature rule for the pooled data. It affects only the steps, so it may be coarse."""

    @property
    def points(self) -> np.ndarray:
        """Q at each node, with shape (d + 1, nodes)."""

    @property
    def weights(self) -> np.ndarray:
        """The weight of each node."""

    @property
    def term_mask(self) -> np.ndarray | bool:
        """With separated samples, the terms of each node's log-sum-exp to include."""


class WarmStartSolver:
    """Solves constrained problems from the solution `unconstrained`, and its `inverse_hessian_sqrt`."""

    def __init__(
        self, unconstrained: Solution, inverse_hessian_sqrt: np.ndarray, nodes: Nodes, tol: float
    ) -> None:
        self.unconstrained = unconstrained
        self.likelihood = unconstrained.likelihood
        self.inverse_hessian = inverse_hessian_sqrt @ inverse_hessian_sqrt.T
        self.tol = tol
        self.measure = _build_fitted_measure(unconstrained, nodes)

    def maximise(self, regions: Sequence[LinearConstraints]) -> list[Solution | None]:
        """Return the certified maximum in each region, or None where an engine is needed.

        The regions have no inequality constraints, and equally many equality constraints.
        """
        supported = [i for i, region in enumerate(regions) if self._preserves_separation(region)]
        solutions = dict(zip(supported, self._solve_batch([regions[i] for i in supported]), strict=True))
        for solution in solutions.values():
            if solution is not None:
                log_accepted_solution(solution)
        return [solutions.get(i) for i in range(len(regions))]

    def _preserves_separation(self, region: LinearConstraints) -> bool:
        """Return whether `region` contains every separating direction, and so has the same limiting DEL."""
        unbounded = self.unconstrained.unbounded
        return unbounded is None or np.abs(region.A_eq @ unbounded).max() <= _MAX_ORTHOGONAL_COSINE

    def _solve_batch(self, regions: Sequence[LinearConstraints]) -> list[Solution | None]:
        """Alternate BFGS on the nodes with passes over the data. Finish the rest by Newton's method."""
        if not regions:
            return []
        equalities = _BatchEqualities.from_regions(regions, self.inverse_hessian)
        thetas = equalities.maximize_quadratic_model(self.unconstrained.state.theta)
        corrections = np.tile(self.unconstrained.state.gradient, (len(regions), 1))
        values = np.empty(len(regions))
        solutions: dict[int, Solution | None] = {}
        active = np.arange(len(regions))
        for _ in range(_MAX_DATA_PASSES):
            active_equalities = equalities.select_fits(active)
            bfgs = _BatchBfgs(self, active_equalities, thetas[active], corrections[active])
            with np.errstate(all="ignore"):
                bfgs.run(_MAX_BFGS_ITERATIONS)
                thetas[active] = active_equalities.project_points(bfgs.theta)
                certificate = self._certify_points(active_equalities, thetas[active])
            logger.debug(
                "pass over the data for %d fits: largest gap %.1e", len(active), certificate.gap.max()
            )
            values[active] = certificate.state.value
            for row in np.flatnonzero(certificate.is_accepted):
                fit = active[row]
                state = _LazyHessianState(self.likelihood, thetas[fit], certificate.state, int(row))
                solutions[fit] = self._make_solution(regions[fit], state, float(certificate.gap[row]))

            corrections[active] += (
                active_equalities.project_gradients(certificate.state.gradient) - bfgs.gradient
            )
            active = active[~certificate.is_accepted & (certificate.decrement > _MIN_REDUCIBLE_DECREMENT)]
            if not len(active):
                break

        for fit, region in enumerate(regions):
            if fit not in solutions:
                # If samples almost separate, BFGS can diverge and end below l(0) = 0.
                solutions[fit] = self._solve_by_newton(region, thetas[fit] if values[fit] > 0 else None)
        return [solutions[fit] for fit in range(len(regions))]

    def _certify_points(self, equalities: _BatchEqualities, thetas: np.ndarray) -> _BatchCertificate:
        """Make one pass over the data for each of `thetas`, and return their certificates."""
        likelihood = self.likelihood
        state = likelihood.evaluate_batch(thetas)
        gradients = equalities.project_gradients(state.gradient)
        steps = equalities.compute_newton_steps(gradients)
        decrements = np.abs(np.vecdot(steps, gradients))
        gaps = compute_warm_start_gaps(
            likelihood,
            thetas,
            self.unconstrained.state.theta,
            steps=steps,
            decrements=decrements,
            roundoff_errors=state.roundoff_error,
            inverse_trace=np.trace(self.inverse_hessian),
        )
        has_small_gap = is_within_tolerance(gaps, self.tol, likelihood.total_weight, state.roundoff_error)
        is_accepted = has_small_gap & (decrements <= _TARGET_DECREMENT_ON_DATA)
        return _BatchCertificate(state, decrements, gaps, is_accepted)

    def _fix_unbounded_directions(self, region: LinearConstraints) -> LinearConstraints:
        """Return the part of `region` that agrees with the unconstrained fit along separating directions."""
        if self.unconstrained.unbounded is None:
            return region
        return region.fix_directions(self.unconstrained.unbounded, self.unconstrained.state.theta)

    def _make_solution(self, region: LinearConstraints, state: State, gap: float) -> Solution:
        region = self._fix_unbounded_directions(region)
        return Solution(
            self.likelihood, state, gap, region.null_space, _BFGS_SOURCE, self.unconstrained.unbounded
        )

    def _solve_by_newton(
        self, region: LinearConstraints, initial_theta: np.ndarray | None
    ) -> Solution | None:
        problem = OptimizationProblem(self.likelihood, self._fix_unbounded_directions(region), initial_theta)
        try:
            solution = maximize_likelihood(problem, NewtonEngine(), self.tol)
        except SolverError:
            return None
        if self.unconstrained.unbounded is not None:
            solution = replace(solution, unbounded=self.unconstrained.unbounded)
        return replace(solution, source=NEWTON_SOURCE)


class _BatchCertificate(NamedTuple):
    """The result of a pass over the data, with a row for each fit."""

    state: BatchState
    decrement: np.ndarray
    gap: np.ndarray
    is_accepted: np.ndarray


class _LazyHessianState(State):
    """A state whose Hessian is computed on first access. The uncorrected DELR test does not need it."""

    def __init__(self, likelihood: Likelihood, theta: np.ndarray, batch_state: BatchState, row: int) -> None:
        self._likelihood = likelihood
        self.theta = theta
        self.value = float(batch_state.value[row])
        self.gradient = batch_state.gradient[row]
        self.roundoff_error = float(batch_state.roundoff_error[row])

    @cached_property
    def negative_hessian(self) -> np.ndarray:  # type: ignore[override]
        return self._likelihood.compute_negative_hessian(self.theta)


def _build_fitted_measure(solution: Solution, nodes: Nodes) -> SharedSupportMeasure:
    """Split the nodes' weights among the samples as `solution` does, which makes it the maximiser."""
    likelihood = solution.likelihood
    term_mask = None if likelihood.term_mask is None else np.asarray(nodes.term_mask)[:, None]
    coefficients = likelihood.compute_batch_coefficients(solution.state.theta[None])
    probabilities = np.exp(log_softmax(compute_shifted_scores(coefficients, nodes.points, term_mask)))
    return SharedSupportMeasure(
        points=nodes.points,
        weights=nodes.weights,
        sample_weights=probabilities * nodes.weights,
        term_mask=term_mask,
    )


class _BatchEqualities(NamedTuple):
    """The equality constraints ``A_eq @ theta == b_eq`` of each fit.

    Each row of `sensitivities` is the step that changes one constraint by 1 and reduces the DEL least.
    """

    A_eq: np.ndarray  # (fits, constraints, parameters), with orthonormal rows
    b_eq: np.ndarray  # (fits, constraints)
    sensitivities: np.ndarray  # (fits, constraints, parameters)
    inverse_hessian: np.ndarray  # The inverse of the negative Hessian of the unconstrained fit.

    @classmethod
    def from_regions(
        cls, regions: Sequence[LinearConstraints], inverse_hessian: np.ndarray
    ) -> _BatchEqualities:
        A_eq = np.array([region.A_eq for region in regions])
        b_eq = np.array([region.b_eq for region in regions])
        covariances = A_eq @ inverse_hessian
        return cls(A_eq, b_eq, np.linalg.solve(covariances @ A_eq.mT, covariances), inverse_hessian)

    def select_fits(self, fits: np.ndarray) -> _BatchEqualities:
        return _BatchEqualities(
            self.A_eq[fits], self.b_eq[fits], self.sensitivities[fits], self.inverse_hessian
        )

    def maximize_quadratic_model(self, unconstrained_theta: np.ndarray) -> np.ndarray:
        """Return each fit's maximiser of the DEL's quadratic model at `unconstrained_theta`."""
        residuals = self.A_eq @ unconstrained_theta - self.b_eq
        return unconstrained_theta - _combine_rows(residuals, self.sensitivities)

    def project_points(self, thetas: np.ndarray) -> np.ndarray:
        """Return the nearest feasible points. This removes accumulated roundoff error."""
        return thetas - _combine_rows(_multiply_rows(self.A_eq, thetas) - self.b_eq, self.A_eq)

    def project_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Return the projection of each gradient onto the null space of its constraints."""
        return gradients - _combine_rows(_multiply_rows(self.A_eq, gradients), self.A_eq)

    def compute_newton_steps(self, gradients: np.ndarray) -> np.ndarray:
        """Return the constrained Newton steps, with the Hessian of the unconstrained fit."""
        steps = gradients @ self.inverse_hessian
        return steps - _combine_rows(_multiply_rows(self.A_eq, steps), self.sensitivities)


def _multiply_rows(rows: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("fes,fs->fe", rows, vectors)


def _combine_rows(coefficients: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.einsum("fe,fes->fs", coefficients, rows)


class _SecantPair(NamedTuple):
    """One BFGS update, with a row for each fit."""

    s: np.ndarray  # The change in theta.
    y: np.ndarray  # The decrease of the gradient.
    rho: np.ndarray  # 1 / (s' y), or 0 to skip the update.


class _BatchBfgs(BatchAscent):
    """BFGS for the DEL on the nodes, plus the linear term ``correction @ theta``."""

    def __init__(
        self, solver: WarmStartSolver, equalities: _BatchEqualities, start: np.ndarray, correction: np.ndarray
    ) -> None:
        likelihood = solver.likelihood
        super().__init__(
            start, LOSS_ROUNDOFF_FACTOR * EPSILON * (likelihood.total_weight + likelihood.saturated_loglik)
        )
        self.likelihood = likelihood
        self.measure = solver.measure
        self.equalities = equalities
        self.correction = correction
        self.secant_pairs: list[_SecantPair] = []
        self.previous_theta = self.theta.copy()
        self.previous_gradient = self.gradient.copy()

    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        derivatives = self.measure.compute_derivatives(self.likelihood.compute_batch_coefficients(theta))
        loss = derivatives.loss - np.sum(self.correction[rows] * theta, axis=1)
        gradient = derivatives.gradient[:, 1:].reshape(theta.shape) + self.correction[rows]
        return BatchEvaluation(loss, self.equalities.select_fits(rows).project_gradients(gradient))

    def update_step(self, rows: np.ndarray) -> None:
        s = self.theta - self.previous_theta  # It is zero for a fit that was not updated.
        y = self.previous_gradient - self.gradient
        product = np.vecdot(s, y)
        if np.any(product > 0):
            self.secant_pairs.append(_SecantPair(s, y, np.where(product > 0, 1 / product, 0.0)))
        self.previous_theta = self.theta.copy()
        self.previous_gradient = self.gradient.copy()

        step = self._apply_inverse_hessian(self.gradient)[rows]
        self.step[rows] = step
        self.is_active[rows] = np.vecdot(step, self.gradient[rows]) > _TARGET_DECREMENT_ON_NODES

    def _apply_inverse_hessian(self, gradient: np.ndarray) -> np.ndarray:
        """Multiply by the BFGS estimate of the inverse negative Hessian, by the two-loop recursion."""
        alphas = []
        for s, y, rho in reversed(self.secant_pairs):
            alpha = rho * np.vecdot(s, gradient)
            gradient = gradient - alpha[:, None] * y
            alphas.append(alpha)
        step = self.equalities.compute_newton_steps(gradient)
        for (s, y, rho), alpha in zip(self.secant_pairs, reversed(alphas), strict=True):
            step += (alpha - rho * np.vecdot(y, step))[:, None] * s
        return step
