"""Means, quantiles and linear functions of them, with the library's default confidence intervals.

Each estimate is computed once, so a sentence and a table that show the same quantity show the same numbers.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy

from drmcvx.language.quantities import Quantity, make_quantity
from drmcvx.model import analysis_of
from drmcvx.report.analysis import Analysis
from drmcvx.report.rounding import IntervalEstimate, count_recorded_decimals
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.notes import Note
from drmcvx.utils.progress import show_progress

RANGE_FRACTION = 0.01
"""An estimate without an interval is rounded as if its margin were this fraction of the data's range."""


class Estimates:
    """The estimates of an `analysis`. Populations are given by index.

    Attributes
    ----------
    notes : list of Note
        The notes on the intervals that have been computed so far, without those on the whole fit.
    """

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.fit = analysis.fit
        self.samples = analysis.samples
        self.options = analysis.options
        self.notes: list[Note] = []
        self._cache: dict[sympy.Expr, IntervalEstimate] = {}
        self._recorded_decimals = count_recorded_decimals(self.samples.pooled)
        self._default_margin = RANGE_FRACTION * float(np.ptp(self.samples.pooled))

    @property
    def has_means(self) -> bool:
        """Whether the means are identified scalars. Censored data do not identify them."""
        return self.analysis.is_scalar and not self.samples.censoring.has_limits

    @cached_property
    def means(self) -> dict[int, IntervalEstimate]:
        """The mean of each population. It is empty unless `has_means`."""
        indices = range(len(self.samples) if self.has_means else 0)
        return {k: self.estimate_function(self.make_symbol(k)) for k in show_progress(indices, "means")}

    @cached_property
    def quantiles(self) -> dict[float, dict[int, IntervalEstimate]]:
        """The requested quantiles, by increasing probability and then by population."""
        quantiles: dict[float, dict[int, IntervalEstimate]] = {}
        if self.analysis.is_scalar:
            for p, k in show_progress(self.analysis.quantile_requests, "quantiles"):
                quantiles.setdefault(p, {})[k] = self._estimate_quantile(k, p)
        return quantiles

    def list_shared_probabilities(self, first: int, second: int) -> list[float]:
        """Return the probabilities at which the quantiles of both populations are requested."""
        return [p for p, by_index in self.quantiles.items() if first in by_index and second in by_index]

    def make_symbol(self, index: int, p: float | None = None) -> Quantity:
        """Return the symbol for the mean of a population or, given `p`, for its `p` quantile."""
        return make_quantity(self.samples.labels, "mean" if p is None else "quantile", [index], p)

    def estimate_difference(self, first: int, second: int, p: float | None = None) -> IntervalEstimate:
        """Return the mean or the `p` quantile of population `second`, minus that of population `first`."""
        return self.estimate_function(self.make_symbol(second, p) - self.make_symbol(first, p))

    def estimate_function(self, function: sympy.Expr) -> IntervalEstimate:
        """Return a linear function of quantities and beta, with the interval of `DRM.profile_interval`."""
        if function not in self._cache:
            self._cache[function] = self._compute_profile_interval(function)
        return self._cache[function]

    def estimate_nonlinear_function(self, function: sympy.Expr) -> IntervalEstimate:
        """Return a nonlinear function of beta, with the interval of `Fit.estimate`."""
        try:
            with suppress_warnings():
                result = self.fit.estimate(function, confidence=self.options.two_sided_confidence)
        except DRMError as error:
            self._record_error(function, error)
            return IntervalEstimate(math.nan)
        self._record_notes(result.notes)
        return IntervalEstimate(result.estimate, result.low, result.high)

    def _compute_profile_interval(self, function: sympy.Expr) -> IntervalEstimate:
        terms = function.as_coefficients_dict()
        value = sum(
            float(coefficient) * self.evaluate_symbol(symbol) for symbol, coefficient in terms.items()
        )
        kinds = {symbol.kind if isinstance(symbol, Quantity) else "beta" for symbol in terms}
        is_on_data_grid = kinds == {"quantile"} and all(factor.is_integer for factor in terms.values())
        estimate = IntervalEstimate(
            value,
            default_margin=self._default_margin if kinds <= {"mean", "quantile"} else math.nan,
            recorded_decimals=self._recorded_decimals if is_on_data_grid else math.inf,
        )
        if not math.isfinite(value):
            return estimate
        try:
            with suppress_warnings():
                interval = self.analysis.model.profile_interval(
                    function, self.options.two_sided_confidence, engine=self.options.engine
                )
        except DRMError as error:
            self._record_error(function, error)
            return estimate
        self._record_notes(interval.notes)
        return estimate._replace(low=interval.low, high=interval.high)

    def evaluate_symbol(self, symbol: sympy.Symbol) -> float:
        """Return the fitted value of a quantity or of an entry of beta."""
        labels = self.samples.labels
        if not isinstance(symbol, Quantity):
            slot = analysis_of(self.analysis.model).parameters.symbol_indices[symbol]
            return float(np.concatenate([self.fit.beta[label] for label in labels[1:]])[slot])
        arguments = [] if symbol.argument is None else [symbol.argument]
        method = getattr(self.fit, symbol.kind)  # Fit.mean, Fit.cdf or Fit.quantile.
        return float(method(labels[symbol.populations[0]], *arguments))

    def _estimate_quantile(self, index: int, p: float) -> IntervalEstimate:
        """Return a quantile with the interval or the tolerance limit of `Fit.quantiles`."""
        options = self.options
        symbol = self.make_symbol(index, p)
        estimate = IntervalEstimate(
            self.evaluate_symbol(symbol),
            default_margin=self._default_margin,
            recorded_decimals=self._recorded_decimals,
        )
        if math.isnan(estimate.value):  # It lies in a censored range.
            return estimate
        try:
            with suppress_warnings():
                table = self.fit.quantiles(
                    {self.samples.labels[index]: p},
                    confidence=options.confidence,
                    side=options.side,
                    interval=options.interval,
                )
        except DRMError as error:
            self._record_error(symbol, error)
            return estimate
        self._record_notes(table.notes)
        return estimate._replace(low=float(table.low[0]), high=float(table.high[0]))

    def _record_notes(self, notes: Iterable[Note]) -> None:
        self.notes += [note for note in notes if note not in self.fit.notes]

    def _record_error(self, function: sympy.Expr, error: DRMError) -> None:
        cause = f"There is no interval for {function}. " + error.cause
        self.notes.append(Note("no-interval", cause, remedy=error.remedy))


def is_bounded(estimate: IntervalEstimate, side: str = "both") -> bool:
    """Return whether no end that `side` requests is infinite."""
    is_open_below = side != "upper" and math.isinf(estimate.low)
    is_open_above = side != "lower" and math.isinf(estimate.high)
    return not (is_open_below or is_open_above)
