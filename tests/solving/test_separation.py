import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import mnlogit
from scipy import special

import drmcvx as drm

ENGINES = ["conic", "conic-full", "newton"]


def compute_saturated_loglik(*sizes):
    return -special.xlogy(sizes, np.divide(sizes, sum(sizes))).sum()


def run_separated_test(model, *args, **options):
    with pytest.warns(drm.SeparationWarning):
        return model.test(*args, **options)


@given(st.integers(0, 10**6), st.sampled_from(ENGINES), st.floats(-9, 2))
def test_complete_separation_by_any_margin(seed, engine, exponent):
    rng = np.random.default_rng(seed)
    low, high = rng.normal(size=rng.integers(1, 40)), rng.normal(size=rng.integers(1, 40))
    high += low.max() - high.min() + 10.0**exponent
    result = run_separated_test(drm.DRM([low, high], "x"), engine=engine)
    assert result.statistic == pytest.approx(2 * compute_saturated_loglik(len(low), len(high)), abs=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_tie_on_the_boundary(engine):
    result = run_separated_test(drm.DRM([[1, 2, 3], [3, 3, 5, 6]], "x"), engine=engine)
    assert result.fit.loglik == pytest.approx(
        compute_saturated_loglik(3, 4) - compute_saturated_loglik(1, 2), abs=1e-8
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_one_separated_population(normals, engine):
    model = drm.DRM({"a": normals[0], "b": normals[1], "far": normals[2] + 30}, "x, x**2")
    with pytest.warns(drm.SeparationWarning, match="a from far, b from far"):
        result = model.test("F[a] == F[b]", engine=engine)
    fit, (rest, maximum) = result.fit, mnlogit(normals[:2])
    assert fit.separated
    assert fit.loglik == pytest.approx(maximum + compute_saturated_loglik(170, 70), abs=1e-8)
    assert result.statistic == pytest.approx(2 * maximum, abs=1e-7)
    np.testing.assert_allclose(fit.beta["b"], rest.params[1:, 0], rtol=1e-5)
    assert np.isnan([*fit.beta["far"], *fit.beta_se["far"], *fit.beta_se["b"]]).all()
    assert fit.to_dict()["beta_se"]["b"] == [None, None]
    with pytest.raises(drm.DRMError, match="no Wald test"):
        model.test(method="wald", engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("overlap", [1e-1, 1e-3, 1e-5])
def test_near_separation_is_finite(engine, overlap):
    samples = [np.array([-3, -2, -1, overlap]), np.array([-overlap, 1, 2, 3])]
    fit = drm.DRM(samples, "x").fit(engine=engine)
    assert not fit.separated
    assert fit.loglik == pytest.approx(mnlogit(samples, lambda x: x[:, None])[1], abs=1e-8)
    assert np.isfinite(fit.beta_se[1]).all()


def test_constraint_excludes_separating_direction():
    model = drm.DRM([[-2, -1], [1, 2]], "x")
    fit = model.fit("beta[1, 0] <= 1")
    assert not fit.separated
    assert fit.loglik == pytest.approx(
        compute_saturated_loglik(2, 2) + 2 * special.log_expit([1, 2]).sum(), abs=1e-8
    )
    with pytest.warns(drm.SeparationWarning):
        assert model.fit("beta[1, 0] >= 1").loglik == pytest.approx(compute_saturated_loglik(2, 2), abs=1e-8)


@pytest.mark.parametrize("engine", ["conic", "newton"])
def test_one_extreme_row_among_many_groups(engine):
    groups = list(np.random.default_rng(0).normal(size=(15, 30)))
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM([*groups, [9.0]], "x").fit(engine=engine)
    assert fit.loglik == pytest.approx(
        mnlogit(groups, lambda x: x)[1] + compute_saturated_loglik(450, 1), abs=1e-8
    )


@pytest.mark.parametrize("without", range(3))
def test_a_sample_with_no_zero(without):
    """The DEL is then that of the positive values, plus that of the table of zeros."""
    positive = list(np.random.default_rng(0).gamma([[2], [2.5], [3]], size=(3, 3000)))
    zeros = np.roll([0, 3, 400], without)
    samples = [np.append(values, np.zeros(count)) for values, count in zip(positive, zeros, strict=True)]
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM(samples, "log(x)", zeros=True).fit()
    table = (
        compute_saturated_loglik(*(zeros + 3000))
        - compute_saturated_loglik(3, 400)
        - compute_saturated_loglik(3000, 3000, 3000)
    )
    assert fit.loglik == pytest.approx(mnlogit(positive, np.log)[1] + table, abs=1e-8)


@pytest.mark.parametrize("engine", ["conic", "newton"])
@pytest.mark.parametrize(
    ("size", "zeros", "basis"), [(40, 2, "log(x)"), (40, 1, "x, log(x)"), (9000, 1, "x")]
)
def test_separation_along_a_rare_class(engine, size, zeros, basis):
    for x in np.random.default_rng(0).lognormal(size=(3, 3, size)):
        x[2, :zeros] = 0
        with pytest.warns(drm.SeparationWarning, match="marks that class"):
            fit = drm.DRM(list(x), basis, zeros=True).fit(engine=engine)
        seen = drm.DRM([sample[sample > 0] for sample in x], basis).fit(engine=engine)
        assert np.isnan(fit.beta[2][-1])
        assert fit.beta_se[2][:-1] == pytest.approx(seen.beta_se[2], rel=1e-5)
