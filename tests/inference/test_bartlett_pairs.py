"""The closed form of Bartlett's excess for F[a] == F[b]."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drmcvx as drm
from drmcvx.inference import bartlett
from drmcvx.inference.bartlett_pairs import compute_pair_excess, find_equal_pair
from drmcvx.solving.conic.compression import Nodes, get_uncompressed_nodes


def test_table_factor_equals_williams_factor():
    """A saturated model leaves the third row out of the test, which is then the G-test of a 2 by 3 table."""
    counts = np.array([[9, 5, 3], [14, 8, 26], [2, 3, 12]])
    table = drm.DRM([[1, 2, 5]] * 3, "x, x**2", counts=list(counts)).pairwise(calibration="bartlett")
    for row in table.itertuples():
        pair = counts[[row.first, row.second]]
        n = pair.sum()
        williams = 1 + (n * np.sum(1 / pair.sum(axis=0)) - 1) * (n * np.sum(1 / pair.sum(axis=1)) - 1) / (
            12 * n
        )
        assert row.bartlett_factor == pytest.approx(williams, rel=1e-7)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["x, log(x)", "auto"]), st.permutations(range(4)))
def test_closed_form_matches_general_excess(seed, basis, order):
    rng = np.random.default_rng(seed)
    model = drm.DRM([rng.gamma(2 + k / 2, size=rng.integers(30, 120)) for k in range(4)], basis)
    free = model.fit(engine="newton")._record
    null_fit = model.fit(f"F[{order[0]}] == F[{order[1]}]", engine="newton")._record
    pair = find_equal_pair(model._analysis, null_fit.hypothesis)
    assert pair == tuple(sorted(order[:2]))
    expected = bartlett._compute_excess(free, null_fit, null_fit.hypothesis.df)
    assert compute_pair_excess(
        null_fit, pair, get_uncompressed_nodes(free.model.likelihood)
    ) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "null",
    [
        "beta[1] == 2 * beta[2]",
        "beta[1] == -beta[2]",
        "beta[1] == 0.1",
        "beta[1, 0] == 0; beta[2, 1] == 0",
        "F[0] == F[1] == F[2]",
        "beta[1] == 0; beta[2, 0] >= 0",
    ],
)
def test_other_nulls_are_not_detected_as_pairs(normal_model, null):
    assert find_equal_pair(normal_model._analysis, normal_model._constraints(null)) is None


def test_inaccurate_nodes_are_rejected(normal_model):
    null_fit = normal_model.fit("F[1] == F[2]")._record
    data = get_uncompressed_nodes(null_fit.model.likelihood)
    assert (
        compute_pair_excess(null_fit, (1, 2), Nodes(data.points[:, ::2], 2 * data.weights[::2], False))
        is None
    )
