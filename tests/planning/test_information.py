import numpy as np
import pytest
from scipy import integrate, special, stats

from drmcvx import Design, DRMError


def compute_summands(densities, proportions, q):
    """Return H (x) Q Q' from the paper's equation for U, in the order alphas then betas."""
    h = proportions * densities
    inner = (np.diag(h) - np.outer(h, h) / h.sum())[1:, 1:]
    cross = np.kron(inner, q[None, :])
    return np.block([[inner, cross], [cross.T, np.kron(inner, np.outer(q, q))]])


def test_information_matches_direct_integration(gammas):
    shapes, scales = np.array([2, 3, 4]), 1 / np.array([1, 2, 3])
    expected, _ = integrate.quad_vec(
        lambda x: compute_summands(
            stats.gamma.pdf(x, shapes, scale=scales), gammas.proportions, np.array([x, np.log(x)])
        ),
        0,
        60,
        epsabs=1e-12,
        epsrel=1e-12,
    )
    np.testing.assert_allclose(gammas.information, expected, rtol=1e-9)
    aa, ab, ba, bb = gammas.information_blocks
    assert (aa.shape, ab.shape) == ((2, 2), (2, 4))
    np.testing.assert_allclose(np.block([[aa, ab], [ba, bb]]), expected, rtol=1e-9)
    np.testing.assert_allclose(gammas.beta_information, bb - ba @ np.linalg.solve(aa, ab), rtol=1e-9)
    assert 0 < gammas.integration_error < 1e-9


def test_lattice_information_matches_direct_sum():
    design = Design(stats.poisson(3), "x", [np.log(2), np.log(10)], [2, 1, 1])
    terms = [
        compute_summands(stats.poisson.pmf(x, [3, 6, 30]), design.proportions, np.array([x]))
        for x in range(150)
    ]
    np.testing.assert_allclose(design.information, np.sum(terms, axis=0), rtol=1e-10)


def test_weighted_vector_sample_information_matches_direct_sum():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(40, 2)), np.r_[0, rng.uniform(size=39)]
    beta = np.array([[0.3, -0.2, 0.1], [0, 0.5, 0]])
    design = Design(points, "x1, x2, x1*x2", beta, [1, 2, 3], weights=weights)
    q = np.column_stack([points, points.prod(axis=1)])[1:]
    masses = weights[1:, None] * np.exp(q @ np.vstack([np.zeros(3), beta]).T)
    terms = [
        compute_summands(row, design.proportions, basis_row)
        for row, basis_row in zip(masses / masses.sum(axis=0), q, strict=True)
    ]
    np.testing.assert_allclose(design.information, np.sum(terms, axis=0), rtol=1e-10)
    assert design.alpha[2] == pytest.approx(np.log(weights.sum() / masses[:, 2].sum()))
    assert design.sample(30, rng=0)[1].shape == (10, 2)


@pytest.mark.parametrize(
    "baseline",
    [
        stats.t(5),
        stats.uniform(2, 3),
        stats.triang(0.3),
        stats.laplace(),
        stats.weibull_max(2),
        stats.beta(0.5, 0.5, loc=1, scale=3),
        stats.gamma(0.5, loc=3, scale=0.7),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False),
        stats.skellam(3, 4),
        stats.rv_discrete(values=([0, 0.5, 7], [0.2, 0.3, 0.5])),
        stats.Normal(mu=1e4, sigma=2),
        stats.truncate(stats.Normal(), lb=0),
        stats.Mixture([stats.Normal(), stats.Normal(mu=300, sigma=1)]),
    ],
)
def test_information_at_equality_is_proportional_to_variance(baseline):
    variance = baseline.var() if hasattr(baseline, "var") else baseline.variance()
    design = Design(baseline, "x", [0], [0.2, 0.8])
    assert design.beta_information[0, 0] == pytest.approx(0.16 * variance, rel=1e-8)


def test_binomial_object_has_closed_form_alpha():
    design = Design(stats.Binomial(n=10, p=0.3), "x", [1], [1, 1])
    assert design.alpha[1] == pytest.approx(-10 * np.log(0.7 + 0.3 * np.e))


@pytest.mark.parametrize(
    ("baseline", "basis", "beta", "alpha"),
    [
        (stats.norm(), "x", [12], -72),
        (stats.norm(), "normal", [0, 0.4999], np.log(2e-4) / 2),
        (stats.norm(), "normal", [2e6, -1e6], np.log(2e6 + 1) / 2 - 2e12 / (2e6 + 1)),
        (stats.norm(), "log(abs(x))", [1], np.log(np.pi / 2) / 2),
        (stats.norm(), lambda x: x > 0.3, [1], -np.log1p((np.e - 1) * stats.norm.sf(0.3))),
        (stats.gamma(2), "gamma", [0.999, 0], 2 * np.log(0.001)),
        (stats.gamma(2), "gamma", [0, -1.99], -special.gammaln(0.01)),
        (stats.gamma(2, scale=1e-9), "gamma", [-1e9, 0], np.log(4)),
        (stats.beta(0.5, 0.5), "beta", [0.2, -0.3], special.betaln(0.5, 0.5) - special.betaln(0.7, 0.2)),
        (stats.pareto(3), "pareto", [2.8], np.log(0.2 / 3)),
        (stats.lognorm(3), "lognormal", [1, 0], -4.5),
        (stats.poisson(3), "x", [3], -3 * np.expm1(3)),
        (stats.zipf(4), "log(x)", [0.5], np.log(special.zeta(4) / special.zeta(3.5))),
    ],
)
def test_extreme_tilt_has_closed_form_alpha(baseline, basis, beta, alpha):
    assert Design(baseline, basis, [beta], [1, 1]).alpha[1] == pytest.approx(alpha, abs=1e-9, rel=1e-13)


@pytest.mark.parametrize(
    ("baseline", "basis", "beta"),
    [
        (stats.norm(), "normal", [0, 0.5]),
        (stats.norm(), "normal", [0, 0.6]),
        (stats.norm(), "x, x**3", [0, 1e-6]),
        (stats.norm(), "exp(x)", [0.01]),
        (stats.norm(), "log(abs(x))", [-1.5]),
        (stats.gamma(2), "gamma", [1, 0]),
        (stats.gamma(2), "gamma", [0, -2]),
        (stats.beta(0.5, 0.5), "beta", [0, -0.5]),
        (stats.lognorm(1), "x", [1e-3]),
        (stats.pareto(2), "pareto", [2.01]),
        (stats.laplace(), "normal", [0, 1e-3]),
        (stats.poisson(3), "normal", [0, 0.01]),
        (stats.geom(0.5), "x", [np.log(2)]),
    ],
)
def test_integrability_error_names_population(baseline, basis, beta):
    with pytest.raises(DRMError, match="population 'divergent'"):
        Design(
            baseline,
            basis,
            [np.zeros(len(beta)), beta],
            [1, 1, 1],
            labels=["base", "integrable", "divergent"],
        )


@pytest.mark.parametrize(
    ("baseline", "basis", "beta", "pattern"),
    [
        (stats.cauchy(), "x", [0], "population 0"),
        (stats.zipf(3), "x", [0], "population 0"),
        (stats.norm(), "log(x)", [1], r"log\(x\)"),
        (stats.poisson(3), "log(x)", [1], "x = 0"),
        ([0, 1, 2], "log(x)", [1], r"log\(x\)"),
        (stats.norm(), "x, 2*x", [0, 0], r"2\*x"),
        (stats.bernoulli(0.3), "x, x**2", [0, 0], r"x\*\*2"),
        (stats.norm(), lambda x: x - x.mean(), [0], "basis function"),
        (stats.geom(1e-8), "x", [0], "2,000,000"),
    ],
)
def test_invalid_basis_for_baseline_raises(baseline, basis, beta, pattern):
    with pytest.raises(DRMError, match=pattern):
        Design(baseline, basis, [beta], [1, 1])


def test_populations_without_overlap_raise():
    with pytest.raises(DRMError):
        Design(stats.norm(), "x", [100], [1, 1]).local_power("beta[1] == 100", c=[1])


@pytest.mark.parametrize("location", [0, 1e4, 1e6])
def test_noncentrality_is_invariant_to_location(location):
    populations = [stats.norm(location), stats.norm(location + 1, 2), stats.norm(location + 1, 2)]
    design = Design.from_distributions(populations, "normal", [1, 1, 1])
    result = design.local_power("F[1] == F[2]", shift={1: [-0.2 * location, 0.1]}, n=600)
    # Two equal samples of 200 give n_1 n_2 / (n_1 + n_2) times the variance of 0.1 X^2, with X ~ N(1, 4).
    assert result.noncentrality == pytest.approx(100 * 0.01 * 48, rel=1e-8)


@pytest.mark.parametrize("start", np.linspace(-0.9, 2.5, 12))
def test_quadrature_resolves_narrow_indicator(start):
    stop = stats.norm.ppf(stats.norm.cdf(start) + 0.002)
    design = Design(stats.norm(), lambda x: 1.0 * ((x < -1) | ((x > start) & (x < stop))), [[0]], [1, 1])
    p = stats.norm.cdf(-1) + 0.002
    assert design.beta_information.item() == pytest.approx(p * (1 - p) / 4, rel=1e-7)
