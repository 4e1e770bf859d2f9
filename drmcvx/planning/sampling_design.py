"""How a planned study is sampled: its design effects, and the clusters from which the test estimates them.

A design effect is the ratio of a variance under the study's design to that with independent observations.
The test estimates it on G - H degrees of freedom, for G clusters in H strata, so the power depends on the
number of clusters as well as on the number of observations.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drmcvx.data.samples import Samples
from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference import rao_scott
from drmcvx.inference.resampling.resample_stack import get_row_counts, get_sample_indices
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.planning.plan import Plan
from drmcvx.planning.specification import SIZE_TOLERANCE, apportion_sizes
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note
from drmcvx.utils.validation import check_positive, is_finite_number, make_argument_error

MIN_UNITS_PER_SAMPLE = 5
"""No plan has fewer independent units (clusters, or else observations) in a sample. With fewer, the statistic
is too discrete, and its variance estimate too unstable, for the power to follow a noncentral distribution."""

_MANY_CLUSTERS_NOTE = Note(
    "many-clusters-assumed",
    "The cluster size is unknown, so this power is that of a study with many clusters.",
    remedy="If the design effect comes from clusters, give " + format_option("cluster_size") + ".",
)


@dataclass(frozen=True, eq=False)
class Clustering:
    """The cluster structure of a planned study, as a table of representative clusters.

    Attributes
    ----------
    members : ndarray, shape (m + 1, clusters)
        The number of observations of each sample in each cluster.
    """

    members: np.ndarray

    @cached_property
    def is_spanning(self) -> bool:
        """Whether some cluster spans more than one sample."""
        return bool(np.count_nonzero(self.members, axis=0).max() > 1)

    @cached_property
    def mean_sizes(self) -> np.ndarray:
        """For each sample, the mean size of the clusters from which its observations come."""
        if self.is_spanning:
            return np.full(len(self.members), self.members.sum(axis=0).mean())
        return np.asarray(self.members.sum(axis=1) / np.count_nonzero(self.members, axis=1))

    @cached_property
    def size_efficiency(self) -> float:
        """Kish's effective number of clusters over their number, for the sample spread least evenly."""
        cluster_counts = np.count_nonzero(self.members, axis=1)
        effective_counts = self.members.sum(axis=1) ** 2 / np.sum(self.members**2, axis=1)
        return float(np.min(effective_counts / cluster_counts))

    def count_clusters(self, sizes: np.ndarray) -> float:
        """Return the number of clusters in samples of these `sizes`. It may be fractional."""
        return float(np.sum(sizes / self.mean_sizes))

    def count_by_sample(self, sizes: np.ndarray) -> np.ndarray:
        """Return the expected number of clusters with members in each sample."""
        if self.is_spanning:
            return np.asarray(self.count_clusters(sizes) * np.mean(self.members > 0, axis=1))
        return np.asarray(sizes / self.mean_sizes)

    def round_sizes(self, total: int, proportions: np.ndarray, priority: np.ndarray | None) -> np.ndarray:
        """Return the sample sizes for `total`, rounded up to whole clusters."""
        if self.is_spanning:
            cluster_count = math.ceil(total / self.mean_sizes[0] - SIZE_TOLERANCE)
            return apportion_sizes(round(cluster_count * self.mean_sizes[0]), proportions, priority)
        cluster_counts = np.ceil(total * proportions / self.mean_sizes - SIZE_TOLERANCE)
        return np.asarray(np.round(cluster_counts * self.mean_sizes), dtype=np.int64)

    def compute_heterogeneity(self, proportions: np.ndarray, sample_rates: np.ndarray) -> float:
        """Return what an alternative adds to the design effect that the test estimates at its null fit.

        An observation of sample k contributes `sample_rates[k]` to the noncentrality. Clusters that differ
        in size or composition thus contribute different amounts a_g, and the sandwich counts that as
        variance. Along the alternative, it adds Var(a_g) / E(a_g).
        """
        rate = proportions @ sample_rates
        if rate <= 0:
            return 0.0
        sizes = self.members.sum(axis=1)
        if self.is_spanning:
            second_moment = sizes.sum() * np.sum(((proportions * sample_rates / sizes) @ self.members) ** 2)
        else:
            second_moment = (proportions * sample_rates**2 / sizes) @ np.sum(self.members**2, axis=1)
        return max(float(second_moment / rate - rate / self.count_clusters(proportions)), 0.0)


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """The design effects of a planned study, and the clusters and strata behind them.

    Attributes
    ----------
    effects : ndarray, shape (q,)
        The design effects under the null, in descending order.
    clustering : Clustering or None
    stratum_count : int or None
        H. It is None if the test estimates no design effect, or if its degrees of freedom are unknown.
    notes : tuple of Note
    """

    effects: np.ndarray
    clustering: Clustering | None = None
    stratum_count: int | None = None
    notes: tuple[Note, ...] = ()

    @property
    def is_independent(self) -> bool:
        """Whether the observations are independent and unweighted."""
        return self.stratum_count is None and bool(np.all(self.effects == 1))

    def compute_residual_df(self, sizes: np.ndarray) -> float:
        """Return G - H for samples of these `sizes`, at least 1.

        G is Kish's effective number of clusters or, without clusters, the number of observations.
        """
        if self.stratum_count is None:
            return math.inf
        efficiency = 1.0 if self.clustering is None else self.clustering.size_efficiency
        return max(efficiency * self._count_units(sizes) - self.stratum_count, 1.0)

    def _count_units(self, sizes: np.ndarray) -> float:
        return float(sizes.sum()) if self.clustering is None else self.clustering.count_clusters(sizes)

    def count_clusters(self, sizes: np.ndarray) -> int | None:
        """Return the number of clusters in samples of these `sizes`, or None if there are no clusters."""
        return None if self.clustering is None else round(self.clustering.count_clusters(sizes))

    def compute_min_total(self, proportions: np.ndarray) -> int:
        """Return the minimum n with `MIN_UNITS_PER_SAMPLE` units in each sample and two in each stratum."""
        units_by_sample = (
            proportions if self.clustering is None else self.clustering.count_by_sample(proportions)
        )
        min_total_for_samples = MIN_UNITS_PER_SAMPLE / units_by_sample.min()
        min_total_for_strata = 2 * (self.stratum_count or 1) / self._count_units(proportions)
        return math.ceil(max(min_total_for_samples, min_total_for_strata) - SIZE_TOLERANCE)

    def split_total(self, total: int, proportions: np.ndarray, priority: np.ndarray | None) -> np.ndarray:
        """Return integer sample sizes for `total`, rounded up to whole clusters if there are clusters."""
        if self.clustering is None:
            return apportion_sizes(total, proportions, priority)
        return self.clustering.round_sizes(total, proportions, priority)

    def compute_effects(self, proportions: np.ndarray, sample_rates: np.ndarray) -> np.ndarray:
        """Return the design effects under an alternative, which is assumed to lie along the largest one."""
        effects = self.effects.copy()
        if self.clustering is not None:
            effects[0] += self.clustering.compute_heterogeneity(proportions, sample_rates)
        return effects


def make_sampling_design(
    plan: Plan, null: Hypothesis, design_effect: float | None, cluster_size: float | None
) -> SamplingDesign:
    """Return the sampling design that the arguments describe. The plan's pilot supplies what they omit."""
    pilot = plan.pilot
    if design_effect is None:
        if cluster_size is not None:
            raise DRMError(
                format_option("cluster_size") + " requires " + format_option("design_effect") + ".",
                remedy="For clusters of size s with correlation r, the design effect is 1 + (s - 1) r.",
            )
        if pilot is None or not pilot.model.samples.has_survey_design:
            return SamplingDesign(np.ones(null.df))
        return _estimate_from_pilot(pilot, null)

    effects = np.full(null.df, check_positive("design_effect", design_effect))
    if cluster_size is not None:
        if not (is_finite_number(cluster_size) and cluster_size >= 1):
            raise make_argument_error("cluster_size", "a number, at least 1", cluster_size)
        return SamplingDesign(effects, Clustering(cluster_size * np.eye(len(plan.labels))), stratum_count=1)
    if design_effect == 1:
        return SamplingDesign(effects)
    if pilot is not None and pilot.model.samples.has_survey_design:
        return _copy_sampling_units(pilot.model.samples, effects)
    return SamplingDesign(effects, notes=(_MANY_CLUSTERS_NOTE,))


def _estimate_from_pilot(pilot: FitRecord, null: Hypothesis) -> SamplingDesign:
    # At a null fit, the differences between the pilot's samples would count as variation between clusters.
    free_fit = fit_model(pilot.model, None, Options())
    effects = rao_scott.design_effects(pilot if free_fit.separated else free_fit, null)
    samples = pilot.model.samples
    return replace(_copy_sampling_units(samples, effects), notes=(_make_pilot_note(samples, effects),))


def _copy_sampling_units(samples: Samples, effects: np.ndarray) -> SamplingDesign:
    """Return the design with these `effects` whose clusters and strata are like those of `samples`."""
    clustering = None if samples.cluster is None else Clustering(count_members(samples, samples.cluster))
    return SamplingDesign(effects, clustering, samples.n_strata)


def count_members(samples: Samples, cluster: np.ndarray) -> np.ndarray:
    """Return the number of observations of each sample in each cluster, with shape (m + 1, clusters)."""
    members = np.zeros((len(samples), samples.n_clusters))
    np.add.at(members, (get_sample_indices(samples), cluster), get_row_counts(samples))
    return members


def _make_pilot_note(samples: Samples, effects: np.ndarray) -> Note:
    """Return the note that names the source of `effects`, and so the studies to which they apply."""
    if samples.cluster is None:
        source = "strata" if samples.sampling_weights is None else "sampling weights"
        cause = f"The design effect is that of the pilot's {source}, and holds for {source} like those."
    else:
        cause = (
            f"The design effect is estimated from the pilot's {samples.n_clusters:,} clusters, and holds for "
            f"clusters like those, of {sum(samples.sizes) / samples.n_clusters:.3g} observations on average."
        )
    if len(effects) > 1:
        cause += (
            f" It is the mean of {len(effects)} effects, from {effects.min():.3g} to {effects.max():.3g}."
        )
    return Note("pilot-design-effect", cause)
