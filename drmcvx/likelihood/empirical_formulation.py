"""Each sample's own empirical likelihood (Owen), as cvxpy sees it. It needs no basis.

Population k puts the probability p_kj on the value x_kj, which its sample holds w_kj times. A mean or a CDF
value is linear in these probabilities, and so is a hypothesis on them:

    maximise    sum_k sum_j w_kj log(p_kj / empirical p_kj)
    subject to  A_eq t == b_eq,    A_ineq t >= b_ineq,    where t = G p.

The moments t are the expectations of the features G: the indicators of the cells between the hypothesis's
CDF points, and x. The first rows of A_eq say that each population's probabilities add to 1. The problem is
convex as it stands, and its value is 0 with no hypothesis, so the statistic is -2 times that value.
"""

import cvxpy as cp
import numpy as np

from drmcvx.likelihood.empirical_program import EmpiricalProgram
from drmcvx.likelihood.formulation import as_named_constant


def build_empirical_problem(program: EmpiricalProgram) -> tuple[cp.Problem, cp.Variable, cp.Expression]:
    """Return the problem above, with its variable, p / empirical p, and the moments t."""
    ratios = cp.Variable(len(program.weights), name="ratios")
    probabilities = cp.multiply(as_named_constant("empirical_p", program.start), ratios)
    moments = as_named_constant("G", program.feature_matrix) @ probabilities

    constraints = [
        as_named_constant("A_eq", program.A_eq) @ moments == as_named_constant("b_eq", program.b_eq)
    ]
    if len(program.b_ineq):
        constraints.append(
            as_named_constant("A_ineq", program.A_ineq) @ moments
            >= as_named_constant("b_ineq", program.b_ineq)
        )

    is_observed = program.weights > 0
    observed_ratios = ratios
    if not is_observed.all():  # A cell with no observation may get probability too.
        observed_ratios = ratios[np.flatnonzero(is_observed)]
        constraints.append(ratios[np.flatnonzero(~is_observed)] >= 0)
    objective = as_named_constant("w", program.weights[is_observed]) @ cp.log(observed_ratios)
    return cp.Problem(cp.Maximize(objective), constraints), ratios, moments
