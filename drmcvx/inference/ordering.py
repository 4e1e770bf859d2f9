"""Tests against an alternative with inequalities, such as ``mean[b] >= mean[a]``.

The default null is the alternative's boundary, here ``mean[b] == mean[a]``. With one inequality, data that
violate it then give a statistic of 0 and a p-value of 1.

With several inequalities, or with a null that states more than the boundary, the null can be false while the
data violate the alternative too. The test cannot detect that, since both of its fits satisfy the
alternative. So a rejection is followed by a test of the alternative itself, as a null.
"""

import re

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.dispatch import run_test
from drmcvx.inference.result import SUMMARY_LEVEL, TestResult
from drmcvx.inference.settings import Settings
from drmcvx.language.hypothesis import Hypothesis, make_linear_hypothesis, parse_hypothesis
from drmcvx.language.linear import ConstraintRows
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.parameters import Parameters
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.formatting import format_pvalue, truncate_text
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, make_warning

_SUBSCRIPT_OR_INEQUALITY = re.compile(r"(\[[^\]]*\])|[<>]=?")
"""A subscript is matched first, because a label may hold such a sign."""


def get_default_null(alternative: Hypothesis | None, parameters: Parameters) -> Hypothesis:
    """Return `alternative` with each linear inequality as an equality, or "all equal" if it has none."""
    if alternative is None or not len(alternative.linear_constraints.inequalities):
        return parse_hypothesis(None, parameters)
    statement = alternative.linear_constraints
    rows = statement.rows
    try:
        boundary = MomentConstraints.from_rows(
            statement.quantities, rows, ConstraintRows.make_empty(rows.matrix.shape[1])
        )
    except DRMError:
        raise DRMError(
            f"The inequalities of the alternative {truncate_text(alternative.text)!r} cannot all hold with "
            "equality, so it has no boundary to serve as the null.",
            remedy="Give " + format_option("alternative") + " one side at a time.",
        ) from None
    text = _SUBSCRIPT_OR_INEQUALITY.sub(lambda match: match[1] or "==", alternative.text)
    return make_linear_hypothesis(text, boundary).with_declared_constraints(alternative.declared_constraints)


def check_alternative(
    model: Model, result: TestResult[FitRecord], alternative: Hypothesis, settings: Settings
) -> list[Note]:
    """Return a warning if `result` rejects its null, and the data reject `alternative` too."""
    if not alternative.has_inequalities or result.pvalue > SUMMARY_LEVEL or result.df == 1:
        return []
    try:
        with suppress_warnings():
            reverse = run_test(model, alternative, None, settings)
    except DRMError:  # Samples that are separated within the alternative have no chi-bar-square weights.
        return []
    if reverse.pvalue > SUMMARY_LEVEL:
        return []
    cause = (
        f"The data reject the null, but they also contradict the alternative, "
        f"{truncate_text(alternative.text)}: tested as a null, "
        f"it has p = {format_pvalue(reverse.pvalue, reverse.log_pvalue)}."
    )
    remedy = "Test each of its inequalities alone, without " + format_option("null") + "."
    return [make_warning("contradicted-alternative", cause, remedy=remedy)]
