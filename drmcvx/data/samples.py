"""The samples x_kj, validated and pooled.

Every input format is converted to `Samples`, which is the only form that the rest of the package uses.
It concatenates the samples, with a weight for each row where there are counts or sampling weights.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.data import survey_design
from drmcvx.data.censoring import Censoring
from drmcvx.data.factors import Factor
from drmcvx.data.labels import ByLabel, check_labels, find_label_index
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_count, truncate_text
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note
from drmcvx.utils.type_aliases import Label
from drmcvx.utils.validation import check_flag

MAX_FLOAT32_INTEGER = 2**24  # Single precision represents every integer up to this.

MAX_MEAN_WEIGHT_RATIO = 5
"""Tests hold their level while the samples' mean weights differ by less than this factor (docs/levels.md)."""

_ROW_ARGUMENTS = ("counts", "sampling_weights", "cluster", "strata", "rows")
"""The arguments that have an array for each sample. The attributes of the same names are pooled."""


class Samples(ByLabel[np.ndarray]):
    """A read-only mapping from label to observations, baseline first. It holds a copy of the data.

    `read_samples` returns one, and `DRM` takes it in place of a mapping of arrays.

    Parameters
    ----------
    labels : sequence
        One for each population.
    samples : sequence of array_like
        One for each population, of shape (n_k,) or (n_k, dimension).
    columns : sequence of str, optional
        The names of the value columns, if the data came from a table.
    group_columns : sequence of str, optional
        The names of the group columns, if that table was long.
    unit : str, optional
        The unit that the cells of that table state, such as "%" or "s".
    dropped : int, default 0
        The number of rows of that table that were left out for a missing value or group.
    counts, sampling_weights, cluster, strata : sequence of array_like, optional
        As in `DRM`, with an array for each sample. A row whose count or weight is zero is left out.
    censoring : Censoring, optional
        Whether zeros have a mass of their own, and the limits of detection.
    rows : sequence of array_like, optional
        What messages call each row: its number in a file, or its index in a data frame.
    notes : sequence of Note, optional
        What every result should say about these data.

    Attributes
    ----------
    labels, sizes : tuple
        One for each population. A size counts each row `counts` times.
    pooled : ndarray, shape (n,) or (n, dimension)
        The concatenated rows. Sample k is ``pooled[bounds[k]:bounds[k + 1]]``.
    counts, sampling_weights, rows : ndarray of shape (n,), or None
        The arguments, pooled.
    weights : ndarray of shape (n,), or None
        Each row's weight in the DEL: its count times its sampling weight, scaled to a mean of 1.
    totals : ndarray
        The weight of each sample.
    cluster, strata : ndarray of shape (n,), or None
        Each row's cluster and stratum, as codes from 0 with no gaps. A cluster lies in one stratum, and a
        stratum has at least two clusters. Where `cluster` is None, each observation is its own.
    sample_clusters : tuple of int
        The number of clusters that reach each sample.
    stratum_names : tuple
        The name of each stratum, by code. It is empty without strata.
    censoring : Censoring
        The part of the argument that these data meet. A value past a limit is moved onto the limit.
    columns, group_columns, unit, dropped, notes
        As given, and `notes` has what was found here too.

    Examples
    --------
    >>> samples = Samples(["a", "b"], [[1.0, 2.0], [3.0]], counts=[[2, 1], [5]])
    >>> samples.sizes, samples.pooled, samples.bounds
    ((3, 5), array([1., 2., 3.]), array([0, 2, 3]))
    """

    def __init__(
        self,
        labels: Sequence[Label],
        samples: Sequence[ArrayLike],
        *,
        columns: Sequence[str] = (),
        group_columns: Sequence[str] = (),
        unit: str | None = None,
        dropped: int = 0,
        counts: Sequence[ArrayLike] | None = None,
        sampling_weights: Sequence[ArrayLike] | None = None,
        cluster: Sequence[ArrayLike] | None = None,
        strata: Sequence[ArrayLike] | None = None,
        censoring: Censoring | None = None,
        rows: Sequence[ArrayLike] | None = None,
        notes: Sequence[Note] = (),
    ) -> None:
        self.labels = tuple(
            label.item() if isinstance(label, np.number | np.str_) else label for label in labels
        )
        check_labels(self.labels)
        self.columns = tuple(columns)
        self.group_columns = tuple(group_columns)
        self.unit = unit
        self.dropped = dropped
        self.notes = tuple(notes)

        arrays = _convert_samples(self.labels, samples)
        lengths = {label: len(array) for label, array in zip(self.labels, arrays, strict=True)}
        for name, parts in zip(
            _ROW_ARGUMENTS, (counts, sampling_weights, cluster, strata, rows), strict=True
        ):
            if parts is not None:
                survey_design.check_shapes(name, parts, lengths)
        self.pooled = np.concatenate(arrays)
        self.bounds = np.cumsum([0, *lengths.values()])
        self.rows = None if rows is None else np.concatenate(rows)
        self._pool_design(counts, sampling_weights, cluster, strata)

        self._drop_zero_weight_rows()
        self._compute_weights()
        self._apply_censoring(censoring or Censoring())
        self._check_design()
        self.pooled.flags.writeable = False
        super().__init__(self.labels, (self.pooled[start:stop] for start, stop in pairwise(self.bounds)))

    def _pool_design(
        self,
        counts: Sequence[ArrayLike] | None,
        sampling_weights: Sequence[ArrayLike] | None,
        cluster: Sequence[ArrayLike] | None,
        strata: Sequence[ArrayLike] | None,
    ) -> None:
        self.counts: np.ndarray | None = None
        self.sampling_weights: np.ndarray | None = None
        self.cluster: np.ndarray | None = None
        self.strata: np.ndarray | None = None
        self.stratum_names: tuple[Label, ...] = ()
        if counts is not None:
            self.counts = survey_design.pool_counts(counts, self.locate)
        if sampling_weights is not None:
            self.sampling_weights = survey_design.pool_weights(sampling_weights, self.locate)
        if cluster is not None:
            self.cluster = survey_design.pool_identifiers("cluster", cluster, self.locate).codes
        if strata is not None:
            stratum_factor = survey_design.pool_identifiers("stratum", strata, self.locate)
            self.strata = stratum_factor.codes
            self.stratum_names = tuple(stratum_factor.labels)

    def _drop_zero_weight_rows(self) -> None:
        if self.counts is not None and not self.counts.all():
            self._keep_rows(self.counts > 0, "counts")
        if self.sampling_weights is not None and not self.sampling_weights.all():
            is_kept = self.sampling_weights > 0
            dropped_text = format_count(int(np.count_nonzero(~is_kept)), "row")
            self.notes += (Note("zero-weights", f"{dropped_text} with a sampling weight of zero left out."),)
            self._keep_rows(is_kept, "sampling_weights")

    def _keep_rows(self, is_kept: np.ndarray, argument_name: str) -> None:
        """Keep the rows where `is_kept`. The others have a zero in the argument `argument_name`."""
        lengths = np.add.reduceat(is_kept, self.bounds[:-1], dtype=int)
        if not lengths.all():
            label = self.labels[int(lengths.argmin())]
            raise DRMError(
                f"Sample {label!r} is empty: all its " + format_option(argument_name) + " are zero.",
                remedy="Leave it out.",
            )
        self.bounds = np.cumsum([0, *lengths])
        for name in ("pooled", *_ROW_ARGUMENTS):
            column = getattr(self, name)
            if column is not None:
                setattr(self, name, column[is_kept])
        # A cluster or a stratum may have lost all its rows, and the codes must have no gaps.
        if self.cluster is not None:
            self.cluster = np.unique(self.cluster, return_inverse=True)[1]
        if self.strata is not None:
            remaining, self.strata = np.unique(self.strata, return_inverse=True)
            self.stratum_names = tuple(self.stratum_names[h] for h in remaining)

    def _compute_weights(self) -> None:
        self.weights = self.counts
        if self.sampling_weights is not None:
            scaled = self.sampling_weights / self.sampling_weights.max()  # Their sum cannot overflow.
            scaled /= np.average(scaled, weights=self.counts)
            self.weights = scaled if self.counts is None else scaled * self.counts
        self.sizes = tuple(map(int, self.sum_by_sample(self.counts)))
        self.totals = self.sum_by_sample(self.weights)

    def _apply_censoring(self, requested: Censoring) -> None:
        """Clip the values to the limits, and store the part of `requested` that applies to the data."""
        self.censoring = requested
        if not requested:
            return
        if self.dimension > 1:
            raise DRMError(
                "Zeros and limits of detection are for scalar data.", remedy="Fit one column alone."
            )
        for limit in requested.limits:
            if 1 / MAX_FLOAT32_INTEGER < abs(limit) < MAX_FLOAT32_INTEGER:
                # A value at the limit may have been stored in single precision, and so differ from it.
                self.pooled[self.pooled == float(np.float32(limit))] = limit
        if not requested.is_observed(self.pooled).any():
            raise DRMError(
                "Every value is zero or censored, so no basis can be fitted.", remedy="Check the limits."
            )
        self.censoring = requested.select_applicable(self.pooled)
        self.pooled = self.pooled.clip(*requested.limits)
        for term, indicator in requested.indicators(self.pooled).items():
            if indicator.all():
                cause = f"Every value has {term}, so the basis needs no term for that."
                self.notes += (Note("nothing-censored", cause),)

    def _check_design(self) -> None:
        """Raise `DRMError` if the clusters and strata do not allow a variance estimate."""
        self.sample_clusters = self.sizes
        if self.cluster is not None:
            self.sample_clusters = survey_design.count_sample_clusters(self.cluster, self.bounds, self.labels)
        if self.strata is None:
            return
        if self.cluster is not None:
            survey_design.check_nested(
                self.cluster, Factor(list(self.stratum_names), self.strata), self.locate
            )
        unit = "observation" if self.cluster is None else "cluster"
        survey_design.check_stratum_sizes(self.stratum_names, self.stratum_clusters, unit)

    def sum_by_sample(self, values: np.ndarray | None) -> np.ndarray:
        """Return the sum over each sample of `values`, which has a number for each row. None means ones."""
        if values is None:
            return np.diff(self.bounds).astype(float)
        return np.add.reduceat(values, self.bounds[:-1], dtype=float)

    @property
    def dimension(self) -> int:
        """The length of one observation."""
        return 1 if self.pooled.ndim == 1 else self.pooled.shape[1]

    @property
    def has_survey_design(self) -> bool:
        """Whether there are clusters, strata or sampling weights, so that sampling is not simple random."""
        return self.cluster is not None or self.strata is not None or self.sampling_weights is not None

    @property
    def n_clusters(self) -> int:
        """G, the number of clusters. Without clusters, each observation is its own."""
        return sum(self.sizes) if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def n_strata(self) -> int:
        """H, the number of strata. Without strata, all the rows are in one."""
        return 1 if self.strata is None else len(self.stratum_names)

    @property
    def stratum_clusters(self) -> np.ndarray:
        """G_h, the number of clusters in each stratum, with shape (H,). These add up to `n_clusters`."""
        if self.strata is None:
            return np.array([self.n_clusters])
        if self.cluster is None:
            return np.bincount(self.strata, weights=self.counts).astype(int)
        return np.bincount(self.stratum_of_unit)

    @property
    def stratum_of_unit(self) -> np.ndarray:
        """The stratum of each cluster or, without clusters, of each row. Without strata it is always 0."""
        if self.cluster is None:
            return np.zeros(len(self.pooled), dtype=int) if self.strata is None else self.strata
        strata = np.zeros(self.n_clusters, dtype=int)
        if self.strata is not None:
            strata[self.cluster] = self.strata
        return strata

    @property
    def design_df(self) -> int:
        """G - H, the degrees of freedom on which a robust variance is known."""
        return self.n_clusters - self.n_strata

    @property
    def spanning(self) -> bool:
        """Whether some cluster contains rows of more than one sample."""
        return sum(self.sample_clusters) > self.n_clusters

    def count_effective_clusters(self, k: int) -> float:
        """Return Kish's effective number of clusters, or of observations, in sample k."""
        if not self.has_survey_design:
            return self.sizes[k]
        rows = slice(self.bounds[k], self.bounds[k + 1])
        weights = np.ones(rows.stop - rows.start) if self.weights is None else self.weights[rows]
        squares = weights**2
        if self.cluster is not None:
            squares = np.bincount(self.cluster[rows], weights) ** 2
        elif self.counts is not None:  # A row represents `counts` observations, which share its weight.
            squares = squares / self.counts[rows]
        return float(weights.sum() ** 2 / squares.sum())

    def locate(self, row: int) -> str:
        """Return the location of a pooled `row`, as text for an error message."""
        k = int(np.searchsorted(self.bounds, row, side="right")) - 1
        if self.rows is not None:
            return f"row {self.rows[row]}, in sample {self.labels[k]!r}"
        return f"position {row - self.bounds[k]} of sample {self.labels[k]!r}"

    def take(self, positions: Sequence[int], **changes: Any) -> Samples:
        """Return the samples at `positions`, with `changes` to the constructor's arguments."""
        row_arrays = {name: getattr(self, name) for name in _ROW_ARGUMENTS}
        if self.strata is not None:
            row_arrays["strata"] = Factor(list(self.stratum_names), self.strata).to_array()
        copied_attributes = ("columns", "group_columns", "unit", "dropped", "censoring", "notes")
        arguments = {name: getattr(self, name) for name in copied_attributes}
        for name, column in row_arrays.items():
            if column is not None:
                arguments[name] = [column[self.bounds[k] : self.bounds[k + 1]] for k in positions]
        labels = [self.labels[k] for k in positions]
        return Samples(labels, [self._items[k] for k in positions], **arguments | changes)

    def apply_weight_scaling(self, rescale_weights: bool | None) -> Samples:
        """Return the samples with their weights scaled as the argument of `DRM` specifies."""
        if rescale_weights is not None:
            check_flag("rescale_weights", rescale_weights)
            return self.with_rescaled_weights() if rescale_weights else self
        mean_weights = self.totals / self.sizes
        ratio = mean_weights.max() / mean_weights.min()
        if ratio < MAX_MEAN_WEIGHT_RATIO:
            return self
        cause = (
            f"The sampling weights of {self.labels[mean_weights.argmax()]} average {ratio:.3g} times those "
            f"of {self.labels[mean_weights.argmin()]}, so they are scaled to a mean of 1 within each sample."
        )
        rescaled = self.with_rescaled_weights()
        rescaled.notes += (Note("rescaled-weights", cause),)
        return rescaled

    def with_rescaled_weights(self) -> Samples:
        """Return the same samples, with the sampling weights scaled to a mean of 1 within each."""
        if self.sampling_weights is None:
            raise DRMError(
                format_option("rescale_weights", True) + " has no weights to rescale.",
                remedy="Give " + format_option("sampling_weights") + " too, or leave it out.",
            )
        scaled = self.sampling_weights / self.sampling_weights.max()  # Their sums cannot overflow.
        means = self.sum_by_sample(scaled if self.counts is None else scaled * self.counts) / self.sizes
        rescaled = np.split(scaled / np.repeat(means, np.diff(self.bounds)), self.bounds[1:-1])
        return self.take(range(len(self)), sampling_weights=rescaled)

    def with_baseline(self, baseline: Label) -> Samples:
        """Return the same samples with `baseline` moved to the front. None changes nothing."""
        if baseline is None:
            return self
        first = find_label_index(self.labels, baseline)
        return self.take([first, *(k for k in range(len(self)) if k != first)])


def _convert_samples(labels: Sequence[Label], samples: Sequence[ArrayLike]) -> list[np.ndarray]:
    """Return the samples as arrays of floats that all have the same columns."""
    arrays = [_convert_sample(label, sample) for label, sample in zip(labels, samples, strict=True)]
    for label, array in zip(labels, arrays, strict=True):
        if array.shape[1:] != arrays[0].shape[1:]:
            raise DRMError(
                f"Sample {label!r} has shape {array.shape} but sample {labels[0]!r} has shape "
                f"{arrays[0].shape}.",
                remedy="Give every sample the same columns, one observation to a row.",
            )
    return arrays


def _convert_sample(label: Label, sample: ArrayLike) -> np.ndarray:
    """Return one sample as finite floats, of shape (n,) or, for vector data, (n, dimension)."""
    if np.ma.is_masked(sample):
        raise DRMError(
            f"Sample {label!r} has masked values.", remedy="Remove them first, with .compressed()."
        )
    try:
        array = np.asarray(sample)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise DRMError(
            f"Sample {label!r} is not an array of real numbers ({truncate_text(str(error))}).",
            remedy="Convert it first.",
        ) from None
    if array.ndim not in (1, 2):
        raise DRMError(
            f"Sample {label!r} has shape {array.shape}.", remedy="Give it shape (n,) or (n, dimension)."
        )
    if array.size == 0:
        raise DRMError(f"Sample {label!r} is empty.", remedy="Leave it out, or give it observations.")
    is_finite = np.isfinite(array)
    if not is_finite.all():
        index = tuple(np.argwhere(~is_finite)[0])
        value_name = "NaN" if np.isnan(array[index]) else "an infinity"
        raise DRMError(
            f"Sample {label!r} has {value_name} at position {index[0]}.",
            remedy="Remove or correct it; DRM.from_frame drops missing values and counts them.",
        )
    return array[:, 0] if array.shape[1:] == (1,) else array
