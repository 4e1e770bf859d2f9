"""The commands check, compare, interval and estimate, saved tables, and what holds for every flag."""

import csv
import json
import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import mnlogit
from scipy import stats

import drmcvx as drm
from drmcvx.cli import input_options, main
from drmcvx.cli.parser import make_parser
from drmcvx.data.arrays import as_samples
from drmcvx.model_selection.candidate_bases import generate_candidate_bases
from drmcvx.solving.options import Options

RNG = np.random.default_rng(5)
GAMMAS = {"a": RNG.gamma(2, 2, 70), "b": RNG.gamma(8, 0.6, 60), "c": RNG.gamma(4, 1, 50)}


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *options, samples=GAMMAS):
        rows = [(label, x) for label, sample in samples.items() for x in sample]
        pd.DataFrame(rows, columns=["g", "x"]).to_csv("data.csv", index=False)
        status = main([command, "data.csv", "--value", "x", "--group", "g", *options])
        return status, *capsys.readouterr()

    return run


def test_check_prints_reusable_basis_flag(run):
    result = json.loads(run("check", "--json")[1])
    assert result["basis"] in ("x, log(x)", "log(x), log(x)**2")
    assert result["goodness_of_fit"]["pvalue"] > 0.05
    assert f'--basis "{result["basis"]}"' in run("check", "--resamples", "0", "--engine", "newton")[1]
    test = json.loads(run("test", "--basis", result["basis"], "--json")[1])
    row = next(row for row in result["ranking"] if row["basis"] == result["basis"])
    assert row["aic"] == pytest.approx(2 * test["df"] - test["statistic"])


def test_check_warns_when_no_basis_fits(run):
    wide = {"a": GAMMAS["a"] * 3 - 12, "b": GAMMAS["b"] / 2 - 2.4}
    result = json.loads(run("check", "--basis", "x", "--basis", "log(x)", "--json", samples=wide)[1])
    assert (result["basis"], result["ranking"][1]["aic"]) == ("x", None)
    assert "is rejected" in result["advice"][1]
    assert run("check", "--basis", "log(x)", samples=wide)[0] == 2


def test_check_skips_separating_basis(run):
    samples = {"a": [-1, 0, 1, 0.5], "b": [-3, -2, 2, 4]}
    assert '--basis "x"' in run("check", "--basis", "x**2", "--basis", "x", samples=samples)[1]


@given(
    st.integers(0, 2**32),
    st.sampled_from([-3, 0, 0.5, 1e9, -1e7]),
    st.sampled_from([2, 3, 50]),
    st.integers(1, 3),
)
def test_candidate_bases_are_valid_for_data(seed, lowest, values, dimension):
    samples = list(lowest + np.random.default_rng(seed).integers(values, size=(2, 60, dimension)) / 100)
    bases = generate_candidate_bases(as_samples(samples))
    assert len(set(bases)) == len(bases) > 0
    for basis in bases:
        assert len(drm.DRM(samples, basis).terms) == basis.count(",") + 1


def test_the_default_basis_is_the_automatic_one(run):
    result = json.loads(run("test", "--json")[1])
    assert result["terms"] == ["z", "z**2", "z**3"]
    assert result["pvalue"] == pytest.approx(drm.DRM(GAMMAS).test().pvalue)
    assert [entry["df"] for entry in result["degrees"]] == [2, 4, 6]


def test_compare(run):
    rows = {
        row["method"]: row for row in json.loads(run("compare", "--basis", "normal", "--json")[1])["tests"]
    }
    assert rows["anova"]["pvalue"] == pytest.approx(stats.f_oneway(*GAMMAS.values()).pvalue)
    assert rows["delr"]["statistic"] == pytest.approx(2 * mnlogit(list(GAMMAS.values()))[1])
    assert "< 0.003" in run("compare", "--basis", "normal", "--pairwise")[1]


def test_interval_and_estimate(run):
    asked = ["--basis", "gamma", "--of", "mean[b] - mean[a]", "--json"]
    result = json.loads(run("estimate", *asked)[1])
    assert result["estimate"] == pytest.approx(GAMMAS["b"].mean() - GAMMAS["a"].mean())
    both = json.loads(run("interval", *asked, "--confidence", "0.9")[1])
    lower = json.loads(run("interval", *asked, "--side", "lower")[1])
    assert (lower["low"], lower["high"]) == (pytest.approx(both["low"]), None)
    assert both["low"] < result["estimate"] < both["high"]


def test_quantiles_accept_likelihood_interval(run):
    result = json.loads(
        run("quantiles", "--basis", "gamma", "--p", "0.5", "--interval", "likelihood", "--json")[1]
    )
    single = json.loads(run("interval", "--basis", "gamma", "--of", "quantile[a, 0.5]", "--json")[1])
    assert [result["quantiles"][0][end] for end in ("low", "high")] == [single["low"], single["high"]]


def test_csv_keeps_precision_and_escapes_formulas(run):
    samples = dict(zip(["=1+1", "-2", "@é"], GAMMAS.values(), strict=True))
    fit = json.loads(run("fit", "--basis", "gamma", "--json", "--csv", "out.csv", samples=samples)[1])
    with open("out.csv", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))[1:]
    assert [row[0] for row in rows] == ["'=1+1"] * 3 + ["'@é"] * 3
    assert [row[2] for row in rows[:3]] == [fit["alpha"]["=1+1"], *fit["beta"]["=1+1"]]
    assert min(row[2] for row in rows) < 0
    run("pairwise", "--basis", "gamma", "--csv", "out.csv", samples=samples)
    assert pd.read_csv("out.csv")["first"].tolist() == ["-2", "-2", "'=1+1"]


@pytest.mark.parametrize("name", ["data.csv", "link.csv", "theirs.txt", "thesis.doc", "no/out.csv", "-"])
def test_csv_never_overwrites_input(run, tmp_path, name):
    (tmp_path / "link.csv").symlink_to("data.csv")
    for other in ("theirs.txt", "thesis.doc"):
        (tmp_path / other).write_text("0 0 0 0")
    status, _, err = run("verify", "--basis", "x", "--estimates", "theirs.txt", "--csv", name)
    assert (status, "--csv" in err) == (2, True)
    assert (tmp_path / "data.csv").read_text().startswith("g,x")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("test --basis x --calibration bootstrap --resamples 0", "--resamples must be"),
        (
            "test --basis x --calibration bootstrap --seed -1",
            "--seed must be a seed (a whole number, 0 or more),",
        ),
        ("quantiles --basis x --interval likelihood --cdf-shift 0.01", "use --interval woodruff."),
        ("estimate --basis x --of mean[a] --against nan", "--against is the value"),
        ("interval --basis x --of mean[a] --confidence 95", "--confidence must be"),
    ],
)
def test_errors_name_flags(run, line, message):
    status, _, err = run(*line.split())
    assert status == 2
    assert message in err


def test_notes_name_flags_in_text_and_in_json(run):
    asked = ["quantiles", "--basis", "x", "--p", "0.05", "--interval", "wald"]
    assert "Leave out --interval wald" in run(*asked)[1]
    result = json.loads(run(*asked, "--json")[1])
    assert "Leave out --interval wald" in result["notes"][result["note_kinds"].index("few-in-tail")]


def test_user_text_is_not_formatted_as_flags(run, tmp_path, capsys):
    (tmp_path / "own.csv").write_text("g,sampling_weights,n_resamples\na,1,2\na,2,4\nb,3,1\nb,5,7\n")
    assert main(["test", "own.csv", "--value", "missing", "--group", "g"]) == 2
    err = capsys.readouterr().err
    assert "sampling_weights" in err
    assert "n_resamples" in err
    assert "--sampling-weights" not in err

    samples = dict(zip(["censor_below", "method='delr'", "DRM.test"], GAMMAS.values(), strict=True))
    err = run("test", "--basis", "x", "--null", "F[a] == F[b]", samples=samples)[2]
    assert all(label in err for label in samples)


@pytest.mark.parametrize(("command", "key"), [("estimate", "estimates"), ("interval", "intervals")])
def test_repeated_of_flag_adds_rows(run, command, key):
    texts = ["mean[b] - mean[a]", "quantile[c, 0.5]"]
    asked = [command, "--basis", "gamma", "--of", texts[0], "--of", texts[1]]
    rows = json.loads(run(*asked, "--json", "--csv", "out.csv")[1])[key]
    for text, row in zip(texts, rows, strict=True):
        alone = json.loads(run(command, "--basis", "gamma", "--of", text, "--json")[1])
        assert row == {name: alone[name] for name in row}
    assert rows[0]["estimate"] == pytest.approx(GAMMAS["b"].mean() - GAMMAS["a"].mean())
    assert pd.read_csv("out.csv")["expression"].tolist() == texts
    assert all(text in run(*asked)[1] for text in texts)


def test_quantiles_give_tolerance_limits(run):
    asked = ["--basis", "gamma", "--confidence", "0.75", "--side", "lower"]
    table = json.loads(run("quantiles", *asked, "--p", "0.05", "--json")[1])
    single = json.loads(run("interval", *asked, "--of", "quantile[a, 0.05]", "--json")[1])
    first = table["quantiles"][0]
    assert (first["estimate"], first["low"], first["high"]) == (single["estimate"], single["low"], None)
    assert "75% likelihood lower limit" in run("quantiles", *asked)[1]


def test_help_loads_no_solver():
    code = (
        "import sys, drmcvx.cli.parser as p; p.make_parser().format_help(); sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


REQUIRED_FLAGS = {
    "check": "--resamples 0",
    "interval": "--of beta[b,0]",
    "estimate": "--of mean[b]",
    "report": "--resamples 0",
    "verify": "--statistic 1",
    "power": "--n 100",
    "simulate": "--replicates 20 --seed 0",
}
VALUES = {"--null": "F[a]==F[b]", "--basis": "x**2", "--of": "beta[c,0]", "--title": "T", "--csv": "out.csv"}
VALUES |= {"--calibration": "bartlett", "--atol": "100", "--interval": "wald"}
COMMANDS = make_parser()._subparsers._group_actions[0].choices


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_is_silently_ignored(run, monkeypatch, tmp_path, command):
    """Each flag changes what is printed, written or solved with, or else draws a warning or an error."""
    from drmcvx.report.page import Report

    solver_options = set()
    monkeypatch.setattr(Options, "__post_init__", lambda self: solver_options.add(self))
    monkeypatch.setattr(Report, "render_html", lambda self, title: f"{title} {_drop_rng(vars(self))}")

    def run_and_capture(*options):
        solver_options.clear()
        for path in tmp_path.iterdir():
            path.unlink()
        status, out, err = run(command, "--basis", "x", *REQUIRED_FLAGS.get(command, "").split(), *options)
        stderr_lines = [line for line in err.splitlines() if "takes one value" not in line]
        return (
            status,
            out,
            stderr_lines,
            set(solver_options),
            {path.name: path.read_text() for path in tmp_path.iterdir()},
        )

    baseline_output = run_and_capture()
    assert baseline_output[0] in (0, 1)
    input_options.add_arguments(input_parser := type(make_parser())())
    for action in COMMANDS[command]._actions[1:]:
        flag = next((flag for flag in action.option_strings if flag.startswith("--")), None)
        if flag is None or (
            flag in input_parser._option_string_actions and not flag.startswith(("--z", "--cen"))
        ):
            continue  # The reader's own tests cover its flags.
        if (command, flag) == ("report", "--force"):
            continue  # It has an effect only if the file exists, and has its own test.
        other_choices = [choice for choice in action.choices or () if choice != action.default]
        value = VALUES.get(
            flag, other_choices[0] if other_choices else "3" if action.type is int else "0.001"
        )
        if flag == "--jobs" and command == "simulate":
            value = "0"  # Results never depend on the workers, so see that a bad number is refused.
        assert run_and_capture(flag, *[value] * (action.nargs != 0)) != baseline_output, flag


def _drop_rng(attributes):
    return {name: item for name, item in attributes.items() if name != "rng"}


@pytest.mark.parametrize(
    "content", ["g,x\na,1\n", '"statistic","df","pvalue"\n1,2,0.5\n', '"generator"\n"diesel"\n']
)
def test_csv_replaces_a_foreign_file_only_with_force(run, tmp_path, content):
    path = tmp_path / "feb.csv"
    path.write_text(content)
    status, _, err = run("test", "--basis", "x", "--csv", "feb.csv")
    assert (status, "--force" in err, path.read_text()) == (2, True, content)
    assert run("test", "--basis", "x", "--csv", "feb.csv", "--force")[0] == 0
    assert run("fit", "--basis", "x", "--csv", "feb.csv")[0] == 0
    assert set(pd.read_csv(path)["generator"]) == {"drmcvx"}


def test_report_replaces_a_foreign_page_only_with_force(run, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("<!DOCTYPE html>\n<p>Notes on drmcvx</p>")
    arguments = ("report", "--basis", "x", "--resamples", "0", "--interval", "wald")
    assert (run(*arguments)[0], "Notes" in path.read_text()) == (2, True)
    assert [run(*arguments, "--force")[0], run(*arguments)[0]] == [0, 0]


@pytest.mark.parametrize(
    "arguments", [("test", "--csv", "out.xlsx"), ("report", "-o", "out.pdf"), ("test", "--csv", "data.csv")]
)
def test_force_allows_neither_a_wrong_suffix_nor_the_input(run, tmp_path, arguments):
    assert run(*arguments, "--force")[0] == 2
    assert [path.read_text()[:3] for path in tmp_path.iterdir()] == ["g,x"]


def test_skip_check_flag(run):
    samples = GAMMAS | {"a": [*GAMMAS["a"], -999]}
    status, _, err = run("test", "--basis", "x", samples=samples)
    assert (status, "--skip-check missing-code" in err) == (2, True)
    assert run("test", "--basis", "x", "--skip-check", "missing-code", samples=samples)[0] == 0
    status, _, err = run("test", "--skip-check", "unknown")
    assert (status, "--skip-check" in err) == (2, True)


def test_results_name_the_unit(run):
    samples = {label: [f"{value:.3f} ms" for value in sample] for label, sample in GAMMAS.items()}
    assert json.loads(run("test", "--basis", "x", "--json", samples=samples)[1])["unit"] == "ms"


@pytest.mark.parametrize("output_flags", [[], ["--json"]])
def test_verbose_logs_to_stderr_and_leaves_stdout_unchanged(run, output_flags):
    status, stdout, stderr = run("test", "--basis", "x", *output_flags, "--verbose")
    assert {"DEBUG", "INFO"} <= {line.split(": ")[1] for line in stderr.splitlines()}
    assert run("test", "--basis", "x", *output_flags) == (status, stdout, "")


@pytest.mark.parametrize(("basis", "expected_status"), [("x", 0), ("y", 2)])
def test_verbose_restores_the_logger(run, caplog, basis, expected_status):
    logger = logging.getLogger("drmcvx")
    caplog.set_level(logging.ERROR, logger="drmcvx")
    handlers = list(logger.handlers)
    assert run("fit", "--basis", basis, "--verbose")[0] == expected_status
    assert (logger.handlers, logger.level) == (handlers, logging.ERROR)


def test_every_command_accepts_verbose():
    commands = make_parser()._subparsers._group_actions[0].choices
    assert all("--verbose" in command.format_help() for command in commands.values())
