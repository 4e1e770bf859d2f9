"""The commands on quantities issue only the warnings of the result that they print."""

import json

import pytest

from drmcvx.cli import main


@pytest.mark.parametrize(
    ("command", "uses_beta"),
    [
        ("estimate --of mean[b]-mean[a]", False),
        ("estimate --of mean[a] --of mean[b]", False),
        ("interval --of mean[a] --of mean[b]", False),
        ("quantiles --p 0.5", False),
        ("quantiles --p 0.5 --pairwise", False),
        ("estimate --of mean[a] --of beta[b,z]", True),
        ("interval --of mean[a] --of beta[b,z]", True),
        ("estimate --of mean[a] --basis x", True),
        ("quantiles --p 0.5 --basis x --interval wald", True),
    ],
)
def test_separation_warning_needs_result_that_uses_beta(tmp_path, capsys, command, uses_beta):
    (path := tmp_path / "separated.csv").write_text("a,b\n1,4\n2,5\n3,6\n")
    name, *flags = command.split()
    assert main([name, str(path), *flags, "--json"]) == 0
    stdout, stderr = capsys.readouterr()
    result = json.loads(stdout)
    assert stderr.count("separated (a from b)") == int(uses_beta)
    assert any("separated" in note for note in result["notes"]) == result["separated"] == uses_beta
