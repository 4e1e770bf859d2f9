"""Validation of the points, probabilities and options passed to the fitted distributions."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from drmcvx.data.labels import is_keyed, to_index_dict
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option, make_dual_message
from drmcvx.utils.type_aliases import Numbers
from drmcvx.utils.validation import is_finite_number, make_argument_error

_NUMERIC_KINDS = "biufO"
"""The dtypes that may hold real numbers: booleans, integers, floats and Python objects."""


class QuantileRequest(NamedTuple):
    """The requested quantiles: the population index and the probability of each."""

    owners: np.ndarray
    p: np.ndarray


def parse_real_array(value: object, name: str) -> np.ndarray:
    """Return the argument `name` as floats, in any shape. Infinities are accepted."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in _NUMERIC_KINDS or np.ma.is_masked(value):
            raise TypeError
        array = array.astype(float)
    except TypeError, ValueError, OverflowError:
        raise make_argument_error(name, "a real number or an array of them", value) from None
    if np.isnan(array).any():
        raise DRMError(format_option(name) + " has a missing value (NaN or None).", remedy="Remove it.")
    return array


def parse_probabilities(p: object, *, ends: bool) -> np.ndarray:
    """Return `p` as an array of probabilities. 0 and 1 are allowed only with `ends`."""
    array = parse_real_array(p, "p")
    if ends:
        requirement = "between 0 and 1"
        invalid_values = array[(array < 0) | (array > 1)]
    else:
        requirement = "strictly between 0 and 1"
        invalid_values = array[(array <= 0) | (array >= 1)]
    if len(invalid_values):
        raise DRMError(
            format_option("p") + f" must be {requirement}, not {invalid_values[0]:g}.",
            remedy="For the 5% quantile, write 0.05.",
        )
    return array


def shift_levels(p: np.ndarray, shift: float) -> np.ndarray:
    """Return the level that F must reach for F + `shift` to reach p."""
    if not is_finite_number(shift):
        raise make_argument_error("cdf_shift", "a number, such as -1 / (2 * n_k)", shift)
    level = p - float(shift)
    invalid_values = p[(level <= 0) | (level >= 1)]
    if shift and len(invalid_values):
        raise DRMError(
            "With "
            + format_option("cdf_shift", float(shift))
            + f", the CDF does not cross p = {invalid_values[0]:g}.",
            remedy="Use a smaller shift, so that p less the shift is between 0 and 1.",
        )
    return level


def broadcast_to_populations(value: Any, labels: Sequence[Hashable], name: str, default: Any) -> list[Any]:
    """Return a value for each population, from a scalar or a mapping whose missing keys get `default`."""
    if not is_keyed(value):
        return [value] * len(labels)
    values_by_index = to_index_dict(value, labels, name)
    return [values_by_index.get(k, default) for k in range(len(labels))]


def parse_quantile_request(p: object, labels: Sequence[Hashable]) -> QuantileRequest:
    """Return the quantiles that `p` asks for, population by population."""
    p_by_index = (
        to_index_dict(p, labels, "p") if isinstance(p, Mapping) else dict.fromkeys(range(len(labels)), p)
    )
    arrays = [np.atleast_1d(parse_probabilities(item, ends=False)) for item in p_by_index.values()]
    count = sum(item.size for item in arrays)
    if not count or any(item.ndim > 1 for item in arrays):
        raise DRMError("p must be a probability, a flat list of them, or a mapping from label to either.")
    if count > limits.QUANTILES:
        raise DRMError(
            f"That is {count:,} quantiles, and a joint covariance is limited to {limits.QUANTILES:,}.",
            remedy=make_dual_message(
                "Ask for fewer, or use quantile for the estimates alone.", "Ask for fewer."
            ),
        )
    population_indices = np.repeat(list(p_by_index), [len(item) for item in arrays])
    return QuantileRequest(population_indices, np.concatenate(arrays))


def unwrap_scalar(array: np.ndarray) -> Numbers:
    """Return a float if `array` is 0-dimensional, and otherwise the array."""
    return float(array) if array.ndim == 0 else array
