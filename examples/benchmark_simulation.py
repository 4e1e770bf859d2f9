"""`simulate` on the normal setting of the paper's section 5.1, beside a loop of statsmodels MNLogit fits.

    python examples/benchmark_simulation.py            10,000 replicates, about two minutes
    python examples/benchmark_simulation.py --quick    a few, to check that it runs

A replicate takes simulate two certified fits, and the drawing of its data. The loop makes one free fit of
each of the same data sets, which are ready beforehand. The target is an eighth of the loop's time on two
cores. Both compute the paper's uncorrected test: the default's Bartlett factor for this null is not batched.
CPU time includes the workers'. Peak memory is what tracemalloc sees, in runs with no workers.
"""

import argparse
import os
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib.externals.loky import get_reusable_executor
from scipy import special, stats
from statsmodels.discrete.discrete_model import MNLogit

import drmcvx as drm

POPULATIONS = [stats.norm(*law) for law in [(0, 1), (2, 1.5), (2, 1.5), (1, 3), (1, 3), (3.2, 2)]]
SIZES = np.array([90, 60, 120, 80, 110, 30])
GROUPS = np.repeat(np.arange(len(SIZES)), SIZES)
TARGET = 8
LONG_RUN = 12  # Seconds.

simulate = partial(
    drm.simulate, POPULATIONS, SIZES, "x, x**2", "F[1] == F[2]; F[3] == F[4]", calibration="asymptotic", rng=0
)


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


def timed(function: Callable[[], Any]) -> tuple[Any, float, float]:
    wall, cpu = time.perf_counter(), cpu_seconds()
    result = function()
    return result, time.perf_counter() - wall, cpu_seconds() - cpu


def with_workers(replicates: int) -> Any:
    """Starting the workers and stopping them both count."""
    study = simulate(n_replicates=replicates, n_jobs=2)
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    return study


def mnlogit(x: np.ndarray, groups: np.ndarray = GROUPS) -> float:
    """The DEL's maximum: the multinomial log-likelihood, less that of the shares."""
    fit, sizes = MNLogit(groups, np.vander(x, 3)).fit(disp=0), np.bincount(groups)
    return fit.llf - special.xlogy(sizes, sizes / len(x)).sum()


def peak_megabytes(replicates: int) -> float:
    tracemalloc.start()
    simulate(n_replicates=replicates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    replicates = 40 if quick else 10_000

    study, *alone = timed(lambda: simulate(n_replicates=replicates))
    rows = {"simulate, one process": alone}
    if not quick:
        shared, *rows["simulate, n_jobs=2"] = timed(lambda: with_workers(replicates))
        print(
            f"Same statistics with and without workers: {np.array_equal(study.statistics, shared.statistics)}"
        )
    data = [np.concatenate(list(study.samples(i).values())) for i in range(replicates)]
    with np.errstate(all="ignore"):
        maxima, *loop = timed(lambda: [mnlogit(x) for x in data])
    rows["MNLogit loop"] = loop

    print(f"\n{f'{replicates:,} replicates':24}{'wall s':>8}{'CPU s':>8}{'loop / this, wall':>19}{'CPU':>6}")
    for name, (wall, cpu) in rows.items():
        print(f"{name:24}{wall:8.2f}{cpu:8.2f}{loop[0] / wall:19.1f}{loop[1] / cpu:6.1f}")
    if not quick:
        ratio = loop[0] / rows["simulate, n_jobs=2"][0]
        print(f"The target of {TARGET} is {'met' if ratio >= TARGET else 'missed'}.")
        count = int(replicates * LONG_RUN / alone[0])
        one, two = timed(lambda: simulate(n_replicates=count))[1], timed(lambda: with_workers(count))[1]
        print(f"A run of {one:.1f} s is {one / two:.2f} times as fast on two workers. The target is 1.7.")

    # Under the null, samples 1 and 2 merge, and so do 3 and 4.
    checked, merged = min(replicates, 200), np.array([0, 1, 1, 2, 2, 3])[GROUPS]
    theirs = [2 * (maximum - mnlogit(x, merged)) for maximum, x in zip(maxima, data[:checked], strict=False)]
    distance = np.abs(study.statistics[:checked] - theirs).max()
    print(f"\nLargest distance from MNLogit's statistic in the first {checked} replicates: {distance:.0e}")
    print(f"Replicates that went to the conic engine: {study.n_single}")
    for count in (200, 400) if quick else (1_000, 10_000, 100_000):
        print(f"Peak memory for {count:,} replicates: {peak_megabytes(count):.1f} MB")


if __name__ == "__main__":
    main()
