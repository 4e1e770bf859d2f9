"""The basis for data with zeros, or with values censored at a limit of detection.

Let s(x) be 1 for a fully observed value, and 0 for a zero or a censored value. The user's basis q is
replaced by

    (s(x) q(x), indicators of the classes of values),

where the indicators are those of `Censoring.indicators`. Each indicator has a beta of its own in each
population, so the mass of each class is free. The terms q describe the values that are observed, and are
never evaluated on the others: log(x) is allowed beside zeros.
"""

from collections.abc import Sequence

import numpy as np

from drmcvx.data.censoring import Censoring
from drmcvx.data.samples import Samples
from drmcvx.language.automatic_basis import AUTO, is_automatic, make_automatic_basis
from drmcvx.language.basis import Basis, make_basis
from drmcvx.language.normal_scores import NormalScore
from drmcvx.utils.type_aliases import BasisLike


class IndicatorBasis(Basis):
    """The user's basis, `inner`, followed by the indicators that the `censoring` needs.

    The indicators come last, so that ``beta[k, j]`` still belongs to term j of the user's basis.
    """

    def __init__(self, inner: Basis, censoring: Censoring) -> None:
        indicator_names = list(censoring.indicators(np.zeros(1)))  # The names are the same for any x.
        super().__init__([*inner.terms, *indicator_names], dimension=1)
        self.inner = inner
        self.censoring = censoring
        self.expressions = inner.expressions
        self.score = inner.score
        self.uses_score = inner.uses_score
        self.only_score = inner.only_score
        self.automatic = inner.automatic
        self.sample_counts = inner.sample_counts

    def __reduce__(self) -> tuple[object, ...]:
        return IndicatorBasis, (self.inner, self.censoring)

    def with_score(self, score: NormalScore | None) -> Basis:
        return IndicatorBasis(self.inner.with_score(score), self.censoring)

    def rows(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return a row for each term of s(x) q(x), and then a row for each indicator."""
        if out is None:
            out = np.empty((len(self), len(x)), dtype=x.dtype)
        term_count = len(self.inner)
        is_observed = self.censoring.is_observed(x)
        out[:term_count] = 0.0
        if is_observed.any():
            out[:term_count, is_observed] = self.inner.rows(x[is_observed])
        out[term_count:] = list(self.censoring.indicators(x).values())
        return out

    def check_unchanged(self) -> None:
        self.inner.check_unchanged()


def build_basis(samples: Samples, basis: BasisLike | Basis, sizes: Sequence[int] | None = None) -> Basis:
    """Return `basis` with the normal score and the indicators that `samples` give it.

    A `Basis` that has a score or indicators already keeps them, as the basis of a resample should. The degree
    of an automatic basis suits `sizes`, which by default are the samples' own.
    """
    sizes = sizes or samples.sizes
    censoring = samples.censoring
    if isinstance(basis, IndicatorBasis):
        censoring = basis.censoring
        basis = basis.inner
    if not censoring:
        return _build_basis_for_rows(samples, basis, slice(None), sizes)
    is_observed = censoring.is_observed(samples.pooled)
    return IndicatorBasis(_build_basis_for_rows(samples, basis, is_observed, sizes), censoring)


def _build_basis_for_rows(
    samples: Samples, specification: BasisLike | Basis, is_observed: slice | np.ndarray, sizes: Sequence[int]
) -> Basis:
    """Return the basis for the rows where `is_observed`. The other rows do not affect the score z."""
    x = samples.pooled[is_observed]
    weights = None if samples.weights is None else samples.weights[is_observed]
    if is_automatic(specification):
        # Use the pooled proportion of observed values for every sample, so that no label is used.
        observed_count = len(x) if samples.counts is None else samples.counts[is_observed].sum()
        observed_sizes = [size * observed_count / sum(samples.sizes) for size in sizes]
        return make_automatic_basis(
            x, weights, observed_sizes, len(samples.censoring.indicators(np.zeros(1)))
        )
    basis = make_basis(specification, x)
    if basis.uses_score and basis.score is None:
        return basis.with_score(NormalScore(x, weights))
    return basis


def get_declared_basis(basis: Basis) -> BasisLike | Basis:
    """Return `basis` as the user declared it, so that other data can give it their own score and degree."""
    if isinstance(basis, IndicatorBasis):
        basis = basis.inner
    return AUTO if basis.automatic else basis.with_score(None)
