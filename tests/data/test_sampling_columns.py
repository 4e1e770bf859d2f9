"""Counts, clusters, weights and censored cells, from a file and from a frame alike."""

import argparse
import io

import numpy as np
import pandas as pd
import pytest

from drmcvx import DRMError, read_samples
from drmcvx.cli import input_options
from drmcvx.data.censoring import Censoring
from drmcvx.data.dataframe import read_frame

TABLE = "g,v,n,c,w\nb,1.5,3,p,2\na,2.5,1,q,1\nb,NA,4,,\na,0.5,2,p,0.5\nb,3.5,5,q ,4\n"
LONG = {"value": "v", "group": "g"}


def from_file(text, **options):
    return read_samples(io.StringIO(text), **options)


def from_frame(text, censor_below=None, censor_above=None, **options):
    censoring = Censoring(False, censor_below, censor_above)
    return read_frame(pd.read_csv(io.StringIO(text)), censoring=censoring, **options)


@pytest.fixture(params=[from_file, from_frame])
def read(request):
    return request.param


def test_each_row_keeps_its_count_cluster_and_weight(read):
    samples = read(TABLE, group="g", counts="n", cluster="c", sampling_weights="w")
    assert (samples.pooled.tolist(), samples.sizes, samples.dropped) == ([2.5, 0.5, 1.5, 3.5], (3, 8), 4)
    assert (samples.counts.tolist(), samples.sampling_weights.tolist()) == ([1, 2, 3, 5], [1, 0.5, 2, 4])
    assert (samples.cluster == samples.cluster[0]).tolist() == [True, False, False, True]


def test_a_wide_table_of_frequencies(read):
    samples = read("score,kiln,air\n1,30,8\n2,0,15\n3,9,24\n", value="score", counts=["kiln", "air"])
    assert (samples.labels, samples.sizes, samples.columns) == (("kiln", "air"), (39, 47), ("score",))
    assert (samples.pooled.tolist(), samples.counts.tolist()) == ([1, 3, 1, 2, 3], [30, 9, 8, 15, 24])


def test_a_wide_row_is_one_cluster(read):
    samples = read("who,a,b\nx,1.5,2\ny,3,5\nz,4,\n", cluster="who")
    assert (samples.pooled.tolist(), samples.cluster.tolist()) == ([1.5, 3, 4, 2, 5], [0, 1, 2, 0, 1])


@pytest.mark.parametrize(
    ("row", "option", "message"),
    [
        ("a,1,-1,p,1", {"counts": "n"}, "count at {} is -1"),
        ("a,1,2.5,p,1", {"counts": "n"}, "count at {} is 2.5.*--sampling-weights"),
        ("a,1,,p,1", {"counts": "n"}, "count is missing at {}"),
        ("a,1,1,p,-0.5", {"sampling_weights": "w"}, "sampling weight at {} is -0.5"),
        ("a,1,1,p,NA", {"sampling_weights": "w"}, "sampling weight is missing at {}"),
        ("a,1,1, ,1", {"cluster": "c"}, "cluster is missing at {}"),
        ("a,1,1, ,1", {"strata": "c"}, "stratum is missing at {}"),
    ],
)
def test_a_bad_row_is_named(read, row, option, message):
    place = f"row {7 if read is from_file else 5}, in sample 'a'"
    with pytest.raises(DRMError, match=message.format(place)):
        read(TABLE + row, **LONG, **option)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (LONG | {"counts": ["n", "w"]}, "one column of counts"),
        (LONG | {"counts": "v"}, "twice"),
        (LONG | {"counts": "n", "sampling_weights": "n"}, "twice"),
        ({"value": "v", "counts": "n"}, "one column for each population"),
        ({"value": ["v", "w"], "counts": "n"}, "one column for each population"),
        (LONG | {"cluster": "batch"}, "no column 'batch'"),
    ],
)
def test_columns_that_fit_no_layout(read, options, message):
    with pytest.raises(DRMError, match=message):
        read(TABLE, **options)


def test_censored_cells(read):
    text = "g,v\na,<0.2\na,0.3\na,7\nb,< 0.5\nb,<LOD\nb,>60\nb,0.5\nb,8\n"
    samples = read(text, **LONG, censor_below=0.5, censor_above=60)
    assert samples.pooled.tolist() == [0.5, 0.5, 7, 0.5, 0.5, 60, 0.5, 8]
    assert samples.censoring == Censoring(False, 0.5, 60)
    assert ["costs 2 of the measured values" in note for note in samples.notes] == [True]
    for options, message in [
        ({}, "censored, not missing.*--censor-below 0.5"),
        ({"censor_below": 0.2}, "beyond censor_below=0.2.*--censor-below 0.5"),
        ({"censor_below": 0.5}, "--censor-above 60"),
        ({"censor_below": 0.5, "censor_above": 70}, "beyond censor_above=70"),
    ]:
        with pytest.raises(DRMError, match=message):
            read(text, **LONG, **options)
    for cell in ("<", "<1x", "<<1"):
        with pytest.raises(DRMError, match="Row (8|10) "):
            read(text + f"a,{cell}\n", **LONG, censor_below=1, censor_above=60)
    with pytest.raises(DRMError, match="'<1'"):
        read(TABLE + "a,1,<1,p,1", **LONG, counts="n", censor_below=1)


def test_censored_cells_in_a_wide_file_with_decimal_commas():
    samples = from_file("a;b\n<0,5;2,5\n<0,5;<0,5\n1,5;3\n", censor_below=0.5)
    assert (samples.pooled.tolist(), samples.notes) == ([0.5, 0.5, 1.5, 2.5, 0.5, 3], ())


def test_flags(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(TABLE + "a,0,1,p,1\nb,>9,1,q,1\n")
    parser = argparse.ArgumentParser()
    input_options.add_arguments(parser, required=False)
    assert input_options.get_given_flags(parser.parse_args([])) == []
    flags = "--group g --counts n --cluster c --sampling-weights w --zeros --censor-above 9"
    args = parser.parse_args([str(path), *flags.split()])
    assert input_options.get_given_flags(args) == [word for word in flags.split() if word.startswith("--")]
    samples = input_options.read_input(argparse.Namespace(**vars(args) | {"baseline": "b"}))
    assert (samples.labels, samples.sizes, samples.censoring) == (
        ("b", "a"),
        (9, 4),
        Censoring(True, None, 9),
    )
    np.testing.assert_array_equal(samples.rows, [2, 6, 8, 3, 5, 7])
    args = parser.parse_args([str(path), "--value=n", "--group=g", "--group=c", "--omit=b:q"])
    assert input_options.read_input(args).labels == ("a:p", "a:q", "b:p")


def test_clusters_that_differ_only_in_case_are_pointed_out(read):
    samples = read(TABLE.replace("0.5,2,p", "0.5,2,P"), **LONG, cluster="c")
    assert samples.n_clusters == 3
    assert "similar-clusters" in [note.kind for note in samples.notes]
    assert "similar-clusters" not in [note.kind for note in read(TABLE, **LONG, cluster="c").notes]
