"""The estimate of a smooth function of beta and the populations' quantities, with an interval and a test.

likelihood     inverts the likelihood ratio test. It is the default where `likelihood_function` applies.
studentized    is the default for every other function, and for a fit under a hypothesis.
wald           is the estimate plus or minus a multiple of the standard error of `delta_method`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from drmcvx.estimation import diagnostics
from drmcvx.estimation.empirical_fit import check_no_quantities_with_beta
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations import confidence_limits, quantities
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.summary import (
    MAX_EXPRESSION_LENGTH,
    DerivedResult,
    FitLike,
    format_fit_hypothesis,
    get_fit_record,
    make_data_fields,
    make_expression_field,
)
from drmcvx.inference.delta_method import DeltaMethod
from drmcvx.inference.likelihood_function import LikelihoodFunction, is_search_slow, match_likelihood_function
from drmcvx.inference.smooth_function import get_kind, parse_function
from drmcvx.inference.studentized import StudentizedRegion
from drmcvx.language.quantities import Quantity, find_quantities
from drmcvx.utils.distributions.t_and_f import compute_wald_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import (
    Description,
    Field,
    count_significant_digits,
    format_number,
    format_pvalue,
    make_attribute_fields,
    truncate_text,
)
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.validation import check_choice, check_probability, format_value, is_finite_number

ALTERNATIVES = {"two-sided": "both", "greater": "lower", "less": "upper"}
"""SciPy's names for the alternatives, and the side of the interval that goes with each."""

INTERVALS = {"likelihood": "likelihood", "studentized": "studentized", "wald": "Wald"}
"""The values of `interval`, and their names in a summary."""

_NULL = make_dual_message("null", "--against")

_CDF_ROUNDOFF = 1e-9
"""The roundoff error between two fitted CDFs that are equal."""


@dataclass(frozen=True, repr=False, eq=False)
class Estimate[F: FitLike](DerivedResult[F]):
    """What `Fit.estimate` returns. What does not exist is NaN, and a note says why.

    Attributes
    ----------
    expression : str
        The function that was estimated.
    estimate, se : float
        The estimate and its standard error.
    low, high : float
        The ends of the interval. An end is infinite if the `alternative` is one-sided, or if the data do not
        bound it.
    null : float
        The value that was tested. It is NaN if none was given and the expression is not a difference.
    pvalue, log_pvalue : float
        The p-value of the test of `null`, and its natural logarithm. They are NaN if `null` is.
    interval : {"likelihood", "studentized", "wald"}
        The method of the interval and of the test.
    confidence, alternative
        The options, as they were given.
    fit : Fit
        The fit that the estimate comes from.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> found = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().estimate("mean[b] - mean[a]")
    >>> round(found.low), round(found.high), found.null
    (12, 28, 0.0)
    """

    expression: str
    estimate: float
    se: float
    low: float
    high: float
    pvalue: float
    log_pvalue: float
    confidence: float
    null: float
    alternative: str
    interval: str
    fit: F
    _source: FitRecord
    _notes: tuple[Note, ...]

    @property
    def _fitted(self) -> FitRecord:
        return self._source  # With no basis named, a quantity does not come from the polynomial `fit`.

    @property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of this estimate should know."""
        return tuple(dict.fromkeys([*self._fitted.notes, *self._notes]))

    def _describe(self) -> Description:
        digits = count_significant_digits(self.estimate, self.se)
        error = "robust standard error" if self._fitted.model.samples.has_survey_design else "standard error"
        estimate = f"{format_number(self.estimate, digits)} ({error} {format_number(self.se)})"
        ends = f"{format_number(self.low, digits)} to {format_number(self.high, digits)}"
        method = INTERVALS[self.interval]
        against = f"against {self.null:g}"
        if self.alternative != "two-sided":
            against += f", for the alternative that it is {self.alternative}"
        pvalue = f"{format_pvalue(self.pvalue, self.log_pvalue)} ({against})"
        fields = [
            Field("expression", self.expression),
            *make_data_fields(self._fitted),
            make_expression_field("hypothesis", format_fit_hypothesis(self._fitted), "Hypothesis"),
            Field("estimate", self.estimate, "Estimate", estimate),
            Field("se", self.se),
            Field("low", self.low, "Interval", f"{ends} ({100 * self.confidence:.10g}% {method})"),
            Field("high", self.high),
            Field("pvalue", self.pvalue, None if math.isnan(self.null) else "p-value", pvalue),
            *make_attribute_fields(self, "log_pvalue", "confidence", "null", "alternative", "interval"),
        ]
        return Description(truncate_text(self.expression, MAX_EXPRESSION_LENGTH), fields, notes=self.notes)


@dataclass(frozen=True, kw_only=True)
class EstimateOptions:
    """The options of `Fit.estimate`, which describes them."""

    confidence: float = 0.95
    null: float | None = None
    alternative: str = "two-sided"
    interval: str | None = None

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, tuple(ALTERNATIVES))
        check_probability("confidence", self.confidence)
        if self.interval is not None:
            check_choice("interval", self.interval, tuple(INTERVALS))
        if self.null is not None and not is_finite_number(self.null):
            raise DRMError(
                _NULL + f" is the value to test against, a finite number, not {format_value(self.null)}."
            )

    @property
    def side(self) -> str:
        """The side of the interval that goes with `alternative`."""
        return ALTERNATIVES[self.alternative]


class _Inference(NamedTuple):
    ends: tuple[float, float]
    log_pvalue: float
    notes: Sequence[Note] = ()


def compute_estimate[F: FitLike](
    fit: F, populations: Populations, expression: str | sympy.Expr, options: EstimateOptions
) -> Estimate[F]:
    """Return the estimate of `expression`, with its interval and test. See `Fit.estimate`."""
    fitted = get_fit_record(fit)
    function = parse_function(expression, fitted.model.parameters)
    if not all(isinstance(symbol, Quantity) for symbol in function.symbols):
        check_no_quantities_with_beta(fitted.model, find_quantities(function.formula))
        populations = Populations(fitted)
    null = options.null
    if null is None:
        null = 0.0 if function.is_difference else math.nan
    if math.isnan(null) and options.alternative != "two-sided":
        raise DRMError(
            "A one-sided test needs a value to test against, and only a difference has one by default.",
            remedy="Give " + _NULL + ", such as 1 for a ratio or 0.5 for an AUC.",
        )

    delta = DeltaMethod(populations, function)
    likelihood_function = _select_likelihood_function(delta, options.interval)
    interval = "likelihood" if likelihood_function else options.interval or "studentized"
    if likelihood_function:
        inference = _infer_by_likelihood(fitted, delta, likelihood_function, null, options)
    elif interval == "studentized":
        inference = _infer_by_studentizing(delta, null, options)
    else:
        inference = _infer_by_wald(delta, null, options)
    notes = [*delta.notes, *inference.notes, *_check_marker_direction(delta)]
    emit_warnings(notes)
    return Estimate(
        expression=str(expression).strip(),
        estimate=delta.estimate,
        se=delta.se,
        low=inference.ends[0],
        high=inference.ends[1],
        pvalue=math.exp(inference.log_pvalue),
        log_pvalue=inference.log_pvalue,
        confidence=float(options.confidence),
        null=float(null),
        alternative=options.alternative,
        interval=interval,
        fit=fit,
        _source=populations.fit,
        _notes=tuple(notes),
    )


def _select_likelihood_function(delta: DeltaMethod, interval: str | None) -> LikelihoodFunction | None:
    """Return the function to profile, or None if `interval` or its default is another method."""
    if interval not in (None, "likelihood"):
        return None
    fit = delta.populations.fit
    function = match_likelihood_function(delta.function.formula, fit.model.parameters)
    if function is None or not fit.hypothesis.is_free:
        if interval is None:
            return None
        raise DRMError(
            "A likelihood interval needs the free fit, and a monotone function of one of these: a linear "
            "function of beta, means and CDF values, a quantile, a difference of two quantiles, or a ratio "
            "of two means.",
            remedy="Leave out " + format_option("interval") + ".",
        )
    is_slow = function.is_quantile_difference and is_search_slow(delta.populations)
    return None if interval is None and is_slow else function


def _infer_by_likelihood(
    fit: FitRecord, delta: DeltaMethod, function: LikelihoodFunction, null: float, options: EstimateOptions
) -> _Inference:
    # An entry of beta that separation leaves without an estimate still has a likelihood interval.
    is_beta_only = not find_quantities(delta.function.formula)
    if math.isnan(delta.estimate) and not (is_beta_only and fit.separated):
        return _Inference((math.nan, math.nan), math.nan)
    ends, notes = function.find_interval(fit, delta.populations, options.confidence, options.side)
    if math.isnan(null):
        return _Inference(ends, math.nan, notes)
    _, log_pvalue = function.run_test(fit, delta.populations, null, options.alternative)
    return _Inference(ends, log_pvalue, notes)


def _infer_by_studentizing(delta: DeltaMethod, null: float, options: EstimateOptions) -> _Inference:
    if not delta.has_variance:
        return _Inference((math.nan, math.nan), math.nan)
    if _has_constant_sample(delta):
        cause = "A sample has one distinct value, so its spread is unknown and there is no interval."
        return _Inference((math.nan, math.nan), math.nan, [Note("no-standard-errors", cause)])
    region = StudentizedRegion(delta)
    ends = region.find_interval(options.confidence, options.side)
    if math.isnan(null):
        return _Inference(ends, math.nan)
    two_sided = region.compute_log_pvalue(null)
    return _Inference(ends, _apply_alternative(two_sided, delta.estimate > null, options.alternative))


def _has_constant_sample(delta: DeltaMethod) -> bool:
    """Return whether the function takes a moment of a population that is estimated as a single value."""
    moments = [
        each for each in find_quantities(delta.function.formula) if each.kind in ("mean", "var", "gini")
    ]
    return any(len(delta.populations.get_distribution(*each.populations).values) == 1 for each in moments)


def _infer_by_wald(delta: DeltaMethod, null: float, options: EstimateOptions) -> _Inference:
    residual_df = delta.populations.fit.residual_df
    margin = (
        confidence_limits.compute_critical_value(options.confidence, options.side, residual_df) * delta.se
    )
    low = -math.inf if options.side == "upper" else delta.estimate - margin
    high = math.inf if options.side == "lower" else delta.estimate + margin
    z = (delta.estimate - null) / delta.se
    log_pvalue = math.nan
    if not math.isnan(z):
        log_pvalue = _apply_alternative(compute_wald_logsf(z * z, 1, residual_df), z > 0, options.alternative)
    return _Inference(
        (low, high), log_pvalue, diagnostics.check_wald_cluster_count(delta.populations.samples)
    )


def _apply_alternative(two_sided: float, is_above_null: bool, alternative: str) -> float:
    """Return the log p-value for `alternative`, from the `two_sided` log p-value of a symmetric test."""
    if alternative == "two-sided":
        return two_sided
    one_tail = two_sided - math.log(2)
    return one_tail if is_above_null == (alternative == "greater") else math.log1p(-math.exp(one_tail))


def _check_marker_direction(delta: DeltaMethod) -> list[Note]:
    """Return a note for each Youden index or cutoff whose index is larger with its populations swapped."""
    notes = []
    for symbol, value in zip(delta.function.symbols, delta.values, strict=True):
        if get_kind(symbol) not in ("youden", "cutoff") or not math.isfinite(value):
            continue
        differences = quantities.compute_cdf_differences(delta.populations, *symbol.populations)
        swapped = -differences.min()
        if swapped > differences.max() + _CDF_ROUNDOFF:
            first, second = (delta.populations.samples.labels[k] for k in symbol.populations)
            cause = (
                f"{symbol} takes high values to indicate {second}, but the values are lower in {second} than "
                f"in {first}. The other way round, the Youden index is {swapped:.3g}."
            )
            remedy = f"Swap the groups: {symbol.kind}[{second}, {first}]."
            notes.append(Note("reversed-marker", cause, remedy=remedy))
    return notes
