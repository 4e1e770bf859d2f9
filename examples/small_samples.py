"""The level of the default test with a named basis, in small samples and beside a sample that misfits.

    python examples/small_samples.py                  every table, in about five minutes
    python examples/small_samples.py equal pairs      the named tables
    python examples/small_samples.py --quick          a few replicates, to check that it runs

A cell of the first three tables has the rejection rates at the levels 0.05 and 0.001.
"""

import argparse
import itertools
import warnings

import numpy as np
from scipy import stats

import drmcvx as drm

NORMAL = stats.norm()
LOGNORMAL = stats.lognorm(1)
PAIR = "F[0] == F[1]"
QUADRATIC = "x, x**2"

# Each design is a name, the populations, their sizes, the basis, the null, and the number of replicates.
EQUAL_DESIGNS = [
    ("Normal", [NORMAL] * 3, [5] * 3, QUADRATIC, None, 300),
    ("Normal", [NORMAL] * 3, [10] * 3, QUADRATIC, None, 1000),
    ("Normal", [NORMAL] * 10, [10] * 10, QUADRATIC, None, 500),
    ("Normal", [NORMAL] * 2, [15, 200], QUADRATIC, None, 500),
    ("Lognormal", [LOGNORMAL] * 3, [20] * 3, QUADRATIC, None, 200),
    ("Gamma", [stats.gamma(2)] * 3, [10, 12, 15], "x, log(x)", None, 500),
    ("Poisson(0.5)", [stats.poisson(0.5)] * 4, [12] * 4, "x", None, 200),
]
PAIR_DESIGNS = [
    ("Normal", [NORMAL, NORMAL, stats.norm(1)], [5] * 3, QUADRATIC, PAIR, 1000),
    ("Normal", [NORMAL, NORMAL, stats.norm(1, 1.5)], [10] * 3, QUADRATIC, PAIR, 1000),
    ("Normal", [NORMAL] * 10, [5] * 10, "x", PAIR, 1000),
    ("Normal, not an equality", [NORMAL] * 3, [5] * 3, QUADRATIC, "2 * beta[1] == beta[2]", 500),
    ("Narrow third", [NORMAL, NORMAL, stats.norm(0, 0.2)], [100, 100, 300], "x", PAIR, 1000),
    ("Narrow third", [NORMAL, NORMAL, stats.norm(0, 0.2)], [6, 6, 30], "x", PAIR, 400),
    ("Slightly narrow third", [NORMAL, NORMAL, stats.norm(0, 0.85)], [100, 100, 400], "x", PAIR, 1000),
    (
        "Light-tailed third",
        [stats.t(3), stats.t(3), stats.uniform(-2, 4)],
        [60, 60, 200],
        QUADRATIC,
        PAIR,
        1000,
    ),
]
POWER_DESIGNS = [
    ("Normal", [NORMAL, stats.norm(0.35), stats.norm(1)], [100] * 3, "x", PAIR, 2000),
    ("Normal", [NORMAL, stats.norm(0.4, 1.2), stats.norm(1)], [60] * 3, QUADRATIC, PAIR, 1000),
    ("Normal", [NORMAL, stats.norm(1.2), stats.norm(0.5)], [10] * 3, QUADRATIC, PAIR, 300),
]


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(title, *columns):
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_rates(title, designs, max_replicates):
    print_heading(title, "Populations", "Sizes", "Basis", "Replicates", "Chi-square", "Default")
    for name, populations, sizes, basis, null, replicate_count in designs:
        replicate_count = min(replicate_count, max_replicates)
        cells = []
        for calibration in ("asymptotic", None):
            study = drm.simulate(
                populations, sizes, basis, null, calibration=calibration, n_replicates=replicate_count, rng=1
            )
            cells.append(f"{study.rejection_rate(0.05):.3f}, {study.rejection_rate(0.001):.3f}")
        size_text = f"{len(sizes)} of {sizes[0]}" if len(set(sizes)) == 1 else ", ".join(map(str, sizes))
        print_row(name, size_text, f"`{basis}`", f"{replicate_count:,}", *cells)


def print_tail_accuracy(max_replicates):
    """Find the exact level of extrapolated p-values, over the permutations of the ranks."""
    print_heading("The extrapolated tail", "Sizes", "Nominal level", "Exact level")
    for size in (9,) if max_replicates > 100 else (3,):
        ranks = np.arange(2 * size)
        first_samples = np.array(list(itertools.combinations(ranks, size)))
        # Only a permutation whose normal scores have an extreme mean or spread can have a small p-value.
        scores = stats.norm.ppf((first_samples + 0.5) / len(ranks))
        extremity = np.abs(stats.zscore(np.array([scores.mean(axis=1), scores.std(axis=1)]), axis=1))
        candidates = np.argsort(-np.hypot(*extremity))[: len(first_samples) // 150 + 1]
        models = (drm.DRM([first, np.setdiff1d(ranks, first)]) for first in first_samples[candidates])
        pvalues = np.array([model.test(engine="newton").pvalue for model in models])
        for level in (1e-3, 3e-4, 1e-4):
            print_row(f"2 of {size}", level, f"{np.sum(pvalues <= level) / len(first_samples):.5f}")


TABLES = {
    "equal": lambda count: print_rates("All the populations are equal", EQUAL_DESIGNS, count),
    "pairs": lambda count: print_rates("A true null about some populations", PAIR_DESIGNS, count),
    "power": lambda count: print_rates("A false null, with a basis that fits", POWER_DESIGNS, count),
    "tail": print_tail_accuracy,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", choices=list(TABLES))
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)
    for table_name in args.tables or TABLES:
        TABLES[table_name](1 if args.quick else 10_000)
