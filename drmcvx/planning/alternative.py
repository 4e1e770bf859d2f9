"""The alternative that a study should detect, and the checks that Theorem 2 applies to it.

The null is g(beta) = 0, and the alternative is the design's beta plus a shift. The theorem (local_power.py)
assumes three things: that the design satisfies the null, that the Jacobian G of g has full rank there, and
that the shift is so small that neither G nor the information changes along it. Violating either of the first
two raises an error. The third holds only approximately, and the fixed approximation (divergence.py) does not
assume it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drmcvx.language.hypothesis import Hypothesis, parse_beta_hypothesis
from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.planning import local_power, specification
from drmcvx.planning.information import Information
from drmcvx.planning.plan import Plan
from drmcvx.planning.specification import SIMULATE_COMMAND
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list, format_number, truncate_text
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import HypothesisLike

MAX_NULL_DISTANCE = 1e-6
"""A point within this distance satisfies the null. The unit is the standard error of one observation, so even
at n = 1,000,000 the distance is a thousandth of a standard error."""

RELATIVE_ROUNDOFF = 1e-13
"""A sum this small, relative to the magnitude of its terms, is treated as zero."""

MAX_SHIFT = 1e100
"""The noncentrality squares the shift, and the square of a larger one comes close to overflow."""


@dataclass(frozen=True, eq=False)
class Alternative:
    """The populations of `plan` with `shift` added to their beta, tested against the null `hypothesis`.

    Attributes
    ----------
    jacobian : ndarray, shape (q, m d)
        G, at the plan's own beta.
    shift : ndarray, shape (m + 1, d)
        Its first row, the baseline's, is zero.
    """

    plan: Plan
    hypothesis: Hypothesis
    jacobian: np.ndarray
    shift: np.ndarray

    @classmethod
    def parse(cls, plan: Plan, null: HypothesisLike, shift: object, *, name: str = "shift") -> Alternative:
        """Parse `null` and `shift`. `name` is the shift's argument name, for error messages."""
        hypothesis = parse_beta_hypothesis(null, plan.parameters)
        hypothesis.require_restriction()
        if hypothesis.has_inequalities:
            raise DRMError(
                f"The null {truncate_text(hypothesis.text)!r} has inequalities, and the chi-square limit "
                "holds for equalities only.",
                remedy="State its boundary with ==, or use " + SIMULATE_COMMAND + ".",
            )
        rows = specification.parse_beta_rows(shift, plan.labels, len(plan.baseline.basis), name)
        if np.abs(rows).max() > MAX_SHIFT:
            raise DRMError(
                format_option(name) + " is too large: its square overflows.",
                remedy="Check its units against the basis.",
            )
        return cls(plan, hypothesis, hypothesis.jacobian(_stack_rows(plan.beta)), rows)

    @property
    def df(self) -> int:
        """q, the number of equations in the null."""
        return self.hypothesis.df

    @cached_property
    def shifted_plan(self) -> Plan:
        """The populations at beta + shift."""
        if not self.shift.any():
            return self.plan
        return replace(self.plan, beta=self.plan.beta + self.shift)

    @property
    def linear_change(self) -> np.ndarray:
        """G shift: the first-order change in g."""
        shift = _stack_rows(self.shift)
        return _zero_roundoff(self.jacobian @ shift, np.abs(self.jacobian) @ np.abs(shift))

    @property
    def exact_change(self) -> np.ndarray:
        """g(beta + shift) - g(beta)."""
        if self.hypothesis.is_affine:
            return self.linear_change
        beta = _stack_rows(self.plan.beta)
        shift = _stack_rows(self.shift)
        change = self.hypothesis.value(beta + shift) - self.hypothesis.value(beta)
        return _zero_roundoff(change, np.abs(self.jacobian) @ (np.abs(beta) + np.abs(shift)))

    def compute_departure(self, information: Information) -> local_power.Departure:
        """Return G and G shift, in the coordinates of `information`."""
        return local_power.whiten_departure(information, self.jacobian, self.linear_change)

    def _compute_squared_norm(self, change: np.ndarray) -> float:
        """Return the squared norm of a `change` in g, in standard errors of one observation."""
        information = self.plan.information
        departure = local_power.whiten_departure(information, self.jacobian, change)
        return local_power.compute_noncentrality(information, departure)

    def find_constrained_populations(self) -> np.ndarray:
        """Return a mask of the populations that the null involves. It always includes the baseline."""
        is_used = np.count_nonzero(self.hypothesis.equalities.matrix, axis=0) > 0
        if self.hypothesis.nonlinear is not None:
            is_used[self.hypothesis.nonlinear.columns] = True
        is_used_by_population = is_used.reshape(self.shift[1:].shape)
        return np.concatenate([[True], is_used_by_population.any(axis=1)])

    def require_design_in_null(self) -> None:
        """Raise unless the plan's own beta satisfies the null, and G has full rank there."""
        if error := self.find_null_violation():
            raise error

    def find_null_violation(self) -> DRMError | None:
        """Return the error that `require_design_in_null` raises, or None."""
        text = truncate_text(self.hypothesis.text)
        beta = _stack_rows(self.plan.beta)
        value = self.hypothesis.value(beta)
        has_full_rank = self._has_full_rank()
        if not np.isfinite(value).all():
            is_satisfied = False
        elif has_full_rank:
            value = _zero_roundoff(value, np.abs(self.jacobian) @ np.abs(beta))
            is_satisfied = self._compute_squared_norm(value) <= MAX_NULL_DISTANCE**2
        else:  # Standard errors are undefined, so use the absolute residual.
            is_satisfied = np.abs(value).max() <= MAX_NULL_DISTANCE
        if not is_satisfied:
            pilot_hint = make_dual_message("; for a pilot study that is model.fit(null).design()", "")
            return DRMError(
                f"The design's beta does not satisfy the null {text!r}: its sides differ by "
                f"{format_list(map(format_number, value))}.",
                remedy="Describe the populations as the null has them, and give the alternative as a shift "
                "from there" + pilot_hint + ". Or give no shift, and the design itself is the alternative.",
            )
        if not has_full_rank:
            return DRMError(
                f"The Jacobian of the null {text!r} is undefined or lacks full rank at the design's beta, so "
                "the statistic has no chi-square limit there.",
                remedy="Drop a redundant equation, or restate the null.",
            )
        return None

    def _has_full_rank(self) -> bool:
        if not np.isfinite(self.jacobian).all():
            return False
        equations = ConstraintRows(self.jacobian, np.zeros(self.df), ("",) * self.df)
        return len(RowEchelonForm(equations).independent_rows) == self.df

    def require_detectable(self, name: str = "shift") -> None:
        """Raise unless the shift leaves the null, both exactly and to first order."""
        text = truncate_text(self.hypothesis.text)
        if not self.exact_change.any():
            raise DRMError(
                f"The {name} stays inside the null {text!r}, so the power equals the level and no finite "
                "sample size detects it.",
                remedy=f"Choose a {name} that violates the null.",
            )
        if not self.linear_change.any():
            raise DRMError(
                f"The {name} is tangent to the null {text!r}: it stays inside the null to first order, so "
                "local power gives no finite sample size.",
                remedy=f"Choose another {name}, or " + format_option("approximation", "fixed") + ".",
            )

    def check_shift(self) -> list[Note]:
        """Return notes if the shift stays in the null, or leads to populations that do not exist."""
        notes = []
        if not self.exact_change.any():
            cause = (
                "The alternative lies inside the null, so in large samples the true power is only the "
                "significance level."
            )
            notes.append(Note("alternative-in-null", cause))
        try:
            self.plan.baseline.build_grid(self.plan.beta + self.shift, self.plan.labels)
        except DRMError as error:
            cause = "The shifted populations may not exist. " + error.cause
            notes.append(Note("no-such-populations", cause, remedy=error.remedy))
        return notes


def _stack_rows(rows: np.ndarray) -> np.ndarray:
    """Concatenate the rows after the baseline's into the stacked beta that a hypothesis takes."""
    return rows[1:].ravel()


def _zero_roundoff(value: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """Return `value` with zeros where it is within the roundoff error of terms of this `magnitude`."""
    return np.where(np.abs(value) <= RELATIVE_ROUNDOFF * magnitude, 0.0, value)
