"""Error causes that report the correct maximum in another parameterisation.

They are equal proportions in place of rho, another parameter layout, another baseline, and a wrong sign or
factor. Each is tested by inverting it: the cause is reported if the corrected estimate is at the maximum.

Their estimate appears in three forms. `theta` is the user's argument, `table` is `theta` parsed into a row
for each population, and `estimate` measures it against the certified fit, `estimate.fit`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note
from drmcvx.verification.error_diagnosis.error_cause import ErrorCause, is_explained
from drmcvx.verification.layouts import ORDERS, ParameterTable, parse_parameters, reshape_to_rows
from drmcvx.verification.target import Estimate

MAX_CORRECTION_DISTANCE = 1.0
"""The DEL of a corrected estimate is evaluated only within this many standard errors of our estimate."""


class Correction(NamedTuple):
    """Their estimate in the paper's order, after inverting `error_cause`."""

    theta: np.ndarray
    error_cause: ErrorCause


def diagnose_conventions(
    estimate: Estimate, table: ParameterTable, theta: object, order: str
) -> list[ErrorCause]:
    """Return the parameterisation errors that explain `estimate`, given as `theta` in this `order`."""
    corrections = [
        *_iter_proportion_corrections(estimate, table),
        *_iter_layout_corrections(estimate, theta, order),
        *_iter_baseline_corrections(estimate, table),
        *_iter_factor_corrections(estimate, table),
    ]
    return [correction.error_cause for correction in corrections if _is_correct(correction.theta, estimate)]


def _is_correct(corrected: np.ndarray, estimate: Estimate) -> bool:
    """Return whether `corrected` removes almost all of the error of `estimate`."""
    target = estimate.target
    if not estimate.fit.separated:  # Separated samples have no maximiser to be near.
        is_near = target.compute_distance(corrected) <= MAX_CORRECTION_DISTANCE
        if not is_near:
            return False
    return is_explained(Estimate(target, corrected).error, estimate.error)


def _iter_proportion_corrections(estimate: Estimate, table: ParameterTable) -> Iterator[Correction]:
    """Yield the correction for proportions of 1 / (m + 1).

    The DEL holds rho_k and alpha_k only in the product rho_k exp(alpha_k). So other proportions leave every
    beta as it is, and move each alpha_k by log(n_k / n_0).
    """
    if table.offsets.any():  # That shift has been taken out of a logistic regression's intercepts already.
        return
    note = Note(
        "equal-shares",
        "Every beta is right, and each alpha_k is off by log(n_k / n_0). That happens when the DEL gives all "
        "the populations equal shares, or none, in place of rho_k = n_k / n.",
        remedy="Multiply exp(alpha_k + beta_k' q(x)) by rho_k inside the logarithm. If these numbers come "
        "from a logistic regression, subtract log(n_k / n_0) from each intercept.",
    )
    corrected = replace(table, offsets=estimate.fit.model.likelihood.log_proportions)
    yield Correction(corrected.theta, ErrorCause("equal shares in place of rho", note))


def _iter_other_layouts(estimate: Estimate, theta: object, order: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each other order in which `theta` can be parsed, with the resulting estimate."""
    for other_order in ORDERS:
        if other_order != order:
            try:
                yield other_order, parse_parameters(estimate.fit.model, theta, other_order).theta
            except DRMError:
                continue


def find_passing_order(estimate: Estimate, theta: object, order: str) -> str | None:
    """Return another order in which the same numbers would pass, if there is one."""
    for other_order, parsed_theta in _iter_other_layouts(estimate, theta, order):
        if Estimate(estimate.target, parsed_theta).ok:
            return other_order
    return None


def _iter_layout_corrections(estimate: Estimate, theta: object, order: str) -> Iterator[Correction]:
    """Yield the corrections for numbers that were laid out in another order than the user said."""
    table = parse_parameters(estimate.fit.model, theta, order)
    shifted = [candidate.theta for candidate in _iter_proportion_corrections(estimate, table)]
    for other_order, parsed_theta in _iter_other_layouts(estimate, theta, order):
        if any(np.array_equal(parsed_theta, candidate) for candidate in shifted):
            continue  # No entry changes its index, so this duplicates the correction for equal proportions.
        outcome = "pass" if Estimate(estimate.target, parsed_theta).ok else "nearly pass"
        note = Note(
            "other-order",
            f"The numbers are laid out in the order {other_order!r}, and were read in the order {order!r}.",
            remedy="Give " + format_option("order", other_order) + ".",
        )
        name = f"the layout, as the same numbers would {outcome} in the order {other_order!r}"
        yield Correction(parsed_theta, ErrorCause(name, note))


def _iter_baseline_corrections(estimate: Estimate, table: ParameterTable) -> Iterator[Correction]:
    """Yield, for each population as their baseline, the corrections for the likely orders of the others."""
    labels = estimate.fit.model.samples.labels
    identity = list(range(len(labels)))
    for baseline in identity:
        others = [k for k in identity if k != baseline]
        permutations = [[baseline, *others]]
        if not estimate.fit.separated and len(others) > 1:
            permutations.append([baseline, *_match_populations(estimate, table, baseline, others)])
        for populations in permutations:  # Their row j belongs to our population populations[j].
            if populations != identity:
                corrected = table.replace_rows(table.rows[np.argsort(populations)])
                yield Correction(
                    corrected.theta, _make_permutation_cause([labels[k] for k in populations], labels[0])
                )


def _match_populations(
    estimate: Estimate, table: ParameterTable, baseline: int, others: list[int]
) -> list[int]:
    """Return the population whose beta, measured from `baseline`, is most like each of their rows."""
    from scipy.optimize import linear_sum_assignment

    model = estimate.fit.model
    our_betas = np.vstack(
        [np.zeros(model.parameters.d), reshape_to_rows(estimate.fit.theta, len(others))[:, 1:]]
    )
    their_betas = table.rows[1:, 1:] - table.rows[0, 1:]
    # Compare in working coordinates, because the user's terms may have any units.
    their_working_betas = np.linalg.solve(model.coordinates.transform, their_betas.T).T
    our_working_betas = np.linalg.solve(
        model.coordinates.transform, (our_betas[others] - our_betas[baseline]).T
    ).T
    _, matches = linear_sum_assignment(np.abs(their_working_betas[:, None] - our_working_betas).sum(axis=2))
    return [others[j] for j in matches]


def _make_permutation_cause(their_labels: list[object], our_baseline: object) -> ErrorCause:
    """Return the error cause of a program that takes the populations in the order `their_labels`."""
    their_baseline = their_labels[0]
    their_order = (
        f"The estimate is right if the populations are taken in the order {format_list(their_labels)}."
    )
    if their_baseline == our_baseline:
        remedy = "Number the populations in the same way in both programs."
        return ErrorCause(
            "the populations in another order", Note("population-order", their_order, remedy=remedy)
        )
    note = Note(
        "other-baseline",
        f"{their_order} Its baseline is then {their_baseline}, where the model's is {our_baseline}.",
        remedy="Build the model with "
        + format_option("baseline", their_baseline)
        + ", and the rest in that order.",
    )
    return ErrorCause(f"another baseline ({their_baseline})", note)


def _iter_factor_corrections(estimate: Estimate, table: ParameterTable) -> Iterator[Correction]:
    """Yield the corrections for a factor of -1, 2 or 1/2 on all of theta, on a block, or on one term."""
    terms = estimate.fit.model.basis.terms
    blocks = {"every parameter": slice(None), "every alpha": slice(0, 1), "every beta": slice(1, None)}
    if len(terms) > 1:
        blocks |= {f"each beta for {term}": slice(j, j + 1) for j, term in enumerate(terms, start=1)}
    # For separated samples, doubling theta raises the DEL whatever the mistake was, and so proves nothing.
    factors = [-1.0] if estimate.fit.separated else [-1.0, 2.0, 0.5]
    for factor in factors:
        for block, columns in blocks.items():
            rows = table.rows.copy()
            rows[:, columns] /= factor
            yield Correction(table.replace_rows(rows).theta, _make_factor_cause(block, factor))


def _make_factor_cause(block: str, factor: float) -> ErrorCause:
    remedy = "The model is dF_k = exp(alpha_k + beta_k' q(x)) dF_0. Compare the program's exponent and basis."
    if factor < 0:
        cause = f"The estimate is right, except that {block} has the wrong sign."
        return ErrorCause("a flipped sign", Note("flipped-sign", cause, remedy=remedy))
    size = "twice" if factor > 1 else "half"
    cause = f"The estimate is right, except that {block} is {size} what it should be."
    return ErrorCause("a factor of 2", Note("factor-of-two", cause, remedy=remedy))
