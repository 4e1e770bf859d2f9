"""The result of a simulation."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats

from drmcvx.model_selection.classical_tests.batches import TITLES as COMPETITOR_TITLES
from drmcvx.model_selection.classical_tests.rank_statistics import ANDERSON_DARLING_RANGE
from drmcvx.planning.baselines.scipy_distributions import ScipyDistribution
from drmcvx.planning.simulation.generators import ReplicateData
from drmcvx.planning.simulation.methods import TITLES, MethodNullDistribution
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    format_list,
    format_sizes,
    make_attribute_fields,
    make_display_field,
    truncate_text,
)
from drmcvx.utils.notes import Note
from drmcvx.utils.validation import check_probability, make_argument_error

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_LEVEL = 0.05

MAX_HYPOTHESIS_LENGTH = 300
"""The maximum number of characters of a hypothesis in a summary."""


@dataclass(frozen=True, eq=False)
class MethodResults:
    """One method's results, with an entry for each replicate.

    A p-value is NaN if there is none, -inf below the Anderson-Darling table and inf above it. The last two
    compare correctly with any level that the table covers.
    """

    statistics: np.ndarray
    pvalues: np.ndarray
    null_distribution: MethodNullDistribution
    notes: tuple[Note, ...]


class _RejectionRate(NamedTuple):
    """A rejection rate with its standard error and its exact 95% interval. They are NaN if it has none."""

    rejection_rate: float
    se: float
    low: float
    high: float
    n_failed: int


@dataclass(frozen=True, repr=False, eq=False)
class Study(Result):
    """What `simulate` returns.

    ``study.rejection_rate()``, `statistics` and the like describe the first of the `methods`. For another,
    write ``study["wald"].rejection_rate()``.

    Attributes
    ----------
    terms : tuple of str
        The basis.
    null, alternative : str
        The hypotheses as text. `alternative` is None for the free model.
    calibration : {"asymptotic", "rao-scott", "bartlett", "bootstrap", "permutation"}
        How each replicate's p-value was found.
    n_resamples : int or None
        The number of resamples within each replicate.
    separated : ndarray of bool
        For each replicate, whether its samples are separated. DELR then uses the DEL's supremum.
    n_single : int
        The replicates that were fitted individually, not in a batch.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import simulate
    >>> study = simulate([stats.norm()] * 2, [30, 30], basis="x", n_replicates=50, rng=0)
    >>> study.methods, study.statistics.shape
    (('delr',), (50,))
    """

    terms: tuple[str, ...]
    null: str
    alternative: str | None
    calibration: str
    n_resamples: int | None
    separated: np.ndarray
    n_single: int
    _results: Mapping[str, MethodResults]
    _draws: ReplicateData
    _notes: tuple[Note, ...]
    _level: float = DEFAULT_LEVEL

    __iter__ = None  # Or Python would iterate by calling __getitem__ with 0, 1, ...

    def __getitem__(self, method: str) -> Study:
        if not isinstance(method, str) or method.lower() not in self._results:
            raise DRMError(
                f"This study ran {format_list(map(repr, self.methods))}, not {method!r}.",
                remedy="Name it in simulate's methods.",
            )
        return replace(self, _results={method.lower(): self._results[method.lower()]})

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The populations, baseline first."""
        return self._draws.source.labels

    @property
    def sizes(self) -> tuple[int, ...]:
        """n_k, in the order of `labels`."""
        return self._draws.source.sizes

    @property
    def cluster(self) -> dict[Hashable, np.ndarray] | None:
        """Each observation's cluster, by label, for ``DRM(study.samples(i), cluster=study.cluster)``."""
        source = self._draws.source
        if source.clusters is None:
            return None
        return self._split_by_label(source.clusters.codes.copy())

    @property
    def methods(self) -> tuple[str, ...]:
        """The tests that were run, all on the same draws."""
        return tuple(self._results)

    @property
    def _first_results(self) -> MethodResults:
        return self._results[self.methods[0]]

    @property
    def statistics(self) -> np.ndarray:
        """The statistic of each replicate, or NaN if it has none."""
        return self._first_results.statistics

    @property
    def pvalues(self) -> np.ndarray:
        """The p-value of each replicate. NaN if it has none, or lies beyond the Anderson-Darling table."""
        return np.where(np.isfinite(self._first_results.pvalues), self._first_results.pvalues, np.nan)

    @property
    def df(self) -> int | None:
        """The degrees of freedom: the numerator's for ANOVA, and the largest for a chi-bar-square."""
        return self._first_results.null_distribution.df

    @property
    def n_replicates(self) -> int:
        """The replicates finished."""
        return len(self.separated)

    @property
    def n_separated(self) -> int:
        """The replicates whose samples are separated."""
        return int(self.separated.sum())

    @property
    def n_failed(self) -> int:
        """The replicates with no statistic."""
        return int(np.isnan(self.statistics).sum())

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings and notes of the study and of each method."""
        method_notes = [note for results in self._results.values() for note in results.notes]
        return (*self._notes, *method_notes)

    def _supports_level(self, level: float) -> bool:
        """Return whether the first method has a test at `level`. Anderson-Darling has only a table."""
        low, high = ANDERSON_DARLING_RANGE
        return self.methods[0] != "anderson-darling" or low <= level <= high

    def _count_rejections(self, level: float) -> int:
        return int(np.count_nonzero(self._first_results.pvalues <= level))

    def rejection_rate(self, level: float = DEFAULT_LEVEL) -> float:
        """Return the proportion of all the replicates whose p-value is at most `level`.

        Parameters
        ----------
        level : float, default 0.05
            The level of the test.

        Returns
        -------
        float
            The rate. A replicate with no statistic does not reject. If none has one, the rate is NaN.

        Examples
        --------
        >>> from scipy import stats
        >>> from drmcvx import simulate
        >>> study = simulate([stats.norm(), stats.norm(2)], [30, 30], basis="x", n_replicates=50, rng=0)
        >>> study.rejection_rate(0.01)
        1.0
        """
        check_probability("level", level)
        if not self._supports_level(level):
            low, high = ANDERSON_DARLING_RANGE
            raise DRMError(
                f"The Anderson-Darling table covers levels from {low} to {high}.",
                remedy="Choose one of those.",
            )
        if self.n_failed == self.n_replicates:
            return math.nan
        return self._count_rejections(level) / self.n_replicates

    def rejection_rate_se(self, level: float = DEFAULT_LEVEL) -> float:
        """Return the Monte Carlo standard error of `rejection_rate`.

        Parameters
        ----------
        level : float, default 0.05
            The level of the test.

        Returns
        -------
        float
            The binomial standard error. For a rate near 0 or 1, prefer the interval in `table`.

        Examples
        --------
        >>> from scipy import stats
        >>> from drmcvx import simulate
        >>> study = simulate([stats.norm()] * 2, [30, 30], basis="x", n_replicates=100, rng=0)
        >>> round(study.rejection_rate_se(0.5), 2)
        0.05
        """
        rate = self.rejection_rate(level)
        return math.sqrt(rate * (1 - rate) / self.n_replicates)

    def _compute_rate(self, level: float) -> _RejectionRate:
        if not self._supports_level(level) or self.n_failed == self.n_replicates:
            return _RejectionRate(math.nan, math.nan, math.nan, math.nan, self.n_failed)
        interval = stats.binomtest(self._count_rejections(level), self.n_replicates).proportion_ci()
        return _RejectionRate(
            rejection_rate=self.rejection_rate(level),
            se=self.rejection_rate_se(level),
            low=float(interval.low),
            high=float(interval.high),
            n_failed=self.n_failed,
        )

    def _compute_rates(self, level: float) -> dict[str, _RejectionRate]:
        check_probability("level", level)
        return {method: self[method]._compute_rate(level) for method in self.methods}

    def table(self, level: float = DEFAULT_LEVEL) -> "pd.DataFrame":
        """Return each method's rejection rate, with its precision.

        Parameters
        ----------
        level : float, default 0.05
            The level of the tests.

        Returns
        -------
        pandas.DataFrame
            A row for each method, with `rejection_rate`, its `se`, an exact 95% interval from `low` to
            `high`, and `n_failed`. The last column, `test`, has the names that `DRM.compare` uses.

        Examples
        --------
        >>> from scipy import stats
        >>> from drmcvx import simulate
        >>> study = simulate([stats.norm()] * 2, [30, 30], basis="x", n_replicates=50, rng=0)
        >>> list(study.table().columns)
        ['rejection_rate', 'se', 'low', 'high', 'n_failed', 'test']
        """
        import pandas as pd

        rows = {method: rate._asdict() for method, rate in self._compute_rates(level).items()}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
        return table.assign(test=[TITLES[method] for method in self.methods])

    def to_frame(self) -> "pd.DataFrame":
        """Return `table` at the level that the summary shows, with the method as a column."""
        frame = self.table(self._level).reset_index()
        frame.attrs["notes"] = self.notes
        return frame

    def samples(self, replicate: int) -> dict[Hashable, np.ndarray]:
        """Return the data of one replicate. They are drawn again, not stored.

        Parameters
        ----------
        replicate : int
            Its number, counted from 0.

        Returns
        -------
        dict
            The samples by label, ready for `DRM`.

        Examples
        --------
        >>> from scipy import stats
        >>> from drmcvx import simulate
        >>> study = simulate([stats.norm()] * 2, [30, 40], basis="x", n_replicates=50, rng=0)
        >>> study.samples(7)[1].shape
        (40,)
        """
        return self._split_by_label(self._draws.get_pooled_values(self._check_replicate(replicate)))

    def sampling_weights(self, replicate: int) -> dict[Hashable, np.ndarray] | None:
        """Return the sampling weights that go with ``samples(replicate)``.

        Parameters
        ----------
        replicate : int
            Its number, counted from 0.

        Returns
        -------
        dict or None
            The weights by label, ready for `DRM`. None unless the design comes from a weighted pilot study.

        Examples
        --------
        >>> from drmcvx import DRM, simulate
        >>> pilot = DRM([range(60), range(10, 70)], "x", sampling_weights=[[1, 3] * 30] * 2)
        >>> study = simulate(pilot.fit().design(), [30, 40], n_replicates=2, rng=0)
        >>> sorted(set(study.sampling_weights(1)[0].tolist()))
        [0.5, 1.5]
        """
        weights = self._draws.get_weights(self._check_replicate(replicate))
        return None if weights is None else self._split_by_label(weights)

    def _check_replicate(self, replicate: int) -> int:
        is_integer = isinstance(replicate, numbers.Integral) and not isinstance(replicate, bool)
        if not (is_integer and 0 <= replicate < self.n_replicates):
            raise make_argument_error(
                "replicate", f"a whole number from 0 to {self.n_replicates - 1}", replicate
            )
        return int(replicate)

    def _split_by_label(self, pooled: np.ndarray) -> dict[Hashable, np.ndarray]:
        return dict(zip(self.labels, self._draws.source.split(pooled), strict=True))

    def _describe(self) -> Description:
        display_fields = [
            make_display_field(caption, text) for caption, text in self._format_summary_entries()
        ]
        return Description(
            "Simulation study",
            [*display_fields, *self._make_json_fields()],
            [self._make_rates_table()],
            self.notes,
        )

    def _format_summary_entries(self) -> list[tuple[str, str]]:
        entries = [("Null", truncate_text(self.null, MAX_HYPOTHESIS_LENGTH))]
        if self.alternative:
            entries.append(("Alternative", truncate_text(self.alternative, MAX_HYPOTHESIS_LENGTH)))
        entries.append(("Samples", format_sizes(self.labels, self.sizes)))
        entries.append(("Basis", ", ".join(self.terms)))
        if self._draws.source.clusters is not None:
            entries.append(("Clusters", str(self._draws.source.clusters)))
        if self._draws.source.weight_profiles:
            entries.append(("Sampling weights", "like the pilot's"))
        if self.calibration != "asymptotic":
            suffix = f", {self.n_resamples:,} resamples each" if self.n_resamples else ""
            entries.append(("Calibration", self.calibration + suffix))
        replicates = f"{self.n_replicates:,}"
        if any(method not in COMPETITOR_TITLES for method in self.methods):  # Only a fit finds separation.
            replicates += f" ({self.n_separated:,} separated)"
        entries.append(("Replicates", replicates))
        return entries

    def _make_rates_table(self) -> ResultTable:
        digits = max(4, len(str(self.n_replicates - 1)))  # Enough to show a single rejection.
        rates = self._compute_rates(self._level)

        def format_rates(template: str) -> list[str | None]:
            return [
                None if math.isnan(rate.rejection_rate) else template.format(rate=rate, digits=digits)
                for rate in rates.values()
            ]

        columns = [
            Column(None, [TITLES[method] for method in rates], "test"),
            Column(None, format_rates("{rate.rejection_rate:.{digits}f}"), f"rejected at {self._level}"),
            Column(None, format_rates("{rate.se:.{digits}f}"), "std. error"),
            Column(None, format_rates("{rate.low:.{digits}f} to {rate.high:.{digits}f}"), "95% interval"),
            Column(None, [rate.n_failed for rate in rates.values()], "failed"),
        ]
        return ResultTable(None, columns)

    def _make_json_fields(self) -> list[Field]:
        methods = {
            method: {
                **rate._asdict(),
                "test": TITLES[method],
                "df": self[method].df,
                "statistics": self[method].statistics,
                "pvalues": self[method].pvalues,
            }
            for method, rate in self._compute_rates(self._level).items()
        }
        clusters = self._draws.source.clusters
        return [
            Field("labels", [str(label) for label in self.labels]),
            *make_attribute_fields(
                self, "sizes", "terms", "null", "alternative", "calibration", "n_resamples"
            ),
            *make_attribute_fields(self, "n_replicates", "n_separated", "n_single"),
            Field("n_clusters", None if clusters is None else clusters.count),
            Field("correlation", None if clusters is None else clusters.correlation),
            Field("spanning", None if clusters is None else clusters.spanning),
            Field("level", self._level),
            Field("methods", methods),
        ]


def get_null_distribution(study: Study) -> ScipyDistribution | None:
    """Return the null distribution of the first method's statistic, if it has one that SciPy knows."""
    return study._first_results.null_distribution.distribution


def replace_display_level(study: Study, level: float, notes: Sequence[Note]) -> Study:
    """Return the study with its summary and its JSON at `level`, and with more `notes`."""
    return replace(study, _level=level, _notes=(*study._notes, *notes))
