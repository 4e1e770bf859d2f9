"""Coverage of one-sided likelihood limits for quantiles, such as the 75% lower limit of a 5th percentile.

    python examples/tolerance_limits.py              every table, 1,000 replicates a row
    python examples/tolerance_limits.py clustered    the named tables
    python examples/tolerance_limits.py --quick      a few replicates, to check that it runs

Each limit is for the first population. "Infinite" is the fraction of limits that the sample cannot support.
"""

import argparse
import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

import drmcvx as drm

NORMAL = [stats.norm(0, 1), stats.norm(0.3, 1.1)]
APART = [stats.norm(0, 1), stats.norm(2, 1)]
GAMMA = [stats.gamma(2), stats.gamma(2.5, scale=1.1)]
LOGNORMAL = [stats.lognorm(1), stats.lognorm(0.8, scale=1.2)]
WEIBULL = [stats.weibull_min(4, scale=60), stats.weibull_min(5, scale=62)]


@dataclass(frozen=True)
class Case:
    """A study. Its observations come in batches, whose normal scores have the `correlation`."""

    laws: list
    sizes: list[int]
    basis: str
    p: float = 0.05
    confidence: float = 0.75
    side: str = "lower"
    batch: int = 1
    correlation: float = 0.0
    weighted: bool = False
    unit: float | None = None  # Values are rounded to multiples of this.


def draw(case: Case, rng: np.random.Generator) -> drm.DRM:
    samples = []
    for law, size in zip(case.laws, case.sizes, strict=True):
        shared = np.repeat(rng.normal(size=size // case.batch), case.batch)
        scores = np.sqrt(case.correlation) * shared + np.sqrt(1 - case.correlation) * rng.normal(size=size)
        sample = law.ppf(stats.norm.cdf(scores))
        if case.unit is not None:
            sample = case.unit * np.round(sample / case.unit)
        samples.append(sample)
    options = {}
    if case.batch > 1:
        batches = np.arange(sum(case.sizes)) // case.batch
        options["cluster"] = np.split(batches, np.cumsum(case.sizes)[:-1])
    if case.weighted:
        options["sampling_weights"] = [rng.gamma(3, size=size) for size in case.sizes]
    return drm.DRM(samples, case.basis, **options)


def run_replicate(case: Case, rng: np.random.Generator) -> tuple[bool, bool]:
    """Return whether the limit covers the true quantile, and whether it is infinite."""
    true_value = case.laws[0].ppf(case.p)
    if case.unit is not None:
        true_value = case.unit * np.round(true_value / case.unit)
    name = f"quantile[0, {case.p}]"
    limit = draw(case, rng).profile_interval(name, case.confidence, side=case.side, engine="newton")
    return limit.low <= true_value <= limit.high, np.isinf(limit).all()


BATCHES = Case(NORMAL, [250, 250], "normal", batch=10, correlation=0.5)
TABLES = {
    "sizes": {
        "Normal, 12 and 12": Case(NORMAL, [12, 12], "normal", confidence=0.95),
        "Normal, 28 and 28": Case(NORMAL, [28, 28], "normal"),
        "Normal, 60 and 60": Case(NORMAL, [60, 60], "normal"),
        "Normal, 150 and 150": Case(NORMAL, [150, 150], "normal"),
        "Normal, 28 and 300": Case(NORMAL, [28, 300], "normal"),
        "Normal, five samples of 40": Case([*NORMAL, *NORMAL, NORMAL[0]], [40] * 5, "normal"),
        "Normal, 28 and 28, the other 2 sd higher": Case(APART, [28, 28], "x"),
        "Normal, 50 and 50, the other 2 sd lower": Case(APART[::-1], [50, 50], "normal"),
    },
    "skewed": {
        "Gamma, 30 and 90": Case(GAMMA, [30, 90], "gamma"),
        "Lognormal, 40 and 40, automatic basis": Case(LOGNORMAL, [40, 40], "auto"),
        "Weibull, 100 and 300, automatic basis": Case(WEIBULL, [100, 300], "auto"),
        "Weibull rounded to 2 units, 100 and 100, automatic basis": Case(
            WEIBULL, [100, 100], "auto", unit=2.0
        ),
    },
    "others": {
        "Lognormal, 60 and 60: 95% upper limit of the 95th percentile": Case(
            LOGNORMAL, [60, 60], "lognormal", p=0.95, confidence=0.95, side="upper"
        ),
        "Gamma, 150 and 150: 95% lower limit": Case(GAMMA, [150, 150], "gamma", confidence=0.95),
        "Gamma, 60 and 60: 75% upper limit": Case(GAMMA, [60, 60], "gamma", side="upper"),
        "Gamma, 20 and 40: 90% lower limit of the median": Case(
            GAMMA, [20, 40], "gamma", p=0.5, confidence=0.9
        ),
    },
    "clustered": {
        "Normal, 25 batches of 10 each, correlation 0.5": BATCHES,
        "The same, correlation 0.2": replace(BATCHES, correlation=0.2),
        "Lognormal, 20 and 40 batches of 4, correlation 0.5": Case(
            LOGNORMAL, [80, 160], "lognormal", batch=4, correlation=0.5
        ),
        "Gamma, 80 and 80, sampling weights": Case(GAMMA, [80, 80], "gamma", weighted=True),
    },
}


def print_table(cases: dict[str, Case], replicates: int) -> None:
    print("\n| Samples | Confidence | Covers | Infinite |")
    print("| --- " * 4 + "|")
    for description, case in cases.items():
        rng = np.random.default_rng(0)
        coverage, infinite = np.mean([run_replicate(case, rng) for _ in range(replicates)], axis=0)
        print(f"| {description} | {case.confidence} | {coverage:.3f} | {infinite:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    parser.add_argument("--replicates", type=int, default=1_000)
    parser.add_argument("--quick", action="store_const", dest="replicates", const=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drm.DRMWarning)
    for name in arguments.tables or TABLES:
        print_table(TABLES[name], arguments.replicates)


if __name__ == "__main__":
    main()
