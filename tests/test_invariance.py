"""A test of equality depends on the data and the span of the basis, and on nothing else."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import mnlogit, quadratic

import drmcvx as drm

seeds = st.integers(0, 10**6)


def draw(seed):
    rng = np.random.default_rng(seed)
    laws = zip("abcd", rng.uniform(3, 6, rng.integers(3, 5)), strict=False)
    return {label: rng.gamma(shape, 1, rng.integers(20, 60)) for label, shape in laws}


def statistics(samples, basis, **options):
    model = drm.DRM(samples, basis, **options)
    results = [model.test(), model.test("F[a] == F[c]"), model.test("F[b] == F[c]", method="wald")]
    return [number for result in results for number in (result.statistic, result.df)]


@given(seeds)
def test_the_statistic_is_that_of_mnlogit(seed):
    samples = draw(seed)
    expected = 2 * mnlogit(list(samples.values()))[1]
    assert drm.DRM(samples, "x, x**2").test().statistic == pytest.approx(expected, abs=1e-7)


@given(seeds, st.sampled_from("bc"))
def test_baseline(seed, baseline):
    samples = draw(seed)
    assert statistics(samples, "gamma", baseline=baseline) == pytest.approx(
        statistics(samples, "gamma"), abs=1e-6
    )


@given(seeds)
def test_order_of_rows_and_samples(seed):
    samples, rng = draw(seed), np.random.default_rng(seed)
    shuffled = {label: rng.permutation(samples[label]) for label in rng.permutation(list(samples))}
    assert statistics(shuffled, "gamma") == pytest.approx(statistics(samples, "gamma"), abs=1e-6)


@given(seeds)
def test_recombination_of_the_basis(seed):
    samples, rng = draw(seed), np.random.default_rng(seed)
    mixing, offset = rng.normal(size=(2, 2)) * 10.0 ** rng.uniform(-3, 3, 2), rng.normal(size=2)
    mixed = statistics(samples, lambda x: quadratic(x) @ mixing + offset)
    assert mixed == pytest.approx(statistics(samples, "x, x**2"), abs=1e-6)


@given(seeds, st.sampled_from([-6, 6]) | st.floats(-6, 6))
def test_units(seed, exponent):
    samples, basis = draw(seed), "log(x), x, x**2"
    scaled = {label: sample * 10.0**exponent for label, sample in samples.items()}
    assert statistics(scaled, basis) == pytest.approx(statistics(samples, basis), abs=1e-6)


@given(seeds, st.sampled_from([-1e4, 1e4]))
def test_shift(seed, deviations):
    samples = draw(seed)
    shift = deviations * np.concatenate(list(samples.values())).std()
    shifted = {label: sample + shift for label, sample in samples.items()}
    assert statistics(shifted, "x, x**2") == pytest.approx(statistics(samples, "x, x**2"), abs=1e-6)
