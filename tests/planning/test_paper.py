"""The paper's numerical results, against an independent recomputation to five decimals."""

import runpy
from pathlib import Path

import pytest
from scipy import stats

from drmcvx import Design

NULL, SHIFT = "2*beta[1] == beta[2]", [[0.5, 1.5], [0.5, 0.5]]
SIZES = [120, 160, 80, 60]


def approximate(value):
    return pytest.approx(value, abs=5e-6)


def test_example_1(gammas):
    result = gammas.local_power(NULL, c=[[2, 3], [-1, 0]], level=0.05)
    assert (result.noncentrality, result.df, result.power) == (approximate(10.28614), 2, approximate(0.82679))


def test_example_2(gammas):
    result = gammas.sample_size(NULL, shift=SHIFT, power=0.8, approximation="local")
    assert (result.n, result.sizes, result.power) == (50, (20, 15, 15), approximate(0.80301))
    assert gammas.sample_size(NULL, shift=SHIFT).local_n == 50
    assert gammas.local_power(NULL, shift=SHIFT, n=49).power == approximate(0.79450)


def test_example_3(normals):
    result = normals.pooling("beta[1] == (6, -1.5)", c=[[2, 2], [0, 0]])
    assert (result.subset_noncentrality, result.subset_power) == (approximate(5.90424), approximate(0.57672))
    assert (result.pooled_noncentrality, result.pooled_power) == (approximate(6.66730), approximate(0.63271))


def test_section_5_2_normal():
    design = Design(stats.norm(0, 0.5), "x, x**2", [[0.25, 1.875], [0.25, 1.875], [0.125, 1.97]], SIZES)
    assert design.local_power("F[1] == F[2]", c={2: [1, 0]}).noncentrality == approximate(2.66667)


def test_section_5_2_gamma():
    design = Design(stats.gamma(3, scale=0.5), "x, log(x)", [[-4, 5], [-4, 5], [-6, 9]], SIZES)
    result = design.local_power("F[1] == F[2]; beta[3] == (-6, 9)", c=[[0.5, 0.5], [1, 1], [2, 2]])
    assert (result.noncentrality, result.df) == (approximate(1.79895), 4)


@pytest.mark.parametrize(
    ("number", "expected_values"),
    [
        (1, ["10.2861", "0.82679"]),
        (2, [" 50\n", "0.80301"]),
        (3, ["5.90424", "6.6673", "0.57672", "0.63271"]),
    ],
)
def test_example_scripts(number, expected_values, capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"paper_example_{number}.py"))
    output = capsys.readouterr().out
    assert [value for value in expected_values if value not in output] == []
