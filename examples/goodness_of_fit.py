"""The level and power of the goodness-of-fit test, at the 5% level.

    python examples/goodness_of_fit.py            1,000 data sets for each level, 200 for each power
    python examples/goodness_of_fit.py --quick    a few seconds

Each data set has three samples and gets 99 resamples, at which a p-value of at most 0.05 is a 5% test.
"""

import argparse

import numpy as np
from scipy import stats

import drmcvx as drm

NORMALS = [stats.norm(0, 1), stats.norm(0.3, 1.25), stats.norm(0.6, 1.5)]
GAMMAS = [stats.gamma(2), stats.gamma(3, scale=0.7), stats.gamma(5, scale=0.45)]
POISSONS = [stats.poisson(3), stats.poisson(4), stats.poisson(5)]
SHAPES = [stats.norm(0, 1), stats.gamma(4, loc=-2, scale=0.5), stats.laplace(0, 0.5**0.5)]

# The populations, the basis, the size of each sample, and whether the model holds.
SETTINGS = [
    ("normal", NORMALS, "x, x**2", 30, True),
    ("normal", NORMALS, "x, x**2", 100, True),
    ("gamma", GAMMAS, "x, log(x)", 100, True),
    ("Poisson", POISSONS, "x", 100, True),
    ("normal", NORMALS, "x", 100, False),
    ("gamma", GAMMAS, "x", 100, False),
    ("three shapes", SHAPES, "x, x**2", 100, False),
    ("three shapes", SHAPES, "x, x**2", 300, False),
]
DISTANCES = ("ad", "cvm", "ks")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--replicates", type=int, default=1000, help="for a level; a fifth as many for a power"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, nargs="+", help="the settings to run, from 0 (default: all)")
    parser.add_argument("--quick", action="store_true", help="5 data sets for each level, 1 for each power")
    args = parser.parse_args()
    replicates = 5 if args.quick else args.replicates

    head = f"{'populations':<14}{'basis':<11}{'n_k':>4}{'model':>7}{'runs':>6}"
    print(head + "".join(f"{name:>7}" for name in DISTANCES) + f"{'separated':>11}{'failed':>8}")
    for row in args.rows or range(len(SETTINGS)):
        name, populations, basis, size, holds = SETTINGS[row]
        rng, count = np.random.default_rng([args.seed, row]), replicates if holds else max(1, replicates // 5)
        rejections, separated, failed = np.zeros(len(DISTANCES)), 0, 0
        for _ in range(count):
            model = drm.DRM([population.rvs(size, random_state=rng) for population in populations], basis)
            for j, distance in enumerate(DISTANCES):
                result = model.goodness_of_fit(distance=distance, n_resamples=99, rng=rng, engine="newton")
                rejections[j] += result.pvalue <= 0.05
                separated, failed = separated + result.n_separated, failed + result.n_failed
        rates = "".join(f"{rate:>7.3f}" for rate in rejections / count)
        verdict = "holds" if holds else "wrong"
        print(
            f"{name:<14}{basis:<11}{size:>4}{verdict:>7}{count:>6}{rates}{separated:>11}{failed:>8}",
            flush=True,
        )


if __name__ == "__main__":
    main()
