"""Goodness-of-fit test: the distance between fitted and empirical CDFs, calibrated by bootstrap.

With D_k the empirical CDF of sample k minus its fitted CDF, and H the pooled empirical CDF,

    "ks"   sum_k sqrt(n_k) sup |D_k|
    "cvm"  sum_k n_k integral D_k^2 dH
    "ad"   sum_k n_k integral D_k^2 / (H (1 - H)) dH

Each resample is drawn from the fitted populations, where the model holds, and is fitted independently. With
clusters or sampling weights it is drawn from the data instead, and its D_k is centred at the observed D_k.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from drmcvx.data.labels import ByLabel
from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.estimation.summary import DerivedResult, FitLike, make_data_fields
from drmcvx.inference.resampling.batches import (
    FULL_PRECISION_DECREMENT,
    MAX_BATCH_SIZE,
    allows_batches,
    fit_with_fastest_engine,
)
from drmcvx.inference.resampling.bootstrap import (
    Bootstrap,
    DesignBootstrap,
    format_bootstrap_name,
    get_draw_length,
)
from drmcvx.inference.resampling.empty_cells import group_by_empty_cells
from drmcvx.inference.resampling.monte_carlo import (
    Resampler,
    ResamplingOptions,
    ResamplingResult,
    allocate_outcomes,
)
from drmcvx.inference.resampling.resample_stack import ResampleStack, count_observed_rows
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.batch import Batch
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    ResultTable,
    format_number,
    make_attribute_fields,
    make_display_field,
)
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.notes import Note, emit_warnings
from drmcvx.utils.type_aliases import Label, Seed
from drmcvx.utils.validation import check_choice, check_count

DISTANCES = {"ad": "Anderson-Darling", "cvm": "Cramer-von Mises", "ks": "Kolmogorov-Smirnov"}

MAX_SEPARATED_PROPORTION = 0.1
"""Above this proportion of separated resamples, the simulated level departs from the nominal level."""

MIN_SAMPLE_SIZE = 50
"""Below this sample size, the measured level is too high."""

DISTANCE_TOLERANCE = 1e-6
"""The distance that solver error can leave between equal CDFs."""

MAX_BATCH_ELEMENTS = 400_000
"""Approximate maximum size of each array of a batch, so that it fits in the CPU cache."""

BATCHES_PER_CHUNK = 4
"""Batches per worker task. This many take a fraction of a second."""

UNBATCHED_CHUNK_SIZE = 8
"""Resamples per task when they are fitted individually. It keeps the progress bar and Ctrl-C responsive."""


class _CdfDistance:
    """The distance `name` of the formulas above, for reweightings of `samples`.

    `probabilities` are the fitted P_ir of each of B reweightings, with shape (B, m + 1, n).
    """

    def __init__(self, samples: Samples, name: str) -> None:
        self.name = name
        self.order = np.argsort(samples.pooled)
        # The CDF at a tied value includes all the ties, so it is evaluated at the last of them.
        self.last_tie_indices = np.flatnonzero(np.diff(samples.pooled[self.order], append=np.inf))

    def compute_differences(self, data: ResampleStack, probabilities: np.ndarray) -> np.ndarray:
        """Return D_k at each distinct value, with shape (B, m + 1, values)."""
        sizes = data.members.sum(axis=2, keepdims=True)
        return self._accumulate(data.compute_residuals(probabilities)) / sizes

    def compute_terms(
        self,
        data: ResampleStack,
        probabilities: np.ndarray,
        centre: np.ndarray | float = 0.0,
        inflation: float = 1.0,
    ) -> np.ndarray:
        """Return each population's term, with shape (B, m + 1).

        D_k is measured from `centre`, and its square is multiplied by `inflation`.
        """
        sizes = data.members.sum(axis=2, keepdims=True)
        squares = inflation * sizes * (self.compute_differences(data, probabilities) - centre) ** 2
        if self.name == "ks":
            return np.sqrt(squares.max(axis=2))
        pooled_cdf = self._accumulate(data.members.sum(axis=1, keepdims=True))
        pooled_cdf /= pooled_cdf[..., -1:]
        integrand = squares * np.diff(pooled_cdf, prepend=0.0)
        if self.name == "ad":
            variance = pooled_cdf * (1 - pooled_cdf)
            integrand /= np.where(variance > 0, variance, np.inf)  # Values where H is 0 or 1 add nothing.
        return integrand.sum(axis=2)

    def compute_observed_terms(self, fit: FitRecord) -> np.ndarray:
        """Return each population's term for the observed data."""
        return self.compute_terms(*_make_observed_batch(fit))[0]

    def _accumulate(self, weights: np.ndarray) -> np.ndarray:
        return np.cumsum(weights[..., self.order], axis=-1)[..., self.last_tie_indices]


def _make_observed_batch(fit: FitRecord) -> tuple[ResampleStack, np.ndarray]:
    """Return the observed data as a batch of size 1, with their fitted probabilities."""
    samples = fit.model.samples
    data = ResampleStack(samples, fit.model.likelihood, count_observed_rows(samples)[None])
    return data, np.exp(fit.log_probabilities())[None]


class _ResampleDistances:
    """Refits resamples, in batches where possible, and computes the distance of each."""

    def __init__(self, fit: FitRecord, distance: _CdfDistance, options: Options) -> None:
        self.distance = distance
        self.options = options
        self.region = fit.model.region(fit.hypothesis)
        self.start = fit.solution.state.theta
        # Resamples of separated populations are separated too, and a batch certifies none of those.
        self.use_batches = allows_batches(options) and not fit.is_separated
        self.centre: np.ndarray | float = 0.0
        samples = fit.model.samples
        if samples.has_survey_design:
            self.centre = distance.compute_differences(*_make_observed_batch(fit))
        # Redrawing the G_h clusters of a stratum gives (G_h - 1) / G_h of the variance: a half, for pairs.
        self.inflation = 1.0 if samples.strata is None else samples.n_clusters / samples.design_df

    def __call__(self, data: ResampleStack) -> np.ndarray:
        """Return the outcome of each resample, as a record of `allocate_outcomes`."""
        outcomes = allocate_outcomes(len(data), 1)
        probabilities = np.full(data.multiplicities.shape, np.nan)
        if self.use_batches:
            self._fit_in_batches(data, probabilities)
        outcomes["fitted_alone"] = np.isnan(probabilities[:, 0, 0])
        for i in np.flatnonzero(outcomes["fitted_alone"]).tolist():
            with suppress(DRMError):  # The statistic stays NaN, and the resample is counted as failed.
                fit = fit_with_fastest_engine(data.model(i), self.options)
                probabilities[i] = 0.0  # For the rows that this resample leaves out.
                probabilities[i][:, data.get_source_rows(i)] = np.exp(fit.log_probabilities())
                outcomes["separated"][i] = fit.is_separated
        with np.errstate(all="ignore"):
            terms = self.distance.compute_terms(data, probabilities, self.centre, self.inflation)
        outcomes["statistics"] = terms.sum(axis=1, keepdims=True)
        return outcomes

    def _fit_in_batches(self, data: ResampleStack, probabilities: np.ndarray) -> None:
        """Fill in the `probabilities` of the resamples whose fits a batch can certify."""
        tol = self.options.tol
        for indices, empty in group_by_empty_cells(data):
            with suppress(DRMError), np.errstate(all="ignore"):
                subset = data[indices]
                limit = empty.make_limit_constraints(self.region)
                fits = Batch(subset.points, members=subset.members).maximise(
                    limit.region, self.start, tol, FULL_PRECISION_DECREMENT
                )
                accepted = limit.is_accepted(fits, tol)
                probabilities[indices[accepted]] = subset.compute_probabilities(fits.theta)[accepted]


def _make_resampler(fit: FitRecord, distance: _CdfDistance, options: Options) -> Resampler:
    samples = fit.model.samples
    elements_per_resample = get_draw_length(samples) * len(samples) ** 2
    batch_size = min(max(MAX_BATCH_ELEMENTS // elements_per_resample, 1), MAX_BATCH_SIZE)
    return Resampler(
        draw=DesignBootstrap(fit.model) if samples.has_survey_design else Bootstrap(fit),
        analyse=_ResampleDistances(fit, distance, options),
        chunk=UNBATCHED_CHUNK_SIZE if fit.is_separated else BATCHES_PER_CHUNK * batch_size,
        max_draw_count=batch_size,
    )


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit[F: FitLike](DerivedResult[F]):
    """What `DRM.goodness_of_fit` returns.

    Attributes
    ----------
    statistic, pvalue, pvalue_se : float
        The distance, its bootstrap p-value, and the Monte Carlo error of that.
    distance : {"ad", "cvm", "ks"}
        Which distance between the fitted and the empirical CDFs it is.
    contributions : mapping by label
        Each population's term of `statistic`.
    null_distribution : ndarray
        The distance in each resample. It is NaN for one that failed.
    n_resamples, n_separated, n_failed : int
        The resamples drawn, and how many were separated or gave no statistic.
    fit : Fit
        The free fit that was checked.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> result = DRM([range(100), range(20, 120)], basis="x").goodness_of_fit(n_resamples=19, rng=0)
    >>> result.distance, result.null_distribution.shape
    ('ad', (19,))
    """

    statistic: float
    pvalue: float
    pvalue_se: float
    distance: str
    contributions: Mapping[Label, float]
    null_distribution: np.ndarray
    n_resamples: int
    n_separated: int
    n_failed: int
    fit: F
    _notes: tuple[Note, ...]

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostics of the fit and of the test."""
        return (*self._fitted.notes, *self._notes)

    def _describe(self) -> Description:
        calibration = format_bootstrap_name(self._fitted.model.samples)
        statistic = f"{format_number(self.statistic)} ({DISTANCES[self.distance]})"
        pvalue = f"{format_number(self.pvalue)} ({calibration}, Monte Carlo error {self.pvalue_se:.2g})"
        resamples = f"{self.n_resamples:,} ({self.n_separated} separated, {self.n_failed} failed)"
        fields = [
            make_display_field("Null", "the density ratio model holds with this basis"),
            *make_data_fields(self._fitted),
            Field("statistic", self.statistic, "Statistic", statistic),
            Field("pvalue", self.pvalue, "p-value", pvalue),
            Field("n_resamples", self.n_resamples, "Resamples", resamples),
            *make_attribute_fields(self, "pvalue_se", "distance", "contributions", "n_separated", "n_failed"),
        ]
        columns = [
            Column(None, self.labels, "population", is_label=True),
            Column(None, [f"{term:.4f}" for term in self.contributions.values()], "contribution"),
        ]
        return Description("Goodness of fit", fields, [ResultTable(None, columns)], self.notes)


def goodness_of_fit(
    model: Model, distance: str, options: Options, *, n_resamples: int, rng: Seed, n_jobs: int | None
) -> GoodnessOfFit[FitRecord]:
    """Test that the model holds, by the `distance` with this name."""
    check_choice("distance", distance, tuple(DISTANCES))
    check_count("n_resamples", n_resamples)
    if model.samples.dimension > 1:
        raise DRMError(
            "Scalar data are needed for the goodness-of-fit test, and these have "
            f"{model.samples.dimension} columns.",
            remedy="Compare bases with "
            + make_dual_message("rank_bases", "drmcvx check")
            + ", or add terms and test that their betas are zero.",
        )
    model.basis.check_unchanged()
    fit = fit_model(model, None, options)
    _check_testable(fit)
    cdf_distance = _CdfDistance(model.samples, distance)
    terms = cdf_distance.compute_observed_terms(fit)
    statistic = float(terms.sum())
    resampling = ResamplingOptions("bootstrap", n_resamples, rng, n_jobs)
    resampled = _make_resampler(fit, cdf_distance, options).run(resampling, title="goodness of fit")
    notes = (*resampled.notes(), *_check_level(model.samples, resampled))
    emit_warnings(notes)
    return GoodnessOfFit(
        statistic=statistic,
        **resampled.test(statistic)._asdict(),
        distance=distance,
        contributions=ByLabel(model.samples.labels, terms.tolist()),
        null_distribution=resampled.statistics[:, 0],
        fit=fit,
        _notes=notes,
    )


def _check_level(samples: Samples, resampled: ResamplingResult) -> list[Note]:
    """Return a note for each reason why the test may not have its nominal level on these data."""
    notes = []
    separated_proportion = resampled.separated.mean()
    if separated_proportion > MAX_SEPARATED_PROPORTION:
        cause = (
            f"{separated_proportion:.0%} of the resamples are separated. Where samples barely overlap, "
            "the fit follows each one closely whatever the basis, and the p-value is only a guide."
        )
        notes.append(Note("separated-resamples", cause))
    if min(samples.sizes) < MIN_SAMPLE_SIZE and not samples.has_survey_design:
        cause = (
            f"A sample has fewer than {MIN_SAMPLE_SIZE} observations. "
            "The test then rejects somewhat too often."
        )
        notes.append(Note("small-sample", cause))
    return notes


def _check_testable(fit: FitRecord) -> None:
    """Raise DRMError if the fitted CDFs equal the empirical CDFs by construction, which forces p = 1."""
    samples = fit.model.samples
    distinct_count = len(np.unique(samples.pooled))
    if distinct_count <= len(fit.model.basis.terms) + 1:
        raise DRMError(
            f"The data have only {distinct_count} distinct values, so this basis fits any samples exactly "
            "and there is nothing to test.",
            remedy="Only a shorter basis can be wrong.",
        )
    if fit.separated and _CdfDistance(samples, "ks").compute_observed_terms(fit).max() < DISTANCE_TOLERANCE:
        raise DRMError(
            "The samples are separated, and each fitted CDF is the empirical one, so there is nothing to "
            "test.",
            remedy="The model needs samples that overlap.",
        )
