import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import drmcvx as drm


@given(st.lists(st.integers(1, 30), min_size=6, max_size=6))
def test_contingency_table_matches_williams_correction(cells):
    table = np.reshape(cells, (2, 3))
    n, rows, columns = table.sum(), table.sum(axis=1), table.sum(axis=0)
    williams = 1 + (n * np.sum(1 / rows) - 1) * (n * np.sum(1 / columns) - 1) / (6 * n * 2)
    result = drm.DRM([[0, 1, 2]] * 2, "x, x**2", counts=table).test(calibration="bartlett", engine="newton")
    assert result.bartlett_factor == pytest.approx(williams)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic / williams, 2))


def test_reference_studies(reference_dir, studies):
    for case in studies["bartlett"]:
        frame = pd.read_csv(reference_dir / "data" / case["file"])
        model = drm.DRM.from_frame(frame, case["value"], case["group"], case["basis"])
        result = model.test(case["null"], calibration="bartlett")
        assert result.statistic == pytest.approx(case["statistic"], abs=1e-6)
        assert result.bartlett_factor == pytest.approx(case["factor"], abs=1e-5)


def test_small_sample_note_suggests_bartlett(normals):
    model = drm.DRM([sample[:12] for sample in normals], "x")
    assert "bartlett" in model.test(calibration="asymptotic").notes[-1]
    assert not model.test(calibration="bartlett").notes


@pytest.mark.parametrize(
    ("null", "options", "message"),
    [
        ("beta[1, 0] >= 0", {}, "linear equalities"),
        ("beta[1, 0] * beta[2, 0] == 1", {}, "linear equalities"),
        (None, {"alternative": "beta[1, 0] >= 0"}, "linear equalities"),
        (None, {"method": "wald"}, "DELR"),
    ],
)
def test_unsupported_tests_raise(normal_model, null, options, message):
    with pytest.raises(drm.DRMError, match=message):
        normal_model.test(null, calibration="bartlett", **options)


def compute_reference_excess(z, probabilities, directions):
    """Return e from the cumulants of the scores along `directions`, with no use of their structure."""
    k = probabilities.shape[1]
    scores = np.einsum("irs,ia->irsa", np.eye(k) - probabilities[:, None], z)[:, :, 1:]
    scores = scores.reshape(len(z), k, -1) @ directions
    information = np.einsum("ir,ira,irb->ab", probabilities, scores, scores)
    v = scores @ np.linalg.inv(np.linalg.cholesky(information)).T
    third = np.einsum("ir,ira,irb,irc->abc", probabilities, v, v, v, optimize=True)
    second = np.einsum("ir,ira,irb->iab", probabilities, v, v)
    fourth = np.sum(probabilities * np.sum(v**2, axis=2) ** 2)
    fourth -= np.sum(np.einsum("iaa->i", second) ** 2) + 2 * np.sum(second**2)
    return (3 * np.sum(np.einsum("aac->c", third) ** 2) + 2 * np.sum(third**2) - 3 * fourth) / 12


@pytest.mark.parametrize("size", [20, 200])  # The rows themselves, and nodes in their place.
@pytest.mark.parametrize(
    "rows", [np.eye(9), np.eye(9)[:3], np.eye(9)[:3] - np.eye(9)[3:6], np.eye(9)[[0, 4, 5]] + np.eye(9)[8]]
)
def test_optimized_paths_match_reference_excess(size, rows):
    rng = np.random.default_rng(0)
    samples = [rng.gamma(2 + k / 2, size=size + 10 * k) for k in range(4)]
    result = drm.DRM(samples, "z, z**2, z**3").test(
        drm.LinearHypothesis(rows), calibration="bartlett", engine="newton"
    )
    pooled = np.concatenate(samples)
    z = np.vander(stats.norm.ppf((stats.rankdata(pooled) - 0.5) / len(pooled)), 4, increasing=True)
    theta = np.array([[result.null_fit.alpha[k], *result.null_fit.beta[k]] for k in range(4)])
    probabilities = special.softmax(z @ theta.T + np.log(result.sizes), axis=1)
    null_space = linalg.null_space(np.insert(rows, [0, 3, 6], 0, axis=1))
    excess = compute_reference_excess(z, probabilities, np.eye(12)) - compute_reference_excess(
        z, probabilities, null_space
    )
    assert result.bartlett_factor == pytest.approx(1 + excess / len(rows), abs=1e-7)
