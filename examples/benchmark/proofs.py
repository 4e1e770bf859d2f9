"""How often the optimum under a random nonlinear null is proved global, and what the proof costs."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from timing import Row, Settings

import drmcvx as drm

SHAPES_AND_RATES = [(2, 1), (3, 1.3), (2.5, 0.8), (4, 1.6)]
ENTRIES = [(label, term) for label in (1, 2, 3) for term in (0, 1)]


class Trial(NamedTuple):
    proved: bool
    seconds: float
    local_seconds: float


def polynomial(rng: np.random.Generator, point: dict[str, float], names: list[str]) -> tuple[str, float]:
    """Return a polynomial of degree up to 3 with a term for each of `names`, and its value at `point`."""
    terms = []
    value = 0.0
    for name in names:
        factors = [name, *rng.choice(list(point), rng.integers(1, 3))]
        coefficient = round(rng.choice([-1, 1]) * rng.uniform(0.5, 2), 2)
        terms.append(f"({coefficient})*" + "*".join(factors))
        value += coefficient * np.prod([point[factor] for factor in factors])
    return " + ".join(terms), value


def random_null(rng: np.random.Generator, fit: drm.Fit, entries: int) -> str:
    """Return a polynomial or rational equation in so many entries of beta.

    It passes through a random point. That lies either a few standard errors from the estimate, or a fixed
    distance from it, which for large samples is far more.
    """
    is_near = rng.random() < 0.5
    point = {}
    for index in rng.permutation(len(ENTRIES))[:entries]:
        label, term = ENTRIES[index]
        spread = 4 * fit.beta_se[label][term] if is_near else 1.0
        point[f"beta[{label}, {term}]"] = rng.normal(fit.beta[label][term], spread)
    numerator, top = polynomial(rng, point, list(point))
    if rng.random() < 0.5:
        return f"{numerator} == {top:.6g}"
    denominator, bottom = polynomial(rng, point, list(point)[:2])
    return f"({numerator}) / ({denominator}) == {top / bottom:.6g}"


def trial(seed: int, size: int, entries: int) -> Trial:
    """Fit one random null, with the proof and without. A null that is refused counts as not proved."""
    rng = np.random.default_rng([seed, entries])
    model = drm.DRM([rng.gamma(shape, 1 / rate, size) for shape, rate in SHAPES_AND_RATES], "x, log(x)")
    null = random_null(rng, model.fit(), entries)
    try:
        model.linearize(null)  # So that neither side pays for sympy's first look at the null.
        start = time.process_time()
        fit = model.fit(null)
        middle = time.process_time()
        model.fit(null, max_boxes=0)
    except drm.DRMError:
        return Trial(proved=False, seconds=np.nan, local_seconds=np.nan)
    return Trial(not fit.local, middle - start, time.process_time() - middle)


def proofs(settings: Settings) -> Iterator[Row]:
    designs = [(100, [2, 3, 4], 120, 2), (100_000, [2, 3, 4], 30, 2), (100, [6], 20, None)]
    for size, entries, count, most in designs[: settings.size(len(designs), 1)]:
        trials = [trial(seed, size, entries[seed % len(entries)]) for seed in range(settings.size(count, 1))]
        proved, seconds, local_seconds = np.array(trials).T
        job = (
            f"A nonlinear null in up to {max(entries)} entries, {size:,} per sample, against the local "
            f"search alone ({proved.sum():.0f} of {len(trials)} proved; slowest {np.nanmax(seconds):.2g} s)"
        )
        yield Row(job, np.nanmedian(seconds), np.nanmedian(local_seconds), most)
