"""One large data set from a study's populations, drawn before the study begins.

A study has no data of its own, but three steps need a data set. The arguments are checked by running each
test once, so that a mistake is one error and not 10,000 failed replicates. Batches need working coordinates
that are well conditioned for all the replicates. And they need a theta from which to start.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.default_pvalue import run_single_test
from drmcvx.inference.settings import ASYMPTOTIC_CALIBRATIONS, Settings, get_default_calibration
from drmcvx.language.automatic_basis import AUTO, is_automatic
from drmcvx.language.basis import Basis
from drmcvx.language.hypothesis import Hypothesis, parse_beta_hypothesis
from drmcvx.language.indicators import build_basis
from drmcvx.likelihood.model import Model
from drmcvx.planning.simulation.automatic import AutomaticTests
from drmcvx.planning.simulation.generators import DataGenerator
from drmcvx.planning.simulation.model_tests import ModelTests
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError, SolverError
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import BasisLike, HypothesisLike

PROTOTYPE_SIZE = 2_000
"""Enough observations for the prototype to represent the populations."""

type Declared = HypothesisLike | Callable[..., HypothesisLike]


class Prototype:
    """Several data sets of `source`, joined into one.

    The seed is fixed, so whether a study is accepted does not depend on the study's own seed.

    Attributes
    ----------
    model, as_sampled : Model
        The model of those data without their clusters and sampling weights, and with them.
    cluster : list of ndarray, or None
        For each sample of one replicate, the cluster of each observation.
    notes : list of Note
        Warnings about the basis on such data, set by `make_tests`.
    """

    def __init__(self, source: DataGenerator, basis: BasisLike | None) -> None:
        data_set_count = max(1, PROTOTYPE_SIZE // sum(source.sizes))
        draws, weights = source.draw_samples(data_set_count, np.random.default_rng(0))
        self.sizes = source.sizes
        self.model = _make_model(source, draws, basis)
        self.as_sampled = self.model
        self.cluster = None
        joined_codes = None
        if source.clusters is not None:
            self.cluster = source.split(source.clusters.codes)
            Samples(source.labels, self.cluster, cluster=self.cluster)  # Raises if clusters are too few.
            offsets = source.clusters.count * np.arange(data_set_count)[:, None]
            joined_codes = [(codes + offsets).ravel() for codes in self.cluster]
        if joined_codes is not None or weights is not None:
            samples = Samples(source.labels, draws, cluster=joined_codes, sampling_weights=weights)
            self.as_sampled = Model(samples, self.model.basis)
        self.parameters = self.model.parameters
        if source.plan is not None and source.plan.parameters.d == self.parameters.d:
            self.parameters = source.plan.parameters  # So that constraints on the design's variables work.
        self.notes: list[Note] = []

    def parse_hypothesis(self, declared: Declared) -> Hypothesis:
        """Parse `declared`. A callable receives beta, since the user has no model to take it from."""
        if callable(declared):
            declared = declared(self.parameters.variables)
        # Text names the terms of the basis that is fitted, which need not be the design's.
        parameters = self.model.parameters if isinstance(declared, str) else self.parameters
        return parse_beta_hypothesis(declared, parameters)

    def make_tests(
        self,
        null: Hypothesis,
        alternative: Hypothesis | None,
        methods: Sequence[str],
        options: Options,
        calibration: str,
        *,
        is_default: bool = False,
    ) -> ModelTests:
        """Return the tests, ready to run. Raise if `DRM.test` would reject the arguments for any data.

        `is_default` means that the user did not name the `calibration`.
        """
        is_affine_vs_free = null.is_affine and alternative is None
        fastest_options = options
        if is_affine_vs_free and options == Options(tol=options.tol):
            fastest_options = replace(options, engine="newton")
        asymptotic_calibration = (
            calibration
            if calibration in ASYMPTOTIC_CALIBRATIONS
            else get_default_calibration(self.as_sampled)
        )
        passed = [
            self._try_test(null, alternative, method, fastest_options, asymptotic_calibration)
            for method in methods
        ]
        if not all(passed) and not is_affine_vs_free and options.engine is None:
            options = replace(options, engine="conic")  # A single fit makes the checks that a batch does not.
        start = (
            self._compute_start(null, fastest_options)
            if methods
            else np.zeros(self.model.likelihood.parameter_count)
        )
        tests_class = AutomaticTests if self.model.basis.automatic else ModelTests
        return tests_class(
            self.model,
            null,
            methods,
            options,
            start,
            alternative=alternative,
            sizes=self.sizes,
            calibration=asymptotic_calibration,
            is_default=is_default,
            cluster=self.cluster,
        )

    def _try_test(
        self,
        null: Hypothesis,
        alternative: Hypothesis | None,
        method: str,
        options: Options,
        asymptotic_calibration: str,
    ) -> bool:
        """Run one test. Return False if it fails because of the data, and raise for invalid arguments."""
        settings = Settings(method=method, calibration=asymptotic_calibration, options=options)
        try:
            run_single_test(self.as_sampled, null, alternative, settings)
        except SolverError:
            return False
        except DRMError:
            if fit_model(self.model, None, options).separated:
                return False
            raise
        return True

    def _compute_start(self, null: Hypothesis, options: Options) -> np.ndarray:
        """Return the working theta of the null fit, or zero if it has none. Keep the free fit's warnings."""
        start = np.zeros(self.model.likelihood.parameter_count)
        with suppress(DRMError):
            null_fit = fit_model(self.model, null, options)
            if not null_fit.separated:
                start = null_fit.solution.state.theta
                fit_warnings = fit_model(self.model, None, options).warning_notes
                self.notes = [
                    note for note in fit_warnings if note.kind != "separation"
                ]  # Counted separately.
        return start


def _make_model(source: DataGenerator, draws: Sequence[np.ndarray], basis: BasisLike | Basis | None) -> Model:
    """Return the model of the joined `draws`, with the indicators of a pilot's zeros and limits."""
    if basis is None:
        basis = AUTO if source.plan is None else source.plan.baseline.basis
    if is_automatic(basis) or (isinstance(basis, Basis) and basis.automatic):
        censoring = None if source.pilot is None else source.pilot.censoring
        samples = Samples(source.labels, draws, censoring=censoring)
        return Model(samples, build_basis(samples, AUTO, source.sizes))  # The degree is that of one data set.
    if source.pilot is not None:
        basis = build_basis(source.pilot, basis)
    if isinstance(basis, Basis) and basis.uses_score:
        basis = basis.with_score(None)  # The scores are to be those of the draws, and not the pilot's.
    return Model(Samples(source.labels, draws), basis)
