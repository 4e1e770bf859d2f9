"""Zeros and censored values, which are those at or beyond a limit of detection."""

import math
from dataclasses import dataclass

import numpy as np

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_flag, format_value, is_finite_number


@dataclass(frozen=True)
class Censoring:
    """Which values the basis is not applied to. It is false if there are none.

    Attributes
    ----------
    zeros : bool
        Whether zero has a mass of its own in each population.
    below, above : float or None
        The limits of detection. A value at or beyond a limit is censored: the fit uses only the fact that
        it lies there.
    """

    zeros: bool = False
    below: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        check_flag("zeros", self.zeros)
        for name, limit in (("censor_below", self.below), ("censor_above", self.above)):
            if limit is not None and not is_finite_number(limit):
                raise DRMError(
                    format_option(name) + f" must be one finite number, not {format_value(limit)}.",
                    remedy=(
                        "Where rows have different limits, give the one that censors the most. The "
                        "analysis is then still valid."
                    ),
                )
        low, high = self.limits
        if low >= high:
            raise DRMError(
                format_option("censor_below")
                + f" ({low:g}) must be less than "
                + format_option("censor_above")
                + f" ({high:g})."
            )
        if self.zeros and not low < 0 < high:
            raise DRMError(
                "Zero lies in the censored range, so zeros cannot be told apart.",
                remedy="Leave out " + format_option("zeros") + ".",
            )

    def __bool__(self) -> bool:
        return bool(self.zeros) or self.has_limits

    @property
    def has_limits(self) -> bool:
        """Whether there is a limit of detection on either side."""
        return self.below is not None or self.above is not None

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper limit, with an infinity where there is none."""
        low = -math.inf if self.below is None else self.below
        high = math.inf if self.above is None else self.above
        return low, high

    def indicators(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return the basis terms that censoring adds, by name, at `x`. Each is true where `x` is observed."""
        terms = {}
        if self.zeros:
            terms["x != 0"] = x != 0
        if self.below is not None:
            terms[f"x > {self.below:.15g}"] = x > self.below
        if self.above is not None:
            terms[f"x < {self.above:.15g}"] = x < self.above
        return terms

    def is_observed(self, x: np.ndarray) -> np.ndarray:
        """Return s(x), which is true where an observation is neither censored nor a point mass at zero."""
        is_observed = np.ones(len(x), dtype=bool)
        for indicator in self.indicators(x).values():
            is_observed &= indicator
        return is_observed

    def select_applicable(self, x: np.ndarray) -> Censoring:
        """Return this censoring without the parts that apply to no value of `x`."""
        low, high = self.limits
        return Censoring(
            zeros=bool(self.zeros) and not x.all(),
            below=None if self.below is None or x.min() > low else float(low),
            above=None if self.above is None or x.max() < high else float(high),
        )
