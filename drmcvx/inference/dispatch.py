"""Dispatch of one hypothesis test to the requested calibration."""

from drmcvx.estimation.empirical_fitting import uses_empirical_likelihood
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.combined import check_automatic_terms, run_automatic_test
from drmcvx.inference.default_pvalue import run_single_test
from drmcvx.inference.diagnostics import check_asymptotic_assumptions
from drmcvx.inference.empirical.ratio_test import run_empirical_test
from drmcvx.inference.nested import has_quantities
from drmcvx.inference.resampling.calibration import run_resampling_test
from drmcvx.inference.result import TestResult, append_notes
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS, Settings
from drmcvx.inference.subsets import find_equal_groups
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import emit_warnings


def run_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of `null` against `alternative`, or against the free model if that is None."""
    result = compute_test(model, null, alternative, settings)
    emit_warnings(result._notes)
    return result


def compute_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the result of `run_test`, without emitting its warnings."""
    settings = settings.with_defaults(model)
    if settings.calibration in ("bartlett", "permutation") and has_quantities(null, alternative):
        raise DRMError(
            f"The {settings.calibration} calibration is for hypotheses in F or beta.",
            remedy="For means, CDFs and quantiles use "
            + format_option("calibration", "bootstrap")
            + ", or leave it out.",
        )
    if uses_empirical_likelihood(model, null.linear_constraints):
        return run_empirical_test(model, null, alternative, settings)
    is_automatic = model.basis.automatic and alternative is None
    if is_automatic and (groups := find_equal_groups(model.parameters, null)):
        result = run_automatic_test(model, null, groups, settings)
    elif settings.calibration in ASYMPTOTIC_CALIBRATIONS:
        result = run_single_test(model, null, alternative, settings)
    else:
        result = run_resampling_test(model, null, alternative, settings)
    if settings.calibration in ASYMPTOTIC_CALIBRATIONS:
        result = append_notes(result, check_asymptotic_assumptions(result))
    result = append_notes(result, check_automatic_terms(model, null, alternative))
    return result
