"""The result of a test."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.summary import (
    DerivedResult,
    FitLike,
    format_certificate,
    get_fit_record,
    make_data_fields,
    make_expression_field,
    serialize_fit,
)
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    ResultTable,
    format_count,
    format_number,
    format_pvalue,
    make_attribute_fields,
    make_display_field,
)
from drmcvx.utils.notes import Note

_TITLES = {"delr": "DEL ratio test", "wald": "Wald test", "score": "Score test"}

DIFFERENCES = {
    "level": "in level",
    "spread": "in spread",
    "shape": "in shape",
    "zeros": "in the share of zeros",
    "censoring": "in the share of censored values",
}
"""The kinds of difference, each with the words that follow "the populations differ"."""

SUMMARY_LEVEL = 0.05
"""A summary names the kind of difference only if the test rejects at this significance level."""


class DegreeTest(NamedTuple):
    """The test of equality with the basis z, ..., z**degree.

    `divisor` is the Bartlett factor or the mean design effect that the p-value allows for, or else 1.
    """

    degree: int
    statistic: float
    df: int
    divisor: float
    pvalue: float
    log_pvalue: float


@dataclass(frozen=True, repr=False, eq=False)
class TestResult[F: FitLike](DerivedResult[F]):
    """The result of `DRM.test`.

    Attributes
    ----------
    statistic, pvalue : float
        The value of the test statistic, and the probability under the null of one at least as large.
    df : int
        The rank of the null. For a chi-bar-square distribution, the largest degrees of freedom in the
        mixture.
    log_pvalue : float
        The natural logarithm of the p-value. It stays accurate where `pvalue` underflows to 0.
    method : {"delr", "wald", "score"}
        Which statistic it is.
    calibration : {"asymptotic", "rao-scott", "bartlett", "small-sample", "bootstrap", "permutation"}
        The asymptotic distribution is chi-square or, where there are `weights`, chi-bar-square.
        "small-sample" is the default for a hypothesis on means of independent data, and replaces each
        chi-square by an F.
    null, alternative : str
        The hypotheses as text. `alternative` is None for the free model.
    fit, null_fit : Fit
        Under the alternative and the null. A Wald test has no `null_fit`. With the automatic basis, a null
        that equates one set of populations has the fits of those samples alone, and one that equates several
        sets has no `null_fit`.
    weights : ndarray or None
        The chi-bar-square weights: ``weights[j]`` goes with j degrees of freedom.
    pvalue_se : float or None
        The Monte Carlo error of a p-value that is estimated by simulation.
    n_resamples, n_separated, n_failed : int or None
        The resamples drawn, and how many were separated or gave no statistic. A default permutation test
        has `n_resamples` alone, and no `pvalue_se` if those are all the permutations.
    design_effects : ndarray or None
        For a robust test, the eigenvalues of the constraints' robust covariance against the model's.
    bartlett_factor : float or None
        The divisor of `statistic` for a Bartlett-corrected p-value.
    statistic_bounds : (float, float) or None
        If the null's maximum is not proved, the true DELR statistic lies between these, and `statistic` is
        that of the best fit found, or NaN without one. Under a nonlinear null `pvalue` comes from the lower
        bound. For means, CDFs and quantiles it comes from Wald's statistic, clipped to these bounds.
    degrees : tuple of DegreeTest, or None
        For the automatic basis's test of equality, the test of each degree. `pvalue` combines them all, while
        `statistic`, `df` and `bartlett_factor` are those of the highest. Degrees above that of the basis use
        only the larger samples, and `statistic` is then not twice the difference between the fits' DELs.
    difference : {"level", "spread", "shape", "zeros", "censoring"} or None
        For that test, the kind of difference with the most evidence. It means little if `pvalue` is large.

    Examples
    --------
    >>> import drmcvx as drm
    >>> result = drm.DRM([[0] * 30 + [1] * 10, [0] * 20 + [1] * 20], basis="x").test()
    >>> round(result.statistic, 4), result.df, round(result.pvalue, 4), result.calibration
    (5.4115, 1, 0.02, 'asymptotic')
    """

    __test__ = False  # Stops pytest from collecting this class.

    statistic: float
    df: int
    log_pvalue: float
    pvalue: float
    method: str
    calibration: str
    null: str
    alternative: str | None
    fit: F
    null_fit: F | None
    weights: np.ndarray | None = None
    pvalue_se: float | None = None
    n_resamples: int | None = None
    n_separated: int | None = None
    n_failed: int | None = None
    design_effects: np.ndarray | None = None
    bartlett_factor: float | None = None
    statistic_bounds: tuple[float, float] | None = None
    degrees: tuple[DegreeTest, ...] | None = None
    difference: str | None = None
    _notes: tuple[Note, ...] = ()
    _distribution_name: str = ""
    _tier_description: str | None = None  # Set if the test has higher degrees than the basis of `fit`.

    @property
    def local(self) -> bool:
        """Whether `statistic` depends on a fit that is not proved to be the global maximum."""
        return self.statistic_bounds is not None or bool(
            self.null_fit and get_fit_record(self.null_fit).local
        )

    @property
    def asymptotic_pvalue(self) -> float | None:
        """The paper's p-value, the chi-square tail of `statistic`, which `pvalue` may correct.

        It is None unless this is a DELR test of equalities on beta, for a named basis and independent data.
        """
        model = self._fitted.model
        if (
            self.method != "delr"
            or self.weights is not None
            or model.basis.automatic
            or model.samples.has_survey_design
        ):
            return None
        if self.null_fit is None or get_fit_record(self.null_fit).hypothesis.moment_constraints is not None:
            return None
        return math.exp(compute_chi_square_logsf(self.statistic, self.df))

    @property
    def design_effect(self) -> float | None:
        """The mean of `design_effects`: the effective sample size is n divided by this."""
        return None if self.design_effects is None else float(self.design_effects.mean())

    @property
    def notes(self) -> tuple[Note, ...]:
        """The diagnostics of this test."""
        return (*self._fitted.notes, *self._notes, *self._describe_local_fits())

    @property
    def _is_nonlinear(self) -> bool:
        return self.null_fit is not None and get_fit_record(self.null_fit).proof is not None

    def _describe_local_fits(self) -> list[Note]:
        if self.statistic_bounds is not None and not self._is_nonlinear:
            lower, upper = self.statistic_bounds
            cause = (
                "The best fit under the null could not be found exactly, but the true statistic lies "
                f"between {lower:.6f} and {upper:.6f}. The p-value comes from Wald's statistic, clipped "
                "to that range."
            )
            return [Note("bracketed", cause)]
        if self.null_fit is None:
            return []
        maximum = self._fitted.loglik
        null_fit = get_fit_record(self.null_fit)
        return null_fit.describe_optimality(
            "give a DELR statistic of", lambda loglik: 2 * max(maximum - loglik, 0)
        )

    def _describe(self) -> Description:
        null_fit = None if self.null_fit is None else get_fit_record(self.null_fit)
        fields = [
            make_expression_field("null", self.null, "Null"),
            make_expression_field("alternative", self.alternative, "Alternative"),
            *make_data_fields(self._fitted),
            make_display_field("Degrees", self._tier_description),
            *self._make_statistic_fields(),
            *self._make_pvalue_fields(),
            *self._make_loglik_fields(null_fit),
            Field("degrees", None if self.degrees is None else [test._asdict() for test in self.degrees]),
            Field("fit", serialize_fit(self._fitted)),
            Field("null_fit", None if null_fit is None else serialize_fit(null_fit)),
        ]
        return Description(_TITLES[self.method], fields, self._make_degree_tables(), self.notes)

    def _make_loglik_fields(self, null_fit: FitRecord | None) -> list[Field]:
        if self._tier_description is not None:  # The fits give only the lower degrees' part of `statistic`.
            return []
        caption = "DEL, alternative" if self.alternative else "DEL, free"
        return [
            make_display_field(caption, format_certificate(self._fitted)),
            make_display_field("DEL, null", None if null_fit is None else format_certificate(null_fit)),
        ]

    def _make_degree_tables(self) -> list[ResultTable]:
        tests = self.degrees
        if tests is None or len(tests) == 1:
            return []
        columns = [
            Column(None, [test.degree for test in tests], "degree"),
            Column(None, [test.statistic for test in tests], "statistic"),
            Column(None, [test.df for test in tests], "df"),
            Column(None, [test.divisor for test in tests], "divided by"),
            Column(None, [format_pvalue(test.pvalue, test.log_pvalue) for test in tests], "p-value alone"),
        ]
        return [ResultTable(None, columns, labels=0)]

    def _make_statistic_fields(self) -> list[Field]:
        statistic = f"{self.statistic:.6f}"
        if self.weights is None:
            statistic += f" on {format_count(self.df, 'degree')} of freedom"
        if self._tier_description is not None:
            statistic += " (the sum of the degrees' increments)"
        bounds = None
        if self.statistic_bounds is not None:
            lower, upper = self.statistic_bounds
            suffix = " (for the p-value)" if self._is_nonlinear else ""
            bounds = f"{lower:.6f}{suffix} to {upper:.6f}"
        return [
            Field("statistic", self.statistic, "Statistic", statistic),
            Field("statistic_bounds", self.statistic_bounds, "Bounds", bounds),
            *make_attribute_fields(self, "df", "method", "local"),
        ]

    def _make_pvalue_fields(self) -> list[Field]:
        source = self._distribution_name
        if self.pvalue_se is not None:
            source += f", Monte Carlo error {self.pvalue_se:.2g}"
        difference = None
        if self.difference is not None and self.pvalue <= SUMMARY_LEVEL:
            difference = f"mainly {DIFFERENCES[self.difference]}"
        weights = () if self.weights is None else self.weights
        mixture = ", ".join(f"{weight:.4g} on {df} df" for df, weight in enumerate(weights) if weight > 0)
        resamples = f"{self.n_resamples or 0:,}"
        if self.n_separated is not None:
            resamples += f" ({self.n_separated} separated, {self.n_failed} failed)"
        asymptotic = self.asymptotic_pvalue
        is_uncorrected = asymptotic is None or math.isclose(asymptotic, self.pvalue)
        asymptotic_text = ""
        if asymptotic is not None:
            asymptotic_text = format_pvalue(asymptotic, compute_chi_square_logsf(self.statistic, self.df))
            asymptotic_text += " (the paper's chi-square p-value)"
        return [
            Field(
                "pvalue", self.pvalue, "p-value", f"{format_pvalue(self.pvalue, self.log_pvalue)} ({source})"
            ),
            Field(
                "asymptotic_pvalue", asymptotic, None if is_uncorrected else "Uncorrected", asymptotic_text
            ),
            *make_attribute_fields(self, "log_pvalue", "pvalue_se", "calibration", "difference"),
            make_display_field("Difference", difference),
            Field("weights", self.weights, "Weights", mixture),
            Field("design_effect", self.design_effect, "Design effect", format_number(self.design_effect, 4)),
            Field("n_resamples", self.n_resamples, "Resamples", resamples),
            *make_attribute_fields(self, "n_separated", "n_failed", "design_effects", "bartlett_factor"),
        ]


def replace_pvalue(
    result: TestResult[FitRecord], calibration: str, log_pvalue: float, distribution_name: str, **fields: Any
) -> TestResult[FitRecord]:
    """Return `result` with the p-value of another calibration. `fields` replace other attributes."""
    result = replace(
        result,
        calibration=calibration,
        log_pvalue=log_pvalue,
        pvalue=math.exp(log_pvalue),
        _distribution_name=distribution_name,
    )
    return replace(result, **fields)


def append_notes(result: TestResult[FitRecord], notes: Iterable[Note]) -> TestResult[FitRecord]:
    """Return `result` with these `notes` after its own."""
    return replace(result, _notes=(*result._notes, *notes))
