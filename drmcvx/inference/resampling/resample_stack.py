"""Resamples stored as counts: the multiplicity of each pooled row in each sample.

This representation covers the bootstrap and permutation, with counts, sampling weights and clusters alike.
All the resamples share the rows of the data, so the basis is evaluated once. Below, B is the number of
resamples, m + 1 that of samples, and n that of pooled rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.language.indicators import IndicatorBasis
from drmcvx.likelihood.coordinates import Coordinates
from drmcvx.likelihood.dual import Likelihood
from drmcvx.likelihood.measure import log_softmax
from drmcvx.likelihood.model import Model

MAX_FLOAT64_AMPLIFICATION = 1e4
"""Working coordinates that amplify the basis's roundoff error by more than this need extended precision."""


def get_row_counts(samples: Samples) -> np.ndarray:
    """Return the number of observations that each pooled row represents."""
    if samples.counts is None:
        return np.ones(len(samples.pooled), dtype=np.int64)
    return samples.counts.astype(np.int64)


def get_sample_indices(samples: Samples) -> np.ndarray:
    """Return the index of the sample that each pooled row belongs to."""
    return np.repeat(np.arange(len(samples)), np.diff(samples.bounds))


def count_observed_rows(samples: Samples) -> np.ndarray:
    """Return the multiplicity of each pooled row in each observed sample, with shape (m + 1, n)."""
    is_member = get_sample_indices(samples) == np.arange(len(samples))[:, None]
    return np.where(is_member, get_row_counts(samples), 0)


def select_float_dtype(coordinates: Coordinates) -> type:
    """Return the floating-point type in which to evaluate the basis on new data."""
    return np.longdouble if coordinates.error_amplification > MAX_FLOAT64_AMPLIFICATION else float


class _ExpandedRows(NamedTuple):
    """One resample expanded into a table. Each field has one entry per table row."""

    sample_indices: np.ndarray  # The index of the sample.
    rows: np.ndarray  # The pooled row that it repeats.
    counts: np.ndarray  # The number of observations that it represents.
    copy_numbers: np.ndarray  # The zero-based index of the copy of its cluster.


@dataclass(frozen=True, eq=False)
class ResampleStack:
    """A stack of resamples of `samples`, whose DEL is `likelihood`.

    Attributes
    ----------
    multiplicities : ndarray of shape (B, m + 1, n)
        The multiplicity of each row in each sample.
    copies : ndarray of shape (B, clusters), or None
        How many times each cluster was drawn. Each copy is a separate cluster.
    """

    samples: Samples
    likelihood: Likelihood
    multiplicities: np.ndarray
    copies: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.multiplicities)

    def __getitem__(self, indices: slice | np.ndarray) -> ResampleStack:
        copy_counts = None if self.copies is None else self.copies[indices]
        return replace(self, multiplicities=self.multiplicities[indices], copies=copy_counts)

    @cached_property
    def members(self) -> np.ndarray:
        """The weight of each row in each sample, with shape (B, m + 1, n)."""
        if self.samples.weights is None:
            return self.multiplicities.astype(float)
        weight_of_one_observation = self.samples.weights / get_row_counts(self.samples)
        return self.multiplicities * weight_of_one_observation

    @cached_property
    def points(self) -> np.ndarray:
        """The rows in working coordinates, with shape (1, d + 1, n) if all resamples share them.

        A callable basis may use the mean or the ranks of its data, so each resample then has its own set.
        """
        likelihood = self.likelihood
        coordinates = likelihood.coordinates
        if coordinates.basis.expressions is not None:
            return likelihood.points[None]
        points = np.zeros((len(self), *likelihood.points.shape))
        for i, resample_points in enumerate(points):
            rows = self._expand_rows(i).rows
            resample_points[:, rows] = coordinates.points(likelihood.x[rows], select_float_dtype(coordinates))
        return points

    def model(self, i: int) -> Model:
        """Return resample i as an ordinary model. Its basis has only the indicators that it needs."""
        data = self.samples
        table = self._expand_rows(i)
        split_indices = np.searchsorted(table.sample_indices, np.arange(1, len(data)))
        counts = None
        if data.counts is not None:
            counts = np.split(table.counts, split_indices)
        weights = None
        if data.sampling_weights is not None:
            weights = np.split(data.sampling_weights[table.rows], split_indices)
        cluster = None
        if data.cluster is not None:
            cluster = np.split(data.cluster[table.rows] + table.copy_numbers * data.n_clusters, split_indices)
        strata = None
        if data.strata is not None:
            strata = np.split(data.strata[table.rows], split_indices)
        samples = Samples(
            data.labels,
            np.split(data.pooled[table.rows], split_indices),
            censoring=data.censoring,
            counts=counts,
            sampling_weights=weights,
            cluster=cluster,
            strata=strata,
        )
        basis = self.likelihood.coordinates.basis
        if isinstance(basis, IndicatorBasis):
            basis = IndicatorBasis(basis.inner, samples.censoring) if samples.censoring else basis.inner
        return Model(samples, basis)

    def get_source_rows(self, i: int) -> np.ndarray:
        """Return, for each pooled row of ``model(i)``, the row of the data that it repeats."""
        return self._expand_rows(i).rows

    def _expand_rows(self, i: int) -> _ExpandedRows:
        sample_indices, rows = np.nonzero(self.multiplicities[i])
        multiplicities = self.multiplicities[i, sample_indices, rows]
        if self.copies is not None:
            repeats = self.copies[i, self.samples.cluster][rows]  # One row per copy of the cluster.
        elif self.samples.counts is None:
            repeats = multiplicities  # One row per observation.
        else:
            repeats = np.ones_like(multiplicities)  # One row, with a count.
        first_indices = np.cumsum(repeats) - repeats
        return _ExpandedRows(
            sample_indices=np.repeat(sample_indices, repeats),
            rows=np.repeat(rows, repeats),
            counts=np.repeat(multiplicities // repeats, repeats),
            copy_numbers=np.arange(repeats.sum()) - np.repeat(first_indices, repeats),
        )

    def compute_probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Return P_ir, the fitted probability that row i came from sample r, with shape (B, m + 1, n).

        `theta` has a flat working theta for each resample.
        """
        scores = np.zeros(self.multiplicities.shape)
        scores[:, 1:] = (
            theta.reshape(len(self), len(self.samples) - 1, self.likelihood.column_count) @ self.points
        )
        scores += np.log(self.members.sum(axis=2, keepdims=True))
        return np.exp(log_softmax(scores.swapaxes(0, 1))).swapaxes(0, 1)

    def compute_residuals(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the weight of each row in each sample, minus its expected weight under the fit."""
        return self.members - self.members.sum(axis=1, keepdims=True) * probabilities

    def compute_design_effect(self, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return each resample's mean design effect at `theta`: the stacked form of `Influence`'s sandwich.

        `directions` has shape (B, parameters, q), and the model gives the score a variance of 1 along each.
        If T_g is the total score of cluster g along one of them, a stratum of G clusters adds
        G / (G - 1) sum_g (T_g - mean T)^2 to the robust variance. The result is its mean over the directions.
        """
        if not directions.size:
            return np.zeros(len(self))
        residuals = self.compute_residuals(self.compute_probabilities(theta))[:, 1:, None]  # (B, m, 1, n)
        scores = (residuals * self.points[:, None]).reshape(*theta.shape, self.likelihood.n)
        totals = directions.swapaxes(1, 2) @ scores  # (B, q, n)
        if self.copies is None:
            copies = self.multiplicities.sum(axis=1)  # Each observation is a cluster.
        else:
            copies = self.copies
            totals = _sum_by_code(self.samples.cluster, totals)
        copies = copies[:, None]

        # A total covers all c copies of a cluster. Each has T_g = total / c, so they add total^2 / c.
        strata = self.samples.stratum_of_unit
        squares = _sum_by_code(strata, totals**2 / np.maximum(copies, 1))  # (B, q, strata)
        sizes = _sum_by_code(strata, copies)
        variances = (squares - _sum_by_code(strata, totals) ** 2 / sizes) * sizes / (sizes - 1)
        return np.asarray(variances.sum(axis=2).mean(axis=1))


def _sum_by_code(codes: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Sum `values` along their last axis, within each of the `codes`, which run from 0 with no gaps."""
    if codes is None or not codes.any():
        return np.asarray(values.sum(axis=-1, keepdims=True))
    code_count = int(codes.max()) + 1
    series_count = values.size // len(codes)
    bins = np.arange(series_count)[:, None] * code_count + codes
    return np.bincount(bins.ravel(), values.ravel()).reshape(*values.shape[:-1], code_count)
