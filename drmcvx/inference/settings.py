"""The options of a test, other than its hypotheses."""

from dataclasses import dataclass, field, replace

from drmcvx.likelihood.model import Model
from drmcvx.solving.options import Options
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import emit_warnings, make_warning
from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import check_choice, make_generator

METHODS = ("delr", "wald", "score")

ASYMPTOTIC_CALIBRATIONS = ("asymptotic", "rao-scott", "bartlett")
"""The calibrations that use a limiting distribution, and draw no resamples."""

CALIBRATIONS = (*ASYMPTOTIC_CALIBRATIONS, "bootstrap", "permutation")

DEFAULT_RESAMPLES = 999
"""With the observed statistic this gives 1,000 values, so the usual significance levels are exact."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `DRM.test` other than the hypotheses. None selects the default.

    Attributes
    ----------
    method : {"delr", "wald", "score"}
        The statistic.
    calibration : str or None
        One of `CALIBRATIONS`: how the statistic is turned into a p-value.
    options : Options
        The solver options.
    n_resamples, n_jobs : int or None
        The number of resamples, and of workers to fit them.
    rng : int, numpy.random.Generator or None
        The seed of the resamples, or of simulated chi-bar-square weights.
    calibration_is_default : bool
        Whether `with_defaults` filled the calibration in. See `default_pvalue.py` for what then follows.
    """

    method: str = "delr"
    calibration: str | None = None
    options: Options = field(default_factory=Options)
    n_resamples: int | None = None
    rng: Seed = None
    n_jobs: int | None = None
    calibration_is_default: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.calibration is not None:
            check_choice("calibration", self.calibration, CALIBRATIONS)

    def with_defaults(self, model: Model) -> Settings:
        """Return these settings with the calibration and the number of resamples filled in for `model`."""
        calibration, n_resamples = resolve_calibration(
            self.calibration, self.n_resamples, get_default_calibration(model)
        )
        resample_count = None if calibration in ASYMPTOTIC_CALIBRATIONS else n_resamples
        rng = None if self.rng is None else make_generator(self.rng)
        is_default = self.uses_default_calibration
        return replace(
            self,
            calibration=calibration,
            n_resamples=resample_count,
            rng=rng,
            calibration_is_default=is_default,
        )

    @property
    def uses_default_calibration(self) -> bool:
        """Whether the user named no calibration."""
        return self.calibration is None or self.calibration_is_default

    def corrects_equality_test(self, model: Model) -> bool:
        """Return whether each degree of the automatic basis's test of `model` gets Bartlett's correction."""
        has_correction = self.method == "delr" and not model.samples.has_survey_design
        return has_correction and (self.uses_default_calibration or self.calibration == "bartlett")


def get_default_calibration(model: Model) -> str:
    """Return "rao-scott" if there are clusters or sampling weights, and "asymptotic" if not."""
    return "rao-scott" if model.samples.has_survey_design else "asymptotic"


def resolve_calibration(
    calibration: str | None, n_resamples: int | None, default: str = "asymptotic"
) -> tuple[str, int]:
    """Return the calibration and the number of resamples, and warn if that number will have no effect."""
    if calibration is not None:
        check_choice("calibration", calibration, CALIBRATIONS)
    if n_resamples is not None and calibration in (None, "rao-scott", "bartlett"):
        cause = format_option("n_resamples") + " has no effect unless a resampling calibration is named."
        remedy = "To resample, give " + format_option("calibration", "bootstrap") + ", or permutation."
        emit_warnings([make_warning("unused-option", cause, remedy=remedy)])
    if n_resamples is None:
        n_resamples = DEFAULT_RESAMPLES
    return calibration or default, n_resamples
