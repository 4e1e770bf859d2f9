"""What a table of the study is made of, and how one null is put to many data sets."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

import drmcvx as drm

type Figures = dict[str, float]
type Draw = Callable[[np.random.Generator], drm.DRM]

LEVELS = (0.05, 0.001)

HIGHEST = {0.05: 0.08, 0.001: 0.005}
"""The highest acceptable level. A cell whose rate exceeds it is extended to `EXTENDED_REPLICATES`."""

EXTENDED_REPLICATES = 2_000

STAR_PROBABILITY = 0.05
"""A count of rejections is starred if its binomial tail at the highest acceptable level is below this."""

POWER_SHARE = 0.1
"""Power needs fewer digits than a level, so it gets this share of the replicates."""


@dataclass(frozen=True)
class Cell:
    """The unit that is run and saved. `measure` takes the number of replicates."""

    name: str
    measure: Callable[..., Figures]


@dataclass(frozen=True)
class Table:
    """`show` turns the figures of a cell into the texts of one or more columns.

    If there is a `block`, the figures are counts that can be added. The cells are then run so many replicates
    at a time, and `measure` takes the number of the block too.
    """

    header: Sequence[str]
    rows: dict[str, Sequence[Cell]]
    show: Callable[[Figures], list[str]]
    replicates: int
    block: int | None = None


def pvalues(draw: Draw, null: str, replicates: int, seed: Sequence[int], **options: object):
    """Return the p-value of each data set, with NaN for none, and whether it came with a warning."""
    rng = np.random.default_rng(seed)
    found = np.full(replicates, np.nan)
    warned = np.zeros(replicates, dtype=bool)
    for i in range(replicates):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", drm.DRMWarning)
            try:
                found[i] = draw(rng).test(null, engine="newton", **options).pvalue
            except drm.DRMError:
                continue
        warned[i] = any(issubclass(each.category, drm.DRMWarning) for each in caught)
    return found, warned


def level_figures(found: np.ndarray, warned: np.ndarray, under_alternative: np.ndarray) -> Figures:
    """Count the rejections. A data set with no p-value is left out of a level, and counts against power."""
    figures = {f"at {level}": int(np.sum(found <= level)) for level in LEVELS}
    figures["answered"] = int(np.sum(~np.isnan(found)))
    figures["failed"] = int(np.sum(np.isnan(found)))
    figures["warned"] = int(warned.sum())
    figures["false nulls"] = len(under_alternative)
    figures["detected"] = int(np.sum(under_alternative <= LEVELS[0]))
    return figures


def power_replicates(replicates: int) -> int:
    return max(2, round(POWER_SHARE * replicates))


def power_text(figures: Figures) -> str:
    return f"{figures['detected'] / figures['false nulls']:.2f}"


def level_text(figures: Figures, level: float) -> str:
    rate = figures[f"at {level}"] / max(figures["answered"], 1)
    text = f"{rate:.3f}" if level > 0.01 else f"{rate:.4f}"
    tail = stats.binom.sf(figures[f"at {level}"] - 1, figures["answered"], HIGHEST[level])
    return text + "\\*" if tail < STAR_PROBABILITY else text


def exceeds_level(figures: Figures) -> bool:
    """Return whether the rate of rejection is above the highest acceptable one, at either level."""
    return bool(figures) and any(
        figures[f"at {level}"] > HIGHEST[level] * figures["answered"] for level in LEVELS
    )
