"""The result of `DRM.profile_interval`.

A likelihood interval holds the values of a function that the DELR test does not reject. profile.py computes
its endpoints, and this module stores and formats them.
"""

from collections.abc import Sequence

from drmcvx.estimation.populations.confidence_limits import format_interval_name
from drmcvx.estimation.summary import make_expression_field
from drmcvx.utils.formatting import (
    Description,
    Field,
    Result,
    count_significant_digits,
    format_number,
    make_attribute_fields,
    make_display_field,
)
from drmcvx.utils.notes import Note


class Interval(tuple[float, float], Result):
    """A likelihood interval. It is the pair ``(low, high)``, and also has the estimate and notes.

    Attributes
    ----------
    low, high : float
        The ends. One of them is infinite for a one-sided limit.
    estimate : float
        The estimate at the free fit. It is infinite if the samples are separated that way, and NaN for a
        quantile in a censored range.
    expression, confidence, side
        The arguments of the call. `side` is "both", or "lower" or "upper" for a one-sided limit.
    notes : tuple of Note
        The diagnostics of this interval.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> model = DRM({"a": range(100), "b": range(20, 120)}, basis="x")
    >>> interval = model.profile_interval("mean[b] - mean[a]")
    >>> low, high = interval
    >>> round(low), round(interval.estimate), round(high)
    (12, 20, 28)
    """

    expression: str
    estimate: float
    confidence: float
    side: str
    notes: tuple[Note, ...]
    _data_fields: Sequence[Field]

    def __new__(cls, ends: Sequence[float], **values: object) -> Interval:
        """Make the pair from its `ends`. The keywords `values` become the attributes declared above."""
        interval = super().__new__(cls, ends)
        vars(interval).update(values)
        return interval

    __repr__ = tuple.__repr__  # Print as a plain pair. `summary` shows the other attributes.

    @property
    def low(self) -> float:
        """The lower end."""
        return self[0]

    @property
    def high(self) -> float:
        """The upper end."""
        return self[1]

    def _describe(self) -> Description:
        # The width determines the number of digits displayed.
        width = self.high - self.low if self.side == "both" else abs(self._finite_end - self.estimate)

        def format_end(value: float) -> str:
            return format_number(value, count_significant_digits(value, width))

        ends = (
            f"{format_end(self.low)} to {format_end(self.high)}"
            if self.side == "both"
            else format_end(self._finite_end)
        )
        fields = [
            make_expression_field("expression", self.expression, "Of"),
            *self._data_fields,
            Field("estimate", self.estimate, "Estimate", format_end(self.estimate)),
            make_display_field(format_interval_name(self.confidence, self.side), ends),
            *make_attribute_fields(self, "confidence", "side", "low", "high"),
        ]
        return Description("Likelihood interval", fields, notes=self.notes)

    @property
    def _finite_end(self) -> float:
        return self.low if self.side == "lower" else self.high
