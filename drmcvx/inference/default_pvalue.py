"""The p-value of a single test with a limiting distribution, and what replaces it by default.

For independent data and linear equalities on beta, the default DELR test takes the first row that applies:

    the null equates some populations, and the model misjudges their variance    their samples alone
    the basis is named, and every sample meets the paper's rule on size          chi-square
    the null equates all the populations                                         Bartlett, or permutation
    the Bartlett factor is near enough to 1                                      Bartlett
    the null equates some populations                                            their samples alone
    otherwise                                                                    the factor of "all equal"

The statistic and the fits are always those of the whole model, as in the paper.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference import bartlett, small_samples
from drmcvx.inference.asymptotic import calibrate_asymptotically, fit_for_method
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.pooling import get_scatter_matrices, is_pooling_valid
from drmcvx.inference.resampling.batches import select_quick_options
from drmcvx.inference.result import TestResult, append_notes
from drmcvx.inference.settings import Settings
from drmcvx.inference.subsets import Group, combine_group_pvalues, find_equal_groups, run_group_tests
from drmcvx.language.hypothesis import Hypothesis, parse_beta_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.utils.notes import Note

POOLED_FACTORS = (0.95, 1.3)  # Outside this range, some equal populations are tested on their samples alone.
MIN_FACTOR = 0.9  # Below this the expansion has failed. A factor that is too large is conservative.


def run_single_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of `null` with the whole basis of `model`, for a calibration in `LIMITS`."""
    if settings.calibration == "bartlett":
        bartlett.check_supported(model, null, alternative, settings.method)
    return calibrate_fits(fit_for_method(model, null, alternative, settings), settings)


def calibrate_fits(fits: NestedFits, settings: Settings) -> TestResult[FitRecord]:
    """Return the test that compares `fits`, for a calibration in `LIMITS`."""
    result = calibrate_asymptotically(fits, settings)
    model = fits.fit.model
    if settings.calibration == "bartlett":
        assert fits.null_fit is not None
        factor = bartlett.require_factor(fits.fit, fits.null_fit, result.df)
        return small_samples.apply_bartlett_factor(result, factor)
    is_linear = fits.null.is_affine and fits.fit.hypothesis.is_affine
    if not (settings.uses_default_calibration and is_linear) or model.samples.has_survey_design:
        return result

    groups = find_equal_groups(model.parameters, fits.null) if fits.fit.hypothesis.is_free else None
    is_partial = groups is not None and len(groups[0]) < len(model.samples)
    if groups and is_partial and not is_pooling_valid(get_scatter_matrices(fits.fit), groups):
        return _unpool_pvalue(result, groups, settings)
    sizes = np.array(model.samples.sizes)
    is_large = small_samples.meets_size_rule(sizes, result.df, len(model.basis))
    if settings.method != "delr" or (is_large and not model.basis.automatic):
        return result
    return _correct_pvalue(result, fits, groups, settings)


def _correct_pvalue(
    result: TestResult[FitRecord], fits: NestedFits, groups: Sequence[Group] | None, settings: Settings
) -> TestResult[FitRecord]:
    """Apply the last four rows of the table above."""
    model = fits.fit.model
    assert fits.null_fit is not None
    factor = math.nan
    if bartlett.find_unsupported_error(model, fits.null, fits.fit.hypothesis, settings.method) is None:
        factor = bartlett.compute_factor(fits.fit, fits.null_fit, result.df)
    if groups is None:
        if not factor >= MIN_FACTOR:
            factor = _compute_fallback_factor(model)
        if min(model.samples.sizes) < small_samples.MIN_SAMPLE_SIZE:
            factor += (factor - 1) ** 2  # An approximation to the next term, as no permutation is valid here.
        return small_samples.apply_bartlett_factor(result, factor)

    corrected = result if math.isnan(factor) else small_samples.apply_bartlett_factor(result, factor)
    if len(groups[0]) == len(model.samples):
        return small_samples.finish_equality_test(corrected, np.array([factor]), settings.rng)
    if POOLED_FACTORS[0] <= factor <= POOLED_FACTORS[1] and not _has_sparse_group(model, groups):
        return corrected
    return _unpool_pvalue(result, groups, settings)


def _compute_fallback_factor(model: Model) -> float:
    """Return the factor at equal populations, or 1 if that is larger. It needs no regular null fit."""
    likelihood = model.likelihood
    weights = np.ones(likelihood.n) if model.samples.weights is None else model.samples.weights
    excess = float(bartlett.compute_equality_excess(likelihood.points, weights, likelihood.sizes))
    return 1 + max(excess, 0.0) / model.parameters.size


def _has_sparse_group(model: Model, groups: Sequence[Group]) -> bool:
    samples = model.samples
    for group in groups:
        rows = np.concatenate(
            [np.arange(samples.bounds[index], samples.bounds[index + 1]) for index in group]
        )
        counts = None if samples.counts is None else samples.counts[rows]
        value_counts = small_samples.count_values(samples.pooled[rows], counts)
        if small_samples.is_sparse(np.take(samples.sizes, group), value_counts):
            return True
    return False


def _unpool_pvalue(
    result: TestResult[FitRecord], groups: Sequence[Group], settings: Settings
) -> TestResult[FitRecord]:
    """Return `result` with the p-value that the samples of `groups` give without the others."""
    group_results = run_group_tests(result.fit.model, groups, partial(_run_equality_test, settings=settings))
    note = Note(
        "unpooled-pvalue",
        "The p-value comes from the compared samples alone, because the model of all the samples does not "
        "give their variance accurately enough.",
    )
    return append_notes(combine_group_pvalues(small_samples.drop_size_note(result), group_results), [note])


def _run_equality_test(model: Model, settings: Settings) -> TestResult[FitRecord]:
    """Return the test that all the populations of `model` are equal, corrected at any sample size."""
    settings = replace(settings, options=select_quick_options(model, settings.options))
    fits = fit_for_method(model, parse_beta_hypothesis(None, model.parameters), None, settings)
    result = calibrate_asymptotically(fits, settings)
    if settings.method != "delr":
        return result
    return _correct_pvalue(result, fits, [range(len(model.samples))], settings)
