import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

import drmcvx as drm


def test_curve_areas_match_auc(normals):
    fit = drm.DRM({"$a$": normals[0].round(1), "b": normals[1].round(1)}, "x").fit()
    ax = drm.plots.roc(fit, "$a$", "b", ax=Figure().add_subplot())
    fitted, empirical = (-np.trapezoid(*line.get_data()[::-1]) for line in ax.lines[1:3])
    assert empirical == pytest.approx(roc_auc_score(np.repeat([0, 1], fit.sizes), fit.pooled))
    assert fitted == pytest.approx(fit.estimate("auc['$a$', b]").estimate)
    assert r"\$a\$" in ax.get_xlabel()
    with pytest.raises(drm.DRMError, match="negative and positive"):
        drm.plots.roc(fit, "b", "b")
