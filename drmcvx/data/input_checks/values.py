"""Checks on the values alone, which apply to arrays as well as tables: missing codes and copied rows."""

import math
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from drmcvx.data.cell_text import fold_text, format_option_and_flag, quote_cell
from drmcvx.data.check_policy import CheckKind, CheckPolicy
from drmcvx.utils.formatting import format_count, format_list
from drmcvx.utils.messages import join_messages, make_dual_message
from drmcvx.utils.notes import Note

# 9, 99, 999.9, 998, 8888 and similar with either sign, and -1 to -9.
_CODE_DIGITS = re.compile(r"-?(?:9+[678]?|6{3,}|7{2,}|8{2,})(?:\.9+)?|-[1-9]")
_CODE_LABEL = re.compile(
    r"refus|declin|missing|unknown|inapplicable|skip|n[o'\u2019]t (?:know|appl|ask|answer|avail|stated|meas)"
    r"|no (?:answer|response|data)|^(?:n/?a|n\.a\.|dk|nan|null)$"
)
MIN_UNREPEATED_CODE = 999  # A code of this magnitude is rejected even if it occurs once.
MIN_SIGN_ONLY_CODE = 99  # A negative code of this magnitude, among non-negative values, needs no gap.

MIN_COPY_Z_SCORE = 4  # Every multiplicity is tested, so the threshold is strict.
MIN_COPIED_CELLS = 20  # This many multiplicities share a divisor by chance with probability 1e-6.
MAX_SORTED_VALUES = 20_000  # Of a larger sample, only a window about the median is sorted.
PILOT_SIZE = 2_000  # Values from which that window is chosen.


def check_array_orientation(data: object, checks: CheckPolicy) -> None:
    """Reject a matrix with more rows than columns, since each row would be read as a population."""
    if isinstance(data, np.ndarray) and data.ndim == 2 and len(data) > data.shape[1]:
        checks.reject(
            CheckKind.ARRAY_ORIENTATION,
            f"An array of shape {data.shape} would be read as {len(data)} populations, one per row.",
            "If each column is a population, pass array.T.",
        )


class _Split(NamedTuple):
    """Distinct values, split into candidate `codes` at one extreme and the sorted `remainder`."""

    codes: np.ndarray
    remainder: np.ndarray

    @property
    def gap(self) -> float:
        return float(max(self.codes.min() - self.remainder[-1], self.remainder[0] - self.codes.max()))

    @property
    def median_step(self) -> float:
        return float(np.median(np.diff(self.remainder)))

    @property
    def has_opposite_sign(self) -> bool:
        return bool(self.codes.max() < 0 <= self.remainder[0])


def _split_extremes(distinct: np.ndarray, is_candidate: Callable[[float], bool]) -> Iterator[_Split]:
    """Yield each split of candidates from an end of the sorted `distinct` that leaves two or more values."""
    for ordered in (distinct, distinct[::-1]):
        for count in range(1, len(distinct) - 1):
            if not is_candidate(ordered[count - 1]):
                break
            yield _Split(ordered[:count], np.sort(ordered[count:]))


def _has_code_digits(value: float) -> bool:
    return bool(_CODE_DIGITS.fullmatch(f"{value:.15g}"))


@np.errstate(over="ignore")
def check_missing_codes(
    values: np.ndarray,
    subject: str | None,
    locate_row: Callable[[int], str],
    *,
    exempt: Collection[Hashable],
    checks: CheckPolicy,
) -> None:
    """Reject a value such as -999 that lies far from the other `values`. NaN and `exempt` are ignored.

    `subject` names the column. It is None for arrays, which have no option `missing`.
    """

    def is_candidate(value: float) -> bool:
        return _has_code_digits(value) and value not in exempt

    extremes = (np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))
    if not any(map(is_candidate, extremes)):
        return
    codes: set[float] = set()
    for split in _split_extremes(np.unique(values[~np.isnan(values)]), is_candidate):
        is_far = split.gap >= np.ptp(split.remainder) and split.gap > 2 * split.median_step
        if split.has_opposite_sign:
            is_far |= -split.codes.max() >= MIN_SIGN_ONLY_CODE or split.gap > 5 * split.median_step
        is_repeated = any(np.count_nonzero(values == code) > 1 for code in split.codes)
        if is_far and (is_repeated or np.abs(split.codes).max() >= MIN_UNREPEATED_CODE):
            codes.update(split.codes.tolist())
    if codes:
        is_code = np.isin(values, list(codes))
        texts = [f"{code:.15g}" for code in sorted(codes)]
        checks.reject(
            CheckKind.MISSING_CODE,
            f"{subject or 'The input'} has {' or '.join(texts)} "
            f"in {format_count(int(is_code.sum()), 'row')}, "
            f"first at {locate_row(int(is_code.argmax()))}. That is far from the other values, and looks "
            "like a code for a missing value.",
            _format_missing_remedy(texts) if subject else "Remove those values.",
        )


def check_labelled_codes(
    values: np.ndarray, value_labels: Mapping[Hashable, str], subject: str, checks: CheckPolicy
) -> list[Note]:
    """Reject a code labelled "Refused" or similar, or apart from the other `values`. Note any other label."""
    distinct = np.unique(values[np.isfinite(values)])
    labelled = [code for code in distinct.tolist() if code in value_labels]
    if not labelled:
        return []
    codes = {code for code in labelled if _CODE_LABEL.search(fold_text(value_labels[code]))}
    codes |= {code for code in labelled if abs(code) >= MIN_UNREPEATED_CODE and _has_code_digits(code)}
    if distinct[0] != -distinct[-1]:  # A symmetric scale, such as -2 to 2, has labelled extremes.
        for split in _split_extremes(distinct, value_labels.__contains__):
            if split.has_opposite_sign or split.gap > max(
                2 * split.median_step, np.ptp(split.remainder) / 10
            ):
                codes.update(split.codes.tolist())

    def format_codes(selected: list[float]) -> str:
        return format_list((f"{code:.15g} {quote_cell(value_labels[code])}" for code in selected), 6)

    if codes:
        checks.reject(
            CheckKind.MISSING_CODE,
            f"{subject} has labelled codes that do not look like measurements, in "
            f"{format_count(int(np.isin(values, list(codes)).sum()), 'row')}: {format_codes(sorted(codes))}.",
            _format_missing_remedy([f"{code:.15g}" for code in sorted(codes)]),
        )
    cause = f"{subject} has value labels, and its codes are used as numbers: {format_codes(labelled)}."
    return [Note("value-labels", cause)]


def _format_missing_remedy(codes: list[str]) -> str:
    flags = join_messages(f"--missing {code}" for code in codes)
    return "To drop those rows, give " + make_dual_message(f"missing={codes}", flags, "--missing") + "."


def check_copied_rows(samples: Sequence[np.ndarray], checks: CheckPolicy, *, across_samples: bool) -> None:
    """Reject `samples`, each of shape (n, dimension), that repeat observations within or `across_samples`.

    Ties alone prove nothing. Let f_k be the number of values that occur k times in a sample. In independent
    data each possible value has an approximately Poisson count, so by the Cauchy-Schwarz inequality

        E f_k <= sqrt((k + 1) / k * E f_(k-1) * E f_(k+1))

    for any distribution. Copies violate this bound. Among discrete values, where ties are the rule, they
    instead give all the multiplicities a common divisor.
    """
    windows = _select_median_windows(samples)
    distinct, pooled_multiplicities = np.unique(np.concatenate(windows), return_counts=True)
    if len(distinct) < 2 or pooled_multiplicities.max() == 1:
        return
    within_samples = np.concatenate([np.unique(window, return_counts=True)[1] for window in windows])
    is_discrete = _is_discrete(distinct)
    for multiplicities in (pooled_multiplicities, within_samples) if across_samples else (within_samples,):
        copy_count = 1 if is_discrete else _find_excess_multiplicity(multiplicities)
        if copy_count == 1 and len(multiplicities) >= MIN_COPIED_CELLS and np.ptp(multiplicities):
            copy_count = int(np.gcd.reduce(multiplicities))
        if copy_count > 1:
            checks.reject(
                CheckKind.COPIED_ROWS,
                f"Of the distinct values, {np.mean(multiplicities % copy_count == 0):.0%} occur "
                f"{'twice' if copy_count == 2 else f'{copy_count} times'} or a multiple of that, which is "
                "far beyond chance. Duplicate rows are not independent, and make the p-values wrong.",
                "Keep one row for each observation, or identify the rows that belong together with "
                + format_option_and_flag("cluster")
                + ".",
            )


def _find_excess_multiplicity(multiplicities: np.ndarray) -> int:
    """Return a k whose f_k exceeds the bound, or 1 if there is none."""
    f = np.append(np.bincount(multiplicities), 0)
    for k in np.flatnonzero(f).tolist():
        # Data expanded from frequencies of 1 to k have no f_(k+1), but have f_(k-1) as large as f_k.
        if k == 2 or (k > 2 and f[k] > 2 * f[k - 1]):
            bound = math.sqrt((k + 1) / k * (f[k - 1] + 1) * (f[k + 1] + 1))
            if 2 * (math.sqrt(f[k]) - math.sqrt(bound)) > MIN_COPY_Z_SCORE:  # sqrt(Poisson) has variance 1/4.
                return k
    return 1


@np.errstate(all="ignore")
def _select_median_windows(samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return one number per observation. Large data are cut by value, which keeps copies together."""
    dimension = samples[0].shape[1]
    # A generic linear combination is equal for two vectors only if they are copies.
    coefficients = np.sqrt(np.pi + np.arange(dimension))
    keys = [sample[:, 0] if dimension == 1 else (sample * coefficients).sum(axis=1) for sample in samples]
    size = sum(map(len, keys))
    if size <= MAX_SORTED_VALUES:
        return [key[np.isfinite(key)] for key in keys]
    pilot = np.concatenate([key[:: size // PILOT_SIZE] for key in keys])
    half_width = MAX_SORTED_VALUES / size / 2
    low, high = np.quantile(pilot, [0.5 - half_width, 0.5 + half_width], method="nearest")
    return [key[(low <= key) & (key <= high)] for key in keys]


def _is_discrete(distinct: np.ndarray) -> bool:
    """Return whether the values are equally spaced, or are integers that fill a fifth of their range."""
    steps = np.diff(distinct / 2)  # Halved to prevent overflow.
    is_dense = (distinct == distinct.round()).all() and steps.sum() < 2.5 * len(distinct)
    return bool(is_dense or np.allclose(steps, steps[0], atol=0))
