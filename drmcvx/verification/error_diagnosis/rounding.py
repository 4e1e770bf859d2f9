"""Diagnosis of a correct estimate that was printed with too few digits.

On a nearly collinear basis large terms cancel, so the last digits matter. Each printed number represents an
interval. The point of that box nearest to our estimate is found by bounded least squares, and then tested.
"""

from decimal import Decimal

import numpy as np

from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.layouts import ParameterTable, flatten_to_paper_order
from drmcvx.verification.target import Estimate

FULL_PRECISION_DIGITS = 13
"""Numbers with this many significant digits have not been rounded for printing."""

MIN_DIGITS = 2
"""Numbers with a single digit, such as 0 and 1, are more likely a starting point than an estimate."""


def diagnose_rounding(estimate: Estimate, table: ParameterTable) -> list[ErrorCause]:
    """Return the rounding cause if the values in `table` could have been correct before rounding."""
    half_widths = _compute_rounding_bounds(table.rows)
    if half_widths is None or estimate.fit.separated:
        return []
    from scipy.optimize import lsq_linear

    # Their theta is measured from the first row, so the rounding of that row adds to all the others.
    box = flatten_to_paper_order(half_widths[1:] + half_widths[0])
    target = estimate.target
    box_edges = estimate.fit.model.coordinates.to_working(np.diag(box)).reshape(len(box), -1)
    required_step = estimate.fit.solution.state.theta - estimate.state.theta
    coefficients = lsq_linear(
        target.standardise(box_edges), target.standardise(required_step), (-1, 1), "bvls"
    ).x
    unrounded = Estimate(target, estimate.theta + coefficients * box)
    if not is_explained(unrounded.error, estimate.error):
        return []
    note = Note(
        "few-digits",
        "The numbers have so few digits that rounding alone could account for the difference.",
        remedy="Print the estimate to 17 significant digits, and check again.",
    )
    return [ErrorCause("rounding to few digits", note)]


def _compute_rounding_bounds(rows: np.ndarray) -> np.ndarray | None:
    """Return half a unit in the last place of each number, or None if they do not look rounded.

    They may have a fixed number of decimals or of significant digits. Trailing zeros are lost in a float, so
    both are read from the longest number, and each entry gets the coarser of the two.
    """
    printed = [Decimal(repr(value)).normalize() for value in rows.ravel().tolist() if value != 0]
    digit_count = max((len(number.as_tuple().digits) for number in printed), default=0)
    if not MIN_DIGITS <= digit_count < FULL_PRECISION_DIGITS:
        return None
    last_decimal = min(int(number.as_tuple().exponent) for number in printed)
    with np.errstate(divide="ignore"):
        last_significant = np.floor(np.log10(np.abs(rows))) - digit_count + 1
    half_widths = 10.0 ** np.maximum(last_significant, last_decimal) / 2
    if not rows[0].any():  # They gave no row for the baseline, so its zeros are exact.
        half_widths[0] = 0.0
    return half_widths
