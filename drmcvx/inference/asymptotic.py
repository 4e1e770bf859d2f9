"""Asymptotic tests: fit both hypotheses, compute the statistic, and evaluate its null distribution."""

import math

from drmcvx.estimation import diagnostics
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.summary import format_fit_hypothesis
from drmcvx.inference.diagnostics import check_sample_sizes
from drmcvx.inference.nested import (
    NestedFits,
    check_nested,
    fit_for_wald_test,
    fit_nested_models,
    has_quantities,
)
from drmcvx.inference.null_distribution import NullDistribution, get_null_distribution
from drmcvx.inference.rao_scott import compute_covariance_shortfall
from drmcvx.inference.result import TestResult, append_notes
from drmcvx.inference.settings import Settings, get_default_calibration
from drmcvx.inference.statistics import (
    compute_robust_score_statistic,
    compute_score_statistic,
    compute_wald_statistic,
)
from drmcvx.language.formulas import HypothesisText
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note


def run_asymptotic_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of `null`, with the asymptotic or Rao-Scott calibration. It emits no warnings."""
    return calibrate_asymptotically(fit_for_method(model, null, alternative, settings), settings)


def calibrate_asymptotically(fits: NestedFits, settings: Settings) -> TestResult[FitRecord]:
    """Return the test that compares these `fits`, with the asymptotic or Rao-Scott calibration."""
    calibration = settings.calibration or get_default_calibration(fits.fit.model)
    robust = calibration == "rao-scott"
    statistic = compute_statistic(fits, settings.method, robust=robust)
    corrected = settings.calibration is None or settings.calibration_is_default
    distribution = get_null_distribution(
        fits, robust=robust, method=settings.method, rng=settings.rng, corrected=corrected
    )
    if distribution.correction is not None:
        calibration = "small-sample"
    result = make_test_result(fits, statistic, distribution, method=settings.method, calibration=calibration)

    if robust and settings.method == "wald":
        result = append_notes(result, diagnostics.check_wald_cluster_count(fits.fit.model.samples))
    if has_quantities(fits.null, fits.fit.hypothesis):
        return result
    return append_notes(result, check_sample_sizes(result, fits))


def fit_for_method(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> NestedFits:
    """Check that the method supports the hypotheses, and return the fits that it needs."""
    method = settings.method
    check_method(method, null, alternative)
    check_nested(model, null, alternative)
    if method == "wald":
        return fit_for_wald_test(model, null, settings.options)
    return fit_nested_models(model, null, alternative, settings.options)


def check_method(method: str, null: Hypothesis, alternative: Hypothesis | None) -> None:
    """Raise `DRMError` for a Wald or score test of hypotheses that only the likelihood ratio can test."""
    if method != "delr" and has_quantities(null, alternative):
        raise DRMError(
            f"The {method} test is for hypotheses in beta.",
            remedy="For means, CDFs and quantiles use "
            + format_option("method", "delr")
            + ", or "
            + make_dual_message("fit.estimate", "the estimate command")
            + " for a Wald test.",
        )
    if method != "delr" and (alternative is not None or null.has_inequalities):
        raise DRMError(
            f"The {method} test is for an equality null against the free model.",
            remedy="Use " + format_option("method", "delr") + ".",
        )


def compute_statistic(fits: NestedFits, method: str, *, robust: bool = False) -> float:
    """Return the statistic from which the p-value comes. DELR is the same, `robust` or not."""
    if method == "wald":
        return compute_wald_statistic(fits.fit, fits.null, robust=robust)
    if method == "score":
        assert fits.null_fit is not None
        if not robust:
            return compute_score_statistic(fits.null_fit)
        influence = fits.constraints.influence
        return compute_robust_score_statistic(
            fits.null_fit,
            influence,
            influence.compute_robust_covariance() + compute_covariance_shortfall(fits),
        )
    return fits.calibrated_statistic


def make_test_result(
    fits: NestedFits, statistic: float, distribution: NullDistribution, *, method: str, calibration: str
) -> TestResult[FitRecord]:
    """Return the result of referring `statistic` to `distribution`."""
    if method == "score" and fits.bound is not None:
        raise DRMError(
            "The optimum under the nonlinear null is not proved to be global, and at a better one the score "
            "statistic could have any value.",
            remedy="Raise "
            + format_option("max_boxes")
            + ", or use "
            + format_option("method", "delr")
            + ".",
        )
    log_pvalue = distribution.compute_log_tail(statistic)
    bounds = fits.statistic_bounds if method == "delr" else None
    # The p-value may use a bound, but the statistic of the best feasible fit is reported.
    reported_statistic = fits.statistic if method == "delr" else statistic
    if bounds is not None and fits.null_fit is None:
        reported_statistic = math.nan
    alternative = format_fit_hypothesis(fits.fit)
    if fits.infeasible_alternative is not None:
        alternative = HypothesisText(fits.infeasible_alternative, fits.fit.model.parameters)
    return TestResult(
        statistic=reported_statistic,
        df=distribution.df,
        log_pvalue=log_pvalue,
        pvalue=math.exp(log_pvalue),
        method=method,
        calibration=calibration,
        null=HypothesisText(fits.null, fits.fit.model.parameters),
        alternative=alternative,
        fit=fits.fit,
        null_fit=fits.null_fit,
        weights=distribution.weights,
        pvalue_se=distribution.compute_monte_carlo_error(statistic),
        design_effects=distribution.effects,
        statistic_bounds=bounds,
        _notes=tuple(_describe_null(fits, distribution)),
        _distribution_name=distribution.name,
    )


def describe_inequalities(null: Hypothesis) -> list[Note]:
    """Return the note on how the p-value treats the inequalities of `null`, if it has any."""
    if not null.has_inequalities:
        return []
    cause = (
        "The p-value is computed as if every inequality of the null held with equality (the least "
        "favourable case). If some do not, it is conservative: it errs on the large side."
    )
    return [Note("least-favourable", cause)]


def _describe_null(fits: NestedFits, distribution: NullDistribution) -> list[Note]:
    null = fits.null
    notes = [] if fits.missing_fit_note is None else [fits.missing_fit_note]
    notes += describe_inequalities(null)
    if (
        distribution.df < null.df
        and fits.fit.hypothesis.is_free
        and distribution.weights is None
        and fits.missing_fit_note is None
    ):
        cause = (
            f"With this basis and these data, the null's {null.df} equations have rank {distribution.df}: "
            "the rest follow from those, and add no degrees of freedom."
        )
        notes.append(Note("reduced-rank", cause))
    return notes
