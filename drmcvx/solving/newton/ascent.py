"""Ascent with a backtracking line search, on a batch of problems at once.

Each problem has a current point, a step from it, and a step size that starts at 1. An iteration evaluates
``theta + step_size * step`` for every problem that has not converged. If the objective is no lower there, the
point is updated and gets a new step. Otherwise the step size is divided by 3.

A subclass supplies the objective and the step. The objective is given as a loss, a constant minus the
objective, because the DEL keeps more digits in that form.
"""

import logging
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

logger = logging.getLogger(__name__)

_BACKTRACKING_DIVISOR = 3


class BatchEvaluation(NamedTuple):
    """The loss, and the derivatives of the objective, with a row for each problem."""

    loss: np.ndarray
    gradient: np.ndarray
    negative_hessian: np.ndarray | None = None  # A quasi-Newton method does not need it.


class BatchAscent(ABC):
    """The state of a batch of problems. Each array has a row for each problem.

    Parameters
    ----------
    start
        The initial points, with shape (problems, parameters).
    noise
        The roundoff error of the loss. A step that increases the loss by less is accepted.
    """

    def __init__(self, start: np.ndarray, noise: float | np.ndarray) -> None:
        problem_count, parameter_count = start.shape
        self.theta = start.copy()
        self.noise = np.broadcast_to(noise, problem_count)
        self.loss = np.full(problem_count, np.inf)
        self.gradient = np.zeros(start.shape)
        self.negative_hessian = np.zeros((problem_count, parameter_count, parameter_count))
        self.step = np.zeros(start.shape)
        self.is_active = np.zeros(problem_count, dtype=bool)  # Stays False if the initial loss is NaN.

    @abstractmethod
    def evaluate(self, theta: np.ndarray, rows: np.ndarray) -> BatchEvaluation:
        """Evaluate the problems `rows`, in ascending order, each at its own `theta`."""

    @abstractmethod
    def update_step(self, rows: np.ndarray) -> None:
        """Set `step` and `is_active` for the problems `rows`, whose points have just been updated."""

    def project(self, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return feasible points near `theta`. By default, every point is feasible."""
        return theta

    def run(self, max_iterations: int, initial_values: BatchEvaluation | None = None) -> None:
        """Iterate until every problem has converged. `initial_values` replaces the first evaluation."""
        active = np.arange(len(self.theta))
        step_size = np.ones((len(active), 1))
        for iteration in range(max_iterations):
            trial = self.project(self.theta[active] + step_size[active] * self.step[active], active)
            values = self.evaluate(trial, active) if initial_values is None else initial_values
            initial_values = None

            is_accepted = values.loss <= self.loss[active] + self.noise[active]
            step_size[active[~is_accepted]] /= _BACKTRACKING_DIVISOR
            updated = active[is_accepted]
            if len(updated):
                step_size[updated] = 1.0
                self.theta[updated] = trial[is_accepted]
                self.loss[updated] = values.loss[is_accepted]
                self.gradient[updated] = values.gradient[is_accepted]
                if values.negative_hessian is not None:
                    self.negative_hessian[updated] = values.negative_hessian[is_accepted]
                self.update_step(updated)

            active = np.flatnonzero(self.is_active)
            logger.debug(
                "iteration %d: %d of %d problems not converged", iteration, len(active), len(self.theta)
            )
            if not len(active):
                break
