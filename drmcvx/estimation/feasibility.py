"""The feasibility check of a fit against the constraints as the user declared them.

A duality gap certifies the maximum of the problem that the solver was given. It cannot detect an error in
compiling the hypothesis to that problem. So every `Fitted` evaluates the declared constraints on its own beta
and probabilities, with the reference evaluator, and raises an error if one is violated. This shows that the
fit is feasible. It cannot show that compilation preserved every feasible point.

No fit satisfies an equality exactly, and no fixed tolerance is invariant to scaling: a user may multiply both
sides by a million. So the fit is perturbed by slightly more than a solver's error, and the tolerance of each
relation is the largest resulting change in its margin.

With separated samples the fit is a limit, and beta is a finite point on the path to it. The equalities hold
there. An inequality that depends on an unbounded direction is undefined there, and is skipped.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from drmcvx.language.reference_evaluator.declared import DeclaredConstraint, FitValues
from drmcvx.utils.exceptions import SolverError
from drmcvx.utils.formatting import truncate_text

if TYPE_CHECKING:
    from drmcvx.language.hypothesis import Hypothesis
    from drmcvx.likelihood.model import Model
    from drmcvx.solving.problem import Solution

PERTURBATION_SIZE = 1e-5
"""The perturbation of a probability, of a mean in mean absolute deviations, and of a log density ratio in its
root mean square. It is ten times the largest constraint violation of an accepted solution."""

RELATIVE_PERTURBATION = 1e-10  # An additional relative perturbation, which covers roundoff error.
RELATIVE_ROUNDOFF = 1e-14  # Sides with a smaller relative difference are equal.
PERTURBATION_COUNT = 12  # All fall below a tenth of the typical change with probability 1e-13.
UNBOUNDED_STEP_LENGTH = 1e3  # Exposes any slope that separation detection treats as nonzero.


class _Fit(Protocol):
    """What the check reads of a `Fitted`, whose module imports this one."""

    @property
    def model(self) -> Model: ...

    @property
    def hypothesis(self) -> Hypothesis: ...

    @property
    def solution(self) -> Solution: ...

    def log_masses(self) -> np.ndarray: ...

    def clip_quantiles(self, k: int, level: np.ndarray, quantiles: np.ndarray) -> np.ndarray: ...


class _RelationSides(NamedTuple):
    """The two sides of each scalar relation, ``left == right`` or ``left >= right``, in flat arrays."""

    left: np.ndarray
    right: np.ndarray
    equality: np.ndarray

    @property
    def margin(self) -> np.ndarray:
        return np.asarray(self.left - self.right)


def _evaluate_sides(constraints: tuple[DeclaredConstraint, ...], values: FitValues) -> _RelationSides:
    columns = [np.empty((3, 0))]
    for constraint in constraints:
        for sides in constraint.evaluate_sides(values):
            columns.append(np.reshape(np.broadcast_arrays(*sides), (3, -1)))
    left, right, equality = np.hstack(columns)
    return _RelationSides(left, right, equality != 0)


@np.errstate(all="ignore")
def check_feasibility(fit: _Fit) -> None:
    """Raise `SolverError` unless `fit` satisfies its declared constraints."""
    constraints = fit.hypothesis.declared_constraints
    if not constraints:
        return
    values = _FitValues(fit)
    relations = _evaluate_sides(constraints, values)
    margin = relations.margin
    tolerance = np.nan_to_num(
        RELATIVE_ROUNDOFF * (np.abs(relations.left) + np.abs(relations.right)), posinf=0.0
    )

    def find_violations() -> np.ndarray:
        return ~(np.where(relations.equality, np.abs(margin), -margin) <= tolerance)

    if not find_violations().any():
        return
    for perturbed_values in values.iter_perturbed():
        perturbed_margin = _evaluate_sides(constraints, perturbed_values).margin
        # A margin is NaN if roundoff error leaves a function's domain. Use the perturbed margin then.
        margin = np.where(np.isfinite(margin), margin, perturbed_margin)
        change = np.abs(perturbed_margin - margin)
        tolerance = np.maximum(tolerance, np.where(np.isfinite(change), change, 0.0))
        if not find_violations().any():
            return

    is_violated = find_violations()
    for distant_values in values.iter_unbounded():
        is_unchanged = np.abs(_evaluate_sides(constraints, distant_values).margin - margin) <= tolerance
        is_violated &= relations.equality | is_unchanged
    if is_violated.any():
        index = is_violated.argmax()
        raise _make_violation_error(
            fit, f"one relation has the sides {relations.left[index]:.9g} and {relations.right[index]:.9g}"
        )


def _make_violation_error(fit: _Fit, violation: str) -> SolverError:
    return SolverError(
        f"The fit does not meet {truncate_text(fit.hypothesis.text)!r} as it was written: {violation}. "
        "So it is not returned.",
        remedy="This is a fault in drmcvx. Please report it, and meanwhile try another way to write the "
        "hypothesis.",
    )


class _Quantity(NamedTuple):
    """A fitted mean, CDF value or quantile, and the size of its perturbation."""

    value: float
    perturbation_size: float


class _FitValues:
    """The values of a fit, in the user's coordinates.

    `beta` is read from the solution, because `Fitted.theta` imposes the compiled equalities.
    """

    def __init__(self, fit: _Fit) -> None:
        self._fit = fit
        self._theta = fit.solution.state.theta
        self.beta = self._compute_beta(self._theta)
        self._quantities: dict[tuple[str, int, float | None], _Quantity] = {}

    def _compute_beta(self, theta: np.ndarray) -> np.ndarray:
        model = self._fit.model
        m = len(model.samples) - 1
        stacked = model.coordinates.to_user(theta.reshape(m, -1))[m:]
        return np.vstack([np.zeros(len(model.basis)), stacked.reshape(m, -1)])

    def quantity(self, kind: str, k: int, argument: float | None) -> float:
        key = (kind, k, argument)
        if key not in self._quantities:
            self._quantities[key] = self._compute_quantity(kind, k, argument or 0.0)
        return self._quantities[key].value

    def iter_perturbed(self) -> Iterator[FitValues]:
        """Yield the values at `PERTURBATION_COUNT` deterministic perturbations of the fit."""
        yield from (self._perturb(np.random.default_rng(trial)) for trial in range(PERTURBATION_COUNT))

    def _perturb(self, rng: np.random.Generator) -> FitValues:
        # The working coordinates are orthonormal over the data, so this is independent of units.
        size = PERTURBATION_SIZE + RELATIVE_PERTURBATION * np.abs(self._theta).max()
        beta = self._compute_beta(self._theta + size * rng.normal(size=self._theta.shape))
        beta *= 1 + RELATIVE_PERTURBATION * rng.normal(size=beta.shape)
        quantities = {
            key: quantity.value + quantity.perturbation_size * rng.normal()
            for key, quantity in self._quantities.items()
        }
        return _PerturbedValues(beta, quantities)

    def iter_unbounded(self) -> Iterator[FitValues]:
        """With separated samples, yield the values far along each direction in which beta is unbounded."""
        unbounded = self._fit.solution.unbounded
        quantities = {key: quantity.value for key, quantity in self._quantities.items()}
        for direction in [] if unbounded is None else [*unbounded.T, *-unbounded.T]:
            yield _PerturbedValues(
                self._compute_beta(self._theta + UNBOUNDED_STEP_LENGTH * direction), quantities
            )

    @cached_property
    def _masses(self) -> np.ndarray:
        """Each population's mass on each row of the data."""
        masses = np.exp(self._fit.log_masses())
        totals = masses.sum(axis=1, keepdims=True)
        if not np.abs(totals - 1).max() <= PERTURBATION_SIZE:
            raise _make_violation_error(self._fit, "the masses of a population do not add up to 1")
        return np.asarray(masses / totals)

    def _compute_quantity(self, kind: str, k: int, argument: float) -> _Quantity:
        pooled = self._fit.model.samples.pooled
        x = pooled if pooled.ndim == 1 else pooled[:, 0]  # On vector data a quantity is refused, or cancels.
        masses = self._masses[k]
        if kind == "cdf":
            return _Quantity(float(masses @ (x <= argument)), PERTURBATION_SIZE)
        if kind == "quantile":
            value = self._compute_quantile(x, k, argument)
            return _Quantity(value, RELATIVE_PERTURBATION * abs(value))
        mean = float(masses @ x)
        deviation = np.average(np.abs(x - mean), weights=self._fit.model.samples.weights)
        return _Quantity(mean, PERTURBATION_SIZE * deviation + RELATIVE_PERTURBATION * abs(mean))

    def _compute_quantile(self, x: np.ndarray, k: int, p: float) -> float:
        """Return the value that the fit reports, after checking that it is a p-quantile."""
        masses = self._masses[k]
        low, high = self._fit.clip_quantiles(k, np.array(p), np.array([-np.inf, np.inf]))
        value = low
        if low < high:
            order = self._fit.model.get_or_compute("order of the rows", lambda: np.argsort(x))
            rank = np.cumsum(masses[order]).searchsorted(max(p - PERTURBATION_SIZE / 2, p / 2))
            value = np.clip(x[order[rank]], low, high)
        if masses @ (x < value) > p + PERTURBATION_SIZE or masses @ (x <= value) < p - PERTURBATION_SIZE:
            label = self._fit.model.samples.labels[k]
            raise _make_violation_error(
                self._fit, f"{value:.9g} is not a {p:g}-quantile of the population {label!r}"
            )
        return float(value)


@dataclass(frozen=True, eq=False)
class _PerturbedValues:
    """Perturbed values of beta, and of the quantities that the constraints reference."""

    beta: np.ndarray
    quantities: dict[tuple[str, int, float | None], float]

    def quantity(self, kind: str, k: int, argument: float | None) -> float:
        return self.quantities[kind, k, argument]
