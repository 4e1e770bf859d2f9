"""NumPy's eigenvalue and singular value decompositions, retried if they fail to converge.

They use LAPACK's divide-and-conquer drivers, which can fail to converge on a well-conditioned matrix with
repeated eigenvalues. The DEL's Hessian at zero is a Kronecker product, and has many. Permuting the rows gives
an equivalent problem with different roundoff errors, so each routine here retries with permuted rows.
"""

import contextlib
from collections.abc import Callable

import numpy as np

type Permutation = slice | np.ndarray

SPAN_TOLERANCE = 1e-6
"""A unit row with a shorter component outside the span of the others depends on them."""

MAX_PERMUTATIONS = 4
"""Failures are rare, so a few permutations suffice. They are seeded, so the result is reproducible."""


def _retry_with_permutations[T](decompose: Callable[[Permutation, Permutation], T], row_count: int) -> T:
    """Return the first ``decompose(order, inverse_order)`` that succeeds, starting with the identity."""
    identity = slice(None)
    with contextlib.suppress(np.linalg.LinAlgError):
        return decompose(identity, identity)
    *orders, last_order = (
        np.random.default_rng(seed).permutation(row_count) for seed in range(MAX_PERMUTATIONS)
    )
    for order in orders:
        with contextlib.suppress(np.linalg.LinAlgError):
            return decompose(order, np.argsort(order))
    return decompose(last_order, np.argsort(last_order))


def eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues and their vectors, for a symmetric matrix or a stack of them."""

    def decompose(order: Permutation, inverse_order: Permutation) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(matrix[..., order, :][..., order])
        return values, vectors[..., inverse_order, :]

    return _retry_with_permutations(decompose, matrix.shape[-1])


def svd(matrix: np.ndarray, *, full_matrices: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the left vectors, the descending singular values and the right vectors, as NumPy does."""

    def decompose(
        order: Permutation, inverse_order: Permutation
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, singular_values, right = np.linalg.svd(matrix[order], full_matrices=full_matrices)
        return left[inverse_order], singular_values, right

    return _retry_with_permutations(decompose, len(matrix))


def solve_least_squares(matrix: np.ndarray, rhs: np.ndarray, rcond: float | None) -> np.ndarray:
    """Return the minimum-norm x that minimises ``|matrix @ x - rhs|``.

    A singular value below `rcond` times the largest counts as zero.
    """

    def decompose(order: Permutation, inverse_order: Permutation) -> np.ndarray:
        solution, *_ = np.linalg.lstsq(matrix[order], rhs[order], rcond)
        return solution

    return _retry_with_permutations(decompose, len(matrix))


def compute_pseudo_inverse(matrix: np.ndarray, rcond: float) -> np.ndarray:
    """Return the Moore-Penrose inverse. A singular value below `rcond` times the largest counts as zero."""

    def decompose(order: Permutation, inverse_order: Permutation) -> np.ndarray:
        return np.linalg.pinv(matrix[order], rcond)[:, inverse_order]

    return _retry_with_permutations(decompose, len(matrix))


def find_row_span(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows with the span of `rows`, which are at most of unit length."""
    if not rows.size:
        return rows[:0]
    _, singular_values, right = svd(rows, full_matrices=False)
    return right[singular_values > SPAN_TOLERANCE]


def project_out(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the components of `rows` that are orthogonal to `others`."""
    basis = find_row_span(others)
    return np.asarray(rows - rows @ basis.T @ basis)
