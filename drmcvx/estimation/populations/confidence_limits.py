"""Critical values and minimum sample sizes for two-sided intervals and one-sided limits."""

import math

from scipy import special

from drmcvx.utils.validation import check_choice, check_probability

SIDES = ("both", "lower", "upper")

_SIDE_NAMES = {"both": "interval", "lower": "lower limit", "upper": "upper limit"}


def format_interval_name(confidence: float, side: str, method: str = "") -> str:
    """Return the display name of an interval.

    >>> format_interval_name(0.95, "both"), format_interval_name(0.75, "lower", "Wald")
    ('95% interval', '75% Wald lower limit')
    """
    return " ".join(filter(None, [f"{100 * confidence:.10g}%", method, _SIDE_NAMES[side]]))


def get_error_rate(confidence: float, side: str) -> float:
    """Return the probability with which one finite end may miss the true value."""
    check_choice("side", side, SIDES)
    error_rate = 1 - check_probability("confidence", confidence)
    return error_rate / 2 if side == "both" else error_rate


def compute_critical_value(confidence: float, side: str, residual_df: float = math.inf) -> float:
    """Return the distance of an endpoint from the estimate in standard errors, by the normal or t quantile.

    It is negative for a one-sided limit with a confidence under one half, which lies on the far side.

    >>> round(compute_critical_value(0.95, "both"), 3), round(compute_critical_value(0.95, "lower"), 3)
    (1.96, 1.645)
    """
    tail = get_error_rate(confidence, side)
    if residual_df == math.inf:
        return -float(special.ndtri(tail))
    return -float(special.stdtrit(residual_df, tail))


def compute_min_sample_size(p: float, confidence: float, side: str) -> int:
    """Return the fewest independent observations that can bound the p quantile with this `confidence`.

    This is Wilks' rule. All n observations lie above the quantile with probability (1 - p)^n, and below it
    with probability p^n. Then no limit within their range covers it.

    >>> compute_min_sample_size(0.05, 0.75, "lower"), compute_min_sample_size(0.05, 0.95, "both")
    (28, 59)
    """

    def is_sufficient(n: int) -> bool:
        error_rate = 0.0
        if side != "upper":
            error_rate += math.exp(n * math.log1p(-p))
        if side != "lower":
            error_rate += p**n
        return error_rate <= (1 - confidence) * (1 + 1e-12)  # An exact tie, as in 0.5^2 = 0.25, is enough.

    insufficient_size = 0
    sufficient_size = 1
    while not is_sufficient(sufficient_size) and sufficient_size < MAX_SAMPLE_SIZE:
        sufficient_size *= 2
    while sufficient_size - insufficient_size > 1:
        middle = (insufficient_size + sufficient_size) // 2
        if is_sufficient(middle):
            sufficient_size = middle
        else:
            insufficient_size = middle
    return sufficient_size


MAX_SAMPLE_SIZE = 2**60
"""The upper limit of the search for a sample size."""
