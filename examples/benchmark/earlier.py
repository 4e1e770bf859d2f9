"""Jobs that are timed against an older checkout. Run as a script, this prints the seconds of one."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from fits import gammas
from timing import Row, Settings

import drmcvx as drm
from drmcvx.testing import problems

SLOWEST = (548, 989, 200, 452, 818)
"""Five problems of examples/stress.py that are hard for the conic solver."""


def hard_problems(quick: bool) -> None:
    battery = list(problems(1 if quick else max(SLOWEST) + 1))
    for problem in battery if quick else [battery[index] for index in SLOWEST]:
        for null in (None, "F[0] == F[1]"):
            drm.DRM(problem.samples, problem.basis).fit(null)


def nonlinear_bootstrap(quick: bool) -> None:
    rng = np.random.default_rng(1)
    samples = [rng.normal(mean, 1, size) for mean, size in [(0, 90), (0.6, 80), (-0.5, 70)]]
    null = "beta[1, 0]**3 == 0.2" if quick else "beta[1, 0] * beta[2, 0] == -0.3"
    drm.DRM(samples, "x, x**2").test(null, calibration="bootstrap", n_resamples=19 if quick else 49, rng=0)


def all_pairs(groups: int, quick: bool) -> None:
    groups = 3 if quick else groups
    drm.DRM(gammas(100 * groups, groups), "x, log(x)").pairwise()


JOBS = {
    "hard": (hard_problems, "Five hard problems of `stress.py`"),
    "nonlinear": (nonlinear_bootstrap, "49 bootstrap resamples under a nonlinear null"),
    "pairwise-40": (partial(all_pairs, 40), "`pairwise()`, 40 groups of 100"),
    "pairwise-60": (partial(all_pairs, 60), "`pairwise()`, 60 groups of 100"),
}


def seconds(name: str, quick: bool, checkout: Path) -> float:
    """In a new process, so that neither side starts with compiled problems."""
    command = [sys.executable, __file__, name, str(checkout.resolve()), *["quick"] * quick]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    return float(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def against_release(name: str, settings: Settings) -> Iterator[Row | str]:
    _, title = JOBS[name]
    if settings.release is None:
        yield f"| {title} | needs `--release` | | | | |"
        return
    times = [
        seconds(name, settings.quick, each) for each in (Path(drm.__file__).parents[1], settings.release)
    ]
    yield Row(f"{title}, against the release", *times, faster=True)


if __name__ == "__main__":
    name, checkout, *quick = sys.argv[1:]
    if Path(drm.__file__).resolve().parents[1] != Path(checkout):
        sys.exit(f"There is no drmcvx package in {checkout}.")
    warnings.simplefilter("ignore", drm.DRMWarning)
    drm.DRM([[1, 2, 4], [3, 5, 6]], "x").pairwise()  # Imports are not part of the race.
    start = time.perf_counter()
    JOBS[name][0](bool(quick))
    print(time.perf_counter() - start)
