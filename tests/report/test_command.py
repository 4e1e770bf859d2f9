import json

import pandas as pd

from drmcvx.cli import main


def test_command_passes_the_hypothesis_and_the_probabilities(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("drmcvx.report.figures.render_svg", lambda *panels, **size: b"<svg/>")
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"y": [*range(50), *range(20, 70)], "g": ["a"] * 50 + ["b"] * 50}).to_csv("data.csv")
    arguments = ["report", "data.csv", "--value", "y", "--group", "g", "--json"]

    assert main(arguments) == 0
    assert json.loads(capsys.readouterr().out)["verdict"] is None
    assert "Median difference" not in (tmp_path / "report.html").read_text(encoding="utf-8")

    hypothesis = ["--null", "mean[b] == mean[a]", "--alternative", "mean[b] <= mean[a]"]
    assert main([*arguments, *hypothesis, "--p", "0.5"]) == 0
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    verdict = json.loads(capsys.readouterr().out)["verdict"]
    assert verdict.startswith("The data do not reject")  # The two-sided test would reject.
    assert verdict in html
    assert "Median difference" in html
