"""A fit that assumes no basis: each population is a distribution on its own sample.

With no hypothesis, that is the sample's empirical distribution. Populations that a hypothesis makes equal
share the empirical distribution of their pooled samples. Under a hypothesis on means, CDFs or quantiles, the
probabilities are those of likelihood/empirical_formulation.py.

There is no theta, so the influence function of E_r g(x) is its direct term alone:

    psi(x) = (g(x) - E_r g) / n_r    for an observation x in sample r, and 0 in any other sample.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drmcvx.estimation.fit_record import FitRecord, make_read_only
from drmcvx.estimation.influence import Block, Influence, get_block_length, make_expectation_term
from drmcvx.language.hypothesis import Hypothesis, make_unrestricted_hypothesis
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.dual import State
from drmcvx.likelihood.model import Model
from drmcvx.solving.problem import Solution
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note


@dataclass(frozen=True, eq=False, kw_only=True)
class EmpiricalInfluence(Influence):
    """Influence functions at an `EmpiricalFitRecord`, whose `sample_probabilities` they hold."""

    sample_probabilities: np.ndarray

    def with_expectations(
        self, population_indices: np.ndarray, centred: Callable[[slice], np.ndarray]
    ) -> Influence:
        direct = make_expectation_term(self.samples, population_indices, centred)
        return replace(self, gradients=np.empty((len(population_indices), 0)), direct=direct)

    def values(self) -> Iterator[tuple[slice, np.ndarray]]:
        for _, rows, probabilities in self.iter_blocks(len(self.gradients)):
            if self.direct is None:
                yield rows, np.zeros((len(self.gradients), rows.stop - rows.start))
            else:
                yield rows, self.direct(rows, probabilities)

    def iter_blocks(self, elements_per_row: int) -> Iterator[Block]:
        bounds = self.samples.bounds
        length = get_block_length(elements_per_row)
        for k, column in enumerate(self.sample_probabilities.T):
            for start in range(bounds[k], bounds[k + 1], length):
                stop = min(start + length, bounds[k + 1])
                probabilities = np.broadcast_to(column[:, None], (len(column), stop - start))
                yield Block(k, slice(start, stop), probabilities)


@dataclass(frozen=True, eq=False, kw_only=True)
class EmpiricalFitRecord(FitRecord):
    """The maximum of the samples' empirical likelihoods. `loglik` is 0 at the empirical distributions.

    Attributes
    ----------
    classes : ndarray of shape (m + 1,)
        For each population, the index of the first population that equals it.
    probability_ratios : mapping
        For each constrained population, by index: the fitted probability of each row of its sample, divided
        by the empirical probability.
    """

    classes: np.ndarray
    probability_ratios: Mapping[int, np.ndarray] = field(default_factory=dict)

    @property
    def basis_text(self) -> str:
        return "none: each sample's own empirical likelihood"

    @cached_property
    def sample_probabilities(self) -> np.ndarray:
        """Entry (r, k) is P_ir for a row i of sample k: sample r's proportion of their common class, or 0."""
        totals = np.equal.outer(self.classes, self.classes) * self.model.samples.totals[:, None]
        return np.asarray(totals / totals.sum(axis=0))

    def get_row_weights(self, k: int) -> np.ndarray:
        """Return weights proportional to the probability that population k puts on each pooled row."""
        samples = self.model.samples
        weights = np.repeat(self.classes == self.classes[k], np.diff(samples.bounds)).astype(float)
        if k in self.probability_ratios:
            weights[samples.bounds[k] : samples.bounds[k + 1]] = self.probability_ratios[k]
        return weights if samples.weights is None else weights * samples.weights

    def log_masses(self) -> np.ndarray:
        class_totals = np.bincount(self.classes, self.model.samples.totals)[self.classes]
        weights = np.array([self.get_row_weights(k) for k in range(len(self.classes))])
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(weights / class_totals[:, None]))

    def influence(self, gradients: np.ndarray | None = None) -> Influence:
        return EmpiricalInfluence(
            self.model.samples,
            self.solution,
            inverse_hessian_sqrt=np.empty((0, 0)),
            gradients=np.empty((1, 0)),
            sample_probabilities=self.sample_probabilities,
        )

    @cached_property
    def nonnormality_reason(self) -> str | None:
        if self.hypothesis.moment_constraints is None:
            return None
        return "The hypothesis constrains a mean, a CDF value or a quantile"

    @cached_property
    def theta(self) -> np.ndarray:
        return make_read_only(np.full(self.model.likelihood.parameter_count, np.nan))

    @cached_property
    def cov(self) -> np.ndarray:
        return np.broadcast_to(np.nan, (len(self.theta), len(self.theta)))

    @cached_property
    def information(self) -> np.ndarray:
        return self.cov

    def _check_roundoff(self) -> list[Note]:
        return []

    @property
    def notes(self) -> tuple[Note, ...]:
        return (*self._fit_notes, *self.model.samples.notes)


def make_empirical_solution(model: Model, source: str, loglik: float = 0.0, gap: float = 0.0) -> Solution:
    """Return the `Solution` of an `EmpiricalFitRecord`, in which theta has no free direction."""
    theta = np.zeros(model.likelihood.parameter_count)
    state = State(theta, loglik, gradient=theta, negative_hessian=np.empty((0, 0)), roundoff_error=0.0)
    return Solution(model.likelihood, state, gap, null_space=np.empty((len(theta), 0)), source=source)


def fit_empirical_distributions(
    model: Model,
    hypothesis: Hypothesis | None = None,
    classes: np.ndarray | None = None,
    engine: str = "conic",
) -> EmpiricalFitRecord:
    """Return the free fit or, if `hypothesis` only makes populations equal, that of its `classes`.

    No solver is needed. `engine` is the one that the fit's tests and intervals will use.
    """
    return EmpiricalFitRecord(
        model,
        hypothesis or make_unrestricted_hypothesis(model.parameters),
        make_empirical_solution(model, "the empirical distributions"),
        engine=engine,
        classes=np.arange(len(model.samples)) if classes is None else classes,
    )


def check_no_quantities_with_beta(model: Model, quantities: Sequence[Quantity]) -> None:
    """Raise if no basis is named and `quantities` occur with beta in one hypothesis or expression."""
    if model.basis.automatic and quantities:
        raise DRMError(
            f"With no basis named, {quantities[0]} is estimated from its own sample and F and beta from a "
            "polynomial, so one hypothesis or expression cannot hold both.",
            remedy="Ask about them separately, or name a " + format_option("basis") + ".",
        )
