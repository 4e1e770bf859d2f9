"""Type aliases for the arguments of the public functions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import cvxpy as cp
    import sympy


class MatrixHypothesis(Protocol):
    """A `LinearHypothesis`."""

    A: np.ndarray
    c: np.ndarray


type Label = Hashable
"""The name of a population. It is never a position."""

type PerPopulation = ArrayLike | Sequence[ArrayLike] | Mapping[Any, ArrayLike]
"""An array or a number for each population: in a list, baseline first, or by label."""

type Numbers = Any
"""A float for a scalar argument, and an array for an array argument."""

type Seed = int | np.random.Generator | None
type BasisLike = str | sympy.Basic | Sequence[BasisLike] | Callable[[np.ndarray], ArrayLike]
type HypothesisLike = str | sympy.Basic | cp.Constraint | MatrixHypothesis | Sequence[HypothesisLike] | None
