"""The bootstrap of an empirical likelihood ratio test.

Rows, or whole clusters, are drawn from the data as they are. Each resample tests the null moved to the data's
own estimates, and the resamples' default p-values are compared with that of the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drmcvx.estimation.empirical_fit import fit_empirical_distributions
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.inference.empirical.calibration import Calibration
from drmcvx.inference.resampling.bootstrap import DesignBootstrap, format_bootstrap_name
from drmcvx.inference.resampling.monte_carlo import Resampler, ResamplingOptions, allocate_outcomes
from drmcvx.inference.resampling.recentring import recenter_statement
from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.inference.result import TestResult, append_notes, replace_pvalue
from drmcvx.inference.settings import DEFAULT_RESAMPLES, Settings
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.solving.moments.quantiles import QuantileRange
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError

CHUNK_SIZE = 50
"""The number of resamples that share a random stream."""


@dataclass(frozen=True)
class _ResampleTest:
    """Gives minus the log p-value of `null` in each resample, or NaN where a resample has no test."""

    null: MomentConstraints
    options: Options

    def __call__(self, resamples: ResampleStack) -> np.ndarray:
        outcomes = allocate_outcomes(len(resamples), 1)
        for i in range(len(resamples)):
            try:
                calibration = Calibration(resamples.model(i), self.null)
                statistic = calibration.compute_statistic(self.null, self.options)
            except DRMError:  # Its values may all be equal. It then counts as extreme.
                continue
            outcomes["statistics"][i] = -calibration.make_null_distribution().compute_log_tail(statistic)
        return outcomes


def bootstrap_test(
    result: TestResult[FitRecord], null: Hypothesis, ranges: Sequence[QuantileRange], settings: Settings
) -> TestResult[FitRecord]:
    """Return `result` with its p-value from resamples. `ranges` hold the quantiles under the null."""
    model = result.fit.model
    populations = EmpiricalPopulations(fit_empirical_distributions(model))
    quantile_values = {(each.populations[0], each.argument or 0.0): low for each, low, _ in ranges}
    recentered = recenter_statement(null.linear_constraints, populations, quantile_values)
    analyse = _ResampleTest(recentered, settings.options)
    resampler = Resampler(DesignBootstrap(model), analyse, chunk=CHUNK_SIZE, max_draw_count=1)
    count = DEFAULT_RESAMPLES if settings.n_resamples is None else settings.n_resamples
    resampled = resampler.run(ResamplingOptions("bootstrap", count, settings.rng, settings.n_jobs))
    test = resampled.test(-result.log_pvalue)
    name = format_bootstrap_name(model.samples)
    result = replace_pvalue(result, "bootstrap", math.log(test.pvalue), name, **test._asdict())
    return append_notes(result, resampled.notes())
