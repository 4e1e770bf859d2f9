import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drmcvx as drm
from drmcvx.solving.newton import batch as batch_module
from drmcvx.solving.newton.batch import Batch


def prepare_batch(data_sets, hypothesis=None, basis="x, x**2"):
    """The batch of `data_sets`, in the coordinates of the first, with a region and a start."""
    model = drm.DRM(data_sets[0], basis)
    analysis = model._analysis
    points = np.array([analysis.coordinates.points(np.concatenate(samples)) for samples in data_sets])
    region = analysis.region(model._constraints(hypothesis))
    return Batch(points, analysis.likelihood.sizes), region, np.zeros(analysis.likelihood.parameter_count)


@given(st.integers(0, 2**32), st.sampled_from([1e-8, 1e-3]))
def test_gap_brackets_mnlogit_maximum(seed, tol):
    data_sets = [oracles.three_normals(seed + i, (40, 30, 35)) for i in range(2)]
    batch, region, start = prepare_batch(data_sets)
    solution = batch.maximise(region, start, tol)
    shortfall = [oracles.mnlogit(samples)[1] for samples in data_sets] - solution.value
    assert solution.certified.all()
    assert (solution.gap <= tol).all()
    assert ((shortfall > -1e-12) & (shortfall <= solution.gap)).all()


@pytest.mark.parametrize(
    ("hypothesis", "equal", "above"),
    [
        ("beta[1] == (0.5, 0.1)", lambda b: b[1] - [0.5, 0.1], None),
        ("beta[2, 0] >= beta[1, 0] >= 0.2", None, lambda b: [b[2, 0] - b[1, 0], b[1, 0] - 0.2]),
        ("beta[1, 1] == 0; beta[2] >= -0.4", lambda b: b[1, 1], lambda b: b[2] + 0.4),
    ],
)
def test_constraints_agree_with_slsqp(hypothesis, equal, above):
    data_sets = [oracles.three_normals(seed) for seed in range(4)]
    batch, region, start = prepare_batch(data_sets, hypothesis)
    solution = batch.maximise(region, start, 1e-8)
    assert solution.certified.all()
    assert solution.value == pytest.approx(
        [oracles.slsqp(each, equal, above) for each in data_sets], abs=2e-8
    )


def test_degenerate_replicates_fail_independently():
    easy = [np.array([1.0, 2, 4, 7]), np.array([3.0, 5, 6, 9])]
    hard = [
        [np.arange(4.0), np.arange(5.0, 9)],
        [np.arange(4.0), np.arange(3.0, 7)],  # Separated but for one tie.
        [np.ones(4), np.ones(4)],
        [np.array([1, 2, np.nan, 4]), easy[1]],
        [np.array([1, 2, 1e200, 4]), easy[1]],
    ]
    with np.errstate(all="ignore"):
        batch, region, start = prepare_batch([easy, *hard], basis="x")
    solution = batch.maximise(region, start, 1e-8)
    assert solution.certified.tolist() == [True] + [False] * len(hard)
    assert solution.value[0] == pytest.approx(oracles.mnlogit(easy, lambda x: x)[1], abs=1e-8)


@pytest.mark.parametrize("scale", [3, 30, 1e3, 1e30])
def test_distant_start_certifies_no_wrong_value(scale):
    samples = oracles.three_normals()
    batch, region, start = prepare_batch([samples] * 20)
    solution = batch.maximise(region, scale * np.random.default_rng(0).normal(size=(20, len(start))), 1e-8)
    assert np.abs(solution.value[solution.certified] - oracles.mnlogit(samples)[1]).max(initial=0) < 1e-8


def test_target_decrement_controls_accuracy():
    samples = oracles.three_normals()
    batch, region, start = prepare_batch([samples])
    theta = batch.maximise(region, start, 1e-8, 1e-16).theta.reshape(2, 3)
    beta = drm.DRM(samples, "x, x**2")._analysis.coordinates.to_user(theta)[2:]
    assert beta == pytest.approx(oracles.mnlogit(samples)[0].params[1:].T.ravel(), abs=1e-8)


@given(st.integers(0, 2**32), st.sampled_from([1, 10**7]))
def test_members_are_repeated_rows(seed, scale):
    """Replicates of unequal sizes, in which a point may be in no sample or in several."""
    rng, samples = np.random.default_rng(seed), oracles.three_normals(seed, (20, 20, 20))
    _, region, start = prepare_batch([samples])
    x, members = np.concatenate(samples), rng.poisson(0.7, (4, 3, 60))
    members[3, 1] = 0
    points = drm.DRM(samples, "x, x**2")._analysis.likelihood.points
    solution = Batch(points, members=scale * members).maximise(region, start, 1e-8)
    assert solution.certified.tolist() == [True, True, True, False]
    expected = [oracles.mnlogit([np.repeat(x, row) for row in each])[1] for each in members[:3]]
    assert solution.value[:3] / scale == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("hypothesis", "equal", "above"),
    [
        (None, None, None),
        ("beta[1] == beta[2]", lambda b: b[1] - b[2], None),
        ("beta[2, 0] >= 0", None, lambda b: b[2, 0]),
    ],
)
def test_suboptimal_point_is_rejected_with_valid_gap(monkeypatch, hypothesis, equal, above):
    samples = oracles.three_normals()
    batch, region, start = prepare_batch([samples] * 8, hypothesis)
    best = batch.maximise(region, start, 1e-8, 1e-16).theta
    suboptimal = best + 3e-4 * np.random.default_rng(0).normal(size=best.shape)

    # One iteration evaluates the start and takes no step. With this target decrement, only the gap rejects.
    monkeypatch.setattr(batch_module, "_MAX_FLOAT32_ITERATIONS", 0)
    monkeypatch.setattr(batch_module, "_MAX_FLOAT64_ITERATIONS", 1)
    solution = batch.maximise(region, suboptimal, 1e-8, target_decrement=1.0)
    shortfall = oracles.slsqp(samples, equal, above) - solution.value
    assert not solution.certified.any()
    assert np.all((shortfall > 1e-7) & (shortfall <= solution.gap + 1e-10) & (solution.gap < 2.1 * shortfall))
    assert batch.maximise(region, best, 1e-8, target_decrement=1.0).certified.all()
