"""How often the report calls one group higher than another when no group is.

    python examples/report_directions.py            300 data sets a row
    python examples/report_directions.py --quick    a few, to check that it runs

No basis is named. The populations of a design are equal, or are symmetric about one centre, so every claim
that one is higher than another is false.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import drmcvx as drm
from drmcvx.report.analysis import Analysis
from drmcvx.report.comparisons import compare_pairs
from drmcvx.report.options import ReportOptions

REPLICATE_COUNT = 300
CLUSTER_CORRELATION = 0.3

OPTIONS = ReportOptions(
    p=None,
    confidence=0.95,
    side="both",
    interval=None,
    level=0.05,
    adjust="holm",
    control=None,
    null=None,
    alternative=None,
    n_resamples=None,
    rng=0,
    engine="newton",
)


class Design(NamedTuple):
    """The populations, their sample sizes, and the number of rows in each cluster."""

    distributions: list[Any]
    sizes: list[int]
    cluster_size: int = 1


DESIGNS = {
    "Normal, 3 of 10": Design([stats.norm()] * 3, [10, 10, 10]),
    "Normal, sd 1 and 5, 30 and 5": Design([stats.norm(), stats.norm(0, 5)], [30, 5]),
    "Normal, sd 1 and 3, 100 and 30": Design([stats.norm(), stats.norm(0, 3)], [100, 30]),
    "Normal, sd 1, 2 and 3, 3 of 100": Design([stats.norm(0, sd) for sd in (1, 2, 3)], [100] * 3),
    "Lognormal, 100 and 20": Design([stats.lognorm(1)] * 2, [100, 20]),
    "Poisson, 2 of 40": Design([stats.poisson(1)] * 2, [40, 40]),
    "Gamma, 2 of 20 batches of 5": Design([stats.gamma(2)] * 2, [100, 100], cluster_size=5),
}


def draw_model(design: Design, rng: np.random.Generator) -> drm.DRM:
    """Return a model of one simulated data set."""
    correlation = CLUSTER_CORRELATION if design.cluster_size > 1 else 0.0
    samples = []
    clusters = []
    for index, (distribution, size) in enumerate(zip(design.distributions, design.sizes, strict=True)):
        cluster = np.arange(size) // design.cluster_size
        cluster_effects = np.sqrt(correlation) * rng.normal(size=size)[cluster]
        scores = cluster_effects + np.sqrt(1 - correlation) * rng.normal(size=size)
        samples.append(distribution.ppf(stats.norm.cdf(scores)))
        clusters.append(cluster + index * max(design.sizes))
    return drm.DRM(samples, cluster=clusters if design.cluster_size > 1 else None)


def has_direction(model: drm.DRM) -> bool:
    """Return whether the report on `model` calls any group higher than another."""
    return any(pair.direction for pair in compare_pairs(Analysis(model, OPTIONS)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true")
    replicate_count = 1 if parser.parse_args().quick else REPLICATE_COUNT
    warnings.simplefilter("ignore", drm.DRMWarning)
    print("| Groups | Calls a group higher |\n| --- | --- |")
    for name, design in DESIGNS.items():
        rng = np.random.default_rng(0)
        rate = np.mean([has_direction(draw_model(design, rng)) for _ in range(replicate_count)])
        print(f"| {name} | {rate:.3f} |", flush=True)


if __name__ == "__main__":
    main()
