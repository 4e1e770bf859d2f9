"""The empirical likelihood with the masses as variables, as a cvxpy problem.

The DEL eliminates the masses, so it cannot state a hypothesis on means or CDFs. This problem keeps them.
With u_i = log(n p_i), population r puts mass w_i exp(u_i + theta_r' Q_i) / n on x_i. The variable t holds
the moments: the expectations of the features 1, x and 1[x <= c]. The hypothesis is linear in t and theta.

    maximise    sum_i w_i u_i + sum_k theta_k' S_k
    subject to  log_sum_exp_i(u_i + theta_r' Q_i + log(w_i phi(x_i) / n)) <= log(phi' t)

There is one such constraint for each population r and each of its rays phi, which are the combinations of its
features that are never negative (see mass_program.py). It bounds the expectation of phi under the masses by
the value that t implies. An equality would not be convex, so this is a relaxation: a population's mass may be
below 1. Where every constraint is active, it is exact. With the feature 1 alone, it gives the DEL.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from drmcvx.likelihood.formulation import Input, as_named_constant
from drmcvx.likelihood.mass_program import RAY_ROUNDOFF, MomentProgram


def build_moment_problem(
    theta: cp.Variable,  # (m, d + 1): one row for each population after the baseline
    moments: cp.Variable,  # t
    program: MomentProgram,
) -> cp.Problem:
    """Return the problem above."""
    nodes = program.nodes
    u = cp.Variable(len(nodes), name="u")
    Q = as_named_constant("Q", nodes.points)
    features = nodes.evaluate_features(program.cuts)  # (len(t), n)
    moment_bounds = []
    for r, rays in enumerate(program.rays):
        exponents = u if r == 0 else u + theta[r - 1] @ Q
        for ray in rays:
            phi = ray @ features
            is_positive = phi > RAY_ROUNDOFF
            offsets = as_named_constant(
                "log_w_phi", np.log(nodes.weights[is_positive] * phi[is_positive] / program.total_weight)
            )
            terms = _select_entries(exponents, is_positive) + offsets
            moment_bounds.append(cp.log_sum_exp(terms) <= cp.log(as_named_constant("phi", ray) @ moments))

    flat_theta = cp.vec(theta, order="C")
    objective = as_named_constant("w", nodes.weights) @ u + as_named_constant("S", program.sums) @ flat_theta
    lhs = (
        as_named_constant("M", program.matrix) @ moments
        + as_named_constant("B", program.theta_matrix) @ flat_theta
    )
    residuals = lhs - as_named_constant("b", program.rhs)
    hypothesis = build_moment_constraints(
        residuals, program.equality_count, flat_theta, program.A_eq, program.b_eq
    )
    return cp.Problem(cp.Maximize(objective), moment_bounds + hypothesis)


def _select_entries(vector: cp.Expression, mask: np.ndarray) -> cp.Expression:
    """Return ``vector[mask]``, in a form that does not print each index."""
    if mask.all():
        return vector
    return (
        as_named_constant("where_phi_is_positive", sparse.eye_array(len(mask), format="csr")[mask]) @ vector
    )


def build_moment_constraints(
    residuals: cp.Expression,  # each constraint's left-hand side minus its right-hand side
    equality_count: int,  # how many of those, from the first, are equalities
    flat_theta: cp.Expression,
    A_eq: Input,  # the equalities on beta alone are A_eq @ flat_theta == b_eq
    b_eq: Input,
) -> list[cp.Constraint]:
    """Return the program's equalities, then its inequalities, and then the equalities on beta alone."""
    constraints = [residuals[:equality_count] == 0]
    if equality_count < residuals.size:
        constraints.append(residuals[equality_count:] <= 0)
    if A_eq.size:
        constraints.append(as_named_constant("A", A_eq) @ flat_theta == as_named_constant("c", b_eq))
    return constraints
