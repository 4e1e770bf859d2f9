"""The estimate and the standard error of a smooth function f of beta and the populations' quantities.

With v the arguments of f, the estimate is f(v) and its variance is g' cov(v) g, where g is the gradient of f.
The covariance comes from the influence functions of v (estimation/influence.py).

A quantile's error is minus that of the CDF at the quantile, over the density there. The covariance is kept
on the scale of the CDF, so that an interval can do without the density.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from drmcvx.estimation.influence import Influence
from drmcvx.estimation.populations import covariance, quantities
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.populations.empirical import EmpiricalPopulations
from drmcvx.inference.quantile_contrasts import MIN_RELATIVE_VARIANCE
from drmcvx.inference.smooth_function import SmoothFunction, get_kind
from drmcvx.inference.youden_resampling import resample_youden
from drmcvx.language.quantities import Quantity
from drmcvx.likelihood.coordinates import map_rows_to_theta
from drmcvx.utils.formatting import format_list
from drmcvx.utils.notes import Note


class _Argument(NamedTuple):
    """One entry of v. Its error is `scale` times the error that `influence` describes."""

    value: float
    influence: Influence
    scale: float = 1.0


class DeltaMethod:
    """The linear approximation of `function` at the fit of `populations`.

    Attributes
    ----------
    values : ndarray
        v, in the order of ``function.symbols``.
    influence, cov
        The influence and the covariance of v, where a quantile is replaced by minus the CDF at it.
    estimate, se : float
        f(v) and its standard error. Each is NaN if it does not exist.
    has_variance : bool
        Whether `cov` describes a sampling error of f. If so, `se` is NaN only for lack of a density.
    notes : list of Note
        The reason for each NaN.
    """

    def __init__(self, populations: Populations, function: SmoothFunction) -> None:
        self.populations = populations
        self.function = function
        arguments = [_estimate_argument(populations, symbol) for symbol in function.symbols]
        self.values = np.array([argument.value for argument in arguments])
        self.influence = _stack_influences([argument.influence for argument in arguments])
        self.cov = np.full((len(arguments), len(arguments)), np.nan)
        estimate = float(function.evaluate(self.values))
        self.estimate = estimate if math.isfinite(estimate) else math.nan
        self.se = math.nan
        self.has_variance = False
        self.notes: list[Note] = []
        if np.isnan(self.values).any():
            self.notes.append(self._explain_missing_values())
        elif cause := self._set_standard_error(np.array([argument.scale for argument in arguments])):
            self.notes.append(Note("no-standard-errors", f"{cause}, so there is no standard error."))

    def _set_standard_error(self, scales: np.ndarray) -> str | None:
        """Set `cov`, `has_variance` and `se`. Return the cause if there is no standard error."""
        gradient = self.function.numeric.jacobian(self.values)[0]
        if not np.isfinite([self.estimate, *gradient]).all():
            return "The function or its gradient is not finite at the estimate"
        if self.populations.fit.nonnormality_reason:
            return self.populations.fit.nonnormality_reason

        self.cov = self._compute_covariance()
        gradient = gradient * np.where(np.isnan(scales), 1.0, scales)
        norm = float(np.abs(gradient).max()) if gradient.any() else 1.0
        gradient = gradient / norm  # The squares of the unscaled entries could overflow.
        variance = gradient @ self.cov @ gradient
        if not MIN_RELATIVE_VARIANCE * (gradient**2 @ np.diag(self.cov)) < variance < math.inf:
            return "Small changes in the data do not move this estimate, as when the hypothesis fixes it"
        self.has_variance = True
        if np.isnan(scales).any():
            return "There is no density at a quantile"
        self.se = norm * math.sqrt(variance)
        return None

    def _compute_covariance(self) -> np.ndarray:
        populations = self.populations
        symbols = self.function.symbols
        cov = self.influence.covariance()
        kinds = np.array([get_kind(symbol) for symbol in symbols])

        # Between equal populations, the variance of an AUC or a Youden index is roundoff error.
        is_negligible = np.diag(cov) * populations.samples.totals.sum() < MIN_RELATIVE_VARIANCE
        is_fixed = np.isin(kinds, ["auc", "youden"]) & is_negligible
        cov[is_fixed, :] = 0.0
        cov[:, is_fixed] = 0.0

        # A quantile splits the mass of one observed value, which adds variance (populations/covariance.py).
        indices = np.flatnonzero(kinds == "quantile").tolist()
        if indices:
            population_indices = np.array([symbols[i].populations[0] for i in indices])
            levels = np.array([symbols[i].argument for i in indices])
            cov[np.ix_(indices, indices)] += covariance.compute_split_covariance(
                populations, population_indices, levels
            )

        if isinstance(populations, EmpiricalPopulations):  # An empirical cutoff has no influence function.
            for i in np.flatnonzero(kinds == "cutoff"):
                cov[i, i] = resample_youden(populations, *symbols[i].populations).cutoffs.var()
        return cov

    def _explain_missing_values(self) -> Note:
        symbols = [self.function.symbols[i] for i in np.flatnonzero(np.isnan(self.values))]
        names = format_list(symbols)
        has_quantity = any(isinstance(symbol, Quantity) for symbol in symbols)
        if self.populations.samples.censoring.has_limits and has_quantity:
            return Note("unidentified", f"Censoring leaves {names} unidentified.")
        if self.populations.fit.separated:
            return Note("no-estimate", f"The samples are separated, so {names} has no estimate.")
        cause = f"The fitted densities do not cross there, so there is no {names}."
        return Note("no-estimate", cause, remedy="Name the lower population first.")


def _estimate_argument(populations: Populations, symbol: sympy.Symbol) -> _Argument:
    if not isinstance(symbol, Quantity):
        return _estimate_beta(populations, symbol)
    populations.require_scalar(symbol.name)
    if symbol.kind == "quantile":
        return _estimate_quantile(populations, symbol.populations[0], symbol.argument or 0.0)
    argument = [] if symbol.argument is None else [symbol.argument]
    return _Argument(*quantities.QUANTITIES[symbol.kind](populations, *symbol.populations, *argument))


def _estimate_quantile(populations: Populations, k: int, p: float) -> _Argument:
    value = float(populations.quantile(populations.samples.labels[k], p))
    population_indices, levels = np.array([k]), np.array([p])
    is_below = covariance.make_below_indicators(populations, population_indices, levels)
    cdf_influence = covariance.compute_event_influence(populations, population_indices, levels, is_below)
    return _Argument(
        value, cdf_influence * -1.0, scale=1 / quantities.estimate_density(populations, k, value)
    )


def _estimate_beta(populations: Populations, symbol: sympy.Symbol) -> _Argument:
    fit = populations.fit
    parameters = fit.model.parameters
    slot = parameters.symbol_indices[symbol]
    index = parameters.m + slot  # In theta, the alphas come first.
    gradient = map_rows_to_theta(np.eye(parameters.size)[[slot]], parameters.transform)
    if not fit.hypothesis.is_free and fit.cov[index, index] == 0:
        gradient = np.zeros_like(gradient)  # The hypothesis fixes this entry, up to roundoff error.
    return _Argument(fit.theta[index], fit.influence(gradient))


def _stack_influences(influences: Sequence[Influence]) -> Influence:
    """Return the joint influence of several quantities."""

    def compute_direct_terms(rows: slice, probabilities: np.ndarray) -> np.ndarray:
        zeros = np.zeros_like(probabilities[:1])
        return np.vstack([each.direct(rows, probabilities) if each.direct else zeros for each in influences])

    gradients = np.vstack([each.gradients for each in influences])
    return replace(influences[0], gradients=gradients, direct=compute_direct_terms)
