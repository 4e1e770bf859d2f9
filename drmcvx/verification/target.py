"""Measuring another program's estimate against the certified fit.

An estimate is compared by its DEL, not by its coordinates. On a nearly collinear basis, two vectors that
look quite different can both be at the maximum. It passes on two conditions:

1. It satisfies the hypothesis: some point of the null lies within 10 atol standard errors of it.
2. Its DEL is within atol of the maximum. Lying just off the null can raise the DEL, so a value above the
   maximum counts only if the nearest point of the null has such a value too.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.dual import State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.solving.nonlinear.surface import RANK_TOLERANCE, normalize_rows
from drmcvx.utils.linear_algebra import compute_pseudo_inverse, svd
from drmcvx.verification.layouts import evaluate_state, to_working
from drmcvx.verification.projection import Projection, project_on_null

NULL_TOLERANCE_FACTOR = 10
"""An estimate may lie this many times atol, in standard errors, from the nearest point of the null."""

MAX_ACTIVE_SLACK_IN_SE = 1e-3
"""An inequality with less slack than this, in standard errors, is treated as active."""


@dataclass(frozen=True, eq=False)
class Target:
    """The certified `fit` that an estimate should reach, to within `atol` in the DEL."""

    fit: FitRecord
    atol: float

    @cached_property
    def inverse_hessian_sqrt(self) -> np.ndarray:
        """W, such that moving a working theta by W u directions it by |u| standard errors.

        It comes from the negative Hessian at the certified fit or, if the DEL is flat there, at theta = 0.
        """
        likelihood = self.fit.model.likelihood
        identity = np.eye(likelihood.parameter_count)
        whitener = compute_inverse_hessian_sqrt(likelihood, self.fit.solution.state, identity)
        if self.fit.separated or whitener.shape != identity.shape:
            return compute_inverse_hessian_sqrt(
                likelihood, likelihood.evaluate(np.zeros(likelihood.parameter_count)), identity
            )
        return whitener

    @cached_property
    def _inverse_whitener(self) -> np.ndarray:
        return compute_pseudo_inverse(self.inverse_hessian_sqrt, rcond=1e-15)

    def standardise(self, step: np.ndarray) -> np.ndarray:
        """Return u such that the working-theta `step` is W u. A matrix is transformed column by column."""
        return self._inverse_whitener @ step

    def compute_norm(self, step: np.ndarray) -> float:
        """Return the norm of a `step` in the working theta, in standard errors."""
        return float(np.hypot.reduce(self.standardise(step)))

    def compute_distance(self, theta: np.ndarray) -> float:
        """Return how many standard errors a theta in the paper's order lies from the certified estimate."""
        return self.compute_norm(to_working(self.fit.model, theta) - self.fit.solution.state.theta)

    @property
    def null_tolerance(self) -> float:
        """How many standard errors an estimate may lie from the null."""
        return NULL_TOLERANCE_FACTOR * self.atol

    def standardise_slacks(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the `values` of some constraints in standard errors, given their gradients in beta."""
        _, row_norms = normalize_rows(self.whiten_rows(matrix))
        with np.errstate(all="ignore"):
            return values / row_norms

    def whiten_rows(self, matrix: np.ndarray) -> np.ndarray:
        """Convert rows that act on the stacked beta to rows that act on u. Non-finite entries become 0."""
        finite = np.where(np.isfinite(matrix), matrix, 0.0)
        return map_rows_to_theta(finite, self.fit.model.coordinates.transform) @ self.inverse_hessian_sqrt


class EstimateMetrics(NamedTuple):
    """The metrics that a `Verification` reports for an estimate. They are NaN if none was given."""

    loglik: float = math.nan
    shortfall: float = math.nan
    score_norm: float = math.nan
    distance: float = math.nan
    violation: float = math.nan


@dataclass(frozen=True, eq=False)
class Estimate:
    """Their `theta`, in the paper's order, measured against the `target`."""

    target: Target
    theta: np.ndarray

    @property
    def fit(self) -> FitRecord:
        """The certified fit."""
        return self.target.fit

    @property
    def beta(self) -> np.ndarray:
        """Their stacked beta."""
        return self.theta[self.fit.model.parameters.m :]

    @cached_property
    def state(self) -> State:
        """The DEL and its derivatives at their estimate, in working coordinates."""
        return evaluate_state(self.fit.model, self.theta)

    @property
    def shortfall(self) -> float:
        """How far their DEL lies below that of the certified fit."""
        return self.fit.loglik - self.state.value

    @cached_property
    def violation(self) -> float:
        """The maximum constraint violation, in the constraint's units. It is NaN if one is undefined."""
        hypothesis = self.fit.hypothesis
        inequalities = hypothesis.inequalities
        violations = [
            *np.abs(hypothesis.value(self.beta)),
            *(inequalities.rhs - inequalities.matrix @ self.beta),
            *(constraint.violation(self.beta) for constraint in hypothesis.convex),
        ]
        return float(np.max(violations, initial=0.0))

    @cached_property
    def projection(self) -> Projection:
        """The nearest point found that satisfies the hypothesis."""
        if self.violation == 0:
            return Projection(self.state.theta, 0.0)
        return project_on_null(self.fit, self.state.theta, self.target.inverse_hessian_sqrt)

    @cached_property
    def state_on_null(self) -> State:
        """The DEL and its derivatives at the point `projection`."""
        if self.violation == 0:
            return self.state
        with np.errstate(all="ignore"):
            return self.fit.model.likelihood.evaluate(self.projection.point)

    @property
    def feasible(self) -> bool:
        """Whether the estimate is within `null_tolerance` of the null set."""
        return self.projection.distance <= self.target.null_tolerance

    @property
    def exceeds_our_fit(self) -> bool:
        """Whether it satisfies a nonlinear null with a higher DEL than our search found."""
        if self.fit.hypothesis.nonlinear is None or not self.feasible:
            return False
        return min(self.state.value, self.state_on_null.value) > self.fit.loglik + self.target.atol

    @property
    def ok(self) -> bool:
        """Whether the estimate passes."""
        atol = self.target.atol
        # The maximum may exceed our value by the gap. A local fit's gap is too large to use as a tolerance.
        max_excess = atol if self.fit.local else atol + self.fit.gap
        return bool(self.feasible and (-max_excess <= self.shortfall <= atol or self.exceeds_our_fit))

    @property
    def error(self) -> float:
        """The error in standard errors: the distance to the null set, plus that from there to the maximiser.

        A DEL that is s below its maximum is about sqrt(2 s) standard errors from the maximiser.
        """
        shortfall = max(self.fit.loglik - self.state_on_null.value, 0.0)
        return self.projection.distance + math.sqrt(2 * shortfall)

    @cached_property
    def tangents(self) -> np.ndarray:
        """An orthonormal basis, in coordinates u, of the tangent space of the active constraints."""
        hypothesis = self.fit.hypothesis
        inequalities = hypothesis.inequalities
        for constraint in hypothesis.convex:
            for planes in constraint.iter_tangent_planes(self.beta):
                inequalities += planes.rows
        slacks = self.target.standardise_slacks(
            inequalities.matrix, inequalities.matrix @ self.beta - inequalities.rhs
        )
        gradients = np.vstack(
            [hypothesis.jacobian(self.beta), inequalities.matrix[slacks < MAX_ACTIVE_SLACK_IN_SE]]
        )
        normals, _ = normalize_rows(self.target.whiten_rows(gradients))
        _, singular_values, right_vectors = svd(normals)
        return right_vectors[np.sum(singular_values > RANK_TOLERANCE) :].T

    @property
    def score(self) -> np.ndarray:
        """The gradient of the DEL along the `tangents`. It is zero at the maximum."""
        return self.tangents.T @ (self.target.inverse_hessian_sqrt.T @ self.state.gradient)

    def compute_metrics(self) -> EstimateMetrics:
        """Return the metrics that `Verification` reports."""
        return EstimateMetrics(
            loglik=self.state.value,
            shortfall=self.shortfall,
            score_norm=float(np.hypot.reduce(np.abs(self.score), initial=0.0)),
            distance=math.nan if self.fit.separated else self.target.compute_distance(self.theta),
            violation=self.violation,
        )
