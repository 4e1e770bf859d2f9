"""The DELR, Wald and score tests of many simulated data sets, with the p-values of `DRM.test`.

Linear hypotheses are solved by batched Newton's method. Any data set without a valid certificate, or whose
default p-value needs resamples, is tested individually, exactly as `DRM.test` would test it.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from drmcvx.data.censoring import Censoring
from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.asymptotic import fit_for_method
from drmcvx.inference.bartlett import compute_equality_factors
from drmcvx.inference.default_pvalue import calibrate_fits
from drmcvx.inference.dispatch import compute_test
from drmcvx.inference.pooling import compute_scatter_matrices, is_pooling_valid
from drmcvx.inference.resampling.batches import BatchTests, allows_batches, select_quick_options
from drmcvx.inference.resampling.resample_stack import select_float_dtype
from drmcvx.inference.resampling.small_permutation import compute_log_pvalue_floor
from drmcvx.inference.result import TestResult
from drmcvx.inference.settings import Settings
from drmcvx.inference.small_samples import count_values, meets_size_rule, needs_permutation
from drmcvx.inference.subsets import equates_all, find_equal_groups
from drmcvx.language.hypothesis import Hypothesis, make_unrestricted_hypothesis
from drmcvx.language.indicators import build_basis
from drmcvx.likelihood.model import Model
from drmcvx.planning.simulation.chi_bar_square import ChiBarCone
from drmcvx.solving.newton.batch import Batch
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError


@dataclass(frozen=True, eq=False)
class ModelTestResults:
    """The test results for B data sets.

    Attributes
    ----------
    statistics, pvalues : ndarray of shape (B, methods)
        NaN where a test has no result.
    separated, fitted_alone : ndarray of B booleans
        Whether a data set's samples are separated, and whether it was fitted individually.
    permuted : ndarray of B booleans
        Whether the default calibration chose permutation.
    """

    statistics: np.ndarray
    pvalues: np.ndarray
    separated: np.ndarray
    fitted_alone: np.ndarray
    permuted: np.ndarray


class ModelTests:
    """The tests `methods` of `null`, for new data sets with the labels and the basis of `model`.

    The caller has checked that a single test accepts the hypotheses.

    Parameters
    ----------
    start : ndarray
        The flat theta, in the working coordinates of `model`, from which batches start.
    sizes : sequence of int, optional
        The sample sizes of the new data sets. The default is those of `model`.
    calibration : {"asymptotic", "rao-scott", "bartlett"}
    is_default : bool
        Whether the user named no calibration, so that the tests follow `inference/default_pvalue.py`.
    cluster : sequence of ndarray, optional
        For each sample, the cluster of each observation.
    """

    def __init__(
        self,
        model: Model,
        null: Hypothesis,
        methods: Sequence[str],
        options: Options,
        start: np.ndarray,
        *,
        alternative: Hypothesis | None = None,
        sizes: Sequence[int] | None = None,
        calibration: str = "asymptotic",
        is_default: bool = False,
        cluster: Sequence[np.ndarray] | None = None,
    ) -> None:
        model.basis.check_unchanged()
        larger = alternative or make_unrestricted_hypothesis(model.parameters)
        options.require_suited(null, larger)
        self.labels = model.samples.labels
        self.coordinates = model.coordinates
        self.basis = model.basis
        if model.basis.uses_score:  # Each data set has normal scores of its own.
            self.basis = model.basis.with_score(None)
        self.sizes = np.array(sizes or np.diff(model.samples.bounds))
        self.cluster = cluster
        self.sampling_weights: list[np.ndarray] | None = None
        self.null = null
        self.alternative = alternative
        self.methods = tuple(methods)
        self.options = replace(options, max_boxes=0)  # Replicates skip branch and bound.
        self.calibration = calibration
        self.is_default = is_default
        self.df = null.df - larger.df
        self.affine = null.is_affine and larger.is_affine
        self.batches = BatchTests(model, null, methods, start=start, tol=options.tol, alternative=alternative)

        linear = not (null.nonlinear or null.convex or larger.nonlinear or larger.convex)
        self.groups = None if alternative else find_equal_groups(model.parameters, null)
        self.equates_all = alternative is None and equates_all(model.parameters, null)
        is_large = meets_size_rule(self.sizes, self.df, len(model.basis)) and not model.basis.automatic
        has_correction = "delr" in self.methods and self.affine and calibration != "rao-scott"
        self.corrected = has_correction and (calibration == "bartlett" or (is_default and not is_large))
        # Bartlett's factor is fast for a whole batch only where it has its closed form.
        has_batch_calibration = calibration != "rao-scott" and (self.equates_all or not self.corrected)
        self.batched = linear and allows_batches(options) and has_batch_calibration
        self.cone = None
        if self.batched and not self.affine:
            region = self.batches.larger_region if null.is_affine else self.batches.null_region
            negative_hessian = model.likelihood.evaluate(start).negative_hessian
            self.cone = ChiBarCone(region, negative_hessian, df=self.df, in_null=null.has_inequalities)

    @property
    def is_fast(self) -> bool:
        """Whether hundreds of data sets take only a fraction of a second."""
        return self.batched and (self.cone is None or self.cone.exact)

    def bind_weights(self, weights: np.ndarray) -> Self:
        """Return the same tests for one data set that has these pooled sampling `weights`."""
        bound = copy.copy(self)
        bound.sampling_weights = np.split(weights, np.cumsum(self.sizes)[:-1])
        bound.batched = False
        return bound

    def run_tests(self, x: np.ndarray) -> ModelTestResults:
        """Test the data sets `x`. Each row is one data set, with its samples concatenated."""
        statistics = np.full((len(x), len(self.methods)), np.nan)
        pvalues = statistics.copy()
        if self.batched and len(x):
            for indices in self.batches.split_into_batches(np.arange(len(x)), int(self.sizes.sum())):
                with suppress(DRMError), np.errstate(all="ignore"):
                    statistics[indices], pvalues[indices] = self._test_batch(x[indices])

        fitted_alone = (np.isnan(statistics) | np.isnan(pvalues)).any(axis=1)
        statistics[fitted_alone] = np.nan
        pvalues[fitted_alone] = np.nan
        results = ModelTestResults(
            statistics, pvalues, np.zeros_like(fitted_alone), fitted_alone, np.zeros_like(fitted_alone)
        )
        for i in np.flatnonzero(fitted_alone).tolist():
            with suppress(DRMError):  # The results stay NaN, and the replicate is reported as failed.
                self._test_individually(self.make_model(x[i]), results, i)
        return results

    def make_model(self, x: np.ndarray) -> Model:
        """Return the model of one pooled data set."""
        return Model(self.make_samples(x), self.basis)

    def make_samples(self, x: np.ndarray, censoring: Censoring | None = None) -> Samples:
        """Return the samples of one pooled data set."""
        parts = np.split(x, np.cumsum(self.sizes)[:-1])
        return Samples(
            self.labels,
            parts,
            cluster=self.cluster,
            sampling_weights=self.sampling_weights,
            censoring=censoring,
        )

    def get_hypotheses(self, model: Model) -> tuple[Hypothesis, Hypothesis | None]:
        """Return the null and the alternative, in terms of the basis of `model`."""
        return self.null, self.alternative

    def run_single_test(self, model: Model, method: str, options: Options) -> TestResult[FitRecord]:
        """Test one data set individually."""
        settings = Settings(
            method=method,
            calibration=self.calibration,
            options=options,
            calibration_is_default=self.is_default,
        )
        null, alternative = self.get_hypotheses(model)
        if null.nonlinear is None:
            return compute_test(model, null, alternative, settings)
        # A replicate skips branch and bound under a nonlinear null, and treats its best optimum as global.
        return calibrate_fits(
            replace(fit_for_method(model, null, alternative, settings), bound=None), settings
        )

    def _test_individually(self, model: Model, results: ModelTestResults, i: int) -> None:
        """Fill in row i of `results`, from the tests of `model`."""
        options = self.options
        if self.affine and (self.corrected or not self.batched):  # Only the calibration is unbatched.
            options = select_quick_options(model, options)
        _, alternative = self.get_hypotheses(model)
        results.separated[i] = fit_model(model, alternative, options).separated
        for column, method in enumerate(self.methods):
            with suppress(DRMError):
                result = self.run_single_test(model, method, options)
                results.statistics[i, column] = result.statistic
                results.pvalues[i, column] = result.pvalue
                results.permuted[i] |= result.calibration == "permutation"

    def _test_batch(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistics and the p-values of the data sets `x`, or NaN for an uncertified fit."""
        points = self._compute_points(x)
        fits = self.batches.fit(Batch(points, self.sizes))
        statistics = np.full((len(x), len(self.methods)), np.nan)
        statistics[fits.accepted] = self.batches.compute_statistics(fits)
        if self.cone is None:
            pvalues = special.chdtrc(self.df, statistics)
            if self.corrected and fits.accepted.any():
                factors = np.full((len(x), 1), np.nan)
                factors[fits.accepted, 0] = compute_equality_factors(points[fits.accepted], self.sizes)
                column = self.methods.index("delr")
                pvalues[:, column] = special.chdtrc(self.df, statistics[:, column] / factors[:, 0])
                pvalues[:, column] = self.screen_pvalues(
                    pvalues[:, column], factors, x, self.sizes, len(self.basis)
                )
            if self.is_default and self.groups and not self.equates_all and fits.accepted.any():
                matrices = compute_scatter_matrices(points[fits.accepted], self.sizes, fits.larger.theta)
                pvalues[np.flatnonzero(fits.accepted)[~is_pooling_valid(matrices, self.groups)]] = np.nan
            return statistics, pvalues

        pvalues = np.full_like(statistics, np.nan)
        if fits.accepted.any():
            # Only DELR tests inequalities. It has an atom at 0, so values within the gaps are set to 0.
            delr = statistics[fits.accepted, 0]
            delr[delr <= 2 * (fits.larger.gap + fits.null.gap)] = 0.0
            statistics[fits.accepted, 0] = delr
            pvalues[fits.accepted, 0] = self.cone.compute_pvalues(delr, fits.null.negative_hessian)
        return statistics, pvalues

    def screen_pvalues(
        self, pvalues: np.ndarray, factors: np.ndarray, x: np.ndarray, sizes: np.ndarray, term_count: int
    ) -> np.ndarray:
        """Return the corrected `pvalues` of equality, with NaN where the default test would permute."""
        if not self.is_default:
            return pvalues
        pvalues = np.maximum(pvalues, np.exp(compute_log_pvalue_floor(sizes)))
        for index, data_set in enumerate(x):
            if needs_permutation(factors[index], sizes, count_values(data_set), term_count, separated=False):
                pvalues[index] = np.nan
        return pvalues

    def _compute_points(self, x: np.ndarray) -> np.ndarray:
        """Return the working points of each data set, with shape (B, d + 1, n)."""
        coordinates = self.coordinates
        precision = select_float_dtype(coordinates)
        if coordinates.basis.expressions is None:  # A callable may use the mean or the ranks of its data.
            return np.array([coordinates.points(data_set, precision) for data_set in x], dtype=float)
        if self.basis.uses_score:
            bases = [build_basis(self.make_samples(data_set), self.basis) for data_set in x]
            scored = [replace(coordinates, basis=basis) for basis in bases]
            return np.array(
                [
                    scored_coordinates.points(data_set, precision)
                    for scored_coordinates, data_set in zip(scored, x, strict=True)
                ],
                dtype=float,
            )
        data_set_count, row_count = x.shape[:2]
        concatenated = x.reshape(data_set_count * row_count, *x.shape[2:])
        points = coordinates.points(concatenated, precision).astype(float, copy=False)
        return points.reshape(-1, data_set_count, row_count).swapaxes(0, 1)
