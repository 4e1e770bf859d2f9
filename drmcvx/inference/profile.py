"""Profile-likelihood intervals: the values t at which the default test of ``function == t`` does not reject.

For a large sample of independent data that is {t : 2 (max l - max l where function == t) <= chi-square
quantile}, so each end is the root of a sequence of certified fits. `profile_scores` runs the tests. This
module has the search for a linear function, and `quantile_profile` has the searches for quantiles. With no
basis named, functions of means, CDF values and quantiles go to `empirical.interval`.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize

from drmcvx.estimation.empirical_fit import fit_empirical_distributions
from drmcvx.estimation.empirical_fitting import uses_empirical_likelihood
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations import confidence_limits
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.summary import make_data_fields
from drmcvx.inference.empirical.interval import compute_empirical_interval
from drmcvx.inference.interval import Interval
from drmcvx.inference.profile_scores import Profile
from drmcvx.inference.profiled_function import parse_linear_function
from drmcvx.inference.quantile_profile import DifferenceSearch, QuantileSearch
from drmcvx.inference.quantity_influence import ConstraintInfluence, estimate_left_sides
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.model import Model
from drmcvx.solving.moments.support import get_support
from drmcvx.solving.options import Options
from drmcvx.solving.problem import OptimizationProblem
from drmcvx.solving.separation import find_limit_problem
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.progress import show_progress

ENDPOINT_TOLERANCE = 1e-9
"""Tolerance of an endpoint, in standard errors. The certificate tolerance of 1e-8 supports no less."""

INITIAL_STEP_FACTOR = 1.1
"""The first step slightly exceeds the Wald interval's half-width, so that it usually brackets the root."""

MAX_DOUBLINGS = 60
"""The step is doubled at most this often, which spans the range of a float's digits."""

MAX_ROBUST_DOUBLINGS = 7
"""A robust statistic may be bounded, giving an infinite endpoint. This covers 140 Wald half-widths."""


def profile_interval(
    model: Model, function: object, confidence: float, side: str, options: Options
) -> Interval:
    """Return the interval for a linear function of beta, means and CDF values, or for quantiles.

    A function of quantiles is one quantile, or the difference of two.
    """
    confidence_limits.compute_critical_value(
        confidence, side
    )  # This checks both arguments before anything is fitted.
    row, quantities = parse_linear_function(function, model.parameters)
    statement = MomentConstraints(tuple(quantities), row, ConstraintRows.make_empty(row.matrix.shape[1]))
    fit: FitRecord
    notes: list[Note] = []
    if uses_empirical_likelihood(model, statement):
        fit = fit_empirical_distributions(model)
        estimate, ends = compute_empirical_interval(model, statement, confidence, side, options)
    else:
        profile = Profile(model, row, quantities, options)
        search = _select_search(profile)
        low = -math.inf if side == "upper" else search.find_end(-1, confidence, side)
        high = math.inf if side == "lower" else search.find_end(1, confidence, side)
        fit, estimate, ends, notes = profile.fit, search.estimate, (low, high), profile.notes
    emit_warnings(fit.warning_notes)
    return Interval(
        ends,
        expression=function.strip() if isinstance(function, str) else row.names[0],
        estimate=estimate,
        confidence=float(confidence),
        side=side,
        notes=tuple(dict.fromkeys([*fit.notes, *notes])),
        _data_fields=make_data_fields(fit),
    )


def _select_search(profile: Profile) -> _LinearSearch | QuantileSearch | DifferenceSearch:
    row = profile.row
    if not profile.make_statement(0.0).find_quantile_rows(row).any():
        return _LinearSearch(profile)
    coefficients = sorted(row.matrix[row.matrix != 0].tolist())
    if row.rhs[0] == 0 and coefficients == [1.0]:
        return QuantileSearch(profile)
    if row.rhs[0] == 0 and coefficients == [-1.0, 1.0]:
        return DifferenceSearch(profile)
    raise DRMError(
        f"A profile interval is for one quantile or the difference of two; got {profile.name}.",
        remedy="For other functions, use " + make_dual_message("fit.estimate", "the estimate command") + ".",
    )


class _LinearSearch:
    """Finds the ends for a linear function of beta, means and CDF values, by Brent's method."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.model = profile.model
        for quantity in profile.quantities:
            if quantity.argument is not None:
                support = get_support(self.model)
                if support.cut(quantity.argument) in (0, len(support.x)):
                    raise DRMError(
                        f"There is no observation on one side of {quantity}.",
                        remedy="Take an x within the data.",
                    )
        self.unbounded_signs = [sign for sign in (-1, 1) if self._is_unbounded(sign)]

    def find_end(self, sign: int, confidence: float, side: str) -> float:
        """Return the upper end if `sign` is 1, and the lower end if it is -1."""
        critical_score = confidence_limits.compute_critical_value(confidence, side)
        if (
            critical_score < 0
        ):  # With a confidence under one half, a limit lies on the far side of the estimate.
            sign, critical_score = -sign, -critical_score
        if sign in self.unbounded_signs:
            return sign * math.inf

        def compute_excess(t: float) -> float:
            return -critical_score if t == self.estimate else self.profile.evaluate(t).score - critical_score

        if self.unbounded_signs:  # The estimate is infinite, so the search starts from an arbitrary point.
            if critical_score == 0:
                return -sign * math.inf
            start = -float(self.profile.row.rhs[0])
            return self._find_root(compute_excess, start, sign * float(np.linalg.norm(self._gradient)))

        step = sign * critical_score * self._standard_error
        if step == 0:
            return self.estimate
        end = self._find_root(compute_excess, self.estimate, step)
        # An estimate at the edge of what the data allow is its own end.
        return self.estimate if abs(end - self.estimate) < 2 * ENDPOINT_TOLERANCE * abs(step) else end

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The gradient of a function of beta alone, with respect to the working theta."""
        return np.asarray(map_rows_to_theta(self.profile.row.matrix, self.model.coordinates.transform)[0])

    @cached_property
    def estimate(self) -> float:
        """The function at the free fit. Separation can make it infinite, or leave it undetermined."""
        profile = self.profile
        if self.unbounded_signs:
            return self.unbounded_signs[0] * math.inf if len(self.unbounded_signs) == 1 else math.nan
        if profile.quantities:
            (value,) = estimate_left_sides(Populations(profile.fit), profile.make_statement(0.0))
        else:
            value = self._gradient @ profile.fit.solution.state.theta
        return float(value - profile.row.rhs[0])

    @cached_property
    def _standard_error(self) -> float:
        """The standard error, which sets the scale of the search. It is the robust one where that applies."""
        profile = self.profile
        if not profile.quantities:
            return math.sqrt(profile.fit.influence(self._gradient[None]).covariance().item())
        variance = (
            ConstraintInfluence(profile.fit)
            .compute_influence([profile.make_statement(0.0)])
            .covariance()
            .item()
        )
        if variance > 0:
            return math.sqrt(variance)
        # With no variance, as for a CDF where a separated sample has no mass, any small step suffices.
        return float(np.abs(profile.row.matrix).max()) / self.model.samples.n_clusters

    def _is_unbounded(self, sign: int) -> bool:
        """Return whether some separating direction changes a function of beta in the direction `sign`."""
        row = self.profile.row
        if self.profile.quantities or not self.profile.fit.separated:
            return False
        direction_rows = ConstraintRows(sign * row.matrix, np.zeros(1), row.names)
        cone = LinearConstraints.from_rows(
            ConstraintRows.make_empty(self.model.parameters.size),
            direction_rows,
            self.model.coordinates.transform,
        )
        limit = find_limit_problem(OptimizationProblem(self.model.likelihood, cone))
        return limit is not None and not len(limit[0].region.b_ineq)

    def _find_root(
        self, compute_excess: Callable[[float], float], start: float, estimated_offset: float
    ) -> float:
        """Return the endpoint of {t : compute_excess(t) < 0} on the side of `start` + `estimated_offset`."""
        robust = self.model.samples.has_survey_design
        is_inside = compute_excess(start) < 0
        step = INITIAL_STEP_FACTOR * (estimated_offset if is_inside else -estimated_offset)
        for _ in show_progress(range(MAX_ROBUST_DOUBLINGS if robust else MAX_DOUBLINGS), "interval", total=0):
            if (compute_excess(start + step) < 0) != is_inside:
                xtol = ENDPOINT_TOLERANCE * abs(estimated_offset)
                return float(optimize.brentq(compute_excess, start, start + step, xtol=xtol, rtol=1e-14))
            if robust and is_inside and compute_excess(start + step) < compute_excess(start):
                break  # The statistic has passed its peak.
            start += step
            step *= 2
        if not (robust and is_inside):
            raise SolverError("No end of the profile interval was found.", remedy="Use a shorter basis.")
        cause = "The clusters are too few to reject any value on one side, so that end is infinite."
        remedy = "Collect more clusters, or ask for a lower " + format_option("confidence") + "."
        self.profile.notes.append(Note("infinite-end", cause, remedy=remedy))
        return math.copysign(math.inf, estimated_offset)
