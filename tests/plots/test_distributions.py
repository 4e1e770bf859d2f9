"""Tests of the plots of a fit, by reading the data of their matplotlib artists."""

import io
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import mnlogit, quadratic
from scipy import stats

import drmcvx as drm
from drmcvx import plots

FIT_PLOTS = [plots.densities, plots.cdfs, plots.log_ratios]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit(normal_model):
    return normal_model.fit()


def get_legend_labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_densities(fit, normals, ax):
    assert plots.densities(fit, 1, bandwidth=0.3, bins=[-1, 0, 2], ax=ax) is ax
    (x, model), (_, empirical) = (line.get_data() for line in ax.lines[:2])
    kernels = stats.norm.pdf(x[:, None], fit.pooled, 0.3)
    assert_allclose(model, kernels @ mnlogit(normals)[0].predict()[:, 1] / 80, rtol=1e-5)
    assert_allclose(empirical, kernels[:, 90:170].mean(axis=1))
    inside = np.mean((normals[1] >= -1) & (normals[1] <= 2))
    assert ax.patches[0].get_data().values @ [1, 2] == pytest.approx(inside)


@pytest.mark.parametrize("transform", [lambda x: x, np.round, lambda x: np.append(x, 1e5)])
def test_default_bins_and_curves_integrate_to_one(normals, ax, transform):
    plots.densities(drm.DRM([transform(sample) for sample in normals], "atan(x)").fit(), 0, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert len(heights) < 130
    for line in ax.lines[:2]:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)


def test_cdfs(fit, normals, ax):
    plots.cdfs(fit, [2], confidence=0.9, ax=ax)
    (x, model), (_, empirical) = (line.get_data() for line in ax.lines[:2])
    assert_allclose(model, (fit.pooled <= x[:, None]) @ mnlogit(normals)[0].predict()[:, 2] / 70, atol=1e-7)
    assert_allclose(empirical, stats.ecdf(normals[2]).cdf.evaluate(x))
    vertices = ax.collections[0].get_paths()[0].vertices
    top = model[100] + stats.norm.ppf(0.95) * fit.cdf_se(2, x[100])
    assert vertices[vertices[:, 0] == x[100], 1].max() == pytest.approx(top)
    assert get_legend_labels(ax) == ["2", "sample alone", "pointwise 90% band"]


def test_long_cdf_is_downsampled(ax):
    rng = np.random.default_rng(0)
    plots.cdfs(drm.DRM(rng.normal(size=(2, 5000)), "x").fit(engine="newton"), 0, confidence=None, ax=ax)
    height = ax.lines[0].get_ydata()
    assert (len(height) < 1000, np.diff(height).max() < 1 / 300, len(ax.collections)) == (True, True, 0)


@pytest.mark.parametrize("basis", ["x, x**2", lambda x: quadratic(x - x.mean())])
def test_log_ratios_match_logits_minus_offset(normals, ax, basis):
    plots.log_ratios(drm.DRM(normals, basis).fit(), 2, ax=ax)
    logit, (x, ratio) = mnlogit(normals)[0], ax.lines[1].get_data()
    design = np.vander(x, 3, increasing=True)
    assert_allclose(ratio, design @ logit.params[:, 1] - np.log(70 / 90), atol=1e-5)
    se = np.sqrt(design[50] @ logit.cov_params()[3:, 3:] @ design[50] - 1 / 90 - 1 / 70)
    vertices = ax.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.sort(vertices[vertices[:, 0] == x[50], 1]), stats.norm.interval(0.95, ratio[50], se), 1e-4
    )


@pytest.mark.parametrize("plot", [plots.cdfs, plots.log_ratios])
def test_band_is_omitted_when_inequality_is_active(normal_model, ax, plot):
    plot(normal_model.fit("beta[1, 0] <= 0"), ax=ax)
    assert not ax.collections
    assert "no band: an inequality binds" in get_legend_labels(ax)


def test_separated_samples(ax):
    with pytest.warns(drm.SeparationWarning):
        fit = drm.DRM([[1, 1, 1], [5, 6, 7, 8]], "x").fit()
    assert get_legend_labels(plots.densities(fit, ax=ax))[:2] == ["0", "1"]
    assert "no intervals" in plots.quantile_intervals(fit.quantiles(0.5, interval="wald"), ax=ax).get_title()
    with pytest.raises(drm.DRMError, match="separated"):
        plots.log_ratios(fit, ax=ax)


def test_quantile_intervals(fit, ax):
    table = fit.quantiles({2: [0.5, 0.01]}, interval="woodruff")
    plots.quantile_intervals(table, ax=ax)
    assert ax.collections[0].get_segments()[0].tolist() == [[table.low[0], 1], [table.high[0], 1]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.01", "0.5"]
    assert [len(line.get_xdata()) for line in ax.lines if line.get_marker() in "<>"] == [1, 0]


def test_power_curves(ax):
    design = drm.Design(stats.norm(), "x", [[0]], [1, 1])
    curve = design.power_curve(shift=[[0.3]], n=[10, 400, 100], approximation="local")
    plots.power_curve(curve, label="first", target=0.8, ax=ax)
    n = np.array([10, 100, 400])
    assert_allclose(ax.lines[0].get_data(), [n, stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, n * 0.09 / 4)])
    assert np.isnan(ax.lines[1].get_ydata()).tolist() == [True, False, False]
    plots.power_curve(
        design.power_curve(shift=[[0.3]], n=100, scale=[0.5, 1, 2], approximation="local"), ax=ax
    )
    assert (ax.get_xlabel(), get_legend_labels(ax)) == (
        "multiple of the shift",
        ["first", "small samples", "n = 100"],
    )
    assert ax.lines[0].get_color() != ax.lines[-1].get_color()


def test_linearization_path(normal_model, ax):
    nonlinear_fit = normal_model.fit("beta[1, 0] * beta[2, 0] == -1")
    plots.linearization_path(nonlinear_fit, ax=ax)
    assert_allclose(
        ax.lines[1].get_ydata(), [iteration.kkt_residual for iteration in nonlinear_fit.history], atol=1e-16
    )


@pytest.mark.parametrize("parse_math", [True, False])
@pytest.mark.parametrize(
    "plot", [*FIT_PLOTS, lambda fit, ax: plots.quantile_intervals(fit.quantiles(0.5), ax=ax)]
)
def test_labels_are_escaped(normals, plot, parse_math):
    labels = ["$5 to $10", "_hidden", r"\$ $\nonsense{$ <&>"]
    fit = drm.DRM(dict(zip(labels, normals, strict=True)), "x").fit(engine="newton")
    with matplotlib.rc_context({"svg.fonttype": "none", "text.parse_math": parse_math}):
        figure, buffer = Figure(), io.BytesIO()
        plot(fit, ax=figure.subplots()).legend()
        figure.savefig(buffer, format="svg")
    svg_text = "".join(ElementTree.fromstring(buffer.getvalue()).itertext())
    assert [label in svg_text for label in labels] == [True] * 3


def test_figure_is_created_without_axes(fit):
    figure = plots.cdfs(fit).figure
    assert figure is pyplot.gcf()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.densities(fit.theta), "model.fit"),
        (lambda fit: plots.densities(fit, []), "empty"),
        (lambda fit: plots.densities(fit, "oak"), "oak"),
        (lambda fit: plots.densities(fit, bins="many"), "bins"),
        (lambda fit: plots.densities(fit, bins=[0, 0, 1]), "bins"),
        (lambda fit: plots.cdfs(fit, confidence=95), "confidence"),
        (lambda fit: plots.cdfs(fit, ax=Figure().subplots(2)), "ax must"),
        (lambda fit: plots.cdfs(drm.DRM([np.eye(3), np.eye(3)], "x1").fit()), "Scalar data"),
        (lambda fit: plots.log_ratios(fit, 0), "baseline"),
        (plots.quantile_intervals, "fit.quantiles"),
        (plots.power_curve, "design.power_curve"),
        (plots.linearization_path, "nonlinear null"),
    ],
)
def test_invalid_input_raises_before_creating_figure(fit, call, message):
    before = pyplot.get_fignums()
    with pytest.raises(drm.DRMError, match=message):
        call(fit)
    assert pyplot.get_fignums() == before
