import re

import numpy as np
import pandas as pd
import pytest

import drmcvx as drm

NULL = "2*beta[1] == beta[2]"


def test_empirical_information_converges_to_design_information(gammas):
    def compute_relative_error(n):
        fit = drm.DRM(gammas.sample(n, rng=0), basis="gamma").fit(engine="newton")
        return np.linalg.norm(fit.information - gammas.information) / np.linalg.norm(gammas.information)

    assert compute_relative_error(200_000) < min(0.01, compute_relative_error(500) / 3)


def test_pilot_design_matches_fit(gammas):
    model = drm.DRM(gammas.sample(600, rng=1), basis="gamma")
    fit = model.fit()
    design = fit.design()
    np.testing.assert_allclose(design.information, fit.information, rtol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(design.beta_information) / 600, fit.cov[2:, 2:], rtol=1e-6)
    assert design.alpha[2] == pytest.approx(fit.alpha[2], abs=1e-6)
    with pytest.raises(drm.DRMError, match=re.escape(NULL)):
        design.local_power(NULL, c={1: [1, 0]})


def test_null_fit_design_accepts_model_constraints_and_proportions(gammas):
    model = drm.DRM(gammas.sample([20_000, 5_000, 10_000], rng=2), basis="gamma")
    null = [2 * model.beta[1] == model.beta[2]]
    design = model.fit(null).design([0.4, 0.3, 0.3])
    assert design.local_power(null, c=[[2, 3], [-1, 0]]).noncentrality == pytest.approx(10.28614, rel=0.05)
    assert set(design.sample(30, rng=0)[1]) <= set(np.concatenate(list(model.samples.values())))


def test_nonlinear_null_fit_design_satisfies_null(gammas):
    null = "beta[1, 0] * beta[2, 0] == 2"
    design = drm.DRM(gammas.sample(900, rng=3), basis="gamma").fit(null).design()
    assert design.local_power(null, c={1: [1, 0]}).power > 0.05


def compute_observed_noncentrality(model, null):
    fit, null_fit = model.fit(), model.fit(null)
    shift = {label: fit.beta[label] - null_fit.beta[label] for label in fit.labels}
    return null_fit.design().local_power(null, shift=shift, n=sum(fit.sizes)).noncentrality


def test_pilot_noncentrality_is_invariant_to_location(normals):
    samples = normals.sample(900, rng=4)
    expected, actual = (
        compute_observed_noncentrality(
            drm.DRM([x + offset for x in samples.values()], basis="normal"), "F[0] == F[2]"
        )
        for offset in (0, 1e4)
    )
    assert actual == pytest.approx(expected, rel=1e-5)


def test_ill_conditioned_basis_matches_closed_form(reference_dir):
    frame = pd.read_csv(reference_dir / "data" / "lamellae.csv").dropna(subset=["Density", "Quality"])
    model = drm.DRM.from_frame(frame, value="Density", group="Quality", basis="log(x), sqrt(x), x, x**2")
    fit, x = model.fit(), frame["Density"].to_numpy()
    # Among equal populations the noncentrality is a between-groups sum of squares of beta_k' q(x).
    scores = np.column_stack([np.log(x), np.sqrt(x), x, x**2]) @ np.array(list(fit.beta.values())).T
    scores -= np.average(scores, axis=1, weights=fit.sizes)[:, None]
    assert compute_observed_noncentrality(model, "all equal") == pytest.approx(
        scores.var(axis=0) @ fit.sizes, rel=1e-7
    )


@pytest.mark.filterwarnings("ignore::drmcvx.SeparationWarning")
def test_separated_fit_design_raises():
    fit = drm.DRM([[1, 2, 3], [4, 5, 6]], basis="x").fit()
    with pytest.raises(drm.DRMError):
        fit.design()
