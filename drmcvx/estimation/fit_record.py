"""The record of a fit: a solution, with the model and hypothesis that it belongs to.

`Fit` is its public wrapper. Internal code takes the record.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.data.labels import ByLabel
from drmcvx.estimation import diagnostics
from drmcvx.estimation import theta as estimates
from drmcvx.estimation.feasibility import check_feasibility
from drmcvx.estimation.influence import Influence
from drmcvx.language.hypothesis import Hypothesis
from drmcvx.language.indicators import IndicatorBasis
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.model import Model
from drmcvx.solving.nonlinear.branch_and_bound import BoundedSolution, GlobalCertificate
from drmcvx.solving.problem import Solution
from drmcvx.utils.notes import Note


class Coefficients(NamedTuple):
    """A number for each population's alpha, and a vector for its beta. The baseline's are zero."""

    alpha: ByLabel[float]
    beta: ByLabel[np.ndarray]


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The maximum of a model's DEL under a hypothesis, with its diagnostics.

    Attributes
    ----------
    model : Model
    hypothesis : Hypothesis
    solution : Solution
        The maximiser in working coordinates, with its certificate.
    engine : str
        The engine that found it.
    has_relaxation_gap : bool
        Under a hypothesis about means, CDFs or quantiles, whether the relaxation left a gap.
    quantile_ranges : tuple
        For each quantile that the hypothesis constrains: the population's index, the probability, and the
        lowest and highest value that the quantile may take.
    """

    model: Model
    hypothesis: Hypothesis
    solution: Solution
    engine: str
    has_relaxation_gap: bool = False
    quantile_ranges: tuple[tuple[int, float, float, float], ...] = ()

    def __post_init__(self) -> None:
        """Check feasibility on construction, so that no unchecked fit can exist."""
        check_feasibility(self)

    @property
    def loglik(self) -> float:
        """The DEL at the estimate or, for separated samples, its supremum."""
        return float(self.solution.state.value)

    @property
    def gap(self) -> float:
        """The duality gap: the maximum lies between `loglik` and `loglik + gap`."""
        return float(self.solution.gap)

    @property
    def basis_text(self) -> str:
        """The description of the basis in a summary."""
        return str(self.model.basis)

    @property
    def separated(self) -> bool:
        """Whether the DEL increases indefinitely along some direction, so that it has no maximiser."""
        return self.solution.unbounded is not None

    @property
    def local(self) -> bool:
        """Whether the fit is only the best one found, and not proved to be the maximum."""
        return self.has_relaxation_gap or (self.proof is not None and self.proof.failure_reason is not None)

    @property
    def proof(self) -> GlobalCertificate | None:
        """Under a nonlinear hypothesis, the branch-and-bound certificate of the global maximum."""
        return self.solution.proof if isinstance(self.solution, BoundedSolution) else None

    @property
    def kkt_residual(self) -> float | None:
        """For a fit by sequential linearization, the gradient along the null, in standard errors."""
        return self.solution.history[-1].kkt_residual if self.solution.history else None

    @cached_property
    def inverse_hessian_sqrt(self) -> np.ndarray:
        """W, with W W' the inverse negative Hessian on the null space of the equalities."""
        return compute_inverse_hessian_sqrt(
            self.solution.likelihood, self.solution.state, self.solution.null_space
        )

    @cached_property
    def at_boundary(self) -> bool:
        """Whether the only cause of separation is a sample with no zero, or no censored value."""
        term_mask = self.solution.likelihood.term_mask
        if term_mask is None:
            return False
        samples = self.model.samples
        return bool(term_mask[:, samples.censoring.is_observed(samples.pooled)].all())

    @property
    def is_separated(self) -> bool:
        """Whether the samples are separated by more than an empty class of zeros or censored values."""
        return self.separated and not self.at_boundary

    def influence(self, gradients: np.ndarray | None = None) -> Influence:
        """Return the influence of functions of beta that have these `gradients` in the working theta.

        The default is one constant function, from which `Influence.with_expectations` can start.
        """
        if gradients is None:
            gradients = np.zeros((1, len(self.inverse_hessian_sqrt)))
        return Influence(
            self.model.samples,
            self.solution,
            self.inverse_hessian_sqrt,
            gradients @ self.inverse_hessian_sqrt,
        )

    @property
    def residual_df(self) -> float:
        """The degrees of freedom of a standard error: G - H if it is robust, and otherwise infinite."""
        return self.model.samples.design_df if self.model.samples.has_survey_design else math.inf

    @cached_property
    def nonnormality_reason(self) -> str | None:
        """Why the estimates are not asymptotically normal, if they are not."""
        if self.is_separated:
            return "The samples are separated"
        if self.hypothesis.moment_constraints is not None:
            return "The hypothesis constrains a mean, a CDF value or a quantile"
        if self.solution.binding:
            return "An inequality binds"
        if self.inverse_hessian_sqrt.shape != self.solution.null_space.shape:
            return "The information matrix is singular"
        return None

    @cached_property
    def theta(self) -> np.ndarray:
        """The estimate, in the paper's order."""
        basis = self.model.basis
        finite_term_count = len(basis.inner) if self.at_boundary and isinstance(basis, IndicatorBasis) else 0
        return make_read_only(estimates.compute_theta(self.solution, self.hypothesis, finite_term_count))

    @cached_property
    def cov(self) -> np.ndarray:
        """The covariance of `theta`. It is NaN where the estimate is not asymptotically normal."""
        size = len(self.theta)
        if self.nonnormality_reason:
            return make_read_only(np.full((size, size), np.nan))
        cov = estimates.compute_theta_covariance(self.influence(), self.hypothesis)
        missing = np.isnan(self.theta)
        cov[missing, :] = np.nan
        cov[:, missing] = np.nan
        return make_read_only(cov)

    @cached_property
    def information(self) -> np.ndarray:
        """The empirical information U_n: minus the DEL's Hessian at the estimate, over n."""
        state = self.solution.state
        _, negative_hessian = estimates.map_derivatives_to_user(
            self.solution.likelihood, state.gradient, state.negative_hessian
        )
        return make_read_only(negative_hessian / self.model.samples.totals.sum())

    def get_coefficients(self, *, errors: bool = False) -> Coefficients:
        """Return alpha and beta by label, or their standard `errors`."""
        labels = self.model.samples.labels
        m = len(labels) - 1
        d = len(self.model.basis)
        stacked = np.sqrt(np.diag(self.cov)) if errors else self.theta
        alpha = [0.0, *stacked[:m].tolist()]
        beta = np.vstack([np.zeros(d), stacked[m:].reshape(m, d)])
        return Coefficients(ByLabel(labels, alpha), ByLabel(labels, beta))

    def log_probabilities(self) -> np.ndarray:
        """Return log P_ir, the probability that pooled row i is from sample r, of shape (m + 1, n)."""
        return self.solution.likelihood.compute_log_probabilities(self.solution.state.theta)

    def log_masses(self) -> np.ndarray:
        """Return log(w_i P_ir / n_r), the mass that F_r puts on each pooled row, with shape (m + 1, n)."""
        samples = self.model.samples
        logs = self.log_probabilities() - np.log(samples.totals)[:, None]
        return logs if samples.weights is None else logs + np.log(samples.weights)

    def clip_quantiles(self, k: int, level: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
        """Return population k's `quantiles`, clipped to the range that the hypothesis allows.

        Where a CDF is flat at the `level`, every value in that interval is a quantile.
        """
        for population_index, p, low, high in self.quantile_ranges:
            quantiles = np.where(
                (population_index == k) & (level == p), np.clip(quantiles, low, high), quantiles
            )
        return quantiles

    @cached_property
    def _fit_notes(self) -> tuple[Note, ...]:
        samples = self.model.samples
        return (
            *diagnostics.check_cluster_count(samples),
            *diagnostics.check_separation(samples, self.solution, at_boundary=self.at_boundary),
            *self._check_roundoff(),
            *diagnostics.check_sample_data(samples),
            *self.describe_optimality(),
        )

    def _check_roundoff(self) -> list[Note]:
        return diagnostics.check_basis_roundoff(self.solution)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostics of the fit and of its input data."""
        return (*self._fit_notes, *self.model.samples.notes)

    @property
    def warning_notes(self) -> tuple[Note, ...]:
        """The warnings to emit with this fit. Those on the data were emitted on reading them."""
        return tuple(note for note in self._fit_notes if note.severity == "warning")

    def describe_optimality(
        self, verb: str = "have DEL", transform: Callable[[float], float] = float
    ) -> list[Note]:
        """Return the notes on whether the optimum is global, if the problem is not convex.

        They say that other optima `verb` some number, which `transform` computes from the DEL at each.
        """
        if self.has_relaxation_gap:
            cause = (
                "This fit is the best one found that meets the hypothesis, but it could not be proved to "
                f"be the best of all. A better one could at the very most {verb} "
                f"{transform(self.loglik + self.gap):.6f}."
            )
            return [Note("unproved-optimum", cause)]
        if self.proof is None:
            return []
        other_values = [transform(other.loglik) for other in self.solution.other_optima]
        return diagnostics.describe_global_search(
            self.proof, verb, limit=transform(self.loglik + self.gap), others=other_values
        )


def make_read_only(array: np.ndarray) -> np.ndarray:
    """Make `array` read-only, since a model shares its free fit among all its tests."""
    array.flags.writeable = False
    return array
