"""Coverage of 95% intervals for a quantile under a named basis, and the level of tests of equal quantiles.

    python examples/quantile_coverage.py            2,000 replicates of each design
    python examples/quantile_coverage.py --quick    two replicates, to check that it runs

Each design has two samples. Coverage is that of the interval for the first. The level is the rejection rate
at 0.05 of `Quantiles.test`, for the true difference of the two quantiles. A missing interval counts as a
miss. "Infinite" is the fraction of likelihood intervals that have an infinite end.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import drmcvx as drm

INTERVALS = ("likelihood", "woodruff", "wald")


class Design(NamedTuple):
    """Two samples and a probability `p`. The normal scores within a cluster have correlation 0.4."""

    distributions: tuple
    sizes: tuple[int, int]
    basis: str
    p: float
    cluster_size: int = 1


NORMALS = (stats.norm(), stats.norm(0.5, 1.3))
DESIGNS = {
    "Poisson(2.7), 200 and 200": Design((stats.poisson(2.7),) * 2, (200, 200), "x", 0.5),
    "Poisson(6), 50 and 50": Design((stats.poisson(6),) * 2, (50, 50), "x", 0.05),
    "Lognormal (1.5), 120 and 120": Design((stats.lognorm(1.5),) * 2, (120, 120), "lognormal", 0.95),
    "Normal, 12 and 12": Design(NORMALS, (12, 12), "normal", 0.05),
    "Gamma, 15 and 60": Design((stats.gamma(2), stats.gamma(3)), (15, 60), "gamma", 0.5),
    "Normal, 20 clusters of 5 each": Design(NORMALS, (100, 100), "normal", 0.25, cluster_size=5),
}


def draw_model(design, rng):
    samples = []
    for distribution, size in zip(design.distributions, design.sizes, strict=True):
        shared = np.repeat(rng.normal(size=size // design.cluster_size), design.cluster_size)
        scores = 0.4**0.5 * shared + 0.6**0.5 * rng.normal(size=size)
        samples.append(distribution.ppf(stats.norm.cdf(scores)))
    if design.cluster_size == 1:
        return drm.DRM(samples, design.basis)
    clusters = np.arange(sum(design.sizes)) // design.cluster_size
    return drm.DRM(samples, design.basis, cluster=np.split(clusters, [design.sizes[0]]))


def run_replicate(design, rng):
    """Return, for each kind of interval: whether it covers, is infinite, and its test rejects."""
    fit = draw_model(design, rng).fit(engine="newton")
    first, second = (distribution.ppf(design.p) for distribution in design.distributions)
    outcomes = []
    for interval in INTERVALS:
        table = fit.quantiles(design.p, interval=interval)
        try:
            is_rejected = table.test([-1, 1], second - first).pvalue <= 0.05
        except drm.DRMError:  # Separated samples have no Wald or studentized test.
            is_rejected = False
        low, high = table.low[0], table.high[0]
        outcomes.append([low <= first <= high, np.isinf(high - low), is_rejected])
    return outcomes


def format_rates(rates):
    return ", ".join(f"{rate:.3f}" for rate in rates)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=2_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_const", dest="replicates", const=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)

    print(f"Each cell of three figures is for the intervals {', '.join(INTERVALS)}.\n")
    print("| Samples | p | Coverage | Infinite | Level |\n" + "| --- " * 5 + "|")
    for name, design in DESIGNS.items():
        rng = np.random.default_rng(arguments.seed)
        outcomes = [run_replicate(design, rng) for _ in range(arguments.replicates)]
        coverages, infinite, levels = np.mean(outcomes, axis=0).T
        cells = [name, design.p, format_rates(coverages), f"{infinite[0]:.3f}", format_rates(levels)]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
