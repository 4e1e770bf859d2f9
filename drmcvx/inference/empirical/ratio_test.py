"""The empirical likelihood ratio test of a hypothesis on means, CDF values or quantiles."""

import math

from drmcvx.estimation.empirical_fit import fit_empirical_distributions
from drmcvx.estimation.empirical_fitting import (
    describe_infeasibility,
    make_fit,
    maximize_under_constraints,
)
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.asymptotic import check_method, describe_inequalities
from drmcvx.inference.diagnostics import check_design_ignored
from drmcvx.inference.empirical.bootstrap import bootstrap_test
from drmcvx.inference.empirical.calibration import Calibration
from drmcvx.inference.nested import check_nested
from drmcvx.inference.null_distribution import NullDistribution
from drmcvx.inference.resampling.calibration import check_resampling
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import Settings
from drmcvx.language.formulas import HypothesisText
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model


def run_empirical_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of `null`. `settings` has its defaults filled in. The caller issues the warnings."""
    options = settings.options
    check_method(settings.method, null, alternative)
    check_nested(model, null, alternative)
    if settings.calibration == "bootstrap":
        check_resampling(model, null, alternative, "bootstrap", settings.n_resamples or 0)
    calibration = Calibration(
        model, null.linear_constraints, None if alternative is None else alternative.linear_constraints
    )

    null_maximum = maximize_under_constraints(model, null.linear_constraints, options)
    null_fit = make_fit(model, null, null_maximum)
    fit = fit_empirical_distributions(model)
    ratio = null_maximum.statistic
    if alternative is not None:
        maximum = maximize_under_constraints(model, alternative.linear_constraints, options)
        fit = make_fit(model, alternative, maximum) or fit
        ratio = 0.0 if maximum.statistic >= ratio else ratio - maximum.statistic

    is_asymptotic = settings.calibration == "asymptotic" and not settings.calibration_is_default
    distribution = calibration.make_null_distribution(is_asymptotic=is_asymptotic, rng=settings.rng)
    statistic = (
        ratio if is_asymptotic else calibration.compute_statistic(null.linear_constraints, options, ratio)
    )
    log_pvalue = distribution.compute_log_tail(statistic)
    notes = [] if null_fit is not None else [describe_infeasibility(model, null)]
    if is_asymptotic:
        notes += check_design_ignored(model.samples)
    name = distribution.name if is_asymptotic else _name_distribution(calibration, distribution, statistic)
    is_robust = settings.calibration == "rao-scott"
    result: TestResult[FitRecord] = TestResult(
        statistic=ratio,
        df=distribution.df,
        log_pvalue=log_pvalue,
        pvalue=math.exp(log_pvalue),
        method="delr",
        calibration="asymptotic" if is_asymptotic else "rao-scott" if is_robust else "small-sample",
        null=HypothesisText(null, model.parameters),
        alternative=None if alternative is None else HypothesisText(alternative, model.parameters),
        fit=fit,
        null_fit=null_fit,
        weights=distribution.weights,
        pvalue_se=distribution.compute_monte_carlo_error(statistic),
        design_effects=calibration.design_effects if is_robust else None,
        _notes=(*notes, *describe_inequalities(null)),
        _distribution_name=name,
    )
    if settings.calibration == "bootstrap":
        return bootstrap_test(result, null, null_maximum.ranges, settings)
    return result


def _name_distribution(calibration: Calibration, distribution: NullDistribution, statistic: float) -> str:
    if calibration.is_exact:
        return "exact binomial" if distribution.correction is None else "binomial, with the effective size"
    return f"{distribution.name}, from the calibrated statistic {statistic:.6g}"
