"""The validated options of a report."""

from dataclasses import dataclass

from drmcvx.estimation.populations.confidence_limits import SIDES
from drmcvx.inference.quantile_table import INTERVALS
from drmcvx.utils.distributions.multiple_testing import normalize_adjustment_name
from drmcvx.utils.type_aliases import HypothesisLike, Label, PerPopulation, Seed
from drmcvx.utils.validation import check_choice, check_count, check_probability, make_generator

DEFAULT_PROBABILITIES = (0.05, 0.5, 0.95)
DEFAULT_CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class ReportOptions:
    """The keyword arguments of `render`, which documents them.

    They are validated on construction. Later, a `DRMError` only omits one section of the page, which would
    hide an invalid option.
    """

    p: PerPopulation | None
    confidence: float
    side: str
    interval: str | None
    level: float
    adjust: str | None
    control: Label
    null: HypothesisLike
    alternative: HypothesisLike
    n_resamples: int | None
    rng: Seed
    engine: str | None

    def __post_init__(self) -> None:
        check_probability("confidence", self.confidence)
        check_probability("level", self.level)
        check_choice("side", self.side, SIDES)
        if self.interval is not None:
            check_choice("interval", self.interval, tuple(INTERVALS))
        if self.n_resamples not in (None, 0):
            check_count("n_resamples", self.n_resamples)
        normalize_adjustment_name(self.adjust)
        make_generator(self.rng)

    @property
    def adjustment(self) -> str:
        """The name of the multiple-testing adjustment, which may be "none"."""
        return normalize_adjustment_name(self.adjust)

    @property
    def two_sided_confidence(self) -> float:
        """The confidence of every two-sided interval. With a `side`, `confidence` is for the limits only."""
        return self.confidence if self.side == "both" else DEFAULT_CONFIDENCE
