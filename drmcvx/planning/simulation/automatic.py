"""The tests of simulated data sets with the automatic basis.

Each data set gets its own normal scores and its own degree, as it would from `DRM`. With tied or censored
values that degree can differ from one data set to the next. A test that equates one set of populations runs
in batches, one for each degree. Other hypotheses are tested one data set at a time.
"""

import functools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from drmcvx.data.samples import Samples
from drmcvx.estimation.degree_selection import build_model
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.bartlett import compute_equality_factors
from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.degrees import make_all_equal_hypothesis
from drmcvx.inference.dispatch import compute_test
from drmcvx.inference.resampling.batches import BatchTests, allows_batches
from drmcvx.inference.resampling.monte_carlo import ResamplingOptions
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import Settings
from drmcvx.language.automatic_basis import AUTO, AutomaticBasis, count_supporting_samples
from drmcvx.language.hypothesis import Hypothesis, make_equality_hypothesis, parse_beta_hypothesis
from drmcvx.language.linear import LinearHypothesis
from drmcvx.language.normal_scores import NormalScore
from drmcvx.likelihood.model import Model
from drmcvx.planning.simulation.model_tests import ModelTests
from drmcvx.solving.newton.batch import Batch
from drmcvx.utils.distributions.min_pvalue import compute_penalty, interpolate_min_pvalue_cdf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option


class AutomaticTests(ModelTests):
    """`ModelTests` for a `model` with the automatic basis."""

    def __init__(self, model: Model, *arguments: Any, **options: Any) -> None:
        super().__init__(model, *arguments, **options)
        self.censoring = model.samples.censoring
        self.terms = model.basis.terms
        self.parameters = model.parameters
        self.combined = self.groups is not None
        has_batch_test = len(self.groups or ()) == 1 and self.calibration in ("asymptotic", "bartlett")
        self.batched = has_batch_test and allows_batches(self.options) and not self.censoring
        self.cone = None

    def make_model(self, x: np.ndarray) -> Model:
        return build_model(self.make_samples(x, self.censoring), AUTO)

    def get_hypotheses(self, model: Model) -> tuple[Hypothesis, Hypothesis | None]:
        if model.basis.terms == self.terms:
            return self.null, self.alternative
        if self.alternative is None:
            return self._translate_hypothesis(self.null, model), None
        return self._translate_hypothesis(self.null, model), self._translate_hypothesis(
            self.alternative, model
        )

    def _translate_hypothesis(self, hypothesis: Hypothesis, model: Model) -> Hypothesis:
        """Return `hypothesis` for a `model` with other terms. Only equal populations keep their meaning."""
        classes = find_equivalence_classes(self.parameters, hypothesis)
        if classes is None:
            raise DRMError(
                f"The automatic basis of this data set is {model.basis}, and the hypothesis is about the "
                f"coefficients of {', '.join(self.terms)}.",
                remedy="Name the terms with " + format_option("basis") + ".",
            )
        pairs = [(first, k) for k, first in enumerate(classes.tolist()) if first != k]
        rows = np.vstack(
            [make_equality_hypothesis(model.parameters, *pair).equalities.matrix for pair in pairs]
        )
        return parse_beta_hypothesis(LinearHypothesis(rows, np.zeros(len(rows))), model.parameters)

    def run_resampling_test(
        self, x: np.ndarray, method: str, resampling: ResamplingOptions
    ) -> TestResult[FitRecord]:
        """Return the combined test of one data set, with its p-value from resamples."""
        model = self.make_model(x)
        options = self.options
        if allows_batches(options):
            options = replace(options, engine="newton")
        settings = Settings(
            method=method,
            calibration=resampling.calibration,
            options=options,
            n_resamples=resampling.n_resamples,
            rng=resampling.rng,
        )
        return compute_test(model, *self.get_hypotheses(model), settings)

    def _test_batch(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.groups is not None
        # Keep the samples that the null equates, largest first, so that each degree uses a prefix of them.
        group = sorted(self.groups[0], key=lambda index: -self.sizes[index])
        parts = np.split(x, np.cumsum(self.sizes)[:-1], axis=1)
        x = np.hstack([parts[index] for index in group])
        sizes = self.sizes[group]

        scores = np.zeros(x.shape)
        indices_by_design: dict[tuple[int, ...], list[int]] = {}
        for index, data_set in enumerate(x):
            score = NormalScore(data_set)
            if np.isfinite(score.values).all() and len(score.values) > 1:  # Others are tested individually.
                scores[index] = score(data_set)
                sample_counts = count_supporting_samples(score.masses, sizes.tolist())
                indices_by_design.setdefault(sample_counts, []).append(index)

        statistics = np.full((len(x), len(self.methods)), np.nan)
        pvalues = statistics.copy()
        for sample_counts, indices in indices_by_design.items():
            with suppress(np.linalg.LinAlgError):  # The largest samples have too few distinct values.
                statistics[indices], pvalues[indices] = self._run_combined_tests(
                    scores[indices], sizes, sample_counts
                )
        return statistics, pvalues

    def _run_combined_tests(
        self, scores: np.ndarray, sizes: np.ndarray, sample_counts: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistics of the highest degree and the combined p-values, as (B, methods) arrays."""
        dfs = np.cumsum(np.array(sample_counts) - 1).tolist()
        totals = np.zeros((3, len(scores), len(self.methods)))
        previous = totals.copy()
        min_pvalues = np.ones_like(totals[0])
        factors = []
        for degree, (sample_count, df) in enumerate(zip(sample_counts, dfs, strict=True), start=1):
            if degree > 1 and sample_count < sample_counts[degree - 2]:
                previous = self._compute_degree_statistics(scores, sizes[:sample_count], degree - 1)
            current = self._compute_degree_statistics(scores, sizes[:sample_count], degree)
            totals += current - previous
            previous = current
            _, corrected_statistics, null_means = totals
            pvalues = special.chdtrc(df, np.maximum(corrected_statistics, 0.0))
            min_pvalues = np.minimum(min_pvalues, compute_penalty(degree) * pvalues)
            factors.append(null_means / df)

        pvalues = interpolate_min_pvalue_cdf(min_pvalues, dfs)
        if self.corrected:
            column = self.methods.index("delr")
            delr_factors = np.array(factors)[:, :, column].T
            pvalues[:, column] = self.screen_pvalues(
                pvalues[:, column], delr_factors, scores, sizes, len(dfs)
            )
        return totals[0], pvalues

    def _compute_degree_statistics(self, scores: np.ndarray, sizes: np.ndarray, degree: int) -> np.ndarray:
        """Return the statistics of the leading samples, the same after correction, and their null means."""
        points = _compute_orthonormal_powers(scores[:, : sizes.sum()], degree)
        tests = _make_equality_tests(len(sizes), degree, self.methods, self.options.tol)
        fits = tests.fit(Batch(points, sizes))
        statistics = np.full((len(scores), len(self.methods)), np.nan)
        statistics[fits.accepted] = tests.compute_statistics(fits)
        factors = np.ones_like(statistics)
        if self.corrected:
            factors[:, self.methods.index("delr")] = compute_equality_factors(points, sizes)
        return np.array([statistics, statistics / factors, factors * (len(sizes) - 1) * degree])


def _compute_orthonormal_powers(scores: np.ndarray, degree: int) -> np.ndarray:
    """Return 1, z, ..., z**degree made orthonormal in each data set, with shape (B, degree + 1, n)."""
    data_set_count, n = scores.shape
    powers = np.ones((data_set_count, degree + 1, n))
    for j in range(1, degree + 1):
        powers[:, j] = powers[:, j - 1] * scores
    cholesky_factor = np.linalg.cholesky(powers @ powers.mT / n)
    return np.asarray(np.linalg.inv(cholesky_factor) @ powers)


@functools.lru_cache(maxsize=64)
def _make_equality_tests(sample_count: int, degree: int, methods: Sequence[str], tol: float) -> BatchTests:
    """Return the batch tests of equality for this shape of model. They are the same for any data."""
    values = np.arange(degree + 1.0)
    samples = Samples(range(sample_count), [values] * sample_count)
    model = Model(samples, AutomaticBasis(NormalScore(values), degree))
    return BatchTests(
        model,
        make_all_equal_hypothesis(model),
        methods,
        start=np.zeros(model.likelihood.parameter_count),
        tol=tol,
    )
