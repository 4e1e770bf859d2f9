import json
import os
import sys

import numpy as np
import pandas as pd
import pytest

from drmcvx.cli import main

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")


@pytest.fixture
def run(normals, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # The report's own tests draw the pictures.
    monkeypatch.setattr("drmcvx.report.figures.render_svg", lambda *panels, **size: b"<svg/>")
    groups = np.repeat(["a", "b", "c"], [len(sample) for sample in normals])
    pd.DataFrame({"y": np.concatenate(normals), "g": groups}).to_csv("data.csv", index=False)

    def run(command, *options, file="data.csv"):
        model = ["--value", "y", "--group", "g", "--basis", "normal", "--engine", "newton"]
        quick = ["--resamples", "0", "--interval", "wald", "--p", "0.5"] if command == "report" else []
        return main([command, file, *model, *quick, *options]), *capsys.readouterr()

    return run


def test_quantiles_under_equality_are_the_pooled_ones(run, normals):
    status, out, _ = run(
        "quantiles", "--p", "0.25,0.5", "--p", "0.75", "--null", "F[a]==F[b]==F[c]", "--json"
    )
    rows = json.loads(out)["quantiles"]
    expected = np.quantile(np.concatenate(normals), [0.25, 0.5, 0.75], method="inverted_cdf")
    assert (status, [row["population"] for row in rows]) == (0, list("aaabbbccc"))
    assert [row["estimate"] for row in rows] == pytest.approx(np.tile(expected, 3))


def test_options_reach_the_table(run, normal_model):
    flags = "--p 0.2 --confidence 0.8 --interpolate --bandwidth 0.4 --cdf-shift -0.01 --interval woodruff"
    result = json.loads(run("quantiles", *flags.split(), "--pairwise", "--adjust", "bh", "--json")[1])
    table = normal_model.fit().quantiles(
        0.2, confidence=0.8, interpolate=True, bandwidth=0.4, cdf_shift=-0.01, interval="woodruff"
    )
    assert [row["low"] for row in result["quantiles"]] == pytest.approx(table.low, rel=1e-5)
    expected = table.pairwise("bh")["adjusted_pvalue"].tolist()
    assert [row["adjusted_pvalue"] for row in result["pairs"]] == pytest.approx(expected, rel=1e-4)
    out = run("quantiles", "--pairwise", "--interval", "wald")[1]
    assert ("95% Wald" in out, "adjusted" in out, out.count(" 0.95 ")) == (True, True, 6)


def test_bad_probabilities(run):
    status, out, err = run("quantiles", "--p", "5")
    assert (status, out, "write 0.05" in err) == (2, "", True)
    with pytest.raises(SystemExit, match="2"):
        run("quantiles", "--p", "5%")


def test_report_writes_one_file_and_lists_omissions(run, tmp_path):
    status, out, _ = run("report")
    assert (status, out.splitlines()[0]) == (0, "Wrote report.html")
    assert "Left out: the goodness-of-fit test" in out
    assert "<h1>y by g in data.csv</h1>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert sorted(os.listdir()) == ["data.csv", "report.html"]


@posix
def test_report_keeps_links_and_permissions(run, tmp_path):
    old = tmp_path / "old.html"
    old.write_text("old")
    old.chmod(0o600)
    os.symlink(old, "link.html")
    assert (
        json.loads(run("report", "-o", "link.html", "--title", "Mine", "--json", "--force")[1])["output"]
        == "link.html"
    )
    assert "<h1>Mine</h1>" in old.read_text(encoding="utf-8")
    assert (os.path.islink("link.html"), old.stat().st_mode & 0o777) == (True, 0o600)


@posix
@pytest.mark.parametrize("output", ["data.csv", "./data.csv", "soft", "hard"])
@pytest.mark.parametrize("file", ["data.csv", "-"])
def test_report_never_overwrites_its_input(run, tmp_path, monkeypatch, output, file):
    before = (tmp_path / "data.csv").read_bytes()
    os.symlink("data.csv", "soft")
    os.link("data.csv", "hard")
    with open("data.csv") as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        status, _, err = run("report", "-o", output, file=file)
    assert (status, "is the data file" in err) == (2, True)
    assert (tmp_path / "data.csv").read_bytes() == before


@pytest.mark.parametrize("output", [".", "new/", "missing/report.html", "-", "", "x" * 300])
def test_invalid_destination_is_rejected(run, output):
    status, _, err = run("report", "-o", output)
    assert (status, "--output" in err, os.listdir()) == (2, True, ["data.csv"])


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(28, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_failed_write_preserves_existing_report(run, tmp_path, monkeypatch, failure, status):
    def fail(descriptor):
        raise failure

    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    assert run("report", "--force")[0] == status
    assert (tmp_path / "report.html").read_text() == "old"
    assert sorted(os.listdir()) == ["data.csv", "report.html"]


def test_report_overwrites_only_html_report(run, tmp_path):
    (tmp_path / "other.csv").write_text("a,b")
    status, _, err = run("report", "-o", "other.csv")
    assert (status, "--output" in err, (tmp_path / "other.csv").read_text()) == (2, True, "a,b")
    assert [run("report", "-o", "page")[0] for _ in range(2)] == [0, 0]


def test_a_negative_number_with_an_exponent(run):
    status, out, _ = run("quantiles", "--cdf-shift", "-1e-3", "--json")
    assert (status, json.loads(out)["quantiles"][0]["cdf_shift"]) == (0, -0.001)
