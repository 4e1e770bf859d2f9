"""The permutation p-value that small or separated samples get by default, when the null equates them all.

The data are reduced to a table: the count of each distinct value in each sample, with the samples in
descending order of size. So the p-value depends neither on the order of the rows nor on the baseline. Few
permutations are enumerated, and many are drawn from a fixed seed.

The statistic of each degree is divided by its mean over the permutations, per degree of freedom, which is an
empirical Bartlett factor. The degrees are combined as in `combined.py`. A named basis has one degree.

B random permutations cannot resolve a p-value below 1 / (B + 1), which a table of many pairs needs. So if
fewer than `TAIL_COUNT` of them reach the observed statistic, the chi-square tail is continued from the
permutation at that rank, and is flattened if the permutations have the heavier tail.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from drmcvx.inference.resampling.bootstrap import count_indices_by_row
from drmcvx.inference.resampling.permutation import draw_hypergeometric
from drmcvx.inference.resampling.resample_stack import get_row_counts, get_sample_indices
from drmcvx.language.automatic_basis import AutomaticBasis
from drmcvx.language.indicators import build_basis
from drmcvx.likelihood.model import Model
from drmcvx.solving.newton.suprema import compute_equality_statistics
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.distributions.min_pvalue import compute_penalty
from drmcvx.utils.progress import show_progress
from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import make_generator

OPERATION_BUDGET = 1e8  # Multiplications in one Hessian of every permutation: about half a second in all.
MIN_PERMUTATIONS = 199
MAX_PERMUTATIONS = 1_999
MAX_ENUMERATED = 20_000
MAX_TABLE_ENTRIES = 2_000_000  # In one stack of tables.
TAIL_COUNT = 10
TIE_TOLERANCE = 1e-6  # Log p-values this close count as equal. It is well above the solver's error.
DEFAULT_SEED = 0


class PermutationPvalue(NamedTuple):
    """A log p-value, its Monte Carlo error (None if `permutation_count` is all of them), and its source."""

    log_pvalue: float
    standard_error: float | None
    permutation_count: int
    description: str


class _Design(NamedTuple):
    """All that the permutation distribution depends on. It is hashable, so that equal designs share one.

    Attributes
    ----------
    points : tuple of bytes
        For each degree, the float array (1, q(x)) at the distinct values.
    sample_counts : tuple of int
        For each degree, how many of the largest samples its increment uses.
    value_counts, sizes : tuple of int
        The margins of the table.
    """

    points: tuple[bytes, ...]
    sample_counts: tuple[int, ...]
    value_counts: tuple[int, ...]
    sizes: tuple[int, ...]

    def get_points(self, index: int) -> np.ndarray:
        return np.frombuffer(self.points[index]).reshape(-1, len(self.value_counts))

    @property
    def dfs(self) -> np.ndarray:
        """The degrees of freedom of each degree's statistic."""
        row_counts = [1, *(len(self.get_points(index)) for index in range(len(self.points)))]
        return np.cumsum(np.diff(row_counts) * (np.array(self.sample_counts) - 1))

    def compute_statistics(self, tables: np.ndarray) -> np.ndarray:
        """Return the statistic of each degree, with shape (tables, degrees)."""
        increments = []
        previous = np.zeros(len(tables))
        for index, sample_count in enumerate(self.sample_counts):
            included = tables[:, :sample_count]
            if index and sample_count < self.sample_counts[index - 1]:
                previous = compute_equality_statistics(self.get_points(index - 1), included)
            current = compute_equality_statistics(self.get_points(index), included)
            increments.append(current - previous)
            previous = current
        return np.maximum(np.cumsum(increments, axis=0).T, 0.0)


def count_affordable_permutations(sample_count: int, value_count: int, term_count: int) -> int:
    """Return how many permutations fit in `OPERATION_BUDGET`, for `value_count` distinct values."""
    return int(OPERATION_BUDGET / ((sample_count * (term_count + 1)) ** 2 * value_count))


def compute_log_pvalue_floor(sizes: np.ndarray) -> float:
    """Return the log probability that a permutation of untied values separates all the samples by location.

    No statistic exceeds that of such a permutation, so no p-value should be smaller.
    """
    return min(math.lgamma(len(sizes) + 1) - _count_log_permutations(sizes), 0.0)


def _count_log_permutations(sizes: np.ndarray) -> float:
    return float(special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum())


def compute_permutation_pvalue(model: Model, rng: Seed) -> PermutationPvalue:
    """Return the p-value of the DELR test that all the populations of `model` are equal."""
    design, table = _tabulate(model)
    sizes = np.array(design.sizes)
    term_count = len(design.get_points(-1)) - 1
    affordable_count = count_affordable_permutations(len(sizes), table.shape[1], term_count)
    observed = design.compute_statistics(table[None])

    max_enumerated = min(max(affordable_count, MIN_PERMUTATIONS), MAX_ENUMERATED)
    max_enumerated = min(max_enumerated, max(MAX_TABLE_ENTRIES // sizes.sum(), 1))
    if _count_log_permutations(sizes) <= math.log(max_enumerated):
        observed_score, scores = _score_statistics(design, observed, _enumerate_statistics(design))
        pvalue = np.mean(scores <= observed_score + TIE_TOLERANCE)
        return PermutationPvalue(math.log(pvalue), None, len(scores), "exact permutation")

    count = min(max(affordable_count // 100 * 100 - 1, MIN_PERMUTATIONS), MAX_PERMUTATIONS)
    seed = DEFAULT_SEED if rng is None else int(make_generator(rng).integers(2**63))
    statistics = np.vstack([observed, _draw_statistics(design, count, seed)])
    observed_score, scores = _score_statistics(design, observed, statistics)
    extreme_count = int(np.count_nonzero(scores <= observed_score + TIE_TOLERANCE))
    if extreme_count >= TAIL_COUNT:
        pvalue = extreme_count / len(scores)
        error = math.sqrt(pvalue * (1 - pvalue) / count)
        return PermutationPvalue(math.log(pvalue), error, count, "permutation")

    log_pvalue = max(_extrapolate_tail(observed_score, scores), _compute_log_floor(table))
    error = math.exp(log_pvalue) / math.sqrt(TAIL_COUNT)
    return PermutationPvalue(log_pvalue, error, count, "permutation, extrapolated in the tail")


def _compute_log_floor(table: np.ndarray) -> float:
    """Return a lower limit on the log p-value. With ties, the observed `table` can itself be probable."""
    sizes = table.sum(axis=1)
    log_table_count = special.gammaln(table.sum(axis=0) + 1).sum() - special.gammaln(table + 1).sum()
    return max(float(log_table_count) - _count_log_permutations(sizes), compute_log_pvalue_floor(sizes))


def _extrapolate_tail(observed_score: float, scores: np.ndarray) -> float:
    """Return the log p-value of an `observed_score` that is among the `TAIL_COUNT` smallest `scores`."""
    threshold = np.partition(scores, TAIL_COUNT - 1)[TAIL_COUNT - 1]
    log_probability = math.log(np.mean(scores <= threshold + TIE_TOLERANCE))
    slope = log_probability / threshold if threshold < log_probability else 1.0
    return float(log_probability + slope * (observed_score - threshold))


def _score_statistics(
    design: _Design, observed: np.ndarray, statistics: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the smallest penalised log p-value over the degrees, for `observed` and for `statistics`."""
    dfs = design.dfs
    divisors = np.maximum(statistics.mean(axis=0), TIE_TOLERANCE) / dfs
    log_penalties = np.log([compute_penalty(degree) for degree in range(1, len(dfs) + 1)])
    with np.errstate(divide="ignore"):
        scores = np.min(np.log(special.chdtrc(dfs, statistics / divisors)) + log_penalties, axis=1)
    observed_score = min(
        np.array(list(map(compute_chi_square_logsf, observed[0] / divisors, dfs, strict=True)))
        + log_penalties
    )
    return float(observed_score), scores


def _tabulate(model: Model) -> tuple[_Design, np.ndarray]:
    """Return the design of `model`, and its observed table."""
    samples = model.samples
    values, first_rows, value_indices = np.unique(
        samples.pooled, return_index=True, return_inverse=True, axis=0 if samples.dimension > 1 else None
    )
    table = np.zeros((len(samples), len(values)), dtype=np.int64)
    np.add.at(table, (get_sample_indices(samples), value_indices), get_row_counts(samples))
    table = table[np.argsort(-table.sum(axis=1), kind="stable")]

    sample_counts: tuple[int, ...] = (len(samples),)
    points = [model.likelihood.points[:, first_rows]]
    if model.basis.automatic:
        sample_counts = model.basis.sample_counts
        points = [make_points(model, values, index + 1) for index in range(len(sample_counts))]
    design = _Design(
        points=tuple(array.astype(float).tobytes() for array in points),
        sample_counts=sample_counts,
        value_counts=tuple(table.sum(axis=0).tolist()),
        sizes=tuple(table.sum(axis=1).tolist()),
    )
    return design, table


def make_points(model: Model, values: np.ndarray, degree: int) -> np.ndarray:
    """Return 1 and the automatic basis of this `degree` at `values`, made orthonormal."""
    assert model.basis.score is not None
    terms = build_basis(model.samples, AutomaticBasis(model.basis.score, degree)).rows(values)
    orthonormal = np.linalg.qr((terms - terms.mean(axis=1, keepdims=True)).T).Q.T
    return np.vstack([np.ones(len(values)), orthonormal * math.sqrt(len(values))])


@functools.lru_cache(maxsize=64)
def _enumerate_statistics(design: _Design) -> np.ndarray:
    """Return the statistics of every assignment of the observations to the samples."""
    value_count = len(design.value_counts)
    vacancies = np.array([design.sizes])
    tables = np.zeros((1, len(design.sizes), value_count), dtype=np.int16)
    for value_index in np.repeat(np.arange(value_count), design.value_counts):
        parents, sample_indices = np.nonzero(vacancies)
        vacancies = vacancies[parents]
        tables = tables[parents]
        vacancies[np.arange(len(parents)), sample_indices] -= 1
        tables[np.arange(len(parents)), sample_indices, value_index] += 1
    return design.compute_statistics(tables)


@functools.lru_cache(maxsize=64)
def _draw_statistics(design: _Design, count: int, seed: int) -> np.ndarray:
    """Return the statistics of `count` random permutations."""
    stacks = show_progress(
        _draw_tables(design, count, np.random.default_rng(seed)), "permutation", count, len
    )
    return np.vstack([design.compute_statistics(tables) for tables in stacks])


def _draw_tables(design: _Design, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield stacks of random tables with the margins of `design`, `count` in all."""
    sample_count = len(design.sizes)
    value_count = len(design.value_counts)
    cell_count = sample_count * value_count
    stack_size = max(MAX_TABLE_ENTRIES // cell_count // sample_count, 1)
    for start in range(0, count, stack_size):
        table_count = min(stack_size, count - start)
        if sum(design.sizes) <= cell_count * sample_count:
            labels = np.tile(np.repeat(np.arange(sample_count), design.sizes), (table_count, 1))
            value_indices = np.repeat(np.arange(value_count), design.value_counts)
            cells = rng.permuted(labels, axis=1) * value_count + value_indices
            yield count_indices_by_row(cells, cell_count).reshape(table_count, sample_count, value_count)
            continue
        # Large counts are allocated to each sample in turn, without expansion into observations.
        remaining = np.tile(design.value_counts, (table_count, 1))
        tables = np.empty((table_count, sample_count, value_count), dtype=np.int64)
        for index, size in enumerate(design.sizes):
            tables[:, index] = draw_hypergeometric(remaining, np.array([0]), np.array(size), rng)
            remaining -= tables[:, index]
        yield tables
