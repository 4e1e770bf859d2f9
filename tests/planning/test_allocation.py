from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from drmcvx import Design, DRMError


@pytest.mark.parametrize(
    ("fixture_name", "null", "shift", "floor"),
    [
        ("gammas", "2*beta[1] == beta[2]", [[0.5, 1.5], [0.5, 0.5]], 0.05),
        ("gammas", "beta[1, 0] * beta[2, 0] == 2", [[0.1, 0], [0, 0]], 0.25),
        ("normals", "beta[1] == (6, -1.5)", [[0.2, 0.2], [0, 0]], 0.1),
    ],
)
def test_optimum_matches_grid_search(request, fixture_name, null, shift, floor):
    design = request.getfixturevalue(fixture_name)
    c = np.array(shift)

    def compute_rate(proportions):
        return (
            design.with_proportions(proportions)
            .local_power(null, c=c * np.sqrt(proportions[1:, None]))
            .noncentrality
        )

    simplex_points = [
        np.array([a, b, 12 - a - b]) / 12 for a, b in product(range(13), repeat=2) if a + b <= 12
    ]
    grid = [floor + (1 - 3 * floor) * weights for weights in simplex_points]
    rates = [compute_rate(proportions) for proportions in grid]
    result = design.optimal_allocation(null, shift=shift, floor=floor, approximation="local")
    optimum = result.design.proportions
    assert compute_rate(optimum) >= max(rates) * (1 - 1e-9)
    assert optimum == pytest.approx(grid[np.argmax(rates)], abs=1 / 12)
    assert optimum.min() >= floor - 1e-12
    assert result.efficiency == pytest.approx(compute_rate(optimum) / compute_rate(design.proportions))


def test_unconstrained_population_is_at_lower_bound():
    design = Design(stats.norm(), "x", [0, 0], [1, 2, 3])
    result = design.optimal_allocation("F[0] == F[1]", shift=[0.1, 0], floor={0: 0.1, 1: 0.1, 2: 0.2})
    assert result.proportions == pytest.approx([0.4, 0.4, 0.2], abs=1e-6)
    assert design.optimal_allocation(shift=[1, 0], floor=1 / 3).proportions == pytest.approx([1 / 3] * 3)


@given(st.integers(0, 2**32), st.sampled_from([1e-4, 0.01, None]))
def test_optimum_is_certified_on_random_designs(seed, floor):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 8)
    beta = rng.uniform(-1, 0.4, size=(m, 2))
    design = Design(stats.norm(), "normal", beta, [1] * (m + 1))
    null = [design.variables[1][0] == beta[0, 0], design.variables[m][1] == beta[-1, 1]]
    shift = rng.normal(size=(m, 2)) / 100
    result = design.optimal_allocation(null, shift=shift, floor=floor, approximation="local")
    assert result.gap < 1e-5
    assert result.efficiency >= 1 - 1e-9


@pytest.mark.parametrize("probabilities", [(0.02, 0.1), (0.02, 0.6), (0.9, 0.5)])
def test_fixed_allocation_maximises_mutual_information(probabilities):
    populations = [stats.bernoulli(probability) for probability in probabilities]

    def compute_negative_information(proportion):
        proportions = np.array([1 - proportion, proportion])
        mixture = stats.bernoulli(proportions @ probabilities)
        return proportions @ [population.entropy() for population in populations] - mixture.entropy()

    expected = optimize.minimize_scalar(compute_negative_information, bounds=(0.05, 0.95)).x
    result = Design.from_distributions(populations, "x", [1, 1]).optimal_allocation()
    assert result.proportions[1] == pytest.approx(expected, abs=1e-3)


def test_fixed_allocation_is_local_maximum(gammas):
    null, shift = "2*beta[1] == beta[2]", [[0.5, 1.5], [0.5, 0.5]]
    optimum = gammas.optimal_allocation(null, shift=shift).design.proportions
    neighbours = [optimum + 0.01 * np.array(step) for step in permutations([1, -1, 0])]
    noncentralities = [
        gammas.with_proportions(proportions).power_curve(null, shift=shift, n=500)["noncentrality"][0]
        for proportions in (optimum, *neighbours)
    ]
    assert np.argmax(noncentralities) == 0


@pytest.mark.parametrize(
    ("floor", "pattern"), [(0, "floor .* 0"), (0.4, r"1\.2"), ([0.1], "floor .* 3 populations")]
)
def test_invalid_floor_raises(gammas, floor, pattern):
    with pytest.raises(DRMError, match=pattern):
        gammas.optimal_allocation("2*beta[1] == beta[2]", shift={1: [1, 0]}, floor=floor)
