"""The uncompressed cvxpy problem for a hypothesis on means, CDFs or quantiles."""

import cvxpy as cp
import numpy as np

from drmcvx.estimation.bracket import describe_outside_data
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.mass_formulation import build_moment_problem
from drmcvx.likelihood.mass_program import MEAN, MomentProgram
from drmcvx.likelihood.model import Model
from drmcvx.solving.conic.engine import check_cone_count
from drmcvx.solving.moments.quantiles import QuantileRows
from drmcvx.solving.moments.reduction import (
    ReducedConstraints,
    check_identified,
    extract_beta_hypothesis,
    reduce_constraints,
)
from drmcvx.solving.moments.support import get_support
from drmcvx.solving.moments.translation import build_program, get_feature
from drmcvx.utils.exceptions import DRMError


def state_moment_problem(model: Model, hypothesis: Hypothesis) -> cp.Problem:
    """Return the problem on all the distinct values, with no parameters, for a user to read or extend."""
    check_identified(model, hypothesis.linear_constraints)
    reduction = reduce_constraints(model, hypothesis.linear_constraints)
    check_cone_count(model.likelihood.n * model.likelihood.population_count)
    ranges = QuantileRows(
        reduction.linear_constraints, get_support(model).x, model.samples.censoring.limits
    ).get_fixed_ranges()
    region = model.region(extract_beta_hypothesis(reduction.linear_constraints))
    origin = region.project_on_equalities(np.zeros(model.likelihood.parameter_count))
    program = None
    if ranges is not None:
        program = build_program(
            model, reduction.linear_constraints, ranges, origin=origin, null_space=region.null_space
        )
    if program is None:
        reason = describe_outside_data(model, hypothesis.text)
        raise DRMError(reason.cause, remedy=reason.remedy)

    moments = cp.Variable(len(program.cuts), name="moments")
    problem = build_moment_problem(model.parameters.theta, moments, program)
    definitions = _define_quantity_variables(hypothesis, reduction, program, moments)
    return cp.Problem(problem.objective, problem.constraints + definitions)


def _define_quantity_variables(
    hypothesis: Hypothesis, reduction: ReducedConstraints, program: MomentProgram, moments: cp.Variable
) -> list[cp.Constraint]:
    """Return the equalities that define variables such as ``model.mean[label]`` in terms of `moments`."""
    model = reduction.model
    support = get_support(model)
    features = list(zip(program.population_indices.tolist(), program.cuts.tolist(), strict=True))
    definitions = []
    for quantity in hypothesis.linear_constraints.referenced_quantities:
        population, cut = get_feature(support, quantity)
        feature = (reduction.classes[population], cut)
        if quantity.kind == "quantile" or feature not in features:
            continue
        value = moments[features.index(feature)]
        if cut == MEAN:
            value = support.centre + support.scale * value
        definitions.append(model.parameters.get_variable(quantity) == value)
    return definitions
