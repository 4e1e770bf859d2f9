"""The information matrix U of a planned study, and Lambda, its Schur complement for beta.

Population k has dF_k(x) = exp(alpha_k + beta_k' q(x)) dF_0(x), and contributes the proportion rho_k of the
observations. An observation drawn from the whole study has the distribution M = sum_k rho_k F_k, and one with
the value x came from population k with the probability P_k(x) = rho_k dF_k(x) / dM(x). With Q = (1, q),

    U = E_M [ kron(diag(P) - P P', Q Q') ],    for the populations k = 1, ..., m,

where kron is the Kronecker product. The paper writes this as an expectation under F_0, E_0 [kron(H, Q Q')],
with a matrix H for which H dF_0 = (diag(P) - P P') dM. U is also the limit of the DEL's negative Hessian per
observation, so it is computed by the routines that compute that Hessian for data (likelihood/measure.py).

The alphas are nuisance parameters: the null does not constrain them, but they must be estimated. The
information on beta is the Schur complement, where a indexes the alphas and b the betas:

    Lambda = U_bb - U_ba U_aa^-1 U_ab,

and the estimate of beta has the covariance Lambda^-1 / n. No inverse is needed to find it: if U = L L' is the
Cholesky factorisation, with the alphas first, then Lambda = L_bb L_bb'.

Expectations are computed as sums over the points of a `Grid`. For numerical stability, q is replaced by
uncorrelated terms z (see `Whitening`), whose coefficients are the working beta. Only `compute_matrix` and
`compute_beta_information` transform back to the user's basis.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from drmcvx.likelihood.measure import assemble_negative_hessian, compute_pair_moments, compute_point_products
from drmcvx.planning.baselines.grid import Grid, log_sum_exp
from drmcvx.planning.whitening import Whitening, make_overlap_error

MAX_CONDITION_NUMBER = 1e11
"""If the condition number of U is larger, a noncentrality has fewer than five correct digits."""

MIN_DIAGONAL_SCALE = 1e-100
"""If the square root of a diagonal entry of U is smaller, products of such entries may underflow."""


class InformationBlocks(NamedTuple):
    """U, partitioned in agreement with alpha and beta."""

    alpha_alpha: np.ndarray
    alpha_beta: np.ndarray
    beta_alpha: np.ndarray
    beta_beta: np.ndarray


class Information:
    """U and Lambda, for the populations on `grid` sampled in these `proportions`.

    A population with a proportion of zero is omitted, and `m` does not count it. U is homogeneous of degree 1
    in the proportions, which need not sum to 1: given sizes, it is the information in the whole study.

    Attributes
    ----------
    masses : ndarray, shape (m + 1, points)
        dF_k at each point of the grid.
    probabilities : ndarray, shape (m + 1, points)
        P_k at each point.
    sampled_beta_mask : ndarray of bool
        Marks the entries of the stacked beta that belong to populations with a positive proportion.
    """

    def __init__(self, grid: Grid, whitening: Whitening, proportions: np.ndarray) -> None:
        is_sampled = proportions > 0
        self.whitening = whitening
        self.m = int(is_sampled.sum()) - 1
        self.d = len(whitening.mean)
        self.sampled_beta_mask = np.repeat(is_sampled[1:], self.d)

        self._log_masses = grid.log_masses[is_sampled]
        log_joint = self._log_masses + np.log(proportions[is_sampled])[:, None]  # log(rho_k dF_k)
        log_mixture = log_sum_exp(log_joint, axis=0)[0]  # log dM
        self.probabilities = np.exp(log_joint - log_mixture)

        # U is the negative Hessian of the DEL, for data that are the grid's points with the weights dM.
        products = compute_point_products(whitening.features)
        moments = compute_pair_moments(self.probabilities, products, weights=np.exp(log_mixture))
        negative_hessian = assemble_negative_hessian(moments, self.m + 1, self.d + 1)
        # The entry [r, i, s, j] pairs term i of (1, z) in population r with term j in population s.
        self._blocks = negative_hessian.reshape(self.m, self.d + 1, self.m, self.d + 1)

    @property
    def masses(self) -> np.ndarray:
        return np.exp(self._log_masses)

    def compute_matrix(self) -> np.ndarray:
        """Return U for the user's basis, in the paper's order: all the alphas, then the betas."""
        to_user_basis = np.eye(self.d + 1)  # (1, q) = to_user_basis @ (1, z)
        to_user_basis[1:, 0] = self.whitening.mean
        to_user_basis[1:, 1:] = self.whitening.factor.T
        # The block B of each pair of populations becomes to_user_basis @ B @ to_user_basis.T.
        blocks = np.einsum("ai,risj,bj->rasb", to_user_basis, self._blocks, to_user_basis, optimize=True)
        matrix = self._flatten_blocks(blocks)
        return (matrix + matrix.T) / 2

    def compute_beta_information(self) -> np.ndarray:
        """Return Lambda for the user's basis, with shape (m d, m d)."""
        cholesky = np.kron(np.eye(self.m), self.whitening.factor.T) @ self.beta_cholesky
        return cholesky @ cholesky.T

    @property
    def beta_cholesky(self) -> np.ndarray:
        """The lower Cholesky factor L_bb of Lambda for the working beta: Lambda = L_bb L_bb'."""
        return self._cholesky[self.m :, self.m :]

    @cached_property
    def _cholesky(self) -> np.ndarray:
        """The Cholesky factor L of the whitened U. Raises if U is singular to working precision."""
        matrix = self._flatten_blocks(self._blocks)
        scale = np.sqrt(np.diag(matrix))
        if not (np.isfinite(scale) & (scale > MIN_DIAGONAL_SCALE)).all():
            raise make_overlap_error()
        eigenvalues = np.linalg.eigvalsh(matrix / np.outer(scale, scale))
        if eigenvalues.min() * MAX_CONDITION_NUMBER < eigenvalues.max():
            raise make_overlap_error()
        return np.linalg.cholesky(matrix)

    def compute_theta_transform(self) -> np.ndarray:
        """Return the matrix that maps y = L' theta to theta, with shape (m, d + 1, len(y)).

        Here theta is a change in the parameters, with a row (intercept, working beta) for each population. As
        theta' U theta = |y|^2, the norm of the standard coordinates y measures that change in standard errors
        of one observation.
        """
        inverse = linalg.solve_triangular(self._cholesky.T, np.eye(len(self._cholesky)))
        intercepts = inverse[: self.m].reshape(self.m, 1, -1)
        working_beta = inverse[self.m :].reshape(self.m, self.d, -1)
        return np.concatenate([intercepts, working_beta], axis=1)

    def compute_centred_scores(self, theta: np.ndarray) -> np.ndarray:
        """Return s_k(x) = (theta_k - sum_r P_r(x) theta_r)' (1, z(x)), with shape (m + 1, points).

        `theta` is a change in the parameters, with shape (m, d + 1), and theta_0 = 0. To first order it
        changes log P_k(x) by s_k(x), and theta' U theta = E_M sum_k P_k s_k^2.
        """
        with_baseline = np.vstack([np.zeros(self.d + 1), theta])
        scores = with_baseline @ self.whitening.features
        return scores - np.sum(self.probabilities * scores, axis=0)

    def _flatten_blocks(self, blocks: np.ndarray) -> np.ndarray:
        """Flatten blocks of shape (m, d + 1, m, d + 1) to a matrix with the m intercepts first."""
        size = self.m * (self.d + 1)
        indices = np.arange(size).reshape(self.m, self.d + 1)
        order = np.concatenate([indices[:, 0], indices[:, 1:].ravel()])
        return blocks.reshape(size, size)[np.ix_(order, order)]
