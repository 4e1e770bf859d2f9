"""The tests of equality with the automatic basis truncated at each degree: z; then z, z**2; and so on.

Each is the ordinary test of an ordinary model, so it has all the methods and calibrations. Newton's method
fits these smaller models unless an engine was named, as it does resamples.

A degree that only the larger samples support adds the increment R_j - R_(j-1) of those samples' own model.
Under the null the increments are independent chi-squares, whichever samples each of them uses.

With many rows, fitting each degree to all of them would take several times as long as the full model did. So
the lower degrees are fitted to the weighted nodes of a Gauss rule, with the data's own sums S_k. That is done
only if those nodes reproduce the certified maximum of the full model, which is the hardest to integrate.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference import bartlett
from drmcvx.inference.asymptotic import run_asymptotic_test
from drmcvx.inference.resampling.batches import allows_batches, select_quick_options
from drmcvx.inference.result import DegreeTest, TestResult
from drmcvx.inference.settings import Settings
from drmcvx.inference.subsets import select_samples
from drmcvx.language.automatic_basis import AutomaticBasis, get_degree
from drmcvx.language.basis import Basis
from drmcvx.language.hypothesis import Hypothesis, parse_beta_hypothesis
from drmcvx.likelihood.linear_constraints import LinearConstraints
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.batch import Batch
from drmcvx.solving.options import Options
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.distributions.min_pvalue import compute_critical_value
from drmcvx.utils.exceptions import DRMError

MIN_DIVISOR = 0.5
"""Only extreme ties give a smaller Bartlett factor, and the default test then uses permutation."""

MIN_ROWS_FOR_QUADRATURE = 50_000
"""From this many rows, passes over the data dominate the run time."""

ABSOLUTE_TOLERANCE = 1e-7
RELATIVE_TOLERANCE = 1e-9
"""The nodes must reproduce the full model's maximum to one of these, so no displayed digit changes."""


def get_lower_degree_models(model: Model) -> list[Model]:
    """Return the models of the same data with the degrees from 1 to D - 1. Their bases count as named."""
    basis = model.basis
    assert basis.expressions is not None

    def make_truncated_model(degree: int) -> Model:
        expressions = (basis.expressions or ())[:degree]
        return Model(model.samples, Basis(basis.terms[:degree], 1, expressions, score=basis.score))

    return model.get_or_compute(
        "lower degrees", lambda: [make_truncated_model(j) for j in range(1, get_degree(basis))]
    )


def make_all_equal_hypothesis(model: Model) -> Hypothesis:
    """Return the hypothesis that all the populations of `model` are equal."""
    return parse_beta_hypothesis(None, model.parameters)


class Tier(NamedTuple):
    """The samples at `indices`, which extend the test from `first_degree` to the degree of their `model`."""

    indices: list[int]
    first_degree: int
    model: Model


def make_tiers(model: Model) -> list[Tier]:
    """Return the models of the larger samples, for the degrees above that of `model`."""
    sample_counts = model.basis.sample_counts
    score = model.basis.score
    assert score is not None
    size_order = np.argsort(-np.array(model.samples.sizes), kind="stable").tolist()
    tiers = []
    degree = get_degree(model.basis)
    for sample_count in sorted(set(sample_counts[degree:]), reverse=True):
        indices = sorted(size_order[:sample_count])
        highest_degree = sum(count >= sample_count for count in sample_counts)
        try:
            tier_model = build_model(
                select_samples(model.samples, indices), AutomaticBasis(score, highest_degree)
            )
        except DRMError:  # These samples have too few distinct values of their own.
            break
        if get_degree(tier_model.basis) > degree:
            tiers.append(Tier(indices, degree + 1, tier_model))
            degree = get_degree(tier_model.basis)
    return tiers


def run_degree_tests(
    full: TestResult[FitRecord], tiers: Sequence[Tier], settings: Settings
) -> list[DegreeTest]:
    """Return the test of every degree, given the `full` test of the model, with its limiting distribution."""
    return append_tier_tests(_run_model_degree_tests(full, settings), tiers, settings)


def append_tier_tests(tests: list[DegreeTest], tiers: Sequence[Tier], settings: Settings) -> list[DegreeTest]:
    """Return `tests`, followed by the tests of the degrees that `tiers` add."""
    for tier in tiers:
        tier_tests = _run_model_degree_tests(_run_equality_test(tier.model, settings), settings)
        tests = _append_increments(tests, tier_tests[tier.first_degree - 2 :])
    return tests


def _append_increments(tests: list[DegreeTest], tier_tests: Sequence[DegreeTest]) -> list[DegreeTest]:
    """Continue `tests` by the increments of `tier_tests`, whose first has the degree of the last test.

    The increments are added on the chi-square scale of the p-values, so that each keeps its correction.
    """
    last = tests[-1]
    base, *higher = tier_tests
    offset = _to_chi_square(last) - _to_chi_square(base)
    appended = []
    for test in higher:
        statistic = last.statistic + test.statistic - base.statistic
        df = last.df + test.df - base.df
        corrected = max(offset + _to_chi_square(test), 0.0)
        divisor = (last.divisor * last.df + test.divisor * test.df - base.divisor * base.df) / df
        log_pvalue = compute_chi_square_logsf(corrected, df)
        appended.append(DegreeTest(test.degree, statistic, df, divisor, math.exp(log_pvalue), log_pvalue))
    return [*tests, *appended]


def _to_chi_square(test: DegreeTest) -> float:
    return compute_critical_value(test.log_pvalue, test.df)


def _run_equality_test(model: Model, settings: Settings) -> TestResult[FitRecord]:
    options = select_quick_options(model, settings.options)
    return run_asymptotic_test(
        model, make_all_equal_hypothesis(model), None, replace(settings, options=options)
    )


def _run_model_degree_tests(full: TestResult[FitRecord], settings: Settings) -> list[DegreeTest]:
    """Return the tests of the degrees from 1 to that of the model of `full`."""
    model = full.fit.model
    is_corrected = settings.corrects_equality_test(model)
    lower = None
    if full.method == "delr" and not model.samples.has_survey_design and allows_batches(settings.options):
        lower = _run_quadrature_tests(full, is_corrected=is_corrected)
    if lower is None:
        results = [
            _run_equality_test(lower_model, settings) for lower_model in get_lower_degree_models(model)
        ]
        lower = [_summarize_test(result, is_corrected=is_corrected) for result in results]
    return [*lower, _summarize_test(full, is_corrected=is_corrected)]


def _summarize_test(result: TestResult[FitRecord], *, is_corrected: bool) -> DegreeTest:
    degree = get_degree(result.fit.model.basis)
    if is_corrected:
        return make_degree_test(degree, result.statistic, result.df, compute_divisor(result))
    divisor = 1.0
    if result.method == "delr" and result.design_effect is not None:  # The other statistics allow for it.
        divisor = result.design_effect
    return DegreeTest(degree, result.statistic, result.df, divisor, result.pvalue, result.log_pvalue)


def compute_divisor(result: TestResult[FitRecord]) -> float:
    """Return the Bartlett factor of a DELR test of equality, or `MIN_DIVISOR` if that is larger."""
    assert result.null_fit is not None
    return float(np.fmax(bartlett.compute_factor(result.fit, result.null_fit, result.df), MIN_DIVISOR))


def make_degree_test(degree: int, statistic: float, df: int, divisor: float) -> DegreeTest:
    """Return the record of referring ``statistic / divisor`` to the chi-square distribution."""
    log_pvalue = compute_chi_square_logsf(statistic / divisor, df)
    return DegreeTest(degree, statistic, df, divisor, math.exp(log_pvalue), log_pvalue)


def _run_quadrature_tests(full: TestResult[FitRecord], *, is_corrected: bool) -> list[DegreeTest] | None:
    """Return the DELR tests of the lower degrees, or None for few rows or inaccurate nodes."""
    model = full.fit.model
    likelihood = model.likelihood
    if likelihood.n < MIN_ROWS_FOR_QUADRATURE or full.fit.separated:
        return None
    nodes = bartlett.get_quadrature_nodes(model)
    if len(nodes) == likelihood.n:
        return None

    # Split each node's weight among the samples so that sample k has the sums S_k of its data.
    gram = (nodes.points * nodes.weights) @ nodes.points.T
    proportions = likelihood.sizes / likelihood.total_weight
    deviations = likelihood.sums - np.outer(proportions, likelihood.sums.sum(axis=0))
    members = nodes.weights * (proportions[:, None] + deviations @ np.linalg.solve(gram, nodes.points))

    maximum = _compute_max_loglik(nodes.points, members)
    if not math.isclose(maximum, full.fit.loglik, rel_tol=RELATIVE_TOLERANCE, abs_tol=ABSOLUTE_TOLERANCE):
        return None

    tests = []
    for degree in range(1, get_degree(model.basis)):
        points = _truncate_points(model, nodes.points, nodes.weights, degree)
        statistic = 2 * max(_compute_max_loglik(points, members), 0.0)
        if math.isnan(statistic):
            return None
        df = model.parameters.m * (len(points) - 1)
        factor = 1.0
        if is_corrected:
            factor += float(bartlett.compute_equality_excess(points, nodes.weights, likelihood.sizes)) / df
        tests.append(make_degree_test(degree, statistic, df, factor))
    return tests


def _truncate_points(model: Model, points: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Convert working `points` of the full model to orthonormal points of the model of a lower `degree`."""
    centred_terms = np.linalg.solve(model.coordinates.transform.T, points[1:])
    indicators = centred_terms[get_degree(model.basis) :]
    retained_rows = np.vstack(
        [points[: degree + 1], indicators]
    )  # The first working rows span the first powers.
    cholesky_factor = np.linalg.cholesky((retained_rows * weights) @ retained_rows.T / weights.sum())
    return np.asarray(np.linalg.solve(cholesky_factor, retained_rows))


def _compute_max_loglik(points: np.ndarray, members: np.ndarray) -> float:
    """Return the DEL's free maximum on the measure with these `members`, or NaN if it is not certified."""
    size = (len(members) - 1) * len(points)
    everywhere = LinearConstraints(np.empty((0, size)), np.empty(0), np.empty((0, size)), np.empty(0))
    solution = Batch(points, members=members[None]).maximise(everywhere, np.zeros(size), Options().tol)
    return float(solution.value[0]) if solution.certified[0] else math.nan
