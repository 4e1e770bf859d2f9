import numpy as np
import pytest
from oracles import mnlogit

import drmcvx as drm

PAPER_ORDER = [0, 3, 1, 2, 4, 5]


@pytest.mark.parametrize("engine", ["conic", "conic-full", "newton"])
def test_estimate_information_and_lemma_1(normals, normal_model, engine):
    fit, (logit, _) = normal_model.fit(engine=engine), mnlogit(normals)
    theta = logit.params.T.ravel()[PAPER_ORDER]
    theta[:2] -= np.log([80 / 90, 70 / 90])
    np.testing.assert_allclose(fit.theta, theta, atol=1e-7)
    cov = logit.cov_params()[np.ix_(PAPER_ORDER, PAPER_ORDER)]
    np.testing.assert_allclose(fit.information, np.linalg.inv(cov) / 240, rtol=1e-6)
    cov[:2, :2] -= 1 / 90 + np.diag([1 / 80, 1 / 70])
    np.testing.assert_allclose(fit.cov, cov, atol=1e-8)
    np.testing.assert_allclose(fit.beta_se[2], logit.bse[1:, 1], rtol=1e-6)


def test_two_by_two_table_matches_closed_form():
    fit = drm.DRM([[0] * 30 + [1] * 10, [0] * 20 + [1] * 25], "x").fit()
    assert fit.beta_se[1] == pytest.approx([np.sqrt(1 / 30 + 1 / 10 + 1 / 20 + 1 / 25)])
    # exp(alpha) is the ratio of two binomial proportions.
    assert fit.alpha[1] == pytest.approx(np.log((20 / 45) / (30 / 40)))
    assert fit.alpha_se[1] == pytest.approx(np.sqrt(1 / 30 - 1 / 40 + 1 / 20 - 1 / 45))


def test_fit_under_equality_matches_merged_samples(normals, normal_model):
    fit, (logit, _) = normal_model.fit("F[0] == F[1]"), mnlogit([np.concatenate(normals[:2]), normals[2]])
    assert [*fit.beta[1], *fit.beta_se[1], fit.alpha_se[1]] == [0] * 5
    np.testing.assert_allclose(fit.beta[2], logit.params[1:, 0], rtol=1e-6)
    np.testing.assert_allclose(fit.beta_se[2], logit.bse[1:, 0], rtol=1e-6)


def test_binding_inequality_gives_nan_standard_errors(normal_model):
    fit = normal_model.fit("beta[1, 0] <= 0")
    assert np.isnan(fit.beta_se[1]).all()
    assert "An inequality binds" in fit.summary()


def test_cached_fit_is_read_only(normal_model):
    fit = normal_model.fit()
    fit.beta[1][:] = 0
    assert fit.beta[1].all()
    with pytest.raises(ValueError, match="read-only"):
        fit.theta[0] = 0
