"""The automatic basis: z, z**2, ..., z**D, where z is the pooled normal score.

For normal, lognormal and similar populations that are not far apart, z and z**2 are nearly the right basis,
and the higher powers approximate the remainder. Each sample supports a degree that grows with its size. That
depends on the sizes and on the pooled values, but never on which sample a value is in. A basis that was
chosen for its fit to the groups would make a test of their equality reject too often.

The model has the degree that every sample supports. The test of equality goes on to the higher degrees, each
with the samples that support it.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy

from drmcvx.language.basis import SCORE, Basis
from drmcvx.language.normal_scores import NormalScore
from drmcvx.utils import limits
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.messages import format_option

AUTO = "auto"

MAX_DEGREE = 8
"""Higher powers of z are dominated by the few most extreme observations."""

MIN_EXPECTED_COUNT = 2.5
"""A sample that expects this many observations in a class of values has none there with probability 1/12.
An empty class can separate the samples."""


def is_automatic(specification: object) -> bool:
    """Return whether `specification` is the text "auto"."""
    return isinstance(specification, str) and specification.strip().lower() == AUTO


def get_degree(basis: Basis) -> int:
    """Return D for an automatic `basis`. Indicators for zeros and censored values have no expression."""
    return len(basis.expressions or ())


class AutomaticBasis(Basis):
    """The powers of `score`, from 1 to `degree`."""

    automatic = True

    def __init__(self, score: NormalScore, degree: int, sample_counts: tuple[int, ...] = ()) -> None:
        powers = [SCORE ** sympy.Integer(power) for power in range(1, degree + 1)]
        super().__init__(["z", *(f"z**{power}" for power in range(2, degree + 1))], 1, powers, score=score)
        self.sample_counts = sample_counts

    def __reduce__(self) -> tuple[object, ...]:
        return AutomaticBasis, (self.score, len(self), self.sample_counts)

    def rows(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return a row for each power. Multiplying is twenty times as fast as raising to a power."""
        assert self.score is not None
        if out is None:
            out = np.empty((len(self), len(x)), dtype=x.dtype)
        out[0] = self.score(x)
        for j in range(1, len(self)):
            np.multiply(out[j - 1], out[0], out=out[j])
        return out


def make_automatic_basis(
    x: np.ndarray, weights: np.ndarray | None, sizes: Sequence[float], indicator_count: int = 0
) -> AutomaticBasis:
    """Return the basis for the pooled values `x` of samples with these `sizes`, before any indicators."""
    if x.ndim > 1:
        names = ", ".join(f"x{j + 1}" for j in range(x.shape[1]))
        raise DRMError(
            f"The automatic basis needs one number for each observation, and these data have {x.shape[1]}.",
            remedy="Name a basis, such as "
            + format_option("basis", names)
            + ", or analyse one column at a time.",
        )
    score = NormalScore(x, weights)
    if len(score.values) == 1:
        raise DRMError(
            f"Every value that the basis would describe is {score.values[0]:g}, so there is nothing to fit.",
            remedy="Check the column of values, and any options for zeros or limits of detection.",
        )
    sample_counts = count_supporting_samples(score.masses, sizes, indicator_count)
    return AutomaticBasis(score, sample_counts.count(len(sizes)), sample_counts)


def count_supporting_samples(
    masses: np.ndarray, sizes: Sequence[float], indicator_count: int = 0
) -> tuple[int, ...]:
    """Return the number of samples that support each degree, from 1 up. They are always the largest ones.

    The degrees end where fewer than two samples are left, or where they would have too many parameters.

    >>> count_supporting_samples(np.ones(2_057), [1_000, 1_000, 50, 7])
    (4, 3, 3, 2, 2, 2)
    >>> count_supporting_samples(np.ones(51_000), [300] * 170)
    (170, 170, 170, 170)
    """
    degree_by_size = {size: compute_supported_degree(masses, size) for size in set(sizes)}
    sample_counts = [len(sizes)]
    for degree in range(2, MAX_DEGREE + 1):
        sample_count = sum(degree_by_size[size] >= degree for size in sizes)
        parameter_count = (sample_count - 1) * (1 + degree + indicator_count)
        if not 0 < parameter_count <= limits.PARAMETERS:
            break
        sample_counts.append(sample_count)
    return tuple(sample_counts)


def compute_supported_degree(masses: np.ndarray, size: float) -> int:
    """Return the degree D that a sample of this `size` supports. `masses` are those of the pooled values.

    D is the fourth root of the size, rounded up, and at most 8. It is also less than
    the number of distinct values, where values too rare to be fitted apart count as one.

    >>> [compute_supported_degree(np.ones(10_000), size) for size in (5, 10, 50, 100, 1_000, 5_000)]
    [1, 2, 3, 4, 6, 8]
    >>> compute_supported_degree(np.array([700, 250, 48, 2]), 200)
    2
    """
    size_limit = min(math.ceil(size**0.25), MAX_DEGREE)
    min_mass = masses.sum() * MIN_EXPECTED_COUNT / size
    class_limit = _count_classes(masses, min_mass, max_count=size_limit + 1) - 1
    return max(class_limit, 1)


def _count_classes(masses: np.ndarray, min_mass: float, max_count: int) -> int:
    """Count the runs of adjacent values with mass at least `min_mass`, up to `max_count`."""
    cumulative = np.cumsum(masses)
    consumed_mass = 0.0
    for count in range(max_count):
        end = np.searchsorted(cumulative, consumed_mass + min_mass)
        if end == len(cumulative):
            return count
        consumed_mass = cumulative[end]
    return max_count
