"""Properties of the maximum under random hypotheses, with all the kinds of constraint mixed.

A maximum is known as an interval, from a fit's `loglik` to `loglik + gap`, and the properties are stated on
those. So they hold for a bracketed fit too. Every fit also passes the last check.
"""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from mass_oracle import best_on_masses

import drmcvx as drm

pytestmark = pytest.mark.filterwarnings("ignore::drmcvx.DRMWarning")

SEEDS = st.integers(0, 10**6)


class Maximum(NamedTuple):
    low: float
    high: float


def maximum(model, constraints):
    try:
        fit = model.fit(constraints)
    except drm.DRMError as error:
        if "were found that meet" in str(error):
            return Maximum(-math.inf, math.inf)
        if any(words in str(error) for words in ["contradict", "outside what the data", "cannot be met"]):
            return Maximum(-math.inf, -math.inf)
        raise
    return Maximum(fit.loglik - 1e-7, fit.loglik + fit.gap)


def on_beta(model, rng):
    a, b = rng.permutation(3)[:2].tolist()
    j = int(rng.integers(len(model.terms)))
    c = round(rng.uniform(0.05, 0.4), 2)
    return [
        f"F[{a}] == F[{b}]",
        f"beta[{a}, {j}] >= beta[{b}, {j}] + {c}",
        model.symbols[a][j] - model.symbols[b][j] <= c,
        sympy.Eq(model.symbols[a][j] - model.symbols[b][j], c),
        model.beta[a] - model.beta[b] >= -c,
        drm.LinearHypothesis(rng.normal(size=2 * len(model.terms)), c),
    ]


def on_quantities(model, rng):
    a, b, c = rng.permutation(3).tolist()
    sign = rng.choice(["==", "<=", ">="])
    constraints = [
        f"mean[{a}] {sign} mean[{b}]",
        model.mean[a] >= round(rng.uniform(2, 3), 1),
        f"cdf[{a}, 2.5] {sign} {rng.choice([0.4, 0.6])}",
        f"quantile[{a}, 0.3] {sign} {rng.choice([0.8, 1])} * quantile[{b}, 0.3]",
        f"median[{a}] - median[{b}] {sign} 0.5",
        f"median[{a}] {sign} 2.5",
    ]
    # Under one term, a slope can all but forbid an order of medians, and the local search then takes seconds.
    if len(model.terms) > 1:
        constraints.append(f"median[{a}] <= median[{b}] <= median[{c}]")
    return constraints


def convex(model, rng):
    radius = rng.uniform(0.05, 0.5)
    return [
        cp.norm(model.beta[1]) + cp.norm(model.beta[2]) <= radius,
        cp.norm1(model.beta[2] - model.beta[1]) <= radius,
        cp.exp(model.beta[1][0]) + cp.square(model.beta[2][0]) <= 1 + radius,
    ]


def nonlinear(model, rng):
    c = round(rng.uniform(-0.2, 0.2), 2)
    return [f"beta[1, 0] * beta[2, 0] == {c}"]


def drawn(seed):
    """Return a small model, often with ties, and three constraints that may be stated together."""
    rng = np.random.default_rng(seed)
    samples = [rng.gamma(5 + k / 2, 0.5, rng.integers(12, 25)) for k in range(3)]
    if rng.random() < 0.6:
        samples = [np.ceil(2 * sample) / 2 for sample in samples]
    model = drm.DRM(samples, str(rng.choice(["x", "x, log(x)"])))
    family = rng.choice([on_quantities, convex, nonlinear], p=[0.7, 0.2, 0.1])
    special = family(model, rng)
    first = special.pop(rng.integers(len(special)))
    others = special + on_beta(model, rng)
    return model, [first, *(others[i] for i in rng.permutation(len(others))[:2])]


@settings(max_examples=15)
@given(SEEDS)
def test_a_stronger_null_never_fits_better(seed):
    model, constraints = drawn(seed)
    whole = maximum(model, constraints)
    assert whole.low <= maximum(model, constraints[:2]).high
    assert whole.low <= maximum(model, constraints[1:]).high


@settings(max_examples=15)
@given(SEEDS)
def test_order_and_redundant_constraints_change_nothing(seed):
    model, constraints = drawn(seed)
    implied = ["beta[1, 0] <= 1000"]
    if any("median" in str(each) for each in constraints):
        implied += ["quantile[0, 0.3] <= median[0]", "mean[1] >= 0"]
    first = maximum(model, constraints)
    second = maximum(model, [*implied, *constraints[::-1], constraints[0]])
    assert first.low <= second.high
    assert second.low <= first.high


@settings(max_examples=4)
@given(SEEDS)
def test_mixed_constraints_on_tied_data_agree_with_a_search_by_another_optimiser(seed):
    rng = np.random.default_rng(seed)
    x = np.array([1.0, 2, 3, 4])
    samples = [np.repeat(x, rng.integers(1, 7, 4)) for _ in range(3)]
    a, b, c = rng.permutation(3)

    def best(values):
        def above(x, masses, beta):
            medians = [(masses[k] @ (x <= v) - 0.5, 0.5 - masses[k] @ (x < v)) for k, v in values.items()]
            return [*np.ravel(medians), masses[c] @ x - 2.6, beta[a, 0] - beta[c, 0] + 0.3]

        return best_on_masses(samples, lambda x: x[:, None], above=above)

    expected = max(best({a: value + 1, b: value}) for value in x[:-1])
    null = f"median[{a}] - median[{b}] == 1; mean[{c}] >= 2.6; beta[{a}, 0] >= beta[{c}, 0] - 0.3"
    found = maximum(drm.DRM(samples, "x"), null)
    assert found.low - 1e-6 <= expected <= found.high + 1e-6
    assert found.low == pytest.approx(expected, abs=1e-5)
