"""True nulls on means, CDF values and quantiles of small independent samples, with a right named basis.

The default p-value stands beside that of the chi-square distribution for the same statistic. For power, the
first sample is shifted by one standard deviation or, if it is positive, multiplied by 1.7.
"""

import math
import warnings
import zlib
from functools import partial

import numpy as np
from scipy import stats
from tables import LEVELS, Cell, Figures, Table, level_figures, level_text, power_text

import drmcvx as drm

POWER_PROPORTION = 0.2
POWER_FACTOR = 1.7

NORMAL = stats.norm()
WIDE = stats.norm(0, 3)
EQUAL_MEANS = "mean[0] == mean[1]"
LOGNORMALS = [stats.lognorm(0.5, scale=math.exp(0.375)), stats.lognorm(1)]

# Each row has the distributions, the sample sizes, the basis and the null.
DEVELOPMENT_DESIGNS = {
    "Equal means, normal, 5 and 5": ([NORMAL] * 2, (5, 5), "normal", EQUAL_MEANS),
    "Equal means, normal, 10 and 10": ([NORMAL] * 2, (10, 10), "normal", EQUAL_MEANS),
    "Equal means, normal, 8 and 30, sd 3 and 1": ([WIDE, NORMAL], (8, 30), "normal", EQUAL_MEANS),
    "Equal means, lognormal, 100 and 20": (LOGNORMALS, (100, 20), "lognormal", EQUAL_MEANS),
}
HELD_OUT_DESIGNS = {
    "Three equal means, gamma, 8, 12, 25": (
        [stats.gamma(shape, scale=4 / shape) for shape in (2, 4, 8)],
        (8, 12, 25),
        "gamma",
        "mean[0] == mean[1] == mean[2]",
    ),
    "Equal means, Poisson, 8 and 15": ([stats.poisson(3)] * 2, (8, 15), "poisson", EQUAL_MEANS),
    "A ratio of means, exponential, 10 and 15": (
        [stats.expon(scale=2), stats.expon()],
        (10, 15),
        "exponential",
        "mean[0] == 2 * mean[1]",
    ),
    "A mean, normal, 6 beside 12": ([stats.norm(1, 2), NORMAL], (6, 12), "normal", "mean[0] == 1"),
    "Equal CDF values, normal, 7 and 20": ([WIDE, NORMAL], (7, 20), "normal", "cdf[0, 0] == cdf[1, 0]"),
    "A 5% quantile, normal, 20 and 20": (
        [NORMAL] * 2,
        (20, 20),
        "normal",
        f"quantile[0, 0.05] == {NORMAL.ppf(0.05)}",
    ),
}


def simulate_pvalues(design, replicates, seed, *, is_shifted):
    """Return the default and the chi-square p-value of each data set, with NaN where there is none."""
    distributions, sizes, basis, null = design
    rng = np.random.default_rng(seed)
    pvalues = np.full((2, replicates), np.nan)
    for index in range(replicates):
        first, *others = (d.rvs(n, random_state=rng) for d, n in zip(distributions, sizes, strict=True))
        if is_shifted:
            first = first + distributions[0].std() if basis == "normal" else first * POWER_FACTOR
        try:
            result = drm.DRM([first, *others], basis).test(null, engine="newton")
        except drm.DRMError:
            continue
        pvalues[:, index] = result.pvalue, stats.chi2.sf(result.statistic, result.df)
    return pvalues


def measure_design(replicates, block, *, name, design) -> Figures:
    seed = zlib.crc32(name.encode())
    power_count = math.ceil(POWER_PROPORTION * replicates)
    with warnings.catch_warnings(action="ignore", category=drm.DRMWarning):
        default, chi_square = simulate_pvalues(design, replicates, [seed, 0, block], is_shifted=False)
        shifted = simulate_pvalues(design, power_count, [seed, 1, block], is_shifted=True)
    figures = level_figures(default, np.zeros(replicates, dtype=bool), shifted[0])
    figures |= {f"chi-square at {level}": int(np.sum(chi_square <= level)) for level in LEVELS}
    figures["chi-square detected"] = int(np.sum(shifted[1] <= LEVELS[0]))
    return figures


def format_figures(figures: Figures) -> list[str]:
    default = [*(level_text(figures, level) for level in LEVELS), power_text(figures)]
    answered = max(figures["answered"], 1)
    chi_square = [f"{figures[f'chi-square at {level}'] / answered:.3f}" for level in LEVELS]
    chi_square.append(f"{figures['chi-square detected'] / figures['false nulls']:.2f}")
    return [f"{figures['answered']:,}", ", ".join(default), ", ".join(chi_square), str(figures["failed"])]


def make_table() -> Table:
    rows = {
        name: [Cell("", partial(measure_design, name=name, design=design))]
        for name, design in (DEVELOPMENT_DESIGNS | HELD_OUT_DESIGNS).items()
    }
    header = ["Null and design", "Data sets", "Default", "Chi-square", "No answer"]
    return Table(header, rows, format_figures, replicates=1_000, block=1_000)
