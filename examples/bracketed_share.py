"""How often a statistic on means or quantiles is only bracketed, and how often that matters.

    python examples/bracketed_share.py             200 replicates for each null, size and distance
    python examples/bracketed_share.py --quick     a few replicates, to check that it runs

Each replicate draws two samples from a normal, gamma or lognormal family, with that family's basis. A true
null states the populations' own values. A false one is off by one standard deviation, either way. A bracket
leaves the test undecided if the 5% critical value lies between its two ends.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import drmcvx as drm

FAMILIES = {
    "normal": [stats.norm(0, 1), stats.norm(0.5, 1.2)],
    "gamma": [stats.gamma(2), stats.gamma(2.5, scale=1.1)],
    "lognormal": [stats.lognorm(0.7), stats.lognorm(0.7, scale=1.3)],
}
FUNCTIONS = {
    "mean[1]": lambda first, second: second.mean(),
    "mean[1] - mean[0]": lambda first, second: second.mean() - first.mean(),
    "quantile[1, 0.25]": lambda first, second: second.ppf(0.25),
    "median[1] - median[0]": lambda first, second: second.median() - first.median(),
}
SIZES = [(6, 25), (26, 100)]
CRITICAL = stats.chi2.isf(0.05, 1)


def bounds(function, sizes, distance, rng):
    """Return the two ends of the statistic's bracket on random data, or None if the statistic is exact."""
    family = rng.choice(list(FAMILIES))
    laws = FAMILIES[family]
    samples = [law.rvs(rng.integers(*sizes, endpoint=True), random_state=rng) for law in laws]
    value = FUNCTIONS[function](*laws) + distance * rng.choice([-1, 1]) * laws[1].std()
    result = drm.DRM(samples, str(family)).test(f"{function} == {value}", engine="newton")
    return result.statistic_bounds if result.local else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--quick", action="store_const", dest="replicates", const=1)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", drm.DRMWarning)

    print(f"| Sample sizes | Null | {' | '.join(f'`{each}`' for each in FUNCTIONS)} | Undecided |")
    print("| --- " * (len(FUNCTIONS) + 3) + "|")
    for sizes in SIZES:
        for truth, distance in [("True", 0.0), ("False", 1.0)]:
            rng = np.random.default_rng(0)
            shares = []
            undecided = 0
            for function in FUNCTIONS:
                results = [bounds(function, sizes, distance, rng) for _ in range(replicates)]
                brackets = [each for each in results if each is not None]
                shares.append(f"{len(brackets) / replicates:.1%}")
                undecided += sum(low < CRITICAL < high for low, high in brackets)
            share = undecided / (replicates * len(FUNCTIONS))
            print(f"| {sizes[0]} to {sizes[1]} | {truth} | {' | '.join(shares)} | {share:.1%} |", flush=True)


if __name__ == "__main__":
    main()
