"""Each bug is planted in a Newton solver that shares no code with drmcvx, and verify must diagnose it."""

import json
import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import dual, mnlogit, quadratic, three_normals
from scipy import optimize
from sklearn.linear_model import LogisticRegression

import drmcvx as drm
from drmcvx.cli import main
from drmcvx.testing import check_fitter

PLANTED = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "planted_bugs" / "solver.py"))
Solver, Bugs = PLANTED["Solver"], PLANTED["Bugs"]

SAME_BETA = np.array([[1.0, 0, -1, 0], [0, 1, 0, -1]]), np.zeros(2)
HYPERBOLA = "beta[1, 0]*beta[2, 0] == 1"


def make_solver(samples, q=quadratic, **bugs):
    return Solver([q(sample) for sample in samples], Bugs(**bugs))


def evaluate_linear_basis(x):
    return x[:, None]


BUGS = [
    ({}, ()),
    ({"equal_proportions": True}, ("equal-shares",)),
    ({"factor": 1}, ("factor-of-two",)),
    ({"factor": 4}, ("factor-of-two",)),
    ({"factor": -2}, ("flipped-sign",)),
    ({"sign": -1}, ("flipped-sign",)),
    ({"ridge": 1}, ("ridge-penalty",)),
    ({"ridge": 3.7}, ("ridge-penalty",)),
    ({"max_iterations": 1}, ("early-stop",)),
    ({"max_iterations": 2}, ("early-stop",)),
]


@pytest.mark.parametrize(("bugs", "causes"), [*BUGS, ({"baseline": 2}, ("other-baseline",))])
def test_planted_bug_in_free_fit(normals, normal_model, bugs, causes):
    their_solver = make_solver(normals, **bugs)
    verification = normal_model.verify(their_solver.fit().theta, statistic=their_solver.compute_statistic())
    assert (verification.ok, verification.causes) == (not bugs, causes)
    assert [note.kind for note in verification.notes if note.remedy][:1] == list(causes)


@pytest.mark.parametrize(
    ("bugs", "causes"),
    [*BUGS[:-1], *(({"omitted_constraint_count": k}, ("constraint-left-out",)) for k in (1, 2))],
)
def test_planted_bug_under_hypothesis(normals, normal_model, bugs, causes):
    their_solver = make_solver(normals, **bugs)
    theta, statistic = their_solver.fit(*SAME_BETA).theta, their_solver.compute_statistic(*SAME_BETA)
    assert normal_model.verify(theta, "F[1] == F[2]", statistic=statistic).causes == causes


@pytest.mark.parametrize(
    "bugs", [{"equal_proportions": True}, {"factor": 1}, {"factor": 4}, {"factor": -2}], ids=str
)
def test_bug_is_diagnosed_from_statistic(normals, normal_model, bugs):
    causes = next(causes for candidate, causes in BUGS if candidate == bugs)
    assert (
        normal_model.verify(statistic=round(make_solver(normals, **bugs).compute_statistic(), 2)).causes
        == causes
    )


@pytest.mark.parametrize(
    ("omitted", "expected_text"), [(1, "equation 1 of F[1] == F[2]"), (2, "any constraint")]
)
def test_statistic_with_omitted_constraint(normals, normal_model, omitted, expected_text):
    statistic = make_solver(normals, omitted_constraint_count=omitted).compute_statistic(*SAME_BETA)
    verification = normal_model.verify(hypothesis="F[1] == F[2]", statistic=statistic)
    assert verification.causes == ("constraint-left-out",)
    assert expected_text in verification.notes[0]


def test_statistic_for_other_hypothesis_or_rounded(normals, normal_model):
    expected = 2 * mnlogit(normals)[1]
    assert normal_model.verify(hypothesis="F[1] == F[2]", statistic=expected).causes == ("other-hypothesis",)
    assert normal_model.verify(statistic=round(expected, 1)).causes == ("few-digits",)
    verification = normal_model.verify(statistic=0.51 * expected)
    assert (verification.causes, verification.notes[0].kind) == ((), "unexplained")


def test_two_simultaneous_bugs(normals, normal_model):
    their_solver = make_solver(normals, max_iterations=1, factor=1)
    verification = normal_model.verify(their_solver.fit().theta, statistic=their_solver.compute_statistic())
    assert verification.causes == ("early-stop", "factor-of-two")


@given(st.integers(0, 10**6), st.lists(st.integers(30, 200), min_size=3, max_size=3), st.booleans())
def test_correct_solver_passes_and_unknown_bugs_have_no_cause(seed, sizes, constrained):
    samples = three_normals(seed, sizes)
    model = drm.DRM(samples, "x, x**2")
    null, rows = ("F[1] == F[2]", SAME_BETA) if constrained else (None, ())
    correct = make_solver(samples)
    verification = model.verify(
        correct.fit(*rows).theta, null, statistic=correct.compute_statistic(*rows), engine="newton"
    )
    assert (verification.ok, verification.causes) == (True, ())
    for other in (
        make_solver([samples[0][1:], *samples[1:]]),
        make_solver(samples, lambda x: quadratic(x + 0.1)),
    ):
        assert model.verify(other.fit(*rows).theta, null, engine="newton").causes == ()


@pytest.mark.parametrize(("order", "two_populations"), [("paper", False), ("drmdel", False), ("paper", True)])
def test_equal_proportions_are_not_diagnosed_as_layout(normals, order, two_populations):
    samples = normals[:2] if two_populations else normals
    m = len(samples) - 1
    theta = make_solver(samples, equal_proportions=True).fit().theta
    if order == "drmdel":
        theta = np.column_stack([theta[:m], theta[m:].reshape(m, -1)])
    verification = drm.DRM(samples, "x, x**2").verify(theta, order=order)
    assert verification.causes == ("equal-shares",)
    assert "order" not in verification.verdict


def test_two_populations_report_sign_and_baseline(normals):
    verification = drm.DRM(normals[:2], "x, x**2").verify(make_solver(normals[:2], baseline=1).fit().theta)
    assert set(verification.causes) == {"flipped-sign", "other-baseline"}


@pytest.mark.parametrize(("order", "cause"), [([0, 2, 1], "population-order"), ([2, 1, 0], "other-baseline")])
def test_permuted_logistic_classes(normals, normal_model, order, cause):
    verification = normal_model.verify(mnlogit([normals[k] for k in order])[0].params, order="statsmodels")
    assert verification.causes == (cause,)
    assert ", ".join(map(str, order)) in verification.notes[0]


@pytest.mark.parametrize(("factor", "cause"), [(-1, "flipped-sign"), (0.5, "factor-of-two")])
def test_factor_on_one_term(normals, normal_model, factor, cause):
    verification = normal_model.verify(make_solver(normals, lambda x: quadratic(x) * [1, factor]).fit().theta)
    assert verification.causes == (cause,)
    assert "each beta for x**2" in verification.notes[0]


@pytest.mark.parametrize("populations", [2, 3])
def test_scikit_learn_default_penalty(normals, populations):
    samples = normals[:populations]
    model = drm.DRM(samples, "x, x**2")
    data = quadratic(np.concatenate(samples)), np.repeat(range(populations), model.sizes)
    assert model.verify(LogisticRegression().fit(*data), order="sklearn").causes == ("ridge-penalty",)
    converged_fit = LogisticRegression(alpha=2.5, solver="newton-cg", tol=1e-10).fit(*data)
    verification = model.verify((converged_fit.intercept_, converged_fit.coef_), order="sklearn")
    assert "lambda = 2.5" in verification.notes[0]


@pytest.mark.filterwarnings("ignore::FutureWarning:sklearn")  # The parameter C is deprecated.
@pytest.mark.parametrize("penalty", [{"alpha": 2.37}, {"C": 1 / 2.37}])
def test_scikit_learn_declared_penalty(normals, penalty):
    model = drm.DRM(normals[:2], "x")
    data = np.concatenate(normals[:2])[:, None], np.repeat(range(2), model.sizes)
    fitted = LogisticRegression(**penalty, solver="newton-cg", tol=1e-10).fit(*data)
    assert model.verify(fitted, order="sklearn").causes == ("ridge-penalty",)


def test_single_coefficient_ridge_requires_round_lambda(normals):
    """Any slope between 0 and the estimate is the ridge estimate for some lambda."""
    model = drm.DRM(normals[:2], "x")
    causes = [
        model.verify(make_solver(normals[:2], evaluate_linear_basis, ridge=candidate).fit().theta).causes
        for candidate in (2, 2.37)
    ]
    assert causes == [("ridge-penalty",), ()]


def test_quasi_newton_stall_on_collinear_basis(normals):
    samples = [x + 300 for x in normals]

    def compute_loss(theta):
        value, gradient = dual(theta, samples)
        return -value, -gradient

    theta = optimize.minimize(compute_loss, np.zeros(6), jac=True, method="L-BFGS-B").x
    assert drm.DRM(samples, "x, x**2").verify(theta).causes == ("early-stop",)


def test_rounding_is_diagnosed_only_within_rounding_bounds(normals):
    samples = [x + 30 for x in normals]
    model = drm.DRM(samples, "x, x**2")
    theta = make_solver(samples).fit().theta
    assert model.verify(theta.round(3)).causes == ("few-digits",)
    assert model.verify([float(f"{value:.4g}") for value in theta]).causes == ("few-digits",)
    assert model.verify((1.1 * theta).round(3)).causes == ()


@pytest.mark.parametrize(
    "omitted",
    [lambda b: "beta[1, 0] <= 0", lambda b: "beta[1, 0]**3 == 8", lambda b: cp.norm(b[1]) <= 0.1],
    ids=["inequality", "nonlinear", "convex"],
)
def test_omitted_constraint_of_each_type(normals, normal_model, omitted):
    theta = make_solver(normals).fit(np.array([[0.0, 0, 0, 1]]), np.zeros(1)).theta
    verification = normal_model.verify(theta, ["beta[2, 1] == 0", omitted(normal_model.beta)])
    assert verification.causes == ("constraint-left-out",)
    assert "beta[1" in verification.notes[0]
    assert "beta[2" not in verification.notes[0]


def test_wrong_right_hand_side_has_no_cause(normals, normal_model):
    theta = make_solver(normals).fit(np.array([[1.0, 0, 0, 0]]), np.array([0.3])).theta
    assert normal_model.verify(theta, "beta[1, 0] == 0.2").causes == ()


def test_inequality_imposed_as_equality(normals, normal_model):
    theta = make_solver(normals).fit(np.array([[1.0, 0, 0, 0]]), np.zeros(1)).theta
    assert normal_model.verify(theta, "beta[1, 0] >= 0").causes == ("inequality-held-tight",)
    assert normal_model.verify(theta, "beta[1, 0] <= 0").ok


@pytest.fixture(scope="module")
def branches(normals):
    """The optimum on the better and on the worse branch of the hyperbola, each with its statistic."""
    correct = make_solver(normals)
    return [(fit.theta, 2 * (correct.fit().value - fit.value)) for fit in correct.fit_hyperbola_branches(1.0)]


def test_global_certificate_decides_both_branches(normal_model, branches):
    (best, expected), (worse, too_large) = branches
    verification = normal_model.verify(best, HYPERBOLA, statistic=expected)
    assert verification.ok
    assert "certified maximum" in verification.verdict
    assert normal_model.verify(worse, HYPERBOLA).causes == ("local-optimum",)
    assert normal_model.verify(hypothesis=HYPERBOLA, statistic=too_large).causes == ("local-optimum",)
    assert normal_model.verify(hypothesis=HYPERBOLA, statistic=expected - 1).verdict.startswith("Disagrees")


def test_local_fit_verdict_is_not_certified(normal_model, branches):
    (best, expected), (worse, too_large) = branches

    def verify(theta=None, statistic=None):
        verification = normal_model.verify(theta, HYPERBOLA, statistic=statistic, max_boxes=0)
        assert verification.fit.local
        assert "certified" not in verification.summary()
        return verification

    assert verify(best, expected).verdict.count("not proved") == 2
    assert verify(worse).causes == ("local-optimum",)  # A better point of the null is known.
    assert verify(statistic=too_large).verdict.startswith("Disagrees")
    undecided = verify(statistic=expected - 1)
    assert (undecided.ok, undecided.verdict[:9]) == (False, "Undecided")


def test_constrained_minimum_is_saddle_point(normals, normal_model):
    correct, entries = make_solver(normals), np.eye(4)[[0, 2]]

    def fit_on_circle(angle):
        return correct.fit(entries, 0.1 * np.array([np.cos(angle), np.sin(angle)]))

    lowest = optimize.minimize_scalar(lambda angle: fit_on_circle(angle).value, bounds=(0, 2 * np.pi)).x
    verification = normal_model.verify(fit_on_circle(lowest).theta, "beta[1, 0]**2 + beta[2, 0]**2 == 0.01")
    assert verification.causes == ("saddle-point",)
    assert (
        normal_model.verify(fit_on_circle(lowest + 1).theta, "beta[1, 0]**2 + beta[2, 0]**2 == 0.01").causes
        == ()
    )


def test_reference_local_optimum(reference, reference_dir):
    entry = next(entry for entry in reference["fits"] if entry["file"] == "three_normals.csv")
    case = next(case for case in entry["tests"] if case.get("worse_local_optima"))
    samples = drm.read_samples(reference_dir / "data" / entry["file"], value="x", group=entry["group"])
    model = drm.DRM(samples, entry["basis"])
    worse = make_solver(list(samples.values())).fit_hyperbola_branches(1.0)[1]
    verification = model.verify(worse.theta, case["null"], statistic=case["worse_local_optima"][0])
    assert verification.statistic == pytest.approx(case["worse_local_optima"][0], abs=1e-5)
    assert (verification.causes, verification.fit.local) == (("local-optimum",), False)


def test_drmdel_defaults_stop_early(reference, reference_dir):
    samples = drm.read_samples(reference_dir / "data" / "lamellae.csv", value="Density", group="Quality")
    model = drm.DRM(samples, "log(x), sqrt(x), x, x**2")
    assert model.verify(reference["drmdel_lamellae_density"]["mele"], order="drmdel").causes == (
        "early-stop",
    )


def test_separated_samples_skip_factor_of_two():
    model = drm.DRM([[-2, -1], [1, 2]], "x")
    with pytest.warns(drm.SeparationWarning):
        verifications = [model.verify([0, slope]) for slope in (9.123456789012345, -30)]
    assert verifications[0].causes == ()
    assert "flipped-sign" in verifications[1].causes


def test_command_reports_cause_with_flag(normals, tmp_path, capsys):
    rows = [f"{k},{value!r}" for k, sample in enumerate(normals) for value in sample.tolist()]
    (tmp_path / "data.csv").write_text("\n".join(["g,x", *rows]))
    np.savetxt(tmp_path / "theta.txt", make_solver(normals, baseline=2).fit().theta)
    command = ["verify", str(tmp_path / "data.csv"), "--value", "x", "--group", "g", "--basis", "x, x**2"]
    command += ["--estimates", str(tmp_path / "theta.txt")]
    assert main(command) == 1
    assert "--baseline 2" in capsys.readouterr().out
    assert main([*command, "--json"]) == 1
    record = json.loads(capsys.readouterr().out)
    assert (record["causes"], len(record["differences"])) == (["other-baseline"], 6)
    assert main([*command, "--baseline", "2"]) == 0


def test_check_fitter_reports_causes():
    report = check_fitter(
        lambda samples, q: make_solver(samples, q, equal_proportions=True).fit().theta, count=4
    )
    assert list(report.table["causes"]) == [("equal-shares",)] * 4


@pytest.mark.parametrize("null", [None, "beta[1, 0] >= 1"])
@pytest.mark.parametrize("factor", [1e30, 1e90])
def test_diverged_estimate_has_no_cause(normal_model, null, factor):
    verification = normal_model.verify(factor * normal_model.fit().theta, null)
    assert (verification.summary()[:9], verification.causes) == ("Disagrees", ())


@pytest.mark.parametrize("factor", [0, 1e-200])
def test_zero_estimate_is_early_stop(normal_model, factor):
    assert normal_model.verify(factor * normal_model.fit().theta).causes == ("early-stop",)


def test_summary_formats_huge_statistic(normal_model):
    for statistic in np.geomspace(1e20, 1e300, 20):
        assert "p-value" in normal_model.verify(statistic=statistic).summary()
