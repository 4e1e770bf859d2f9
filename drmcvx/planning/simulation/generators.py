"""Generators of simulated data: SciPy distributions or a `Design`, with a size for each sample."""

import numbers
import zlib
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.inference.resampling import replicates
from drmcvx.planning import specification
from drmcvx.planning.baselines.grid import Sampler
from drmcvx.planning.baselines.point_masses import WeightedSample
from drmcvx.planning.baselines.scipy_distributions import (
    Distribution,
    ScipyDistribution,
    ScipyDistributions,
    parse_populations,
)
from drmcvx.planning.design import Design, get_plan
from drmcvx.planning.plan import Plan
from drmcvx.planning.simulation.clusters import Clusters
from drmcvx.planning.simulation.weights import make_weight_profiles
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.type_aliases import PerPopulation

_NOT_SCALAR_MESSAGE = (
    "Clustered data are drawn through quantiles, so each population must be a scalar distribution."
)


class DataGenerator:
    """Draws data sets. Each is the concatenation of its samples, with shape (n,) or (n, dimension).

    The arguments are those of `simulate`. Independent data from SciPy's distributions are drawn by SciPy.
    All others are uniform numbers transformed by the populations' quantile functions.

    Attributes
    ----------
    plan, pilot
        The record of a `Design`, and the samples that it was estimated from. Either may be None.
    distributions : dict
        The SciPy distributions by label. It is empty for a `Design`.
    weight_profiles : list of WeightProfile
        One for each sample if the pilot has sampling weights, and otherwise empty.
    """

    def __init__(
        self,
        populations: ScipyDistributions | Design,
        sizes: PerPopulation,
        *,
        shift: PerPopulation | None,
        cluster_size: ArrayLike | None,
        correlation: float | None,
        spanning: bool | None,
    ) -> None:
        self.plan: Plan | None = None
        self.pilot = None
        self.distributions: dict[Hashable, ScipyDistribution] = {}
        if isinstance(populations, Design):
            self.plan = get_plan(populations)
            if self.plan.pilot is not None:
                self.pilot = self.plan.pilot.model.samples
            self.labels = self.plan.labels
            proportions = self.plan.proportions
        else:
            self.distributions = _validate_distributions(populations, sizes, shift)
            self.labels = specification.parse_population_labels(self.distributions)
            proportions = np.ones(1)  # Only a total size needs these, and it was rejected above.
        self.sizes = tuple(specification.parse_sample_sizes(sizes, self.labels, proportions))
        self.clusters = Clusters.from_arguments(self.sizes, cluster_size, correlation, spanning, self.pilot)
        self.weight_profiles = [] if self.pilot is None else make_weight_profiles(self.pilot)
        self.quantile_functions = (
            self._make_scipy_quantile_functions()
            if self.plan is None
            else self._make_design_quantile_functions(self.plan, shift)
        )

    def _make_scipy_quantile_functions(self) -> list[Sampler]:
        """Return the quantile function of each SciPy distribution, if clusters make those necessary."""
        if self.clusters is None:
            return []
        if not all(hasattr(distribution, "support") for distribution in self.distributions.values()):
            raise DRMError(_NOT_SCALAR_MESSAGE)
        return [Distribution(distribution, "").quantile for distribution in self.distributions.values()]

    def _make_design_quantile_functions(self, plan: Plan, shift: PerPopulation | None) -> list[Sampler]:
        """Return the quantile function of each population of a design, at beta + `shift`."""
        baseline = plan.baseline
        if isinstance(baseline, WeightedSample) and (self.clusters is not None or self.weight_profiles):
            if baseline.points.ndim == 1:
                baseline = baseline.sort_points()  # Clusters and weights act on the rank of x.
            elif self.clusters is not None:
                raise DRMError(_NOT_SCALAR_MESSAGE)
        beta = plan.beta
        if shift is not None:
            beta = beta + specification.parse_beta_rows(shift, self.labels, beta.shape[1], "shift")
        return baseline.make_samplers(beta, self.labels)

    def draw_samples(
        self, count: int, rng: np.random.Generator
    ) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
        """Return the values and any sampling weights of `count` data sets, concatenated by population."""
        if self.clusters is not None:
            uniforms = [part.ravel() for part in self.split(self.clusters.draw_uniforms(count, rng), axis=1)]
        elif self.plan is not None:
            uniforms = [rng.random(count * size) for size in self.sizes]
        else:
            populations = zip(self.distributions.items(), self.sizes, strict=True)
            return [
                _draw_values(label, distribution, count * size, rng)
                for (label, distribution), size in populations
            ], None
        weights = None
        if self.weight_profiles:
            pairs = list(zip(self.weight_profiles, uniforms, strict=True))
            weights = [profile.get_weights(part) for profile, part in pairs]
            uniforms = [profile.map_uniforms(part) for profile, part in pairs]
        return [
            quantile(part) for quantile, part in zip(self.quantile_functions, uniforms, strict=True)
        ], weights

    def split(self, pooled: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        """Split pooled values into their samples."""
        return np.split(pooled, np.cumsum(self.sizes)[:-1], axis=axis)


class DataSets(NamedTuple):
    """Data sets `x`, one per row, a seed for the resamples of each, and any sampling `weights`."""

    x: np.ndarray
    seeds: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True, eq=False)
class ReplicateData:
    """The state needed to regenerate any replicate, so that a study need not store its data.

    `entropy` and `chunk` fix the random streams, as in `replicates`. A checksum of each chunk verifies that a
    second draw is the same as the first.
    """

    source: DataGenerator
    entropy: list[int]
    chunk: int
    checksums: dict[int, int] = field(default_factory=dict)

    def get_data_sets(self, chunk_index: int, rows: slice) -> DataSets:
        """Return the data sets at `rows` of chunk `chunk_index`."""
        data_sets = _draw_chunk(self, chunk_index)
        return DataSets(
            data_sets.x[rows],
            data_sets.seeds[rows],
            None if data_sets.weights is None else data_sets.weights[rows],
        )

    def get_pooled_values(self, replicate: int) -> np.ndarray:
        """Return the data set of one replicate."""
        chunk_index, row = divmod(replicate, self.chunk)
        return _draw_chunk(self, chunk_index).x[row].copy()

    def get_weights(self, replicate: int) -> np.ndarray | None:
        """Return the pooled sampling weights of one replicate, or None if there are none."""
        chunk_index, row = divmod(replicate, self.chunk)
        weights = _draw_chunk(self, chunk_index).weights
        return None if weights is None else weights[row].copy()


@lru_cache(maxsize=1)
def _draw_chunk(draws: ReplicateData, chunk_index: int) -> DataSets:
    """Draw one chunk. The last is cached, so that a loop over the replicates draws each chunk once."""
    rng = replicates.make_chunk_rng(draws.entropy, chunk_index)
    samples, weights = draws.source.draw_samples(draws.chunk, rng)
    x = _stack_data_sets(samples, draws.chunk)
    checksum = zlib.crc32(x.data)
    first_checksum = draws.checksums.setdefault(chunk_index, checksum)
    if checksum != first_checksum:
        raise DRMError(
            "The populations no longer give the draws that this study tested. One has changed, perhaps by "
            "pickling, or ignores its random generator.",
            remedy="Run the study again.",
        )
    seeds = rng.integers(2**63, size=draws.chunk)
    return DataSets(x, seeds, None if weights is None else _stack_data_sets(weights, draws.chunk))


def _stack_data_sets(samples: list[np.ndarray], count: int) -> np.ndarray:
    """Stack the arrays of `DataGenerator.draw_samples` contiguously, with one data set per row."""
    return np.ascontiguousarray(np.concatenate([x.reshape(count, -1, *x.shape[1:]) for x in samples], axis=1))


def _validate_distributions(
    populations: ScipyDistributions, sizes: PerPopulation, shift: PerPopulation | None
) -> dict[Hashable, ScipyDistribution]:
    """Return SciPy's distributions by label, and reject the arguments that only a `Design` takes."""
    if shift is not None:
        raise DRMError(
            format_option("shift") + " moves the beta of a Design.",
            remedy="With distributions, give the shifted ones.",
        )
    distributions = {
        label: _validate_distribution(distribution, label)
        for label, distribution in parse_populations(populations).items()
    }
    if isinstance(sizes, numbers.Real):
        raise DRMError(
            format_option("sizes") + f" needs one number for each of the {len(distributions)} populations. "
            "Only a Design can split a total."
        )
    return distributions


def _validate_distribution(distribution: ScipyDistribution, label: Hashable) -> ScipyDistribution:
    is_scalar = hasattr(distribution, "support")
    if not is_scalar and hasattr(distribution, "rvs") and not callable(distribution):
        return distribution  # A frozen multivariate distribution. One that is not frozen is callable.
    if not is_scalar or not (hasattr(distribution, "rvs") or hasattr(distribution, "sample")):
        raise DRMError(
            f"Population {label!r} must be a SciPy distribution with its parameters, such as stats.gamma(2), "
            f"not {type(distribution).__name__}.",
            remedy="To draw from a sample, make a Design of it.",
        )
    return Distribution(distribution, f"Population {label!r}").source


def _draw_values(
    label: Hashable, distribution: ScipyDistribution, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw from a frozen distribution, which has `rvs`, or from one of SciPy's newer kind."""
    try:
        values = (
            distribution.rvs(size=size, random_state=rng)
            if hasattr(distribution, "rvs")
            else distribution.sample(size, rng=rng)
        )
        values = np.asarray(values, dtype=float).reshape(size, -1)
    except (TypeError, ValueError) as error:
        cause = f"Population {label!r} could not be sampled ({error})."
        raise DRMError(cause, remedy="Check its parameters.") from None
    return values[:, 0] if values.shape[1] == 1 else values
