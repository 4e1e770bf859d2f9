import json
import shlex

import numpy as np
import pandas as pd
import pytest

from drmcvx.cli import main

STUDY = "--basis gamma --proportions 0.4,0.3,0.3 --null '2*beta[1] == beta[2]'"
NAMED = f"--distribution 'gamma(2)' --beta '-1,1;-2,2' {STUDY}"


@pytest.fixture
def run_json(capsys):
    def run(line):
        assert main([*shlex.split(line), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def pilot(tmp_path):
    values = np.random.default_rng(0).normal(size=80) + np.repeat([0, 0.5], 40)
    rows = [f"{value},{group}" for value, group in zip(values, np.repeat(["old", "new"], 40), strict=True)]
    (tmp_path / "pilot.csv").write_text("\n".join(["y,kind", *rows, ",old"]))
    return f"{shlex.quote(str(tmp_path / 'pilot.csv'))} --value y --group kind --basis x", values


@pytest.mark.parametrize("c", ["2,3;-1,0", "[[2, 3], [-1, 0]]", "2: -1, 0; 1: (2, 3)"])
def test_example_1(run_json, c):
    result = run_json(f"power {NAMED} --c '{c}'")
    assert (result["df"], result["labels"]) == (2, ["0", "1", "2"])
    assert result["power"] == pytest.approx(0.82679, abs=5e-6)


def test_example_2_from_three_distributions(run_json):
    distributions = " ".join(f"--distribution 'gamma({k + 1}, scale=1/{k})'" for k in (1, 2, 3))
    result = run_json(f"sample-size {distributions} {STUDY} --shift '0.5,1.5;0.5,0.5' --approximation local")
    assert (result["n"], result["sizes"]) == (50, [20, 15, 15])


def test_text_output_with_labels(capsys):
    line = "sample-size --distribution normal --beta 0 --labels old,new --basis x --shift 'new: -0.5'"
    assert main(shlex.split(line)) == 0
    assert ["new", "0.5", "65"] in [row.split()[:3] for row in capsys.readouterr().out.splitlines()]


def test_a_pilot_file(run_json, pilot):
    data, values = pilot
    result = run_json(
        f"power {data} --baseline old --shift 0.3 --n 400 --proportions 3,1 --approximation local"
    )
    assert (result["labels"], result["sizes"]) == (["old", "new"], [300, 100])
    assert result["noncentrality"] == pytest.approx(75 * 0.3**2 * values.var())
    assert result["notes"][0] == "1 row with a missing value or group dropped: 1 from old."


def test_populations_are_default_alternative(run_json, pilot):
    distributions = "--distribution 'norm(50,10)' --distribution 'norm(55,10)' --basis x"
    baseline_result, clustered = (
        run_json(f"sample-size {distributions}"),
        run_json(f"power {distributions} --n 260 --design-effect 2"),
    )
    assert (baseline_result["n"], baseline_result["approximation"]) == (130, "fixed")
    assert clustered["power"] == pytest.approx(baseline_result["power"])
    assert run_json(f"power {pilot[0]} --n 80")["noncentrality"] == pytest.approx(
        run_json(f"test {pilot[0]}")["statistic"]
    )


def test_the_observed_shift_is_the_logistic_slope(run_json, pilot):
    import statsmodels.api as sm

    data, values = pilot
    slope = sm.Logit(np.repeat([1, 0], 40), sm.add_constant(values)).fit(disp=0).params[1]
    assert run_json(f"sample-size {data} --shift observed")["shift"]["old"] == pytest.approx(
        [slope], rel=1e-5
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("power --basis x --c 1", "pilot study as FILE"),
        (f"power {NAMED}", "either --shift"),
        (f"power {NAMED} --shift 1,1;1,1", "Give --n"),
        (f"power {NAMED} --c 1,a;1,1", "Write a number"),
        (f"power {NAMED} --c 1:1,1;1,1", "label of its own"),
        (f"power {NAMED} --c 1,1;1,1 --labels a,b", "3 different labels"),
        (f"power {NAMED} --c 1,1;1,1 --baseline a", "there is none"),
        (f"power {NAMED} --c 1,1;1,1 --encoding utf-8", "--encoding describes"),
        (f"power {NAMED} --c 1,1;1,1 --approximation fixed", "Give --n"),
        (f"power pilot.csv {NAMED} --c 1,1;1,1", "--distribution has no use"),
        (f"sample-size {NAMED} --shift 1,1;2,2", "no finite sample size"),
        (f"sample-size {NAMED} --shift observed", "needs a pilot"),
        ("power --basis x --c 1 --distribution norm", "with --beta"),
        ("power --basis x --c 1 --beta 0 --distribution gamma", "gamma takes a"),
        ("power --basis x --c 1 --beta 0 --distribution gamma(2,3)", "Name the rest"),
        ("power --basis x --c 1 --beta 0 --distribution describe(1)", "not a distribution"),
        ("power --basis x --c 1 --beta 0 --distribution norm(print(1))", "Write a number"),
        ("power --basis x --c 1 --beta 2 --distribution expon", "population 1 is not integrable"),
    ],
)
def test_bad_input_exits_2(capsys, line, message):
    assert main(shlex.split(line)) == 2
    captured = capsys.readouterr()
    assert captured.out == ""
    assert message in " ".join(captured.err.split())


@pytest.mark.parametrize("question", ["power --n 60", "sample-size"])
def test_csv_has_result_at_full_precision(run_json, tmp_path, question):
    result = run_json(
        f"{question} {NAMED} --shift '1/3,1.5;0.5,0.5' --csv {shlex.quote(str(tmp_path / 'a.csv'))}"
    )
    table = pd.read_csv(tmp_path / "a.csv")
    assert table["shift of x"].tolist() == pytest.approx([0, 1 / 3, 0.5], rel=1e-14)
    assert table["size"].tolist() == result["sizes"]
    assert table["power"].tolist() == pytest.approx([result["power"]] * 3, rel=1e-14)


def test_a_local_alternative_is_saved_without_sizes(run_json, tmp_path):
    run_json(f"power {NAMED} --c '2,3;-1,0' --csv {shlex.quote(str(tmp_path / 'a.csv'))}")
    assert pd.read_csv(tmp_path / "a.csv")["power"].tolist() == pytest.approx([0.82679] * 3, abs=5e-6)


def test_observed_shift_has_pilot_uncertainty(run_json, pilot):
    observed, fitted = (run_json(f"sample-size {pilot[0]} {flag}") for flag in ("--shift observed", ""))
    assert observed["n"] == pytest.approx(fitted["n"], abs=1)
    assert observed["n_range"][0] < observed["n"]


def test_power_defaults_to_fixed_approximation(run_json):
    study = "--distribution expon --beta 0 --basis x --shift=-0.3"
    advice = run_json(f"sample-size {study}")
    assert run_json(f"power {study} --n {advice['n']}")["power"] == pytest.approx(advice["power"])


def test_cluster_size_gives_cluster_count(run_json):
    result = run_json(
        "sample-size --distribution norm --beta 0 --basis x --shift 0.5 --design-effect 2 --cluster-size 6"
    )
    assert result["n"] == 6 * result["n_clusters"]


def test_paired_pilot_keeps_design_effect_below_one(run_json, tmp_path):
    rng = np.random.default_rng(0)
    values = np.tile(rng.normal(size=40), 2) + rng.normal(size=80)
    frame = pd.DataFrame(
        {"y": values, "arm, site": np.arange(80) // 40, "year": 1, "pair": np.arange(80) % 40}
    )
    frame.to_csv(tmp_path / "pairs.csv", index=False)
    line = f"sample-size {shlex.quote(str(tmp_path / 'pairs.csv'))} --value y"
    line += " --group 'arm, site' --group year --cluster pair --basis x --shift 0.3"
    paired = run_json(line)
    assert paired["design_effect"] < 1
    assert run_json(f"{line} --design-effect 1")["n"] > paired["n"] == 2 * paired["n_clusters"]
