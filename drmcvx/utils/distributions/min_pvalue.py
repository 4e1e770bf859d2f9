"""The null distribution of the smallest p-value among nested chi-square tests, each multiplied by a penalty.

Let S_1 <= S_2 <= ... <= S_D be sums of independent chi-squares, where S_j has df_j degrees of freedom, and
step j adds m = df_(j+1) - df_j. The p-value of test j is multiplied by sqrt(j), and the product is at most p
when S_j reaches a critical value c_j. Split the event that some test rejects by the last one that does:

    P(smallest product <= p) = p / sqrt(D) + sum over j < D of  E[ G_j(S_j); c_j <= S_j < c_(j+1) ].

Here G_j(s) is the probability that no later test rejects, given S_j = s. It obeys a backward recursion,

    G_D = 1,    G_j(s) = integral from s to c_(j+1) of  G_(j+1)(t) f_m(t - s) dt,

in which f_m is the chi-square density of one step. The result lies between p and D p. Only its ratio to p is
computed, so it is accurate however small p is.

Each G_j is represented by its values at Gauss-Legendre nodes in the intervals [c_i, c_(i+1)]. It has a
square-root singularity at the right end of an interval, as a chi-square density may at 0. So the
nodes are in u, where

    sqrt(s) = sqrt(c_(i+1)) - u^2 (sqrt(c_(i+1)) - sqrt(c_i)),        0 < u < 1.
"""

import functools
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, legendre
from scipy import special

from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf

NODE_COUNT = 32
"""Nodes per interval. They give six digits for steps of up to 60 degrees of freedom and p > 1e-250."""

MAX_LOG_PVALUE = -1e-9
"""With a logarithm of p above this, the result lies between p and 1, and so is p to nine digits."""

MIN_INVERTIBLE_LOG_PVALUE = -600.0
"""SciPy inverts a chi-square tail whose logarithm is above this. A little further on, it underflows."""

INTERPOLATION_DEGREE = 80
"""A polynomial of this degree in log(-log p) follows the ratio to p about as closely as it is computed."""


def compute_penalty(j: int) -> float:
    """Return the factor on the p-value of test j, counted from 1.

    It favours the first tests. Without it, each further test would take more power from the first.
    """
    return math.sqrt(j)


def compute_log_min_pvalue(log_pvalues: Sequence[float]) -> float:
    """Return the logarithm of the smallest product of a p-value and its penalty."""
    return min(log_p + math.log(compute_penalty(j)) for j, log_p in enumerate(log_pvalues, start=1))


def compute_min_pvalue_logcdf(log_pvalue: float, dfs: Sequence[int]) -> float:
    """Return log P(the smallest product <= p), for tests on `dfs` degrees of freedom, in ascending order.

    >>> round(math.exp(compute_min_pvalue_logcdf(math.log(0.05), [2, 4, 6])), 6)
    0.076856
    """
    if len(dfs) == 1 or not -math.inf < log_pvalue < MAX_LOG_PVALUE:
        return log_pvalue
    log_levels = [log_pvalue - math.log(compute_penalty(j)) for j in range(1, len(dfs) + 1)]
    critical_values = list(map(compute_critical_value, log_levels, dfs, strict=True))
    u, weights, _ = _make_quadrature_rule()
    nodes = (
        np.array([right - (right - left) * u**2 for left, right in pairwise(np.sqrt(critical_values))]) ** 2
    )

    # Row i of `no_later_rejection` holds G_j at the nodes of interval i, for the intervals up to c_(j+1).
    step_dfs = np.diff(dfs).tolist()
    transitions = {step_df: _build_transition(nodes, critical_values, step_df) for step_df in set(step_dfs)}
    no_later_rejection = np.ones_like(nodes)
    ratio = 1 / compute_penalty(len(dfs))
    for j in reversed(range(len(nodes))):
        transition = transitions[step_dfs[j]]
        no_later_rejection = np.tensordot(transition[: j + 1, :, : j + 1], no_later_rejection[: j + 1])
        tail_fraction = -math.expm1(compute_chi_square_logsf(critical_values[j + 1], dfs[j]) - log_levels[j])
        interval_probability = tail_fraction / compute_penalty(j + 1)  # Relative to p.
        masses = special.softmax(
            _compute_log_density(nodes[j], dfs[j]) + np.log(np.sqrt(nodes[j]) * u * weights)
        )
        ratio += interval_probability * np.clip(masses @ no_later_rejection[j], 0, 1)
    return min(log_pvalue + math.log(ratio), 0.0)


def interpolate_min_pvalue_cdf(pvalues: np.ndarray, dfs: Sequence[int]) -> np.ndarray:
    """Return P(the smallest product <= p) for each of many `pvalues`, by interpolation. NaN stays NaN."""
    with np.errstate(divide="ignore"):
        log_pvalues = np.clip(np.log(pvalues), MIN_INVERTIBLE_LOG_PVALUE, MAX_LOG_PVALUE)
    log_ratios = _interpolate_log_ratio(tuple(dfs))(np.log(-log_pvalues))
    return np.asarray(np.minimum(pvalues * np.exp(log_ratios), 1.0))


@functools.lru_cache(maxsize=64)
def _interpolate_log_ratio(dfs: tuple[int, ...]) -> Chebyshev:
    """Return the logarithm of the result's ratio to p, as a function of t = log(-log p)."""

    def compute_log_ratios(t: np.ndarray) -> np.ndarray:
        return np.array(
            [compute_min_pvalue_logcdf(log_pvalue, dfs) - log_pvalue for log_pvalue in -np.exp(t)]
        )

    return Chebyshev.interpolate(
        compute_log_ratios, INTERPOLATION_DEGREE, np.log([-MAX_LOG_PVALUE, -MIN_INVERTIBLE_LOG_PVALUE])
    )


def compute_critical_value(log_pvalue: float, df: int) -> float:
    """Return the c at which the chi-square distribution has a tail of this logarithm."""
    if log_pvalue > MIN_INVERTIBLE_LOG_PVALUE:
        return float(special.chdtri(df, math.exp(log_pvalue)))
    from scipy.optimize import brentq  # Slow to load, and seldom needed.

    upper_bracket = 2 * df - 8 * log_pvalue
    return float(
        brentq(lambda c: compute_chi_square_logsf(c, df) - log_pvalue, df, upper_bracket, rtol=1e-15)
    )


def _compute_log_density(s: np.ndarray, df: int) -> np.ndarray:
    return special.xlogy(df / 2 - 1, s / 2) - s / 2 - special.gammaln(df / 2) - math.log(2)


class _QuadratureRule(NamedTuple):
    """Nodes and weights on [0, 1], and the map from values at the nodes to Legendre coefficients."""

    nodes: np.ndarray
    weights: np.ndarray
    to_coefficients: np.ndarray


@functools.cache
def _make_quadrature_rule() -> _QuadratureRule:
    """Return the Gauss-Legendre rule."""
    nodes, weights = legendre.leggauss(NODE_COUNT)
    return _QuadratureRule(
        (nodes + 1) / 2, weights / 2, np.linalg.inv(legendre.legvander(nodes, NODE_COUNT - 1))
    )


def _build_transition(nodes: np.ndarray, critical_values: list[float], step_df: int) -> np.ndarray:
    """Return the recursion's integral as a linear map on values at the nodes, of shape nodes.shape * 2.

    Over an interval that ends at c, put t = s + (c - s) cos^2(angle). That makes the integrand smooth both at
    t = s, where f_m may be infinite, and at t = c. Between its nodes, G is interpolated by a polynomial in u.
    """
    fractions, weights, to_coefficients = _make_quadrature_rule()
    transition = np.zeros(nodes.shape * 2)
    for interval, (left, right) in enumerate(pairwise(critical_values)):
        s = nodes[: interval + 1, :, None]  # The sums are nondecreasing, so later nodes contribute 0.
        distance = right - s
        max_angle = np.arcsin(np.sqrt(np.minimum((right - left) / distance, 1.0)))
        angles = max_angle * fractions
        densities = np.exp(_compute_log_density(distance * np.cos(angles) ** 2, step_df))
        masses = densities * distance * np.sin(2 * angles) * max_angle * weights
        t = s + distance * np.cos(angles) ** 2
        u = np.sqrt((math.sqrt(right) - np.sqrt(t)).clip(0) / (math.sqrt(right) - math.sqrt(left)))
        polynomials = legendre.legvander(2 * u - 1, NODE_COUNT - 1)
        transition[: interval + 1, :, interval] = (
            np.einsum("pnq,pnqc->pnc", masses, polynomials) @ to_coefficients
        )
    return transition
