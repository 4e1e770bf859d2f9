"""Every result is declared once, so its text, JSON and data frame agree."""

import io
import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    make_display_field,
    to_json_value,
)
from drmcvx.utils.notes import Note

SAMPLES = dict(zip("abc", np.random.default_rng(0).normal([[0], [0.5], [1]], size=(3, 40)), strict=True))
CLUSTERS = {label: np.arange(40) // 2 for label in SAMPLES}
CSV = pd.DataFrame(SAMPLES).to_csv(index=False)


def make_results():
    """Return one of every kind of object that the public functions return."""
    model, design = drm.DRM(SAMPLES, "x"), drm.Design(stats.norm(), "x", [[0], [0]], [1, 1, 1])
    curved, quantiles = model.fit("beta[b] * beta[c] == 0.3"), model.fit().quantiles(0.5)
    shift = [[0.5], [0.0]]
    return {
        "DRM": model,
        "DRM.fit()": curved,
        "Fit.history[0]": curved.history[0],
        "DRM.test()": model.test(),
        "DRM.pairwise()": model.pairwise(),
        "DRM.compare()": model.compare(True),
        "DRM.rank_bases()": model.rank_bases(["x"]),
        "DRM.goodness_of_fit()": model.goodness_of_fit(n_resamples=9, rng=0),
        "DRM.verify()": model.verify(statistic=1.0),
        "DRM.test(a quantity)": model.test("mean[a] == mean[b]"),
        "DRM.test(clusters)": drm.DRM(SAMPLES, "x", cluster=CLUSTERS).test(),
        "Fit.estimate()": model.fit().estimate("mean[b] - mean[a]"),
        "Fit.quantiles()": quantiles,
        "Quantiles.to_frame()": quantiles.to_frame(),
        "Quantiles.pairwise()": quantiles.pairwise(),
        "Quantiles.test()": quantiles.test(),
        "LinearHypothesis": drm.LinearHypothesis([1, 0]),
        "read_samples()": drm.read_samples(io.StringIO(CSV)),
        "Design": design,
        "Design.information_blocks": design.information_blocks,
        "Design.local_power()": design.local_power(shift=shift, n=100),
        "Design.sample_size()": design.sample_size(shift=shift),
        "Design.detectable_shift()": design.detectable_shift(direction=shift, n=100),
        "Design.power_curve()": design.power_curve(shift=shift),
        "Design.pooling()": design.pooling("beta[1] == 0", shift=shift, n=100),
        "Design.optimal_allocation()": design.optimal_allocation(shift=shift),
        "simulate()": (study := drm.simulate(design, 90, methods="all", n_replicates=5, rng=0)),
        "Study.table()": study.table(),
        "testing.problems()": next(drm.testing.problems(1)),
        "testing.check_fitter()": (report := drm.testing.check_fitter(lambda samples, q: [], count=1)),
        "Report.table": report.table,
    }


def test_keys_are_serialized_and_captions_displayed():
    fields = [
        Field("a", 1.5, "A", "one and a half"),
        Field("b", None, "B"),
        Field("c", [1]),
        make_display_field("D", 4),
    ]
    columns = [
        Column("label", [2007], "Year", is_label=True),
        Column("x", [math.nan]),
        Column(None, [3], "Y"),
    ]
    note = Note("some-kind", "Mind <this>.")
    description = Description("Title", fields, [ResultTable("rows", columns)], [note])

    assert description.to_page().facts == [("A", "one and a half"), ("D", 4)]
    assert description.to_page().tables[0].text().split() == ["Year", "Y", "2007", "3"]
    assert "Mind &lt;this&gt;." in description.to_page().html()
    assert to_json_value(description.to_record()) == {
        "a": 1.5,
        "b": None,
        "c": [1],
        "rows": [{"label": "2007", "x": None}],
        "notes": ["Mind <this>."],
        "note_kinds": ["some-kind"],
    }
    assert description.to_frame()["label"].tolist() == [2007]
    assert Description("Title", fields).to_frame().to_dict("records") == [{"a": 1.5, "b": None}]


@pytest.fixture(scope="module")
def all_results():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make_results()


def test_every_note_has_a_kind_and_json_lists_them(all_results):
    for name, result in all_results.items():
        notes = (
            result.attrs.get("notes", ())
            if isinstance(result, pd.DataFrame)
            else getattr(result, "notes", ())
        )
        assert all(isinstance(note, Note) for note in notes), name
        if isinstance(result, Result):
            record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
            kinds = dict(zip(record["notes"], record["note_kinds"], strict=True))
            assert all(kinds[note] == note.kind for note in notes), name


def test_every_result_has_a_frame_that_agrees_with_its_json(all_results):
    for name, result in all_results.items():
        if isinstance(result, Result):
            frame = result.to_frame()
            record = result.to_dict()
            assert frame.size > 0, name
            for key in set(frame) & set(record):
                if isinstance(record[key], float):
                    assert np.all(frame[key] == record[key]), (name, key)
