"""The computed sample size has the stated power: for small samples, clusters, pilots and the default test."""

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.planning.default_test import CombinedTest, ScoreTable
from drmcvx.planning.design import get_plan
from drmcvx.planning.pilot_uncertainty import compute_effect_multipliers
from drmcvx.planning.sampling_design import Clustering

NORMALS = drm.Design(stats.norm(), "x", [0], [1, 1])


def simulate_power(design, sizes, basis=None, **options):
    return drm.simulate(design, sizes, basis, n_replicates=2000, rng=0, **options).rejection_rate()


def test_size_allows_for_long_tail_in_small_sample():
    design = drm.Design.from_distributions([stats.expon(), stats.expon(scale=2)], "x", [9, 1])
    assert simulate_power(design, design.sample_size().sizes) == pytest.approx(0.8, abs=0.03)


def test_detectable_shift_reaches_target_power():
    design = drm.Design(stats.expon(), "x", [0], [1, 1])
    result = design.detectable_shift(direction=[-1], n=100)
    assert result.local_scale == pytest.approx(2 * (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) / 10, 1e-4)
    assert simulate_power(design, result.sizes, shift=result.shift) == pytest.approx(0.8, abs=0.03)


def test_detectable_shift_is_integrable():
    """Theorem 2 gives a shift above 1, for which the tilted exponential does not exist."""
    result = drm.Design(stats.expon(), "x", [0], [1, 1]).detectable_shift(direction=[1], n=24)
    assert result.scale < 1 < result.local_scale
    assert result.power == pytest.approx(0.8)


def test_detectable_shift_refuses_unreachable_power():
    with pytest.raises(drm.DRMError):
        drm.Design(stats.bernoulli(0.05), "x", [0], [1, 1]).detectable_shift(direction=[-1], n=40)


def test_size_has_five_observations_per_sample():
    assert NORMALS.with_proportions([3, 1]).sample_size(shift=[6]).sizes == (15, 5)


@pytest.mark.parametrize("cluster_count", [10, 16, 60])
def test_cluster_power_equals_t_test_of_cluster_means(cluster_count):
    options = {"design_effect": 3, "cluster_size": 20, "n": 20 * cluster_count}
    result = NORMALS.local_power(shift=[0.4], **options)
    critical_value = stats.t.isf(0.025, cluster_count - 1)
    statistic = stats.nct(cluster_count - 1, 0.4 * np.sqrt(20 * cluster_count / 4 / 3))
    assert result.n_clusters == cluster_count
    assert result.power == pytest.approx(statistic.sf(critical_value) + statistic.cdf(-critical_value))


def test_cluster_size_gives_whole_clusters():
    result = NORMALS.sample_size(shift=[1.5], design_effect=4, cluster_size=30)
    assert (result.sizes, result.n_clusters, result.default_n_clusters) == ((150, 150), 10, 10)
    with pytest.raises(drm.DRMError):
        NORMALS.local_power(shift=[1.5], n=120, design_effect=4, cluster_size=30, approximation="fixed")


@pytest.mark.parametrize("members", [[[3, 0, 9, 1], [2, 7, 4, 4]], [[3, 8, 0, 0, 0], [0, 0, 4, 6, 1]]])
def test_heterogeneity_is_variance_over_mean_of_cluster_contributions(members):
    members = np.array(members, dtype=float)
    sample_rates = np.array([0.2, 0.5])
    contributions = sample_rates @ members
    heterogeneity = Clustering(members).compute_heterogeneity(
        members.sum(axis=1) / members.sum(), sample_rates
    )
    assert heterogeneity == pytest.approx(contributions.var() / contributions.mean())


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
def test_real_batches_have_planned_power(reference_dir):
    import pandas as pd

    frame = pd.read_csv(reference_dir / "data" / "lamellae.csv", dtype={"sample_name": str})
    frame["batch"] = frame["sample_name"].str.partition(".")[0]
    sample_size = (
        drm.DRM.from_frame(frame, "MOR", "Quality", "x", cluster="batch").fit().design().sample_size()
    )
    batches = [rows[["MOR", "Quality"]].to_numpy() for _, rows in frame.groupby("batch")]
    rng = np.random.default_rng(0)
    rejections = []
    for _ in range(200):
        resampled_batches = [
            batches[index] for index in rng.integers(len(batches), size=sample_size.n_clusters)
        ]
        values, grades = np.concatenate(resampled_batches).T
        ids = np.repeat(np.arange(len(resampled_batches)), [len(batch) for batch in resampled_batches])
        masks = [grades == grade for grade in (1, 2, 3)]
        model = drm.DRM([values[mask] for mask in masks], "x", cluster=[ids[mask] for mask in masks])
        rejections.append(model.test(engine="newton").pvalue <= 0.05)
    assert 0.77 <= np.mean(rejections) < 1


@pytest.mark.parametrize("pilot_z", [0.3, 2.0, 5.0])
def test_one_df_multipliers_give_predictive_power(pilot_z):
    """Under a flat prior, a study `ratio` times the pilot has z ~ N(pilot_z sqrt(ratio), 1 + ratio)."""
    ratio = 3
    multipliers = compute_effect_multipliers(pilot_z**2, np.ones(1), 1e9, pilot_z**2).values
    power = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, ratio * pilot_z**2 * multipliers).mean()
    predictive = stats.norm(pilot_z * np.sqrt(ratio), np.sqrt(1 + ratio))
    assert power == pytest.approx(predictive.sf(1.959964) + predictive.cdf(-1.959964), abs=1e-3)


def test_small_pilots_have_planned_power_on_average():
    """The pilots' differences are the quantiles of their sampling distribution, for a true shift of 0.5."""
    values = stats.norm.ppf((np.arange(20) + 0.5) / 20)
    powers = []
    for difference in 0.5 + np.sqrt(2 / 20) * values:
        pilot = drm.DRM([values, values + difference], "x").fit(engine="newton")
        n = pilot.design().sample_size().n
        powers.append(stats.nct.sf(stats.t.isf(0.025, n - 2), n - 2, 0.5 * np.sqrt(n) / 2))
    assert min(np.mean(powers), np.median(powers)) >= 0.77


@pytest.mark.parametrize(("shift", "is_bounded"), [(0.1, False), (1.0, True)])
def test_range_is_unbounded_if_pilot_shows_no_difference(shift, is_bounded):
    values = stats.norm.ppf((np.arange(20) + 0.5) / 20)
    result = drm.DRM([values, values + shift], "x").fit().design().sample_size()
    low, high = result.n_range
    assert low < result.n < high
    assert np.isfinite(high) == is_bounded
    assert NORMALS.sample_size(shift=[shift]).n_range is None


def test_large_pilot_gives_size_of_true_populations():
    values = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    result = drm.DRM([values, values + 0.5], "x").fit(engine="newton").design().sample_size()
    assert result.n == pytest.approx(NORMALS.sample_size(shift=[0.5]).n, abs=1)


def test_combined_test_has_its_level_and_chi_square_limit():
    options = {"multipliers": np.ones(1), "residual_df": np.inf, "variance_ratio": 1.0}
    assert CombinedTest((2, 4, 6), 0.05).compute_power(np.full(3, 1e-12), **options) == pytest.approx(
        0.05, abs=0.003
    )
    expected = stats.ncx2.sf(stats.chi2.isf(0.01, 3), 3, 12)
    assert CombinedTest((3,), 0.01).compute_power(np.array([12.0]), **options) == pytest.approx(
        expected, abs=0.003
    )


@pytest.mark.parametrize(
    ("populations", "basis", "proportions"),
    [
        ([stats.norm(), stats.norm(0.5)], "x", [1, 1]),
        ([stats.norm(), stats.norm(), stats.norm(0, 1.5)], "normal", [3, 1, 2]),
        ([stats.poisson(2), stats.poisson(2.6)], "x", [2, 1]),
    ],
)
def test_default_sizes_reach_target_power(populations, basis, proportions):
    design = drm.Design.from_distributions(populations, basis, proportions)
    assert simulate_power(design, design.sample_size().default_sizes, "auto") == pytest.approx(0.81, abs=0.04)


def test_default_test_uses_only_named_populations():
    three_population_result = drm.Design(stats.norm(), "x", [3, 0.5], [1, 1, 1]).sample_size("F[0] == F[2]")
    assert three_population_result.default_sizes[0] == pytest.approx(
        NORMALS.sample_size(shift=[0.5]).default_sizes[0], abs=1
    )
    assert NORMALS.sample_size("beta[1] == 0.5").default_n is None


def test_automatic_pilot_plans_for_default_test():
    rng = np.random.default_rng(0)
    design = drm.DRM([rng.gamma(shape, size=3000) for shape in (2, 2.6)]).fit(engine="newton").design()
    result = design.sample_size()
    assert (result.test, result.default_sizes, result.notes) == ("default", result.sizes, ())
    assert 0.77 <= simulate_power(design, result.sizes) <= 0.88


def test_default_test_counts_indicator_of_zeros():
    """Only the proportion of zeros differs, so every degree has the G statistic as its noncentrality."""
    values = stats.expon.ppf((np.arange(400) + 0.5) / 400)
    samples = [np.append(values, np.zeros(zero_count)) for zero_count in (100, 200)]
    design = drm.DRM(samples, zeros=True).fit(engine="newton").design()
    plan = get_plan(design)
    table = ScoreTable(plan, np.arange(2), plan.proportions)
    dfs, noncentralities = table.compute_noncentralities(np.array([500, 600]), corrected=False)
    expected = stats.chi2_contingency([[400, 100], [400, 200]], correction=False, lambda_="log-likelihood")
    assert dfs[:2] == (2, 3)
    assert noncentralities == pytest.approx(np.full(len(dfs), expected.statistic), rel=1e-5)
