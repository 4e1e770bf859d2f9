import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from oracles import mnlogit
from scipy import stats

import drmcvx as drm
from drmcvx.report import render


def extract_svg_text(link):
    return "".join(ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).itertext())


def test_a_full_page_is_self_contained_escaped_and_right(full_report, normals):
    labels = ["<script>alert(1)</script>", '"&amp; $x$', "\u6749\x01"]
    model = drm.DRM(dict(zip(labels, normals, strict=True)), "normal")
    page = full_report(model, title="<b>Boards</b>", p=0.5, n_resamples=19)
    assert not page.tags & {"script", "b", "link"}
    assert {*labels, "<b>Boards</b>"} <= set(page.text_nodes)
    assert "Left out" not in page.text
    assert '<meta name="generator" content="drmcvx">' in page.html.partition("</head>")[0]
    assert [link.partition(",")[0] for link in page.links] == ["data:image/svg+xml;base64"] * 4
    for link in page.links:
        assert labels[0] in extract_svg_text(link)

    statistic = 2 * mnlogit(normals)[1]
    pvalue = drm.DRM(normals, "x, x**2").test(calibration="bartlett").pvalue
    anova = stats.f_oneway(*normals)
    assert f"|90|{normals[0].mean():.6g}|{normals[0].std(ddof=1):.6g}|" in page.back
    assert f"DELR|{statistic:.6g}|4|{pvalue:.6g}|" in page.back
    assert f"ANOVA|{anova.statistic:.6g}|2, 237|{anova.pvalue:.6g}|" in page.back
    assert f"|{stats.kruskal(*normals[:2]).pvalue:.6g}|" in page.back
    assert "|< 0.001|" in page.back
    assert "gap < 1e-8" in page.back
    assert not re.search("Clarabel|conic|gap|beta|DEL|Design effect", page.front, re.IGNORECASE | re.ASCII)


def test_a_page_repeats(full_report, normals):
    model = drm.DRM([normals[0], 3 * normals[1]], "x")
    first, second = (full_report(model, p=0.5, interval="wald", n_resamples=19) for _ in range(2))
    assert (first.text, first.links) == (second.text, second.links)


def test_separated_samples(full_report):
    with pytest.warns(drm.SeparationWarning):
        page = full_report(drm.DRM([[1, 2, 3], [5, 6, 7, 8]], "x"))
    for words in ("Supremum", "Left out: the ratio plot", "slow for separated"):
        assert words in page.back
    assert not re.search(r"\b(nan|inf)\b", page.front)
    assert "std. error" not in page.text
    assert len(page.links) == 3


def test_vector_data(full_report):
    rng = np.random.default_rng(0)
    page = full_report(drm.DRM(rng.normal(size=(3, 40, 2)), "x1, x2"), engine="newton")
    assert "Left out: the quantiles. Scalar data are needed" in page.text
    assert "|x2|40|" in page.front
    assert "Holm" in page.front
    assert "ANOVA|" not in page.text
    assert not page.links


def test_many_populations(full_report):
    samples = np.random.default_rng(0).normal(size=(13, 30))
    samples[12] += 2
    page = full_report(drm.DRM(samples, "x"), p=0.5, interval="wald", n_resamples=0, engine="newton")
    assert page.headline == "Group 12 has the highest values."
    assert "Left out: the pairwise tests. There are 13 populations" in page.back
    assert "Left out: the differences between percentiles" in page.front
    assert "|12|30|" in page.front
    assert "row is higher" in extract_svg_text(page.links[1])


@pytest.mark.parametrize(
    "options",
    [
        {"p": 5},
        {"confidence": 95},
        {"level": 5},
        {"side": "left"},
        {"interval": "t"},
        {"adjust": "x"},
        {"control": "nobody"},
        {"n_resamples": -1},
        {"rng": -1},
    ],
)
def test_a_bad_option_is_an_error_and_not_an_omission(normal_model, options):
    with pytest.raises(drm.DRMError):
        render(normal_model, **options)
