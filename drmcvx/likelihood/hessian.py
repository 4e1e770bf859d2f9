"""The inverse of the DEL's negative Hessian H, and the Newton step that it gives.

Equality constraints confine a step to their null space. On that space the inverse is held as a square root
W, with W' H W = I and so H^-1 = W W'. Directions in which H is singular are left out of W.
"""

import numpy as np

from drmcvx.likelihood.dual import Likelihood, State
from drmcvx.utils.linear_algebra import eigh, svd

_MIN_EIGENVALUE_RATIO = 1e-9  # An eigenvalue of this size relative to the largest still has seven digits.
_MIN_SINGULAR_VALUE_RATIO = 1e-14  # A smaller singular value, relative to the largest, is roundoff error.
_UNDERFLOW_THRESHOLD = 1e-100  # The reciprocal of a smaller value may overflow when it is squared.


def compute_inverse_hessian_sqrt(likelihood: Likelihood, state: State, null_space: np.ndarray) -> np.ndarray:
    """Return W at `state`. Its columns are orthogonal, and lie in the span of `compute_null_space`."""
    eigenvalues, eigenvectors = eigh(null_space.T @ state.negative_hessian @ null_space)
    if not len(eigenvalues) or is_well_conditioned(eigenvalues):
        return null_space @ eigenvectors / np.sqrt(eigenvalues)
    # The small eigenvalues are lost to roundoff error. A square root of H keeps twice as many digits.
    _, singular_values, right_vectors = svd(likelihood.compute_hessian_sqrt(state.theta, null_space))
    is_nonzero = singular_values > max(_MIN_SINGULAR_VALUE_RATIO * singular_values[0], _UNDERFLOW_THRESHOLD)
    return null_space @ right_vectors[is_nonzero].T / singular_values[is_nonzero]


def is_well_conditioned(eigenvalues: np.ndarray) -> np.ndarray:
    """Return whether a matrix is safe to invert, from its ascending eigenvalues along the last axis."""
    threshold = np.maximum(_MIN_EIGENVALUE_RATIO * eigenvalues[..., -1], _UNDERFLOW_THRESHOLD)
    return eigenvalues[..., 0] > threshold


def has_full_rank(inverse_hessian_sqrt: np.ndarray, null_space: np.ndarray) -> bool:
    """Return whether H is nonsingular on `compute_null_space`, so that W has a column for each direction."""
    return inverse_hessian_sqrt.shape == null_space.shape


def compute_newton_step(gradient: np.ndarray, inverse_hessian_sqrt: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the Newton step s = H^-1 gradient, and the Newton decrement s' gradient."""
    whitened_gradient = inverse_hessian_sqrt.T @ gradient
    return inverse_hessian_sqrt @ whitened_gradient, float(whitened_gradient @ whitened_gradient)
