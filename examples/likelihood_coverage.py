"""Coverage of 95% likelihood intervals for means and quantiles, and levels of tests that name them.

    python examples/likelihood_coverage.py             every table, 1,000 replicates a row
    python examples/likelihood_coverage.py levels      the named tables
    python examples/likelihood_coverage.py --quick     a few replicates, to check that it runs

An interval covers just when the test of the true value does not reject, so that test is what is run. Each
interval is for the middle one of three populations. The single sample's uses that sample alone: Student's t
for a mean, and order statistics for a quantile, with an infinite end where they run out.
"""

import argparse
import warnings

import numpy as np
from scipy import stats

import drmcvx as drm

FAMILIES = {
    "normal": [stats.norm(0, 1), stats.norm(0.5, 1.2), stats.norm(1, 0.9)],
    "gamma": [stats.gamma(2), stats.gamma(2.5, scale=1.1), stats.gamma(3, scale=0.9)],
    "lognormal 1": [stats.lognorm(1), stats.lognorm(1, scale=1.3), stats.lognorm(0.9, scale=1.6)],
    "lognormal 1.5": [stats.lognorm(1.5), stats.lognorm(1.5, scale=1.3), stats.lognorm(1.4, scale=1.6)],
}
LEVELS = (None, 0.05, 0.5, 0.95)


def draw(laws, sizes, rng):
    return [law.rvs(size, random_state=rng) for law, size in zip(laws, sizes, strict=True)]


def single_covers(sample, p, truth):
    if p is None:
        return stats.ttest_1samp(sample, truth).pvalue > 0.05
    below, law = np.sum(sample <= truth), stats.binom(len(sample), p)
    return min(law.cdf(below), law.sf(below - 1)) > 0.025


def coverages(family, sizes, replicates):
    """For each quantity: likelihood, Wald, single sample, and whether the relaxation binds."""
    laws, rng, rows = FAMILIES[family], np.random.default_rng(0), []
    targets = [
        ("mean[1]", laws[1].mean()) if p is None else (f"quantile[1, {p}]", laws[1].ppf(p)) for p in LEVELS
    ]
    for _ in range(replicates):
        samples = draw(laws, sizes, rng)
        model = drm.DRM(samples, family.split()[0])
        for p, (text, truth) in zip(LEVELS, targets, strict=True):
            result = model.test(f"{text} == {truth}", engine="newton")
            wald = result.fit.estimate(text, interval="wald")
            rows.append(
                [
                    result.pvalue > 0.05,
                    wald.low <= truth <= wald.high,
                    single_covers(samples[1], p, truth),
                    not result.local,
                ]
            )
    return np.reshape(rows, (replicates, len(LEVELS), -1)).mean(axis=0)


def coverage_table(sizes, replicates):
    print(f"\nSizes {sizes}: likelihood, Wald, single sample (share in which the relaxation binds)\n")
    print("| | Mean | 5% | 50% | 95% |\n" + "| --- " * 5 + "|")
    for family in FAMILIES:
        cells = (
            "{:.3f}, {:.3f}, {:.3f} ({:.3f})".format(*row) for row in coverages(family, sizes, replicates)
        )
        print(f"| {family} | {' | '.join(cells)} |", flush=True)


def rejects(laws, sizes, basis, null, **options):
    def trial(rng):
        return (
            drm.DRM(draw(laws, sizes, rng), basis).test(null, engine="newton", rng=rng, **options).pvalue
            <= 0.05
        )

    return trial


def clustered(text, truth):
    """Thirty batches of eight, each with a shift of its own, in two samples."""

    def trial(rng):
        samples = [np.repeat(rng.normal(mean, 0.6, 15), 8) + rng.normal(0, 0.8, 120) for mean in (0, 0.5)]
        model = drm.DRM(samples, "x", cluster=list(np.arange(240).reshape(2, -1) // 8))
        return model.test(f"{text} == {truth}", engine="newton").pvalue <= 0.05

    return trial


SYMMETRIC = "mean[0] == mean[1]; cdf[0, 0] == cdf[1, 0]"
SKEWED = [stats.gamma(2), stats.gamma(4, scale=0.5)]
TRIALS = {
    "Equal means, two gamma shapes, sizes 30 and 90": rejects(
        SKEWED, [30, 90], "gamma", "mean[0] == mean[1]"
    ),
    "The same, one-sided": rejects(
        SKEWED, [30, 90], "gamma", "mean[0] == mean[1]", alternative="mean[0] <= mean[1]"
    ),
    "Equal means, sizes 10 and 15": rejects(SKEWED, [10, 15], "gamma", "mean[0] == mean[1]"),
    "The same, by 19 bootstrap resamples": rejects(
        SKEWED, [10, 15], "gamma", "mean[0] == mean[1]", calibration="bootstrap", n_resamples=19
    ),
    "Equal medians, sd 1 and 2, sizes 40": rejects(
        [stats.norm(), stats.norm(0, 2)], [40, 40], "normal", "quantile[0, 0.5] == quantile[1, 0.5]"
    ),
    "Equal means and CDFs at the centre, one normal law, sizes 60": rejects(
        [stats.norm()] * 2, [60, 60], "normal", SYMMETRIC
    ),
    "The same, sd 1 and 1.3": rejects([stats.norm(), stats.norm(0, 1.3)], [60, 60], "normal", SYMMETRIC),
    "A Poisson mean, sizes 40": rejects([stats.poisson(2), stats.poisson(3)], [40, 40], "x", "mean[1] == 3"),
    "A mean, 30 clusters": clustered("mean[1]", 0.5),
    "A lower quartile, 30 clusters": clustered("quantile[1, 0.25]", 0.5 + stats.norm.ppf(0.25)),
    "A slope, 30 clusters": clustered("beta[1, 0]", 0.5),
}


def clustered_ratio(rng):
    """Forty batches of five in each of two lognormal samples, of which the second is 0.7 times the first."""
    logs = [np.repeat(rng.normal(0, 0.3, 40), 5) + rng.normal(0, 0.4, 200) for _ in range(2)]
    samples = [np.exp(logs[0]), 0.7 * np.exp(logs[1])]
    model = drm.DRM(samples, "log(x)", cluster=list(np.arange(400).reshape(2, -1) // 5))
    return model.test("median[1] == 0.7 * median[0]", engine="newton").pvalue <= 0.05


WEAKER = [stats.gamma(20, scale=2.5), stats.gamma(20, scale=2.25)]
COMPARISONS = {
    "A ratio of 5th percentiles, gamma, sizes 100": rejects(
        WEAKER, [100, 100], "gamma", "quantile[1, 0.05] == 0.9 * quantile[0, 0.05]"
    ),
    "A difference of medians, skewed, sizes 15 and 45": rejects(
        SKEWED, [15, 45], "gamma", f"median[1] - median[0] == {SKEWED[1].median() - SKEWED[0].median()}"
    ),
    "Three equal medians against an order, sd 1, 1.5 and 2, sizes 30": rejects(
        [stats.norm(0, sd) for sd in (1, 1.5, 2)],
        [30] * 3,
        "normal",
        "median[0] == median[1] == median[2]",
        alternative="median[0] <= median[1] <= median[2]",
    ),
    "A ratio of medians, 80 clusters": clustered_ratio,
}


def level_table(trials, replicates):
    print("\n| True null | Rejected at 0.05 |\n| --- | --- |")
    for words, trial in trials.items():
        rng = np.random.default_rng(0)
        print(f"| {words} | {np.mean([trial(rng) for _ in range(replicates)]):.3f} |", flush=True)


TABLES = {
    "coverage": lambda replicates: coverage_table((120, 120, 120), replicates),
    "small": lambda replicates: coverage_table((100, 30, 60), replicates),
    "levels": lambda replicates: level_table(TRIALS, replicates),
    "comparisons": lambda replicates: level_table(COMPARISONS, replicates),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--quick", action="store_const", dest="replicates", const=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)
    for name in arguments.tables or TABLES:
        TABLES[name](arguments.replicates)


if __name__ == "__main__":
    main()
