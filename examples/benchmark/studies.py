"""The jobs around a fit, and how their cost grows."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from fits import BASIS, gammas, ours
from joblib.externals.loky import get_reusable_executor
from scipy import stats
from timing import Job, Row, Settings, costs, megabytes

import drmcvx as drm

MEMORY_PROBE = r"""
import io, re, sys
from drmcvx import read_samples
from pandas import read_csv

def read_status(key):
    return int(re.search(key + r":\s*(\d+)", open("/proc/self/status").read())[1]) / 1e3

source = io.BytesIO(b"grade,strength\nA,1\nB,2")
{call}
baseline = read_status("VmRSS")
source = sys.argv[1]
{call}
print(read_status("VmHWM") - baseline)
"""


def measure_peak_memory(call: str, path: Path) -> float:
    """The growth of the resident set in a new process, in MB. tracemalloc misses pandas' parser buffers."""
    command = [sys.executable, "-c", MEMORY_PROBE.format(call=call), str(path)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def reading(settings: Settings) -> Iterator[Row]:
    rng, n = np.random.default_rng(0), settings.size(1_000_000, 1_000)
    frame = pd.DataFrame({"grade": rng.choice(list("ABCDE"), n), "strength": rng.gamma(5, 10, n).round(3)})
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder) / "clean.csv", index=False)
        read = partial(drm.read_samples, path, value="strength", group="grade")
        name = "`read_samples`, a million rows, against `pandas.read_csv`"
        yield Row(name, *settings.race(read, partial(pd.read_csv, path)), 2)
        if sys.platform == "linux" and not settings.quick:
            calls = ("read_samples(source, value='strength', group='grade')", "read_csv(source)")
            yield Row(
                "The same, in memory", *(measure_peak_memory(call, path) for call in calls), 2, unit="MB"
            )


def one_extreme(settings: Settings) -> Iterator[Row]:
    if settings.reference and not settings.quick:
        path = settings.reference / "cases" / "many_groups_one_extreme.csv"
        groups = dict(drm.read_samples(path, value="density", group="stand"))
        extreme = groups.pop("odd")
    else:
        draws = np.random.default_rng(0).normal(0.7, 0.1, (settings.size(80, 4), 50)).round(2)
        groups, extreme = dict(enumerate(draws)), [draws.max() + 0.03]
    times = settings.race(*(lambda g=g: drm.DRM(g, "x").test() for g in ({**groups, "odd": extreme}, groups)))
    yield Row("81 groups, one of them separated, against the other 80", *times, 3)


def two_workers(settings: Settings) -> Iterator[Row]:
    laws = [stats.norm(*law) for law in [(0, 1), (2, 1.5), (2, 1.5), (1, 3), (1, 3), (3.2, 2)]]
    study = partial(
        drm.simulate,
        laws,
        [90, 60, 120, 80, 110, 30],
        "x, x**2",
        "F[1] == F[2]",
        calibration="asymptotic",
        rng=0,
    )
    trial = settings.size(2_000, 10)
    count = settings.size(int(12 * trial / settings.race(partial(study, n_replicates=trial))[0]), trial)

    def shared() -> None:  # Starting the workers and stopping them both count.
        study(n_replicates=count, n_jobs=settings.size(2, 1))
        if not settings.quick:
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)

    times = settings.race(shared, partial(study, n_replicates=count))
    yield Row("A simulation on two workers, against one", *times, 1.7, faster=True)


def clustered(samples: list[np.ndarray], clusters: int) -> Job:
    names = [np.random.default_rng(k).integers(clusters, size=len(each)) for k, each in enumerate(samples)]
    return lambda: drm.DRM(samples, BASIS, cluster=names).test()


def clusters(settings: Settings) -> Iterator[Row]:
    samples = gammas(settings.size(1_000_000, 1_000), 5)
    for count in (100, 100_000):
        name = f"A million rows in {count:,} clusters, against no clusters"
        yield from costs(settings, name, clustered(samples, count), partial(ours, samples), 2)


def counts(settings: Settings) -> Iterator[Row]:
    samples = gammas(settings.size(10_000, 300), 5)
    amounts = [np.random.default_rng(k).poisson(100_000, len(each)) for k, each in enumerate(samples)]
    times = settings.race(lambda: drm.DRM(samples, BASIS, counts=amounts).test(), partial(ours, samples))
    yield Row("10,000 rows whose counts total a billion, against the rows alone", *times)


def quantities(settings: Settings) -> Iterator[Row]:
    for n in [2_524] if settings.quick else [2_524, 1_000_000]:
        samples = gammas(settings.size(n, 300), 3)

        def ask(method: str, text: str, samples: list[np.ndarray] = samples) -> Job:
            return lambda: getattr(drm.DRM(samples, BASIS), method)(text)

        for noun, name, value in [
            ("a mean", "mean[1]", samples[1].mean()),
            ("a quantile", "quantile[1, 0.05]", np.quantile(samples[1], 0.05)),
        ]:
            test, interval = ask("test", f"{name} == {value:.4f}"), ask("profile_interval", name)
            tested, bounded, plain = settings.race(test, interval, partial(ours, samples))
            yield Row(f"A test of {noun}, n = {n:,}, against a plain test", tested, plain, 5)
            yield Row(f"An interval for {noun}", bounded, plain, 30)
        yield Row(
            "Memory of the quantile's test", megabytes(test), megabytes(partial(ours, samples)), unit="MB"
        )


def growth(settings: Settings) -> Iterator[Row]:
    n, small, resamples = settings.size(100_000, 100), gammas(300, 3), settings.size(999, 19)

    def bootstrap(count: int) -> Job:
        return lambda: drm.DRM(small, BASIS).test(
            "F[0] == F[1]", calibration="bootstrap", n_resamples=count, rng=0
        )

    def of_mean(samples: list[np.ndarray]) -> Job:
        return lambda: drm.DRM(samples, BASIS).test(f"mean[1] == {samples[1].mean():.4f}")

    for name, job in {
        "rows, from 100,000": lambda k: partial(ours, gammas(k * n, 5)),
        "rows in a test of a mean, from 100,000": lambda k: of_mean(gammas(k * n, 3)),
        "populations of 1,000, from 5": lambda k: partial(
            ours, gammas(k * max(n // 20, 60), k * settings.size(5, 2))
        ),
        "clusters of 100 rows, from 1,000": lambda k: clustered(gammas(k * n, 5), k * max(n // 100, 20)),
        "resamples, from 999": lambda k: bootstrap(k * resamples),
    }.items():
        yield from costs(settings, f"Ten times the {name}", job(10), job(1), None)
