"""Every example runs, the long ones in their quick mode."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"

RUNS = {
    "automatic_basis.py": (["--quick"], "Anderson-Darling"),
    "benchmark": (["--quick"], "Ten times the resamples"),
    "benchmark_simulation.py": (["--quick"], "MNLogit"),
    "bracketed_share.py": (["--quick"], "26 to 100"),
    "chosen_basis_level.py": (["--quick"], "chosen"),
    "empirical_levels.py": (["--replicates", "1"], "Sampling weights"),
    "estimate_coverage.py": (["--quick", "small", "clustered"], "BCa"),
    "figures.py": (["--output", "."], "densities.png"),
    "goodness_of_fit.py": (["--quick"], "basis"),
    "levels": (["--quick"], "Stratified, skewed"),
    "input_false_alarms.py": (["--quick"], "Simulated, wide"),
    "effect_coverage.py": (["--runs", "2"], "Poisson"),
    "likelihood_coverage.py": (["--quick"], "lognormal 1.5"),
    "paper_studies": (["--quick", "--output", "."], "5.1"),
    "penguins.py": ([], "332.975557 on 4 degrees of freedom"),
    "planned_power.py": (["--quick"], "Mean power"),
    "planted_bugs": (["--quick"], "right cause"),
    "quantile_coverage.py": (["--quick"], "woodruff"),
    "report_directions.py": (["--quick"], "20 batches of 5"),
    "small_samples.py": (["--quick"], "Narrow third"),
    "stress.py": (["--count", "18", "--jobs", "1"], "\n0 failures or disagreements"),
    "tolerance_limits.py": (["--quick"], "Infinite"),
}


def test_no_example_is_left_out():
    # tests/planning/test_paper.py runs the paper's three examples and checks their figures.
    found = {
        path.name for path in EXAMPLES.iterdir() if not path.name.startswith(("paper_example", "_", "."))
    }
    assert found == set(RUNS)


@pytest.mark.parametrize("name", RUNS)
def test_example(name, tmp_path):
    arguments, expected = RUNS[name]
    command = [sys.executable, str(EXAMPLES / name), *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert expected in done.stdout
