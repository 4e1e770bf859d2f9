"""The automatic basis's test of equality, which combines the tests of its degrees.

The test of degree D alone spends most of its degrees of freedom on differences in shape, and so has little
power against a plain shift. The test of degree 1 has no power against anything else. So every degree from 1
to D is tested, the p-value of degree j is multiplied by sqrt(j), and the smallest product is referred to its
own distribution. With those factors a plain shift, the commonest difference, is detected with about the same
power for every D.

    calibration                      the p-value of a degree            the distribution of the minimum
    asymptotic, bartlett, rao-scott  that calibration's                 `utils/distributions/min_pvalue.py`
    bootstrap, permutation           chi-square, after a correction     that of the resamples

By default, small or separated samples get the permutation p-value of `resampling/small_permutation.py`.

The result has the statistic and the degrees of freedom of the highest degree, and the fits of the model.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference import bartlett
from drmcvx.inference.asymptotic import run_asymptotic_test
from drmcvx.inference.degrees import (
    Tier,
    append_tier_tests,
    compute_divisor,
    get_lower_degree_models,
    make_all_equal_hypothesis,
    make_degree_test,
    make_tiers,
    run_degree_tests,
)
from drmcvx.inference.difference import classify_difference
from drmcvx.inference.resampling.calibration import (
    PreparedTest,
    complete_resampling_test,
    prepare_resampling_test,
)
from drmcvx.inference.resampling.monte_carlo import Resampler, allocate_outcomes
from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.inference.resampling.small_permutation import make_points
from drmcvx.inference.result import DegreeTest, TestResult, replace_pvalue
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS, Settings
from drmcvx.inference.small_samples import apply_bartlett_factor, finish_equality_test
from drmcvx.inference.subsets import Group, combine_group_pvalues, run_group_tests
from drmcvx.language.automatic_basis import get_degree
from drmcvx.language.formulas import HypothesisText
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.dual import Likelihood
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.suprema import compute_equality_statistics
from drmcvx.utils.distributions.min_pvalue import (
    compute_log_min_pvalue,
    compute_min_pvalue_logcdf,
    compute_penalty,
)
from drmcvx.utils.formatting import format_count, format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note


def check_automatic_terms(model: Model, null: Hypothesis, alternative: Hypothesis | None) -> list[Note]:
    """Return a note if a hypothesis constrains individual coefficients of the automatic basis."""
    hypotheses = [null] if alternative is None else [null, alternative]
    if not model.basis.automatic or all(
        _constrains_whole_vectors(model, hypothesis) for hypothesis in hypotheses
    ):
        return []
    note = Note(
        "automatic-terms",
        f"The hypothesis is about coefficients of the automatic basis, which here is {model.basis}. Their "
        "meaning changes with its degree and with the pooled data.",
        remedy="Name the terms with " + format_option("basis") + ", or state it in means, CDFs or quantiles.",
    )
    return [note]


def _constrains_whole_vectors(model: Model, hypothesis: Hypothesis) -> bool:
    """Return whether the part on beta relates whole vectors, as 2 beta[1] == beta[2] does."""
    equalities = hypothesis.equalities
    if hypothesis.nonlinear or hypothesis.convex or len(hypothesis.inequalities.rhs) or equalities.rhs.any():
        return False
    if not len(equalities.rhs):
        return True
    # Take the coefficients that each equation gives the populations, term by term. If the equations relate
    # whole vectors, these span just one relation for every d equations.
    m = model.parameters.m
    d = model.parameters.d
    relations = equalities.matrix.reshape(-1, m, d).swapaxes(1, 2).reshape(-1, m)
    return bool(np.linalg.matrix_rank(relations) * d == np.linalg.matrix_rank(equalities.matrix))


def run_automatic_test(
    model: Model, null: Hypothesis, groups: Sequence[Group], settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of a `null` that equates these `groups`, each with its own samples and normal score."""
    if len(groups[0]) == len(model.samples):
        return run_combined_test(model, null, settings)

    def run_group_test(subset_model: Model) -> TestResult[FitRecord]:
        return run_combined_test(subset_model, make_all_equal_hypothesis(subset_model), settings)

    results = run_group_tests(model, groups, run_group_test)
    null_text = HypothesisText(null, model.parameters)
    if len(groups) == len(results) == 1:
        return replace(results[0], null=null_text)
    overall = TestResult(
        statistic=math.fsum(result.statistic for result in results),
        df=sum(result.df for result in results),
        log_pvalue=0.0,
        pvalue=1.0,
        method=settings.method,
        calibration=settings.calibration or "asymptotic",
        null=null_text,
        alternative=None,
        fit=fit_model(model, None, settings.options),
        null_fit=None,
    )
    return combine_group_pvalues(overall, results)


def run_combined_test(model: Model, null: Hypothesis, settings: Settings) -> TestResult[FitRecord]:
    """Return the test of a `null` that equates all the populations of a `model` with the automatic basis."""
    if settings.calibration not in ASYMPTOTIC_CALIBRATIONS:
        return _run_resampled_test(model, null, settings)
    if settings.calibration == "bartlett":
        bartlett.check_supported(model, null, None, settings.method)
    result = run_asymptotic_test(model, null, None, settings)
    tiers = make_tiers(model)
    tests = run_degree_tests(result, tiers, settings)
    is_corrected = settings.corrects_equality_test(model)
    if is_corrected:
        result = apply_bartlett_factor(result, tests[-1].divisor)
    if len(tests) > 1:
        log_min_pvalue = compute_log_min_pvalue([test.log_pvalue for test in tests])
        log_pvalue = compute_min_pvalue_logcdf(log_min_pvalue, [test.df for test in tests])
        calibration_names = {
            "asymptotic": "chi-square",
            "bartlett": "Bartlett-corrected",
            "rao-scott": "robust",
        }
        distribution_name = f"{len(tests)} {calibration_names[result.calibration]} tests, combined"
        result = replace_pvalue(result, result.calibration, log_pvalue, distribution_name)
    if is_corrected and settings.uses_default_calibration:
        result = finish_equality_test(result, np.array([test.divisor for test in tests]), settings.rng)
    return _attach_degree_tests(result, tests, tiers)


def _run_resampled_test(model: Model, null: Hypothesis, settings: Settings) -> TestResult[FitRecord]:
    """Return the combined test with its p-value from resamples. Every degree uses the same resamples."""
    full = prepare_resampling_test(model, null, None, settings)
    lower = [
        prepare_resampling_test(lower_model, make_all_equal_hypothesis(lower_model), None, settings)
        for lower_model in get_lower_degree_models(model)
    ]
    trials = [*lower, full]
    tests = [_compute_observed_test(degree, trial, settings) for degree, trial in enumerate(trials, start=1)]

    tiers = []
    if settings.method == "delr" and not model.samples.has_survey_design:
        tiers = make_tiers(model)
        higher = append_tier_tests(tests, tiers, replace(settings, calibration="bartlett"))[len(tests) :]
        tests += [make_degree_test(test.degree, test.statistic, test.df, test.divisor) for test in higher]
    increments = [increment for tier in tiers for increment in _make_increments(model, tier)]

    likelihoods = [trial.result.fit.model.likelihood for trial in trials]
    analyse = _SmallestPvalue([trial.resampler for trial in trials], likelihoods, increments, tests)
    observed = -2 * compute_log_min_pvalue([test.log_pvalue for test in tests])
    resampler = replace(full.resampler, analyse=analyse, scale=1.0)
    result = complete_resampling_test(full._replace(observed=observed, resampler=resampler), settings)
    distribution_name = f"{result._distribution_name}, over {format_count(len(tests), 'degree')}"
    return _attach_degree_tests(replace(result, _distribution_name=distribution_name), tests, tiers)


class _Increment(NamedTuple):
    """R_j - R_(j-1) for the samples at `indices`, with the points of both degrees at every pooled row."""

    indices: list[int]
    lower_points: np.ndarray
    points: np.ndarray

    def compute_statistics(self, data: ResampleStack) -> np.ndarray:
        tables = data.members[:, self.indices]
        lower = compute_equality_statistics(self.lower_points, tables)
        return np.asarray(compute_equality_statistics(self.points, tables) - lower)


def _make_increments(model: Model, tier: Tier) -> list[_Increment]:
    degrees = range(tier.first_degree - 1, get_degree(tier.model.basis) + 1)
    points = [make_points(model, model.samples.pooled, degree) for degree in degrees]
    return [_Increment(tier.indices, *pair) for pair in pairwise(points)]


def _compute_observed_test(degree: int, trial: PreparedTest, settings: Settings) -> DegreeTest:
    """Return one degree's test of the data. Its divisor is also applied to the resamples."""
    result = trial.result
    model = result.fit.model
    divisor = trial.resampler.scale  # The design effect, or 1 for independent data.
    if settings.method == "delr" and not model.samples.has_survey_design:
        divisor = compute_divisor(result)
    return make_degree_test(degree, trial.observed, result.df, divisor)


@dataclass(frozen=True, eq=False)
class _SmallestPvalue:
    """The statistic -2 log(the smallest product of a p-value and its penalty), for a stack of resamples."""

    resamplers: Sequence[Resampler]
    likelihoods: Sequence[Likelihood]
    increments: Sequence[_Increment]
    observed: Sequence[DegreeTest]

    def __call__(self, data: ResampleStack) -> np.ndarray:
        outcomes = allocate_outcomes(len(data), 1)
        by_degree = []
        for resampler, likelihood in zip(self.resamplers, self.likelihoods, strict=True):
            degree_outcomes = resampler.analyse(replace(data, likelihood=likelihood))
            by_degree.append(degree_outcomes["statistics"] * resampler.scale)
            outcomes["separated"] |= degree_outcomes["separated"]
            outcomes["fitted_alone"] |= degree_outcomes["fitted_alone"]
        for increment in self.increments:
            by_degree.append(by_degree[-1] + increment.compute_statistics(data)[:, None])

        min_pvalue = np.ones((len(data), 1))
        for statistics, test in zip(by_degree, self.observed, strict=True):
            pvalues = special.chdtrc(test.df, np.maximum(statistics, 0.0) / test.divisor)
            min_pvalue = np.minimum(min_pvalue, compute_penalty(test.degree) * pvalues)  # NaN propagates.
        with np.errstate(divide="ignore"):
            outcomes["statistics"] = -2 * np.log(min_pvalue)
        return outcomes


def _attach_degree_tests(
    result: TestResult[FitRecord], tests: Sequence[DegreeTest], tiers: Sequence[Tier]
) -> TestResult[FitRecord]:
    model = result.fit.model
    return replace(
        result,
        statistic=tests[-1].statistic,
        df=tests[-1].df,
        degrees=tuple(tests),
        difference=classify_difference(model.samples, tests),
        _tier_description=_describe_tiers(model, tiers) if tiers else None,
    )


def _describe_tiers(model: Model, tiers: Sequence[Tier]) -> str:
    """Return which samples each degree uses, for a test that `tiers` extend above the degree of `model`."""

    def format_degrees(first: int, last: int) -> str:
        return str(first) if first == last else f"{first} to {last}"

    parts = [f"{format_degrees(1, get_degree(model.basis))} (the basis) from all the samples"]
    for tier in tiers:
        degrees = format_degrees(tier.first_degree, get_degree(tier.model.basis))
        parts.append(f"{degrees} from only the larger samples ({format_list(tier.model.samples.labels)})")
    return "; ".join(parts)
