"""Answers worked out with none of drmcvx's code: the paper's formula, statsmodels and SLSQP."""

import numpy as np
from scipy import optimize, special
from statsmodels.discrete.discrete_model import MNLogit


def quadratic(x):
    return np.column_stack([x, x**2])


def three_normals(seed=1, sizes=(90, 80, 70)):
    rng = np.random.default_rng(seed)
    return [
        rng.normal(*law, size) for law, size in zip([(0, 1), (0.6, 1.1), (-0.5, 0.7)], sizes, strict=True)
    ]


def dual(theta, samples, q=quadratic):
    """The DEL as the paper prints it, and its gradient, for theta in the paper's order."""
    sizes, m = np.array([len(sample) for sample in samples]), len(samples) - 1
    columns, own = q(np.concatenate(samples)), np.repeat(np.eye(m + 1), sizes, axis=0)
    scores = np.zeros(own.shape)
    scores[:, 1:] = theta[:m] + columns @ np.reshape(theta[m:], (m, -1)).T
    shifted = scores + np.log(sizes / sizes.sum())
    totals = np.logaddexp.reduce(shifted, axis=1, keepdims=True)
    residuals = (own - np.exp(shifted - totals))[:, 1:]
    return np.sum(own * scores) - totals.sum(), np.append(residuals.sum(axis=0), residuals.T @ columns)


def mnlogit(samples, q=quadratic):
    """The fitted MNLogit, and the DEL's maximum."""
    sizes = np.array([len(sample) for sample in samples])
    design = np.column_stack([np.ones(sizes.sum()), q(np.concatenate(samples))])
    fitted = MNLogit(np.repeat(np.arange(len(sizes)), sizes), design).fit(disp=0, tol=1e-12, maxiter=200)
    return fitted, fitted.llf - special.xlogy(sizes, sizes / sizes.sum()).sum()


def slsqp(samples, equal=None, above=None, starts=1, q=quadratic):
    """The best DEL with ``equal(beta) == 0`` and ``above(beta) >= 0``; beta has a row for each population."""
    m, d = len(samples) - 1, q(samples[0]).shape[1]

    def on_theta(function):
        return lambda theta: np.atleast_1d(function(np.append(np.zeros(d), theta[m:]).reshape(m + 1, d)))

    def loss(theta):
        value, gradient = dual(theta, samples, q)
        return -value / 100, -gradient / 100

    constraints = [{"type": kind, "fun": on_theta(f)} for kind, f in [("eq", equal), ("ineq", above)] if f]
    values = []
    for start in np.random.default_rng(0).normal(size=(starts, m * (d + 1))):
        options = {"ftol": 1e-14, "maxiter": 300}
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss, start, jac=True, method="SLSQP", constraints=constraints, options=options
            )
        met = equal is None or np.abs(on_theta(equal)(found.x)).max() < 1e-9
        if met and (above is None or on_theta(above)(found.x).min() > -1e-9):
            values.append(-100 * found.fun)
    return max(values)
