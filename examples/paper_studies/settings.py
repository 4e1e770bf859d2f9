"""The settings of section 5 and Appendix II of Cai, Chen and Zidek (arXiv:1309.4740).

A comment marks each value that the paper does not give, or misprints.
"""

import math
from dataclasses import dataclass
from typing import Any

from scipy import stats

import drmcvx as drm


def gamma(shape: float, rate: float) -> Any:
    return stats.gamma(shape, scale=1 / rate)


def lognormal(mean: float, sd: float) -> Any:
    return stats.lognorm(sd, scale=math.exp(mean))


def weibull(shape: float, scale: float) -> Any:
    return stats.weibull_min(shape, scale=scale)


def laws(family: Any, *parameters: Any) -> list[Any]:
    return [family(*each) if isinstance(each, tuple) else family(each) for each in parameters]


# Section 5.1: the populations, the basis, and the error rate that the paper prints.
NULL_SIZES = (90, 60, 120, 80, 110, 30)
NULL = "F[1] == F[2]; F[3] == F[4]"
NULL_CASES = {
    "normal": (laws(stats.norm, (0, 1), (2, 1.5), (2, 1.5), (1, 3), (1, 3), (3.2, 2)), "x, x**2", 0.056),
    "gamma": (laws(gamma, (3, 0.5), (4, 0.8), (4, 0.8), (5, 1.1), (5, 1.1), (3.2, 1.5)), "log(x), x", 0.058),
}

# Section 5.2: the design, the null, c, and the noncentrality that the paper prints.
LOCAL_SIZES = (120, 160, 80, 60)
LOCAL_CASES = {
    "normal": (
        drm.Design(stats.norm(0, 0.5), "x, x**2", [[0.25, 1.875], [0.25, 1.875], [0.125, 1.97]], LOCAL_SIZES),
        "beta[1] == beta[2]",
        [[0, 0], [1, 0], [0, 0]],
        2.67,
    ),
    # The paper prints the basis (log x, x). Its beta values and its noncentrality belong to this order.
    "gamma": (
        drm.Design(gamma(3, 2), "x, log(x)", [[-4, 5], [-4, 5], [-6, 9]], LOCAL_SIZES),
        "beta[1] == beta[2]; beta[3] == (-6, 9)",
        [[0.5, 0.5], [1, 1], [2, 2]],
        1.80,
    ),
}


@dataclass(frozen=True)
class Curve:
    """A power curve: the populations at each setting."""

    title: str
    settings: dict[float, list[Any]]
    sizes: tuple[int, ...]
    basis: str
    null: str | None = None
    axis: str = "parameter setting"


def from_equal(family: Any, baseline: Any, *rows: list[Any]) -> dict[float, list[Any]]:
    """Setting 0, with every population the baseline, then the columns of a table with a row for each F_k."""
    columns = [[baseline] * len(rows), *zip(*rows, strict=True)]
    return {setting: laws(family, baseline, *column) for setting, column in enumerate(columns)}


# Section 5.3. The paper gives neither the means of its first scenario nor the basis of either.
_MEANS = {half / 2: laws(stats.norm, (0, 2), (half / 2, 2)) for half in range(-4, 5)}
_BOTH = [(0.05, 1.9), (0.1, 1.8), (0.15, 1.7), (0.25, 1.62), (0.36, 1.56), (0.55, 1.5)]
NORMAL = [
    Curve("Means differ", _MEANS, (30, 40), "x", axis="mean of the second population"),
    Curve("Means differ", _MEANS, (30, 40), "x, x**2", axis="mean of the second population"),
    Curve("Means and variances differ", from_equal(stats.norm, (0, 2), _BOTH), (30, 40), "x, x**2"),
]

_GAMMAS = from_equal(
    gamma,
    (0.2, 0.8),
    [(0.18, 0.7), (0.17, 0.6), (0.16, 0.5), (0.155, 0.45), (0.14, 0.4)],
    [(0.22, 0.85), (0.24, 0.95), (0.255, 1.05), (0.18, 0.7), (0.17, 0.6)],
    [(0.23, 0.95), (0.255, 1.2), (0.275, 1.25), (0.29, 1.4), (0.33, 1.6)],
    [(0.24, 1.05), (0.27, 1.3), (0.29, 1.4), (0.31, 1.55), (0.35, 1.85)],
)
_LOGNORMALS = from_equal(
    lognormal,
    (0, 1.5),
    [(0.44, 1.3), (0.7, 1.2), (0.9, 1.15), (1, 1), (1.2, 0.85)],
    [(0.22, 1.32), (0.57, 1.3), (0.62, 1.25), (0.67, 1.2), (0.87, 1)],
    [(0.18, 1.35), (0.63, 1.33), (0.73, 1.3), (0.83, 1.28), (0.85, 1.28)],
    [(0.37, 1.38), (0.6, 1.35), (0.7, 1.33), (0.75, 1.32), (0.95, 1.3)],
)
_PARETOS = from_equal(
    stats.pareto,
    2,
    [1.9, 1.85, 1.8, 1.75, 1.7],
    [2.1, 2.2, 2.3, 1.85, 1.75],
    [2.35, 2.55, 2.7, 2.85, 3.25],
    [2.5, 2.78, 2.98, 3.2, 3.75],
)
_WEIBULLS = from_equal(
    lambda scale: weibull(0.8, scale),
    1,
    [0.76, 0.65, 0.59, 0.53, 0.42],
    [1.2, 1.26, 1.31, 1.35, 1.42],
    [1.08, 1.05, 1.1, 1.12, 1.14],
    [0.9, 0.89, 0.85, 0.82, 0.78],  # The paper heads this row F_3 a second time.
)
_FIVE = (30, 40, 25, 45, 50)
NON_NORMAL = [
    Curve("Gamma", _GAMMAS, _FIVE, "log(x), x"),
    Curve("Log-normal", _LOGNORMALS, _FIVE, "log(x), log(x)**2"),
    Curve("Pareto", _PARETOS, _FIVE, "log(x)"),
    Curve("Weibull, shape 0.8", _WEIBULLS, _FIVE, "x**0.8"),
]

# Section 5.4.
_SHAPES_DIFFER = from_equal(
    weibull,
    (1, 1),
    [(0.9, 0.95), (0.85, 0.94), (0.82, 0.92), (0.79, 0.91), (0.75, 0.88)],
    [(0.98, 0.98), (0.96, 0.96), (0.95, 0.95), (0.94, 0.94), (0.91, 0.92)],
    [(1.03, 1.04), (1.05, 1.06), (1.07, 1.07), (1.09, 1.08), (1.12, 1.12)],
    [(1.01, 0.95), (1.02, 0.92), (1.03, 0.9), (1.05, 0.89), (1.07, 0.85)],
)
MISSPECIFIED = [Curve("Weibull, shapes differ", _SHAPES_DIFFER, (90, 120, 75, 135, 150), "x, log(x)")]


def with_others(baseline: Any, firsts: list[Any], *others: Any) -> dict[float, list[Any]]:
    return {setting: [baseline, first, *others] for setting, first in enumerate(firsts)}


def gamma_case(title: str, others: list[Any], basis: str = "log(x), x") -> Curve:
    firsts = laws(gamma, (4, 3), (5.3, 4.3), (6.3, 5.3), (7.1, 6.1), (8.3, 7.3), (10, 9))
    # The paper's beta_1 = (-2, 2) is in the order (x, log x). Any further term is absent under the null.
    beta = ", ".join({"x": "-2", "log(x)": "2"}.get(term, "0") for term in basis.split(", "))
    return Curve(
        title, with_others(gamma(2, 1), firsts, *others), (60, 30, 40, 90), basis, f"beta[1] == ({beta})"
    )


# Section 5.5.
_NORMAL_FIRSTS = laws(
    stats.norm, (1.5, 0.5), (1.57, 0.45), (1.58, 0.41), (1.6, 0.39), (1.62, 0.36), (1.64, 0.31)
)
POOLING = [
    Curve(
        "Normal",
        with_others(stats.norm(0, 1), _NORMAL_FIRSTS, stats.norm(-1, 2)),
        (120, 60, 60),
        "x, x**2",
        "beta[1] == (6, -1.5)",
    ),
    # F_2 and F_3 appear only in a figure that the paper's source lacks, so both pairs are chosen here.
    gamma_case("Gamma, others close", laws(gamma, (2.5, 1.2), (1.8, 0.9))),
    gamma_case("Gamma, others distinct", laws(gamma, (10, 2), (14, 2))),
]

# Section 5.5.1: the error rate of the pooled DELR test that the paper prints. It has 0.484 and 0.474 for the
# middle two, which its own text rules out.
BASIS_LEVELS = {
    "log(x), x": 0.0625,
    "log(x), sqrt(x), x": 0.0484,
    "log(x), sqrt(x), x, x**2": 0.0474,
    "log(x), sqrt(x), x, x**1.5, x**2": 0.0547,
}
BASES = [gamma_case("Others not gamma", [lognormal(0, 1), weibull(2, 3)], basis) for basis in BASIS_LEVELS]
