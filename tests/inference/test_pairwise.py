import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import mnlogit
from scipy import stats

import drmcvx as drm
from drmcvx.inference.resampling.statistics import ResampleTests
from drmcvx.solving.newton.warm_start import WarmStartSolver
from drmcvx.utils.exceptions import InterruptionWarning

PAIRS = [(0, 1), (0, 2), (1, 2)]


def make_gamma_samples(shapes=(2, 3, 4), size=60):
    rng = np.random.default_rng(1)
    return [rng.gamma(shape, size=size) for shape in shapes]


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.integers(3, 5), st.floats(0, 1.2))
def test_pair_null_equals_merged_samples(seed, count, spread):
    rng = np.random.default_rng(seed)
    samples = [rng.normal(rng.uniform(0, spread), size=rng.integers(15, 60)) for _ in range(count)]
    table, free = drm.DRM(samples, "x, x**2").pairwise(), mnlogit(samples)[1]
    assert table.attrs["engine"] == "newton"
    for row in table.itertuples():
        rest = [sample for k, sample in enumerate(samples) if k not in (row.first, row.second)]
        merged = mnlogit([np.append(samples[row.first], samples[row.second]), *rest])[1]
        assert row.statistic == pytest.approx(2 * (free - merged), abs=1e-8)


@pytest.mark.parametrize(
    ("sampling", "options", "extra"),
    [
        ("counts", {"method": "score"}, None),
        ("counts", {"calibration": "bartlett"}, "bartlett_factor"),
        ("cluster", {}, "design_effect"),
        ("sampling_weights", {"method": "score"}, "design_effect"),
    ],
)
def test_rows_match_single_tests(sampling, options, extra):
    model = drm.DRM(make_gamma_samples(), "x, log(x)", **{sampling: [1 + np.arange(60) % 25] * 3})
    table = model.pairwise(**options)
    extras = [name for name in table.columns[8:-3] if name != "asymptotic_pvalue"]
    assert extras == [extra] * bool(extra)
    for name in ("statistic", "log_pvalue", *extras):
        expected = [getattr(model.test(f"F[{a}] == F[{b}]", **options), name) for a, b in PAIRS]
        assert_allclose(table[name], expected, rtol=1e-6)


def test_uncertified_fit_falls_back_to_conic_engine(monkeypatch):
    model = drm.DRM(make_gamma_samples(), "x, log(x)")
    assert model.pairwise(engine="conic").attrs["engine"] == "conic"
    expected = model.pairwise()["statistic"]
    monkeypatch.setattr(WarmStartSolver, "maximise", lambda self, regions: [None] * len(regions))
    table = model.pairwise()
    assert table.attrs["engine"] == "conic"
    assert_allclose(table["statistic"], expected, atol=1e-8)


@pytest.mark.parametrize("pool", [True, False])
def test_control_restricts_pairs_and_adjustment(pool):
    model = drm.DRM(dict(zip("abcd", make_gamma_samples((2, 2.5, 3, 2)), strict=True)), "x, log(x)")
    table = model.pairwise("bonferroni", control="c", pool=pool)
    assert table[["first", "second"]].to_numpy().tolist() == [["c", "a"], ["c", "b"], ["c", "d"]]
    assert_allclose(table["adjusted_pvalue"], np.minimum(3 * table["pvalue"], 1))

    every = model.pairwise(pool=pool).set_index(["first", "second"])
    assert_allclose(table["statistic"], every.loc[[("a", "c"), ("b", "c"), ("c", "d")], "statistic"])
    turned = 1 - every.loc[("a", "c"), ["auc", "auc_high", "auc_low"]]
    assert_allclose(table.loc[0, ["auc", "auc_low", "auc_high"]].astype(float), turned)


def test_control_is_label_not_index():
    model = drm.DRM(dict(zip((3, 0, 1), make_gamma_samples(), strict=True)), "x")
    assert model.pairwise(control=0)["second"].tolist() == [3, 1]
    assert model.pairwise(control="1")["first"].tolist() == [1, 1]
    with pytest.raises(drm.DRMError, match="The labels are: 3, 0"):
        model.pairwise(control=2)


def test_many_pairs_use_several_batches():
    samples = make_gamma_samples(np.linspace(2, 4, 13), size=20)
    table = drm.DRM(samples, "log(x)").pairwise()
    free = mnlogit(samples, np.log)[1]
    merged = mnlogit([*samples[:11], np.concatenate(samples[11:])], np.log)[1]
    assert len(table) == 78
    assert table["statistic"].iloc[-1] == pytest.approx(2 * (free - merged), abs=1e-8)


def test_unpooled_pair_uses_identifiable_terms():
    samples = [[1] * 30 + [2] * 10, [1] * 20 + [2] * 20, [1, 2, 3] * 9, [1] * 9, [1] * 8]
    with pytest.warns(drm.DRMWarning) as caught:
        table = drm.DRM(samples, "x, x**2").pairwise("bonferroni", pool=False, calibration="asymptotic")
    g = stats.chi2_contingency([[30, 10], [20, 20]], correction=False, lambda_="log-likelihood")
    assert table.loc[0, ["statistic", "df", "adjusted_pvalue"]].tolist() == pytest.approx(
        [g[0], 1, 10 * g[1]]
    )
    assert table["pvalue"].notna().all()
    assert table["pvalue"].iloc[-1] == pytest.approx(1)
    notes = "\n".join(table.attrs["notes"])
    assert "0 against 1: The test leaves out x**2" in notes
    assert notes.count("There are fewer than") == notes.count("are separated") == 1
    assert len(caught) == 1


def test_unpooled_pair_drops_unused_indicator():
    samples = make_gamma_samples()
    samples[2][:9] = 0
    with pytest.warns(drm.SeparationWarning):
        table = drm.DRM(samples, "log(x)", zeros=True).pairwise(pool=False)
    assert table["df"].tolist() == [1, 2, 2]
    assert table["statistic"][0] == pytest.approx(2 * mnlogit(samples[:2], np.log)[1])


def test_warnings_are_emitted_once():
    model = drm.DRM(make_gamma_samples(), "x", cluster=[np.arange(60) % 6] * 3)
    with pytest.warns(drm.DRMWarning) as caught:
        model.pairwise(calibration="asymptotic")
    assert len(caught) == 2  # Too few clusters, and a calibration that ignores them.


def test_option_invalid_for_all_pairs_raises():
    with pytest.raises(drm.DRMError, match="Bartlett"):
        drm.DRM(make_gamma_samples(), "x").pairwise(method="wald", calibration="bartlett")


@pytest.mark.parametrize("calls", [2, 3], ids=["between pairs", "within a pair"])
def test_keyboard_interrupt_stops_all_pairs(monkeypatch, calls):
    plain, left = ResampleTests.__call__, iter(range(calls))

    def interrupted(*arguments, **options):
        if next(left, None) is None:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return plain(*arguments, **options)

    monkeypatch.setattr(ResampleTests, "__call__", interrupted)
    with pytest.warns(InterruptionWarning, match="of 3 pairs") as caught:
        table = drm.DRM(make_gamma_samples(), "x").pairwise(calibration="permutation", n_resamples=400, rng=0)
    assert len(caught) == 1
    assert table["pvalue_se"].notna().tolist() == [True, calls == 3, False]


@pytest.mark.parametrize("zeros", [False, True])
def test_unseparated_pairs_use_limit_problem(zeros):
    samples = [*make_gamma_samples(), 100 + make_gamma_samples()[0]]
    if zeros:
        samples = [
            *(np.append(sample, [0] * 9) for sample in make_gamma_samples()),
            make_gamma_samples((5,))[0],
        ]
    model = drm.DRM(samples, "x", zeros=zeros)
    with pytest.warns(drm.SeparationWarning):
        table, single = model.pairwise(), model.pairwise(engine="conic")
    assert table.attrs["engine"] == "conic, newton"
    assert_allclose(table["statistic"], single["statistic"], atol=2e-8)
