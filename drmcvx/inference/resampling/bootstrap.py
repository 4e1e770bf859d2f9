"""Bootstrap generators. Each is called with `count` and `rng`, and returns `count` resamples.

Independent observations are drawn from fitted distributions, so that the resamples satisfy the fit's
hypothesis. That would break up clusters and ignore sampling weights, so with those the units are drawn from
the observed data.
"""

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.inference.resampling.resample_stack import ResampleStack, count_observed_rows, get_row_counts
from drmcvx.likelihood.model import Model

MAX_INDIVIDUAL_DRAWS = 10_000
"""Up to this total, observations are drawn individually, so counts and repeated rows give equal draws."""

MIN_CLUSTERS_PER_SAMPLE = 2
"""The data have at least this many clusters in each sample, and so must a resample."""

MAX_DRAW_ATTEMPTS = 50
"""Attempts to draw enough clusters in every sample. After that, the last draw is used."""


def should_draw_individually(samples: Samples) -> bool:
    """Return whether to draw individual observations. Large counts are drawn in one vectorised step."""
    return samples.counts is None or sum(samples.sizes) <= MAX_INDIVIDUAL_DRAWS


def get_draw_length(samples: Samples) -> int:
    """Return the number of observations, or else of rows, that one resample handles."""
    return sum(samples.sizes) if should_draw_individually(samples) else len(samples.pooled)


def format_bootstrap_name(samples: Samples) -> str:
    """Return the display name of the bootstrap for `samples`."""
    if not samples.has_survey_design:
        return "bootstrap"
    if samples.cluster is not None:
        units = "clusters"
    else:
        units = "rows" if samples.sampling_weights is None else "weighted rows"
    return f"bootstrap of {units}" if samples.strata is None else f"bootstrap of {units} within strata"


def count_indices_by_row(indices: np.ndarray, length: int) -> np.ndarray:
    """Count the occurrences of 0, ..., `length` - 1 in each row of `indices`."""
    row_count = len(indices)
    bins = indices + length * np.arange(row_count)[:, None]  # Each row has its own range of bins.
    return np.bincount(bins.ravel(), minlength=length * row_count).reshape(row_count, length)


def draw_multinomial(
    weights: np.ndarray, size: int, count: int, rng: np.random.Generator, *, individually: bool
) -> np.ndarray:
    """Return `count` rows, each the counts of `size` draws with probabilities proportional to `weights`."""
    if not individually:
        return rng.multinomial(size, weights / weights.sum(), count)
    cumulative = np.cumsum(weights)
    drawn = np.searchsorted(cumulative / cumulative[-1], rng.random((count, size)), side="right")
    return count_indices_by_row(drawn, len(weights))


class Bootstrap:
    """Draws each sample from its fitted distribution, which puts a mass on every pooled row."""

    def __init__(self, fit: FitRecord) -> None:
        self.samples = fit.model.samples
        self.likelihood = fit.model.likelihood
        self.weights = np.exp(fit.log_probabilities()) * get_row_counts(self.samples)  # (m + 1, n)

    def __call__(self, count: int, rng: np.random.Generator) -> ResampleStack:
        individually = should_draw_individually(self.samples)
        by_sample = [
            draw_multinomial(weights, size, count, rng, individually=individually)
            for weights, size in zip(self.weights, self.samples.sizes, strict=True)
        ]
        return ResampleStack(self.samples, self.likelihood, np.stack(by_sample, axis=1))


class DesignBootstrap:
    """Draws the sampling units with replacement: the clusters or, if there are none, the weighted rows.

    The units are drawn within each stratum. Without strata they are drawn within each sample or, if any
    cluster spans samples, all together.
    """

    def __init__(self, model: Model) -> None:
        samples = model.samples
        self.samples = samples
        self.likelihood = model.likelihood
        self.observed = count_observed_rows(samples)
        self.unit_of_row = np.arange(len(samples.pooled)) if samples.cluster is None else samples.cluster
        self.units_by_sample = [
            _find_distinct_codes(part) for part in np.split(self.unit_of_row, samples.bounds[1:-1])
        ]
        if samples.strata is not None:
            by_stratum = np.argsort(samples.stratum_of_unit, kind="stable")
            self.strata = np.split(by_stratum, np.cumsum(np.bincount(samples.stratum_of_unit))[:-1])
        elif samples.spanning:
            self.strata = [_find_distinct_codes(self.unit_of_row)]
        else:
            self.strata = self.units_by_sample

    def __call__(self, count: int, rng: np.random.Generator) -> ResampleStack:
        samples = self.samples
        if samples.cluster is None:
            drawn = self._draw(
                get_row_counts(samples), count, rng, individually=should_draw_individually(samples)
            )
            multiplicities = np.where(self.observed > 0, drawn[:, None], 0)
            return ResampleStack(samples, self.likelihood, multiplicities)
        copies = self._draw_clusters(count, rng)
        multiplicities = self.observed * copies[:, None, self.unit_of_row]
        return ResampleStack(samples, self.likelihood, multiplicities, copies)

    def _draw_clusters(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return how often each cluster is drawn, with shape (count, clusters)."""
        unit_counts = np.ones(self.samples.n_clusters, dtype=int)
        copies = np.zeros((count, len(unit_counts)), dtype=np.int64)
        needs_redraw = np.ones(count, dtype=bool)
        for _ in range(MAX_DRAW_ATTEMPTS):
            copies[needs_redraw] = self._draw(unit_counts, int(needs_redraw.sum()), rng, individually=True)
            clusters_by_sample = np.array([copies[:, units].sum(axis=1) for units in self.units_by_sample])
            needs_redraw = clusters_by_sample.min(axis=0) < MIN_CLUSTERS_PER_SAMPLE
            if not needs_redraw.any():
                break
        return copies

    def _draw(
        self, counts: np.ndarray, count: int, rng: np.random.Generator, *, individually: bool
    ) -> np.ndarray:
        """Redraw the units' `counts` within each stratum. The result has shape (count, units)."""
        drawn = np.empty((count, len(counts)), dtype=np.int64)
        for units in self.strata:
            drawn[:, units] = draw_multinomial(
                counts[units], counts[units].sum(), count, rng, individually=individually
            )
        return drawn


def _find_distinct_codes(codes: np.ndarray) -> np.ndarray:
    """Return the distinct codes in the order in which they first appear."""
    _, first_indices = np.unique(codes, return_index=True)
    return codes[np.sort(first_indices)]
