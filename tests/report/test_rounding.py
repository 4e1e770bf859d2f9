import math
from decimal import ROUND_CEILING, ROUND_FLOOR

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drmcvx.report.rounding import IntervalEstimate, format_number
from drmcvx.report.wording import format_pvalue


def parse_number(text):
    return float(text.replace(",", "").replace("\N{MINUS SIGN}", "-"))


@given(st.floats(-1e30, 1e30), st.integers(-20, 20))
def test_format_number_rounds_in_the_requested_direction(value, decimals):
    below = parse_number(format_number(value, decimals, rounding=ROUND_FLOOR))
    above = parse_number(format_number(value, decimals, rounding=ROUND_CEILING))
    assert below <= value <= above
    assert below <= parse_number(format_number(value, decimals)) <= above
    assert above - below <= 1.01 * 10.0**-decimals + 2 * math.ulp(value)


@given(st.floats(1e-4, 1), st.sampled_from([0.01, 0.05, 0.1]))
def test_format_pvalue_does_not_cross_the_level(pvalue, level):
    displayed = float(format_pvalue(pvalue, level).removeprefix("p = "))
    assert (displayed <= level) == (pvalue <= level)


@given(st.floats(0.01, 1e4), st.floats(0.01, 10), st.floats(0.01, 1e3), st.integers(-12, 12))
def test_estimate_keeps_two_digits_and_stays_in_its_interval(value, lower_arm, upper_arm, exponent):
    scale = 10.0**exponent
    estimate = IntervalEstimate(value * scale, (value - lower_arm) * scale, (value + upper_arm) * scale)
    displayed = parse_number(estimate.format_value())
    low, high = map(parse_number, estimate.format_interval().split(" to "))
    assert displayed == pytest.approx(estimate.value, rel=0.05, abs=0)
    assert low < displayed < high


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [
        (IntervalEstimate(0.3412, 0.05, 44.0), ("0.34", "0.05 to 44.00")),
        (IntervalEstimate(112_292.0, 104_000.0, 121_000.0), ("112,300", "104,000 to 121,000")),
        (IntervalEstimate(3675.0, 3000.0, 4500.0), ("3,675", "3,000 to 4,500")),
        (
            IntervalEstimate(1e6 + 0.312, 1e6 + 0.2, 1e6 + 0.4),
            ("1,000,000.31", "1,000,000.20 to 1,000,000.40"),
        ),
        (IntervalEstimate(1e-17, -0.5, 0.5), ("0.0", "−0.5 to 0.5")),
        (IntervalEstimate(9.0, 0.004, 18.0), ("9.0", "0.004 to 18.0")),
        (IntervalEstimate(10.63, 4.0, math.inf, recorded_decimals=2), ("10.63", "at least 4.00")),
        (IntervalEstimate(3.0, 3.0, 3.0, recorded_decimals=0), ("3", "3 to 3")),
        (IntervalEstimate(0.0), ("0.0", None)),
    ],
)
def test_estimate_precision(estimate, expected):
    assert (estimate.format_value(), estimate.format_interval()) == expected
