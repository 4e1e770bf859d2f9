"""Strata, and clusters that take several columns."""

import numpy as np
import pandas as pd
import pytest

from drmcvx import DRM, DRMError

SURVEY = pd.DataFrame(
    {
        "stratum": np.repeat(["north", "south", "west"], 8),
        "psu": np.tile(np.repeat([1, 2], 4), 3),
        "g": np.tile(["f", "m"], 12),
        "v": np.random.default_rng(0).normal(25, 3, 24),
    }
)
LONG = {"value": "v", "group": "g"}
DESIGN = {"cluster": ["stratum", "psu"], "strata": "stratum"}


def test_crossed_clusters_within_strata(samples_of):
    samples = samples_of(SURVEY, **LONG, **DESIGN)
    assert (samples.n_clusters, samples.n_strata, samples.stratum_clusters.tolist()) == (6, 3, [2, 2, 2])
    reordered = samples.with_baseline("m")
    assert reordered.group_columns == ("g",)
    assert [reordered.stratum_names[h] for h in reordered.strata[:12:4]] == ["north", "south", "west"]


def test_arrays_give_what_a_table_gives():
    groups = dict(list(SURVEY.groupby("g")))
    samples = DRM(
        {label: rows.v for label, rows in groups.items()},
        "x",
        cluster={label: rows[["stratum", "psu"]] for label, rows in groups.items()},
        strata={label: rows.stratum for label, rows in groups.items()},
    ).samples
    expected = DRM.from_frame(SURVEY, "v", "g", "x", **DESIGN).samples
    np.testing.assert_array_equal(samples.cluster, expected.cluster)
    np.testing.assert_array_equal(samples.strata, expected.strata)


def test_a_cluster_may_be_crossed_with_the_group(samples_of):
    assert samples_of(SURVEY, **LONG, cluster=["g", "psu"]).sample_clusters == (2, 2)


def test_crossed_names_that_read_alike_stay_apart(samples_of):
    frame = SURVEY.assign(stratum=np.repeat(["a:b", "a"], 12), psu=np.repeat(["c", "b:c"], 12))
    assert samples_of(frame, **LONG, strata=["stratum", "psu"]).n_strata == 2


def test_a_cluster_in_two_strata_is_refused(samples_of):
    with pytest.raises(DRMError, match="stratum 'north'.*stratum 'south'.*cross the two columns"):
        samples_of(SURVEY, **LONG, cluster="psu", strata="stratum")


def test_a_stratum_with_one_cluster_is_refused(samples_of):
    with pytest.raises(DRMError, match="Stratum 'west' has a single cluster.*Merge"):
        samples_of(SURVEY[:20], **LONG, **DESIGN)
    with pytest.raises(DRMError, match="Stratum 'west' has a single observation"):
        samples_of(SURVEY[:17], **LONG, strata="stratum")
    with pytest.raises(DRMError, match="Stratum 'west' has a single cluster"):
        samples_of(SURVEY.assign(w=[1] * 20 + [0] * 4), **LONG, **DESIGN, sampling_weights="w")


def test_a_stratum_that_weighs_nothing_is_gone(samples_of):
    samples = samples_of(SURVEY.assign(w=[0] * 8 + [1] * 16), **LONG, **DESIGN, sampling_weights="w")
    assert (samples.stratum_names, samples.n_clusters) == (("south", "west"), 4)


def test_ids_that_recur_in_every_stratum_are_pointed_out(samples_of):
    (note,) = samples_of(SURVEY, **LONG, cluster="psu").notes
    assert note.kind == "recurring-clusters"
    assert "cluster=['stratum', 'psu']" in note
    nested = SURVEY.assign(psu=np.arange(24) // 4, g=np.repeat(["f", "m"], 12))
    assert samples_of(nested[["g", "v", "psu"]], **LONG, cluster="psu").notes == ()
