import numpy as np
import pytest
from oracles import mnlogit
from scipy import stats

import drmcvx as drm


@pytest.mark.parametrize(
    "use",
    [
        lambda model, design: model.test(calibration="bootstrap", n_resamples=9, rng=0),
        lambda model, design: model.test(calibration="permutation", n_resamples=9, rng=0, engine="conic"),
        lambda model, design: model.goodness_of_fit(n_resamples=9, rng=0),
        lambda model, design: model.fit().design(),
        lambda model, design: design.with_proportions([2, 1]),
        lambda model, design: design.sample(10, shift=[0.1]),
    ],
)
@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_changed_basis_function_raises(normals, use):
    power = 1

    def basis(x):
        return np.tanh(x) ** power

    def make_model_and_design():
        return drm.DRM(normals, basis), drm.Design(stats.norm(), basis, [[0]], [1, 1])

    use(*make_model_and_design())  # The call is valid while the function is unchanged.
    model, design = make_model_and_design()
    power = 2
    with pytest.raises(drm.DRMError):
        use(model, design)


def test_basis_function_may_require_full_data(normals):
    squares = np.concatenate(normals) ** 2
    model = drm.DRM(normals, lambda x: np.column_stack([x, squares]))
    assert model.fit().loglik == pytest.approx(mnlogit(normals)[1])
