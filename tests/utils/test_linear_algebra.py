import numpy as np
import oracles
import pytest

import drmcvx as drm
from drmcvx.testing import problems
from drmcvx.utils import linear_algebra

MATRIX = np.random.default_rng(0).normal(size=(7, 4))


@pytest.fixture(params=[0, 1, 4])
def failures(request, monkeypatch):
    """Each NumPy routine fails this many times before it works."""

    def flaky(routine):
        left = [request.param]

        def call(*args, **options):
            left[0] -= 1
            if left[0] >= 0:
                raise np.linalg.LinAlgError("did not converge")
            return routine(*args, **options)

        return call

    for name in ("eigh", "svd", "lstsq", "pinv"):
        monkeypatch.setattr(np.linalg, name, flaky(getattr(np.linalg, name)))


@pytest.mark.usefixtures("failures")
def test_factors_reconstruct_matrix():
    stack = np.array([MATRIX.T @ MATRIX, np.diag([4.0, 3, 2, 1])])
    values, vectors = linear_algebra.eigh(stack)
    assert (vectors * values[:, None]) @ vectors.swapaxes(1, 2) == pytest.approx(stack)
    assert values[1] == pytest.approx([1, 2, 3, 4])
    left, singular, right = linear_algebra.svd(MATRIX, full_matrices=False)
    assert (left * singular) @ right == pytest.approx(MATRIX)


@pytest.mark.usefixtures("failures")
def test_least_squares_solves_the_normal_equations():
    inverse, rhs = np.linalg.solve(MATRIX.T @ MATRIX, MATRIX.T), np.arange(7.0)
    assert linear_algebra.compute_pseudo_inverse(MATRIX, 1e-12) == pytest.approx(inverse)
    assert linear_algebra.solve_least_squares(MATRIX, rhs, 1e-12) == pytest.approx(inverse @ rhs)


def test_hessian_with_repeated_eigenvalues():
    """With some builds of OpenBLAS, `numpy.linalg.eigh` does not converge on this problem's start."""
    *_, problem = problems(3408)
    samples = problem.samples
    fit = drm.DRM(samples, problem.basis).fit("F[0] == F[1]", engine="newton")
    merged = [np.concatenate(samples[:2]), *samples[2:]]

    def q(x):
        columns = np.column_stack([x, np.log(x), x**2, np.sqrt(x)])
        return np.linalg.qr((columns - columns.mean(axis=0)) / columns.std(axis=0))[0] * np.sqrt(len(x))

    assert fit.loglik == pytest.approx(oracles.slsqp(merged, q=q), abs=1e-6)
