"""A baseline with a density f_0. Population k has a density proportional to exp(beta_k' q(x)) f_0(x).

The support is mapped to the real line (variable_transform.py), where adaptive quadrature (quadrature.py)
finds common nodes for all the populations. Those nodes are the grid. This module combines the two, and raises
for a basis that is undefined where there is mass, a tilted density that does not decay, and integrals that do
not converge.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from drmcvx.language.basis import Basis
from drmcvx.planning.baselines import grid as grids
from drmcvx.planning.baselines.grid import MAX_ERROR, TARGET_ERROR, Grid, Sampler
from drmcvx.planning.baselines.inverse_cdf import make_cell_samplers
from drmcvx.planning.baselines.quadrature import ErrorEstimate, Panels, refine_panels
from drmcvx.planning.baselines.scipy_distributions import Distribution
from drmcvx.planning.baselines.variable_transform import ExtrapolatedFunction, VariableTransform
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.type_aliases import Label

_INITIAL_EDGE_OFFSETS = np.concatenate([np.arange(1, 32) / 16, 2.0 ** np.arange(1, 60)])
"""Distances from the median, in interquartile ranges of t. The first panels are narrow where most of the mass
lies, so that a spike in the basis is not missed there. Further out, their widths double."""

MIN_SPREAD = 1e-12
"""The quartiles of t may coincide near a bound, so their distance has this lower bound."""

MIN_PANEL_CONTRIBUTION = 1e-30
"""A panel with no larger relative contribution to any integral is omitted from the grid."""

_LOG_NEGLIGIBLE_DENSITY = np.log(TARGET_ERROR) - 5
"""The basis may be undefined where the baseline's density in t is lower than this."""

_LOG_UNDERFLOW = -60.0
"""A log density that drops from below this value to -inf may have underflowed, so the support is not assumed
to end there."""

MAX_DECAY_LENGTH = 20
"""A tail that vanishes within the range of floats decays by a factor e in at most this many units of t. The
mass beyond the last node is thus at most this many times the density there."""

MAX_TAIL_ERROR = MAX_ERROR / 2
"""Each of the two tails may truncate this fraction of an integral."""

MAX_LOG_TILT = 1e300
"""A log tilt that overflows is clipped to this value, so that it is reported as a divergent tail and does not
become NaN."""

RELATIVE_ROUNDOFF = 1e-15


class ContinuousBaseline:
    """F_0 is the continuous `distribution`."""

    def __init__(self, distribution: Distribution, basis: Basis) -> None:
        self.distribution = distribution
        self.basis = basis
        self.text = distribution.text
        lower_quartile, median, upper_quartile = distribution.quartiles
        if not lower_quartile < upper_quartile:
            raise DRMError(
                f"The baseline {self.text} is too narrow for floating point.", remedy="Rescale or centre it."
            )
        self.transform = VariableTransform(
            distribution.low, distribution.high, median, spread=upper_quartile - lower_quartile
        )
        self.centre = grids.evaluate_centre(basis, distribution.quartiles, row=1)
        self._log_density_in_x = ExtrapolatedFunction(distribution.log_density, self.transform)
        self._centred_basis = ExtrapolatedFunction(
            partial(grids.evaluate_centred_basis, basis, centre=self.centre), self.transform
        )
        self._edges = self._compute_initial_edges()

    def build_grid(
        self, beta: np.ndarray, labels: Sequence[Label], proportions: np.ndarray | None = None
    ) -> Grid:
        """Return the nodes of the quadrature, with the masses of each population."""
        try:
            panels, error = self._integrate(beta, labels, proportions)
        except DRMError:
            if proportions is not None:
                # One divergent tilt invalidates every overlap. Retry without them to identify it.
                self._integrate(beta, labels, proportions=None)
            raise
        is_finite = np.isfinite(panels.log_densities[0])
        log_tilts = panels.log_densities + panels.log_weights
        return grids.build_tilted_grid(
            panels.t[is_finite],
            panels.values[:, is_finite],
            self.centre,
            log_tilts[:, is_finite],
            beta,
            error=error,
        )

    def make_samplers(self, beta: np.ndarray, labels: Sequence[Label]) -> list[Sampler]:
        """Return the quantile function of each population."""

        def compute_log_tilts(t: np.ndarray) -> np.ndarray:
            log_densities, _ = self._evaluate_integrand(beta, t)
            return log_densities

        panels, _ = self._integrate(beta, labels, proportions=None)
        return make_cell_samplers(self.transform, panels, compute_log_tilts)

    def _compute_initial_edges(self) -> np.ndarray:
        quartiles = self.distribution.quartiles.clip(*self.transform.compute_interior())
        lower_quartile, median, upper_quartile = self.transform.to_t(quartiles)
        distances = np.clip(upper_quartile - lower_quartile, MIN_SPREAD, 1) * _INITIAL_EDGE_OFFSETS
        edges = median + np.concatenate([-distances, [0], distances])
        return np.unique(edges.clip(*self.transform.compute_t_range()))

    def _compute_log_density(self, t: np.ndarray) -> np.ndarray:
        """Return the logarithm of the baseline's density in t. It is NaN where it is unknown."""
        return self._log_density_in_x(t)[0] + self.transform.compute_log_jacobian(t)

    def _evaluate_integrand(self, beta: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log f_0 + beta_k' q for each k, and the centred q. They are -inf and 0 where unknown."""
        log_density = self._compute_log_density(t)
        values = self._centred_basis(t)
        is_finite = np.isfinite(log_density) & np.isfinite(values).all(axis=0)
        values = np.where(is_finite, values, 0.0)
        with np.errstate(all="ignore"):
            log_tilts = np.nan_to_num(log_density + beta @ values, nan=MAX_LOG_TILT).clip(
                -MAX_LOG_TILT, MAX_LOG_TILT
            )
        return np.where(is_finite, log_tilts, -np.inf), values

    def _integrate(
        self, beta: np.ndarray, labels: Sequence[Label], proportions: np.ndarray | None
    ) -> tuple[Panels, float]:
        """Return the panels that are not negligible, and the estimated relative error of the integrals."""
        self._require_basis_defined()
        panels, estimate = refine_panels(partial(self._evaluate_integrand, beta), self._edges, proportions)
        errors = estimate.errors.sum(axis=1) + self._estimate_tail_errors(panels, estimate, beta, labels)
        for k, label in enumerate(labels):
            if not errors[k] <= MAX_ERROR:  # The negated comparison also catches NaN.
                x = self.transform.to_x(panels.starts[np.argmax(estimate.errors[k])])
                raise DRMError(
                    f"The integrals for population {label!r} do not converge near x = {x:.6g} "
                    f"(relative error {errors[k]:.1g}). Either its density is not integrable there, or "
                    "roundoff error dominates it.",
                    remedy="Check the basis for a pole, and centre a baseline that lies far from zero.",
                )
        grids.check_total_mass(panels.log_totals[0], self.text)
        contributions = estimate.contributions.max(axis=0).reshape(len(panels), -1).max(axis=1)
        return panels[contributions > MIN_PANEL_CONTRIBUTION], float(errors.max())

    def _require_basis_defined(self) -> None:
        """Raise if the basis is undefined on an interval of positive probability, not just at a point."""
        zero_beta = np.zeros((1, len(self.basis)))
        t = Panels.evaluate(
            partial(self._evaluate_integrand, zero_beta), self._edges[:-1], np.diff(self._edges)
        ).t
        log_density = self._compute_log_density(t)
        values = self._centred_basis(t)
        is_undefined = np.isnan(values).any(axis=0) & (log_density > _LOG_NEGLIGIBLE_DENSITY)
        # Neighbouring panels share a node, so nodes that are two apart are sure to be different points.
        in_interval = np.flatnonzero(is_undefined[:-4] & is_undefined[2:-2] & is_undefined[4:]) + 2
        if len(in_interval) > 0:
            worst_index = in_interval[np.argmax(log_density[in_interval])]
            raise grids.make_undefined_basis_error(
                self.basis, values[:, worst_index], float(self.transform.to_x(t[worst_index]))
            )

    def _estimate_tail_errors(
        self, panels: Panels, estimate: ErrorEstimate, beta: np.ndarray, labels: Sequence[Label]
    ) -> np.ndarray:
        """Return the fraction of each population's integrals that lies beyond the last finite nodes.

        Raise if the integrand of the mass, or of the variance of the basis, has not decayed there.
        """
        log_tilts = panels.log_densities
        t = panels.t
        finite_indices = np.flatnonzero(np.isfinite(log_tilts[0]))
        if len(finite_indices) < 3:
            grids.check_total_mass(-np.inf, self.text)

        errors = np.zeros(len(beta))
        for indices_from_end, outward_step in ((finite_indices, -1), (finite_indices[::-1], 1)):
            end, _, inner = indices_from_end[:3]
            outer = end + outward_step
            density_vanishes = 0 <= outer < len(t) and self._compute_log_density(t[[outer]])[0] == -np.inf
            if density_vanishes and log_tilts[0, end] > _LOG_UNDERFLOW:
                continue  # The density really ends here, inside the support that SciPy declares.

            # A tilt that cancels the baseline's decay exactly leaves only roundoff error, of either sign.
            roundoff_error = RELATIVE_ROUNDOFF * (np.abs(beta) @ np.abs(panels.values[:, end]))
            log_density = log_tilts[:, end] + roundoff_error - panels.log_totals
            mass_diverges = log_density > np.log(MAX_TAIL_ERROR / MAX_DECAY_LENGTH)
            if density_vanishes:  # The baseline has underflowed, so a tilt that is still increasing diverges.
                mass_diverges |= log_tilts[:, end] > log_tilts[:, inner] + 1

            tail_errors = MAX_DECAY_LENGTH * estimate.contributions[:, end] * np.exp(-panels.log_weights[end])
            for k, label in enumerate(labels):
                if mass_diverges[k] or tail_errors[k] > MAX_TAIL_ERROR:
                    x = float(self.transform.to_x(t[end]))
                    raise grids.make_integrability_error(
                        label, beta[k], x, mass_is_finite=not mass_diverges[k]
                    )
            errors += tail_errors
        return errors
