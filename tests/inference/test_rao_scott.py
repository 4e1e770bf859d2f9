import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drmcvx as drm
from drmcvx.cli import main
from drmcvx.inference.rao_scott import design_effects


def batches(clusters=24, seed=0):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), rng.integers(5, 30, clusters))
    x = rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    return pd.DataFrame({"x": x + 0.3 * (cluster % 2), "g": cluster % 2, "c": cluster})


def test_one_term_has_a_closed_form():
    frame = batches()
    scores = (frame.g - frame.g.mean()) * (frame.x - frame.x.mean())
    variance = 24 * scores.groupby(frame.c).sum().var()
    effect = variance / (len(frame) * frame.g.var(ddof=0) * frame.x.var(ddof=0))
    model = drm.DRM.from_frame(frame, "x", "g", "x", cluster="c")
    result, naive = model.test(), drm.DRM.from_frame(frame, "x", "g", "x").test()
    assert (result.calibration, result.n_clusters) == ("rao-scott", 24)
    assert (result.statistic, result.design_effect) == pytest.approx((naive.statistic, effect))
    assert result.pvalue == pytest.approx(stats.f.sf(result.statistic / effect, 1, 23))
    assert model.test(method="score").pvalue == pytest.approx(stats.f.sf(scores.sum() ** 2 / variance, 1, 23))
    sign = ">=" if scores.sum() > 0 else "<="
    assert model.test(alternative=f"beta[1] {sign} 0").pvalue == pytest.approx(result.pvalue / 2)
    assert not result.notes
    assert "24 clusters, nested" in result.summary()
    assert f"Design effect  {effect:.4g}" in result.summary()
    with pytest.warns(drm.DRMWarning, match="ignores the clusters"):
        assert model.test(calibration="asymptotic").pvalue == pytest.approx(naive.pvalue)


def test_copies_within_a_cluster_add_nothing(normals):
    own = [np.arange(len(sample)) + 100 * k for k, sample in enumerate(normals)]
    once = drm.DRM(normals, "normal", cluster=own)
    thrice = drm.DRM([x.repeat(3) for x in normals], "normal", cluster=[c.repeat(3) for c in own])
    for null in (None, "F[0] == F[1]", "beta[1, 0] * beta[2, 0] == -0.3"):
        a, b = once.test(null), thrice.test(null)
        assert (b.log_pvalue, b.design_effect) == pytest.approx((a.log_pvalue, 3 * a.design_effect), rel=1e-5)
    unclustered = drm.DRM(normals, "normal").test(calibration="rao-scott")
    assert unclustered.log_pvalue == pytest.approx(once.test().log_pvalue)


def test_too_few_clusters():
    with pytest.warns(drm.DRMWarning, match="only 8 clusters"):
        drm.DRM.from_frame(batches(8), "x", "g", "x", cluster="c").test()
    with pytest.warns(drm.DRMWarning, match="fewer than 5 clusters for True"):
        drm.DRM.from_frame(batches().eval("g = c < 3"), "x", "g", "x", cluster="c").test()
    with pytest.raises(drm.DRMError, match="Use method='delr'"):
        drm.DRM.from_frame(batches(4), "x", "g", "x, x**2, x**3, x**4", cluster="c").test(method="wald")


@pytest.mark.parametrize("index", range(3))
def test_the_reference_studies(reference_dir, studies, index):
    case = studies["clusters"][index]
    frame = pd.read_csv(reference_dir / "data" / case["file"])
    if "rows" in case:
        frame = frame[frame.Quality < 3].assign(district=frame.sample_name.str.partition(".")[0])
    arguments = case["value"], case["group"], case["basis"], case.get("baseline")
    model = drm.DRM.from_frame(
        frame, *arguments, cluster="district", sampling_weights=case.get("sampling_weights")
    )
    result = model.test()
    assert result.statistic == pytest.approx(case["statistic"], abs=1e-6)
    assert model.test(method="wald").statistic == pytest.approx(case["wald"], rel=1e-5)
    assert_allclose(result.fit.beta_se[model.labels[1]], case["beta_se"], rtol=1e-5)
    effects = design_effects(result.fit._record, result.null_fit._record.hypothesis)
    assert_allclose(effects, case["eigenvalues_at_free_fit"], rtol=1e-5)


@pytest.mark.parametrize("value", [-50, 5, 100])
@pytest.mark.parametrize("design", ["cluster", "sampling_weights"])
def test_a_null_far_from_the_data_is_rejected(design, value):
    rng = np.random.default_rng(1)
    samples = [rng.gamma(2, 1, 30), rng.gamma(3, 1, 30)]
    model = drm.DRM(samples, "x", **{design: rng.integers(1, 31, (2, 30)).tolist()})
    null = f"beta[1, 0] == {value}"
    assert model.test(null, method="wald").pvalue < 1e-6
    assert model.test(null).pvalue < 1e-3
    assert model.test(null, calibration="bootstrap", n_resamples=99, rng=0).pvalue < 0.05
    assert model.profile_interval("beta[1, 0]")[1] < 5


def test_a_basis_that_does_not_fit_keeps_its_design_effect():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.normal(size=100), rng.normal(size=100), rng.normal(0, 0.05, 1500)], "x")
    result = model.test("F[0] == F[1]", calibration="rao-scott")
    # Each of the two means varies as its own sample does, and the model takes the pooled variance.
    x = [model.samples[k] for k in range(3)]
    assert result.design_effect == pytest.approx(np.var(x[:2]) / np.concatenate(x).var(), rel=0.25)


@pytest.mark.parametrize("options", [{}, {"method": "score"}])
def test_a_null_may_be_undefined_at_the_estimate(options):
    model = drm.DRM.from_frame(batches(seed=1).eval("x = x + g"), "x", "g", "x", cluster="c")
    found, plain = (model.test(null, **options) for null in ("sqrt(-beta[1, 0]) == 2", "beta[1, 0] == -4"))
    assert found.log_pvalue == pytest.approx(plain.log_pvalue, rel=1e-4)


def test_uneven_levels_of_weight_are_rescaled_by_default(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat([0, 1], 100), "even": rng.uniform(1, 2, 200)})
    frame["even"] /= frame.groupby("g")["even"].transform("mean")
    frame = frame.assign(
        x=rng.normal(0.3 * frame.g), uneven=frame.even * 100.0**frame.g, mild=frame.even * 4.0**frame.g
    )

    def model(weights, **options):
        return drm.DRM.from_frame(frame, "x", "g", "x", sampling_weights=weights, **options)

    expected = model("even").test("beta[1, 0] == 1").pvalue
    default = model("uneven").test("beta[1, 0] == 1")
    assert default.pvalue == pytest.approx(expected)
    assert "rescaled-weights" in {note.kind for note in default.notes}
    assert model("uneven", rescale_weights=True).test("beta[1, 0] == 1").pvalue == pytest.approx(expected)
    unscaled = model("uneven", rescale_weights=False)
    unscaled_pvalue = unscaled.test("beta[1, 0] == 1").pvalue
    assert unscaled_pvalue != pytest.approx(expected, rel=0.1)
    assert model("mild").fit().loglik == model("mild", rescale_weights=False).fit().loglik
    assert model("mild", rescale_weights=True).test("beta[1, 0] == 1").pvalue == pytest.approx(expected)
    pilot = unscaled.fit()
    assert pilot.design().sample_size().n == model("even").fit().design().sample_size().n

    frame.to_csv(tmp_path / "data.csv", index=False)
    command = ["test", str(tmp_path / "data.csv"), "--null", "beta[1, 0] == 1", "--json"]
    command += ["--value=x", "--group=g", "--basis=x", "--sampling-weights=uneven"]
    for flags, pvalue in [
        ([], expected),
        (["--rescale-weights"], expected),
        (["--no-rescale-weights"], unscaled_pvalue),
    ]:
        assert main([*command, *flags]) == 0
        assert json.loads(capsys.readouterr().out)["pvalue"] == pytest.approx(pvalue)
    with pytest.raises(drm.DRMError, match="no weights to rescale"):
        model(None, rescale_weights=True)


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize("null", ["all equal", "beta[1, 0] == 0.2", "mean[0] == 0.1", "convex"])
def test_a_pilot_under_any_hypothesis_plans_as_if_its_weights_were_even(null):
    samples = list(np.random.default_rng(0).normal([[0], [0.5]], size=(2, 80)))
    designs = []
    for level in (1, 100):
        model = drm.DRM(samples, "x", sampling_weights=[np.ones(80), np.full(80, level)])
        designs.append(model.fit([model.beta[1][0] ** 2 <= 0.01] if null == "convex" else null).design())
    even, uneven = (design.beta[1] for design in designs)
    assert_allclose(uneven, even, atol=1e-4)


def draw_nested_clusters(cluster_counts):
    """Return two samples whose clusters have 10 rows each, and the cluster of each row."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(sum(cluster_counts)), 10)
    x = rng.normal(size=sum(cluster_counts))[cluster] + rng.normal(size=len(cluster))
    return np.split(x, [10 * cluster_counts[0]]), np.split(cluster, [10 * cluster_counts[0]])


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize("basis", ["x", "auto"])
def test_two_clusters_in_each_sample_are_refused(basis):
    samples, cluster = draw_nested_clusters((2, 2))
    model = drm.DRM(samples, basis, cluster=cluster)
    refused_calls = [
        model.test,
        lambda: model.test(method="wald"),
        lambda: model.test("mean[0] == mean[1]"),
        lambda: model.test(calibration="bootstrap", n_resamples=19, rng=0),
        lambda: model.profile_interval("mean[1] - mean[0]"),
    ]
    for call in refused_calls:
        with pytest.raises(drm.DRMError, match="clusters"):
            call()
    assert model.test(calibration="permutation", n_resamples=99, rng=0).pvalue > 0.2  # There are 3 splits.


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_few_nested_clusters_give_the_t_test_on_cluster_means():
    samples, cluster = draw_nested_clusters((3, 3))
    expected = stats.ttest_ind(*(sample.reshape(-1, 10).mean(axis=1) for sample in samples)).pvalue
    assert drm.DRM(samples, "x", cluster=cluster).test().pvalue == pytest.approx(expected, rel=0.1)
