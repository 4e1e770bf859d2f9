import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet

import drmcvx as drm
from drmcvx import plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_proof_view_draws_null_curve(normal_model):
    fit = normal_model.fit("beta[1,0] / beta[2,0] == 2")
    ax = plots.linearization_path(fit, view="proof")
    *_, optimum_contour, null = (
        collection for collection in ax.collections if isinstance(collection, ContourSet)
    )
    curve = null.get_paths()[0].vertices
    assert curve[:, 0] == pytest.approx(2 * curve[:, 1], abs=1e-9)
    optimum = [fit.beta[1][0], fit.beta[2][0]]
    assert np.linalg.norm(optimum_contour.get_paths()[0].vertices - optimum, axis=1).min() < 0.01
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("beta[1, x]", "beta[2, x]")


def test_linearization_path_selects_views(normal_model):
    planar = normal_model.fit("beta[1,0] * beta[2,0] == 1")
    assert len(plots.linearization_path(planar).figure.axes) == 2
    assert len(plots.linearization_path(planar, ax=pyplot.subplots()[1]).figure.axes) == 1
    three_entry_fit = normal_model.fit("beta[1,0] * beta[2,0] == beta[1,1]")
    assert len(plots.linearization_path(three_entry_fit).figure.axes) == 1
    with pytest.raises(drm.DRMError):
        plots.linearization_path(three_entry_fit, view="proof")
