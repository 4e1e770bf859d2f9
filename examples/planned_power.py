"""Does a study of the advised size have the power that was asked for?

    python examples/planned_power.py                 every table
    python examples/planned_power.py pilots          the named tables
    python examples/planned_power.py --quick         a few replicates of one case each, to check that it runs

Each row asks for power 0.8 at level 0.05, and then simulates the test on the true populations at the advised
sizes. It prints Markdown tables.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
from scipy import stats

import drmcvx as drm

type Row = Sequence[object]

# The baseline, the basis, the shift and the proportions.
SHIFTS = {
    "Normal, half a standard deviation apart": (stats.norm(), "x", [0.5], [1, 1]),
    "Exponential, rates 1 and 1.3": (stats.expon(), "x", [-0.3], [1, 1]),
    "Exponential, rates 1 and 0.4": (stats.expon(), "x", [0.6], [1, 1]),
    "Exponential, rates 1 and 0.5, sizes 9 to 1": (stats.expon(), "x", [0.5], [9, 1]),
    "Normal, variances 1 and 4, sizes 5 to 1": (stats.norm(), "normal", [0, 0.375], [5, 1]),
    "Five normals, one 1.2 higher": (stats.norm(), "normal", [0] * 6 + [1.2, 0], [1] * 5),
    "Gamma(2), and Gamma(3) with scale 0.6": (stats.gamma(2), "gamma", [-2 / 3, 1], [1, 1]),
    "Bernoulli 0.05, log odds lower by 0.5": (stats.bernoulli(0.05), "x", [-0.5], [1, 1]),
    "Poisson, means 0.3 and 0.6": (stats.poisson(0.3), "x", [np.log(2)], [1, 1]),
    "Pareto, indices 1 and 1.5": (stats.pareto(1), "pareto", [-0.5], [1, 1]),
    "Lognormal, tilted in x": (stats.lognorm(1.5), "x", [-0.1], [1, 1]),
    "Student's t on 3 df, and a scaled t on 5": (stats.t(3), "log(1 + x**2/3)", [-1], [1, 1]),
}

# The basis, and a population whose parameters are `offsets` away from those of the baseline.
FAMILIES = {
    "normal": ("normal", lambda offsets: stats.norm(offsets[0], np.exp(offsets[1] / 2))),
    "gamma": ("gamma", lambda offsets: stats.gamma(2 * np.exp(offsets[0]), scale=np.exp(offsets[1] / 2))),
    "lognormal": ("log(x)", lambda offsets: stats.lognorm(1, scale=np.exp(offsets[0]))),
    "beta": ("beta", lambda offsets: stats.beta(*(2 * np.exp(offsets)))),
    "Poisson": ("x", lambda offsets: stats.poisson(3 * np.exp(offsets[0] / 2))),
    "Weibull": ("x**0.8", lambda offsets: stats.weibull_min(0.8, scale=np.exp(offsets[0]))),
}
RANDOM_DESIGN_COUNT = 24

# The shift of a normal mean, the cluster size and the correlation.
CLUSTERS = [(1.2, 30, 0.1), (0.8, 20, 0.1), (0.8, 5, 0.2), (0.4, 10, 0.2)]


@dataclass(frozen=True)
class Pilot:
    """The true populations, the size of each pilot sample, and how the pilot and the study are sampled.

    Attributes
    ----------
    cluster_size : int
        Clusters lie within one sample, and their normal scores have a correlation of 0.2.
    weight_slope : float
        For normal populations of variance 1: x is sampled with the weight exp(weight_slope * x).
    """

    populations: Sequence
    size: int
    basis: str
    cluster_size: int = 1
    weight_slope: float = 0.0

    def draw_model(self, size: int, rng: np.random.Generator) -> drm.DRM:
        """Return the model of one data set with `size` observations in each sample."""
        cluster_ids = np.arange(size) // self.cluster_size
        correlation = 0.2 if self.cluster_size > 1 else 0.0
        samples = []
        for population in self.populations:
            shared = rng.normal(size=cluster_ids[-1] + 1)[cluster_ids]
            scores = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * rng.normal(size=size)
            samples.append(population.ppf(stats.norm.cdf(scores - self.weight_slope)))
        options = {}
        if self.cluster_size > 1:
            options["cluster"] = [cluster_ids + index * size for index in range(len(samples))]
        if self.weight_slope:
            weights = [np.exp(self.weight_slope * sample) for sample in samples]
            options["sampling_weights"] = [each / each.mean() for each in weights]
        return drm.DRM(samples, self.basis, **options)


def make_normals(shift: float) -> list:
    return [stats.norm(), stats.norm(shift)]


PILOTS = {
    "20 and 20, normal, shift 0.3, `x`": Pilot(make_normals(0.3), 20, "x"),
    "20 and 20, normal, shift 0.8, `x`": Pilot(make_normals(0.8), 20, "x"),
    "20 and 20, normal, shift 0.3, default test": Pilot(make_normals(0.3), 20, "auto"),
    "20 and 20, normal, shift 0.8, default test": Pilot(make_normals(0.8), 20, "auto"),
    "3 of 15, gamma, `gamma`": Pilot([stats.gamma(2), stats.gamma(2), stats.gamma(3)], 15, "gamma"),
    "200 and 200, lognormal spreads, default test": Pilot(
        [stats.lognorm(1), stats.lognorm(1.4)], 200, "auto"
    ),
    "6 and 6 clusters of 10, shift 0.8, `x`": Pilot(make_normals(0.8), 60, "x", cluster_size=10),
    "40 and 40 clusters of 20, shift 1, default test": Pilot(make_normals(1), 800, "auto", cluster_size=20),
    "100 and 100, weighted, shift 0.5, `x`": Pilot(make_normals(0.5), 100, "x", weight_slope=0.5),
    "1,000 and 1,000, weighted, shift 0.6, `x`": Pilot(make_normals(0.6), 1000, "x", weight_slope=0.5),
}


def simulate_power(design: drm.Design, sizes: Sequence[int], basis: str | None = None, **options) -> float:
    return drm.simulate(design, sizes, basis, rng=0, **options).rejection_rate()


def measure_shifts(replicate_count: int) -> Iterator[Row]:
    yield "Populations", "Theorem 2's n", "Power", "n", "Power", "Default test's n", "Power"
    for name, (baseline, basis, shift, proportions) in SHIFTS.items():
        design = drm.Design(baseline, basis, np.zeros(len(shift)), proportions)
        advice = design.sample_size(shift=shift)
        simulate = partial(simulate_power, design, shift=shift, n_replicates=replicate_count)
        yield (
            name,
            *(advice.local_n, simulate(advice.local_n)),
            *(advice.n, simulate(advice.sizes)),
            *(advice.default_n, simulate(advice.default_sizes, "auto")),
        )


def measure_detectable_shifts(replicate_count: int) -> Iterator[Row]:
    yield "Populations", "n", "Power at the detectable shift"
    for name, (baseline, basis, shift, proportions) in SHIFTS.items():
        design = drm.Design(baseline, basis, np.zeros(len(shift)), proportions)
        detectable = design.detectable_shift(direction=shift, n=300)
        options = {"shift": detectable.shift, "n_replicates": replicate_count}
        yield name, detectable.n, simulate_power(design, detectable.sizes, **options)


def measure_random_designs(replicate_count: int) -> Iterator[Row]:
    yield "Family", "Sizes", "Power", "Default test's sizes", "Power"
    rng = np.random.default_rng(0)
    for index in range(RANDOM_DESIGN_COUNT):
        family = list(FAMILIES)[index % len(FAMILIES)]
        basis, make_population = FAMILIES[family]
        population_count = rng.integers(2, 5)
        directions = rng.choice([-1, 1], size=(population_count - 1, 2))
        offsets = np.vstack([np.zeros(2), directions * rng.uniform(0.2, 0.8, size=directions.shape)])
        proportions = rng.integers(1, 6, size=population_count)
        design = drm.Design.from_distributions(list(map(make_population, offsets)), basis, proportions)
        advice = design.sample_size()
        simulate = partial(simulate_power, design, n_replicates=replicate_count)
        yield (
            family,
            *(advice.sizes, simulate(advice.sizes)),
            *(advice.default_sizes, simulate(advice.default_sizes, "auto")),
        )


def measure_clusters(replicate_count: int) -> Iterator[Row]:
    yield "Shift", "Cluster size", "Correlation", "Clusters", "Power", "Default test's clusters", "Power"
    design = drm.Design(stats.norm(), "x", [0], [1, 1])
    for shift, cluster_size, correlation in CLUSTERS:
        design_effect = 1 + (cluster_size - 1) * correlation
        advice = design.sample_size(shift=[shift], design_effect=design_effect, cluster_size=cluster_size)
        options = {"shift": [shift], "cluster_size": cluster_size, "correlation": correlation}
        simulate = partial(simulate_power, design, n_replicates=replicate_count // 4, **options)
        yield (
            *(str(shift), cluster_size, str(correlation)),
            *(advice.n_clusters, simulate(advice.sizes)),
            *(advice.default_n_clusters, simulate(advice.default_sizes, "auto")),
        )


def estimate_power_curve(pilot: Pilot, replicate_count: int, rng: np.random.Generator) -> Callable:
    """Return the true power as a function of the size of each sample, interpolated between simulations."""
    sizes = [5 * pilot.cluster_size]
    powers = []
    while True:
        if pilot.cluster_size == 1 and not pilot.weight_slope:
            size_list = [sizes[-1]] * len(pilot.populations)
            study = drm.simulate(
                pilot.populations, size_list, pilot.basis, n_replicates=replicate_count, rng=rng
            )
            powers.append(study.rejection_rate())
        else:
            models = (pilot.draw_model(sizes[-1], rng) for _ in range(replicate_count))
            powers.append(np.mean([model.test(engine="newton").pvalue <= 0.05 for model in models]))
        if powers[-1] > 0.99:
            return partial(np.interp, xp=sizes, fp=np.maximum.accumulate(powers))
        sizes.append(pilot.cluster_size * round(1.5 * sizes[-1] / pilot.cluster_size))


def measure_pilots(replicate_count: int) -> Iterator[Row]:
    yield "Pilot", "n needed", "Median n", "Median power", "Mean power", "Range covers"
    for name, pilot in PILOTS.items():
        rng = np.random.default_rng(0)
        compute_power = estimate_power_curve(pilot, replicate_count // 8, rng)
        fits = [pilot.draw_model(pilot.size, rng).fit(engine="newton") for _ in range(replicate_count // 4)]
        # A systematic sample in the order of the statistic has nearly the precision of all the pilots.
        fits = sorted((fit for fit in fits if not fit.separated), key=lambda fit: fit.loglik)
        step = max(len(fits) // 50, 1)
        advice = [fit.design().sample_size() for fit in fits[step // 2 :: step]]

        powers = compute_power([min(each.sizes) for each in advice])
        required_size = np.argmax(compute_power(np.arange(10_000)) >= 0.8)
        required_total = int(required_size * len(pilot.populations))
        coverage = np.mean([each.n_range[0] <= required_total <= each.n_range[1] for each in advice])
        median_total = round(np.median([each.n for each in advice]))
        yield name, required_total, median_total, np.median(powers), np.mean(powers), coverage


TABLES = {
    "shifts": measure_shifts,
    "detectable": measure_detectable_shifts,
    "random": measure_random_designs,
    "clusters": measure_clusters,
    "pilots": measure_pilots,
}


def format_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.2f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", choices=list(TABLES))
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)

    for name in arguments.tables or TABLES:
        rows = TABLES[name](8 if arguments.quick else arguments.replicates)
        header = next(rows)
        print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
        for row in islice(rows, 1 if arguments.quick else None):
            print(f"| {' | '.join(map(format_cell, row))} |", flush=True)


if __name__ == "__main__":
    main()
