"""How often the 95% interval of `pairwise` covers the true effect size, as the table of docs/pairwise.md.

python examples/effect_coverage.py                  2,000 data sets for each design, about a minute
python examples/effect_coverage.py --runs 10        a check that it runs
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import drmcvx as drm
from drmcvx.inference.effect_sizes import compute_effect_sizes

type Draw = Callable[[np.random.Generator], dict[str, Any]]
"""A function that draws the arguments of `DRM`."""


@dataclass(frozen=True)
class Case:
    """A design, and the true chance that a value of its second population exceeds one of its first."""

    title: str
    draw: Draw
    truth: float


def normal_auc(shift: float, first_sd: float = 1.0, second_sd: float = 1.0) -> float:
    return float(special.ndtr(shift / np.hypot(first_sd, second_sd)))


def independent(laws: list[Any], sizes: list[int]) -> Draw:
    return lambda rng: {"samples": [law.rvs(n, random_state=rng) for law, n in zip(laws, sizes, strict=True)]}


def clustered(shifts: list[float], counts: list[int], *, crossed: bool = False) -> Draw:
    """Lognormal values in clusters of 8, whose logarithms have a correlation of 0.3 within a cluster."""

    def draw(rng: np.random.Generator) -> dict[str, Any]:
        effects = rng.normal(0, np.sqrt(0.3), sum(counts))
        starts = np.zeros(len(counts), dtype=int) if crossed else np.cumsum(counts) - counts
        names = [np.repeat(start + np.arange(count), 8) for start, count in zip(starts, counts, strict=True)]
        samples = [
            np.exp(shift + effects[own] + rng.normal(0, np.sqrt(0.7), len(own)))
            for shift, own in zip(shifts, names, strict=True)
        ]
        return {"samples": samples, "cluster": names}

    return draw


def weighted(rng: np.random.Generator) -> dict[str, Any]:
    """Normal populations, in which a value above 0.5 is four times as likely to be sampled."""
    samples = []
    for shift in (0, 0.5):
        values = rng.normal(shift, 1, 1000)
        samples.append(values[rng.random(1000) < np.where(values > 0.5, 1, 0.25)][:60])
    return {"samples": samples, "sampling_weights": [np.where(each > 0.5, 1, 4) for each in samples]}


def cases() -> list[Case]:
    normals = [stats.norm(shift) for shift in (0, 0.5)]
    apart = [stats.norm(shift) for shift in (0, 1.8)]
    skewed = [stats.lognorm(sd, scale=np.exp(mean)) for mean, sd in [(0, 1), (0.5, 0.6)]]
    of_skewed = normal_auc(0.5, 1, 0.6)
    counts = [stats.poisson(mean) for mean in (1, 1.6)]
    values = np.arange(40)
    of_counts = counts[1].pmf(values) @ (counts[0].cdf(values) - counts[0].pmf(values) / 2)
    mild = normal_auc(0.5)
    shifts = [0, 0.5]
    return [
        Case("Normal, 100 and 100", independent(normals, [100] * 2), mild),
        Case("Normal, 10 and 10", independent(normals, [10] * 2), mild),
        Case("Normal, 3 and 4", independent(normals, [3, 4]), mild),
        Case("Normal, 1 and 20", independent(normals, [1, 20]), mild),
        Case("Normal, far apart, 25 and 25", independent(apart, [25] * 2), normal_auc(1.8)),
        Case("Normal, far apart, 7 and 7", independent(apart, [7] * 2), normal_auc(1.8)),
        Case("Lognormal, 15 and 15", independent(skewed, [15] * 2), of_skewed),
        Case("Lognormal, 10 and 200", independent(skewed, [10, 200]), of_skewed),
        Case("Lognormal, 200 and 200", independent(skewed, [200] * 2), of_skewed),
        Case("Poisson, 30 and 30", independent(counts, [30] * 2), of_counts),
        Case("Lognormal, 5 and 5 clusters", clustered(shifts, [5, 5]), mild),
        Case("Lognormal, 5 and 30 clusters", clustered(shifts, [5, 30]), mild),
        Case("Lognormal, 10 shared clusters", clustered(shifts, [10, 10], crossed=True), mild),
        Case("Normal, weights of 1 and 4, 60 and 60", weighted, mild),
    ]


def measure_coverage(case: Case, runs: int) -> str:
    """Return the row of the table for `case`."""
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(runs):
        # This is the call that `pairwise` makes, without its tests.
        effect = compute_effect_sizes(drm.DRM(basis="x", **case.draw(rng)).samples, [(0, 1)], 0.95)
        covered.append(effect.low[0] <= case.truth <= effect.high[0])
    return f"| {case.title} | {case.truth:.2f} | {np.mean(covered):.3f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=2000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)
    print("| Design | True `auc` | Coverage |")
    print("| --- | --- | --- |")
    for each in cases():
        print(measure_coverage(each, args.runs), flush=True)
