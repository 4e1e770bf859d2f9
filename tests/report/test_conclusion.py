import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.data.samples import Samples
from drmcvx.utils.notes import Note, make_warning


def make_grid(mean, sd=1, size=200):
    return stats.norm(mean, sd).ppf((np.arange(size) + 0.5) / size)


def make_frame(**means):
    rows = [(label, x) for label, mean in means.items() for x in make_grid(mean)]
    return pd.DataFrame(rows, columns=["mill", "MOR"])


def test_the_headline_is_in_the_words_of_the_data(report):
    frame = make_frame(a=60, b=59.1, c=58.2).assign(Quality=np.repeat([1, 2, 3], 200))
    page = report(drm.DRM.from_frame(frame, "MOR", "Quality"))
    assert (page.title, page.headline) == (
        "MOR by Quality",
        "Quality 1 has the highest MOR, and 3 the lowest.",
    )
    assert "The means range from 58.20 for Quality 3 to 60.00 for Quality 1." in page.evidence
    assert "mainly in level" in page.evidence


@pytest.mark.parametrize(
    ("means", "headline"),
    [
        ({"a": 0, "b": 0.9}, "Mill “b” has a higher MOR than “a”."),
        ({"a": 0, "b": 0.05, "c": 0.9}, "Mill “c” has the highest MOR."),
        ({"a": 0, "b": 0.05, "c": -0.9}, "Mill “c” has the lowest MOR."),
        ({"a": 0, "b": 0.19, "c": 0.38}, "Mill “c” has a higher MOR than “a”."),
        ({"a": 0, "b": 0.05, "c": 0.9, "d": 0.93}, "MOR differs by mill, mainly in level."),
        ({"a": 0, "b": 0.05}, "The data do not show that MOR differs by mill."),
    ],
)
def test_a_group_is_called_highest_only_if_it_is_shown_to_be(report, means, headline):
    assert report(drm.DRM.from_frame(make_frame(**means), "MOR", "mill")).headline == headline


def test_a_difference_in_spread_has_no_direction(report):
    page = report(drm.DRM({"narrow": make_grid(0), "wide": make_grid(0.01, sd=2)}))
    assert page.headline == "The groups differ, mainly in spread."
    assert "group “wide” varies more than “narrow”" in page.evidence
    assert "|Different|" in page.front


def test_no_group_is_higher_if_its_mean_is_lower(report):
    # Most values of b are the larger, but a tenth of them lie far below.
    page = report(
        drm.DRM({"a": make_grid(0), "b": np.append(make_grid(1, size=180), make_grid(-30, size=20))})
    )
    assert "higher" not in page.headline
    assert "|Different|" in page.front


def test_separated_groups_are_still_ranked(report):
    with pytest.warns(drm.SeparationWarning):
        page = report(drm.DRM({"a": make_grid(0, size=20), "b": make_grid(50, size=20)}, "x"))
    assert page.headline == "Group “b” has higher values than “a”."
    assert page.front.index("do not overlap") < page.front.index("The groups")


def test_no_evidence_is_not_equality(report):
    page = report(drm.DRM([make_grid(0, size=8), make_grid(0.1, size=8)], "x"))
    assert "does not rule out" in page.evidence
    assert not re.search("equal|same|identical", page.front)


def test_the_confidence_leaves_the_level_alone(report):
    model = drm.DRM([make_grid(0), make_grid(0.17)], "x")
    assert 0.05 < model.test().pvalue < 0.25
    page = report(model, confidence=0.75)
    assert page.headline == "The overall test does not show that the groups differ."
    assert "5% level" in page.evidence
    assert "75% confidence" in page.front
    bold = report(model, level=0.25)
    assert bold.headline == "Group 1 has higher values than 0."
    assert "25% level" in bold.evidence
    assert "95% confidence" in bold.front


def test_a_control(report):
    model = drm.DRM.from_frame(make_frame(a=0.9, b=0, c=-0.9, d=0.02), "MOR", "mill")
    page = report(model, control="b")
    assert (
        page.headline
        == "Compared with the control, “b”, mill “a” has a higher MOR and mill “c” has a lower MOR."
    )
    assert re.findall(r"\|against (\w)\|", page.front) == ["b"] * 3
    assert "3 comparisons" in page.front


def test_pairs_without_a_difference_are_named(report):
    page = report(drm.DRM({"a": make_grid(0), "b": make_grid(0.05), "c": make_grid(1)}, "x"))
    assert "There is no clear difference between “a” and “b”." in page.evidence


def test_lack_of_fit_is_reported_only_for_a_named_basis(report):
    samples = [make_grid(0), make_grid(0, sd=3)]
    named = report(drm.DRM(samples, "x"), n_resamples=99)
    assert named.front.index("does not fit") < named.front.index("The groups|")
    assert "basis='auto'" in named.front
    automatic = report(drm.DRM(samples), n_resamples=None)
    assert "basis" not in automatic.front
    assert "Left out" not in automatic.text
    assert not re.search("drmcvx check|rank_bases", named.text + automatic.text)


def test_a_named_basis_may_have_been_chosen(report):
    page = report(drm.DRM([make_grid(0), make_grid(1)], "x"))
    assert "Its fit was not tested. If it was chosen by looking at these data" in page.front
    assert "assumed to be independent" in page.front


def test_the_sampling_design_is_stated(report):
    clusters = [np.arange(200) % 40] * 2
    strata = [np.arange(200) % 4] * 2
    samples = np.random.default_rng(0).normal(size=(2, 200))
    page = report(drm.DRM(samples, "x", cluster=clusters, strata=strata))
    assert "40 clusters" in page.front
    assert "4 strata" in page.front
    assert "Design effect" in page.back


def test_every_data_note_is_shown_under_the_conclusion(report):
    notes = [
        Note("dropped-rows", "First <cause>.", remedy="First remedy."),
        make_warning("summary-row", "Second."),
    ]
    samples = Samples(["a", "b"], [make_grid(0), make_grid(0.31)], notes=notes)
    with warnings.catch_warnings(action="ignore", category=drm.DRMWarning):
        page = report(drm.DRM(samples))
    for note in notes:
        assert page.front.count(note) == 1
        assert page.front.index(note) < page.front.index("The groups|")


def test_no_group_is_higher_if_its_median_is_lower(report):
    # Both tails of b lie above those of a, but its median is slightly lower.
    z = make_grid(0, size=1000)
    a, b = z, z + 0.6 * np.abs(z) - 0.05
    cells = report(drm.DRM({"a": a, "b": b})).cells
    assert cells["b against a", "How often higher"].interval[0] > 50
    assert cells["b against a", "Finding"].text == "Different"


def test_unit_and_paired_data_are_shown(report):
    frame = make_frame(a=10, b=10.31)
    frame["log"] = frame.groupby("mill").cumcount()
    frame["MOR"] = frame["MOR"].map("{:.3f} MPa".format)
    with pytest.warns(drm.DRMWarning):
        page = report(drm.DRM.from_frame(frame, "MOR", "mill"))
    assert page.front.index("cluster='log'") < page.front.index("The groups|")
    assert "MPa" in page.front
