"""The populations when no basis is named. Each is a distribution on its own sample alone."""

import numpy as np

from drmcvx.estimation.empirical_fit import EmpiricalFitRecord
from drmcvx.estimation.populations.discrete_distribution import DiscreteDistribution
from drmcvx.estimation.populations.distributions import Populations


class EmpiricalPopulations(Populations):
    """The populations of an `EmpiricalFitRecord`."""

    fit: EmpiricalFitRecord

    def __init__(self, fit: EmpiricalFitRecord) -> None:
        super().__init__(fit)
        self._distributions: dict[int, DiscreteDistribution] = {}

    @property
    def are_sample_distributions(self) -> bool:
        return self.fit.hypothesis.is_free

    def compute_row_weights(self, k: int) -> np.ndarray:
        return self.fit.get_row_weights(k)

    def get_unit_masses(self, rows: np.ndarray) -> np.ndarray:
        sample_indices = np.searchsorted(self.samples.bounds, rows, side="right") - 1
        return np.asarray(self.fit.sample_probabilities[:, sample_indices] / self.samples.totals[:, None])

    def get_distribution(self, k: int) -> DiscreteDistribution:
        if k not in self._distributions:
            weights = self.compute_row_weights(k)
            rows = np.flatnonzero(weights)
            values, ranks = np.unique(self.samples.pooled[rows], return_inverse=True)
            self._distributions[k] = DiscreteDistribution(
                values, np.bincount(ranks, weights[rows]), self._get_cdf_error(k)
            )
        return self._distributions[k]

    def get_size(self, k: int) -> int:
        return int(np.sum(self.samples.sizes, where=self.fit.classes == self.fit.classes[k]))

    @property
    def _distance_to_maximizer(self) -> float:
        return float(np.sqrt(2 * self.fit.gap))
