"""A label is never taken for a position, in whatever container it comes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import mnlogit
from scipy import stats

import drmcvx as drm


def test_a_series_of_samples(normals):
    merged = [np.concatenate(normals[:2]), normals[2]]
    result = drm.DRM(pd.Series(list(normals), index=[1, 2, 3]), "normal").test("F[1] == F[2]")
    assert result.labels == (1, 2, 3)
    assert result.statistic == pytest.approx(2 * (mnlogit(normals)[1] - mnlogit(merged)[1]))
    with pytest.raises(drm.DRMError, match="both written '1'"):
        drm.DRM(pd.Series(list(normals), index=[1, 2, 1]), "x")
    with pytest.raises(drm.DRMError, match="single sample"):
        drm.DRM(pd.Series(normals[0]), "x")


def test_a_series_of_distributions():
    distributions = pd.Series({1: stats.norm(), 2: stats.norm(), 3: stats.norm(50)})
    study = drm.simulate(distributions[[3, 1]], {1: 20, 3: 30}, "x", methods="anova", n_replicates=2, rng=0)
    assert {label: (len(x), x.min() > 25) for label, x in study.samples(0).items()} == {
        3: (30, True),
        1: (20, False),
    }
    distributions[3] = stats.norm(0.5)
    assert drm.Design.from_distributions(distributions, "x", [1, 1, 1]).beta[3] == pytest.approx([0.5])


def test_a_series_of_settings(normal_model):
    table = normal_model.fit().quantiles(0.5, bandwidth=pd.Series({2: 0.3, 0: 0.1, 1: 0.2}))
    assert table.bandwidth.tolist() == [0.1, 0.2, 0.3]


def test_frame_of_rows_is_rejected_with_remedy():
    design = drm.Design(stats.norm(), "x", [[0], [0]], {"a": 9, "b": 9, "c": 2})
    frame = pd.DataFrame([[0.3], [0]], index=["c", "b"])
    with pytest.raises(drm.DRMError, match=r"dict\(frame.iterrows\(\)\)"):
        design.sample_size(shift=frame)
    power = design.local_power(shift=dict(frame.iterrows()), n=1000)
    assert power.noncentrality == pytest.approx(1000 * 0.1 * 0.9 * 0.3**2)


@pytest.mark.parametrize("labels", [[1, 1.0], [[1], [2]]])
def test_labels_must_be_distinct_keys(labels):
    with pytest.raises(drm.DRMError, match="distinct keys"):
        drm.Design(stats.norm(), "x", [[0]], [1, 1], labels=labels)


def test_estimates_by_label_convert_to_pandas(normals, normal_model):
    frame = pd.DataFrame(normal_model.fit().beta)
    assert frame[[1, 2]].to_numpy() == pytest.approx(mnlogit(normals)[0].params[1:], abs=1e-6)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_mapping_by_label_is_read_only_and_copies(clone):
    samples = clone(drm.DRM({"2007": [1, 2, 4], "2010": [2, 3]}, "x").samples)
    assert (list(samples), samples.sizes, samples.get(2010).tolist()) == (["2007", "2010"], (3, 2), [2, 3])
    assert (2007 in samples, 2008 in samples, samples.get(2008)) == (True, False, None)
    for change in (lambda: samples.update(a=1), lambda: samples.pop("2007"), samples.clear):
        with pytest.raises(TypeError, match="read-only"):
            change()
