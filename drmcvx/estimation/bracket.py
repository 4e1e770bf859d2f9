"""The fit under constraints on means, CDFs or quantiles, with an upper bound on the maximum.

The problem is not convex, so its maximum is bracketed. The likelihood of the best feasible point is a lower
bound, and a convex relaxation gives an upper bound. Usually they agree within the tolerance, and the fit is
the global maximum. Otherwise the fit is marked as local.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drmcvx.estimation.empirical_fitting import fit_empirical_likelihood, uses_empirical_likelihood
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.language.hypothesis import Hypothesis, make_linear_hypothesis
from drmcvx.likelihood.dual import Likelihood
from drmcvx.likelihood.model import Model
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE, compute_effective_tolerance, is_within_tolerance
from drmcvx.solving.moments.acceptance import Maximum
from drmcvx.solving.moments.lagrangian import LagrangianState, compute_log_mass_ratios
from drmcvx.solving.moments.maximizer import MomentMaximizer
from drmcvx.solving.moments.quantiles import QuantileRange
from drmcvx.solving.moments.reduction import ReducedConstraints, check_identified, reduce_constraints
from drmcvx.solving.moments.support import Support, get_support
from drmcvx.solving.options import Options
from drmcvx.solving.problem import Solution
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.notes import Note


@dataclass(frozen=True, eq=False)
class Bracket:
    """An upper `bound` on the log-likelihood under `reduced`, and the best feasible `fit` found."""

    reduced: ReducedConstraints
    bound: float
    fit: FitRecord | None = None

    @property
    def loglik(self) -> float:
        """The lower end of the bracket, which is minus infinity without a fit."""
        return -math.inf if self.fit is None else self.fit.loglik

    @property
    def local(self) -> bool:
        """Whether a feasible point better than `fit` is not ruled out."""
        return self.bound > -math.inf and (self.fit is None or self.fit.local)

    def require_fit(self, text: str) -> FitRecord:
        """Return the fit, or raise an error that says why the hypothesis `text` has none."""
        if self.fit is not None:
            return self.fit
        reason = self.describe_missing_fit(text)
        error = SolverError if self.local else DRMError
        raise error(reason.cause, remedy=reason.remedy)

    def describe_missing_fit(self, text: str) -> Note:
        """Return the reason why the hypothesis `text` has no fit."""
        if self.local:
            return Note(
                "no-feasible-fit",
                f"No distributions in the model were found that meet {truncate_text(text)!r}.",
                remedy="With this basis there may be none: check the hypothesis, or use a richer basis.",
            )
        return describe_outside_data(self.reduced.model, text)


def describe_outside_data(model: Model, text: str) -> Note:
    """Return the note that no distributions on the observed values satisfy the hypothesis `text`."""
    x = get_support(model).x
    return Note(
        "outside-the-data",
        f"{truncate_text(text)!r} lies outside what the data allow. The fitted distributions must put some "
        f"probability on every observed value, and those range from {x[0]:g} to {x[-1]:g}. No such "
        "distributions meet the hypothesis, so its empirical likelihood is zero.",
        remedy="Check its values and units.",
    )


def fit_under_hypothesis(model: Model, hypothesis: Hypothesis, options: Options) -> FitRecord:
    """Return the fit under any hypothesis, whether it is on beta alone or names quantities too."""
    if hypothesis.moment_constraints is None:
        return fit_model(model, hypothesis, options)
    if uses_empirical_likelihood(model, hypothesis.moment_constraints):
        return fit_empirical_likelihood(model, hypothesis, options)
    return compute_bracket(model, hypothesis, options).require_fit(hypothesis.text)


def compute_bracket(
    model: Model, hypothesis: Hypothesis, options: Options, *, searching: bool = False, local: bool = True
) -> Bracket:
    """Return lower and upper bounds on the maximum under a linear `hypothesis`.

    `searching` marks one solve of many, as for an interval or a bootstrap. Without `local` there is no local
    search, and so there is a fit only if the relaxation is tight.
    """
    if hypothesis.moment_constraints is not None:
        check_identified(model, hypothesis.moment_constraints)
    reduction = reduce_constraints(model, hypothesis.linear_constraints)
    result = _compute_reduced_bracket(reduction, hypothesis.text, options, searching=searching, local=local)
    if result.fit is None or not hypothesis.declared_constraints:
        return result
    # The fit was computed under the reduced constraints. Check it against the declared ones.
    declared_hypothesis = result.fit.hypothesis.with_declared_constraints(hypothesis.declared_constraints)
    return replace(result, fit=replace(result.fit, hypothesis=declared_hypothesis))


def _compute_reduced_bracket(
    reduction: ReducedConstraints, text: str, options: Options, *, searching: bool, local: bool
) -> Bracket:
    model = reduction.model
    hypothesis = make_linear_hypothesis(text, reduction.linear_constraints)
    if (
        hypothesis.moment_constraints is None
    ):  # Merging equal populations has left a hypothesis on beta alone.
        beta_fit = fit_model(model, hypothesis, options)
        return Bracket(reduction, beta_fit.loglik + beta_fit.gap, beta_fit)

    maximizer = MomentMaximizer(model, reduction.linear_constraints, options)
    maximum, ranges = maximizer.maximum(searching=searching, local=local)
    quantile_ranges = tuple(_expand_quantile_ranges(ranges, reduction))
    best = Bracket(reduction, maximum.bound)
    if maximum.point is not None:
        solution = _make_solution(model, maximizer.base, maximum, maximum.point)
        fit = FitRecord(model, hypothesis, solution, maximum.engine, quantile_ranges=quantile_ranges)
        best = _attach_fit(best, fit, options.tol)
    if not (local and best.local):
        return best

    # Where populations are equal the constraints may lose rank, and a local search converges slowly.
    # So those parts of the hypothesis are fitted on their own.
    for branch in reduction.iter_branches():
        branch_fit = _compute_reduced_bracket(branch, text, options, searching=searching, local=local).fit
        if branch_fit is not None and branch_fit.loglik > best.loglik - options.tol:
            best = _attach_fit(best, replace(branch_fit, hypothesis=hypothesis), options.tol)
    return best


def _attach_fit(current: Bracket, fit: FitRecord, tol: float) -> Bracket:
    """Return `current` with `fit`, whose gap and local status are set from the upper bound."""
    gap = current.bound - fit.loglik
    roundoff_error = fit.solution.state.roundoff_error
    total_weight = fit.model.likelihood.total_weight
    if gap < -max(float(compute_effective_tolerance(tol, total_weight, roundoff_error)), DEFAULT_TOLERANCE):
        raise SolverError(
            f"A fit ({fit.loglik!r}) exceeds the upper bound ({current.bound!r}), so neither is returned.",
            remedy="Please report this with the data.",
        )
    solution = replace(fit.solution, gap=max(gap, roundoff_error))
    is_proved = is_within_tolerance(gap, tol, total_weight, roundoff_error)
    return replace(current, fit=replace(fit, solution=solution, has_relaxation_gap=not is_proved))


def _expand_quantile_ranges(
    ranges: Sequence[QuantileRange], reduction: ReducedConstraints
) -> Iterator[tuple[int, float, float, float]]:
    """Yield (population, p, low, high) for every population that each of the `ranges` applies to."""
    for quantile, low, high in ranges:
        for population, representative in enumerate(reduction.classes):
            if representative == quantile.populations[0]:
                yield population, quantile.argument or 0.0, low, high


def _make_solution(model: Model, base: Solution, maximum: Maximum, point: LagrangianState) -> Solution:
    """Return the `point` of `maximum` in the form of a solution of the DEL, with its gap still to be set."""
    is_limit = point.program.nodes.term_mask is not None  # It keeps the separation of the `base` fit.
    likelihood = base.likelihood if is_limit else model.likelihood
    state = replace(
        likelihood.evaluate(point.theta), value=maximum.loglik, roundoff_error=point.roundoff_error
    )
    return Solution(
        likelihood=ReweightedLikelihood(likelihood, point, get_support(model)),
        state=state,
        gap=0.0,
        null_space=point.program.null_space,
        source=maximum.source,
        unbounded=base.unbounded if is_limit else None,
    )


class ReweightedLikelihood(Likelihood):
    """A DEL that gives, in place of P_ir, n_r times the mass that a hypothesis puts on a unit of weight."""

    def __init__(self, likelihood: Likelihood, point: LagrangianState, support: Support) -> None:
        vars(self).update(vars(likelihood))
        self.point = point
        self.support = support

    @cached_property
    def _log_probabilities(self) -> np.ndarray:
        return np.asarray(compute_log_mass_ratios(self.point) + self.log_proportions[:, None])

    def compute_log_probabilities(
        self, theta: np.ndarray, block: slice | np.ndarray = slice(None)
    ) -> np.ndarray:
        return self._log_probabilities.take(self.support.row_ranks[block], axis=1)
