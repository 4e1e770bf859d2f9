"""Likelihood ratio and studentized comparisons of quantiles, for `Quantiles.pairwise` and `Quantiles.test`.

A hypothesis of several rows is split into blocks that share no quantile, such as one for each probability.
Each block has its own test, and Bonferroni's rule combines them. A joint search over the quantiles of three
probabilities takes a minute, and its contrasts can lose rank where the populations are equal.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.inference.delta_method import DeltaMethod
from drmcvx.inference.dispatch import run_test
from drmcvx.inference.likelihood_function import LikelihoodFunction, get_options
from drmcvx.inference.profile_scores import convert_to_score
from drmcvx.inference.settings import Settings
from drmcvx.inference.smooth_function import parse_function
from drmcvx.inference.studentized import StudentizedRegion
from drmcvx.language.hypothesis import make_linear_hypothesis
from drmcvx.language.linear import ConstraintRows, LinearHypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.language.quantities import Quantity
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.progress import show_progress


class PairResult(NamedTuple):
    """The interval for a difference, and the test that it is zero. The default is a pair without a test."""

    low: float = math.nan
    high: float = math.nan
    statistic: float = math.nan
    log_pvalue: float = math.nan


class ContrastResult(NamedTuple):
    """The `statistic` and `df` of the most significant block, and the p-value of all `block_count` blocks."""

    statistic: float
    df: int
    log_pvalue: float
    block_count: int = 1


def compare_by_likelihood(
    fit: FitRecord, populations: Populations, difference: sympy.Expr, confidence: float
) -> PairResult:
    """Return the likelihood interval and the likelihood ratio test for a `difference` of two quantiles."""
    function = LikelihoodFunction(difference)
    ends, _ = function.find_interval(fit, populations, confidence, "both")
    return PairResult(*ends, *function.run_test(fit, populations, 0.0))


def compare_by_studentizing(populations: Populations, contrast: sympy.Expr, confidence: float) -> PairResult:
    """Return the studentized interval and test for a `contrast`. The statistic is a squared normal score."""
    delta = DeltaMethod(populations, parse_function(contrast, populations.fit.model.parameters))
    if not delta.has_variance:
        return PairResult()
    region = StudentizedRegion(delta)
    log_pvalue = region.compute_log_pvalue(0.0)
    return PairResult(
        *region.find_interval(confidence, "both"), convert_to_score(log_pvalue) ** 2, log_pvalue
    )


def make_statement(
    fit: FitRecord, quantiles: Sequence[Quantity], hypothesis: LinearHypothesis
) -> MomentConstraints:
    """Return ``A @ quantiles == c`` with independent rows, and with one column for each distinct quantile."""
    size = fit.model.parameters.size
    names = tuple(f"row {index} of A" for index in range(len(hypothesis.c)))
    rows = ConstraintRows(np.pad(hypothesis.A, [(0, 0), (size, 0)]), hypothesis.c, names)
    distinct = list(dict.fromkeys(quantiles))
    statement = MomentConstraints(
        tuple(quantiles), rows, ConstraintRows.make_empty(rows.matrix.shape[1])
    ).extend_quantities(distinct)
    return MomentConstraints.from_rows(distinct, statement.equalities, statement.inequalities)


def run_likelihood_tests(fit: FitRecord, statement: MomentConstraints) -> ContrastResult:
    """Return the likelihood ratio test of each block of `statement`, combined."""
    is_used = statement.equalities.matrix != 0
    block_count, blocks = connected_components(is_used @ is_used.T)
    results = []
    for block in show_progress(range(block_count), "tests"):
        rows = statement.equalities.where(blocks == block)
        is_kept = rows.matrix.any(axis=0) | ~statement.quantile_columns
        rows = ConstraintRows(rows.matrix[:, is_kept], rows.rhs, rows.names)
        quantiles = tuple(compress(statement.quantities, is_kept[statement.size :]))
        null = make_linear_hypothesis(
            "A @ quantiles == c",
            MomentConstraints(quantiles, rows, ConstraintRows.make_empty(rows.matrix.shape[1])),
        )
        with suppress_warnings():
            result = run_test(fit.model, null, None, Settings(options=get_options(fit)))
        results.append(ContrastResult(result.statistic, result.df, result.log_pvalue))
    return _combine_blocks(results)


def run_studentized_tests(populations: Populations, statement: MomentConstraints) -> ContrastResult:
    """Return the studentized test of each row of `statement` that the fit leaves free, combined."""
    results = []
    rows = statement.equalities
    for coefficients, rhs in zip(rows.matrix[:, statement.size :].tolist(), rows.rhs.tolist(), strict=True):
        contrast = sympy.Matrix(coefficients).dot(statement.quantities) - rhs
        result = compare_by_studentizing(populations, contrast, confidence=0.95)
        if not math.isnan(result.log_pvalue):
            results.append(ContrastResult(result.statistic, 1, result.log_pvalue))
        elif rhs != 0:
            raise DRMError(
                "This fit makes the quantiles in a row of A equal, so a nonzero c cannot hold.",
                remedy="Use the free fit.",
            )
    return _combine_blocks(results)


def _combine_blocks(results: Sequence[ContrastResult]) -> ContrastResult:
    if not results:
        raise DRMError(
            "This fit makes those quantiles equal, so there is nothing to test.", remedy="Use the free fit."
        )
    best = min(results, key=lambda result: result.log_pvalue)
    log_pvalue = min(best.log_pvalue + math.log(len(results)), 0.0)
    return ContrastResult(best.statistic, best.df, log_pvalue, len(results))
