"""Timing jobs against each other, and the line of the table that results."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

type Job = Callable[[], object]
HEADING = "| Job | Measured | Against | Ratio | Target | Met |\n| --- | --- | --- | --- | --- | --- |"


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    release: Path | None = None
    reference: Path | None = None

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full

    def race(self, *jobs: Job) -> list[float]:
        """The best time of each job. They take turns: at least two unless slow, and for two seconds."""
        best, turns, start = [np.inf] * len(jobs), 0, time.perf_counter()
        while not turns or (not self.quick and time.perf_counter() - start < (2 if turns > 1 else 10)):
            for i, job in enumerate(jobs):
                before = time.perf_counter()
                job()
                best[i] = min(best[i], time.perf_counter() - before)
            turns += 1
        return best


@dataclass(frozen=True)
class Row:
    """With `faster`, the ratio is a speed-up and `target` its least. Otherwise it is a cost, and its most."""

    job: str
    measured: float
    against: float
    target: float | None = None
    faster: bool = False
    unit: str = "s"

    def __str__(self) -> str:
        ratio = self.against / self.measured if self.faster else self.measured / self.against
        words = "as fast" if self.faster else "as long" if self.unit == "s" else "as much"
        cells = [self.job, *(f"{each:.3g} {self.unit}" for each in (self.measured, self.against))]
        cells += [f"{ratio:.3g} times {words}", "", ""]
        if self.target:
            met = ratio >= self.target if self.faster else ratio <= self.target
            cells[-2:] = f"{self.target:g}", "yes" if met else "no"
        return f"| {' | '.join(cells)} |"


def megabytes(job: Job) -> float:
    """The peak that tracemalloc sees, which covers NumPy's arrays but not a solver's own heap."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def costs(settings: Settings, name: str, job: Job, base: Job, most: float | None) -> list[Row]:
    """The time and the memory of `job`, over those of `base`."""
    return [
        Row(name, *settings.race(job, base), most),
        Row("The same, in memory", megabytes(job), megabytes(base), most, unit="MB"),
    ]


def require_close(ours: object, theirs: object, tolerance: float) -> None:
    """A race counts only if both sides reach the same answer."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
