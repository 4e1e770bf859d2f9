"""The user's choices of how to solve: the engine, the conic solver, the tolerance and the proof's budget."""

from dataclasses import dataclass

from drmcvx.language.hypothesis import Hypothesis
from drmcvx.likelihood.tolerances import DEFAULT_TOLERANCE
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option
from drmcvx.utils.validation import check_choice, check_count, check_positive

ENGINES = ("conic", "conic-full", "newton")

MAX_BOXES = 300_000
"""The default budget for proving the optimum under a nonlinear null. All of it takes a few seconds."""


@dataclass(frozen=True)
class Options:
    """How to solve. An `engine` of None means "conic" for one fit, and batched Newton for replicates."""

    engine: str | None = None
    solver: str | None = None
    tol: float = DEFAULT_TOLERANCE
    max_boxes: int | None = None
    """The budget of the proof under a nonlinear null. None means `MAX_BOXES`, and 0 skips the proof."""

    def __post_init__(self) -> None:
        if self.engine is not None:
            check_choice("engine", self.engine, ENGINES)
        check_positive("tol", self.tol, "a positive number, the largest duality gap to accept")
        if self.max_boxes is not None:
            check_count("max_boxes", self.max_boxes, least=0)
        if self.solver is not None and (self.engine == "newton" or not isinstance(self.solver, str)):
            raise DRMError(
                format_option("solver")
                + " is the name of a conic solver, such as 'SCS', and goes with a conic engine.",
                remedy="Leave it out, or give a name with " + format_option("engine", "conic") + ".",
            )

    def list_engines(self, *, is_search: bool) -> list[str]:
        """Return the engines to try for means, CDFs and quantiles. If none is named, each backs up the other.

        `is_search` marks one solve of many, which goes to Newton's method first.
        """
        if self.engine or self.solver:
            return [self.engine or "conic"]
        return ["newton", "conic"] if is_search else ["conic", "newton"]

    def require_suited(self, *hypotheses: Hypothesis) -> None:
        """Refuse hypotheses that the chosen engine cannot solve."""
        if self.engine == "newton" and not all(hypothesis.is_affine for hypothesis in hypotheses):
            raise DRMError(
                "The newton engine takes free fits and linear equalities only.",
                remedy="Use " + format_option("engine", "conic") + ".",
            )

    def require_budget_used(self, hypothesis: Hypothesis) -> None:
        """Refuse a budget that the user gave for a hypothesis that needs no branch and bound."""
        if self.max_boxes is not None and hypothesis.nonlinear is None:
            raise DRMError(
                format_option("max_boxes")
                + " limits the proof under a nonlinear equation, and there is none here.",
                remedy="Leave it out.",
            )
