"""Coverage of the default 95% intervals of `fit.estimate`, beside Wald's and SciPy's BCa bootstrap.

    python examples/estimate_coverage.py              every table, 1,000 replicates a row
    python examples/estimate_coverage.py lognormal    the named tables
    python examples/estimate_coverage.py --quick      two replicates, to check that it runs

All four intervals use the same two samples: the default with the true basis named, the default with no basis,
Wald's with no basis, and BCa. BCa resamples whole clusters where there are any, and has 499 resamples. An
interval that is NaN counts as a miss. "Width" is the median width with no basis over that of BCa.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import stats

import drmcvx as drm


def compute_variance(x, weights):
    mean = np.average(x, axis=-1, weights=weights, keepdims=True)
    return np.average((x - mean) ** 2, axis=-1, weights=weights)


def sort_with_masses(x, *weights):
    order = np.argsort(x, axis=-1)
    masses = (np.take_along_axis(w, order, axis=-1) / w.sum(axis=-1, keepdims=True) for w in weights)
    return np.take_along_axis(x, order, axis=-1), *masses


def compute_gini(x, weights):
    x, masses = sort_with_masses(x, weights)
    return (masses * x * (2 * masses.cumsum(axis=-1) - masses - 1)).sum(axis=-1) / (masses * x).sum(axis=-1)


def compute_quantile(x, weights, p):
    x, masses = sort_with_masses(x, weights)
    indices = (masses.cumsum(axis=-1) >= p - 1e-12).argmax(axis=-1, keepdims=True)
    return np.take_along_axis(x, indices, axis=-1)[..., 0]


def compute_roc_summaries(x, x_weights, y, y_weights):
    """Return the AUC, the Youden index and the cutoff. The two samples must share no value."""
    values, first, second = sort_with_masses(
        np.concatenate([x, y], axis=-1),
        np.concatenate([x_weights, 0 * y_weights], axis=-1),
        np.concatenate([0 * x_weights, y_weights], axis=-1),
    )
    differences = (first - second).cumsum(axis=-1)
    cutoff = np.take_along_axis(values, differences.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
    return (second * first.cumsum(axis=-1)).sum(axis=-1), differences.max(axis=-1), cutoff


# Each statistic takes the first sample and its weights, and then the second sample and its weights.
STATISTICS: dict[str, Callable] = {
    "var[1]": lambda x, v, y, w: compute_variance(y, w),
    "var[1] / var[0]": lambda x, v, y, w: compute_variance(y, w) / compute_variance(x, v),
    "sqrt(var[1]) / mean[1]": lambda x, v, y, w: compute_variance(y, w) ** 0.5 / np.average(y, -1, w),
    "mean[0] * mean[1]": lambda x, v, y, w: np.average(x, -1, v) * np.average(y, -1, w),
    "median[1] / median[0]": lambda x, v, y, w: compute_quantile(y, w, 0.5) / compute_quantile(x, v, 0.5),
    "gini[1]": lambda x, v, y, w: compute_gini(y, w),
    "gini[1] - gini[0]": lambda x, v, y, w: compute_gini(y, w) - compute_gini(x, v),
    "auc[0, 1]": lambda *data: compute_roc_summaries(*data)[0],
    "youden[0, 1]": lambda *data: compute_roc_summaries(*data)[1],
    "cutoff[0, 1]": lambda *data: compute_roc_summaries(*data)[2],
}


@dataclass(frozen=True)
class Design:
    """Two samples. The normal scores within a cluster have correlation 0.4."""

    distributions: tuple
    sizes: tuple[int, int]
    basis: str
    expressions: tuple[str, ...] = tuple(STATISTICS)
    cluster_size: int = 1
    is_weighted: bool = False


@cache
def compute_true_value(distributions, expression):
    if expression == "var[1]":
        return distributions[1].var()
    if expression == "youden[0, 1]" and distributions[0] is distributions[1]:
        return 0.0
    # A grid of normal scores, weighted by their density, reaches far enough into the tails.
    scores = np.linspace(-7, 7, 200_001)
    weights = stats.norm.pdf(scores)
    x, y = (distribution.ppf(stats.norm.cdf(scores)) for distribution in distributions)
    return STATISTICS[expression](x, weights, y, weights)


def draw_samples(design, rng):
    """Return the values and the weights of each sample, with shape (clusters, cluster size)."""
    values, weights = [], []
    for distribution, size in zip(design.distributions, design.sizes, strict=True):
        shape = (size // design.cluster_size, design.cluster_size)
        scores = 0.4**0.5 * rng.normal(size=(shape[0], 1)) + 0.6**0.5 * rng.normal(size=shape)
        values.append(distribution.ppf(stats.norm.cdf(scores)))
        weights.append(rng.gamma(3, size=shape) if design.is_weighted else np.ones(shape))
    return values, weights


def find_bca_interval(values, weights, expression, rng):
    def compute_statistic(first, second, axis):
        batch_shape = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
        arrays = []
        for k, indices in enumerate([first, second]):
            clusters = np.broadcast_to(indices.astype(int), (*batch_shape, indices.shape[-1]))
            arrays += [array[k][clusters].reshape(*batch_shape, -1) for array in (values, weights)]
        return STATISTICS[expression](*arrays)

    indices = [np.arange(len(sample)) for sample in values]
    return stats.bootstrap(indices, compute_statistic, n_resamples=499, rng=rng).confidence_interval


def run_replicate(design, rng):
    """Return (low, high) for each expression and each of the four methods."""
    values, weights = draw_samples(design, rng)
    options = {}
    if design.cluster_size > 1:
        clusters = np.arange(sum(design.sizes)) // design.cluster_size
        options["cluster"] = np.split(clusters, [design.sizes[0]])
    if design.is_weighted:
        options["sampling_weights"] = [array.ravel() for array in weights]
    samples = [array.ravel() for array in values]
    named, automatic = (
        drm.DRM(samples, basis, **options).fit(engine="newton") for basis in (design.basis, "auto")
    )
    ends = []
    for expression in design.expressions:
        results = [
            named.estimate(expression),
            automatic.estimate(expression),
            automatic.estimate(expression, interval="wald"),
            find_bca_interval(values, weights, expression, rng),
        ]
        ends.append([(result.low, result.high) for result in results])
    return ends


LOGNORMAL = Design((stats.lognorm(1), stats.lognorm(1, scale=np.e)), (120, 120), "lognormal")
GAMMA = Design((stats.gamma(4), stats.gamma(6)), (15, 15), "gamma")
MAIN_EXPRESSIONS = ("var[1]", "gini[1]", "auc[0, 1]", "youden[0, 1]", "cutoff[0, 1]")
DESIGNS = {
    "lognormal": LOGNORMAL,
    "unbalanced": replace(LOGNORMAL, sizes=(100, 20), expressions=MAIN_EXPRESSIONS),
    "small": GAMMA,
    "tied": Design(
        (stats.poisson(3), stats.poisson(4)), (50, 50), "x", ("var[1]", "gini[1]", "median[1] / median[0]")
    ),
    "clustered": replace(GAMMA, sizes=(75, 75), cluster_size=5, expressions=MAIN_EXPRESSIONS),
    "weighted": replace(GAMMA, sizes=(50, 50), is_weighted=True, expressions=MAIN_EXPRESSIONS),
    "equal": Design((stats.gamma(4),) * 2, (50, 50), "gamma", ("youden[0, 1]",)),
}


def print_table(name, replicate_count):
    design = DESIGNS[name]
    rng = np.random.default_rng(0)
    ends = np.array([run_replicate(design, rng) for _ in range(replicate_count)])
    print(f"\n| {name}, sizes {design.sizes} | Named basis | No basis | Wald | BCa | Width |")
    print("| --- " * 6 + "|")
    for expression, (low, high) in zip(design.expressions, ends.transpose(1, 3, 2, 0), strict=True):
        true_value = compute_true_value(design.distributions, expression)
        coverages = ((low <= true_value) & (true_value <= high)).mean(axis=1)
        widths = np.nanmedian(high - low, axis=1)
        figures = " | ".join(f"{coverage:.3f}" for coverage in coverages)
        print(f"| `{expression}` | {figures} | {widths[1] / widths[3]:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=", ".join(DESIGNS))
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--quick", action="store_const", dest="replicates", const=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # SciPy warns of degenerate resamples, and drmcvx of separation.
    for name in arguments.tables or DESIGNS:
        print_table(name, arguments.replicates)


if __name__ == "__main__":
    main()
