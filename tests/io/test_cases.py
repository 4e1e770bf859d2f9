"""Files as people keep them, each with the right result or an acceptable refusal."""

import json
import re
import shlex

import pytest

from drmcvx.cli import main


def test_every_listed_file(reference_dir, capsys):
    cases = json.loads((reference_dir / "cases" / "cases.json").read_text())
    for case in cases:
        if case["file"] == "many_groups_one_extreme.csv":  # A test of the engines.
            continue
        path = reference_dir / "cases" / case["file"]
        status = main(["test", str(path), *shlex.split(case["arguments"]), "--basis", "x", "--json"])
        out, err = capsys.readouterr()
        if status or case.get("or_warning"):
            assert re.search(case.get("or_refusal", "^never$"), err, re.IGNORECASE), (case, err)
        else:
            found = json.loads(out)
            assert found["sizes"] == case["sizes"], case
            assert found["statistic"] == pytest.approx(case["statistic"], abs=1e-5), case


@pytest.mark.parametrize("directory", ["coded", "defaults"])
def test_cases_with_json_results(reference_dir, capsys, directory):
    for case in json.loads((reference_dir / "cases" / directory / "cases.json").read_text()):
        if case["file"] == "triplicates.csv":  # A test of the calibration.
            continue
        path = reference_dir / "cases" / directory / case["file"]
        status = main(["test", str(path), *shlex.split(case["arguments"]), "--json"])
        out, err = capsys.readouterr()
        pattern = case.get("or_message") or (status == 2 and case.get("or_refusal")) or "^never$"
        if not re.search(pattern, err, re.IGNORECASE):
            assert status == 0, (case, err)
            result = json.loads(out)
            assert {key: result[key] for key in case["right"]} == pytest.approx(case["right"], abs=1e-5), case
