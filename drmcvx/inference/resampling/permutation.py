"""Permutation: shuffling observations among the populations that the null makes equal.

Under such a null the observations are exchangeable, so every shuffle is as probable as the observed data, and
the test is exact. No other null allows it.
"""

import math

import numpy as np
from scipy import special

from drmcvx.inference.constraints import find_equivalence_classes
from drmcvx.inference.resampling.bootstrap import count_indices_by_row, should_draw_individually
from drmcvx.inference.resampling.resample_stack import (
    ResampleStack,
    count_observed_rows,
    get_row_counts,
    get_sample_indices,
)
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note, make_warning

MIN_PERMUTATION_COUNT = 100
"""With fewer, the exact permutation p-value cannot reach 0.01."""


class Permutation:
    """Shuffles within each set of populations that share an entry of `classes`.

    A cluster that lies in one of those samples moves whole. The observations of one that spans them are
    shuffled within it. Data without clusters are shuffled as one such spanning cluster would be.

    Attributes
    ----------
    between_cluster_rows, within_cluster_rows : list of ndarray
        For each set of equal populations, the pooled rows that move with their cluster, and those that are
        shuffled within it. In each array, the rows of a cluster are contiguous.
    """

    def __init__(self, model: Model, classes: np.ndarray) -> None:
        samples = model.samples
        self.samples = samples
        self.likelihood = model.likelihood
        self.sample_indices = get_sample_indices(samples)
        self.counts = get_row_counts(samples)
        self.cluster = np.zeros_like(self.sample_indices) if samples.cluster is None else samples.cluster
        self.between_cluster_rows: list[np.ndarray] = []
        self.within_cluster_rows: list[np.ndarray] = []
        for shared_class in np.flatnonzero(np.bincount(classes) > 1):
            rows = np.flatnonzero(classes[self.sample_indices] == shared_class)
            rows = rows[np.argsort(self._find_first_cluster_rows(rows), kind="stable")]
            spanning = self._is_in_spanning_cluster(rows)
            if not spanning.all():
                self.between_cluster_rows.append(rows[~spanning])
            if spanning.any():
                self.within_cluster_rows.append(rows[spanning])

    @classmethod
    def from_null(cls, model: Model, null: Hypothesis) -> Permutation:
        """Return the permutations that `null` allows, or raise if the observations are not exchangeable."""
        remedy = "Use " + format_option("calibration", "bootstrap") + "."
        if model.samples.sampling_weights is not None:
            raise DRMError(
                "Permutation is not valid with sampling weights: rows that had different chances of "
                "selection are not exchangeable.",
                remedy=remedy,
            )
        if model.samples.strata is not None:
            raise DRMError(
                "Permutation is not valid with strata: rows of different strata are not exchangeable.",
                remedy=remedy
                + " To shuffle within blocks, give them as "
                + format_option("cluster")
                + " instead.",
            )
        classes = find_equivalence_classes(model.parameters, null)
        if classes is None:
            raise DRMError(
                "Permutation is valid only for a null that makes populations equal, such as F[a] == F[b], "
                "and says nothing more: otherwise observations are not exchangeable.",
                remedy=remedy,
            )
        return cls(model, classes)

    def __call__(self, count: int, rng: np.random.Generator) -> ResampleStack:
        samples = self.samples
        multiplicities = np.tile(count_observed_rows(samples), (count, 1, 1))
        for rows in self.between_cluster_rows:
            multiplicities[:, :, rows] = self._shuffle_clusters(rows, count, rng)
        for rows in self.within_cluster_rows:
            if should_draw_individually(samples):
                multiplicities[:, :, rows] = self._shuffle_observations(rows, count, rng)
            else:
                multiplicities[:, :, rows] = self._allocate_counts(rows, multiplicities[:, :, rows], rng)
        if samples.cluster is None:
            return ResampleStack(samples, self.likelihood, multiplicities)
        copies = np.ones((count, samples.n_clusters), dtype=np.int64)
        return ResampleStack(samples, self.likelihood, multiplicities, copies)

    # Shuffling methods. Each returns the multiplicities of its `rows`, of shape (count, m + 1, rows).

    def _shuffle_clusters(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Shuffle the sample labels of whole clusters."""
        starts = self._find_cluster_starts(rows)
        cluster_samples = rng.permuted(np.tile(self.sample_indices[rows[starts]], (count, 1)), axis=1)
        row_samples = np.repeat(cluster_samples, np.diff(starts, append=len(rows)), axis=1)
        is_member = row_samples[:, None] == np.arange(len(self.samples))[:, None]
        return np.where(is_member, self.counts[rows], 0)

    def _shuffle_observations(self, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Assign each observation a slot in its own sample, and permute the slots within each cluster."""
        slots = np.repeat(np.arange(len(rows)), self.counts[rows])
        permuted_slots = rng.permuted(np.tile(slots, (count, 1)), axis=1)
        if self.samples.cluster is not None:
            # A stable sort by cluster returns each cluster to its own slots, still shuffled.
            order = np.argsort(self._find_first_cluster_rows(rows)[permuted_slots], axis=1, kind="stable")
            permuted_slots = np.take_along_axis(permuted_slots, order, axis=1)
        cells = self.sample_indices[rows[slots]] * len(rows) + permuted_slots  # Flat (sample, row) indices.
        sample_count = len(self.samples)
        return count_indices_by_row(cells, sample_count * len(rows)).reshape(count, sample_count, len(rows))

    def _allocate_counts(
        self, rows: np.ndarray, observed: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """For each sample in turn, draw its `observed` count per cluster from the remaining observations."""
        starts = self._find_cluster_starts(rows)
        remaining = observed.sum(axis=1)
        allocated = np.empty_like(observed)
        for k in range(len(self.samples)):
            cluster_counts = np.add.reduceat(observed[:, k], starts, axis=1)
            allocated[:, k] = draw_hypergeometric(remaining, starts, cluster_counts, rng)
            remaining -= allocated[:, k]
        return allocated

    def _find_first_cluster_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each of `rows`, the index among them of the first row of its cluster."""
        _, first_indices, cluster_indices = np.unique(
            self.cluster[rows], return_index=True, return_inverse=True
        )
        return first_indices[cluster_indices]

    def _find_cluster_starts(self, rows: np.ndarray) -> np.ndarray:
        """Return the indices in `rows` at which a new cluster begins."""
        return np.flatnonzero(np.diff(self.cluster[rows], prepend=-1))

    def _is_in_spanning_cluster(self, rows: np.ndarray) -> np.ndarray:
        """Return, for each of `rows`, whether its cluster begins in one sample and ends in another."""
        starts = self._find_cluster_starts(rows)
        lengths = np.diff(starts, append=len(rows))
        first_samples = self.sample_indices[rows[starts]]
        last_samples = self.sample_indices[rows[starts + lengths - 1]]
        return np.repeat(first_samples != last_samples, lengths)

    @property
    def name(self) -> str:
        """The display name of this permutation scheme."""
        if self.samples.cluster is None:
            return "permutation"
        if self.between_cluster_rows and self.within_cluster_rows:
            return "permutation of and within clusters"
        return "permutation of clusters" if self.between_cluster_rows else "permutation within clusters"

    def make_notes(self) -> list[Note]:
        """Return notes on the permutation test of clustered data."""
        notes: list[Note] = []
        if self.samples.cluster is None:
            return notes
        if self.samples.spanning:
            note = Note(
                "sharper-null",
                "Some clusters have rows in several samples, so permutation tests a sharper null: that the "
                "populations are equal within every cluster.",
                remedy="To test their equality overall, use "
                + format_option("calibration", "bootstrap")
                + ".",
            )
            notes.append(note)
        log_count = self.count_log_permutations()
        if log_count < math.log(MIN_PERMUTATION_COUNT - 0.5):  # The half allows for roundoff error.
            count = round(math.exp(log_count))
            cause = (
                f"The clusters allow only {count} permutations, so the exact p-value is at least "
                f"{1 / count:.2g}, whatever the data."
            )
            notes.append(make_warning("few-permutations", cause))
        return notes

    def count_log_permutations(self) -> float:
        """Return the logarithm of the number of ways to assign clusters and observations to the samples."""
        terms = []
        for rows in self.between_cluster_rows:
            clusters_by_sample = np.bincount(self.sample_indices[rows[self._find_cluster_starts(rows)]])
            terms.append(_sum_log_multinomials(clusters_by_sample))
        for rows in self.within_cluster_rows:
            observed = count_observed_rows(self.samples)[:, rows]
            terms.append(
                _sum_log_multinomials(np.add.reduceat(observed, self._find_cluster_starts(rows), axis=1))
            )
        return math.fsum(terms)


def _sum_log_multinomials(table: np.ndarray) -> float:
    """Return the sum, over the columns (c_0, ..., c_m), of log((c_0 + ... + c_m)! / (c_0! ... c_m!))."""
    return float(special.gammaln(table.sum(axis=0) + 1).sum() - special.gammaln(table + 1).sum())


def draw_hypergeometric(
    urns: np.ndarray, starts: np.ndarray, sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw balls without replacement, and return how many of each colour were taken, shaped like `urns`.

    Each row of `urns` holds several urns side by side, which begin at the columns `starts`. A column counts
    the balls of one colour, and `sizes` says how many to draw from each urn.

    NumPy's sampler requires fewer than 10**9 balls. Here each ball is taken with the same probability, which
    gives a uniform subset of about the right size. The same step then adds the shortfall or returns the
    excess, until the size is right.
    """
    colour_counts = np.diff(starts, append=urns.shape[1])
    taken = np.zeros_like(urns)
    while True:
        shortfall = sizes - np.add.reduceat(taken, starts, axis=1)
        if not shortfall.any():
            return taken
        direction = np.repeat(
            np.sign(shortfall), colour_counts, axis=1
        )  # 1 to take more, -1 to put some back.
        movable = np.where(direction > 0, urns - taken, taken)
        probabilities = np.abs(shortfall) / np.maximum(np.add.reduceat(movable, starts, axis=1), 1)
        taken += direction * rng.binomial(movable, np.repeat(probabilities, colour_counts, axis=1))
