import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from oracles import mnlogit, quadratic

import drmcvx as drm


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_criterion_differences_match_statsmodels(normal_model, normals, criterion):
    bases = {"x": lambda x: x, "x, x**2": quadratic, "x, x**2, x**3": lambda x: np.vander(x, 4)[:, :3]}
    expected = {name: getattr(mnlogit(normals, q)[0], criterion) for name, q in bases.items()}
    table = normal_model.rank_bases(list(bases), criterion=criterion)
    assert list(table["basis"]) == sorted(expected, key=expected.get)
    assert_allclose(
        table[f"delta_{criterion}"], np.sort([*expected.values()]) - min(expected.values()), atol=1e-7
    )
    row = table.set_index("basis").loc["x, x**2"]
    assert (row["parameters"], row["aic"]) == (4, pytest.approx(8 - 2 * mnlogit(normals)[1]))


def test_failed_candidate_has_row_with_note(normal_model):
    table = normal_model.rank_bases(["log(x)", "x, 2*x", "x", "x +", None, lambda x: 1 / 0])
    assert list(table["basis"]) == ["x", "log(x)", "x, 2*x", "x +", "None", "<lambda>"]
    assert table["aic"].notna().tolist() == [True] + [False] * 5
    assert [bool(note) for note in table["note"]] == [False] + [True] * 5
    assert "not finite" in table["note"][1]
    assert "collinear" in table["note"][2]
    assert normal_model.rank_bases(["log(x)"])["delta_aic"].isna().all()


def test_bases_with_equal_span_keep_input_order(normal_model):
    x = sympy.Symbol("x")
    table = normal_model.rank_bases([[x**2, x], "normal", quadratic, "x, (x - 3)**2"])
    assert list(table["basis"]) == ["x**2, x", "normal", "quadratic", "x, (x - 3)**2"]


def test_separation_is_noted_and_names_are_kept():
    table = drm.DRM([[-1, 0, 1], [-3, -2, 2, 4]], "x").rank_bases({"line": "x", "bowl": "x**2"})
    assert list(table["basis"]) == ["bowl", "line"]
    assert "separated" in table["note"][0]
    assert table["loglik"][0] == pytest.approx(-3 * np.log(3 / 7) - 4 * np.log(4 / 7))


def test_vector_data():
    rng = np.random.default_rng(0)
    model = drm.DRM([rng.normal([0, shift], 1, (100, 2)) for shift in (0, 1)], "x1")
    assert model.rank_bases(["x1", "x2", "x1, x2"], criterion="bic")["basis"][0] == "x2"


@pytest.mark.parametrize(
    ("bases", "options"),
    [("x", {}), ([], {}), (quadratic, {}), (["x"], {"criterion": "dic"}), (["x"], {"tol": 0})],
)
def test_invalid_arguments_raise(normal_model, bases, options):
    with pytest.raises(drm.DRMError):
        normal_model.rank_bases(bases, **options)


def test_counts_match_repeated_rows():
    values, counts = [[0, 1, 2, 5], [0, 1, 3, 4, 6]], [[3, 9, 4, 2], [7, 1, 5, 6, 2]]
    repeated = drm.DRM(list(map(np.repeat, values, counts, strict=True)), "x", zeros=True).rank_bases(
        ["x", "log(x), x"]
    )
    table = drm.DRM(values, "x", counts=counts, zeros=True).rank_bases(["x", "log(x), x"])
    assert_allclose(table[["aic", "bic"]], repeated[["aic", "bic"]], atol=1e-7)
    assert sorted(table["parameters"]) == [2, 3]


def test_cluster_penalty_uses_design_effect():
    import statsmodels.api as sm

    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    x, y = rng.normal(size=40)[cluster] + rng.normal(size=200), cluster >= 20
    model = drm.DRM([x[~y], x[y]], "x", cluster=[cluster[~y], cluster[y]])
    logit = sm.Logit(y, np.vander(x, 3))
    naive = logit.fit(disp=0)
    robust = logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": cluster, "use_correction": False})
    effects = np.trace(np.linalg.solve(naive.cov_params()[:2, :2], robust.cov_params()[:2, :2])) * 40 / 39
    row = model.rank_bases(["x, x**2"]).iloc[0]
    assert row["aic"] == pytest.approx(2 * effects - naive.llr)
    assert np.isnan(row["bic"])
    with pytest.raises(drm.DRMError, match="BIC"):
        model.rank_bases(["x"], criterion="bic")


def test_interrupted_ranking_keeps_completed_fits(normal_model):
    def raise_interrupt(x):
        raise KeyboardInterrupt

    with pytest.warns(drm.DRMWarning, match="1 of 3"):
        table = normal_model.rank_bases(["x", raise_interrupt, "x**2"])
    assert table["aic"].notna().tolist() == [True, False, False]


def test_default_candidates_include_automatic_basis(normal_model, normals):
    table = normal_model.rank_bases(engine="newton").set_index("basis")
    assert {"auto", "x", "x, x**2"} <= set(table.index)
    assert table.loc["auto", "loglik"] == pytest.approx(drm.DRM(normals).fit().loglik)
