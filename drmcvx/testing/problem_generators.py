"""Seeded test problems for fitting functions, from easy to hard.

Each kind of problem has a function that draws samples of given sizes and returns basis terms that are defined
on them. `problems` cycles through the kinds, and draws the number of samples, their sizes and the basis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drmcvx.utils.type_aliases import Seed
from drmcvx.utils.validation import check_count, make_generator

POSITIVE_TERMS = ("x", "log(x)", "x**2", "sqrt(x)", "log(x)**2")
REAL_TERMS = ("x", "x**2", "sqrt(abs(x))", "x**3", "x**4")
VECTOR_TERMS = ("x1", "x2", "x3", "x1*x2", "x3**2")

LARGE_OFFSET_TERMS = POSITIVE_TERMS[:4]
"""Far from zero, these terms are almost collinear. A fifth would be collinear to within roundoff error."""

MIN_SAMPLE_SIZE = 10
MAX_SAMPLE_SIZE = 150
MAX_TERM_COUNT = 5

FEW_POPULATIONS_PROBABILITY = 0.6
"""The probability that a problem has 2 to 4 populations, as most studies do. The others have 5 to 12."""


@dataclass(frozen=True, eq=False)
class Problem:
    """One test problem: a data set and its basis.

    Attributes
    ----------
    kind : str
        What makes it hard, such as "heavy tails".
    samples : list of ndarray
        The samples, baseline first.
    basis : str
        The basis, as text.

    Examples
    --------
    >>> import drmcvx as drm
    >>> problem = next(problems())
    >>> drm.DRM(problem.samples, problem.basis).fit(engine="newton").separated
    False
    """

    kind: str
    samples: list[np.ndarray]
    basis: str


class _Dataset(NamedTuple):
    """Samples, and a list of terms of which a prefix becomes their basis."""

    samples: list[np.ndarray]
    terms: tuple[str, ...]


def _draw_normal(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    return _Dataset([rng.normal(rng.normal(0, 0.5), _draw_scale(rng), size) for size in sizes], REAL_TERMS)


def _draw_gamma(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    return _Dataset([rng.gamma(rng.uniform(2, 6), _draw_scale(rng), size) for size in sizes], POSITIVE_TERMS)


def _draw_vector(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    return _Dataset(
        [rng.normal(rng.normal(0, 0.7, 3), _draw_scale(rng), (size, 3)) for size in sizes], VECTOR_TERMS
    )


def _draw_tied(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    return _Dataset([1.0 + rng.poisson(rng.uniform(3, 9), size) for size in sizes], POSITIVE_TERMS)


def _draw_unbalanced(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    """Draw one large sample beside very small ones."""
    unbalanced_sizes = [MIN_SAMPLE_SIZE] * len(sizes)
    large_size = int(rng.integers(300, 1500))
    unbalanced_sizes[rng.integers(len(sizes))] = large_size
    return _draw_gamma(rng, unbalanced_sizes)


def _draw_extreme_units(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    """Draw samples that lie 20 standard deviations from zero, in a very large or very small unit."""
    unit = 10.0 ** rng.uniform(-6, 6)
    samples = [unit * rng.normal(20 + rng.normal(0, 0.5), _draw_scale(rng), size) for size in sizes]
    return _Dataset(samples, LARGE_OFFSET_TERMS)


def _draw_pole_at_zero(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    """Draw samples from around Gamma(0.2, 0.8), whose values reach down to 1e-15."""
    return _Dataset(
        [rng.gamma(0.2 * _draw_scale(rng), _draw_scale(rng) / 0.8, size) for size in sizes], POSITIVE_TERMS
    )


def _draw_heavy_tailed(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    """Draw samples from Student's, the lognormal or Pareto's family."""
    family = rng.integers(3)
    if family == 0:
        return _Dataset(
            [rng.normal() + rng.standard_t(rng.uniform(2, 4), size) for size in sizes], REAL_TERMS
        )
    if family == 1:
        return _Dataset(
            [rng.lognormal(rng.normal(), rng.uniform(1, 2), size) for size in sizes], POSITIVE_TERMS
        )
    return _Dataset([1 + rng.pareto(rng.uniform(1.2, 3), size) for size in sizes], POSITIVE_TERMS)


def _draw_nearly_separated(rng: np.random.Generator, sizes: list[int]) -> _Dataset:
    """Draw samples around three centres, a few standard deviations apart. Some draws separate outright."""
    spacing = rng.uniform(2.5, 5)
    samples = [rng.normal(30 + spacing * (k % 3), 1, size) for k, size in enumerate(sizes)]
    return _Dataset(samples, LARGE_OFFSET_TERMS)


def _draw_scale(rng: np.random.Generator) -> float:
    """Return a factor near 1, which makes the populations differ in spread."""
    return rng.uniform(0.7, 1.5)


GENERATORS_BY_KIND: dict[str, Callable[[np.random.Generator, list[int]], _Dataset]] = {
    "normal": _draw_normal,
    "gamma": _draw_gamma,
    "vector": _draw_vector,
    "ties": _draw_tied,
    "unbalanced": _draw_unbalanced,
    "units": _draw_extreme_units,
    "pole at zero": _draw_pole_at_zero,
    "heavy tails": _draw_heavy_tailed,
    "near separation": _draw_nearly_separated,
}


def problems(count: int = 45, *, rng: Seed = 0) -> Iterator[Problem]:
    """Yield fitting problems with 2 to 12 populations, 1 to 5 basis terms and samples of 10 or more.

    The nine kinds come in turn, and a larger `count` extends the same sequence.

    Parameters
    ----------
    count : int, default 45
        The number of problems.
    rng : int, Generator or None, default 0
        The seed.

    Yields
    ------
    Problem
        Each problem in turn.

    Examples
    --------
    >>> [problem.kind for problem in problems(4)]
    ['normal', 'gamma', 'vector', 'ties']
    """
    check_count("count", count)
    random_generator = make_generator(rng)
    kinds = list(GENERATORS_BY_KIND)
    for index in range(count):
        kind = kinds[index % len(kinds)]
        samples, terms = GENERATORS_BY_KIND[kind](random_generator, _draw_sizes(random_generator))
        distinct_count = len(np.unique(np.concatenate(samples), axis=0))
        # More would be collinear.
        d = min(int(random_generator.integers(1, MAX_TERM_COUNT + 1)), distinct_count - 1)
        yield Problem(kind, samples, ", ".join(terms[:d]))


def _draw_sizes(rng: np.random.Generator) -> list[int]:
    """Return the sizes of a random number of samples. They are uniform on a logarithmic scale."""
    has_few_populations = rng.random() < FEW_POPULATIONS_PROBABILITY
    population_count = rng.integers(2, 5) if has_few_populations else rng.integers(5, 13)
    ratio = MAX_SAMPLE_SIZE / MIN_SAMPLE_SIZE
    return np.round(MIN_SAMPLE_SIZE * ratio ** rng.random(population_count)).astype(int).tolist()
