"""Tests of F_a == F_b for a sequence of pairs, in the pooled model or in each pair's two-sample model.

Each is the test that `DRM.test` would give. Only the solver of the null fits differs: unless an engine is
named, those of a pooled model are solved in batches, warm-started from its free fit
(solving/newton/warm_start.py).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference import bartlett
from drmcvx.inference.default_pvalue import calibrate_fits, run_single_test
from drmcvx.inference.dispatch import compute_test
from drmcvx.inference.nested import NestedFits
from drmcvx.inference.resampling.batches import select_quick_options
from drmcvx.inference.result import TestResult, append_notes
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS, Settings
from drmcvx.inference.subsets import make_subset_model
from drmcvx.language.hypothesis import make_equality_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.conic.compression import compress
from drmcvx.solving.newton.warm_start import WarmStartSolver
from drmcvx.solving.problem import Solution
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_flag

type Pair = tuple[int, int]
"""The indices of two populations."""

NODE_COUNT = 60  # Three Gauss rules. On smooth data they give the gradient to about ten digits.
PAIR_BATCH_SIZE = 64  # More would save no time, and each solution holds a matrix of size theta^2.


def is_pooled(model: Model, pool: bool | None) -> bool:
    """Return whether the pairs of `model` are tested with all the samples. By default a named basis pools."""
    if pool is None:
        return not model.basis.automatic
    check_flag("pool", pool)
    if pool and model.basis.automatic:
        raise DRMError(
            format_option("pool", True) + " needs a named basis: the automatic one tests each pair alone.",
            remedy="Give " + format_option("basis") + ", or leave out " + format_option("pool") + ".",
        )
    return pool


class PooledTests:
    """The tests of these `pairs` within one model of all the samples. Request them in that order."""

    def __init__(self, model: Model, pairs: Sequence[Pair], settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.nulls = {pair: make_equality_hypothesis(model.parameters, *pair) for pair in pairs}
        self._solutions: dict[Pair, Solution | None] = {}

    def test(self, pair: Pair) -> TestResult[FitRecord]:
        """Return the test of one pair. Diagnostics common to all the pairs are omitted."""
        null = self.nulls[pair]
        settings = self.settings
        if settings.calibration not in ASYMPTOTIC_CALIBRATIONS:
            return compute_test(self.model, null, None, settings)
        if settings.calibration == "bartlett":
            bartlett.check_supported(self.model, null, None, settings.method)
        solution = self._get_warm_start_solution(pair)
        if solution is None:
            return run_single_test(self.model, null, None, settings)
        null_fit = FitRecord(self.model, null, solution, "newton")
        return calibrate_fits(NestedFits.from_beta_fits(self._free_fit, null_fit), settings)

    @cached_property
    def _free_fit(self) -> FitRecord:
        """The free fit, by Newton's method like the null fits if it can be, which saves loading cvxpy."""
        options = self.settings.options
        with suppress(SolverError):
            return fit_model(self.model, None, replace(options, engine="newton"))
        return fit_model(self.model, None, options)

    @cached_property
    def _warm_start_solver(self) -> WarmStartSolver | None:
        """The solver for the null fits, or None if they are not needed or an engine or solver is named."""
        options = self.settings.options
        if options.engine or options.solver or self.settings.method == "wald" or len(self.model.samples) == 2:
            return None
        free_fit = self._free_fit
        if (
            not free_fit.inverse_hessian_sqrt.size
            or free_fit.inverse_hessian_sqrt.shape != free_fit.solution.null_space.shape
        ):
            return None
        nodes = compress(free_fit.solution.likelihood, NODE_COUNT)
        return WarmStartSolver(free_fit.solution, free_fit.inverse_hessian_sqrt, nodes, options.tol)

    def _get_warm_start_solution(self, pair: Pair) -> Solution | None:
        if self._warm_start_solver is None:
            return None
        if pair not in self._solutions:
            pairs = list(self.nulls)
            start = pairs.index(pair)
            batch_pairs = pairs[start : start + PAIR_BATCH_SIZE]
            regions = [self.model.region(self.nulls[batch_pair]) for batch_pair in batch_pairs]
            self._solutions = dict(zip(batch_pairs, self._warm_start_solver.maximise(regions), strict=True))
        return self._solutions[pair]


def run_unpooled_test(model: Model, settings: Settings, pair: Pair) -> TestResult[FitRecord]:
    """Return the test of one pair in a model of its own two samples."""
    subset = make_subset_model(model, pair)
    if subset is None:  # The pair's values are all tied, so the p-value is 1.
        return compute_test(model, make_equality_hypothesis(model.parameters, *pair), None, settings)
    pair_model, notes = subset
    settings = replace(settings, options=select_quick_options(pair_model, settings.options))
    null = make_equality_hypothesis(pair_model.parameters, 0, 1)
    return append_notes(compute_test(pair_model, null, None, settings), notes)
