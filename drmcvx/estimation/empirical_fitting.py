"""Fitting each sample's own empirical likelihood under a hypothesis on means, CDFs or quantiles."""

from typing import TYPE_CHECKING

import numpy as np

from drmcvx.estimation.empirical_fit import (
    EmpiricalFitRecord,
    check_no_quantities_with_beta,
    make_empirical_solution,
)
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.empirical_program import SortedSample
from drmcvx.likelihood.model import Model
from drmcvx.solving.empirical.maximum import EmpiricalMaximum, maximize_empirical_likelihood
from drmcvx.solving.empirical.quantiles import make_quantile_rows
from drmcvx.solving.empirical.translation import Expectation, SortedSamples, Translation
from drmcvx.solving.moments.reduction import check_identified
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.notes import Note

if TYPE_CHECKING:
    import cvxpy as cp

NEGLIGIBLE_PROBABILITY = 1e-7
"""An interior-point solver leaves less than this on a cell whose optimal probability is 0."""


def uses_empirical_likelihood(model: Model, statement: MomentConstraints) -> bool:
    """Return whether `statement` names a quantity and no basis is named. It may then not name beta too."""
    if statement.rows.matrix[:, : statement.size].any():
        check_no_quantities_with_beta(model, statement.referenced_quantities)
    return model.basis.automatic and bool(statement.referenced_quantities)


def get_sorted_samples(model: Model, statement: MomentConstraints) -> SortedSamples:
    """Return the samples that `statement` names. Each is sorted once, and cached on the model."""
    check_identified(model, statement)

    def get_sample(k: int) -> SortedSample:
        return model.get_or_compute(("sorted sample", k), lambda: SortedSample.from_samples(model.samples, k))

    return {
        k: get_sample(k)
        for k in sorted({quantity.populations[0] for quantity in statement.referenced_quantities})
    }


def maximize_under_constraints(
    model: Model, statement: MomentConstraints, options: Options, *, is_search: bool = False
) -> EmpiricalMaximum:
    """Return the certified maximum under `statement`. `is_search` marks one solve of many."""
    samples = get_sorted_samples(model, statement)
    limits = model.samples.censoring.limits
    return maximize_empirical_likelihood(samples, statement, limits, options, is_search=is_search)


def fit_empirical_likelihood(model: Model, hypothesis: Hypothesis, options: Options) -> EmpiricalFitRecord:
    """Return the fit under `hypothesis`. Raise if no distributions on the observed values satisfy it."""
    fit = make_fit(
        model, hypothesis, maximize_under_constraints(model, hypothesis.linear_constraints, options)
    )
    if fit is None:
        raise _make_infeasibility_error(model, hypothesis)
    return fit


def make_fit(model: Model, hypothesis: Hypothesis, maximum: EmpiricalMaximum) -> EmpiricalFitRecord | None:
    """Return the fit that `maximum` describes, or None unless it lies wholly on the observed values."""
    if maximum.translation is None:
        return None
    ratios = {}
    for k, probabilities in maximum.get_probabilities().items():
        support = maximum.translation.supports[k]
        if probabilities[support.probabilities == 0].sum() > NEGLIGIBLE_PROBABILITY:
            return None
        ranks = support.sample.values.searchsorted(model.samples[model.samples.labels[k]])
        ratios[k] = support.compute_value_ratios(probabilities)[ranks]
    source = "certified on the full data"
    return EmpiricalFitRecord(
        model,
        hypothesis,
        make_empirical_solution(model, source, maximum.point.loglik, maximum.point.gap),
        maximum.engine,
        quantile_ranges=tuple(
            (quantile.populations[0], quantile.argument or 0.0, low, high)
            for quantile, low, high in maximum.ranges
        ),
        classes=np.arange(len(model.samples)),
        probability_ratios=ratios,
    )


def describe_infeasibility(model: Model, hypothesis: Hypothesis) -> Note:
    """Return the note that no distributions on the observed values meet `hypothesis`."""
    samples = get_sorted_samples(model, hypothesis.linear_constraints)
    ranges = "; ".join(
        f"{model.samples.labels[k]}: {sample.values[0]:g} to {sample.values[-1]:g}"
        for k, sample in samples.items()
    )
    cause = (
        f"{truncate_text(hypothesis.text)!r} needs probability where a sample has no observation "
        f"({truncate_text(ranges, 120)}), so there is no fit under it."
    )
    return Note("outside-the-data", cause)


def _make_infeasibility_error(model: Model, hypothesis: Hypothesis) -> DRMError:
    return DRMError(describe_infeasibility(model, hypothesis).cause, remedy="Check its values and units.")


def state_empirical_problem(model: Model, hypothesis: Hypothesis) -> "cp.Problem":
    """Return the cvxpy problem on all the distinct values, with `model.mean` and `model.cdf` tied to it."""
    import cvxpy as cp

    from drmcvx.likelihood.empirical_formulation import build_empirical_problem
    from drmcvx.solving.conic.engine import check_cone_count

    statement = hypothesis.linear_constraints
    samples = get_sorted_samples(model, statement)
    ranges = make_quantile_rows(samples, statement, model.samples.censoring.limits).get_fixed_ranges()
    translation = None if ranges is None else Translation(samples, statement, ranges)
    if translation is None or translation.program is None:
        raise _make_infeasibility_error(model, hypothesis)
    check_cone_count(len(translation.program.weights))
    problem, _, moments = build_empirical_problem(translation.program)

    linear_quantities = [
        quantity for quantity in statement.referenced_quantities if quantity.kind != "quantile"
    ]
    matrix, offsets = translation.expand(
        [Expectation(quantity.populations[0], quantity.argument) for quantity in linear_quantities]
    )
    definitions = [
        model.parameters.get_variable(quantity) == row @ moments + offset
        for quantity, row, offset in zip(linear_quantities, matrix, offsets, strict=True)
    ]
    return cp.Problem(problem.objective, problem.constraints + definitions)
