"""Levels and coverage for means, CDF values and quantiles when no basis is named.

    python examples/empirical_levels.py [means] [quantiles] [sampling] [gain] [--replicates N]

Each table is printed as Markdown. docs/empirical.md shows them.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

import drmcvx as drm

type Sampler = Callable[[np.random.Generator, int], np.ndarray]

LEVEL = 0.05
POPULATION_SIZE = 4_000_000
"""True quantiles are read from a sample of this size."""

SAMPLERS: dict[str, Sampler] = {
    "Normal": lambda rng, n: rng.normal(size=n),
    "Lognormal": lambda rng, n: rng.lognormal(size=n),
    "Outliers": lambda rng, n: rng.normal(size=n) + 100 * (rng.random(n) < 0.05),
    "A fifth at a cap": lambda rng, n: np.minimum(rng.normal(size=n), 0.84),
    "A narrow second peak": lambda rng, n: np.where(
        rng.random(n) < 0.4, 2 + rng.normal(size=n) / 20, rng.normal(size=n)
    ),
    "A threshold": lambda rng, n: np.maximum(rng.gamma(2, size=n), 1.0),
    "Poisson(2)": lambda rng, n: rng.poisson(2, n).astype(float),
}


def print_table(header: list[str], rows: Iterator[list[str]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def draw_population(sampler: Sampler) -> np.ndarray:
    return sampler(np.random.default_rng(0), POPULATION_SIZE)


def make_model(samples: list[np.ndarray], rng: np.random.Generator) -> drm.DRM:
    """Add a small, distant group, which must have no effect on the others."""
    return drm.DRM([*samples, 1000 + rng.normal(size=rng.integers(1, 8))])


def get_pvalue(model: drm.DRM, null: str) -> float:
    """Return the default p-value. A refusal rejects nothing."""
    try:
        return model.test(null, engine="newton").pvalue
    except drm.SolverError:
        raise
    except drm.DRMError:
        return 1.0


def measure_means(replicate_count: int) -> None:
    """Equal means, beside Welch's test. The last sample has three times the spread of the others."""
    designs = [(2, 2), (3, 7), (10, 10), (100, 20), (300, 300), (5, 10, 20, 7)]
    rng = np.random.default_rng(1)

    def measure_cell(sampler: Sampler, mean: float, sizes: tuple[int, ...]) -> str:
        null = " == ".join(f"mean[{k}]" for k in range(len(sizes)))
        pvalues = []
        for _ in range(replicate_count):
            samples = [sampler(rng, size) - mean for size in sizes]
            samples[-1] *= 3
            # Welch's t test also takes a sample with one distinct value, where his ANOVA gives NaN.
            run_welch_test = stats.ttest_ind if len(sizes) == 2 else stats.f_oneway
            welch = run_welch_test(*samples, equal_var=False).pvalue
            pvalues.append([get_pvalue(make_model(samples, rng), null), welch])
        ours, welch = np.mean(np.array(pvalues) <= LEVEL, axis=0)
        return f"{ours:.3f} ({welch:.3f})"

    def iter_rows() -> Iterator[list[str]]:
        for name, sampler in SAMPLERS.items():
            mean = draw_population(sampler).mean()
            yield [name, *(measure_cell(sampler, mean, sizes) for sizes in designs)]

    print_table(["Populations", *(", ".join(map(str, sizes)) for sizes in designs)], iter_rows())


def measure_quantiles(replicate_count: int) -> None:
    """The least coverage over the 5%, 50% and 95% quantiles: of one, and of a difference of two."""
    designs = [(10, 10), (10, 1000), (70, 45), (10_000, 10_000)]
    rng = np.random.default_rng(2)
    levels = [0.05, 0.5, 0.95]

    def measure_cell(sampler: Sampler, truths: np.ndarray, sizes: tuple[int, int]) -> str:
        covered = np.zeros((2, len(levels)))
        for _ in range(replicate_count):
            model = make_model([sampler(rng, sizes[0]), 2 * sampler(rng, sizes[1])], rng)
            for j, (p, truth) in enumerate(zip(levels, truths, strict=True)):
                for i, function in enumerate([f"quantile[0, {p}]", f"quantile[1, {p}] - quantile[0, {p}]"]):
                    low, high = model.profile_interval(function)
                    covered[i, j] += low <= truth <= high
        return ", ".join(f"{each:.3f}" for each in covered.min(axis=1) / replicate_count)

    def iter_rows() -> Iterator[list[str]]:
        for name, sampler in SAMPLERS.items():
            truths = np.quantile(draw_population(sampler), levels, method="inverted_cdf")
            yield [name, *(measure_cell(sampler, truths, sizes) for sizes in designs)]

    print_table(["Populations", *(f"{first:,} and {second:,}" for first, second in designs)], iter_rows())


def draw_clustered(
    rng: np.random.Generator, counts: tuple[int, int], size: int, *, spanning: bool = False, strata: int = 0
) -> drm.DRM:
    """Draw two Gamma(2) samples with `counts` clusters of `size`, joined by a copula of correlation 0.5."""
    cluster = [np.arange(count).repeat(size) for count in counts]
    if not spanning:
        cluster[1] = cluster[1] + counts[0]
    effects = rng.normal(size=sum(counts))
    scores = [(effects[ids] + rng.normal(size=len(ids))) / np.sqrt(2) for ids in cluster]
    samples = [stats.gamma.ppf(stats.norm.cdf(each), 2) for each in scores]
    return drm.DRM(samples, cluster=cluster, strata=[ids % strata for ids in cluster] if strata else None)


def draw_weighted(rng: np.random.Generator) -> drm.DRM:
    """Draw Gamma(2) samples. In the first, the chance of selection falls fivefold as the value rises."""
    levels = rng.random(1000)
    probabilities = 1 - 0.8 * levels
    selected = np.flatnonzero(rng.random(1000) < probabilities)[:100]
    samples = [stats.gamma.ppf(levels[selected], 2), rng.gamma(2, size=60)]
    return drm.DRM(samples, sampling_weights=[1 / probabilities[selected], rng.lognormal(0, 0.5, 60)])


def measure_sampling(replicate_count: int) -> None:
    """The level of each kind of null, under each kind of sampling. The populations are Gamma(2)."""
    designs: dict[str, Callable[[np.random.Generator], drm.DRM]] = {
        "8 and 40 independent values": lambda rng: drm.DRM([rng.gamma(2, size=8), rng.gamma(2, size=40)]),
        "100 and 100": lambda rng: drm.DRM(list(rng.gamma(2, size=(2, 100)))),
        "30 pairs": lambda rng: draw_clustered(rng, (30, 30), 1, spanning=True),
        "4 and 12 clusters of 10": lambda rng: draw_clustered(rng, (4, 12), 10),
        "25 and 25 clusters of 10": lambda rng: draw_clustered(rng, (25, 25), 10),
        "20 clusters that span both": lambda rng: draw_clustered(rng, (20, 20), 5, spanning=True),
        "24 clusters in 6 strata": lambda rng: draw_clustered(rng, (12, 12), 8, strata=6),
        "Sampling weights": draw_weighted,
    }
    nulls = {
        "A mean": "mean[0] == 2",
        "Equal means": "mean[0] == mean[1]",
        "5% quantile": f"quantile[0, 0.05] == {stats.gamma.ppf(0.05, 2)}",
        "95% quantile": f"quantile[0, 0.95] == {stats.gamma.ppf(0.95, 2)}",
        "Equal medians": "median[0] == median[1]",
        "Equal 90% quantiles": "quantile[0, 0.9] == quantile[1, 0.9]",
        "Equal CDFs at 0.5": "cdf[0, 0.5] == cdf[1, 0.5]",
    }

    def iter_rows() -> Iterator[list[str]]:
        for seed, (name, draw) in enumerate(designs.items()):
            rng = np.random.default_rng(seed)
            models = (draw(rng) for _ in range(replicate_count))
            pvalues = np.array([[get_pvalue(model, null) for null in nulls.values()] for model in models])
            yield [
                name,
                *(f"{np.mean(each <= LEVEL):.3f}, {np.mean(each <= 0.001):.3f}" for each in pvalues.T),
            ]

    print_table(["Sampling", *nulls], iter_rows())


def measure_gain(replicate_count: int) -> None:
    """The root mean squared error of a quantile with a named basis, over that of the sample's own."""
    normals = [stats.norm(mean, sd) for mean, sd in [(0, 1), (0.5, 1.2), (1, 0.8), (0.2, 1), (0.6, 1.1)]]
    shifted = [stats.norm(mean) for mean in (0, 0.5, 1, 0.2, 0.6)]
    gammas = [
        stats.gamma(shape, scale=scale) for shape, scale in [(3, 1), (4, 1), (3, 1.3), (5, 0.8), (4, 0.9)]
    ]
    designs = {
        "Normal, one spread, `x`": (shifted, "x", 50),
        "Normal, `x, x**2`": (normals, "x, x**2", 50),
        "Gamma, `x, log(x)`": (gammas, "x, log(x)", 50),
        "Normal, several spreads, `x` (wrong)": (normals, "x", 1000),
    }
    levels = [0.05, 0.5, 0.95]

    def iter_rows() -> Iterator[list[str]]:
        for seed, (name, (populations, basis, size)) in enumerate(designs.items()):
            rng = np.random.default_rng(seed)
            errors = []
            for _ in range(replicate_count):
                samples = [population.rvs(size, random_state=rng) for population in populations]
                named = drm.DRM(samples, basis).fit(engine="newton").quantile(2, levels)
                own = np.quantile(samples[2], levels, method="inverted_cdf")
                errors.append([named, own] - populations[2].ppf(levels))
            named_error, own_error = np.sqrt(np.mean(np.square(errors), axis=0))
            yield [name, f"5 of {size:,}", *(f"{ratio:.2f}" for ratio in named_error / own_error)]

    print_table(["Populations and basis", "Samples", "5% quantile", "Median", "95% quantile"], iter_rows())


TABLES = {
    "means": measure_means,
    "quantiles": measure_quantiles,
    "sampling": measure_sampling,
    "gain": measure_gain,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=TABLES)
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for table in arguments.tables or TABLES:
        TABLES[table](arguments.replicates)
