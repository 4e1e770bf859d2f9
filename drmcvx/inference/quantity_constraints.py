"""The `Constraints` of a hypothesis that names means, CDFs or quantiles.

Their rank is not known beforehand: with the basis x, equal means and equal medians are one constraint, and
not two. So each row of the hypothesis becomes a unit vector, such that inner products are the rows'
correlations under the model, and ranks and angles are read from those vectors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.influence import Influence
from drmcvx.inference.quantity_influence import ConstraintInfluence, transform_influence
from drmcvx.language.moment_constraints import MomentConstraints
from drmcvx.solving.moments.reduction import ReducedConstraints, extract_beta_hypothesis
from drmcvx.utils.linear_algebra import SPAN_TOLERANCE, eigh, find_row_span, project_out


class _Geometry(NamedTuple):
    """The rows of both hypotheses as unit vectors, in coordinates whose influence is `axes`."""

    null_equalities: np.ndarray
    null_inequalities: np.ndarray
    alternative_equalities: np.ndarray
    alternative_inequalities: np.ndarray
    axes: Influence


@dataclass(frozen=True, eq=False)
class QuantityConstraints:
    """The constraints that `null` adds to `alternative`, which is empty for the free model.

    If `fit_meets_null` is false, `fit` is the fit under the alternative.
    """

    fit: FitRecord
    null: ReducedConstraints
    alternative: MomentConstraints
    fit_meets_null: bool = True

    def evaluate_at(self, fit: FitRecord) -> QuantityConstraints:
        null = replace(self.null, linear_constraints=self._statement)
        return QuantityConstraints(fit, null, self.alternative, fit_meets_null=False)

    @cached_property
    def df(self) -> int:
        geometry = self._geometry
        return len(find_row_span(project_out(geometry.null_equalities, geometry.alternative_equalities)))

    @cached_property
    def inequality_rows(self) -> np.ndarray:
        if not len(self.null.linear_constraints.inequalities) and not len(self.alternative.inequalities):
            return np.empty((0, 0))
        geometry = self._geometry
        if len(geometry.null_inequalities):
            edges = project_out(geometry.null_inequalities, geometry.null_equalities)
        else:
            edges = project_out(geometry.alternative_inequalities, geometry.alternative_equalities)
        edges = edges[np.linalg.norm(edges, axis=1) > SPAN_TOLERANCE]  # Drop rows the equalities imply.
        return np.asarray(edges @ find_row_span(edges).T)

    @cached_property
    def influence(self) -> Influence:
        geometry = self._geometry
        rows = np.vstack([geometry.null_equalities, geometry.null_inequalities])
        return transform_influence(
            geometry.axes, find_row_span(project_out(rows, geometry.alternative_equalities))
        )

    @property
    def model_influence(self) -> Influence:
        """`influence` on samples with the weights that `fit` expects, as a covariance under it needs."""
        return replace(self.influence, samples=self._influences.expected_samples)

    @cached_property
    def _influences(self) -> ConstraintInfluence:
        return ConstraintInfluence(self.fit)

    @cached_property
    def _statement(self) -> MomentConstraints:
        return self._find_nearest_branch(self.null) if self.fit_meets_null else self.null.linear_constraints

    def _find_nearest_branch(self, null: ReducedConstraints) -> MomentConstraints:
        """Return `null` or, if the fit lies within a standard error of a branch of lower rank, that branch.

        Steps in the CDFs prevent a fit with common quantiles from making the populations exactly equal.
        """
        for branch in null.iter_branches():
            if len(branch.linear_constraints.equalities) >= len(null.linear_constraints.equalities):
                continue
            region = self.fit.model.region(extract_beta_hypothesis(branch.linear_constraints))
            residuals = region.A_eq @ self.fit.solution.state.theta - region.b_eq
            step, *_ = np.linalg.lstsq(
                region.A_eq @ self._influences.inverse_hessian_sqrt, residuals, rcond=None
            )
            if step @ step < 1:
                return self._find_nearest_branch(branch)
        return null.linear_constraints

    @cached_property
    def _geometry(self) -> _Geometry:
        null = self._statement
        influence = self._influences.compute_influence([null, self.alternative])
        covariance = influence.compute_model_covariance()
        standard_errors = np.sqrt(np.diag(covariance))
        scales = np.divide(
            1.0, standard_errors, out=np.zeros_like(standard_errors), where=standard_errors > 0
        )

        # The correlation matrix is V diag(values) V', so the rows of V sqrt(values) are the unit vectors.
        values, vectors = eigh(covariance * np.outer(scales, scales))
        is_retained = values > SPAN_TOLERANCE**2
        sqrt_eigenvalues = np.sqrt(values[is_retained])
        row_counts = [len(null.equalities), len(null.inequalities), len(self.alternative.equalities)]
        null_equalities, null_inequalities, alternative_equalities, alternative_inequalities = np.split(
            vectors[:, is_retained] * sqrt_eigenvalues, np.cumsum(row_counts)
        )
        axes = transform_influence(influence, (vectors[:, is_retained] / sqrt_eigenvalues).T * scales)
        return _Geometry(
            null_equalities=null_equalities,
            null_inequalities=null_inequalities,
            alternative_equalities=alternative_equalities,
            alternative_inequalities=alternative_inequalities,
            axes=replace(axes, samples=self.fit.model.samples),  # The sandwich uses observed weights.
        )
