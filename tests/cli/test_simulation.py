import json
import shlex

import numpy as np
import pytest
from scipy import stats

import drmcvx as drm
from drmcvx.cli import main

NAMED = "--distribution norm --distribution 't(3)' --basis x --sizes 20,30"


@pytest.fixture
def run_json(capsys):
    def run(line):
        assert main(["simulate", *shlex.split(line), "--replicates", "8", "--seed", "1", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method Wald,anova --method delr", {"methods": ["wald", "anova", "delr"]}),
        ("--alternative 'beta[1] >= 0'", {"alternative": "beta[1] >= 0"}),
        ("--calibration permutation --resamples 9", {"calibration": "permutation", "n_resamples": 9}),
        (
            "--cluster-size 2,3 --correlation 0.3 --spanning --method all",
            {"cluster_size": [2, 3], "correlation": 0.3, "spanning": True, "methods": "all"},
        ),
    ],
)
def test_command_matches_python_api(run_json, flags, options):
    study = drm.simulate([stats.norm(), stats.t(3)], [20, 30], "x", n_replicates=8, rng=1, **options)
    assert run_json(f"{NAMED} {flags}") == study.to_dict()


def test_a_tilted_baseline_at_another_level(run_json):
    result = run_json(
        "--distribution norm --beta 0.2 --shift b:0.1 --labels a,b --basis x --sizes 20,30 --level .4"
    )
    study = drm.simulate(drm.Design(stats.norm(), "x", [0.3], [1, 1]), [20, 30], n_replicates=8, rng=1)
    assert (result["labels"], result["level"]) == (["a", "b"], 0.4)
    assert result["methods"]["delr"]["rejection_rate"] == study.rejection_rate(0.4)


def test_a_pilot_gives_its_populations_sizes_and_clusters(run_json, tmp_path):
    values = np.random.default_rng(0).normal(size=80) + np.repeat([0, 2], 40)
    rows = [f"{value},{'ab'[i // 40]},{i // 2}" for i, value in enumerate(values)]
    (path := tmp_path / "pilot.csv").write_text("\n".join(["y,kind,batch", *rows]))
    pilot = f"{shlex.quote(str(path))} --value y --group kind --basis x"
    power, level = run_json(pilot), run_json(f"{pilot} --under-null --cluster batch --sizes 60,60")
    assert (power["sizes"], power["n_clusters"], level["n_clusters"]) == ([40, 40], None, 60)
    assert min(power["methods"]["delr"]["statistics"]) > 20 > max(level["methods"]["delr"]["statistics"])
    for result in (power, level):
        (note,) = [note for note in result["notes"] if "pilot study" in note]
        assert "drmcvx sample-size" in note


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--under-null", "is for a pilot"),
        ("--resamples 9", "needs --calibration"),
        ("--cluster batch", "--cluster describes a pilot FILE"),
        ("--zeros", "--zeros describes a pilot FILE"),
        ("--decimal ,", "--decimal describes a pilot FILE"),
        ("--spanning", "need both"),
        ("--level 5", "between 0 and 1"),
        ("--method t", "must be one of"),
    ],
)
def test_inapplicable_flag_is_rejected(capsys, flags, message):
    assert main(["simulate", *shlex.split(f"{NAMED} {flags}")]) == 2
    assert message in capsys.readouterr().err


def test_no_spanning_without_clusters_warns(capsys):
    assert main(["simulate", *shlex.split(f"{NAMED} --no-spanning --replicates 4")]) == 0
    assert "warning: --no-spanning has no effect" in capsys.readouterr().err
