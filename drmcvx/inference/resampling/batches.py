"""The three statistics for a whole stack of data sets, each fitted by the batched Newton engine.

With H the negative Hessian of the DEL, g the null's equations and G their Jacobian,

    DELR    2 (maximum under the alternative - maximum under the null)
    Wald    g' (G H^-1 G')^-1 g,    at the free fit
    score   s' H^-1 s,              where s is the gradient at the null fit.

`drmcvx.inference.statistics` has the same formulas for one fit, and the two are deliberately separate. One
fit may be separated, lose rank, or lie under convex constraints, and it must then return a limit or raise an
error. A stack returns NaN in those cases, and its caller fits that data set individually. Using the
single-fit code for stacks would be slow. With three samples of 50, a Wald statistic computed for one fit at a
time costs more than the whole batched computation, fits included, and fitting each resample individually
takes twenty times as long.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.fitting import fit_model
from drmcvx.inference.resampling.empty_cells import PROJECTION_TOLERANCE, EmptyCells, compute_complement_basis
from drmcvx.inference.resampling.nonlinear_batches import BatchSurface, orthonormalize_rows
from drmcvx.inference.resampling.resample_stack import ResampleStack
from drmcvx.language.hypothesis import Hypothesis, make_unrestricted_hypothesis
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.batch import Batch, BatchSolution, compute_inverse_hessian_sqrts
from drmcvx.solving.options import Options
from drmcvx.utils.exceptions import SolverError

FULL_PRECISION_DECREMENT = 1e-16
"""The Newton decrement to reach where a result needs theta, not only the maximum, at full precision."""

MAX_BATCH_SIZE = 200
"""At this many data sets, interpreter overhead is amortized."""

MAX_BATCH_VALUES = 1_500_000
"""A batch should hold about this many numbers, which fit in the processor's last-level cache."""


def allows_batches(options: Options) -> bool:
    """Return whether Newton's method may be used. It may unless the user named a conic engine or a solver."""
    return options.engine in (None, "newton") and options.solver is None


def fit_with_fastest_engine(model: Model, options: Options, null: Hypothesis | None = None) -> FitRecord:
    """Fit one data set, by Newton's method if that is allowed and succeeds. The certificate is the same."""
    if allows_batches(options) and (null is None or null.is_affine):
        with suppress(SolverError):
            return fit_model(model, null, replace(options, engine="newton"))
    return fit_model(model, null, options)


def select_quick_options(model: Model, options: Options) -> Options:
    """Return `options` with the engine that fits `model` most quickly, unless they name one."""
    return replace(options, engine=fit_with_fastest_engine(model, options).engine)


@dataclass(frozen=True, eq=False)
class BatchFits:
    """The two fits of each data set whose fits were both certified.

    Attributes
    ----------
    accepted : ndarray of bool
        Which data sets of the batch those are. `null` and `larger` have rows only for them.
    null, larger : BatchSolution
        The maxima under the null, and under the alternative or the free model.
    null_flat, larger_flat : ndarray
        For each hypothesis, the directions that the data do not identify because a cell is empty.
    """

    accepted: np.ndarray
    null: BatchSolution
    larger: BatchSolution
    null_flat: np.ndarray
    larger_flat: np.ndarray


class _StandardisedEquations(NamedTuple):
    """The null's q equations at each of B fits, recombined so that their model covariance is the identity."""

    values: np.ndarray  # (B, q): the residual of each equation, in standard errors.
    directions: np.ndarray  # (B, parameters, q): the step that changes each by one standard error.


class BatchTests:
    """The tests `methods` of `null`, for batches in the working coordinates of `model`.

    Parameters
    ----------
    start : ndarray
        The flat working theta from which every fit starts.
    alternative : Hypothesis, optional
        A linear hypothesis that contains the null. The default is the free model.
    curve : BatchSurface, optional
        The nonlinear equations of the null, if it has any.
    """

    def __init__(
        self,
        model: Model,
        null: Hypothesis,
        methods: Sequence[str],
        *,
        start: np.ndarray,
        tol: float,
        alternative: Hypothesis | None = None,
        curve: BatchSurface | None = None,
    ) -> None:
        self.methods = tuple(methods)
        self.start = start
        self.tol = tol
        self.curve = curve
        self.null_region = model.region(null)
        self.larger_region = model.region(alternative or make_unrestricted_hypothesis(model.parameters))
        self._products_per_row = len(model.samples) ** 2 + (len(model.basis) + 1) ** 2

    def split_into_batches(self, indices: np.ndarray, row_count: int) -> list[np.ndarray]:
        """Split the `indices` of data sets, each of `row_count` rows, into cache-sized batches."""
        values_per_data_set = self._products_per_row * row_count + 4 * len(self.start) ** 2  # Plus Hessians.
        size = min(max(MAX_BATCH_VALUES // values_per_data_set, 1), MAX_BATCH_SIZE)
        return np.array_split(indices, math.ceil(len(indices) / size))

    def fit(self, batch: Batch, empty: EmptyCells | None = None, *, robust: bool = False) -> BatchFits:
        """Fit every data set under both hypotheses. They all have these `empty` cells.

        `robust` says that design effects will be computed at the fits.
        """
        if empty is None:
            empty = EmptyCells.make_empty(len(self.start))
        null_limit = empty.make_limit_constraints(self.null_region)
        larger_limit = empty.make_limit_constraints(self.larger_region)
        # DELR needs only the two maxima. All else is evaluated at a maximiser, which must be accurate.
        has_inequalities = len(self.null_region.b_ineq) > 0 or len(self.larger_region.b_ineq) > 0
        null_decrement = (
            FULL_PRECISION_DECREMENT if robust or has_inequalities or "score" in self.methods else None
        )
        larger_decrement = FULL_PRECISION_DECREMENT if robust or "wald" in self.methods else None
        if self.curve is not None:
            larger = batch.maximise(larger_limit.region, self.start, self.tol, larger_decrement)
            null = self.curve.maximise(batch, null_limit.region, larger)
        else:
            null = batch.maximise(null_limit.region, self.start, self.tol, null_decrement)
            # The null fit is the better start, unless the two hypotheses fix empty cells differently.
            start = self.start if len(empty) else null
            larger = batch.maximise(larger_limit.region, start, self.tol, larger_decrement)
        accepted = null_limit.is_accepted(null, self.tol) & larger_limit.is_accepted(larger, self.tol)
        return BatchFits(
            accepted=accepted,
            null=_select_rows(null, accepted),
            larger=_select_rows(larger, accepted),
            null_flat=null_limit.flat,
            larger_flat=larger_limit.flat,
        )

    def compute_statistics(self, fits: BatchFits, design: ResampleStack | None = None) -> np.ndarray:
        """Return the statistics of the accepted data sets, with a column for each method.

        `design` is the batch as resamples, if they have clusters or sampling weights. Each statistic is
        then divided by the mean of its design effects at the two fits, as in `compute_mean_design_effect`.
        """
        if not fits.accepted.any():
            return np.empty((0, len(self.methods)))
        delr = 2 * np.maximum(fits.larger.value - fits.null.value, 0.0)
        if self.methods == ("delr",) and design is None and self.curve is None:
            return delr[:, None]

        at_larger = self._standardise_equations(fits.larger, fits.larger_flat)
        at_null = self._standardise_equations(fits.null, fits.null_flat)
        wald = np.sum(at_larger.values**2, axis=1)
        score = np.sum((fits.null.gradient[:, None] @ at_null.directions) ** 2, axis=(1, 2))
        by_method = {"delr": delr, "wald": wald, "score": score}
        table = np.column_stack([by_method[method] for method in self.methods])

        if design is None or not at_null.directions.size:
            table[np.isnan(wald)] = np.nan  # The Jacobian is rank deficient, so fit individually.
            return table
        accepted = design[fits.accepted]
        null_effect = accepted.compute_design_effect(fits.null.theta, at_null.directions)
        larger_effect = accepted.compute_design_effect(fits.larger.theta, at_larger.directions)
        effect = (null_effect + larger_effect) / 2
        effect[effect <= PROJECTION_TOLERANCE] = np.nan
        return table / effect[:, None]

    def _standardise_equations(self, fits: BatchSolution, flat: np.ndarray) -> _StandardisedEquations:
        """Standardise the null's equations at `fits`.

        Linear equations that involve `flat` directions are left out. A nonlinear one that does gives NaN.
        """
        region = self.null_region
        kept = compute_complement_basis(region.A_eq @ flat).T
        values = (fits.theta @ region.A_eq.T - region.b_eq) @ kept.T  # (B, q)
        jacobian = np.tile(kept @ region.A_eq, (len(fits.theta), 1, 1))  # (B, q, parameters)
        if self.curve is not None:
            nonlinear_values, nonlinear_jacobian = self.curve.linearize(fits.theta)
            flat_part = np.linalg.norm(nonlinear_jacobian @ flat, axis=2)
            nonlinear_jacobian[
                flat_part > PROJECTION_TOLERANCE * np.linalg.norm(nonlinear_jacobian, axis=2)
            ] = np.nan
            values = np.hstack([values, nonlinear_values])
            jacobian = np.hstack([jacobian, nonlinear_jacobian])
        if not values.size:
            return _StandardisedEquations(values, jacobian.swapaxes(1, 2))
        identified = compute_complement_basis(flat)
        inverse_hessian_sqrt = identified @ compute_inverse_hessian_sqrts(
            identified.T @ fits.negative_hessian @ identified
        )  # W, with W W' = H^-1.
        unit_rows, recombination = orthonormalize_rows(jacobian @ inverse_hessian_sqrt)
        return _StandardisedEquations(
            values=(recombination @ values[:, :, None])[:, :, 0],
            directions=inverse_hessian_sqrt @ unit_rows.swapaxes(1, 2),
        )


def _select_rows(solution: BatchSolution, mask: np.ndarray) -> BatchSolution:
    return replace(solution, **{name: column[mask] for name, column in vars(solution).items()})
