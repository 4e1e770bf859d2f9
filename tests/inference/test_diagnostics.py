import numpy as np
import pytest

import drmcvx as drm


def has_note(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.parametrize("seed", range(5))
def test_dominant_observation_adds_heavy_tail_note(seed):
    rng = np.random.default_rng(seed)
    skewed = drm.DRM([rng.lognormal(size=10), rng.lognormal(size=200)], "x, x**2")
    tame = drm.DRM(list(rng.uniform(size=(2, 200))), "x, x**2")
    assert has_note(skewed.test(method="score", engine="newton"), "dominate the score")
    assert not has_note(tame.test(method="score", engine="newton"), "dominate the score")


def has_size_note(result):
    return "small-sample" in {note.kind for note in result.notes}


@pytest.mark.parametrize("basis", ["auto", "x, x**2"])
@pytest.mark.parametrize("design", ["cluster", "sampling_weights"])
def test_default_robust_test_has_no_size_note(basis, design):
    rng = np.random.default_rng(0)
    columns = {"cluster": np.arange(120) // 2, "sampling_weights": rng.uniform(1, 2, 120)}
    model = drm.DRM(list(rng.normal(size=(3, 40))), basis, **{design: np.split(columns[design], 3)})
    assert not has_size_note(model.test(engine="newton"))
    assert has_size_note(model.test(method="wald", engine="newton"))


@pytest.mark.parametrize(("size", "expected"), [(19, True), (20, False)])
@pytest.mark.parametrize("argument", ["null", "alternative"])
def test_linear_inequalities_have_size_note_below_20(size, expected, argument):
    model = drm.DRM(list(np.random.default_rng(0).normal(size=(4, size))), "x")
    result = model.test(**{argument: "0 <= beta[1] <= beta[2] <= beta[3]"})
    assert has_size_note(result) == expected
