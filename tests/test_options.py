"""Every way of sampling against every method: it changes the answer, or is refused. None is ignored."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drmcvx as drm
from drmcvx.cli import main

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"g": np.repeat(["a", "b", "c"], 60), "n": RNG.integers(1, 4, 180)})
FRAME["x"] = RNG.gamma(np.repeat([4, 4.5, 5], 60)).round(3) * (RNG.random(180) > 0.15)
FRAME["w"], FRAME["batch"] = RNG.uniform(1, 3, 180).round(2), np.arange(180) // 2 % 24
FRAME["region"] = np.arange(180) % 4
FRAME["marked"] = FRAME.x < 1.5

OPTIONS = {
    "counts": "n",
    "cluster": "batch",
    "strata": "region",
    "sampling_weights": "w",
    "zeros": True,
    "censored": "marked",
    "censor_below": 2.0,
    "censor_above": 6.0,
}


def figures(result, names):
    return np.hstack([np.asarray(getattr(result, name), dtype=float).ravel() for name in names.split()])


def result_of(*arguments, **options):
    return lambda model: figures(model.test(*arguments, **options), "statistic pvalue")


def competitor(name):
    return lambda model: model.compare().set_index("test").loc[name, ["statistic", "pvalue"]].to_numpy(float)


RESAMPLING = {"n_resamples": 99, "rng": 0}
METHODS = {
    "fit": lambda model: figures(model.fit(), "theta cov information"),
    "delr": result_of(),
    "wald": result_of("F[a] == F[b]", method="wald"),
    "score": result_of("F[a] == F[b]", method="score"),
    "one-sided": result_of("beta[c, 0] == 0", alternative="beta[c, 0] >= 0"),
    "nonlinear": result_of("beta[b, 0] * beta[c, 0] == 0.01"),
    "bartlett": result_of(calibration="bartlett"),
    "bootstrap": result_of("F[a] == F[b]", calibration="bootstrap", **RESAMPLING),
    "permutation": result_of("F[a] == F[b]", calibration="permutation", **RESAMPLING),
    "test of a mean": result_of("mean[b] == 3.5"),
    "test of a quantile": result_of("quantile[b, 0.5] == 4.2"),
    "pairwise": lambda model: figures(model.pairwise(), "statistic pvalue"),
    "pairs alone": lambda model: figures(model.pairwise(pool=False), "statistic pvalue"),
    "interval": lambda model: model.profile_interval("beta[c, 0]"),
    "interval of a cdf": lambda model: model.profile_interval("cdf[c, 4]"),
    "cdf": lambda model: [model.fit().cdf("b", 4), model.fit().cdf_se("b", 4)],
    "quantiles": lambda model: figures(model.fit().quantiles(0.5), "estimate cov low"),
    "likelihood quantiles": lambda model: figures(
        model.fit().quantiles({"b": [0.45, 0.6]}, interval="likelihood"), "low high"
    ),
    "compared quantiles": lambda model: figures(model.fit().quantiles(0.5).test(), "statistic pvalue"),
    "estimate": lambda model: figures(model.fit().estimate("auc[a, c]"), "estimate se"),
    "goodness": lambda model: figures(model.goodness_of_fit(**RESAMPLING), "statistic null_distribution"),
    "ranking": lambda model: figures(model.rank_bases(["x", "x, x**2"]), "aic bic"),
    "anova": competitor("ANOVA"),
    "anderson-darling": competitor("Anderson-Darling"),
    "verify": lambda model: figures(model.verify(statistic=1.0), "certified_statistic certified_pvalue"),
    "problem": lambda model: [model.problem().solve(cp.CLARABEL, max_step_fraction=0.8)],
    "design": lambda model: [
        model.fit("all equal").design().sample_size(shift={"c": [0.1] * len(model.terms)}).n
    ],
}

# Clusters and strata change no estimate, and classical tests already count zeros as values.
UNMOVED = {("cluster", "problem"), ("strata", "problem"), ("zeros", "anova"), ("zeros", "anderson-darling")}


def build(frame=FRAME, **options):
    return drm.DRM.from_frame(frame, "x", "g", "x", **options)


@pytest.fixture(scope="module")
def models():
    rows = FRAME.loc[FRAME.index.repeat(FRAME.n)]
    repeated = drm.DRM({label: group.x for label, group in rows.groupby("g")}, "x")
    return {None: build(), "repeated": repeated} | {name: build(**{name: OPTIONS[name]}) for name in OPTIONS}


@pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")
@pytest.mark.parametrize("method", METHODS)
def test_no_option_is_ignored(models, method):
    run = METHODS[method]
    plain = run(models[None])
    assert_allclose(run(models["counts"]), run(models["repeated"]), rtol=1e-5, atol=1e-9)
    for option in OPTIONS:
        try:
            answer = run(models[option])
        except drm.SolverError:
            raise
        except drm.DRMError:
            assert option not in ("counts", "zeros")
            continue
        same = np.shape(answer) == np.shape(plain) and np.allclose(answer, plain, rtol=1e-5, atol=0)
        assert same == ((option, method) in UNMOVED), option


@pytest.mark.parametrize("option", OPTIONS)
def test_every_way_in_agrees(models, option, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("drmcvx.report.figures.render_svg", lambda *panels, **size: b"<svg/>")
    FRAME.to_csv(path := tmp_path / "data.csv", index=False)
    given, groups = OPTIONS[option], dict(list(FRAME.groupby("g")))
    shaped = {label: rows[given] for label, rows in groups.items()} if isinstance(given, str) else given
    # Arrays have no column of flags, and take the limit that the flags imply.
    for_arrays = {"censor_below": FRAME.x[FRAME.marked].max()} if option == "censored" else {option: shaped}
    direct = drm.DRM({label: rows.x for label, rows in groups.items()}, "x", **for_arrays)
    read = drm.DRM(drm.read_samples(path, value="x", group="g", **{option: given}), "x")
    flag = ["--" + option.replace("_", "-"), *[str(given)] * (given is not True)]
    words = [str(path), "--value", "x", "--group", "g", "--basis", "x", *flag]
    assert main(["test", *words, "--json"]) == 0
    pvalues = [direct.test().pvalue, read.test().pvalue, json.loads(capsys.readouterr().out)["pvalue"]]
    assert pvalues == pytest.approx([expected := models[option].test().pvalue] * 3)
    page = tmp_path / "report.html"
    assert main(["report", *words, "--resamples", "0", "--interval", "wald", "--output", str(page)]) == 0
    assert f"(p = {expected:.2g})" in page.read_text(encoding="utf-8")


def test_a_table_of_a_billion_costs_what_its_rows_cost():
    table = np.array([[3, 4, 3], [2, 4, 4]]) * 50_000_000
    model = drm.DRM([[1, 2, 3]] * 2, "x, x**2", counts=table)
    expected = 2 * np.sum(table * np.log(table / table.mean(axis=0)))
    assert (model.sizes, model.test().statistic) == ((500_000_000,) * 2, pytest.approx(expected, rel=1e-10))
    assert model.fit().cdf_se(0, 1) == pytest.approx(np.sqrt(0.3 * 0.7 / 5e8))
    assert model.test(calibration="bootstrap", **RESAMPLING).pvalue == 0.01
