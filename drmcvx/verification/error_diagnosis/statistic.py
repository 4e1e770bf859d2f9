"""Diagnosis of a reported statistic. Each error cause predicts one value, and is reported if it matches."""

import math
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.solving.options import Options
from drmcvx.utils.formatting import truncate_text
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.constraints import (
    OMITTED_CONSTRAINT_REMEDY,
    list_constraint_names,
    select_constraints,
    try_fit,
)
from drmcvx.verification.error_diagnosis.diagnosis import deduplicate_by_kind
from drmcvx.verification.error_diagnosis.error_cause import MAX_RESIDUAL_FRACTION, ErrorCause
from drmcvx.verification.target import Target

MAX_REFITS = 12
"""Omitting a constraint costs one fit, so at most this many omissions are tested."""

MAX_RELATIVE_ROUNDING = 0.05
"""Rounding to two or more significant digits changes a number by at most this fraction."""

DEFINITION_REMEDY = "Compute it as 2 * (maximum of the DEL - its maximum under the null)."


class _Prediction(NamedTuple):
    """The `statistic` that a program with this `error_cause` would report."""

    statistic: float
    error_cause: ErrorCause


def diagnose_statistic(
    reported: float, expected: float, target: Target, free_fit: FitRecord, options: Options
) -> list[ErrorCause]:
    """Return the error causes that explain why `reported` differs from the `expected` statistic."""
    error = abs(reported - expected)
    tolerance = 2 * target.atol + _compute_rounding_bound(reported)
    if error <= tolerance:
        cause = "The statistic is right to the few digits that it has."
        note = Note("few-digits", cause, remedy="Print it with more digits, and check again.")
        return [ErrorCause("rounding to few digits", note)]

    def find_matches(predictions: Iterator[_Prediction]) -> list[ErrorCause]:
        max_residual = min(tolerance, MAX_RESIDUAL_FRACTION * error)
        return deduplicate_by_kind(
            prediction.error_cause
            for prediction in predictions
            if abs(reported - prediction.statistic) <= max_residual
        )

    error_causes = find_matches(_iter_formula_predictions(expected, target.fit, free_fit))
    if not error_causes and reported < expected:  # Fewer constraints can only lower the statistic.
        error_causes = find_matches(_iter_relaxed_predictions(target.fit, free_fit, options))
    return error_causes


def _compute_rounding_bound(reported: float) -> float:
    """Return half a unit in the last decimal of `reported`, or 0 if it has too few significant digits."""
    last_decimal = min(int(Decimal(repr(reported)).normalize().as_tuple().exponent), 0)
    half_unit = 10.0**last_decimal / 2
    return half_unit if half_unit <= MAX_RELATIVE_ROUNDING * abs(reported) else 0.0


def _iter_formula_predictions(expected: float, fit: FitRecord, free_fit: FitRecord) -> Iterator[_Prediction]:
    """Yield the predictions that need no further fit."""
    note = Note("factor-of-two", "The statistic is half of what it should be.", remedy=DEFINITION_REMEDY)
    yield _Prediction(expected / 2, ErrorCause("a missing factor of 2", note))
    note = Note("factor-of-two", "The statistic is twice what it should be.", remedy=DEFINITION_REMEDY)
    yield _Prediction(expected * 2, ErrorCause("a doubled factor of 2", note))
    note = Note(
        "flipped-sign", "The statistic has the right size and the wrong sign.", remedy=DEFINITION_REMEDY
    )
    yield _Prediction(-expected, ErrorCause("a flipped sign", note))

    if fit.hypothesis.is_free or fit.hypothesis.equalities.matrix.shape[0] == fit.model.parameters.size:
        # Equal proportions add a constant to the maximum. It cancels unless the null's is taken to be 0.
        likelihood = fit.model.likelihood
        constant = (
            likelihood.total_weight * math.log(likelihood.population_count) - likelihood.saturated_loglik
        )
        note = Note(
            "equal-shares",
            "The statistic is twice the maximum of a DEL that gives all the populations equal shares.",
            remedy="Use the shares rho_k = n_k / n.",
        )
        yield _Prediction(expected + 2 * constant, ErrorCause("equal shares in place of rho", note))

    if not fit.hypothesis.is_free:
        note = Note(
            "other-hypothesis",
            "The statistic is the one for the equality of all the populations, not for this hypothesis.",
            remedy="Subtract the maximum of the DEL under the null, or leave out "
            + make_dual_message("the hypothesis", "--null", "--null")
            + " here.",
        )
        yield _Prediction(2 * free_fit.loglik, ErrorCause("another hypothesis", note))

    for optimum in fit.solution.other_optima:
        note = Note(
            "local-optimum",
            "The statistic belongs to a local maximum under the null, and the DEL is higher elsewhere on it.",
            remedy="Start the program from several points, and keep the best.",
        )
        yield _Prediction(2 * (free_fit.loglik - optimum.loglik), ErrorCause("a worse local optimum", note))


def _iter_relaxed_predictions(fit: FitRecord, free_fit: FitRecord, options: Options) -> Iterator[_Prediction]:
    """Yield the statistic with no constraint at all, and then without each stated constraint in turn."""
    hypothesis = fit.hypothesis
    if hypothesis.is_free:
        return

    def make_prediction(omitted: str, statistic: float) -> _Prediction:
        cause = f"The statistic is the one for the hypothesis without {truncate_text(omitted)}."
        note = Note("constraint-left-out", cause, remedy=OMITTED_CONSTRAINT_REMEDY)
        return _Prediction(statistic, ErrorCause("a constraint left out", note))

    yield make_prediction("any constraint", 0.0)
    names = list_constraint_names(hypothesis)
    omissions = {name: np.array([other_name != name for other_name in names]) for name in names}
    for i, name in enumerate(names):
        if names.count(name) > 1:
            entry = names[: i + 1].count(name)
            omissions[f"equation {entry} of {name}"] = np.arange(len(names)) != i
    for omitted, mask in list(omissions.items())[:MAX_REFITS]:
        relaxed_fit = try_fit(fit.model, partial(select_constraints, hypothesis, mask), options)
        if relaxed_fit is not None:
            yield make_prediction(omitted, 2 * (free_fit.loglik - relaxed_fit.loglik))
