import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.inference.resampling.monte_carlo import ResamplingOptions
from drmcvx.model_selection.basis_selection import select_basis
from drmcvx.solving.options import Options

RNG = np.random.default_rng(0)
MODEL = drm.DRM([stats.norm(0, sd).ppf((np.arange(150) + 0.5) / 150) for sd in (1, 2)])  # No noise.


def run_selection(bases, resampling="No resamples were asked for.", model=MODEL):
    return select_basis(model.samples, bases, "aic", Options("newton"), resampling)


def test_correct_basis_is_recommended_for_estimation_only():
    record = run_selection(["x", "x**2"]).to_dict()
    assert record["basis"] == record["recommended"] == "x**2"
    assert record["automatic"]["aic"] == pytest.approx(2 * 4 - MODEL.test().statistic)
    assert "leave out --basis" in record["advice"][-1]


def test_rejected_basis_falls_back_to_automatic():
    selection = run_selection(["x"], ResamplingOptions("bootstrap", 39, 0))
    assert (selection.to_dict()["basis"], selection.recommended) == ("x", "auto")
    assert "the automatic basis: leave out --basis" in selection.summary()
    assert "report" not in selection.summary()


def test_vector_data_skip_automatic_basis():
    model = drm.DRM([RNG.normal([0, shift], 1, (60, 2)) for shift in (0, 1)], "x1")
    record = run_selection(["x1", "x2"], model=model).to_dict()
    assert (record["recommended"], record["automatic"]) == ("x2", None)
    assert "multiply its p-value by 2" in record["advice"][-1]
    assert "auto" not in list(model.rank_bases(engine="newton")["basis"])


@pytest.mark.parametrize(
    "resampling", [ResamplingOptions("bootstrap", 9, -1), ResamplingOptions("bootstrap", 9, 0, 0)]
)
def test_invalid_seed_or_job_count_raises(resampling):
    with pytest.raises(drm.DRMError):
        run_selection(["x"], resampling)
