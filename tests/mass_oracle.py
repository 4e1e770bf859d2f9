"""The empirical likelihood under any constraints on the masses, by SLSQP and none of drmcvx's code."""

import numpy as np
from scipy import optimize, special


def best_on_masses(samples, q, equal=lambda *_: [], above=lambda *_: [], starts=1):
    """The maximum, or -inf. `equal` (== 0) and `above` (>= 0) are functions of (x, masses, beta)."""
    x, counts = np.unique(np.concatenate(samples), return_counts=True)
    basis, m, n = q(x), len(samples) - 1, counts.sum()
    sums = np.array([q(sample).sum(axis=0) for sample in samples])
    sizes = np.array([len(sample) for sample in samples])

    def parts(z):
        beta = np.vstack([np.zeros(basis.shape[1]), z[len(x) :].reshape(m, -1)])
        logs = z[: len(x)] + beta @ basis.T
        return beta, logs, special.logsumexp(logs, axis=1)

    def loss(z):
        beta, logs, norms = parts(z)
        masses = np.exp(logs - norms[:, None])
        value = counts @ (z[: len(x)] + np.log(n / counts)) + np.sum(beta * sums) - sizes @ norms
        return -value, -np.r_[counts - sizes @ masses, (sums - sizes[:, None] * masses @ basis)[1:].ravel()]

    def on(rule):
        def f(z):
            beta, logs, norms = parts(z)
            return np.array(rule(x, np.exp(logs - norms[:, None]), beta), dtype=float)

        return f

    best, rng = -np.inf, np.random.default_rng(0)
    rules = [{"type": "eq", "fun": on(equal)}, {"type": "ineq", "fun": on(above)}]
    for start in range(starts):
        z = np.r_[np.log(counts), np.zeros(m * basis.shape[1])]
        z = z + rng.normal(size=len(z)) * 0.3 * (1 + start)
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss,
                z,
                jac=True,
                method="SLSQP",
                constraints=[r for r in rules if len(r["fun"](z))],
                options={"ftol": 1e-12, "maxiter": 300},
            )
        if np.abs(on(equal)(found.x)).max(initial=0) < 1e-9 and on(above)(found.x).min(initial=0) > -1e-9:
            best = max(best, -found.fun)
    return best
