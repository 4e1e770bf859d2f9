"""The sampling distribution of the constraints of a null hypothesis.

Near the truth, each constraint is an asymptotically normal quantity with an influence function. The
distribution of a statistic depends on the hypothesis through those alone:

    their rank                  gives the degrees of freedom
    their correlations          give the chi-bar-square weights, if some are inequalities
    their sandwich covariance   gives the design effects

`Constraints` is the interface to these. `BetaConstraints` implements it for a hypothesis on beta, and
`QuantityConstraints` for one that names means, CDFs or quantiles.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Protocol

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import Influence
from drmcvx.language.hypothesis import Hypothesis, make_equality_hypothesis
from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.language.parameters import Parameters
from drmcvx.likelihood.coordinates import insert_intercept_columns, orthonormalize_equalities
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.linear_algebra import svd
from drmcvx.utils.messages import format_option

RANK_TOLERANCE = 1e-9
"""Singular values of projected unit rows below this are roundoff error."""


class Constraints(Protocol):
    """The constraints that a null adds to its alternative, evaluated lazily at one fit."""

    @property
    def fit(self) -> FitRecord:
        """The fit at which everything is evaluated. It is the null fit, if there is one."""

    @property
    def df(self) -> int:
        """The number of independent equalities that the null has and the alternative has not."""

    @property
    def inequality_rows(self) -> np.ndarray:
        """A row for each inequality of either hypothesis. Their inner products are model covariances."""

    @property
    def influence(self) -> Influence:
        """The influence of the tested constraints, transformed to identity model covariance."""

    def evaluate_at(self, fit: FitRecord) -> Constraints:
        """Return the same constraints, evaluated at another fit."""


@dataclass(frozen=True, eq=False)
class BetaConstraints:
    """The `Constraints` of a hypothesis on beta.

    A nonlinear null is replaced by its tangent at `fit`, or at `tangent_at` if that is given.
    """

    fit: FitRecord
    null: Hypothesis
    alternative: Hypothesis | None = None
    tangent_at: FitRecord | None = None

    def evaluate_at(self, fit: FitRecord) -> BetaConstraints:
        return replace(self, fit=fit, tangent_at=self.tangent_at or self.fit)

    @property
    def df(self) -> int:
        if self.alternative is None:
            return self.null.df
        return self.null.df - self.alternative.df

    @cached_property
    def inequality_rows(self) -> np.ndarray:
        """The inequality rows, in the metric of the inverse information on the equalities' null space."""
        inequality_hypothesis = (
            self.alternative or self.null
        )  # A null that has an alternative has no inequalities.
        if not inequality_hypothesis.has_inequalities:
            return np.empty((0, 0))
        region = self.fit.model.region(inequality_hypothesis)
        return np.asarray(
            region.A_ineq @ require_inverse_hessian_sqrt(self.fit, region.null_space, "chi-bar-square law")
        )

    @cached_property
    def influence(self) -> Influence:
        """Constraints that have no information because of separation are omitted."""
        model = self.fit.model
        solution = self.fit.solution
        if self.alternative is None:
            null_space = np.eye(model.likelihood.parameter_count)
        else:
            null_space = model.region(self.alternative).null_space
        inverse_hessian_sqrt = compute_inverse_hessian_sqrt(solution.likelihood, solution.state, null_space)

        # Constraints that the alternative already imposes are not tested.
        _, singular_values, right_vectors = svd(
            self._compute_gradient_rows() @ null_space, full_matrices=False
        )
        rows = right_vectors[singular_values > RANK_TOLERANCE] @ null_space.T
        if inverse_hessian_sqrt.shape != null_space.shape:
            rows = _intersect_with_span(rows, inverse_hessian_sqrt)
        gradients, _ = np.linalg.qr((rows @ inverse_hessian_sqrt).T)
        return Influence(model.samples, solution, inverse_hessian_sqrt, gradients.T)

    def _compute_gradient_rows(self) -> np.ndarray:
        """Return the gradients of the null's constraints, as orthonormal rows on the working theta."""
        model = self.fit.model
        solution = (self.tangent_at or self.fit).solution
        theta = model.coordinates.to_user(solution.likelihood.reshape_by_population(solution.state.theta)[1:])
        beta = theta[model.parameters.m :]
        matrix = np.vstack([self.null.jacobian(beta), self.null.inequalities.matrix])
        if not np.isfinite(matrix).all():
            raise DRMError(
                "The null's equations are not defined at the estimate.",
                remedy="Use " + format_option("method", "delr") + ".",
            )
        homogeneous = ConstraintRows(matrix, np.zeros(len(matrix)), ("",) * len(matrix))
        working_rows, _ = orthonormalize_equalities(homogeneous, model.coordinates.transform)
        return insert_intercept_columns(working_rows, len(model.basis))


def _intersect_with_span(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the combinations of the orthonormal `rows` that lie in the span of `columns`."""
    basis, _ = np.linalg.qr(columns)
    left_vectors, singular_values, _ = svd(rows - rows @ basis @ basis.T, full_matrices=False)
    return np.asarray(left_vectors[:, singular_values <= RANK_TOLERANCE].T @ rows)


def find_equivalence_classes(parameters: Parameters, null: Hypothesis) -> np.ndarray | None:
    """Return, for each population, the index of the first one that `null` makes equal to it.

    F[0] == F[2] among four populations gives [0, 1, 0, 3]. Any other constraint gives None.
    """
    if not null.is_affine:
        return None
    echelon = RowEchelonForm(null.equalities)
    is_named = null.equalities.matrix.any(axis=0).reshape(parameters.m, parameters.d).any(axis=1)
    candidates = [0, *(1 + np.flatnonzero(is_named)).tolist()]
    classes = np.arange(parameters.m + 1)
    for a, b in combinations(candidates, 2):
        if classes[a] == a and classes[b] == b:
            residual_rows = echelon.reduce_rows(make_equality_hypothesis(parameters, a, b).equalities)
            if not (residual_rows.matrix.any() or residual_rows.rhs.any()):
                classes[b] = a
    merged_count = len(classes) - len(set(classes))
    return classes if null.df == parameters.d * merged_count else None


def require_inverse_hessian_sqrt(fit: FitRecord, null_space: np.ndarray, result_name: str) -> np.ndarray:
    """Return K, with K K' = H^-1 at `fit` on the span of `compute_null_space`. Raise if H is singular."""
    inverse_hessian_sqrt = compute_inverse_hessian_sqrt(
        fit.solution.likelihood, fit.solution.state, null_space
    )
    if fit.is_separated or inverse_hessian_sqrt.shape != null_space.shape:
        raise make_separation_error(result_name)
    return inverse_hessian_sqrt


def make_separation_error(result_name: str) -> DRMError:
    """Return the error for a `result_name` that is undefined because the samples are separated."""
    return DRMError(
        f"The samples are separated, so no estimate or covariance exists, and there is no {result_name}.",
        remedy="Use the DELR test of an equality null, or a shorter basis.",
    )
