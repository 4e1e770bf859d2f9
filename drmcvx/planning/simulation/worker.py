"""The task that a worker process runs: apply every test of a study to each data set of one piece.

Workers receive arrays, never distributions, so pickling cannot alter a population, and they need not load
scipy.stats. For the same reason the classical tests are imported only where they are run.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from drmcvx.inference.resampling.batches import fit_with_fastest_engine
from drmcvx.inference.resampling.calibration import resample_statistics
from drmcvx.inference.resampling.monte_carlo import (
    ResamplingOptions,
    ResamplingResult,
    compute_monte_carlo_pvalue,
)
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS
from drmcvx.planning.simulation.automatic import AutomaticTests
from drmcvx.planning.simulation.model_tests import ModelTestResults, ModelTests
from drmcvx.utils.exceptions import DRMError

NAIVE = "naive"
"""DELR with its chi-square distribution, regardless of clusters, weights and calibration."""


@dataclass(frozen=True, eq=False)
class Worker:
    """All the tests of a study.

    Attributes
    ----------
    methods : tuple of str
        The names of the tests, in the order of the columns of the results.
    model_tests : ModelTests
        Runs those among "delr", "wald" and "score".
    naive_test : ModelTests or None
        Runs "naive", if that is among them.
    compared : tuple of int
        The samples that the remaining classical tests compare.
    calibration, n_resamples
        How the p-values of `model_tests` are computed.
    """

    methods: tuple[str, ...]
    model_tests: ModelTests
    naive_test: ModelTests | None
    compared: tuple[int, ...]
    calibration: str
    n_resamples: int

    @property
    def uses_resampling(self) -> bool:
        """Whether p-values come from resamples within each replicate."""
        return self.calibration not in ASYMPTOTIC_CALIBRATIONS

    @property
    def is_fast(self) -> bool:
        """Whether a whole chunk takes only a fraction of a second."""
        if self.model_tests.methods:
            return self.model_tests.is_fast and not self.uses_resampling
        return self.naive_test is None or self.naive_test.is_fast

    def bind_weights(self, weights: np.ndarray | None) -> Worker:
        """Return the worker for one data set that has these pooled sampling `weights`."""
        if weights is None:
            return self
        naive_test = None if self.naive_test is None else self.naive_test.bind_weights(weights)
        return replace(self, model_tests=self.model_tests.bind_weights(weights), naive_test=naive_test)

    def __call__(self, x: np.ndarray, seeds: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return a record for each data set in `x`. A data set's seed is for its resamples."""
        if weights is not None and len(x):
            return np.concatenate(
                [self.bind_weights(row)(x[[i]], seeds[[i]]) for i, row in enumerate(weights)]
            )
        fields = [
            ("statistics", float, (len(self.methods),)),
            ("pvalues", float, (len(self.methods),)),
            ("separated", bool),
            ("fitted_alone", bool),
            ("permuted", bool),
            ("separated_resamples", int),
            ("failed_resamples", int),
        ]
        records = np.zeros(len(x), dtype=fields)
        if self.model_tests.methods:
            results = self.model_tests.run_tests(x)
            if self.uses_resampling:
                for i, seed in enumerate(seeds.tolist()):
                    results.pvalues[i] = self._compute_resampled_pvalues(
                        x[i], results.statistics[i], seed, records[i]
                    )
            self._store_results(records, results, self.model_tests.methods)
        if self.naive_test is not None:
            self._store_results(records, self.naive_test.run_tests(x), (NAIVE,))
        for column, method in enumerate(self.methods):
            if method not in (*self.model_tests.methods, NAIVE):
                records["statistics"][:, column], records["pvalues"][:, column] = self._run_classical_test(
                    method, x
                )
        records["statistics"][np.isnan(records["pvalues"])] = np.nan
        return records

    def _store_results(
        self, records: np.ndarray, results: ModelTestResults, methods: tuple[str, ...]
    ) -> None:
        """Copy the `results` of these `methods` into their columns of `records`."""
        columns = [self.methods.index(method) for method in methods]
        records["statistics"][:, columns] = results.statistics
        records["pvalues"][:, columns] = results.pvalues
        records["separated"] |= results.separated
        records["fitted_alone"] |= results.fitted_alone
        records["permuted"] |= results.permuted

    def _run_classical_test(self, method: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the statistic and the p-value of a classical test, for each data set."""
        from drmcvx.model_selection.classical_tests.batches import run_classical_test_batch

        samples = self._select_compared_samples(x, axis=1)
        statistics, pvalues = run_classical_test_batch(
            method, np.hstack(samples), [sample.shape[1] for sample in samples]
        )
        return statistics, pvalues

    def _select_compared_samples(self, x: np.ndarray, axis: int) -> list[np.ndarray]:
        samples = np.split(x, np.cumsum(self.model_tests.sizes)[:-1], axis=axis)
        return [samples[k] for k in self.compared]

    def _compute_resampled_pvalues(
        self, x: np.ndarray, observed: np.ndarray, seed: int, record: np.void
    ) -> np.ndarray:
        """Return the p-values of one data set, and count its separated and failed resamples in `record`."""
        pvalues = np.full_like(observed, np.nan)
        tests = self.model_tests
        if isinstance(tests, AutomaticTests) and tests.combined:
            resampling = ResamplingOptions(self.calibration, self.n_resamples, seed)
            for column in np.flatnonzero(~np.isnan(observed)):
                with suppress(DRMError):
                    result = tests.run_resampling_test(x, tests.methods[column], resampling)
                    pvalues[column] = result.pvalue
                    record["separated_resamples"] = result.n_separated or 0
                    record["failed_resamples"] = max(record["failed_resamples"], result.n_failed or 0)
            return pvalues
        try:
            resampled = self._resample(x, self.model_tests.methods, self.n_resamples, seed)
        except DRMError:
            return pvalues
        record["separated_resamples"] = resampled.separated.sum()
        record["failed_resamples"] = resampled.n_failed
        for column in np.flatnonzero(~np.isnan(observed)):
            pvalues[column], _ = compute_monte_carlo_pvalue(observed[column], resampled.statistics[:, column])
        return pvalues

    def _resample(
        self, x: np.ndarray, methods: tuple[str, ...], n_resamples: int, seed: int
    ) -> ResamplingResult:
        tests = self.model_tests
        model = tests.make_model(x)
        null, _ = tests.get_hypotheses(model)
        null_fit = fit_with_fastest_engine(model, tests.options, null)
        return resample_statistics(
            null_fit, methods, tests.options, ResamplingOptions(self.calibration, n_resamples, seed)
        )

    def explain_failure(self, method: str, x: np.ndarray) -> str:
        """Run `method` again on the data set `x`, and return the reason why it has no result."""
        from drmcvx.model_selection.classical_tests.batches import TITLES
        from drmcvx.model_selection.classical_tests.single_dataset import run_classical_test

        tests = self.model_tests
        if method == NAIVE and self.naive_test is not None:
            tests = self.naive_test
            method = "delr"
        try:
            if method in TITLES and np.isfinite(x).all():
                return run_classical_test(TITLES[method], self._select_compared_samples(x, axis=0)).note
            tests.run_single_test(tests.make_model(x), method, tests.options)
            if self.uses_resampling:
                self._resample(x, (method,), n_resamples=1, seed=0)
        except DRMError as error:
            return error.message
        return ""
