"""The statistics of a stack of resamples: batched, with a fallback to individual fits."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.resampling.batches import BatchTests, allows_batches
from drmcvx.inference.resampling.empty_cells import group_by_empty_cells
from drmcvx.inference.resampling.monte_carlo import allocate_outcomes
from drmcvx.inference.resampling.nonlinear_batches import BatchSurface
from drmcvx.inference.resampling.refits import refit_resample
from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.solving.newton.batch import Batch
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError


class ResampleTests:
    """The tests `methods` of `null` against the free model, for resamples drawn around the fit `centre`.

    With clusters or sampling weights, each statistic is divided by its own resample's design effect.
    """

    def __init__(self, centre: FitRecord, null: Hypothesis, methods: Sequence[str], options: Options) -> None:
        centre.model.basis.check_unchanged()
        self.null = null
        self.methods = tuple(methods)
        self.options = options
        self.terms = centre.model.basis.terms
        self.batches = self._make_batch_tests(centre)

    def _make_batch_tests(self, centre: FitRecord) -> BatchTests | None:
        """Return the batched tests, or None if the null or the options do not support batching."""
        if self.null.moment_constraints is not None:
            return None
        self.options.require_suited(self.null)
        if not allows_batches(self.options):
            return None
        model = centre.model
        start = centre.solution.state.theta
        if centre.is_separated:  # A separated fit is at infinity, so it is not a valid starting point.
            start = np.zeros_like(start)
        curve = None
        if self.null.nonlinear is not None and not centre.is_separated:
            curve = BatchSurface.from_null(model, self.null, start)
        elif not self.null.is_affine:
            return None
        return BatchTests(model, self.null, self.methods, start=start, tol=self.options.tol, curve=curve)

    def __call__(self, data: ResampleStack) -> np.ndarray:
        """Return the outcome of each resample, as a record of `allocate_outcomes`."""
        outcomes = allocate_outcomes(len(data), len(self.methods))
        if self.batches is not None:
            outcomes["statistics"] = _compute_batched_statistics(self.batches, data)
        outcomes["fitted_alone"] = np.isnan(outcomes["statistics"]).any(axis=1)
        for i in np.flatnonzero(outcomes["fitted_alone"]).tolist():
            outcomes["statistics"][i] = np.nan
            with suppress(DRMError):  # The statistics stay NaN, and the resample is reported as failed.
                result = refit_resample(
                    data.model(i), self.null, self.methods, self.options, terms=self.terms
                )
                outcomes["statistics"][i] = result.statistics
                outcomes["separated"][i] = result.separated
        return outcomes


def _compute_batched_statistics(tests: BatchTests, data: ResampleStack) -> np.ndarray:
    """Return the statistics, of shape (resamples, methods). Rows are NaN without a valid certificate."""
    statistics = np.full((len(data), len(tests.methods)), np.nan)
    robust = data.samples.has_survey_design
    for group, empty_cells in group_by_empty_cells(data):
        for indices in tests.split_into_batches(group, len(data.samples.pooled)):
            with suppress(DRMError), np.errstate(all="ignore"):
                resamples = data[indices]
                fits = tests.fit(
                    Batch(resamples.points, members=resamples.members), empty_cells, robust=robust
                )
                statistics[indices[fits.accepted]] = tests.compute_statistics(
                    fits, resamples if robust else None
                )
    return statistics
