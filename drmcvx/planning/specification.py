"""Parsing and validation of a study's labels, proportions, betas and sizes.

Each parser converts a user's argument to a canonical form, or raises `DRMError`. `name` is the name of the
argument, for the error message.
"""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from drmcvx.data.labels import check_labels, is_keyed, to_index_dict, to_label_dict
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list, truncate_text
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.validation import format_value

SIMULATE_COMMAND = make_dual_message("drmcvx.simulate", "drmcvx simulate")
"""The command that error messages recommend when no approximation applies."""

MAX_TOTAL_SIZE = 10**12
"""The limit on n. A request that needs more observations probably has an error in its units."""

_SIZE_DECIMALS = 9
SIZE_TOLERANCE = 10.0**-_SIZE_DECIMALS
"""A size n rho_k within this distance of an integer is rounded to it, so that 100 * 0.29 gives 29."""

PROPORTION_SUM_TOLERANCE = 1e-6
"""Fractions whose sum differs from 1 by more are probably an input error, so they are not rescaled."""


def parse_finite_array(value: object, name: str) -> np.ndarray:
    """Return `value` as a new array of finite floats."""
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError("they are complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DRMError(
            format_option(name)
            + f" must be real numbers, in rows of one length ({truncate_text(str(error))})."
        ) from None
    if not np.isfinite(array).all():
        raise DRMError(format_option(name) + f" must be finite numbers, not {format_value(value)}.")
    return array


def parse_total_size(n: object) -> int:
    """Return the total size `n` as an integer. A float such as 1e6 is accepted if its value is an integer."""
    if isinstance(n, numbers.Real) and 2 <= float(n) <= MAX_TOTAL_SIZE and float(n).is_integer():
        return int(float(n))
    raise DRMError(
        format_option("n")
        + f" is the total size: a whole number from 2 to {MAX_TOTAL_SIZE:.0e}, not {format_value(n)}."
    )


def parse_population_labels(labels: Any, proportions: object = None) -> tuple[Hashable, ...]:
    """Return the `labels` if given, or else the keys of `proportions`, or else 0 to m."""
    if labels is None and is_keyed(proportions):
        labels = to_label_dict(proportions)
    elif labels is None:
        labels = range(parse_finite_array(proportions, "proportions").size)
    if isinstance(labels, str) or not np.iterable(labels):
        raise DRMError(
            format_option("labels") + " must be a list with one label for each population, baseline first."
        )
    labels = tuple(label.item() if isinstance(label, np.number | np.str_) else label for label in labels)
    check_labels(labels)
    return labels


def parse_per_population(value: object, labels: Sequence[Hashable], name: str) -> np.ndarray:
    """Return one number for each population, from a list or a mapping by label."""
    if is_keyed(value):
        values_by_index = to_index_dict(value, labels, name)
        value = [values_by_index[k] for k in sorted(values_by_index)]
    array = parse_finite_array(value, name)
    if array.shape != (len(labels),):
        raise DRMError(
            format_option(name)
            + f" needs one number for each of the {len(labels)} populations: {format_list(labels)}."
        )
    return array


def parse_proportions(proportions: object, labels: Sequence[Hashable]) -> np.ndarray:
    """Return the rho_k, from fractions that sum to 1 or from integers in the requested ratio."""
    array = parse_per_population(proportions, labels, "proportions")
    if not (array > 0).all():
        raise DRMError("Every proportion must be positive.", remedy="Omit a population that is not sampled.")
    are_fractions = (array != np.round(array)).any()
    if are_fractions and abs(array.sum() - 1) > PROPORTION_SUM_TOLERANCE:
        raise DRMError(
            f"The proportions add to {array.sum():.7g}.",
            remedy="Make them add to 1, or give whole numbers in the requested ratio, such as 2, 1, 1.",
        )
    return array / array.sum()


def parse_beta_rows(
    value: object, labels: Sequence[Hashable], d: int, name: str, *, complete: bool = False
) -> np.ndarray:
    """Return a beta or a shift with shape (m + 1, d), from m rows or from a mapping by label.

    The first row, the baseline's, is zero. So is the row of a population that a mapping omits, unless the
    mapping must be `complete`.
    """
    if hasattr(value, "columns"):
        raise DRMError(
            f"{name} is a DataFrame, whose labels could be on either axis.",
            remedy="Give a mapping by label: dict(frame.iterrows()) if each row is a population, or "
            "dict(frame) if each column is.",
        )
    if is_keyed(value):
        return _parse_rows_by_label(value, labels, d, name, complete=complete)

    m = len(labels) - 1
    array = parse_finite_array(value, name)
    is_stacked = array.ndim <= 1 and array.size == m * d
    if array.shape != (m, d) and not is_stacked:
        raise DRMError(
            format_option(name)
            + f" has shape {array.shape} and needs {(m, d)}: one number for each basis term, "
            f"in a row for each population after the baseline ({format_list(labels[1:])})."
        )
    return np.vstack([np.zeros(d), array.reshape(m, d)])


def _parse_rows_by_label(
    mapping: object, labels: Sequence[Hashable], d: int, name: str, *, complete: bool
) -> np.ndarray:
    rows_by_index = to_index_dict(mapping, labels, name)
    rows = np.zeros((len(labels), d))
    for k, label in enumerate(labels):
        if k in rows_by_index:
            row = parse_finite_array(rows_by_index[k], name)
            if row.size != d:
                raise DRMError(
                    format_option(name)
                    + f" for population {label!r} needs {d} numbers, one for each basis term."
                )
            rows[k] = row.ravel()
        elif complete and k > 0:
            raise DRMError(
                format_option(name) + f" has no entry for population {label!r}.", remedy="Give one for each."
            )
    if rows[0].any():
        raise DRMError(
            format_option(name)
            + f" must be zero for the baseline, {labels[0]!r}, as every beta is measured from it.",
            remedy="Subtract that row from the other populations' rows, or choose another baseline.",
        )
    return rows


def apportion_sizes(n: int, proportions: np.ndarray, priority: np.ndarray | None = None) -> np.ndarray:
    """Split `n` into integer sizes of at least 1, each as close as possible to n rho_k.

    This is the largest remainder method. Every size is rounded down, and the remaining observations go to the
    samples with the largest remainders or, given `priority`, to those with the highest priority among the
    samples with a positive remainder.
    """
    if n < len(proportions):
        raise DRMError(f"A total of {n} is too few for {len(proportions)} populations.", remedy="Raise it.")
    exact_sizes = n * proportions
    sizes = np.maximum(np.floor(exact_sizes + SIZE_TOLERANCE), 1)
    remainders = np.round(exact_sizes - sizes, _SIZE_DECIMALS)
    scores = remainders if priority is None else np.where(remainders > 0, priority, -1.0)
    remaining_count = max(n - int(sizes.sum()), 0)
    descending_order = np.argsort(-scores, kind="stable")
    sizes[descending_order[:remaining_count]] += 1

    # The minimum size of 1 can make the sum exceed n. Decrement the sizes with the largest surplus.
    while sizes.sum() > n:
        surplus = np.where(sizes > 1, sizes - exact_sizes, -np.inf)
        sizes[np.argmax(surplus)] -= 1
    return sizes.astype(np.int64)


def parse_sample_sizes(sizes: object, labels: Sequence[Hashable], proportions: np.ndarray) -> list[int]:
    """Return the sizes n_k of samples to draw, from one for each population or from a total."""
    if isinstance(sizes, numbers.Real):
        sizes = apportion_sizes(parse_total_size(sizes), proportions)
    counts = parse_per_population(sizes, labels, "sizes").tolist()
    if sum(counts) > limits.DRAWN:
        raise DRMError(
            f"That is {sum(counts):.3g} observations to draw at once, and the limit is {limits.DRAWN:,}.",
            remedy="Use smaller sizes, or "
            + make_dual_message("Design.local_power", "drmcvx power")
            + ", which draws nothing.",
        )
    if not all(size >= 1 and size.is_integer() for size in counts):
        raise DRMError(
            format_option("sizes") + f" must be whole numbers, each at least 1, not {format_list(counts)}."
        )
    return [int(size) for size in counts]
