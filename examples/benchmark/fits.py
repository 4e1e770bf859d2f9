"""From raw arrays to DELR statistics, beside scikit-learn and statsmodels."""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np
from scipy import stats
from timing import Row, Settings, megabytes, require_close

import drmcvx as drm

type Samples = list[np.ndarray]
BASIS = "log(x), x, x**2"


def gammas(n: int, populations: int, dimension: int = 1) -> Samples:
    rng, shape = np.random.default_rng(0), (n // populations, dimension)[: 1 + (dimension > 1)]
    return [rng.gamma(4 + 2 * step, 1 / (1 + 0.2 * step), shape) for step in np.linspace(0, 1, populations)]


def ours(samples: Samples, engine: str | None = None) -> float:
    return drm.DRM(samples, BASIS if samples[0].ndim == 1 else "x1, x2, x3").test(engine=engine).statistic


def regression(samples: Samples, terms: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Standardised columns, labels, and the log-likelihood of the intercepts alone."""
    x, sizes = np.concatenate(samples), np.array([len(sample) for sample in samples])
    columns = np.column_stack([np.log(x), x, x**2][:terms]) if x.ndim == 1 else x
    columns = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    return columns, np.repeat(np.arange(len(sizes)), sizes), sizes @ np.log(sizes / len(x))


def with_sklearn(samples: Samples, tol: float, terms: int = 3) -> float:
    from sklearn.linear_model import LogisticRegression

    columns, labels, intercepts = regression(samples, terms)
    fitted = LogisticRegression(alpha=0, solver="newton-cholesky", tol=tol).fit(columns, labels)
    return 2 * (np.log(fitted.predict_proba(columns)[np.arange(len(labels)), labels]).sum() - intercepts)


def with_statsmodels(samples: Samples, tol: float) -> float:
    from statsmodels.discrete.discrete_model import MNLogit

    columns, labels, intercepts = regression(samples, 3)
    fitted = MNLogit(labels, np.column_stack([np.ones(len(labels)), columns])).fit(disp=0, tol=tol)
    return 2 * (fitted.llf - intercepts)


def loosest(peer: Callable[[float], float], statistic: float, first: int) -> float:
    """The loosest power of ten, as the peer's tolerance, that brings its DEL within 1e-8 of the maximum."""
    for exponent in range(first, 13):
        if (found := peer(10.0**-exponent)) >= statistic - 2e-8:
            break
    require_close(statistic, found, 1e-6)
    return 10.0**-exponent


def one_fit(
    n: int, populations: int, dimension: int, target: float | None, settings: Settings
) -> Iterator[Row]:
    samples = gammas(settings.size(n, 300), settings.size(populations, 3), dimension)
    statistic, peers = ours(samples), []
    for peer, first in [(with_sklearn, 5), (with_statsmodels, 1)][: 1 if n > 1e6 else 2]:
        peers.append(partial(peer, samples, loosest(partial(peer, samples), statistic, first)))
    conic, newton, *times = settings.race(partial(ours, samples), partial(ours, samples, "newton"), *peers)
    name = f"One fit, n = {n:,}, {populations} populations" + ", three-dimensional" * (dimension > 1)
    yield Row(name, conic, min(times), target, faster=True)
    yield Row("The same with `newton`", newton, min(times), faster=True)
    if n >= 1e6:
        memory = megabytes(partial(ours, samples)), megabytes(peers[int(np.argmin(times))])
        yield Row("The default engine's memory", *memory, unit="MB")


def automatic(settings: Settings) -> Iterator[Row]:
    """The default test, from raw arrays, against the rank test that people would use in its place."""
    n = settings.size(1_000_000, 300)
    samples = gammas(n, 3)

    def anderson_darling() -> None:
        with warnings.catch_warnings(action="ignore"):  # It warns that its p-value is beyond its table.
            stats.anderson_ksamp(samples, variant="midrank")

    times = settings.race(lambda: drm.DRM(samples).test(), anderson_darling)
    yield Row(f"The default test, n = {n:,}, against `scipy.stats.anderson_ksamp`", *times, 2)


def uncompressed(settings: Settings) -> Iterator[Row]:
    samples = gammas(settings.size(825, 300), 3)
    times = settings.race(partial(ours, samples, "conic-full"), partial(ours, samples))
    yield Row("`conic-full` against `conic`, n = 825", *times)


def pairwise(settings: Settings) -> Iterator[Row]:
    groups, found = settings.size(20, 3), {}
    samples = gammas(100 * groups, groups)
    peer = partial(with_sklearn, terms=2)
    tol = loosest(partial(peer, samples), drm.DRM(samples, "x, log(x)").test().statistic, 5)

    def table() -> None:
        found["ours"] = drm.DRM(samples, "x, log(x)").pairwise()["statistic"]

    def loop() -> None:  # Making two populations equal is the same as merging their samples.
        free, found["theirs"] = peer(samples, tol), []
        for a, b in combinations(range(groups), 2):
            rest = [sample for k, sample in enumerate(samples) if k not in (a, b)]
            found["theirs"].append(free - peer([*rest, np.append(samples[a], samples[b])], tol))

    times = settings.race(table, loop)
    require_close(found["ours"], found["theirs"], 1e-5)
    yield Row("`pairwise()`, 20 groups of 100, against a loop of scikit-learn", *times, 10, faster=True)
    if not settings.quick:
        first = float(subprocess.run([sys.executable, __file__], stdout=subprocess.PIPE, check=True).stdout)
        yield Row("The same, as the first call in a process", first, times[1], 10, faster=True)


def first_pairwise() -> float:
    """Return the seconds of a process's first table, with whatever it still has to load, such as pandas."""
    samples = gammas(2_000, 20)
    model_class = drm.DRM  # This imports the library, which the peer's time leaves out too.
    start = time.perf_counter()
    model_class(samples, "x, log(x)").pairwise()
    return time.perf_counter() - start


if __name__ == "__main__":
    print(first_pairwise())
