"""A table of estimated quantiles, and the comparisons that it offers."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.estimation.fit_record import FitRecord
from drmcvx.estimation.populations import confidence_limits
from drmcvx.estimation.populations.distributions import Populations
from drmcvx.estimation.summary import (
    DerivedResult,
    FitLike,
    format_fit_hypothesis,
    get_fit_record,
    make_data_fields,
    make_expression_field,
)
from drmcvx.inference import quantile_comparisons as comparisons
from drmcvx.inference import quantile_contrasts as contrasts
from drmcvx.inference.likelihood_function import is_search_slow
from drmcvx.language.linear import LinearHypothesis
from drmcvx.language.quantities import Quantity, make_quantity
from drmcvx.utils.distributions.multiple_testing import adjust_log_pvalues, normalize_adjustment_name
from drmcvx.utils.distributions.t_and_f import compute_two_sided_critical_value, compute_wald_logsf
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    Table,
    count_significant_digits,
    format_count,
    format_list,
    format_number,
    format_pvalue,
    make_attribute_fields,
    make_display_field,
)
from drmcvx.utils.messages import join_messages
from drmcvx.utils.notes import Note
from drmcvx.utils.progress import show_progress

if TYPE_CHECKING:
    import pandas as pd


INTERVALS = {"wald": "Wald", "woodruff": "Woodruff", "likelihood": "likelihood"}
"""The kinds of interval, and what a page calls them."""

_TEST_NAMES = {"wald": "Wald", "woodruff": "Studentized", "likelihood": "Likelihood ratio"}


@dataclass(frozen=True, repr=False, eq=False)
class Quantiles[F: FitLike](DerivedResult[F]):
    """What `Fit.quantiles` returns. Arrays have one entry for each quantile, population by population.

    Attributes
    ----------
    population : tuple
        The label of each quantile's population.
    p : ndarray
        The probability of each quantile.
    estimate, se : ndarray
        The estimates and their standard errors. What does not exist is NaN.
    low, high : ndarray
        The ends of the intervals. An end is infinite for a one-sided limit, or if the sample is too small
        to support it.
    cov : ndarray
        The joint covariance of `estimate`. It is not multiplied by n.
    bandwidth, cdf_shift : ndarray
        The bandwidth and the shift that were used for each quantile.
    interval : {"wald", "woodruff", "likelihood"}
        The kind of interval that was used. It also selects the method of `pairwise` and `test`.
    confidence, side, interpolate, formula
        The options, as they were given.
    fit : Fit
        The fit that the quantiles come from.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> medians = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().quantiles(0.5)
    >>> medians.population, medians.estimate
    (('a', 'b'), array([46., 73.]))
    """

    population: tuple[Hashable, ...]
    p: np.ndarray
    estimate: np.ndarray
    cov: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bandwidth: np.ndarray
    cdf_shift: np.ndarray
    confidence: float
    side: str
    interval: str
    interpolate: bool
    formula: str
    fit: F
    _notes: tuple[Note, ...]
    _populations: Populations
    _density: np.ndarray
    _is_default_interval: bool

    @property
    def _fitted(self) -> FitRecord:
        return self._populations.fit  # With no basis named, that is not the polynomial `fit`.

    @property
    def se(self) -> np.ndarray:
        """The standard errors of `estimate`."""
        return np.sqrt(np.diag(self.cov))

    @property
    def notes(self) -> tuple[Note, ...]:
        """What a reader of these quantiles should know."""
        return (*self._fitted.notes, *self._notes)

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each quantile, with columns `population`, `p`, `estimate`, `se`, `low`, `high`."""
        return super().to_frame().drop(columns=["bandwidth", "cdf_shift"])

    def _group_comparable_rows(self) -> list[list[int]]:
        """Return, for each probability that several populations share, the first entry of each of them."""
        by_probability: dict[float, dict[Hashable, int]] = {}
        for i, (label, p) in enumerate(zip(self.population, self.p, strict=True)):
            by_probability.setdefault(p, {}).setdefault(label, i)
        shared = [list(entries.values()) for entries in by_probability.values() if len(entries) > 1]
        if not shared:
            raise DRMError(
                "No two populations share a probability.",
                remedy="Ask for the same p in each, or give test a matrix.",
            )
        return shared

    @cached_property
    def _symbols(self) -> list[Quantity]:
        """The symbol of each quantile, at the level that its unshifted CDF must reach."""
        entries = zip(self.population, self.p - self.cdf_shift, strict=True)
        return [make_quantity(self.labels, "quantile", [self.labels.index(label)], p) for label, p in entries]

    def _require_covariance(self) -> None:
        """Refuse a comparison that needs the covariance, if the fit has none."""
        reason = self._populations.fit.nonnormality_reason
        if reason and self.interval != "likelihood":
            raise DRMError(
                f"{reason}, so the quantiles have no covariance and cannot be compared by this method.",
                remedy="Use the likelihood intervals of the free fit.",
            )

    def pairwise(self, adjust: str | None = "holm") -> "pd.DataFrame":
        """Return tests of equal quantiles, for each pair of populations at each probability.

        The method follows `interval`. "likelihood" gives likelihood ratio tests and intervals, "woodruff"
        the studentized ones of `Fit.estimate`, and "wald" Wald's. With a named basis each pair is a search
        of some seconds, so the default is studentized if there are more than 10 pairs, or if the number of
        pairs times the number of distinct values exceeds 5,000.

        Parameters
        ----------
        adjust : {"holm", "bonferroni", "bh", "none"}, default "holm"
            The adjustment for the number of tests. It applies to all the rows together.

        Returns
        -------
        DataFrame
            `p`, `first`, `second`; `difference` (second less first) with its `se` and its unadjusted,
            two-sided interval `low`, `high`; `statistic`, `df` (always 1), `pvalue`, `adjusted_pvalue`, and
            the logarithms of those two. A pair that the fit's hypothesis makes equal has NaN for a test.
            ``attrs["interval"]`` is the kind of interval.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> medians = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().quantiles(0.5)
        >>> medians.pairwise()[["first", "second", "difference"]]
          first second  difference
        0     a      b        27.0
        """
        import pandas as pd

        a, b = np.array(
            [pair for entries in self._group_comparable_rows() for pair in combinations(entries, 2)]
        ).T
        self._require_covariance()
        normalize_adjustment_name(adjust)  # This refuses an unknown name before the searches start.
        difference = self.estimate[b] - self.estimate[a]
        sum_of_variances = self.cov[a, a] + self.cov[b, b]
        variance = sum_of_variances - 2 * self.cov[a, b]
        se = np.sqrt(
            np.where(variance > contrasts.MIN_RELATIVE_VARIANCE * sum_of_variances, variance, np.nan)
        )
        interval = self.interval
        if self._is_default_interval and is_search_slow(self._populations, len(a)):
            interval = "woodruff"
        if interval == "wald":
            results = [self._compare_by_wald(*entry) for entry in zip(difference, se, strict=True)]
        else:
            pairs = show_progress(list(zip(a, b, strict=True)), "pairs")
            results = [self._compare_pair(i, j, interval) for i, j in pairs]
        low, high, statistic, logs = np.array(results).T
        adjusted_logs = adjust_log_pvalues(logs, adjust)
        table = pd.DataFrame(
            {
                "p": self.p[a],
                "first": [self.population[i] for i in a],
                "second": [self.population[i] for i in b],
                "difference": difference,
                "se": se,
                "low": low,
                "high": high,
                "statistic": statistic,
                "df": 1,
                "pvalue": np.exp(logs),
                "adjusted_pvalue": np.exp(adjusted_logs),
                "log_pvalue": logs,
                "log_adjusted_pvalue": adjusted_logs,
            }
        )
        notes = self.notes
        if np.isnan(logs).any():
            cause = "A pair has no test if the fit makes it equal, or an estimate or its variance is missing."
            notes += (Note("no-test", cause),)
        table.attrs["notes"] = notes
        table.attrs["interval"] = interval
        return table

    def _compare_pair(self, first: int, second: int, interval: str) -> comparisons.PairResult:
        if np.isnan(self.estimate[[first, second]]).any():
            return comparisons.PairResult()
        difference = self._symbols[second] - self._symbols[first]
        if interval == "likelihood":
            return comparisons.compare_by_likelihood(
                self._fitted, self._populations, difference, self.confidence
            )
        return comparisons.compare_by_studentizing(self._populations, difference, self.confidence)

    def _compare_by_wald(self, difference: float, se: float) -> comparisons.PairResult:
        statistic = (difference / se) ** 2
        if math.isnan(statistic):
            return comparisons.PairResult()
        residual_df = self._fitted.residual_df
        margin = compute_two_sided_critical_value(self.confidence, residual_df) * se
        log_pvalue = compute_wald_logsf(statistic, 1, residual_df)
        return comparisons.PairResult(difference - margin, difference + margin, statistic, log_pvalue)

    def test(self, A: ArrayLike | None = None, c: ArrayLike = 0.0) -> QuantileTest:
        """Return the test of ``A @ quantiles == c``.

        The method follows `interval`. "likelihood" gives a likelihood ratio test of each block of rows that
        shares no quantile with the others, and "woodruff" a studentized test of each row. Bonferroni's rule
        combines those tests. "wald" gives one joint Wald test.

        Parameters
        ----------
        A : array_like, shape (rows, quantiles), optional
            Its columns follow `estimate`. Redundant rows do not count towards the degrees of freedom. The
            default says that at each probability the populations have the same quantile.
        c : array_like, shape (rows,), default 0
            The values of the contrasts under the null. A scalar broadcasts.

        Returns
        -------
        QuantileTest
            With `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> from drmcvx import DRM
        >>> medians = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().quantiles(0.5)
        >>> round(medians.test([-1, 1], 27).pvalue, 1)
        1.0
        """
        rows = self._make_contrasts(A, c)
        self._require_covariance()
        used = rows.A.any(axis=0)
        if np.isnan((self.se if self.interval == "wald" else self.estimate)[used]).any():
            missing = "standard error" if self.interval == "wald" else "estimate"
            raise DRMError(join_messages([f"A quantile in the hypothesis has no {missing}.", *self._notes]))
        notes: list[Note] = []
        if self.interval == "wald":
            result, notes = self._run_wald_test(rows, used)
        else:
            statement = comparisons.make_statement(self._fitted, self._symbols, rows)
            if self.interval == "likelihood":
                result = comparisons.run_likelihood_tests(self._fitted, statement)
            else:
                result = comparisons.run_studentized_tests(self._populations, statement)
        return QuantileTest(
            **result._asdict(),
            pvalue=math.exp(result.log_pvalue),
            null="the populations have equal quantiles" if A is None else "A @ quantiles == c",
            quantiles=self,
            notes=(*self.notes, *notes),
        )

    def _run_wald_test(
        self, rows: LinearHypothesis, used: np.ndarray
    ) -> tuple[comparisons.ContrastResult, list[Note]]:
        """Return the joint Wald test and its notes. `used` marks the quantiles that `rows` name."""
        notes = []
        se = self.se[used]
        estimate = self.estimate[used]
        cov = self.cov[np.ix_(used, used)]
        stated = contrasts.Contrasts(rows.A[:, used], rows.c)
        wald = contrasts.compute_contrast_statistic(estimate, cov, stated)

        population_indices = np.array([self.labels.index(label) for label in self.population])[used]
        levels = (self.p - self.cdf_shift)[used]
        moves = contrasts.compute_null_covariance_sqrt(
            self._fitted.model, population_indices, levels, self._density[used]
        )
        varying, min_deviation = contrasts.select_informative_rows(stated, se, levels, moves)
        if len(varying.c) < wald.df:
            stated_df = wald.df
            wald = contrasts.compute_contrast_statistic(estimate, cov, varying)
            cause = (
                f"If the populations are equal, this basis lets only {wald.df} of the {stated_df} contrasts "
                "vary independently. The test uses those, since the rest would add only noise."
            )
            notes.append(Note("reduced-rank", cause))
        if min_deviation < contrasts.MIN_SIGNAL_TO_NOISE * min(self.sizes) ** -0.25:
            cause = (
                "If the populations are equal, one contrast of these quantiles barely varies, compared "
                "with the steps between observed values, so a small p-value may be much too small."
            )
            remedy = "Test fewer probabilities, or use " + contrasts.LIKELIHOOD_TEST + "."
            notes.append(Note("weak-contrast", cause, remedy=remedy))

        residual_df = self._fitted.residual_df
        if wald.df > residual_df:
            raise DRMError(
                f"There are too few clusters to test {wald.df} contrasts at once.", remedy="Test fewer."
            )
        log_pvalue = compute_wald_logsf(wald.statistic, wald.df, residual_df)
        return comparisons.ContrastResult(wald.statistic, wald.df, log_pvalue), notes

    def _make_contrasts(self, A: ArrayLike | None, c: ArrayLike) -> LinearHypothesis:
        """Return the arguments of `test`, checked, with the default in place of None."""
        if A is None:
            if not (np.isscalar(c) and c == 0):
                raise DRMError(
                    "c is the right-hand side of A @ quantiles == c, and there is no matrix A.",
                    remedy="Give both, or neither.",
                )
            unit = np.eye(len(self.p))
            A = [unit[i] - unit[first] for first, *others in self._group_comparable_rows() for i in others]
        rows = LinearHypothesis(A, c)
        if rows.A.shape[1] != len(self.p):
            raise DRMError(
                f"A has {rows.A.shape[1]} columns and there are {len(self.p)} quantiles.",
                remedy="Give it one for each, in the order of the table.",
            )
        if not rows.A.any():
            raise DRMError(
                "A is zero, so there is nothing to test.", remedy="Give it a contrast such as [1, -1]."
            )
        return rows

    def _describe(self) -> Description:
        method = INTERVALS[self.interval]
        if self.side == "both":
            intervals = make_display_field("Intervals", f"{100 * self.confidence:.10g}% {method}")
        else:
            intervals = make_display_field(
                "Limits", confidence_limits.format_interval_name(self.confidence, self.side, method)
            )
        fields = [
            *_make_setting_fields(self),
            intervals,
            *make_attribute_fields(self, "confidence", "side", "interval", "formula", "cov"),
        ]
        return Description("Quantiles", fields, [self._make_table_rows()], self.notes)

    def _make_table_rows(self) -> ResultTable:
        # Without a standard error, the digits shown must still tell apart a tenth of the data's range.
        spreads = np.where(self.se > 0, self.se, np.ptp(self._fitted.model.samples.pooled) / 10)
        digits = list(map(count_significant_digits, self.estimate, spreads, strict=True))

        def make_column(name: str, *, shown: bool = True) -> Column:
            values = getattr(self, name)
            return Column(
                name, values, name if shown else None, list(map(format_number, values, digits, strict=True))
            )

        columns = [
            Column("population", self.population, "population", is_label=True),
            Column("p", self.p, "p", [format_number(p, 10) for p in self.p]),
            make_column("estimate"),
            Column("se", self.se, "std. error"),
            make_column("low", shown=self.side != "upper"),
            make_column("high", shown=self.side != "lower"),
            Column("bandwidth", self.bandwidth),
            Column("cdf_shift", self.cdf_shift),
        ]
        return ResultTable("quantiles", columns)


def _make_setting_fields[F: FitLike](table: Quantiles[F]) -> list[Field]:
    """Return the fields that say what was fitted, and how the quantiles were read from it."""
    fitted = get_fit_record(table)
    estimates = "interpolated" if table.interpolate else "step"
    if table.cdf_shift.any():
        estimates += (
            f", CDF shifted by {format_list(f'{shift:.4g}' for shift in dict.fromkeys(table.cdf_shift))}"
        )
    return [
        *make_data_fields(fitted),
        make_expression_field("hypothesis", format_fit_hypothesis(fitted), "Hypothesis"),
        Field("interpolate", table.interpolate, "Estimates", estimates),
    ]


def make_pair_rows(pairs: pd.DataFrame) -> ResultTable:
    """Return the description of the frame that `Quantiles.pairwise` makes."""
    captions = {"p": "p", "difference": "difference", "se": "std. error", "low": "low", "high": "high"}
    pvalue_captions = {"pvalue": "p-value", "adjusted_pvalue": "adjusted"}
    columns = []
    for name in dict.fromkeys(["first", "second", *pairs.columns]):
        values = pairs[name].tolist()
        if name in ("first", "second"):
            columns.append(Column(name, values, name, is_label=True))
        elif name in pvalue_captions:
            texts = list(map(format_pvalue, values, pairs[f"log_{name}"], strict=True))
            columns.append(Column(name, values, pvalue_captions[name], texts))
        else:
            columns.append(Column(name, values, captions.get(name)))
    return ResultTable("pairs", columns, labels=2)


def make_pairs_table(pairs: pd.DataFrame) -> Table:
    """Return the frame of `Quantiles.pairwise` as it is shown."""
    return make_pair_rows(pairs).table()


@dataclass(frozen=True, repr=False, eq=False)
class QuantileTest(Result):
    """What `Quantiles.test` returns.

    Attributes
    ----------
    statistic : float
        The statistic of the block with the smallest p-value.
    df : int
        The number of independent contrasts in that block.
    block_count : int
        The number of blocks of contrasts that were tested separately. It is 1 for a Wald test.
    pvalue, log_pvalue : float
        The smallest p-value of a block times `block_count`, at most 1, and its natural logarithm.
    null : str
        The hypothesis, in words.
    quantiles : Quantiles
        The table that was tested.
    notes : tuple of Note
        What a reader of this test should know.

    Examples
    --------
    >>> from drmcvx import DRM
    >>> result = DRM({"a": range(100), "b": range(20, 120)}, basis="x").fit().quantiles(0.5).test()
    >>> result.null, result.df
    ('the populations have equal quantiles', 1)
    """

    statistic: float
    df: int
    block_count: int
    pvalue: float
    log_pvalue: float
    null: str
    quantiles: Quantiles
    notes: tuple[Note, ...]

    def _describe(self) -> Description:
        pvalue = format_pvalue(self.pvalue, self.log_pvalue)
        if self.block_count > 1:
            pvalue += f" (Bonferroni, for the most significant of {self.block_count} tests)"
        statistic = f"{self.statistic:.6g} on {format_count(self.df, 'degree')} of freedom"
        fields = [
            Field("null", self.null, "Null"),
            make_display_field("p", format_list(f"{p:g}" for p in dict.fromkeys(self.quantiles.p))),
            *_make_setting_fields(self.quantiles),
            Field("statistic", self.statistic, "Statistic", statistic),
            *make_attribute_fields(self, "df", "block_count"),
            Field("pvalue", self.pvalue, "p-value", pvalue),
            Field("log_pvalue", self.log_pvalue),
        ]
        return Description(
            f"{_TEST_NAMES[self.quantiles.interval]} test of quantiles", fields, notes=self.notes
        )
