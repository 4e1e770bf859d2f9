import json
import os
import subprocess
import sys

import numpy as np
import pytest
from oracles import mnlogit

from drmcvx.cli import main
from drmcvx.inference.resampling import replicates


@pytest.fixture
def run(tmp_path, capsys, normals):
    path = tmp_path / "data.csv"
    years = zip((2007, 2010, 2011), normals, strict=True)
    path.write_text("year,x\n2007,NA\n" + "".join(f"{year},{x}\n" for year, sample in years for x in sample))

    def run(command, *options):
        status = main([command, str(path), "--value", "x", "--group", "year", "--basis", "x, x^2", *options])
        return status, *capsys.readouterr()

    return run


def test_test(run, normals):
    statistic = 2 * mnlogit(normals)[1]
    status, out, _ = run("test")
    assert status == 0
    assert f"{statistic:.6f} on 4 degrees of freedom" in out
    assert "1 row with a missing value or group dropped" in out
    result = json.loads(run("test", "--json")[1])
    assert result["statistic"] == pytest.approx(statistic)
    assert (result["df"], result["labels"], result["sizes"]) == (4, ["2007", "2010", "2011"], [90, 80, 70])


def test_options_reach_the_test(run):
    one_sided = ["--null", "beta[2010, 0] == 0", "--alternative", "beta[2010, 0] >= 0", "--json"]
    assert json.loads(run("test", *one_sided)[1])["weights"] == [0.5, 0.5]
    resampled = [
        "--calibration",
        "permutation",
        "--resamples",
        "19",
        "--seed",
        "0",
        "--method",
        "wald",
        "--json",
    ]
    result = json.loads(run("test", *resampled)[1])
    assert (result["pvalue"], result["method"]) == (0.05, "wald")


def test_fit(run, normals):
    fit = json.loads(run("fit", "--baseline", "2011", "--engine", "newton", "--json")[1])
    np.testing.assert_allclose(fit["beta"]["2007"], -mnlogit(normals)[0].params[1:, 1], rtol=1e-6)
    assert "std. error" in run("fit", "--null", "F[2007] == F[2010]")[1]


def test_pairwise(run):
    pairs = json.loads(run("pairwise", "--adjust", "bonferroni", "--json")[1])["pairs"]
    assert [(pair["first"], pair["second"]) for pair in pairs] == [
        ("2007", "2010"),
        ("2007", "2011"),
        ("2010", "2011"),
    ]
    assert pairs[0]["adjusted_pvalue"] == pytest.approx(3 * np.exp(-pairs[0]["statistic"] / 2))
    assert f"{pairs[0]['statistic']:.6f}" in run("pairwise")[1]


def test_verify_exits_1_on_disagreement(run, normals, tmp_path):
    np.savetxt(path := tmp_path / "params.txt", mnlogit(normals)[0].params)
    assert run("verify", "--estimates", str(path), "--order", "statsmodels")[0] == 0
    np.savetxt(path, 0.9 * mnlogit(normals)[0].params)
    status, out, _ = run("verify", "--estimates", str(path), "--order", "statsmodels")
    assert (status, out[:9]) == (1, "Disagrees")
    assert run("verify", "--statistic", "12", "--json")[0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["test", "--basis", "log(x)"], "logarithm needs positive values"),
        (["test", "--null", "F[2007] == F[1999]"], "The labels are: 2007, 2010, 2011"),
        (["test", "--group", "yr"], "yr"),
        (["test", "--calibration", "bootstrap", "--resamples", "0"], "at least 1"),
        (["test", "--calibration", "bootstrap", "--seed", "-1"], "--seed must be"),
        (["test", "--calibration", "bootstrap", "--jobs", "0"], "--jobs must be"),
        (["test", "--null", "beta[2010] >= 0", "--engine", "newton"], "Use --engine conic"),
        (["test", "--alternative", "F[2007] != F[2010]"], "leave out --alternative"),
        (["test", "--alternative", "greater"], "as an inequality"),
        (["test", "--header-row", "9999"], "past the end"),
        (["fit", "--tol", "nan"], "positive number"),
        (["verify", "--estimates", "absent.txt"], "absent.txt"),
        (["verify"], "nothing to verify"),
    ],
)
def test_bad_input_exits_2(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert err.splitlines()[-1].startswith("drmcvx: error: ")
    assert message in err


def test_a_pipe_with_separated_samples():
    command = [sys.executable, "-m", "drmcvx", "test", "-", "--basis", "x", "--json"]
    done = subprocess.run(command, input="a,b\n1,4\n2,5\n3,6\n", capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["statistic"] == pytest.approx(12 * np.log(2))
    assert "warning: The samples are separated (a from b)" in done.stderr


def test_cvxpy_loads_only_to_solve(tmp_path):
    (path := tmp_path / "data.csv").write_text("a,b\n1,2\n3,5\n4,6\n")
    script = "import sys, drmcvx.cli; drmcvx.cli.main(sys.argv[1:]); print('cvxpy' in sys.modules)"
    command = [sys.executable, "-c", script, "test", str(path), "--basis", "x", "--null", "F[a] == F[c]"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, "No population is labelled 'c'" in done.stderr) == ("False\n", True)


def test_lamellae(reference_dir, capsys):
    path = str(reference_dir / "data" / "lamellae.csv")
    assert main(["test", path, "--value", "MOR", "--group", "Quality", "--basis", "log(x), x, x**2"]) == 0
    assert "689.430248 on 6 degrees of freedom" in capsys.readouterr().out


def test_a_repeated_null_adds_constraints(run, normals):
    status, out, err = run("test", "--null", "F[2007] == F[2010]", "--null", "-beta[2011]==0", "--json")
    assert (status, err, json.loads(out)["df"]) == (0, "", 4)
    assert json.loads(out)["statistic"] == pytest.approx(2 * mnlogit(normals)[1])


def test_an_option_without_effect_gets_a_warning(run):
    assert "--basis takes one value, so 'x' replaces 'x, x^2'" in run("test", "--basis", "x")[2]
    assert "--calibration bootstrap" in run("test", "--resamples", "999")[2]
    assert "no effect" in run("test", "--calibration", "asymptotic", "--resamples", "999")[2]


@pytest.mark.parametrize("command", ["fit", "test", "pairwise", "quantiles", "verify --statistic 1"])
def test_commands_share_json_keys(run, command):
    result = json.loads(run(*command.split(), "--json")[1])
    assert {name: result[name] for name in ("labels", "sizes", "terms", "dropped", "separated")} == {
        "labels": ["2007", "2010", "2011"],
        "sizes": [90, 80, 70],
        "terms": ["x", "x**2"],
        "dropped": 1,
        "separated": False,
    }
    assert any(
        note.startswith("1 row with a missing value or group dropped: 1 from") for note in result["notes"]
    )


def test_an_interrupted_test_prints_its_result_and_exits_130(run, monkeypatch):
    def first_only(work, count, entropy, index, *rest, original=replicates._run_chunk):
        if index:
            raise KeyboardInterrupt
        return original(work, count, entropy, index, *rest)

    monkeypatch.setattr(replicates, "_run_chunk", first_only)
    status, out, _ = run("test", "--calibration", "permutation", "--json")
    assert (status, json.loads(out)["n_resamples"]) == (130, 200)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_output_to_a_full_disk_exits_2():
    command = [sys.executable, "-m", "drmcvx", "test", "-", "--basis", "x", "--engine", "newton"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            command, input="a,b\n1,2\n3,5\n4,6\n", stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, done.stderr.count("\n"), "Cannot write the result" in done.stderr) == (
        2,
        1,
        True,
    )
