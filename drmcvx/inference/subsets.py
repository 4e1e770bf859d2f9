"""Tests of a null that equates some populations, computed from those populations' samples alone.

Such a test is valid whatever the other samples are. A null such as F[a] == F[b]; F[c] == F[d] has several
groups of equal populations. Each group is tested alone, and the p-values are combined by Fisher's method or,
if clusters make the groups dependent, by Bonferroni's.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.result import TestResult, replace_pvalue
from drmcvx.language.basis import Basis
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.indicators import get_declared_basis
from drmcvx.language.parameters import Parameters
from drmcvx.likelihood.model import Model
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note

type Group = Sequence[int]
"""The indices of populations that a null makes equal."""


def equates_all(parameters: Parameters, null: Hypothesis) -> bool:
    """Return whether `null`, however written, says that all the populations are equal."""
    return null.is_affine and null.df == parameters.size and not null.equalities.rhs.any()


def find_equal_groups(parameters: Parameters, null: Hypothesis) -> list[Group] | None:
    """Return the groups of populations that `null` equates, or None if it says anything else."""
    if equates_all(parameters, null):
        return [range(parameters.m + 1)]
    classes = find_equivalence_classes(parameters, null)
    if classes is None or null.is_free:
        return None
    return [np.flatnonzero(classes == first).tolist() for first in np.flatnonzero(np.bincount(classes) > 1)]


def select_samples(samples: Samples, group: Group, *, censored: bool = True) -> Samples:
    """Return the samples of `group`, without their zeros and limits unless `censored`.

    If a stratum is left with one cluster, the strata are dropped, which can only overstate a variance.
    """
    changes = {} if censored else {"censoring": None}
    if samples.strata is not None:
        with suppress(DRMError):
            return samples.take(group, **changes)
    return samples.take(group, strata=None, **changes)


def make_subset_model(model: Model, group: Group) -> tuple[Model, list[Note]] | None:
    """Return the model of the samples of `group`, and a note if it lacks some terms of a named basis.

    Return None if the basis is constant on those samples, which then show no difference.
    """
    basis = model.basis
    with suppress(DRMError):
        return build_model(select_samples(model.samples, group), get_declared_basis(basis)), []

    samples = select_samples(model.samples, group, censored=False)
    if basis.automatic:  # Zeros and censored values become ties, since too few other values remain.
        return (build_model(samples, get_declared_basis(basis)), []) if np.ptp(samples.pooled) else None

    # Some term is constant or collinear on these samples. Keep each one that adds to those before it.
    kept_indices: list[int] = []
    subset_model = None
    for index in range(len(basis)):
        with suppress(DRMError):
            subset_model = Model(samples, partial(_evaluate_terms, basis, [*kept_indices, index]))
            kept_indices.append(index)
    if subset_model is None:
        return None
    omitted = format_list(term for index, term in enumerate(basis.terms) if index not in kept_indices)
    cause = f"The test leaves out {omitted}, which on these samples adds nothing to the basis."
    return subset_model, [Note("terms-left-out", cause)]


def _evaluate_terms(basis: Basis, indices: Sequence[int], x: np.ndarray) -> np.ndarray:
    return basis(x)[:, indices]


def run_group_tests(
    model: Model, groups: Sequence[Group], run_equality_test: Callable[[Model], TestResult[FitRecord]]
) -> list[TestResult[FitRecord]]:
    """Return the test of each group on its own samples. A group on which the basis is constant has none."""
    results = []
    for subset_model, notes in filter(None, (make_subset_model(model, group) for group in groups)):
        result = run_equality_test(subset_model)
        results.append(replace(result, _notes=(*result._notes, *notes)))
    return results


def combine_group_pvalues(
    overall: TestResult[FitRecord], results: Sequence[TestResult[FitRecord]]
) -> TestResult[FitRecord]:
    """Return `overall` with the p-value that the groups' `results` give together."""
    if not results:
        return replace_pvalue(overall, overall.calibration, 0.0, "the samples compared do not vary")
    first = results[0]
    if len(results) == 1:
        names = ("pvalue_se", "n_resamples", "n_separated", "n_failed")
        fields = {name: getattr(first, name) for name in names}
        description = f"{format_list(first.labels)} alone: {first._distribution_name}"
        return replace_pvalue(overall, first.calibration, first.log_pvalue, description, **fields)

    log_pvalues = [result.log_pvalue for result in results]
    if overall.fit.model.samples.spanning:
        rule = "Bonferroni"
        log_pvalue = min(min(log_pvalues) + math.log(len(results)), 0.0)
    else:
        rule = "Fisher"
        log_pvalue = compute_chi_square_logsf(-2 * math.fsum(log_pvalues), 2 * len(results))
    calibration = min(results, key=lambda result: result.log_pvalue).calibration
    description = f"{len(results)} groups tested alone, combined by {rule}'s method"
    return replace_pvalue(overall, calibration, log_pvalue, description)
