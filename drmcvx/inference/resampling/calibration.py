"""The bootstrap or permutation test of any equality null: on beta, or on means, CDFs and quantiles.

The statistic of the data is compared with those of resamples in which the tested hypothesis is true.

    calibration   data                   the resamples are            each one tests
    permutation   no sampling weights    permutations of the data     the null
    bootstrap     independent            draws from the null's fit    the null
    bootstrap     clusters or weights    draws from the data          the null, recentred at the estimate

With clusters or weights, the distribution of a statistic depends on its design effect. So each resample's
statistic is divided by its own design effect, and multiplied by that of the data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.asymptotic import compute_statistic, fit_for_method, make_test_result
from drmcvx.inference.nested import NestedFits, fit_nested_models
from drmcvx.inference.null_distribution import get_null_distribution
from drmcvx.inference.rao_scott import compute_corrected_effects, has_enough_clusters
from drmcvx.inference.resampling import replicates
from drmcvx.inference.resampling.batches import allows_batches
from drmcvx.inference.resampling.bootstrap import (
    Bootstrap,
    DesignBootstrap,
    format_bootstrap_name,
    get_draw_length,
)
from drmcvx.inference.resampling.monte_carlo import Resampler, ResamplingOptions, ResamplingResult
from drmcvx.inference.resampling.permutation import Permutation
from drmcvx.inference.resampling.recentring import recenter_hypothesis
from drmcvx.inference.resampling.refits import compute_mean_design_effect
from drmcvx.inference.resampling.statistics import ResampleTests
from drmcvx.inference.result import TestResult, append_notes, replace_pvalue
from drmcvx.inference.settings import DEFAULT_RESAMPLES, Settings
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note
from drmcvx.utils.validation import check_count

UNBATCHED_PIECE_LENGTH = 4
"""Resamples per task when fitted individually. Short tasks keep progress and Ctrl-C responsive."""

MOMENT_CHUNK_LENGTH = 10
"""Resamples per chunk under a null on means, CDFs or quantiles, which cannot be batched."""


def check_resampling(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, calibration: str, n_resamples: int
) -> None:
    """Raise if `calibration` cannot test these hypotheses, before anything is fitted."""
    if alternative is not None:
        raise DRMError(
            "Resampling can only test an equality null against the free model.",
            remedy="Leave out " + format_option("alternative") + ".",
        )
    check_count("n_resamples", n_resamples)
    if null.has_inequalities:
        raise DRMError(
            "Resampling is not consistent for a null with an inequality: its p-value can be wrong however "
            "large the samples are.",
            remedy="Leave out " + format_option("calibration") + ".",
        )
    null.require_restriction()
    if calibration == "permutation":
        Permutation.from_null(model, null)


def run_resampling_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> TestResult[FitRecord]:
    """Return the test of `null` with its p-value from resamples. The caller emits its warnings."""
    return complete_resampling_test(prepare_resampling_test(model, null, alternative, settings), settings)


class PreparedTest(NamedTuple):
    """A test before resampling: its asymptotic `result`, and the `observed` statistic."""

    result: TestResult[FitRecord]
    observed: float
    fits: NestedFits
    resampler: Resampler


def prepare_resampling_test(
    model: Model, null: Hypothesis, alternative: Hypothesis | None, settings: Settings
) -> PreparedTest:
    """Compute the observed statistic, and build the resampler."""
    method = settings.method
    options = settings.options
    calibration = settings.calibration or "bootstrap"
    n_resamples = DEFAULT_RESAMPLES if settings.n_resamples is None else settings.n_resamples
    check_resampling(model, null, alternative, calibration, n_resamples)

    fits = fit_for_method(model, null, None, settings)
    if fits.missing_fit_note is not None:
        raise DRMError(
            "No fitted distributions meet the null, so there is nothing to draw resamples from.",
            remedy="Leave out "
            + format_option("calibration")
            + ", and the notes of the result will say why.",
        )
    observed = compute_statistic(fits, method)
    # Permutation is exact with any number of clusters. For the bootstrap, too few of them are refused here.
    robust = model.samples.has_survey_design and (
        calibration == "bootstrap" or has_enough_clusters(model.samples)
    )
    null_distribution = get_null_distribution(fits, robust=robust, corrected=False)
    result = make_test_result(fits, observed, null_distribution, method=method, calibration=calibration)

    if fits.null_fit is None:  # A Wald test has no null fit of its own, but the resamples need one.
        fits = fit_nested_models(model, null, None, options)
    return PreparedTest(result, observed, fits, make_null_resampler(fits, [method], options, calibration))


def complete_resampling_test(trial: PreparedTest, settings: Settings) -> TestResult[FitRecord]:
    """Run the resamples of `trial`, and return its result with their p-value."""
    result, observed, fits, resampler = trial
    calibration = result.calibration
    n_resamples = DEFAULT_RESAMPLES if settings.n_resamples is None else settings.n_resamples
    resampled = resampler.run(ResamplingOptions(calibration, n_resamples, settings.rng, settings.n_jobs))
    test = resampled.test(observed, fits.fit.solution.state.roundoff_error)
    notes = resampled.notes()
    if isinstance(resampler.draw, Permutation):
        distribution_name = resampler.draw.name
        notes += resampler.draw.make_notes()
    else:
        distribution_name = format_bootstrap_name(fits.fit.model.samples)
    if fits.null.nonlinear is not None:
        notes.append(_make_engine_note(resampled, fits.constraints.fit.engine))
    result = replace_pvalue(result, calibration, math.log(test.pvalue), distribution_name, **test._asdict())
    return append_notes(result, notes)


def make_null_resampler(
    fits: NestedFits, methods: Sequence[str], options: Options, calibration: str
) -> Resampler:
    """Return the resampler for `fits` and `calibration`, by the table in the module docstring."""
    fit = fits.fit
    null_fit = fits.null_fit
    assert null_fit is not None
    model = fit.model
    null = null_fit.hypothesis  # With some bases a null on means reduces to one on beta, which is batched.
    centre = null_fit
    scale = 1.0
    if model.samples.has_survey_design:
        # Unlike a resample, the observed data can be far from the null. These effects allow for that.
        scale = compute_mean_design_effect(fits, compute_corrected_effects(fits))

    draw: Bootstrap | DesignBootstrap | Permutation
    if calibration == "permutation":
        draw = Permutation.from_null(model, null)
    elif model.samples.has_survey_design:
        draw = DesignBootstrap(model)
        centre = fit
        null = recenter_hypothesis(null_fit, fit)
    else:
        draw = Bootstrap(null_fit)

    if null.moment_constraints is not None:
        if allows_batches(options):
            options = replace(options, engine="newton")
        tests = ResampleTests(centre, null, methods, options)
        return Resampler(draw, tests, chunk=MOMENT_CHUNK_LENGTH, max_draw_count=1, scale=scale)
    tests = ResampleTests(centre, null, methods, options)
    chunk = replicates.compute_chunk_length(get_draw_length(model.samples) * model.samples.dimension)
    piece = UNBATCHED_PIECE_LENGTH if tests.batches is None else chunk
    return Resampler(draw, tests, chunk=chunk, max_draw_count=chunk, piece=piece, scale=scale)


def resample_statistics(
    null_fit: FitRecord, methods: Sequence[str], options: Options, resampling: ResamplingOptions
) -> ResamplingResult:
    """Return the statistics of several `methods` on the same resamples, as a simulation needs them.

    They are on the scale of the default test, whose Wald and score statistics are the robust ones if there
    are clusters or weights.
    """
    model = null_fit.model
    fit = fit_model(model, None, replace(options, engine=null_fit.engine))
    fits = NestedFits.from_beta_fits(fit, null_fit)
    resampled = make_null_resampler(fits, methods, options, resampling.calibration).run(resampling)
    for column, method in enumerate(methods):
        if model.samples.has_survey_design and method != "delr":
            robust = compute_statistic(fits, method, robust=True)
            ordinary = compute_statistic(fits, method, robust=False)
            if ordinary != 0:
                resampled.statistics[:, column] *= robust / ordinary
    return resampled


def _make_engine_note(resampled: ResamplingResult, engine: str) -> Note:
    individual_count = int(resampled.fitted_alone.sum())
    return Note(
        "resampling-engines",
        f"Newton's method fitted {len(resampled) - individual_count:,} resamples in batches, and the "
        f"{engine} engine {individual_count:,} singly.",
    )
