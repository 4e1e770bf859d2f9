"""The fit and the tests that a report presents. Each is computed once."""

from functools import cached_property
from typing import TYPE_CHECKING

from drmcvx.data.labels import find_label_index
from drmcvx.estimation.populations import validation
from drmcvx.model import DRM, analysis_of
from drmcvx.report.options import DEFAULT_PROBABILITIES, ReportOptions
from drmcvx.report.wording import Names
from drmcvx.utils.exceptions import DRMError, suppress_warnings
from drmcvx.utils.messages import format_option

if TYPE_CHECKING:
    import pandas as pd

    from drmcvx.fit import Fit
    from drmcvx.model_selection.goodness_of_fit import GoodnessOfFit

DEFAULT_RESAMPLE_COUNT = 999

MAX_GOODNESS_OF_FIT_SIZE = 100_000
"""Above this many rows times populations, the goodness-of-fit test takes more than a few seconds."""


class Analysis:
    """The results for one `model` under one set of `options`.

    Attributes
    ----------
    equality_test : TestResult
        The test that all the populations are equal.
    stated_test : TestResult or None
        The test of `options.null` against `options.alternative`, if either is given.
    control_index : int or None
        The index of the control population.
    quantile_requests : list of (float, int)
        The probability and the population index of each quantile to show, sorted.
    """

    def __init__(self, model: DRM, options: ReportOptions) -> None:
        if not isinstance(model, DRM):
            raise DRMError(f"model must be a DRM; got {type(model).__name__}.", remedy="Give the model.")
        self.model = model
        self.options = options
        self.samples = analysis_of(model).samples
        self.names = Names(self.samples)
        self.control_index = (
            None if options.control is None else find_label_index(model.labels, options.control)
        )
        p = DEFAULT_PROBABILITIES if options.p is None else options.p
        indices, probabilities = validation.parse_quantile_request(p, model.labels)
        self.quantile_requests = sorted(set(zip(probabilities.tolist(), indices.tolist(), strict=True)))

        self.fit = model.fit(engine=options.engine)
        self.equality_test = model.test(engine=options.engine)
        self.stated_test = None
        if options.null is not None or options.alternative is not None:
            self.stated_test = model.test(
                options.null, alternative=options.alternative, engine=options.engine
            )

    @property
    def is_equality_rejected(self) -> bool:
        return self.equality_test.pvalue <= self.options.level

    @property
    def is_scalar(self) -> bool:
        return self.samples.dimension == 1

    def require_scalar(self) -> None:
        """Raise a `DRMError` for vector data."""
        if not self.is_scalar:
            raise DRMError("Scalar data are needed.", remedy="Make a report on one column alone.")

    @cached_property
    def pairwise_table(self) -> pd.DataFrame:
        """The result of `DRM.pairwise`. It emits no warnings, since the page shows its notes."""
        options = self.options
        with suppress_warnings():
            return self.model.pairwise(
                options.adjust,
                control=options.control,
                confidence=options.two_sided_confidence,
                engine=options.engine,
            )

    @property
    def includes_goodness_of_fit(self) -> bool:
        """Whether to test the basis. No result assumes the automatic one, so it is tested only on request."""
        return not self.model.automatic or self.options.n_resamples not in (None, 0)

    @cached_property
    def goodness_of_fit(self) -> GoodnessOfFit[Fit]:
        """The goodness-of-fit test. If it is skipped, a `DRMError` gives the reason."""
        self.require_scalar()
        n_resamples = self.options.n_resamples
        if n_resamples == 0:
            raise DRMError("No resamples were asked for.")
        if n_resamples is None:
            remedy = (
                "To run it all the same, give " + format_option("n_resamples", DEFAULT_RESAMPLE_COUNT) + "."
            )
            if len(self.samples.pooled) * len(self.samples) > MAX_GOODNESS_OF_FIT_SIZE:
                raise DRMError("It is slow for this much data.", remedy=remedy)
            if self.fit.separated:
                raise DRMError("It is slow for separated samples.", remedy=remedy)
            n_resamples = DEFAULT_RESAMPLE_COUNT
        return self.model.goodness_of_fit(n_resamples=n_resamples, rng=self.options.rng)
