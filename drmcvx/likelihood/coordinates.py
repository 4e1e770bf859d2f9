"""Working coordinates, in which the basis is centred and orthonormal over the pooled data, as weighted.

    z(x) = T' (q(x) - centre),    beta_k = T working_beta_k,    alpha_k = intercept_k - centre' beta_k

A working theta has one row (intercept, working beta) for each population after the baseline, and a *flat* one
concatenates those rows. The DEL takes the same values in any coordinates. But in these its Hessian is well
conditioned whatever the units of the data, and a solver's tolerance means the same in every direction.

The centre and T come from a QR factorisation of the basis over the data, which also shows whether a term is
constant, or collinear with the others.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from drmcvx.language.linear import ConstraintRows, RowEchelonForm
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list

if TYPE_CHECKING:
    from drmcvx.data.samples import Samples
    from drmcvx.language.basis import Basis

_BLOCK_ROWS = 8192  # Rows in a block that fits the CPU cache.
_COLLINEARITY_TOLERANCE = 1e-13  # A term with a smaller relative residual has under three digits left.
_MAX_TERM_MAGNITUDE = 1e140  # The square of a larger term, or its reciprocal, may overflow in a sum.
_MIN_DEPENDENCE_COEFFICIENT = 1e-6  # The error names no term with a smaller relative coefficient.
_MAX_ROWS_TO_COUNT = 100_000  # The error counts the distinct values in at most this many rows.
ILL_CONDITIONED = 1e5  # Above this error amplification, z(x) needs extended precision.


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map between the user's coordinates and the working ones.

    `error_amplification` is the factor by which cancellation in z(x) multiplies the roundoff error of q(x).
    """

    basis: Basis
    centre: np.ndarray
    transform: np.ndarray
    error_amplification: float

    def points(self, x: np.ndarray, precision: type = float) -> np.ndarray:
        """Return (1, z(x)), with shape (d + 1, n)."""
        points: np.ndarray = np.ones((len(self.basis) + 1, len(x)), dtype=precision)
        with np.errstate(all="ignore"):
            points[1:] = self.transform.T @ (self.basis.rows(x.astype(precision)) - self.centre[:, None])
        return points

    def to_user(self, theta: np.ndarray) -> np.ndarray:
        """Return a working theta, (m, d + 1, ...), in the paper's order: the alphas, and then the betas."""
        beta = np.einsum("ij,kj...->ki...", self.transform.astype(np.longdouble), theta[:, 1:])
        alpha = theta[:, 0] - np.einsum("i,ki...->k...", self.centre, beta)
        stacked_beta = beta.reshape(len(theta) * len(self.centre), *theta.shape[2:])
        return np.concatenate([alpha, stacked_beta]).astype(float)

    def to_working(self, theta: np.ndarray) -> np.ndarray:
        """Return the working theta, (m, d + 1, ...), of one in the paper's order. This inverts `to_user`."""
        d = len(self.centre)
        m = len(theta) // (d + 1)
        working = np.empty((m, d + 1, *theta.shape[1:]), dtype=np.longdouble)
        beta = theta[m:].reshape(m, d, *theta.shape[1:]).astype(np.longdouble)
        working[:, 0] = theta[:m] + np.einsum("i,ki...->k...", self.centre, beta)
        for j in reversed(range(d)):  # Back substitution: T is upper triangular.
            known_terms = np.einsum("i,ki...->k...", self.transform[j, j + 1 :], working[:, j + 2 :])
            working[:, j + 1] = (beta[:, j] - known_terms) / self.transform[j, j]
        return working.astype(float)


def compute_r_factor(matrix: np.ndarray) -> np.ndarray:
    """Return an upper triangular R with R'R = matrix' matrix, for each matrix of a batch."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def apply_weights(values: np.ndarray, weights: np.ndarray | None, rows: slice | np.ndarray) -> np.ndarray:
    """Return `values`, whose last axis runs over `rows` of the data, times their weights if they have any."""
    return values if weights is None else values * weights[rows]


def standardise(samples: Samples, basis: Basis) -> tuple[Coordinates, np.ndarray]:
    """Return the working coordinates of a data set, and its points (1, z(x_i)) with shape (d + 1, n)."""
    x = samples.pooled
    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(x), _BLOCK_ROWS)]
    points = np.empty((len(basis) + 1, len(x)))
    points[0] = 1.0
    # A callable sees the whole sample at once, as it may use the mean or the ranks. So does z.
    is_single_block = basis.expressions is None or basis.uses_score
    for block in [slice(None)] if is_single_block else blocks:
        basis.rows(x[block], out=points[1:, block])
    basis.check_finite(points[1:], x, samples.locate)

    r_factor = _factorize_second_moments(points, samples, blocks)
    magnitudes = np.hypot.reduce(r_factor, axis=0)  # The root mean square of each term.
    _check_magnitudes(magnitudes, basis)
    _check_rank(r_factor, magnitudes, basis, x)
    transform = np.triu(np.linalg.inv(r_factor[1:, 1:] / magnitudes[1:])) / magnitudes[1:, None]
    error_amplification = float(np.max(magnitudes[1:] @ np.abs(transform)))
    coordinates = Coordinates(basis, r_factor[0, 1:] / r_factor[0, 0], transform, error_amplification)

    if error_amplification > ILL_CONDITIONED:
        return coordinates, coordinates.points(x, np.longdouble).astype(float)
    for block in blocks:
        points[1:, block] = transform.T @ (points[1:, block] - coordinates.centre[:, None])
    return coordinates, points


def _factorize_second_moments(points: np.ndarray, samples: Samples, blocks: list[slice]) -> np.ndarray:
    """Return the upper triangular R, with no negative diagonal entry, whose R'R is the mean of Q_i Q_i'."""
    scales = None if samples.weights is None else np.sqrt(samples.weights)
    factors = [compute_r_factor(apply_weights(points[:, block], scales, block).T) for block in blocks]
    stacked_factor = compute_r_factor(np.vstack(factors)) if len(factors) > 1 else factors[0]
    r_factor = np.zeros((len(points), len(points)))
    r_factor[: len(stacked_factor)] = (
        stacked_factor  # It has fewer rows if there are fewer observations than terms.
    )
    signs = np.where(np.diag(r_factor) < 0, -1, 1)
    return r_factor * (signs[:, None] / np.sqrt(samples.totals.sum()))


def _check_magnitudes(magnitudes: np.ndarray, basis: Basis) -> None:
    is_in_range = (magnitudes > 1 / _MAX_TERM_MAGNITUDE) & (magnitudes < _MAX_TERM_MAGNITUDE)
    if not np.all(is_in_range | (magnitudes == 0)):
        raise DRMError(
            f"The basis {basis} is too large or too small on these data: its squares overflow or vanish.",
            remedy="Rescale the data.",
        )


def _check_rank(r_factor: np.ndarray, magnitudes: np.ndarray, basis: Basis, x: np.ndarray) -> None:
    """Raise a `DRMError` if a term is constant on the data, or a linear combination of earlier terms."""
    for j, term in enumerate(basis.terms, start=1):
        if np.hypot.reduce(r_factor[1:, j]) <= _COLLINEARITY_TOLERANCE * magnitudes[j]:
            raise DRMError(
                f"Basis term {term} is constant on these data, to rounding.",
                remedy="Remove it: alpha already supplies the constant.",
            )
        # The roundoff error scales with all the terms that cancel, which may be much larger than this one.
        coefficients = np.abs(
            np.linalg.solve(r_factor[:j, :j] / magnitudes[:j], r_factor[:j, j] / magnitudes[j])
        )
        if r_factor[j, j] <= _COLLINEARITY_TOLERANCE * magnitudes[j] * max(1.0, coefficients.max()):
            involved = np.flatnonzero(coefficients[1:] > _MIN_DEPENDENCE_COEFFICIENT * coefficients[1:].max())
            other_terms = format_list(basis.terms[i] for i in involved)
            cause = f"Basis term {term} is collinear with {other_terms} on these data."
            distinct_count = len(np.unique(x[:_MAX_ROWS_TO_COUNT], axis=0))
            if distinct_count <= len(basis):
                cause += f" They have only {distinct_count} distinct values."
            raise DRMError(cause, remedy="Remove it or, if the data lie far from zero, centre them.")


def map_rows_to_working_beta(matrix: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Convert rows that act on the stacked beta to rows that act on the stacked working beta."""
    return (matrix.reshape(-1, len(transform)) @ transform).reshape(matrix.shape)


def insert_intercept_columns(matrix: np.ndarray, d: int) -> np.ndarray:
    """Convert rows that act on the stacked working beta to rows that act on a flat working theta."""
    m = matrix.shape[1] // d
    padded = np.zeros((len(matrix), m, d + 1))
    padded[:, :, 1:] = matrix.reshape(len(matrix), m, d)
    return padded.reshape(len(matrix), m * (d + 1))


def map_rows_to_theta(matrix: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Convert rows that act on the stacked beta to rows that act on a flat working theta."""
    return insert_intercept_columns(map_rows_to_working_beta(matrix, transform), len(transform))


def reduce_to_echelon_form(rows: ConstraintRows, transform: np.ndarray) -> RowEchelonForm:
    """Return equalities in echelon form, pivoted on the largest terms in working coordinates."""
    term_weights = np.hypot.reduce(transform, axis=1)
    return RowEchelonForm(rows, np.tile(term_weights, rows.matrix.shape[1] // len(transform)))


def orthonormalize_equalities(rows: ConstraintRows, transform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return linear equalities on beta as orthonormal rows on the stacked working beta, with their rhs.

    The rows of T can be almost parallel, so this is Gram-Schmidt, applied twice, in extended precision.
    """
    if _is_orthogonal_vector_contrast(rows, len(transform)):
        return rows.matrix / np.linalg.norm(rows.matrix, axis=1, keepdims=True), rows.rhs
    echelon = reduce_to_echelon_form(rows, transform)
    # Each row is a constraint, with its right-hand side in the last column.
    augmented = np.column_stack(
        [map_rows_to_working_beta(echelon.matrix.astype(np.longdouble), transform), echelon.rhs]
    )
    for i, row in enumerate(augmented):
        for _ in range(2):
            nonzero = np.flatnonzero(row[:-1])
            overlap = augmented[:i, nonzero] @ row[nonzero]
            row -= overlap[overlap != 0] @ augmented[:i][overlap != 0]
        row /= np.hypot.reduce(row[:-1])
    return augmented[:, :-1].astype(float), augmented[:, -1].astype(float)


def _is_orthogonal_vector_contrast(rows: ConstraintRows, d: int) -> bool:
    """Return whether the rows set orthogonal sums and differences of whole beta vectors to zero.

    The usual nulls do: beta_a == beta_b, or beta == 0. Such rows apply to the working beta unchanged.
    """
    if not len(rows) or len(rows) % d or rows.rhs.any():
        return False
    contrasts = rows.matrix[::d, ::d]
    blocks = rows.matrix.reshape(len(contrasts), d, -1, d)
    if not np.array_equal(blocks, np.sign(contrasts)[:, None, :, None] * np.eye(d)[:, None]):
        return False
    return np.array_equal(contrasts @ contrasts.T != 0, np.eye(len(contrasts), dtype=bool))
