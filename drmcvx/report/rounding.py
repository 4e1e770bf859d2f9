"""Rounding and formatting of numbers. An estimate's precision depends on its own interval only."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import NamedTuple

import numpy as np

MARGIN_LEADING_DIGIT = 4
"""A margin of error gets two significant digits if its leading digit is less than this, and otherwise one."""

MIN_SIGNIFICANT_DIGITS = 2
"""An estimate has at least this many, however wide its interval is. An interval's end has at least one."""

MAX_EXTRA_DECIMALS = 3
"""A number whose first digit is more decimals than this beyond its margin's is shown as zero."""

EXACT_DIGITS = 4
"""This many digits of an integer part or of an observation are never rounded: 3,680 for 3,675 looks wrong."""

MAX_PADDING_ZEROS = 9
"""A number that needs more zeros than this, before or after the decimal point, gets an exponent."""

MAX_RECORDED_DECIMALS = 6

EXACT_CONTEXT = Context(prec=1000)
"""Enough digits to round any float to any number of decimals."""


class IntervalEstimate(NamedTuple):
    """An estimate with its confidence interval. A missing number is NaN, and an unbounded end is infinite.

    Attributes
    ----------
    default_margin : float
        The margin of error that sets the precision if the interval gives none.
    recorded_decimals : float
        For a quantile, the decimals of the data, since it is one of the observations.
    """

    value: float
    low: float = math.nan
    high: float = math.nan
    default_margin: float = math.nan
    recorded_decimals: float = math.inf

    def excludes(self, value: float) -> bool:
        """Return whether there is an interval and `value` is outside it."""
        return value < self.low or value > self.high

    def format_value(self, *, signed: bool = False) -> str:
        """Return the estimate, to the precision that its interval justifies.

        >>> IntervalEstimate(0.3412, 0.29, 0.41).format_value(), IntervalEstimate(44.2, 31, 62).format_value()
        ('0.34', '44')
        """
        return format_number(self.value, self._count_value_decimals(), signed=signed)

    def format_interval(self, *, signed: bool = False) -> str | None:
        """Return the interval, or None if it has no finite end.

        A single finite end is rounded outwards, because it may be used as a design limit.

        >>> IntervalEstimate(9.2, 0.04, 17.3).format_interval(signed=True)
        '+0.04 to +17.3'
        >>> IntervalEstimate(92.0, 49.9, math.inf).format_interval()
        'at least 49'
        """
        # The ends match the estimate's decimals, unless those are many only because it is near zero.
        min_decimals = min(self._count_value_decimals(), self._count_margin_decimals() + 1)

        def format_end(end: float, rounding: str = ROUND_HALF_EVEN) -> str:
            decimals = max(self._count_decimals(end, 1), min_decimals)
            return format_number(end, decimals, rounding=rounding, signed=signed)

        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"{format_end(self.low)} to {format_end(self.high)}"
        if math.isfinite(self.low):
            return f"at least {format_end(self.low, ROUND_FLOOR)}"
        if math.isfinite(self.high):
            return f"at most {format_end(self.high, ROUND_CEILING)}"
        return None

    def _count_margin_decimals(self) -> int:
        """Return the decimals that the shorter arm of the interval justifies. -2 means whole hundreds."""
        margins = (abs(self.value - self.low), abs(self.high - self.value))
        margin = min((margin for margin in margins if 0 < margin < math.inf), default=self.default_margin)
        if not margin > 0:
            margin = abs(self.value) / 10 or 1.0
        return count_significant_decimals(margin / MARGIN_LEADING_DIGIT, 1)

    def _count_value_decimals(self) -> int:
        return self._count_decimals(self.value, MIN_SIGNIFICANT_DIGITS)

    def _count_decimals(self, number: float, significant_digits: int) -> int:
        """Return the decimals for the estimate or one of its ends, with at least `significant_digits`."""
        decimals = self._count_margin_decimals()
        if number != 0 and count_significant_decimals(number, 1) <= decimals + MAX_EXTRA_DECIMALS:
            exact_decimals = count_significant_decimals(number, EXACT_DIGITS)
            if math.isinf(self.recorded_decimals):
                exact_decimals = min(exact_decimals, 0)
            decimals = max(decimals, count_significant_decimals(number, significant_digits), exact_decimals)
        return int(min(decimals, self.recorded_decimals))


def count_significant_decimals(number: float, significant_digits: int) -> int:
    """Return the decimals at which a nonzero `number` has that many `significant_digits`."""
    return significant_digits - 1 - math.floor(math.log10(abs(number)))


def count_recorded_decimals(values: np.ndarray) -> float:
    """Return the number of decimals to which `values` were recorded, or infinity if they are not rounded.

    >>> count_recorded_decimals(np.array([4.17, 5.5]))
    2
    """
    for decimals in range(MAX_RECORDED_DECIMALS + 1):
        if (np.round(values, decimals) == values).all():
            return decimals
    return math.inf


def format_number(
    value: float, decimals: int, *, rounding: str = ROUND_HALF_EVEN, signed: bool = False
) -> str:
    """Return a finite `value` with that many `decimals`. `rounding` is a mode of the module `decimal`.

    >>> format_number(112_292.4, -2), format_number(4.179, 2, rounding="ROUND_FLOOR", signed=True)
    ('112,300', '+4.17')
    """
    unit = Decimal(1).scaleb(-decimals)
    number = Decimal(repr(float(value))).quantize(unit, rounding=rounding, context=EXACT_CONTEXT)
    if number.is_zero():
        number = number.copy_abs()
    is_positional = decimals >= -MAX_PADDING_ZEROS and number.adjusted() >= -MAX_PADDING_ZEROS
    if number.is_zero() and not is_positional:
        return "0"
    sign = "+" if signed and number > 0 else ""
    text = f"{number:,f}" if is_positional else f"{number:e}"
    return sign + text.replace("-", "\N{MINUS SIGN}")


def format_constant(value: float) -> str:
    """Return a number that the user gave, with all its digits.

    >>> format_constant(4500.0), format_constant(0.1 + 0.2)
    ('4,500', '0.3')
    """
    return f"{value + 0.0:,.12g}".replace("-", "\N{MINUS SIGN}")


def format_proportion(proportion: float, decimals: int = 0) -> str:
    """Return a percentage, which is 0% or 100% only if `proportion` is exactly 0 or 1.

    >>> format_proportion(0.432), format_proportion(0.001), format_proportion(0.9999, 1), format_proportion(0)
    ('43%', '<1%', '>99.9%', '0%')
    """
    percentage = round(100 * proportion, decimals)
    unit = 10.0**-decimals
    if percentage == 0 and proportion > 0:
        return f"<{unit:.{decimals}f}%"
    if percentage == 100 and proportion < 1:
        return f">{100 - unit:.{decimals}f}%"
    return f"{percentage:.{decimals}f}%"
