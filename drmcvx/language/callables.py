"""A basis given as a Python function, checked at every call to be deterministic.

Resampling and planning call the function long after a model is built. If it is random, or reads a variable
that has changed, they would silently use a different basis from the fit. Its values at a few probe
observations are therefore stored, and are recomputed and compared before each call.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from drmcvx.utils.exceptions import DRMError

MAX_PROBE_COUNT = 200
"""This many observations are enough to detect a change, and are cheap to evaluate at every call."""

REPRODUCIBILITY_TOLERANCE = 1e-12
"""The allowed change, relative to a term's largest value. Two machines can differ by this much."""


class BasisFunction:
    """The user's `function`, which takes observations like `x` to an array of shape (n, `width`)."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> None:
        self._function = function
        values = _evaluate(function, x)
        self.column_count = values.shape[1]

        stride = math.ceil(len(x) / MAX_PROBE_COUNT)
        self._probe_x = x[::stride].copy()
        try:
            self._probe_values = _evaluate(function, self._probe_x).copy()
        except DRMError:  # The function may work only on the whole of x.
            self._probe_x = x
            self._probe_values = values.copy()

    def check_unchanged(self) -> None:
        """Raise an error if the function's values at the probe observations have changed."""
        values = _evaluate(self._function, self._probe_x)
        if not _is_close(values, self._probe_values):
            raise DRMError(
                "The basis function now gives other values for the same observations. It is random, or reads "
                "a variable that has changed.",
                remedy="Bind such a variable, as in lambda x, p=p: x**p.",
            )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.check_unchanged()
        values = _evaluate(self._function, x)
        if values.shape[1] != self.column_count:
            raise DRMError(
                f"The basis function returned {self.column_count} columns, then {values.shape[1]}.",
                remedy="Make it return the same number of columns for any data.",
            )
        return values


def _is_close(new: np.ndarray, old: np.ndarray) -> bool:
    """Compare two (n, d) arrays, with a tolerance for each column that follows its largest finite value."""
    if new.shape != old.shape:
        return False
    if np.array_equal(new, old):  # This is the usual case, and is much quicker to test.
        return True
    column_maxima = np.where(np.isfinite(old), np.abs(old), 0).max(axis=0)
    tolerances = REPRODUCIBILITY_TOLERANCE * column_maxima
    return bool(np.isclose(new, old, rtol=0, atol=tolerances, equal_nan=True).all())


def _evaluate(function: Callable[[np.ndarray], ArrayLike], x: np.ndarray) -> np.ndarray:
    """Return ``function(x)`` as an (n, d) array of floats. Any exception is converted to a `DRMError`."""
    try:
        x_copy = np.array(x, dtype=float)  # The function may write to its input.
        with np.errstate(all="ignore"):
            values = np.asarray(function(x_copy))
        if np.iscomplexobj(values):
            raise TypeError("it returned complex numbers")
        values = values.astype(float, copy=False)
    except Exception as error:
        raise DRMError(f"The basis function failed on an array of shape {x.shape}: {error}") from error
    if values.ndim not in (1, 2) or len(values) != len(x):
        raise DRMError(
            f"The basis function returned shape {values.shape} for {len(x)} observations.",
            remedy="It must return shape (n, d), as np.column_stack does.",
        )
    return values[:, None] if values.ndim == 1 else values
