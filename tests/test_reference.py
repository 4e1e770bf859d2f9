"""The results in reference.json, which come from an independent solver and from drmdel."""

import numpy as np
import pytest

import drmcvx as drm


def model_of(reference_dir, entry):
    samples = drm.read_samples(
        reference_dir / "data" / entry["file"], value=entry["value"], group=entry["group"]
    )
    return drm.DRM(samples, entry["basis"])


def entry_of(reference, file, value):
    return next(entry for entry in reference["fits"] if (entry["file"], entry["value"]) == (file, value))


def test_no_entry_is_left_out(reference):
    assert len(reference["fits"]) == 8


@pytest.mark.parametrize("engine", ["conic", "conic-full", "newton"])
@pytest.mark.parametrize("index", range(8))
def test_fits_and_linear_tests(reference, reference_dir, index, engine):
    entry = reference["fits"][index]
    model = model_of(reference_dir, entry)
    fit = model.fit(engine=engine)
    assert (list(model.labels), list(model.sizes)) == (entry["labels"], entry["sizes"])
    assert fit.loglik == pytest.approx(entry["loglik"], abs=5e-7)
    assert 0 <= fit.gap <= 1e-8
    for name in ("alpha", "beta", "beta_se"):
        found = [getattr(fit, name)[label] for label in model.labels[1:]]
        np.testing.assert_allclose(found, entry[name], rtol=1e-4)
    for case in (case for case in entry["tests"] if "wald" in case):
        null = None if case["null"] == "all equal" else case["null"]
        result = model.test(null, engine=engine)
        assert (result.statistic, result.df) == (pytest.approx(case["statistic"], abs=1e-6), case["df"])
        assert result.asymptotic_pvalue == pytest.approx(case["pvalue"], rel=1e-6, abs=0)
        if min(model.sizes) >= 10 * result.df * len(model.terms):
            assert result.pvalue == pytest.approx(case["pvalue"], rel=1e-6, abs=0)
        assert model.test(null, method="wald", engine=engine).statistic == pytest.approx(
            case["wald"], rel=1e-4
        )


@pytest.fixture(scope="module")
def three(reference, reference_dir):
    entry = entry_of(reference, "three_normals.csv", "x")
    return model_of(reference_dir, entry), entry


def test_nonlinear_nulls(three):
    model, entry = three
    cases = [case for case in entry["tests"] if "worse_local_optima" in case]
    assert len(cases) == 6
    for case in cases:
        result = model.test(case["null"])
        assert not result.local
        assert (result.statistic, result.df) == (pytest.approx(case["statistic"], abs=1e-5), case["df"])
        others = [2 * (result.fit.loglik - other.loglik) for other in result.null_fit.other_optima]
        for worse in case["worse_local_optima"]:
            assert pytest.approx(worse, abs=1e-5) in others


def test_one_sided_test_and_profile_interval(three):
    model, entry = three
    (case,) = (case for case in entry["tests"] if "alternative" in case)
    result = model.test(case["null"], alternative=case["alternative"])
    assert (result.statistic, result.pvalue) == pytest.approx((case["statistic"], case["pvalue"]), abs=1e-5)
    ((function, ends),) = entry["profile_interval_95"].items()
    assert model.profile_interval(function) == pytest.approx(ends, abs=1e-5)


def test_verify_catches_drmdel_stopping_early(reference, reference_dir):
    model = model_of(reference_dir, entry_of(reference, "lamellae.csv", "Density"))
    theirs = reference["drmdel_lamellae_density"]
    check = model.verify(theirs["mele"], order="drmdel")
    assert not check.ok
    assert check.shortfall == pytest.approx(4.168, abs=5e-4)
    assert check.statistic == pytest.approx(theirs["delr"], abs=1e-5)
    assert not model.verify(statistic=theirs["delr"]).ok


def test_verify_accepts_drmdel_at_a_tight_tolerance(reference, reference_dir):
    model = model_of(reference_dir, entry_of(reference, "five_gammas.csv", "x"))
    theirs = reference["drmdel_five_gammas"]
    assert model.verify(theirs["mele"], order="drmdel", statistic=theirs["delr"]).ok
    assert model.verify(theirs["mele"]).passes_as == "drmdel"
