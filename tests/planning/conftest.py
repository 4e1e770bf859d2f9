import pytest
from scipy import stats

from drmcvx import Design


@pytest.fixture(scope="session")
def gammas():
    """The design of the paper's Examples 1 and 2."""
    return Design(stats.gamma(2), "x, log(x)", [[-1, 1], [-2, 2]], [0.4, 0.3, 0.3])


@pytest.fixture(scope="session")
def normals():
    """The design of the paper's Example 3."""
    return Design(stats.norm(), "x, x**2", [[6, -1.5], [-0.25, 0.375]], [0.5, 0.25, 0.25])
