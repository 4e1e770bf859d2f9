"""The level and power of the automatic basis's test of equality, and what a right named basis gains.

    python examples/automatic_basis.py                 every table, in about ten minutes
    python examples/automatic_basis.py level power     the named tables
    python examples/automatic_basis.py --quick         a few replicates, to check that it runs

Tests are at the level 0.05.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
from scipy import stats

import drmcvx as drm

LEVEL = 0.05
NORMAL = stats.norm()


def mixture(share, mean, sd):
    """Return N(0, 1), with a `share` of N(mean, sd) mixed in."""
    return stats.Mixture([stats.Normal(), stats.Normal(mu=mean, sigma=sd)], weights=[1 - share, share])


def standardised(family, *shapes):
    """Return the member of `family` with these `shapes` that has mean 0 and variance 1."""
    law = family(*shapes)
    return family(*shapes, loc=-law.mean() / law.std(), scale=1 / law.std())


def draw(law, size, rng):
    return law.sample(size, rng=rng) if hasattr(law, "sample") else law.rvs(size, random_state=rng)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    texts = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(texts) + " |", flush=True)


def sizes_text(sizes):
    return f"{len(sizes)} of {sizes[0]:,}" if len(set(sizes)) == 1 else ", ".join(f"{n:,}" for n in sizes)


# The test sees only ranks, so under the null one continuous law stands for all, however heavy its tails.
NULLS = {
    "Continuous (Cauchy)": stats.cauchy(),
    "Poisson(1)": stats.poisson(1),
    "Five grades": stats.rv_discrete(values=(range(5), [0.05, 0.1, 0.2, 0.4, 0.25]))(),
}
# The sizes of the samples, and as many replicates as take several seconds.
DESIGNS = [
    ([2, 3, 4], 200),
    ([10] * 2, 200),
    ([7, 300, 300], 1000),
    ([20] * 3, 1000),
    ([50] * 3, 1000),
    ([10] * 10, 300),
    ([40, 400], 1000),
    ([20, 200, 1000], 500),
    ([1000] * 2, 300),
]


def level(scale):
    heading("The level of the test of equality", "Samples", "Replicates", *NULLS)
    for sizes, replicates in DESIGNS:
        count = scale(replicates)
        studies = [
            drm.simulate([law] * len(sizes), sizes, n_replicates=count, rng=1) for law in NULLS.values()
        ]
        row(sizes_text(sizes), f"{count:,}", *(study.rejection_rate(LEVEL) for study in studies))


# Two samples follow the first law and one the second. Where there is a third entry, that basis is right.
ALTERNATIVES = {
    "Shift, normal": (NORMAL, stats.norm(0.45), "x"),
    "Shift, logistic": (stats.logistic(), stats.logistic(0.75), None),
    "Shift, Cauchy": (stats.cauchy(), stats.cauchy(0.9), None),
    "Scale, exponential": (stats.expon(), stats.expon(scale=1.55), "x"),
    "Mean, Poisson": (stats.poisson(3), stats.poisson(3.8), "x"),
    "Spread, normal": (NORMAL, stats.norm(0, 1.45), "x, x**2"),
    "Spread, t with 3 df": (stats.t(3), stats.t(3, scale=1.6), None),
    "Shift and spread, lognormal": (stats.lognorm(1), stats.lognorm(1.3, scale=1.35), "log(x), log(x)**2"),
    "Shape, gamma": (stats.gamma(2), stats.gamma(4, scale=0.5), "x, log(x)"),
    "Shape, Weibull": (stats.weibull_min(3), stats.weibull_min(4.4), None),
    "A weak lower tail": (stats.Normal(), mixture(0.2, -2.5, 1), None),
    "Skewness": (NORMAL, standardised(stats.gamma, 1), None),
    "Heavy tails": (NORMAL, standardised(stats.t, 3), None),
}


def power(scale):
    heading(
        "Power with three samples of 50",
        "One sample differs in",
        "Automatic",
        "Anderson-Darling",
        "Right basis",
    )
    count = scale(1000)
    rates = []
    for name, (usual, other, basis) in ALTERNATIVES.items():
        common = {"populations": [usual, usual, other], "sizes": [50] * 3, "n_replicates": count, "rng": 2}
        study = drm.simulate(**common, methods=["delr", "anderson-darling"])
        rates.append([study[method].rejection_rate(LEVEL) for method in study.methods])
        named = ""
        if basis is not None:
            rate = drm.simulate(**common, basis=basis, calibration="bartlett").rejection_rate(LEVEL)
            named = f"{rate:.3f} (`{basis}`)"
        row(name, *rates[-1], named)
    row("Mean", *np.mean(rates, axis=0), "")


def kinds(scale):
    names = ("level", "spread", "shape")
    heading("The kind of difference named, among the tests that reject, at 200 a sample", "Truth", *names)
    rng = np.random.default_rng(3)
    for name in ("Shift, normal", "Scale, exponential", "Spread, normal", "Skewness", "Heavy tails"):
        usual, other, _ = ALTERNATIVES[name]
        found = Counter()
        for _ in range(scale(100)):
            result = drm.DRM([draw(law, 200, rng) for law in (usual, usual, other)]).test(engine="newton")
            if result.pvalue <= LEVEL:
                found[result.difference] += 1
        row(name, *(found[kind] / max(found.total(), 1) for kind in names))


def others(scale):
    heading("The levels of other tests with the automatic basis", "Test", "Samples", "Replicates", "Level")
    equal = [NORMAL] * 3
    pair = {"null": "F[0] == F[1]"}
    batches = {"cluster_size": 5, "correlation": 0.5}
    resampling = {"n_resamples": 39}
    cases = [
        ("Two of three equal", [NORMAL, NORMAL, stats.norm(1, 1.5)], [10, 12, 15], pair),
        ("The same, the third far off", [NORMAL, NORMAL, stats.norm(3)], [100] * 3, pair),
        ("The same, the third skewed", [NORMAL, NORMAL, stats.expon()], [30, 100, 300], pair),
        ("Wald", equal, [50] * 3, {"methods": "wald"}),
        ("Score", equal, [50] * 3, {"methods": "score"}),
        ("Uncorrected DELR", equal, [50] * 3, {"calibration": "asymptotic"}),
        ("Clusters of 5 in each sample", equal, [30] * 3, batches),
        ("Clusters of 5 in each sample", equal, [100] * 3, batches),
        (
            "Pairs, correlation 0.8",
            equal[:2],
            [50] * 2,
            {"cluster_size": 2, "correlation": 0.8, "spanning": True},
        ),
        ("Bootstrap", equal, [10, 12, 15], {"calibration": "bootstrap", **resampling}),
        ("Bootstrap of clusters", equal, [50] * 3, {"calibration": "bootstrap", **resampling, **batches}),
    ]
    count = scale(500)
    for name, laws, sizes, options in cases:
        study = drm.simulate(laws, sizes, n_replicates=count, rng=6, **options)
        row(name, sizes_text(sizes), f"{count:,}", study.rejection_rate(LEVEL))
    for name, make_model in MODELS.items():
        rng = np.random.default_rng(7)
        pvalues = [make_model(rng).test(engine="newton").pvalue for _ in range(count)]
        row(name, "40, 60, 80", f"{count:,}", np.mean(np.less_equal(pvalues, LEVEL)))


def lognormals(rng):
    return [rng.lognormal(size=size) for size in (40, 60, 80)]


def with_zeros(rng):
    return drm.DRM([np.where(rng.random(len(x)) < 0.3, 0, x) for x in lognormals(rng)], zeros=True)


def with_weights(rng):
    """The first sample is drawn in proportion to exp(x / 2), which its weights undo."""
    samples = [rng.normal(0.5, 1, 40), rng.normal(size=60), rng.normal(size=80)]
    weights = [np.exp(0.125 - samples[0] / 2), rng.uniform(0.5, 1.5, 60), np.ones(80)]
    return drm.DRM(samples, sampling_weights=weights)


MODELS = {
    "30% zeros": with_zeros,
    "Half censored": lambda rng: drm.DRM(lognormals(rng), censor_below=1),
    "Sampling weights": with_weights,
}
TABLES = {table.__name__: table for table in (level, power, kinds, others)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--times", type=int, default=1, help="a factor on every number of replicates")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}. Choose from {', '.join(TABLES)}")
    warnings.simplefilter("ignore", drm.DRMWarning)
    if args.quick:
        DESIGNS = DESIGNS[:2]
    for name in args.tables or TABLES:
        TABLES[name](lambda count: 1 if args.quick else count * args.times)
