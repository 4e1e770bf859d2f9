"""Clustered data whose margins are exactly the populations F_k.

    x = F_k^-1(Phi(sqrt(r) u_g + sqrt(1 - r) e))

u_g belongs to the cluster and e to the observation. Both are standard normal, so r is the correlation of two
members' normal scores. For normal populations that is the intraclass correlation.
"""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from drmcvx.data.samples import Samples
from drmcvx.inference.resampling.resample_stack import get_row_counts
from drmcvx.planning.sampling_design import count_members
from drmcvx.planning.specification import parse_finite_array
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_flag, make_argument_error


@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of a simulated data set.

    Attributes
    ----------
    codes : ndarray
        The cluster of each pooled observation, from 0.
    correlation : float
        r in the formula above.
    spanning : bool
        Whether a cluster may hold observations of several samples.
    """

    codes: np.ndarray
    correlation: float
    spanning: bool

    @classmethod
    def from_arguments(
        cls,
        sizes: Sequence[int],
        cluster_size: ArrayLike | None,
        correlation: float | None,
        spanning: bool | None,
        pilot: Samples | None = None,
    ) -> Clusters | None:
        """Assign samples of these `sizes` to clusters, or return None for independent data.

        A clustered `pilot` supplies the arguments that are None.
        """
        if pilot is not None and pilot.cluster is not None:
            members = count_members(pilot, pilot.cluster)
            if correlation is None:
                correlation = _estimate_correlation(pilot, pilot.cluster)
            if cluster_size is None and spanning is None:
                # Repeat the pilot's clusters, whose imbalance between populations sets the design effect.
                codes = [_make_run_codes(size, lengths) for size, lengths in zip(sizes, members, strict=True)]
                return cls._from_codes(np.concatenate(codes), correlation, pilot.spanning)
            if cluster_size is None:
                cluster_size = members.sum(axis=0)
        if cluster_size is None and correlation is None and not spanning:
            return None
        if cluster_size is None or correlation is None:
            raise DRMError(
                "Clustered data need both "
                + format_option("cluster_size")
                + " and "
                + format_option("correlation")
                + "."
            )
        check_flag("spanning", spanning or False)
        make_codes = _make_spanning_codes if spanning else _make_nested_codes
        return cls._from_codes(
            make_codes(sizes, _parse_cluster_sizes(cluster_size)), correlation, bool(spanning)
        )

    @classmethod
    def _from_codes(cls, codes: np.ndarray, correlation: float, spanning: bool) -> Clusters:
        if not (isinstance(correlation, numbers.Real) and 0 <= correlation <= 1):
            raise make_argument_error("correlation", "a number from 0 to 1", correlation)
        _, consecutive_codes = np.unique(codes, return_inverse=True)
        return cls(consecutive_codes, float(correlation), spanning)

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.codes.max()) + 1

    def draw_uniforms(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw F_k(x) for `count` data sets, with shape (count, n)."""
        cluster_effects = rng.standard_normal((count, self.count))[:, self.codes]
        individual_effects = rng.standard_normal(cluster_effects.shape)
        scores = (
            np.sqrt(self.correlation) * cluster_effects + np.sqrt(1 - self.correlation) * individual_effects
        )
        return np.minimum(special.ndtr(scores), np.nextafter(1, 0))  # The quantile at 1 may be infinite.

    def __str__(self) -> str:
        lengths = np.bincount(self.codes)
        size = f"{lengths.min():,}"
        if lengths.max() > lengths.min():
            size += f" to {lengths.max():,}"
        layout = "spanning the samples" if self.spanning else "each in one sample"
        return f"{self.count:,} of size {size}, {layout}; normal scores correlate {self.correlation:.3g}"


def _parse_cluster_sizes(cluster_size: ArrayLike) -> np.ndarray:
    lengths = parse_finite_array(cluster_size, "cluster_size").ravel()
    if not len(lengths) or (lengths < 1).any() or (lengths % 1).any():
        raise make_argument_error("cluster_size", "whole numbers, each at least 1", cluster_size)
    return lengths


def _make_run_codes(total: int, lengths: np.ndarray) -> np.ndarray:
    """Return `total` codes, in runs of these `lengths` in turn. 6 and [1, 2] give [0, 1, 1, 2, 3, 3]."""
    cycle_count = int(total // lengths.sum()) + 1
    ends = np.tile(lengths, cycle_count).cumsum()
    return ends.searchsorted(np.arange(total), side="right")


def _make_nested_codes(sizes: Sequence[int], lengths: np.ndarray) -> np.ndarray:
    """Split each sample into clusters that are nested within it."""
    return np.concatenate([k * max(sizes) + _make_run_codes(size, lengths) for k, size in enumerate(sizes)])


def _make_spanning_codes(sizes: Sequence[int], lengths: np.ndarray) -> np.ndarray:
    """Interleave the samples evenly and split the result, so each cluster has about their proportions."""
    positions = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
    ranks = positions.argsort(kind="stable").argsort()
    return _make_run_codes(len(ranks), lengths)[ranks]


def _estimate_correlation(pilot: Samples, codes: np.ndarray) -> float:
    """Estimate r: the mean product of normal scores over pairs in one cluster, over their mean square."""
    if pilot.dimension > 1:
        return 0.0  # `DataGenerator` raises an error for vector data.
    counts = get_row_counts(pilot).astype(float)
    samples = zip(pilot.values(), np.split(counts, pilot.bounds[1:-1]), strict=True)
    scores = np.concatenate([_compute_normal_scores(x, sample_counts) for x, sample_counts in samples])
    lengths = np.bincount(codes, counts)
    pair_count = lengths @ (lengths - 1)
    squares = counts @ scores**2
    if pair_count == 0 or squares == 0:
        return 0.0
    # The square of a cluster's total is its squares plus its products over pairs.
    products = np.sum(np.bincount(codes, counts * scores) ** 2) - squares
    return float(np.clip(products / pair_count / (squares / counts.sum()), 0, 1))


def _compute_normal_scores(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return Phi^-1 of each value's midrank within one sample, centred on zero."""
    _, ranks = np.unique(x, return_inverse=True)
    probabilities = np.bincount(ranks, counts) / counts.sum()
    scores = special.ndtri(probabilities.cumsum() - probabilities / 2)
    return (scores - probabilities @ scores)[ranks]
