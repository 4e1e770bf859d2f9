"""Upper bounds on the profile likelihood that are valid at any distance from the data.

A nonlinear null depends on theta through only a few coordinates, w (see reduced_space.py). The others are
nuisance, and the profile phi(w) is the maximum of the DEL over them. Each value of phi requires a fit, so
only a few are computed. Each fit gives a *cut*: a concave function that is above phi everywhere, and tangent
to it at that point. A tangent plane would be a cut. This one is strictly concave, and so is much tighter.

The proof
---------
Along a line, the third derivative of a log-sum-exp is at most its second, times the range of the changes
in its arguments. Take any theta, and a step of s standard errors, as measured by the Hessian of the DEL at
theta. Let nu be the maximum change of a log density ratio at an observation, for a step of one standard
error. Then the curvature decays along the step no faster than exp(-nu s). Integrating twice gives

    l(theta + step) <= l(theta) + grad l(theta)' step - h(s),        h(s) = s^2 / (2 + nu s).

(This is Bach's generalised self-concordance, with exp(-t) + t - 1 >= t^2 / (2 + t).)

Split grad l into a `gradient` along w, and a component of norm gamma along the nuisance, which the fit has
made small. A fraction e of h absorbs the latter: gamma s - e h(s) <= gamma^2 / e for every s, provided that
nu gamma <= e / 2. Finally, s is at least the norm of the step's component in w, which is |R (w - point)|,
where `point` is the w of theta, R is `hessian_sqrt`, and R' R is the negative Hessian of phi there. With c
the remaining fraction of h,

    phi(w) <= l(theta) + gamma^2 / e + gradient' (w - point) - c h(|R (w - point)|).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.likelihood.hessian import compute_inverse_hessian_sqrt
from drmcvx.likelihood.tolerances import EPSILON
from drmcvx.solving.newton.engine import NewtonEngine
from drmcvx.solving.nonlinear.reduced_space import ReducedCoordinates
from drmcvx.solving.problem import Iterate, OptimizationProblem
from drmcvx.utils.linear_algebra import svd

RETAINED_FRACTION = 0.9
NUISANCE_FRACTION = 0.09
"""The fractions c and e of the proof. The remaining 0.01 allows for roundoff in the Hessian and in nu."""

MAX_NEWTON_STEPS = 30
"""A fit of the nuisance that needs more steps is too far from the data to give a useful cut."""


class QuadraticBounds(NamedTuple):
    """For each box, phi(centre + d) <= value + gradient' d - d' negative_hessian d / 2 in that box."""

    value: np.ndarray  # (boxes,)
    gradient: np.ndarray  # (boxes, k)
    negative_hessian: np.ndarray  # (boxes, k, k)


@dataclass(frozen=True, eq=False)
class Cut:
    """The last inequality of the proof. `value` is its right side at `point`, and `state` is the fit there.

    To first order, the fit at another w is ``state.theta + lift @ (w - point)``.
    """

    state: State
    point: np.ndarray
    value: float
    gradient: np.ndarray
    hessian_sqrt: np.ndarray
    nu: float
    lift: np.ndarray

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the cut's value at each row of `points`."""
        steps = points - self.point
        s = np.linalg.norm(steps @ self.hessian_sqrt.T, axis=1)
        return self.value + steps @ self.gradient - RETAINED_FRACTION * s**2 / (2 + self.nu * s)

    def compute_radius(self, level: float) -> float:
        """Return an s beyond which the cut is below `level`. It is infinite if the gradient is too large.

        The cut is at most value + gradient_norm s - c h(s). Setting that to `level` gives a quadratic in s.
        """
        gradient_norm = float(np.linalg.norm(np.linalg.solve(self.hessian_sqrt.T, self.gradient)))
        level_gap = max(self.value - level, 0.0)
        quadratic = RETAINED_FRACTION - self.nu * gradient_norm
        if quadratic <= 0:
            return math.inf
        linear = 2 * gradient_norm + self.nu * level_gap
        return (linear + math.sqrt(linear**2 + 8 * quadratic * level_gap)) / (2 * quadratic)


class ProfileBound:
    """The cuts made so far. `task` has the linear equalities, and a cut touches phi to within `accuracy`."""

    def __init__(self, task: OptimizationProblem, coordinates: ReducedCoordinates, accuracy: float) -> None:
        self.likelihood = task.likelihood
        self.region = task.region
        self.coordinates = coordinates
        self.accuracy = accuracy
        self.cuts: list[Cut] = []
        free = self.region.null_space
        self._w_basis = np.linalg.qr(free @ (coordinates.rows @ free).T)[0]

    def add_cut(self, state: State) -> Cut | None:
        """Add the cut at `state` and return it, or None if the nuisance is not fitted accurately enough."""
        likelihood = self.likelihood
        whitener = compute_inverse_hessian_sqrt(likelihood, state, self.region.null_space)
        if whitener.shape != self.region.null_space.shape:
            return None

        # Rotate the whitened axes so that the first k change w, and the others are nuisance.
        k = len(self.coordinates.rows)
        left_vectors, singular_values, right_vectors = svd(self.coordinates.rows @ whitener)
        hessian_sqrt = (left_vectors / singular_values).T
        lift = whitener @ right_vectors[:k].T @ hessian_sqrt
        nuisance = whitener @ right_vectors[k:].T

        gradient_error = 4 * EPSILON * likelihood.total_weight * np.linalg.norm(likelihood.max_abs_points)
        gamma = np.linalg.norm(nuisance.T @ state.gradient) + gradient_error * np.linalg.norm(whitener)
        nu = _compute_nu(likelihood, whitener)
        if not nu * gamma <= NUISANCE_FRACTION / 2:
            return None
        value = state.value + state.roundoff_error + float(gamma) ** 2 / NUISANCE_FRACTION
        point = self.coordinates.from_theta(state.theta)
        self.cuts.append(Cut(state, point, value, lift.T @ state.gradient, hessian_sqrt, nu, lift))
        return self.cuts[-1]

    def iter_fits(self, point: np.ndarray) -> Iterator[Iterate]:
        """Yield successive fits of the nuisance at `point`, starting from the nearest cut's prediction."""
        nearest = min(
            self.cuts, key=lambda cut: float(np.linalg.norm(cut.hessian_sqrt @ (point - cut.point)))
        )
        guess = nearest.state.theta + nearest.lift @ (point - nearest.point)
        return iter_newton_iterates(
            OptimizationProblem(self.likelihood, self.region.fix_directions(self._w_basis, guess), guess)
        )

    def add_cut_at(self, point: np.ndarray, level: float) -> Cut | None:
        """Fit the nuisance at `point`, and add the cut there. Return it, or None if the fit fails.

        The cut must show that phi is below `level`, so the tolerance is looser far below that level.
        """
        for candidate in self.iter_fits(point):
            tolerance = max(self.accuracy, (level - candidate.state.value) / 10)
            if candidate.certificate.decrement / NUISANCE_FRACTION > tolerance:
                continue
            cut = self.add_cut(candidate.state)
            if cut is not None:
                return cut
        return None

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the lowest cut's value at each row of `points`, which is a bound on phi there."""
        return np.min([cut.evaluate(points) for cut in self.cuts], axis=0)

    def bound_on_boxes(self, centres: np.ndarray, half_widths: np.ndarray) -> QuadraticBounds:
        """Return a quadratic upper bound of phi on each box, from the cut that is lowest at the box's centre.

        It has the cut's value and gradient at the centre, and the minimum curvature of the cut on the box.
        These come from h'(s) = s (4 + nu s) / (2 + nu s)^2 and h''(s) = 8 / (2 + nu s)^3.
        """
        values = np.array([cut.evaluate(centres) for cut in self.cuts])
        cut_index = values.argmin(axis=0)
        hessian_sqrt = np.array([cut.hessian_sqrt for cut in self.cuts])[cut_index]
        nu = np.array([cut.nu for cut in self.cuts])[cut_index]
        cut_gradient = np.array([cut.gradient for cut in self.cuts])[cut_index]
        point = np.array([cut.point for cut in self.cuts])[cut_index]

        steps = np.einsum("bij,bj->bi", hessian_sqrt, centres - point)
        s = np.linalg.norm(steps, axis=1)
        h_prime_over_s = (4 + nu * s) / (2 + nu * s) ** 2
        gradient = cut_gradient - RETAINED_FRACTION * h_prime_over_s[:, None] * np.einsum(
            "bij,bi->bj", hessian_sqrt, steps
        )

        # In every direction h(|u|) curves at least as much as h'', which is least at the largest s.
        max_s = s + np.linalg.norm(np.einsum("bij,bj->bi", np.abs(hessian_sqrt), half_widths), axis=1)
        h_second = 8 / (2 + nu * max_s) ** 3
        negative_hessian = RETAINED_FRACTION * h_second[:, None, None] * (hessian_sqrt.mT @ hessian_sqrt)
        return QuadraticBounds(values.min(axis=0), gradient, negative_hessian)


def iter_newton_iterates(task: OptimizationProblem) -> Iterator[Iterate]:
    """Yield the iterates of Newton's method, from which cuts and further starting points are derived.

    The bounds do not depend on their accuracy, and every solution comes from the conic solver's local search.
    """
    return itertools.islice(NewtonEngine().generate_iterates(task), MAX_NEWTON_STEPS)


def _compute_nu(likelihood: Likelihood, whitener: np.ndarray) -> float:
    """Return nu: the maximum change of a log density ratio on the data, for a step of one standard error."""
    by_population = likelihood.reshape_by_population(whitener)
    first, second = np.triu_indices(likelihood.population_count, 1)
    differences = by_population[first] - by_population[second]
    triangular_factors = np.linalg.qr(
        differences.mT, mode="r"
    )  # These give the same norms in fewer dimensions.
    max_squared_norm = 0.0
    for _, block in likelihood.iter_blocks():
        changes = triangular_factors @ likelihood.points[:, block]
        max_squared_norm = max(max_squared_norm, np.einsum("pji,pji->pi", changes, changes).max())
    return math.sqrt(max_squared_norm)
