"""The p-value of a null that needs probability beyond every observation.

The empirical likelihood has mass only on observed values. So such a null has a likelihood of zero and an
infinite statistic, and yet it may well be true: the largest of 28 observations lies below the 95% quantile in
a quarter of all samples. Its p-value is the probability, under the null, that the tail is empty:

    (1 - mass)^n,

where `mass` is what the null puts beyond the data. With clusters or weights, n is the number of independent
observations that the sample is worth for so rare an event, by working_model.py.

A constraint on several quantities needs only one of their tails, so their probabilities add. Of several
constraints the smallest probability is taken, and multiplied by their number (Bonferroni).
"""

from typing import NamedTuple

import numpy as np

from drmcvx.inference.working_model import get_working_model
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.model import Model


class _Term(NamedTuple):
    """One term of the constraint ``sum(coefficient * quantity) >= rhs``."""

    coefficient: float
    quantity: Quantity


def compute_empty_tail_log_pvalue(model: Model, statement: MomentConstraints) -> float | None:
    """Return the log p-value if `statement` puts a quantile or a CDF value beyond the data, or else None."""
    log_probabilities = []
    constraint_count = 0
    rows = statement.rows
    for index, (row, rhs) in enumerate(zip(rows.matrix, rows.rhs, strict=True)):
        coefficients = row[statement.size :]
        columns = np.flatnonzero(coefficients)
        if row[: statement.size].any() or any(statement.quantities[j].kind == "mean" for j in columns):
            continue
        constraint_count += 1
        for sign in (1, -1) if index < len(statement.equalities) else (1,):
            terms = [_Term(sign * coefficients[j], statement.quantities[j]) for j in columns]
            if masses := _get_required_tail_masses(model.samples.pooled, terms, sign * rhs):
                log_probabilities.append(_compute_log_probability(model, masses))
    if not log_probabilities:
        return None
    return min(min(log_probabilities) + float(np.log(constraint_count)), 0.0)


def _get_required_tail_masses(x: np.ndarray, terms: list[_Term], rhs: float) -> dict[Quantity, float]:
    """Return masses beyond the range of `x`, one of which the constraint needs. It may need none."""
    lowest = x.min()
    highest = x.max()
    if terms[0].quantity.kind == "quantile":
        attainable = sum(coefficient * (highest if coefficient > 0 else lowest) for coefficient, _ in terms)
        if attainable >= rhs:
            return {}
        return {
            quantity: 1 - _get_argument(quantity) if coefficient > 0 else _get_argument(quantity)
            for coefficient, quantity in terms
        }

    # A CDF value is 0 below the data and 1 above them. Within them it is free to lie anywhere in between.
    attainable = 0.0
    tail_terms = []
    for coefficient, quantity in terms:
        argument = _get_argument(quantity)
        if coefficient > 0 and argument < lowest:
            tail_terms.append(_Term(coefficient, quantity))
        elif coefficient < 0 and argument >= highest:
            tail_terms.append(_Term(-coefficient, quantity))
            attainable += coefficient
        else:
            attainable += max(coefficient, 0.0)
    if attainable >= rhs or not tail_terms:
        return {}
    mass = (rhs - attainable) / sum(coefficient for coefficient, _ in tail_terms)
    return {quantity: mass for _, quantity in tail_terms}


def _get_argument(quantity: Quantity) -> float:
    """Return the level of a quantile, or the point of a CDF value."""
    assert quantity.argument is not None
    return quantity.argument


def _compute_log_probability(model: Model, masses: dict[Quantity, float]) -> float:
    """Return the logarithm of the sum of the probabilities that each tail holds no observation."""
    log_probability = -np.inf
    for quantity, mass in masses.items():
        if mass < 1:
            size = get_working_model(model).effective_size(quantity.populations[0], mass)
            log_probability = np.logaddexp(log_probability, size * np.log1p(-mass))
    return float(log_probability)
