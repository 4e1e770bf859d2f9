"""Designs on which a robust test is hard to get right, each with a true null and a false one.

The first table has the designs on which the correction for a shortfall was developed. The second has designs
that played no part in that, and most of which break its working model on purpose. The third has very few
clusters, or very uneven weights.
"""

import math
import zlib
from functools import partial

import numpy as np
from scipy import special, stats
from tables import (
    LEVELS,
    Cell,
    Figures,
    Table,
    level_figures,
    level_text,
    power_replicates,
    power_text,
    pvalues,
)

import drmcvx as drm

LOW = stats.norm.ppf(0.05)


def batches(rng, counts, size, correlation):
    """Return standard normal samples with `counts` batches each, and the batch of each observation."""
    starts = np.cumsum([0, *counts])
    sizes = size(rng, starts[-1]) if callable(size) else np.full(starts[-1], size)
    cluster = np.split(np.repeat(np.arange(starts[-1]), sizes), np.cumsum(sizes)[starts[1:-1] - 1])
    effects = math.sqrt(correlation) * rng.normal(size=starts[-1])
    samples = [effects[own] + math.sqrt(1 - correlation) * rng.normal(size=len(own)) for own in cluster]
    return samples, cluster


def normal(rng, counts=(25, 25), size=10, correlation=0.5, *, basis="x, x**2", shift=0.0):
    (first, second), cluster = batches(rng, counts, size, correlation)
    return drm.DRM([first, second + shift], basis, cluster=cluster)


def misfit(rng):
    samples = [rng.normal(size=400), rng.normal(0, 4, 40)]
    return drm.DRM(samples, "x", cluster=[np.arange(400) // 2, 200 + np.arange(40) // 2])


def rare_event(rng):
    samples = [rng.gamma(8, size=100), rng.gamma(4, size=100)]
    return drm.DRM(samples, "x, log(x)", censor_below=2, sampling_weights=[np.ones(100)] * 2)


def levels_of_weight(rng, ratio):
    weights = [np.ones(100), np.full(100, ratio)]
    return drm.DRM([rng.normal(size=100), rng.normal(1, 1, 100)], "x", sampling_weights=weights)


def draw_uneven_weights(rng):
    """Lognormal weights, with which 40 rows are worth about 15 equal ones."""
    return drm.DRM(
        list(rng.gamma(4, size=(2, 40))), "gamma", sampling_weights=list(rng.lognormal(size=(2, 40)))
    )


def surveyed(rng, sizes):
    """Gamma(4) populations, sampled in proportion to x and to 1 / x."""
    first = rng.gamma(5, size=sizes[0])
    second = rng.gamma(3, size=sizes[1])
    return drm.DRM([first, second], "x, log(x)", sampling_weights=[1 / first, second])


def lognormal(rng, counts, size, correlation, *, weights=False):
    samples, cluster = batches(rng, counts, size, correlation)
    uneven = [rng.lognormal(0, 0.5, len(sample)) for sample in samples] if weights else None
    values = [np.exp(sample) for sample in samples]
    return drm.DRM(values, "log(x), log(x)**2", cluster=cluster, sampling_weights=uneven)


def uneven_sizes(rng, count):
    return 1 + rng.geometric(1 / 12, count)


def shared_spread(rng):
    """Student's t on 5 degrees of freedom. A batch shares its spread, so its values are uncorrelated."""
    samples, cluster = batches(rng, (20, 20), 10, 0.0)
    spreads = np.sqrt(5 / rng.chisquare(5, 40))
    return drm.DRM([x * spreads[own] for x, own in zip(samples, cluster, strict=True)], cluster=cluster)


def counts_with_frailty(rng):
    """Poisson counts whose mean, Gamma(4), is that of the batch. The chance of a zero is 1/16."""
    cluster = np.arange(320).reshape(2, -1) // 8
    return drm.DRM(list(rng.poisson(rng.gamma(4, size=40)[cluster])), "x, log(1 + x)", cluster=list(cluster))


def clustered_zeros(rng):
    """Lognormal values, of which the lowest 4% are recorded as zero."""
    samples, cluster = batches(rng, (20, 20), 8, 0.5)
    values = [np.where(x < special.ndtri(0.04), 0.0, np.exp(x)) for x in samples]
    return drm.DRM(values, "log(x)", zeros=True, cluster=cluster)


def two_columns(rng):
    (first, second), cluster = batches(rng, (15, 15), 6, 0.7)
    others, _ = batches(rng, (15, 15), 6, 0.3)
    samples = [np.column_stack([first, others[0]]), np.column_stack([second + 1.5, others[1]])]
    return drm.DRM(samples, "x1, x2", cluster=cluster)


def quantile(value, p=0.05):
    return f"quantile[0, {p}] == {value}"


SLOPE = partial(normal, counts=(20, 20), size=5, correlation=0.9, basis="x", shift=2.0)

# Each row has its data, a true null, and two false ones that lie on either side of the truth.
DEVELOPED_ON = {
    "5% quantile, 25 + 25 batches of 10, correlation 0.5": (normal, *map(quantile, (LOW, -2.3, -1.1))),
    "Slope of populations 2 apart, 20 + 20 batches of 5, correlation 0.9": (
        SLOPE,
        *(f"beta[1, 0] == {value}" for value in (2, 1, 4)),
    ),
    "Equal means, 400 and 40 in pairs, spreads 1 and 4, basis `x`": (
        misfit,
        "mean[0] == mean[1]",
        *(f"mean[0] == mean[1] + {value}" for value in (-1.5, 1.5)),
    ),
    "A chance of 0.0011 in 100 rows, with weights that are all 1": (
        rare_event,
        *(f"cdf[0, 2] == {value}" for value in (stats.gamma.cdf(2, 8), 0.03, 0.05)),
    ),
    "Equal means, 50 and 200 rows with the weights 1/x and x": (
        partial(surveyed, sizes=(50, 200)),
        *(f"mean[0] == mean[1] + {value}" for value in (0, -1, 1)),
    ),
    **{
        f"Slope, weights of 1 in one sample and {ratio} in the other": (
            partial(levels_of_weight, ratio=ratio),
            *(f"beta[1, 0] == {value}" for value in (1, 0.5, 1.5)),
        )
        for ratio in (4, 100)
    },
}

HELD_OUT = {
    "Lognormal mean, 20 + 20 batches of 8": (
        partial(lognormal, counts=(20, 20), size=8, correlation=0.4),
        *(f"mean[0] == {value}" for value in (math.exp(0.5), 1, 3)),
    ),
    "Lognormal, equal means, 6 + 30 batches of 8": (
        partial(lognormal, counts=(6, 30), size=8, correlation=0.3),
        *(f"mean[0] == {value} * mean[1]" for value in (1, 0.4, 2.5)),
    ),
    "Lognormal 90% quantile, 12 + 12 batches of 2 to about 50, weighted": (
        partial(lognormal, counts=(12, 12), size=uneven_sizes, correlation=0.3, weights=True),
        *(quantile(value, 0.9) for value in (math.exp(special.ndtri(0.9)), 1.8, 7)),
    ),
    "5% quantile of t, batches that share only their spread, automatic basis": (
        shared_spread,
        *map(quantile, (stats.t.ppf(0.05, 5), -3.2, -1.3)),
    ),
    "The chance of a zero count, 20 + 20 batches of 8": (
        counts_with_frailty,
        *(f"cdf[0, 0] == {value}" for value in (1 / 16, 0.02, 0.15)),
    ),
    "4% zeros that cluster, 20 + 20 batches of 8": (
        clustered_zeros,
        *(f"cdf[0, 0] == {value}" for value in (0.04, 0.005, 0.15)),
    ),
    "Both tails at once, 15 + 15 batches of 10": (
        partial(normal, counts=(15, 15)),
        *(f"cdf[0, {LOW}] == {value}; cdf[0, {-LOW}] == {1 - value}" for value in (0.05, 0.015, 0.15)),
    ),
    "Two slopes of vector data, 15 + 15 batches of 6": (
        two_columns,
        *(f"beta[1] == ({value}, 0)" for value in (1.5, 0.5, 3)),
    ),
    "1% quantile, 150 + 150 batches of 5": (
        partial(normal, counts=(150, 150), size=5),
        *(quantile(value, 0.01) for value in (special.ndtri(0.01), -2.7, -2.0)),
    ),
}

EQUAL_SLOPES = [f"beta[1, 0] == {value}" for value in (0, -1.5, 1.5)]

FEW_UNITS = {
    **{
        f"Equality, {first} + {second} batches of 2 to about 50": (
            partial(normal, counts=(first, second), size=uneven_sizes, correlation=0.3, basis="x"),
            *EQUAL_SLOPES,
        )
        for first, second in [(2, 3), (3, 3), (4, 4), (3, 10)]
    },
    "Lognormal mean, 4 + 4 batches of 8": (
        partial(lognormal, counts=(4, 4), size=8, correlation=0.3),
        *(f"mean[0] == {value}" for value in (math.exp(0.5), 0.7, 4)),
    ),
    "Equality, 40 + 40 rows that are worth 15 each": (
        draw_uneven_weights,
        "all equal",
        *(f"beta[1] == ({value}, 0)" for value in (-0.5, 0.5)),
    ),
    "A mean, 40 + 40 rows that are worth 15 each": (
        draw_uneven_weights,
        *(f"mean[0] == {value}" for value in (4, 3, 5.5)),
    ),
}

OTHER_TESTS = {
    "Robust score": {"method": "score"},
    "Robust Wald": {"method": "wald"},
    "Bootstrap of 39": {"calibration": "bootstrap", "n_resamples": 39},
}


def measure(replicates, block, *, name, design, **options) -> Figures:
    draw, true_null, *false_nulls = design
    seed = zlib.crc32(name.encode())
    if "n_resamples" in options:
        options["rng"] = np.random.default_rng([seed, 2, block])
    half = power_replicates(replicates) // 2
    false = [pvalues(draw, null, half, [seed, 1, block], **options)[0] for null in false_nulls]
    return level_figures(
        *pvalues(draw, true_null, replicates, [seed, 0, block], **options), np.concatenate(false)
    )


def show(figures: Figures) -> list[str]:
    warned = figures["warned"] / max(figures["answered"], 1)
    levels = [level_text(figures, level) for level in LEVELS]
    return [f"{figures['answered']:,}", *levels, power_text(figures), f"{warned:.2f}", f"{figures['failed']}"]


def tables() -> dict[str, Table]:
    columns = ["Data sets", "At 0.05", "At 0.001", "Power", "Warned", "No answer"]

    def table(designs):
        rows = {
            name: [Cell("", partial(measure, name=name, design=design))] for name, design in designs.items()
        }
        return Table(["Null and design", *columns], rows, show, replicates=1_000, block=1_000)

    slope = next(design for design in DEVELOPED_ON.values() if design[0] is SLOPE)
    others = {
        name: [Cell("", partial(measure, name=name, design=slope, **options))]
        for name, options in OTHER_TESTS.items()
    }
    return {
        "hard": table(DEVELOPED_ON),
        "held-out": table(HELD_OUT),
        "few-units": table(FEW_UNITS),
        "other-tests": Table(["Test", *columns], others, show, replicates=1_000, block=1_000),
    }
