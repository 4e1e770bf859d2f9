"""The likelihood interval and test for an expression of `Fit.estimate`, where it has them.

It has them if it is a monotone function of a *core*, which is one of these:

* a linear function of beta, means and CDF values;
* one quantile, or the difference of two;
* the ratio of two means. Its test of the value t is that of ``numerator - t * denominator == 0``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from scipy import optimize

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations import confidence_limits
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.inference.dispatch import run_test
from drmcvx.inference.profile import profile_interval
from drmcvx.inference.profile_scores import convert_to_score
from drmcvx.inference.settings import Settings
from drmcvx.inference.smooth_function import get_kind
from drmcvx.language.hypothesis import extract_linear_row, make_linear_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.parameters import Parameters
from drmcvx.language.quantities import find_quantities
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.notes import Note

MAX_SEARCH_WORK = 5_000
"""The limit on pairs times distinct values for default likelihood intervals of differences of quantiles.

Under a named basis each pair takes one to five seconds, and the studentized method takes milliseconds.
"""

MIN_PAIR_WORK = 500
"""A pair costs at least as much as this many distinct values."""

_RATIO_TOLERANCE = 1e-7
"""The tolerance of an end of a ratio, relative to the width of its bracket."""

_RATIO_OFFSETS = 1.5 ** np.arange(1, 29)
"""The distances from the estimate, in standard errors, at which an end of a ratio may be bracketed."""

_MAX_RATIO_FACTOR = 1e7
"""An end that is smaller or larger than the estimate by more than this factor is 0 or infinite."""


class _Transform(NamedTuple):
    """A strictly monotone function, with its inverse. `sign` is 1 if it increases and -1 if it decreases."""

    apply: Callable[[float], float]
    invert: Callable[[float], float]
    sign: int = 1


@dataclass(frozen=True)
class LikelihoodFunction:
    """The `transforms`, outermost first, of the core ``numerator / denominator``."""

    numerator: sympy.Expr
    denominator: sympy.Expr = sympy.S.One
    transforms: tuple[_Transform, ...] = ()

    @property
    def is_quantile_difference(self) -> bool:
        """Whether the core is the difference of two quantiles."""
        return [each.kind for each in find_quantities(self.numerator)] == ["quantile", "quantile"]

    @property
    def _is_increasing(self) -> bool:
        return math.prod(transform.sign for transform in self.transforms) > 0

    def find_interval(
        self, fit: FitRecord, populations: Populations, confidence: float, side: str
    ) -> tuple[tuple[float, float], list[Note]]:
        """Return (low, high) and the notes on them, with the engine of the free `fit`."""
        core_side = side if self._is_increasing else {"lower": "upper", "upper": "lower"}.get(side, side)
        notes: list[Note] = []
        with suppress_warnings():
            if self.denominator == 1:
                interval = profile_interval(
                    fit.model, self.numerator, confidence, core_side, get_options(fit)
                )
                ends = [interval.low, interval.high]
                notes = [note for note in interval.notes if note not in fit.notes]
            else:
                search = _RatioSearch(fit, populations, self.numerator, self.denominator)
                ends = search.find_ends(confidence, core_side)
        with np.errstate(all="ignore"):
            for transform in reversed(self.transforms):
                ends = [float(transform.apply(end)) for end in ends[:: transform.sign]]
        low = -math.inf if side == "upper" else ends[0]
        high = math.inf if side == "lower" else ends[1]
        return (low, high), notes

    def run_test(
        self, fit: FitRecord, populations: Populations, null: float, alternative: str = "two-sided"
    ) -> tuple[float, float]:
        """Return the statistic and the log p-value of the default test that the function equals `null`."""
        value = null
        with np.errstate(all="ignore"):
            for transform in self.transforms:
                value = float(transform.invert(value))
        if not math.isfinite(value):
            raise DRMError(
                make_dual_message("null", "--against") + f" is outside the range of the function; got {null}."
            )

        sign = 0
        if alternative != "two-sided":
            sign = 1 if (alternative == "greater") == self._is_increasing else -1
            if self.denominator != 1 and _get_mean(populations, self.denominator) < 0:
                sign = -sign
        return _run_linear_test(fit, self.numerator - value * self.denominator, sign)


class _RatioSearch:
    """Finds the ratios t around the estimate at which the test of ``numerator == t * denominator`` accepts.

    If the denominator may be zero, the accepted set is unbounded, and may be two rays (Fieller 1954). If the
    denominator's values have one sign, its mean has that sign too, so only the ray with the estimate is kept.
    """

    def __init__(
        self, fit: FitRecord, populations: Populations, numerator: sympy.Expr, denominator: sympy.Expr
    ) -> None:
        self.fit = fit
        self.numerator = numerator
        self.denominator = denominator
        samples = populations.samples
        numerator_values, denominator_values = (
            samples.pooled[slice(*samples.bounds[k : k + 2])]
            for k in (*numerator.populations, *denominator.populations)
        )
        self.denominator_sign = _get_common_sign(denominator_values)
        self.ratio_sign = _get_common_sign(numerator_values) * self.denominator_sign

        denominator_mean = _get_mean(populations, denominator)
        self.estimate = _get_mean(populations, numerator) / denominator_mean
        # This standard error only scales the search, so it ignores the basis and the design.
        terms = (numerator_values / denominator_mean, self.estimate * denominator_values / denominator_mean)
        self.standard_error = math.sqrt(sum(term.var() / len(term) for term in terms)) or 1.0

    def find_ends(self, confidence: float, side: str) -> list[float]:
        """Return [low, high]. With `side` "lower" or "upper", the other end is infinite."""
        critical_score = confidence_limits.compute_critical_value(confidence, side)
        if self.denominator_sign == 0 and self._compute_score(self.denominator) <= critical_score:
            return [-math.inf, math.inf]
        low = -math.inf if side == "upper" else self._find_end(-1, critical_score)
        high = math.inf if side == "lower" else self._find_end(1, critical_score)
        return [low, high]

    def _compute_score(self, expression: sympy.Expr) -> float:
        return convert_to_score(_run_linear_test(self.fit, expression)[1])

    def _find_end(self, sign: int, critical_score: float) -> float:
        """Return the upper end if `sign` is 1. With a negative `critical_score` it is below the estimate."""
        if critical_score < 0:
            return self._find_end(-sign, -critical_score)

        @cache
        def compute_excess(t: float) -> float:
            if t == self.estimate:
                return -critical_score
            return self._compute_score(self.numerator - t * self.denominator) - critical_score

        inner = self.estimate
        for outer in self._make_candidates(sign):
            if compute_excess(outer) > 0:
                tolerance = _RATIO_TOLERANCE * abs(outer - inner)
                return float(optimize.brentq(compute_excess, inner, outer, xtol=tolerance))
            inner = outer
        return 0.0 if sign == -self.ratio_sign else sign * math.inf

    def _make_candidates(self, sign: int) -> list[float]:
        """Return the ratios to test on the side `sign` of the estimate, nearest first."""
        offsets = sign * self.standard_error * _RATIO_OFFSETS
        if self.ratio_sign * self.estimate > 0:  # The log scale treats a ratio and its reciprocal alike.
            log_factors = offsets / self.estimate
            log_factors = log_factors[np.abs(log_factors) < math.log(_MAX_RATIO_FACTOR)]
            return [self.estimate * math.exp(log_factor) for log_factor in log_factors]
        if sign == -self.ratio_sign:
            return []
        candidates = (self.estimate + offsets).tolist()
        if sign * self.estimate < 0:
            # A step could skip the rejected ratios between two rays, so one candidate is next to zero. At
            # zero itself the denominator drops out of the hypothesis, and the p-value is discontinuous.
            candidates.append(self.estimate / _MAX_RATIO_FACTOR)
        return sorted(candidates, reverse=sign < 0)


def _get_common_sign(values: np.ndarray) -> int:
    """Return 1 if no value is negative, otherwise -1 if none is positive, and otherwise 0."""
    if values.min() >= 0:
        return 1
    return -1 if values.max() <= 0 else 0


def _run_linear_test(fit: FitRecord, expression: sympy.Expr, sign: int = 0) -> tuple[float, float]:
    """Return the statistic and the log p-value of the default test of ``expression == 0``.

    The alternative is ``sign * expression > 0``, or two-sided if `sign` is 0.
    """
    quantities = tuple(find_quantities(expression))
    row = extract_linear_row(expression, f"{expression} == 0", fit.model.parameters, quantities)
    assert row is not None
    no_rows = ConstraintRows.make_empty(row.matrix.shape[1])
    one_sided = None
    if sign:
        inequality = ConstraintRows(sign * row.matrix, sign * row.rhs, (f"{sign * expression} >= 0",))
        one_sided = make_linear_hypothesis(
            inequality.names[0], MomentConstraints(quantities, no_rows, inequality)
        )
    equality = make_linear_hypothesis(row.names[0], MomentConstraints(quantities, row, no_rows))
    with suppress_warnings():
        result = run_test(fit.model, equality, one_sided, Settings(options=get_options(fit)))
    return result.statistic, result.log_pvalue


def is_search_slow(populations: Populations, pair_count: int = 1) -> bool:
    """Return whether `pair_count` differences of quantiles default to the studentized method, for speed."""
    work = pair_count * max(len(populations.atoms.values), MIN_PAIR_WORK)
    return not populations.fit.model.basis.automatic and work > MAX_SEARCH_WORK


def get_options(fit: FitRecord) -> Options:
    """Return the solver options of further fits. A fit reports the default engine as "conic"."""
    return Options(fit.engine if fit.engine in ("newton", "conic-full") else None)


def _get_mean(populations: Populations, symbol: sympy.Expr) -> float:
    return float(populations.mean(populations.samples.labels[symbol.populations[0]]))


def match_likelihood_function(formula: sympy.Expr, parameters: Parameters) -> LikelihoodFunction | None:
    """Return `formula` as a monotone function of a core, or None if it does not have that form."""
    if formula.has(sympy.I, sympy.zoo, sympy.nan):
        return None
    # With exact coefficients, dividing by the largest one leaves exactly 1, so the loop ends.
    formula = formula.xreplace({number: sympy.Rational(number) for number in formula.atoms(sympy.Float)})
    transforms = []
    while outer := _split_outer_function(formula):
        transform, formula = outer
        transforms.append(transform)
    numerator, denominator = formula.as_numer_denom()
    if all(part.is_Symbol and get_kind(part) == "mean" for part in (numerator, denominator)):
        return LikelihoodFunction(numerator, denominator, tuple(transforms))
    if _is_linear_core(formula, parameters):
        return LikelihoodFunction(formula, transforms=tuple(transforms))
    return None


def _is_linear_core(formula: sympy.Expr, parameters: Parameters) -> bool:
    kinds = {get_kind(symbol) for symbol in formula.free_symbols}
    row = extract_linear_row(formula, "", parameters, find_quantities(formula))
    if row is None or not np.isfinite([*row.matrix[0], *row.rhs]).all():
        return False
    if kinds == {"quantile"}:
        return sorted(row.matrix[row.matrix != 0].tolist()) in ([1], [-1, 1])
    return kinds <= {"beta", "mean", "cdf"}


def _split_outer_function(formula: sympy.Expr) -> tuple[_Transform, sympy.Expr] | None:
    """Return (g, inner) with ``formula == g(inner)``, if the outermost operation g is strictly monotone."""
    symbols = formula.free_symbols
    constant, inner = formula.as_independent(*symbols, as_Add=True)
    if constant != 0:
        shift = float(constant)
        return _Transform(lambda t: t + shift, lambda y: y - shift), inner

    constant, inner = formula.as_independent(*symbols, as_Add=False)
    if formula.is_Add:  # sympy distributes a constant factor over a sum.
        constant = max(abs(term.as_independent(*symbols, as_Add=False)[0]) for term in formula.args)
        inner = sympy.Add(*(term / constant for term in formula.args))
    if inner != formula:
        factor = float(constant)
        return _Transform(lambda t: t * factor, lambda y: y / factor, 1 if factor > 0 else -1), inner

    formula = sympy.logcombine(formula, force=True)
    if formula.func is sympy.exp:
        return _Transform(np.exp, np.log), formula.args[0]
    if formula.func is sympy.log and len(formula.args) == 1:
        return _Transform(lambda t: np.log(max(t, 0.0)), np.exp), formula.args[0]
    if formula.is_Pow and formula.exp == sympy.S.Half:
        square_root = _Transform(lambda t: math.sqrt(max(t, 0.0)), lambda y: y**2 if y >= 0 else math.nan)
        return square_root, formula.base
    return None
