import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from drmcvx.language.convex.finite_differences import estimate_jacobian


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-12, 1e-9, 2.0**-14 * 2 / 3, 1e-6, 1e-3, 1]))
def test_estimate_jacobian_bounds_error_near_kink(seed, distance):
    rng = np.random.default_rng(seed)
    rows, x = rng.normal(size=(3, 3)), distance * rng.choice([-1.0, 1.0], 3)

    def function(y):
        return np.array([np.max(rows @ y) + np.exp(y).sum(), np.abs(y).sum()])

    jacobian, error_bound = estimate_jacobian(function, x, np.full(3, 1e-4), 4e-16 * function(x))
    exact = np.array([rows[np.argmax(rows @ x)] + np.exp(x), np.sign(x)])
    assert np.all(np.abs(jacobian - exact) <= 2 * error_bound) or error_bound.max() > 1e-2
    assert distance < 1e-3 or error_bound.max() < 1e-6
    assert distance or error_bound[1].min() > 1
