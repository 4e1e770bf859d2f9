import pytest

from drmcvx.solving.line_search import run_line_search


@pytest.mark.parametrize("kink", [1e-9, 1e-6, 0.3])
def test_line_search_increases_value(kink):
    """A steep increase up to `kink` and a slow decrease past it, as when a null lies far from the data."""
    length = run_line_search(lambda t: 1e3 if t < kink else -1.0, 1e3, shorten=True)
    assert 1e3 * min(length, kink) - max(length - kink, 0) > 0
