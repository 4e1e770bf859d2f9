import json

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from drmcvx import Design, DRMError, DRMWarning, LinearHypothesis

NULL, SHIFT, C = "2*beta[1] == beta[2]", np.array([[0.5, 1.5], [0.5, 0.5]]), np.array([[2, 3], [-1, 0]])
NONLINEAR_NULL = "beta[1, 0] * beta[2, 0] == 2"


def test_null_syntaxes_give_same_noncentrality(gammas):
    b, v = gammas.symbols, gammas.variables
    matrix = LinearHypothesis(np.kron([2, -1], np.eye(2)))
    for null in (sympy.Eq(2 * b[1], b[2]), [2 * v[1] == v[2]], matrix, f"{NULL}; 4*beta[1] == 2*beta[2]"):
        assert gammas.local_power(null, c=C).noncentrality == pytest.approx(10.28614, abs=5e-6)


def test_nonlinear_null_matches_theorem_2_formula(gammas):
    tangent, information = linalg.null_space([[-2, 0, -1, 0]]), gammas.beta_information
    eta = C.ravel() / np.sqrt(0.3)
    inner = tangent.T @ information @ eta
    expected = eta @ information @ eta - inner @ np.linalg.solve(tangent.T @ information @ tangent, inner)
    result = gammas.local_power(NONLINEAR_NULL, c=C)
    assert (result.df, result.noncentrality) == (1, pytest.approx(expected))


def test_normal_means_power_matches_z_test():
    design = Design(stats.norm(), "x", [0], [1, 1])
    z = stats.norm.isf(0.005)
    power = stats.norm.sf(z - 2.5) + stats.norm.cdf(-z - 2.5)
    assert design.local_power(shift=[0.5], n=100, level=0.01).power == pytest.approx(power)
    assert design.sample_size(shift=[0.5], approximation="local").sizes == (63, 63)
    assert design.detectable_shift(
        direction=[2], n=100, power=power, level=0.01
    ).local_scale == pytest.approx(0.25)
    assert design.local_power(shift=[0.5], n=10**12).power == 1


def test_c_equals_shift_times_sqrt_size(gammas):
    result = gammas.local_power(NULL, c=C, n=1000)
    np.testing.assert_allclose(result.shift[1], C[0] / np.sqrt(300))
    assert gammas.local_power(NULL, shift=result.shift, n=1000).power == pytest.approx(0.82679, abs=5e-6)


@given(st.lists(st.integers(1, 40), min_size=3, max_size=3), st.floats(0.05, 3), st.floats(0.1, 0.999))
def test_sample_size_is_minimal_and_reaches_target_power(gammas, ratio, scale, power):
    design, shift = gammas.with_proportions(ratio), scale * SHIFT
    result = design.sample_size(NULL, shift=shift, power=power, approximation="local")

    def compute_power(sizes):
        return design.with_proportions(sizes).local_power(NULL, shift=shift, n=sum(sizes)).power

    assert sum(result.sizes) == result.n
    assert result.power_at_sizes == pytest.approx(compute_power(result.sizes))
    assert min(result.power, result.power_at_sizes) >= power - 1e-9
    if min(result.sizes) >= 10:
        assert np.abs(result.sizes - result.n * design.proportions).max() < 1
        assert design.local_power(NULL, shift=shift, n=result.n - 1).power < power


def test_shift_inside_null_is_undetectable(gammas):
    shift_in_null = [[0.1, 0.3], [0.2, 0.6]]
    result = gammas.local_power(NULL, shift=shift_in_null, n=10**6)
    assert (result.noncentrality, result.power) == (0, 0.05)
    assert result.notes[0].kind == "alternative-in-null"
    for method in (gammas.sample_size, gammas.optimal_allocation, gammas.power_curve):
        with pytest.raises(DRMError, match="shift"):
            method(NULL, shift=shift_in_null)
    with pytest.raises(DRMError, match="direction"):
        gammas.detectable_shift(NULL, direction=shift_in_null, n=100)


def test_shift_near_tangent_of_nonlinear_null(gammas):
    with pytest.raises(DRMError, match="shift"):
        gammas.sample_size(NONLINEAR_NULL, shift=[[-1, 0], [1, 0]])
    with pytest.raises(DRMError, match="approximation"):
        gammas.sample_size(NONLINEAR_NULL, shift=[[0.1, 0], [-0.2, 0]], approximation="local")
    # g changes by -0.029, but by only -0.01 to first order.
    large_shift_result = gammas.sample_size(NONLINEAR_NULL, shift=[[0.1, 0], [-0.19, 0]])
    assert large_shift_result.n < large_shift_result.local_n / 4
    small_shift_result = gammas.sample_size(NONLINEAR_NULL, shift=[[0.001, 0], [0.001, 0]])
    assert small_shift_result.n == pytest.approx(small_shift_result.local_n, rel=0.01)


def test_notes_report_small_samples_and_divergent_tilts(gammas):
    assert gammas.local_power(NULL, shift=SHIFT / 10, n=200).notes == ()
    (note,) = gammas.local_power(NULL, shift=SHIFT / 10, n=190).notes
    assert note.kind == "small-sample"
    assert " 60 " in note
    assert ": 1, 2." in note
    (note,) = gammas.local_power(NULL, shift={1: [3, 0]}, n=200).notes
    assert note.kind == "no-such-populations"
    assert "population 1" in note
    with pytest.warns(DRMWarning, match="population 1"):
        gammas.power_curve(NULL, shift={1: [3, 0]}, n=200, approximation="local")
    with pytest.raises(DRMError):
        gammas.power_curve(NULL, shift={1: [3, 0]}, n=200)


def test_power_curves(gammas):
    curve = gammas.power_curve(NULL, shift=SHIFT)
    assert (curve["power"].diff().dropna() > 0).all()
    assert curve["power"].iloc[-1] == pytest.approx(0.99, abs=2e-3)
    options = {"shift": SHIFT, "n": [49, 50, 200], "scale": [0, 0.5, 1]}
    local_powers = gammas.power_curve(NULL, **options).set_index(["scale", "n"])["local_power"]
    curve = gammas.power_curve(NULL, **options, approximation="local").set_index(["scale", "n"])
    assert local_powers[1].tolist() == curve.loc[1, "power"].tolist()
    assert curve.loc[(0, 50), "power"] == 0.05
    assert curve.loc[[(1, 49), (1, 50), (0.5, 200)], "power"].round(5).tolist() == [0.7945, 0.80301, 0.80301]
    assert curve.loc[1, "small_sample"].tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("null", "options", "pattern"),
    [
        (None, {"c": C}, "'all equal'"),
        ("2.0001*beta[1] == beta[2]", {"c": C}, r"'2\.0001"),
        ("log(beta[1, 0]) == 0", {"c": C}, "'log"),
        ("(beta[1, 0] + 1)**2 == 0", {"c": C}, "Jacobian"),
        ("beta[1, 0] <= 0", {"c": C}, "inequalities"),
        ("F[1] == F[1]", {"c": C}, None),
        (NULL, {}, r"\bc\b.*\bshift\b"),
        (NULL, {"c": C, "shift": C}, r"\bc\b.*\bshift\b"),
        (NULL, {"shift": C}, r"\bn\b"),
        (NULL, {"shift": C, "n": 10.5}, r"10\.5"),
        (NULL, {"shift": C, "n": 2}, "2 .* 3 populations"),
        (NULL, {"c": C, "level": 5}, "level"),
        (NULL, {"c": [1, 2]}, r"\(2, 2\)"),
        (NULL, {"c": [[1, np.nan], [0, 0]]}, "nan"),
        (NULL, {"c": {0: [1, 0]}}, "baseline, 0"),
        (NULL, {"c": {7: [1, 0]}}, "7"),
    ],
)
def test_invalid_power_request_raises(gammas, null, options, pattern):
    with pytest.raises(DRMError, match=pattern):
        gammas.local_power(null, **options)


def test_unreachable_target_power_raises(gammas):
    with pytest.raises(DRMError, match=r"power .* 0\.05"):
        gammas.sample_size(NULL, shift=SHIFT, power=0.05)
    with pytest.raises(DRMError, match=r"1e\+12"):
        gammas.sample_size(NULL, shift=SHIFT * 1e-9)


def test_results_are_strict_json_and_escaped_html():
    design = Design(stats.norm(), "x", [0, 1], {"a": 1, "b": 1, "<c>": 2})
    null, shift = "F[a] == F[b]", {"b": 0.2}
    for result in (
        design,
        design.local_power(null, c=shift),
        design.sample_size(null, shift=shift),
        design.detectable_shift(null, direction=shift, n=100),
        design.pooling(null, shift=shift, n=100),
        design.optimal_allocation(null, shift=shift),
    ):
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["labels"] == ["a", "b", "<c>"]
        assert "<c>" in result.summary()
        assert "<c>" not in result._repr_html_()
