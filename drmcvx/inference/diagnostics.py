"""Diagnostics for the asymptotic approximation: small samples, heavy tails and an ignored survey design."""

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import iter_probability_blocks
from drmcvx.inference.constraints import BetaConstraints
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import get_default_calibration
from drmcvx.likelihood.dual import compute_log_probability_gradients
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, make_warning

MAX_FOURTH_MOMENT_RATIO = 0.1
"""Limit on the summed fourth moments of the scores, relative to the chi-square's df (df + 2)."""

MIN_OBSERVATIONS_PER_PARAMETER = 10
"""The paper's sample size rule: n_k >= 10 q d, for q degrees of freedom and d basis terms."""

MIN_SIZE_FOR_INEQUALITIES = 20
"""The DELR test of linear inequalities holds its level from this size of each sample."""


def check_asymptotic_assumptions(result: TestResult[FitRecord]) -> list[Note]:
    """Return the notes on why the asymptotic p-value of `result` may be inaccurate."""
    if result.calibration == "rao-scott":
        return []
    if result.fit.model.samples.has_survey_design:
        return check_design_ignored(result.fit.model.samples)
    if result.method == "score" and result.null_fit is not None:
        return _check_score_tail(result.null_fit)
    return []


def check_design_ignored(samples: Samples) -> list[Note]:
    """Return the warning for the asymptotic calibration, if `samples` have clusters or sampling weights."""
    if not samples.has_survey_design:
        return []
    cause = (
        "The asymptotic calibration ignores the clusters and the variance that sampling weights add, so "
        "its p-value may be far too small."
    )
    remedy = "Leave out " + format_option("calibration") + " to get Rao and Scott's correction."
    return [make_warning("design-ignored", cause, remedy=remedy)]


def _compute_min_sample_size(result: TestResult[FitRecord], fits: NestedFits) -> int:
    """Return the paper's minimum sample size, or a lower one where docs/levels.md shows that it suffices."""
    paper_size = MIN_OBSERVATIONS_PER_PARAMETER * result.df * len(result.terms)
    if result.method != "delr" or result.calibration != get_default_calibration(fits.fit.model):
        return paper_size
    if result.calibration == "rao-scott":  # The number of clusters has its own warning.
        return 0
    hypotheses = (fits.null, fits.fit.hypothesis)
    is_linear = all(hypothesis.nonlinear is None and not hypothesis.convex for hypothesis in hypotheses)
    if is_linear and any(hypothesis.has_inequalities for hypothesis in hypotheses):
        return min(paper_size, MIN_SIZE_FOR_INEQUALITIES)
    return paper_size


def check_sample_sizes(result: TestResult[FitRecord], fits: NestedFits) -> list[Note]:
    """Return a note if any sample is too small, with the remedies that apply to this test."""
    min_size = _compute_min_sample_size(result, fits)
    small_labels = [label for label, size in zip(result.labels, result.sizes, strict=True) if size < min_size]
    if not small_labels:
        return []
    cause = (
        f"There are fewer than {min_size} observations for "
        f"{format_list(small_labels)}, which is few for a test of this size, so the p-value may be inexact."
    )
    return [Note("small-sample", cause, remedy=_suggest_small_sample_remedy(result, fits))]


def _suggest_small_sample_remedy(result: TestResult[FitRecord], fits: NestedFits) -> str | None:
    null = fits.null
    alternative = fits.fit.hypothesis
    can_resample = alternative.is_free and not null.has_inequalities and fits.missing_fit_note is None
    is_linear = null.is_affine and alternative.is_affine
    can_correct = is_linear and result.method == "delr" and not fits.fit.model.samples.has_survey_design
    bootstrap = format_option("calibration", "bootstrap")
    bartlett = format_option("calibration", "bartlett")
    if can_resample and can_correct:
        return "Correct it with " + bartlett + ", or resample with " + bootstrap + " as the paper advises."
    if can_correct:
        return "Correct it with " + bartlett + "."
    if can_resample:
        return "Resample with " + bootstrap + ", as the paper advises."
    return None


def _check_score_tail(null_fit: FitRecord) -> list[Note]:
    """Return a note if a few observations can dominate the score, whose tail is then not chi-square."""
    solution = null_fit.solution
    influence = BetaConstraints(null_fit, null_fit.hypothesis).influence
    steps = influence.inverse_hessian_sqrt @ influence.gradients.T
    weights = influence.samples.weights
    df = len(influence.gradients)

    fourth_moments = 0.0
    for _, block, probabilities in iter_probability_blocks(
        solution, solution.likelihood.population_count * df
    ):
        scores = compute_log_probability_gradients(solution.likelihood.points[:, block], probabilities, steps)
        row_moments = np.sum(probabilities * np.sum(scores**2, axis=2) ** 2, axis=0)
        fourth_moments += row_moments.sum() if weights is None else row_moments @ weights[block]
    if fourth_moments <= MAX_FOURTH_MOMENT_RATIO * df * (df + 2):
        return []
    cause = (
        "A few observations can dominate the score statistic here, as with skewed data and a small sample. "
        "Its tail is then far heavier than chi-square, so a small p-value may be much too small."
    )
    bootstrap = format_option("calibration", "bootstrap")
    remedy = "Use " + format_option("method", "delr") + ", or resample with " + bootstrap + " or permutation."
    return [Note("heavy-tail", cause, remedy=remedy)]
