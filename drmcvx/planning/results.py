"""The results of the planning calculations, and their display.

A tuple with an entry for each population follows `labels`, baseline first.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from drmcvx.data.labels import ByLabel
from drmcvx.planning.pilot_uncertainty import RANGE_CONFIDENCE
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    format_list,
    format_number,
    make_attribute_fields,
)
from drmcvx.utils.notes import Note

if TYPE_CHECKING:
    import pandas as pd


def format_vector(vector: np.ndarray) -> str:
    """Format `vector` in the syntax of a hypothesis: (1, -0.5)."""
    return f"({', '.join(map(format_number, vector))})"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class _PlanningResult(Result):
    """The fields common to all planning results: the null, the populations and their proportions."""

    null: str
    df: int
    test: str
    approximation: str
    labels: tuple[Hashable, ...]
    terms: tuple[str, ...]
    proportions: tuple[float, ...]
    notes: tuple[Note, ...]

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each population, with the scalar results repeated on every row."""
        import pandas as pd

        result_frame = super().to_frame()
        frame = pd.DataFrame(self._collect_population_columns()).join(result_frame, how="cross")
        frame.attrs = result_frame.attrs
        return frame

    def _collect_population_columns(self) -> dict[str, Sequence[object]]:
        return {"population": self.labels, "proportion": self.proportions}

    def _format_test(self) -> str:
        if self.test == "default":
            return "the default test, with the automatic basis"
        return f"DELR with the basis {', '.join(self.terms)}"

    def _build_description(
        self,
        title: str,
        fields: Sequence[Field],
        *,
        columns: Sequence[Column] = (),
        tables: Sequence[ResultTable] = (),
    ) -> Description:
        """Add the common fields to `fields`. The table of populations has more `columns`, and comes last."""
        common_fields = [
            Field("null", self.null, "null"),
            Field("test", self.test, "test", self._format_test()),
            Field("df", self.df, "df" if self.test == "basis" else None),
            Field("approximation", self.approximation, "approximation", f"{self.approximation} alternative"),
            Field("labels", [str(label) for label in self.labels]),
            *make_attribute_fields(self, "terms", "proportions"),
        ]
        populations = [Column(None, self.labels, "population"), Column(None, self.proportions, "proportion")]
        all_tables = [*tables, ResultTable(None, [*populations, *columns])]
        return Description(title, [*common_fields, *fields], all_tables, self.notes)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LocalPower(_PlanningResult):
    """The power of a planned test, from the limiting noncentral chi-square distribution of its statistic.

    Attributes
    ----------
    power : float
        The probability that the test rejects the null.
    noncentrality : float
        The parameter of the statistic's noncentral chi-square distribution, for the design's basis and
        populations. For a pilot study, it is that of the estimate, while `power` allows for the estimate's
        error.
    test : {"basis", "default"}
        The test that has this power: the DELR test with the design's basis, or the default test.
    local_power, fixed_power : float or None
        The power by Theorem 2, and by the fixed approximation. None where that one does not apply.
    default_power : float or None
        The power of the default test. None unless the approximation is "fixed", the data are scalar, and
        the null makes one set of populations equal.
    n_clusters : int or None
        The number of clusters in the study, if it has clusters of a known size.
    df : int
        The number of equations in the null.
    level : float
        The level of the test: its probability of rejecting a true null.
    approximation : {"local", "fixed"}
        Whether the power is that of a local or of a fixed alternative.
    design_effect : float
        The factor by which clusters or sampling weights have lowered the noncentrality.
    n : int or None
        The total size. This and the next two are None for a local alternative `c` given without `n`.
    sizes : tuple of int or None
        The total, split into integers.
    shift : mapping by label or None
        The change in beta.
    null : str
        The null hypothesis, as text.
    labels, terms, proportions, notes : tuple
        The populations, the basis terms, the proportions, and the diagnostics.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import Design
    >>> result = Design(stats.norm(), "x", [[0]], [1, 1]).local_power(shift=[[0.5]], n=128)
    >>> round(result.noncentrality, 6), result.df, round(result.power, 3), result.sizes
    (8.0, 1, 0.807, (64, 64))
    """

    noncentrality: float
    power: float
    level: float
    design_effect: float
    local_power: float | None
    fixed_power: float | None = None
    default_power: float | None = None
    n: int | None = None
    n_clusters: int | None = None
    sizes: tuple[int, ...] | None = None
    shift: ByLabel[np.ndarray] | None = None

    def _collect_population_columns(self) -> dict[str, Sequence[object]]:
        columns = super()._collect_population_columns()
        if self.sizes is not None and self.shift is not None:
            columns["size"] = self.sizes
            for term, shifts in zip(self.terms, np.array(list(self.shift.values())).T, strict=True):
                if shifts.any():
                    columns[f"shift of {term}"] = shifts.tolist()
        return columns

    def _describe(self) -> Description:
        return self._build_power_description("Local power" if self.approximation == "local" else "Power")

    def _build_power_description(
        self, title: str, *extra_fields: Field, extra_columns: Sequence[Column] = ()
    ) -> Description:
        is_local = self.approximation == "local"
        is_default = self.test == "default"
        fields = [
            Field("level", self.level, "level"),
            Field("design_effect", self.design_effect, None if self.design_effect == 1 else "design effect"),
            Field("n", self.n, "n"),
            Field("n_clusters", self.n_clusters, "clusters"),
            Field("noncentrality", self.noncentrality, None if is_default else "noncentrality"),
            Field("power", self.power, "power", f"{self.power:.3f}" if is_default else None),
            Field("local_power", self.local_power, None if is_local else "power by Theorem 2"),
            Field("fixed_power", self.fixed_power, "power at this fixed shift" if is_local else None),
            Field(
                "default_power",
                self.default_power,
                None if is_default else "power of the default test",
                None if self.default_power is None else f"{self.default_power:.2f}",
            ),
            *make_attribute_fields(self, "sizes", "shift"),
            *extra_fields,
        ]
        columns = []
        if self.sizes is not None:
            columns.append(Column(None, self.sizes, "size"))
        columns += extra_columns
        if self.shift is not None and any(row.any() for row in self.shift.values()):
            columns.append(Column(None, [format_vector(row) for row in self.shift.values()], "shift"))
        return self._build_description(title, fields, columns=columns)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SampleSize(LocalPower):
    """The smallest study that reaches a power. It also has the attributes of `LocalPower`.

    Attributes
    ----------
    n : int
        The total size.
    sizes : tuple of int
        The size of each sample. They add to `n`.
    target_power : float
        The requested power.
    power : float
        The power at `n` with the design's exact proportions.
    power_at_sizes : float
        The power with the integer `sizes`. Both reach the target.
    n_range : tuple or None
        For a design from a pilot study, a 90% interval for the size that the true populations need. Its
        upper end is infinite if the pilot does not show a difference.
    local_n : int or None
        The total size by Theorem 2, if a shift was given.
    default_n, default_sizes, default_n_clusters : int, tuple of int, int, or None
        `n`, `sizes` and `n_clusters` for the default test, where `default_power` is not None.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import Design
    >>> result = Design(stats.norm(), "x", [[0]], [1, 1]).sample_size(shift=[[0.5]])
    >>> result.n, result.sizes, result.local_n
    (130, (65, 65), 126)
    """

    n: int = field()  # Without `field`, the default of the base class would be inherited.
    sizes: tuple[int, ...] = field()
    target_power: float
    power_at_sizes: float
    n_range: tuple[float, float] | None
    local_n: int | None
    default_n: int | None
    default_sizes: tuple[int, ...] | None
    default_n_clusters: int | None

    def _collect_population_columns(self) -> dict[str, Sequence[object]]:
        columns = super()._collect_population_columns()
        if self.default_sizes is not None:
            columns["default size"] = self.default_sizes
        return columns

    def _describe(self) -> Description:
        is_default = self.test == "default"
        columns = []
        if self.default_sizes is not None and not is_default:
            columns.append(Column(None, self.default_sizes, "size for the default test"))
        return self._build_power_description(
            f"Sample size for power {self.target_power:g}",
            Field("target_power", self.target_power),
            Field("power_at_sizes", self.power_at_sizes, None if is_default else "power at whole sizes"),
            Field("n_range", self.n_range, f"{RANGE_CONFIDENCE:.0%} range for n", self._format_range()),
            Field("local_n", self.local_n, None if self.approximation == "local" else "n by Theorem 2"),
            Field("default_n", self.default_n, None if is_default else "n for the default test"),
            Field(
                "default_n_clusters",
                self.default_n_clusters,
                None if is_default else "clusters for the default test",
            ),
            Field("default_sizes", self.default_sizes),
            extra_columns=columns,
        )

    def _format_range(self) -> str | None:
        if self.n_range is None:
            return None
        low, high = self.n_range
        return f"{low:,} to {high:,}" if math.isfinite(high) else f"{low:,} or more, with no upper limit"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DetectableShift(LocalPower):
    """The smallest shift in a direction that a study detects. It also has the attributes of `LocalPower`.

    Attributes
    ----------
    scale : float
        The multiple of the direction.
    shift : mapping by label
        ``scale * direction``.
    local_scale : float
        The multiple by Theorem 2.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import Design
    >>> round(Design(stats.norm(), "x", [[0]], [1, 1]).detectable_shift(direction=[[1]], n=200).scale, 3)
    0.4
    """

    shift: ByLabel[np.ndarray] = field()
    scale: float
    local_scale: float

    def _describe(self) -> Description:
        local_caption = None if self.approximation == "local" else "scale by Theorem 2"
        return self._build_power_description(
            "Smallest detectable shift",
            Field("scale", self.scale, "scale"),
            Field("local_scale", self.local_scale, local_caption),
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooling(_PlanningResult):
    """The test on the populations that the null names, with the baseline, beside the test on all of them.

    Attributes
    ----------
    subset_labels : tuple
        The baseline and the populations that the null names.
    subset_noncentrality, subset_power : float
        Those of the test on these populations alone, at the same sizes.
    pooled_noncentrality, pooled_power : float
        Those of the test that uses every sample.
    efficiency : float
        The ratio of the noncentralities. It is at least 1, by the paper's Theorem 3.
    observations_saved : float or None
        The further observations that the named populations would need, in their present proportions, to
        match the pooled power alone. It is None without `n`.
    null, df, test, approximation, level, n, labels, terms, proportions, notes
        As for `LocalPower`.

    Examples
    --------
    >>> from scipy import stats
    >>> from drmcvx import Design
    >>> design = Design(stats.norm(), "x", [[1], [2]], [1, 1, 1])
    >>> result = design.pooling("beta[1] == 1", shift={1: [0.5]}, n=300)
    >>> result.subset_labels, result.pooled_power > result.subset_power
    ((0, 1), True)
    """

    level: float
    n: int | None
    subset_labels: tuple[Hashable, ...]
    subset_noncentrality: float
    subset_power: float
    pooled_noncentrality: float
    pooled_power: float
    efficiency: float
    observations_saved: float | None

    def _describe(self) -> Description:
        fields = [
            Field("level", self.level, "level"),
            Field("n", self.n, "n"),
            Field("subset_labels", [str(label) for label in self.subset_labels]),
            *make_attribute_fields(
                self, "subset_noncentrality", "subset_power", "pooled_noncentrality", "pooled_power"
            ),
            Field("efficiency", self.efficiency, "efficiency"),
            Field("observations_saved", self.observations_saved, "observations saved"),
        ]
        tests = [
            Column(None, ["subset", "pooled"], "test"),
            Column(None, [format_list(self.subset_labels), format_list(self.labels)], "populations"),
            Column(None, [self.subset_noncentrality, self.pooled_noncentrality], "noncentrality"),
            Column(None, [self.subset_power, self.pooled_power], "power"),
        ]
        return self._build_description(
            "Gain from pooling", fields, tables=[ResultTable(None, tests, labels=2)]
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimalProportions(_PlanningResult):
    """The proportions that maximise the noncentrality. `design.Allocation` documents the attributes."""

    efficiency: float
    gap: float
    floors: tuple[float, ...]
    original_proportions: tuple[float, ...]

    def _describe(self) -> Description:
        fields = [
            Field("efficiency", self.efficiency, "efficiency"),
            *make_attribute_fields(self, "gap", "floors", "original_proportions"),
        ]
        columns = [Column(None, self.original_proportions, "original"), Column(None, self.floors, "floor")]
        return self._build_description("Allocation with the greatest noncentrality", fields, columns=columns)
