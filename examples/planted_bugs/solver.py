"""A small Newton solver for the DEL, in which one bug at a time can be planted. It uses no code of drmcvx."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

DECREMENT_TOLERANCE = 1e-18
"""The solver stops when the Newton decrement, the squared step in standard errors, is below this."""

MAX_STANDARD_ERROR = 1e3
"""A standard error this large, in orthonormal coordinates, shows that the samples are almost separated."""


@dataclass(frozen=True)
class Bugs:
    """What is wrong with the solver. By default, nothing is."""

    equal_proportions: bool = False
    sign: float = 1.0
    baseline: int = 0
    ridge: float = 0.0
    max_iterations: int = 100
    omitted_constraint_count: int = 0
    factor: float = 2.0


class Fit(NamedTuple):
    """`theta` is in the paper's order, and `value` is the DEL as the solver computes it."""

    theta: np.ndarray
    value: float
    converged: bool


class Solver:
    """The DEL of samples whose basis values are `columns`, a list of (n_k, d) arrays, baseline first."""

    def __init__(self, columns, bugs):
        self.bugs = bugs
        self.m = len(columns) - 1
        self.d = columns[0].shape[1]
        order = [bugs.baseline, *(k for k in range(self.m + 1) if k != bugs.baseline)]
        columns = [columns[k] for k in order]
        sizes = np.array([len(sample) for sample in columns])
        self.indicators = np.repeat(np.eye(self.m + 1), sizes, axis=0)
        self.proportions = (
            np.full(self.m + 1, 1 / (self.m + 1)) if bugs.equal_proportions else sizes / sizes.sum()
        )

        # Newton's steps are the same in any coordinates, and orthonormal ones lose the fewest digits.
        design = np.column_stack([np.ones(sizes.sum()), np.vstack(columns)])
        points, r_factor = np.linalg.qr(design)
        self.points = bugs.sign * points
        to_rows = np.kron(np.eye(self.m), linalg.solve_triangular(r_factor, np.eye(self.d + 1)))
        is_alpha = np.arange(len(to_rows)) % (self.d + 1) == 0
        self.to_theta = np.vstack([to_rows[is_alpha], to_rows[~is_alpha]])
        self.to_beta = to_rows[~is_alpha]

    def evaluate(self, u):
        """Return the DEL, the objective (DEL minus any penalty), and its gradient and negative Hessian."""
        scores = np.zeros(self.indicators.shape)
        scores[:, 1:] = self.points @ u.reshape(self.m, -1).T
        shifted = scores + np.log(self.proportions)
        log_normalisers = special.logsumexp(shifted, axis=1, keepdims=True)
        value = np.sum(self.indicators * scores) - log_normalisers.sum()

        fitted = np.exp(shifted - log_normalisers)[:, 1:]
        gradient = ((self.indicators[:, 1:] - fitted).T @ self.points).ravel()
        weighted = (fitted[:, :, None] * self.points[:, None, :]).reshape(len(fitted), -1)
        blocks = [self.points.T @ (fitted[:, [k]] * self.points) for k in range(self.m)]
        negative_hessian = linalg.block_diag(*blocks) - weighted.T @ weighted

        beta = self.to_beta @ u
        objective = value - self.bugs.ridge / 2 * beta @ beta
        gradient -= self.bugs.ridge * self.to_beta.T @ beta
        negative_hessian += self.bugs.ridge * self.to_beta.T @ self.to_beta
        return value, objective, gradient, negative_hessian

    def fit(self, A=None, c=None):
        """Return the maximum subject to ``A @ beta == c``, by Newton's method with step halving."""
        u = np.zeros(len(self.to_theta))
        null_space = np.eye(len(u))
        if A is not None and len(A) > self.bugs.omitted_constraint_count:
            rows = (A @ self.to_beta)[self.bugs.omitted_constraint_count :]
            row_norms = np.linalg.norm(rows, axis=1)
            u = np.linalg.lstsq(
                rows / row_norms[:, None], c[self.bugs.omitted_constraint_count :] / row_norms
            )[0]
            null_space = linalg.null_space(rows / row_norms[:, None])

        value, objective, gradient, negative_hessian = self.evaluate(u)
        converged = False
        for _ in range(self.bugs.max_iterations):
            inverse = np.linalg.inv(null_space.T @ negative_hessian @ null_space)
            step = null_space @ inverse @ (null_space.T @ gradient)
            if abs(step @ gradient) < DECREMENT_TOLERANCE:
                converged = bool(np.sqrt(np.abs(inverse).max()) < MAX_STANDARD_ERROR)
                break
            while not self.evaluate(u + step)[1] >= objective - 1e-9 and np.isfinite(step).all():
                step /= 2
            u = u + step
            value, objective, gradient, negative_hessian = self.evaluate(u)
        return Fit(self.to_theta @ u, value, converged)

    def compute_statistic(self, A=None, c=None):
        """Return the DELR statistic for ``A @ beta == c``, or for equal populations, whose DEL is 0."""
        null_loglik = 0.0 if A is None else self.fit(A, c).value
        return self.bugs.factor * (self.fit().value - null_loglik)

    def fit_hyperbola_branches(self, product):
        """Return the best fit on each branch of ``beta[1, 0] * beta[2, 0] == product``, the better first.

        Along a branch, each value of beta[1, 0] gives linear constraints. We search over its logarithm.
        """
        A = np.eye(self.m * self.d)[[0, self.d]]
        fits = []
        for sign in (1, -1):

            def fit_at(log_size, sign=sign):
                first = sign * np.sqrt(abs(product)) * np.exp(log_size)
                return self.fit(A, np.array([first, product / first]))

            grid = np.linspace(-3, 3, 13)
            best_index = int(np.argmax([fit_at(grid_point).value for grid_point in grid]))
            if best_index in (0, len(grid) - 1):
                return []
            result = optimize.minimize_scalar(
                lambda t: -fit_at(t).value, tuple(grid[best_index - 1 : best_index + 2]), tol=1e-6
            )
            fits.append(fit_at(result.x))
        return sorted(fits, key=lambda fit: -fit.value)
