"""The two fits of a test: under the null, and under the alternative that contains it.

Only this module distinguishes hypotheses on beta from those on means, CDFs or quantiles. Both give a
`NestedFits`, with a maximum, a bound and the constraints' influence, which is all that inference uses.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from drmcvx.estimation.bracket import Bracket, compute_bracket
from drmcvx.estimation.empirical_fitting import uses_empirical_likelihood
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.constraints import BetaConstraints, Constraints
from drmcvx.inference.quantity_constraints import QuantityConstraints
from drmcvx.inference.quantity_wald import compute_quantity_wald
from drmcvx.inference.statistics import compute_delr_statistic, compute_lr_statistic
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.linear import RowEchelonForm
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.likelihood.model import Model
from drmcvx.solving.moments.reduction import reduce_constraints
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note


@dataclass(frozen=True, eq=False)
class NestedFits:
    """The two maxima that a test compares, or bounds on them.

    Attributes
    ----------
    null : Hypothesis
        The null as the user declared it.
    fit : FitRecord
        The fit under the alternative, or the free fit.
    null_fit : FitRecord or None
        The best fit found under the null. A Wald test needs none.
    constraints : Constraints
        The constraints that the null adds, evaluated at `null_fit`, or at `fit` if that is None.
    bound : float or None
        If the null's maximum is not proved, an upper bound on it.
    absence : Note or None
        The reason why `null_fit` is None, if a fit was attempted.
    infeasible_alternative : Hypothesis or None
        The alternative, if it lies beyond the data together with the null. `fit` is then the free fit.
    """

    null: Hypothesis
    fit: FitRecord
    null_fit: FitRecord | None
    constraints: Constraints
    bound: float | None = None
    missing_fit_note: Note | None = None
    infeasible_alternative: Hypothesis | None = None

    @classmethod
    def from_beta_fits(cls, fit: FitRecord, null_fit: FitRecord) -> NestedFits:
        """Return the record for two fits under hypotheses on beta."""
        null = null_fit.hypothesis
        alternative = None if fit.hypothesis.is_free else fit.hypothesis
        bound = null_fit.loglik + null_fit.gap if null_fit.local else None
        return cls(null, fit, null_fit, BetaConstraints(null_fit, null, alternative), bound=bound)

    @property
    def tests_means(self) -> bool:
        """Whether the null or the alternative names a mean."""
        quantities = [
            *self.null.linear_constraints.referenced_quantities,
            *self.fit.hypothesis.linear_constraints.referenced_quantities,
        ]
        return any(quantity.kind == "mean" for quantity in quantities)

    @property
    def statistic(self) -> float:
        """R at the best fit found under the null. It is infinite if there is none."""
        if self.infeasible_alternative is not None:  # The alternative fits no better than the null.
            return 0.0
        return math.inf if self.null_fit is None else compute_delr_statistic(self.fit, self.null_fit)

    @property
    def statistic_lower_bound(self) -> float:
        """R, or its lower bound if the maximum is unproved. Its p-value is conservative."""
        return self.statistic if self.bound is None else compute_lr_statistic(self.fit, self.bound)

    @property
    def statistic_bounds(self) -> tuple[float, float] | None:
        """The lower and upper bounds on R, if either maximum is unproved."""
        if self.fit.local:
            return self.statistic_lower_bound, self.statistic + 2 * self.fit.gap
        if self.bound is not None:
            return self.statistic_lower_bound, self.statistic
        return None

    @cached_property
    def calibrated_statistic(self) -> float:
        """The statistic from which the limiting distribution gives the p-value.

        It is R where that is known, and its lower bound under an unproved nonlinear null. The lower bound
        from a relaxation can be far too small, so there it is Wald's statistic, clipped to R's bounds. A null
        is then rejected only if the lower bound rejects it, or if both the best feasible fit and Wald's test
        do. Wald's statistic is also used for a mean beyond the data, where R is infinite.
        """
        lower = self.statistic_lower_bound
        constraints = self.constraints
        if not isinstance(constraints, QuantityConstraints):
            return lower
        if lower == math.inf and self.tests_means:
            wald = self._compute_wald(constraints)
            return lower if math.isnan(wald) else wald
        if lower == self.statistic:
            return lower
        wald = self._compute_wald(constraints)
        return min(wald, self.statistic) if wald > lower else lower

    def _compute_wald(self, constraints: QuantityConstraints) -> float:
        free_fit = self.fit
        if not free_fit.hypothesis.is_free:
            free_fit = fit_model(free_fit.model, None, Options(free_fit.engine))
        return compute_quantity_wald(free_fit, constraints.null.linear_constraints, constraints.alternative)


def fit_nested_models(
    model: Model,
    null: Hypothesis,
    alternative: Hypothesis | None,
    options: Options,
    *,
    searching: bool = False,
    local: bool = True,
) -> NestedFits:
    """Fit both hypotheses. `searching` and `local` are as for `bracket`."""
    if not has_quantities(null, alternative):
        return NestedFits.from_beta_fits(
            fit_model(model, alternative, options), fit_model(model, null, options)
        )

    inner = compute_bracket(model, null, options, searching=searching, local=local)
    outer_fit = None if alternative is None else _fit_alternative(inner, alternative, options)
    fit = outer_fit or fit_model(model, None, options)
    alternative_constraints = (alternative or fit.hypothesis).linear_constraints
    constraints = QuantityConstraints(
        inner.fit or fit, inner.reduced, alternative_constraints, fit_meets_null=inner.fit is not None
    )
    bound = inner.bound if inner.local else None
    absence = inner.describe_missing_fit(null.text) if inner.fit is None else None
    infeasible = alternative if outer_fit is None else None
    return NestedFits(
        null,
        fit,
        inner.fit,
        constraints,
        bound=bound,
        missing_fit_note=absence,
        infeasible_alternative=infeasible,
    )


def fit_for_wald_test(model: Model, null: Hypothesis, options: Options) -> NestedFits:
    """Return the inputs of a Wald test: the free fit, and the null's constraints evaluated at it."""
    if options.max_boxes:
        raise DRMError(
            "A Wald test uses no fit under the null, so it has no optimum to prove.",
            remedy="Leave out " + format_option("max_boxes") + ".",
        )
    fit = fit_model(model, None, options)
    if null.nonlinear is not None:  # Only a fit detects an infeasible or singular null.
        if options.engine == "newton":
            options = replace(options, engine=None)
        fit_model(model, null, replace(options, max_boxes=0))
    return NestedFits(null, fit, None, BetaConstraints(fit, null))


def has_quantities(null: Hypothesis, alternative: Hypothesis | None) -> bool:
    """Return whether either hypothesis names a mean, a CDF value or a quantile."""
    return null.moment_constraints is not None or (
        alternative is not None and alternative.moment_constraints is not None
    )


def _fit_alternative(inner: Bracket, alternative: Hypothesis, options: Options) -> FitRecord | None:
    """Return the fit under `alternative`, or None if it lies beyond the data, as the null then does.

    The null's fit is returned if its likelihood exceeds that found by a local search.
    """
    outer = compute_bracket(inner.reduced.model, alternative, options)
    if outer.bound == inner.bound == -math.inf:
        return None
    if inner.fit is not None and outer.local and inner.loglik > outer.loglik:
        solution = replace(inner.fit.solution, gap=outer.bound - inner.loglik)
        return replace(inner.fit, hypothesis=alternative, solution=solution, has_relaxation_gap=True)
    return outer.require_fit(alternative.text)


def check_nested(model: Model, null: Hypothesis, alternative: Hypothesis | None) -> None:
    """Raise unless the statistic has a known distribution, before anything is fitted.

    It is known for equalities, for a null that is a cone, and for a null under which every inequality of the
    alternative is active.
    """
    null.require_restriction()
    if alternative is None and not null.has_inequalities:
        return
    if any(hypothesis.convex or hypothesis.nonlinear for hypothesis in (null, alternative or null)):
        raise DRMError(
            "A test with inequalities or an alternative needs linear constraints throughout: with a curved "
            "boundary the statistic's law depends on the unknown true point.",
            remedy=make_dual_message("model.fit", "The fit command") + " gives the fit alone.",
        )
    if alternative is None:
        _check_cone(model, null)
    else:
        _check_alternative_constraints_active(model, null, alternative)


def _check_cone(model: Model, null: Hypothesis) -> None:
    model.region(null)  # This raises if the inequalities on beta are infeasible.
    try:
        RowEchelonForm(null.linear_constraints.rows)
    except DRMError:
        raise DRMError(
            "The null's inequalities cannot all hold with equality at once, as in 0 <= beta <= 1. The "
            "p-value for inequalities needs a point where they do (the null must be a cone).",
            remedy="Test each side alone, or use "
            + make_dual_message("profile_interval", "a profile interval")
            + ".",
        ) from None


def _check_alternative_constraints_active(model: Model, null: Hypothesis, alternative: Hypothesis) -> None:
    if null.has_inequalities:
        raise DRMError(
            "A null with inequalities can be tested against the free model only.",
            remedy="Leave out " + format_option("alternative") + ".",
        )
    inner = null.linear_constraints
    outer = alternative.linear_constraints
    if has_quantities(null, alternative):
        # Equal populations have equal means, so both hypotheses are restated with those populations merged.
        quantities = list(dict.fromkeys([*inner.quantities, *outer.quantities]))
        inner = inner.extend_quantities(quantities)
        if not uses_empirical_likelihood(model, inner):
            reduction = reduce_constraints(model, inner)
            renamed, equalities, inequalities = reduction.remap_constraints(outer)
            inner = reduction.linear_constraints
            outer = MomentConstraints(tuple(renamed), equalities, inequalities)
        outer = outer.extend_quantities(inner.quantities)
    unimplied_names = dict.fromkeys(repr(name) for name in inner.find_unimplied_rows(outer.rows))
    if unimplied_names:
        raise DRMError(
            f"The null does not make {format_list(unimplied_names)} hold with equality. The distribution "
            "of the statistic is known only if each inequality of the alternative is an equality under "
            "the null.",
            remedy="Add that equality to the null, or drop the constraint.",
        )
