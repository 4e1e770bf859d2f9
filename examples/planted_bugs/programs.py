"""Programs for `verify` to diagnose: correct, with a known error cause, or with another bug.

Each takes a `Case` and returns the arguments for `verify`, or None if it does not apply to that case.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from solver import Bugs, Solver

import drmcvx as drm


class Case:
    """A test problem. If it is `constrained`, it gets some random linear equalities."""

    def __init__(self, problem, constrained, rng):
        self.rng = rng
        self.model = drm.DRM(problem.samples, problem.basis)
        self.columns = [evaluate_basis(problem.basis, sample) for sample in problem.samples]
        self.correct_solver = Solver(self.columns, Bugs())
        self.m = self.correct_solver.m
        self.A = self._draw_equalities() if constrained else None
        self.c = np.zeros(len(self.A)) if constrained else None
        self.hypothesis = drm.LinearHypothesis(self.A) if constrained else None
        self.free_fit = self.correct_solver.fit()
        self.null_fit = self.correct_solver.fit(self.A, self.c)

    def _draw_equalities(self):
        """Return rows which say that some terms have the same beta in two populations."""
        d = self.correct_solver.d
        first, second = np.eye(self.m + 1)[self.rng.choice(self.m + 1, 2, replace=False)]
        terms = self.rng.choice(d, self.rng.integers(1, d + 1), replace=False)
        return np.kron((first - second)[1:], np.eye(d)[terms])

    def run_solver(self, columns=None, **bugs):
        """Return the estimate and the statistic of the solver with these `bugs`."""
        solver = Solver(self.columns if columns is None else columns, Bugs(**bugs))
        return {
            "theta": solver.fit(self.A, self.c).theta,
            "statistic": solver.compute_statistic(self.A, self.c),
        }


def evaluate_basis(basis, x):
    """Return q(x), without drmcvx, for the basis of a test problem."""
    if x.ndim == 2:
        terms = {
            "x1": x[:, 0],
            "x2": x[:, 1],
            "x3": x[:, 2],
            "x1*x2": x[:, 0] * x[:, 1],
            "x3**2": x[:, 2] ** 2,
        }
    else:
        log = np.log(np.abs(x))
        terms = {"x": x, "x**2": x**2, "x**3": x**3, "x**4": x**4, "log(x)": log, "log(x)**2": log**2}
        terms["sqrt(x)"] = terms["sqrt(abs(x))"] = np.sqrt(np.abs(x))
    return np.column_stack([terms[name] for name in basis.split(", ")])


def fit_on_hyperbola(case, branch):
    """Fit a nonlinear null, and return the optimum on its better (0) or its worse (1) branch."""
    if case.hypothesis is not None or case.m not in (2, 3):
        return None
    beta = case.free_fit.theta[case.m :]
    product = float(f"{beta[0] * beta[case.correct_solver.d] * case.rng.uniform(0.2, 2):.3g}")
    fits = case.correct_solver.fit_hyperbola_branches(product)
    if not fits or not fits[branch].converged:
        return None
    statistic = 2 * (case.free_fit.value - fits[branch].value)
    return {
        "theta": fits[branch].theta,
        "statistic": statistic,
        "hypothesis": f"beta[1,0]*beta[2,0] == {product}",
    }


def fit_with_other_baseline(case):
    if case.hypothesis is not None:  # It would have to be restated for the other baseline.
        return None
    return case.run_solver(baseline=int(case.rng.integers(1, case.m + 1)))


def omit_constraint(case):
    return None if case.hypothesis is None else case.run_solver(omitted_constraint_count=1)


def drop_estimate(program):
    def run_without_estimate(case):
        output = program(case)
        return None if output is None else output | {"theta": None}

    return run_without_estimate


def convert_to_drmdel_order(case):
    theta = case.null_fit.theta
    return {"theta": np.column_stack([theta[: case.m], theta[case.m :].reshape(case.m, -1)]).ravel()}


def round_to_three_digits(case):
    return {"theta": [float(f"{value:.3g}") for value in case.null_fit.theta]}


def fit_scikit_learn(case, **options):
    from sklearn.linear_model import LogisticRegression

    if case.hypothesis is not None:
        return None
    fitted = LogisticRegression(**options).fit(
        np.vstack(case.columns), case.correct_solver.indicators.argmax(axis=1)
    )
    return {"theta": fitted, "order": "sklearn"}


def fit_quasi_newton(case):
    """Run SciPy's L-BFGS-B at its defaults, on the right DEL in the user's coordinates."""
    if case.hypothesis is not None:
        return None
    from_theta = np.linalg.inv(case.correct_solver.to_theta)

    def compute_loss(theta):
        value, _, gradient, _ = case.correct_solver.evaluate(from_theta @ theta)
        return -value, -from_theta.T @ gradient

    result = optimize.minimize(
        compute_loss, np.zeros(len(from_theta)), jac=True, method="L-BFGS-B", options={"maxiter": 100}
    )
    return {"theta": result.x}


def drop_row(case):
    return case.run_solver([case.columns[0][1:], *case.columns[1:]])


def mislabel_row(case):
    first, second, *others = case.columns
    return case.run_solver([first[:-1], np.vstack([first[-1:], second]), *others])


def distort_last_term(case):
    """Raise the last term of the basis to the power 1.1."""
    columns = [sample.copy() for sample in case.columns]
    for sample in columns:
        sample[:, -1] *= np.abs(sample[:, -1]) ** 0.1
    return case.run_solver(columns)


def omit_last_term(case):
    """Fit without the last term of the basis, and report zeros for it."""
    if case.hypothesis is not None or case.correct_solver.d == 1:
        return None
    theta = Solver([sample[:, :-1] for sample in case.columns], Bugs()).fit().theta
    betas = np.column_stack([theta[case.m :].reshape(case.m, -1), np.zeros(case.m)])
    return {"theta": np.append(theta[: case.m], betas)}


def add_noise(case):
    """Add an error in a random direction, of between 0.03 and 3 standard errors."""
    u = np.linalg.solve(case.correct_solver.to_theta, case.null_fit.theta)
    cholesky_factor = np.linalg.cholesky(case.correct_solver.evaluate(u)[3])
    direction = case.rng.normal(size=len(u))
    error = 10 ** case.rng.uniform(-1.5, 0.5) * direction / np.linalg.norm(direction)
    return {
        "theta": case.null_fit.theta
        + case.correct_solver.to_theta @ np.linalg.solve(cholesky_factor.T, error)
    }


class Program(NamedTuple):
    """A program and its expected `cause`, which is None for a bug that `verify` should not diagnose."""

    run: Callable
    cause: str | None = None


CORRECT = {
    "correct": Program(lambda case: case.run_solver()),
    "correct, nonlinear null": Program(lambda case: fit_on_hyperbola(case, branch=0)),
}

PLANTED = {
    "equal shares": Program(lambda case: case.run_solver(equal_proportions=True), "equal-shares"),
    "statistic without its 2": Program(lambda case: case.run_solver(factor=1), "factor-of-two"),
    "statistic with 2 twice": Program(lambda case: case.run_solver(factor=4), "factor-of-two"),
    "statistic with a minus": Program(lambda case: case.run_solver(factor=-2), "flipped-sign"),
    "exponent with a minus": Program(lambda case: case.run_solver(sign=-1), "flipped-sign"),
    "another baseline": Program(fit_with_other_baseline, "other-baseline"),
    "ridge, lambda 1": Program(lambda case: case.run_solver(ridge=1), "ridge-penalty"),
    "ridge, random lambda": Program(
        lambda case: case.run_solver(ridge=10 ** case.rng.uniform(-2, 1)), "ridge-penalty"
    ),
    "1 to 3 Newton steps": Program(
        lambda case: case.run_solver(max_iterations=case.rng.integers(1, 4)), "early-stop"
    ),
    "constraint left out": Program(omit_constraint, "constraint-left-out"),
    "the same, statistic only": Program(drop_estimate(omit_constraint), "constraint-left-out"),
    "local optimum": Program(lambda case: fit_on_hyperbola(case, branch=1), "local-optimum"),
    "drmdel's order": Program(convert_to_drmdel_order, "other-order"),
    "three digits": Program(round_to_three_digits, "few-digits"),
}

LIBRARIES = {
    "scikit-learn, converged": Program(
        lambda case: fit_scikit_learn(case, solver="newton-cholesky", tol=1e-10), "ridge-penalty"
    ),
    "scikit-learn, defaults": Program(fit_scikit_learn, "ridge-penalty"),
    "scikit-learn, no penalty": Program(lambda case: fit_scikit_learn(case, alpha=0), "early-stop"),
    "L-BFGS-B, 100 steps": Program(fit_quasi_newton, "early-stop"),
}

OTHER_BUGS = {
    "a row dropped": Program(drop_row),
    "a row in the wrong sample": Program(mislabel_row),
    "a wrong term": Program(distort_last_term),
    "a term left out": Program(omit_last_term),
    "random error": Program(add_noise),
}
