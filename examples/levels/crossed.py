"""Kinds of null, crossed with kinds of sampling and with normal and skewed data.

A value is a sum of independent parts: one for its cluster, one for its sample within that cluster, and its
own. Normal parts give N(0, 1). Gamma parts give Gamma(2), with skewed batch effects, whose upper tail
clusters more than the working model supposes. Each sample has about 100 observations.

The nulls are about population 1. Unless the null makes it equal, population 0 lies one step lower, where a
step is a shift of 1 for the normal and a doubling for the gamma. For power, population 1 moves half a step:
up in half of the data sets and down in the others.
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

REPLICATES = 250
SIZE = 100
CLUSTERS = 20
STRATA = 10
ZEROS = 0.3


class Normal:
    name = "normal"
    basis = "x, x**2"
    law = stats.norm()
    tail = 0.05
    limit = {"censor_above": law.ppf(0.8)}  # noqa: RUF012  It leaves the tail in view.

    def part(self, share, uniform):
        """Return a part with this share of the variance, at the given quantiles of its law."""
        return math.sqrt(share) * special.ndtri(uniform)

    def moved(self, x, steps):
        return x + steps


class Skewed:
    name = "skewed"
    basis = "x, log(x)"
    law = stats.gamma(2)
    tail = 0.95
    limit = {"censor_below": law.ppf(0.2)}  # noqa: RUF012

    def part(self, share, uniform):
        return special.gammaincinv(2 * share, uniform)

    def moved(self, x, steps):
        return x * 2.0**steps


# Each way of sampling returns so many samples from the family's standard law, and the options of `DRM`.


def plain(rng, family, n_samples):
    return list(family.part(1, rng.random((n_samples, SIZE)))), {}


def nested(rng, family, n_samples):
    """Twenty clusters in all, of 5 to 15 observations with a correlation of 0.3."""
    each = math.ceil(CLUSTERS / n_samples)
    effects = family.part(0.3, rng.random(each * n_samples))
    cluster = [k * each + np.repeat(np.arange(each), rng.integers(5, 16, each)) for k in range(n_samples)]
    return [effects[own] + family.part(0.7, rng.random(len(own))) for own in cluster], {"cluster": cluster}


def _within_clusters(rng, family, n_samples, effects):
    """Give each cluster 2 to 8 observations of each sample, which share a further tenth of the variance."""
    count = len(effects)
    cluster = [np.repeat(np.arange(count), rng.integers(2, 9, count)) for _ in range(n_samples)]
    samples = [
        (effects + family.part(0.1, rng.random(count)))[own] + family.part(0.7, rng.random(len(own)))
        for own in cluster
    ]
    return samples, cluster


def spanning(rng, family, n_samples):
    """Twenty clusters, each of which reaches every sample."""
    samples, cluster = _within_clusters(rng, family, n_samples, family.part(0.2, rng.random(CLUSTERS)))
    return samples, {"cluster": cluster}


def stratified(rng, family, n_samples):
    """As `spanning`, with two clusters from each tenth of the law of the clusters' effects."""
    stratum = np.arange(CLUSTERS) % STRATA
    effects = family.part(0.2, (stratum + rng.random(CLUSTERS)) / STRATA)
    samples, cluster = _within_clusters(rng, family, n_samples, effects)
    return samples, {"cluster": cluster, "strata": [stratum[own] for own in cluster]}


def weighted(rng, family, n_samples):
    """The chance of selection rises fivefold with the value in sample 0, and falls so in sample 1."""
    samples = []
    weights = []
    for k in range(n_samples):
        ranks = rng.random(4 * SIZE)
        chances = 1 - 0.8 * (ranks if k % 2 else 1 - ranks)
        chosen = np.flatnonzero(rng.random(len(ranks)) < chances)[:SIZE]
        samples.append(family.part(1, ranks[chosen]))
        weights.append(1 / chances[chosen])
    return samples, {"sampling_weights": weights}


def zeros(rng, family, n_samples):
    return plain(rng, family, n_samples)[0], {"zeros": True}


def censored(rng, family, n_samples):
    return plain(rng, family, n_samples)[0], family.limit


def draw(rng, *, family, sampling, steps, basis=None):
    samples, options = sampling(rng, family, len(steps))
    samples = [family.moved(sample, step) for sample, step in zip(samples, steps, strict=True)]
    if sampling is zeros:
        samples = [np.where(rng.random(SIZE) < ZEROS, 0.0, sample) for sample in samples]
    return drm.DRM(samples, basis or family.basis, **options)


def true_nulls(family, sampling):
    """Return, for each kind of null, its text and the populations' places in steps, or None for neither."""
    law = family.law
    at_zero = ZEROS if sampling is zeros else 0.0
    point = law.ppf(0.25)
    chance = (1 - at_zero) * 0.25 + (at_zero if point >= 0 else 0.0)
    below = at_zero if law.ppf(family.tail) >= 0 else 0.0
    quantile = law.ppf((family.tail - below) / (1 - at_zero))
    nulls = {
        "Equality": ("all equal", (0, 0)),
        "Slope": ("beta[1, 0] == 1", (-1, 0)),
        "Mean": (f"mean[1] == {(1 - at_zero) * law.mean()}", (-1, 0)),
        "CDF": (f"cdf[1, {point}] == {chance}", (-1, 0)),
        "Tail quantile": (f"quantile[1, {family.tail}] == {quantile}", (-1, 0)),
        "Order": ("mean[0] <= mean[1] <= mean[2]", (0, 0, 0)),
    }
    if sampling is censored:  # The data do not identify a mean, so the order is that of the CDFs.
        nulls["Mean"] = None
        nulls["Order"] = (" >= ".join(f"cdf[{k}, {law.median()}]" for k in range(3)), (0, 0, 0))
    return nulls


def measure(replicates, block, *, family, sampling, kind) -> Figures:
    if true_nulls(family, sampling)[kind] is None:
        return {}
    null, steps = true_nulls(family, sampling)[kind]
    seed = zlib.crc32(f"{family.name} {sampling.__name__} {kind}".encode())
    basis = "x" if kind == "Slope" else family.basis  # Beside a second term, a slope is barely known.

    def run(move, count, stream):
        places = [steps[0], steps[1] + move, *steps[2:]]
        return pvalues(
            partial(draw, family=family, sampling=sampling, steps=places, basis=basis),
            null,
            count,
            [seed, stream, block],
        )

    half = power_replicates(replicates) // 2
    higher, _ = run(0.5, half, 1)
    lower, _ = run(-0.5, half, 2)
    return level_figures(*run(0, replicates, 0), np.concatenate([higher, lower]))


def show(figures: Figures) -> list[str]:
    """Return the two levels and the power.

    Data sets with no p-value are counted after a slash, and those of an extended cell in parentheses.
    """
    if not figures:
        return ["Refused"]
    text = ", ".join([*(level_text(figures, level) for level in LEVELS), power_text(figures)])
    if figures["failed"]:
        text += f" / {figures['failed']}"
    return [f"{text} ({figures['answered']:,})" if figures["answered"] > REPLICATES else text]


def table() -> Table:
    kinds = list(true_nulls(Normal(), plain))
    rows = {
        f"{sampling.__name__.capitalize()}, {family.name}": [
            Cell(kind, partial(measure, family=family, sampling=sampling, kind=kind)) for kind in kinds
        ]
        for sampling in (plain, nested, spanning, stratified, weighted, zeros, censored)
        for family in (Normal(), Skewed())
    }
    return Table(["Sampling and data", *kinds], rows, show, replicates=REPLICATES, block=REPLICATES)
