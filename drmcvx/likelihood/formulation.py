"""The dual empirical likelihood (DEL) as a cvxpy problem.

There are m + 1 samples, of sizes n_0, ..., n_m that add up to n. Population r has the density
exp(theta_r' Q(x)) relative to population 0, where theta_r = (alpha_r, beta_r), Q(x) = (1, q(x)), and q is a
basis of d terms. The estimate of theta maximises

    l(theta) = sum_k theta_k' S_k - sum_i w_i log_sum_exp_r(log rho_r + theta_r' Q_i),    theta_0 = 0.

Q_i = Q(x_i) runs over the pooled data, S_k is the weighted sum of Q over sample k, and rho_r = n_r / n is the
proportion of sample r. The weights w_i are 1, or the rows' counts or sampling weights. The first sum is
linear and log-sum-exp is convex, so l is concave.

Every conic solve of the DEL is built here. The default engine replaces the data by the points and weights of
a quadrature rule, and solves for the step from its current theta. That changes only the *offsets*: log rho_r
becomes log P_ir, the fitted log probability that observation i comes from sample r, which at theta = 0 is
log rho_r.

The solver is given a centred and rescaled basis (the *working coordinates* of coordinates.py), so a row of
theta is an intercept followed by d entries of the *working beta*. Each constant has a name, so a printed
problem reads like the formula.
"""

import cvxpy as cp
import numpy as np

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.linear_constraints import LinearConstraints

type Input = np.ndarray | cp.Expression
"""An array, or a cvxpy parameter in its place."""


def build_dual_problem(
    theta: cp.Expression,  # (m, d + 1): one row for each population after the baseline
    *,
    sums: Input,  # (m, d + 1): S_1 to S_m
    points: Input,  # (d + 1, n): one column for each Q_i
    weights: Input,  # (n,)
    offsets: Input,  # (m + 1, n): log rho_r in each column, or log P_ir
    constraints: list[cp.Constraint],
) -> cp.Problem:
    """Return the problem of maximising l(theta) subject to `constraints`."""
    theta_0 = as_named_constant("theta_0", np.zeros((1, theta.shape[1])))
    linear_term = cp.sum(cp.multiply(as_named_constant("S", sums), theta))
    scores = cp.vstack([theta_0, theta]) @ as_named_constant("Q", points)
    return build_log_sum_exp_problem(linear_term, scores, weights, offsets, constraints)


def build_log_sum_exp_problem(
    linear_term: cp.Expression,
    scores: cp.Expression,  # (m + 1, n): affine in the variable
    weights: Input,
    offsets: Input,
    constraints: list[cp.Constraint],
) -> cp.Problem:
    """Return the problem of maximising ``linear_term - sum_i w_i log_sum_exp_r(offsets_ri + scores_ri)``."""
    w = as_named_constant("w", weights)
    log_normalizers = cp.log_sum_exp(as_named_constant("log_rho", offsets) + scores, axis=0)
    if isinstance(w, cp.Parameter):
        # The epigraph form of the same problem. cvxpy caches a compilation only if no parameter multiplies
        # an expression with parameters (its DPP rules).
        t = cp.Variable(log_normalizers.shape, name="t")
        return cp.Problem(cp.Maximize(linear_term - w @ t), [*constraints, log_normalizers <= t])
    return cp.Problem(cp.Maximize(linear_term - w @ log_normalizers), constraints)


def build_constraints(
    theta: cp.Expression, region: LinearConstraints, hypothesis: Hypothesis, transform: np.ndarray
) -> list[cp.Constraint]:
    """Return the constraints of a convex hypothesis, whose linear part is `region`.

    The rest is kept as the user wrote it, in beta_k = T working_beta_k, where T is the `transform`.
    """
    linear = build_linear_constraints(theta, region.A_eq, region.b_eq, region.A_ineq, region.b_ineq)
    beta = cp.vec(theta[:, 1:] @ as_named_constant("T", transform).T, order="C")
    return linear + [constraint.substitute_beta(beta) for constraint in hypothesis.convex]


def build_linear_constraints(
    theta: cp.Expression, A_eq: Input, b_eq: Input, A_ineq: Input, b_ineq: Input
) -> list[cp.Constraint]:
    """Return the equality constraints A theta == c, and the inequality constraints G theta >= h."""
    flat_theta = cp.vec(theta, order="C")
    constraints = []
    if b_eq.size:
        constraints.append(as_named_constant("A", A_eq) @ flat_theta == as_named_constant("c", b_eq))
    if b_ineq.size:
        constraints.append(as_named_constant("G", A_ineq) @ flat_theta >= as_named_constant("h", b_ineq))
    return constraints


def as_named_constant(name: str, value: Input) -> cp.Expression:
    """Return an array as a constant that prints as `name`. An expression is returned unchanged."""
    return value if isinstance(value, cp.Expression) else cp.Constant(value, name=name)
