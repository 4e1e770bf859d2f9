"""Fit a seeded battery of varied problems on every engine, and check each answer against statsmodels.

    python examples/stress.py                          1,000 problems on all three engines
    python examples/stress.py --count 50 --engines conic

Each problem is fitted freely and under F[0] == F[1]. The run fails on a solver failure, on engines that
differ by more than their gaps, or on a DEL that MNLogit beats or, where it converges, does not match.
"""

import argparse
import sys
import time
import warnings
from collections import Counter

import numpy as np
from joblib import Parallel, delayed
from statsmodels.discrete.discrete_model import MNLogit

import drmcvx as drm
from drmcvx.testing import Problem, problems

TERMS = {
    "x": lambda x: x,
    "x**2": np.square,
    "x**3": lambda x: x**3,
    "x**4": lambda x: x**4,
    "log(x)": np.log,
    "log(x)**2": lambda x: np.log(x) ** 2,
    "sqrt(x)": np.sqrt,
    "sqrt(abs(x))": lambda x: np.sqrt(np.abs(x)),
    "x1": lambda x: x[:, 0],
    "x2": lambda x: x[:, 1],
    "x3": lambda x: x[:, 2],
    "x1*x2": lambda x: x[:, 0] * x[:, 1],
    "x3**2": lambda x: x[:, 2] ** 2,
}


def oracle(samples: list[np.ndarray], basis: str) -> tuple[float, bool]:
    """The DEL that MNLogit reaches, with none of drmcvx's code, and whether it converged."""
    x, sizes = np.concatenate(samples), np.array([len(sample) for sample in samples])
    columns = np.column_stack([TERMS[term](x) for term in basis.split(", ")])
    columns = np.linalg.qr((columns - columns.mean(axis=0)) / columns.std(axis=0))[0] * np.sqrt(len(x))
    model = MNLogit(np.repeat(np.arange(len(sizes)), sizes), np.column_stack([np.ones(len(x)), columns]))
    try:
        fitted = model.fit(disp=0, maxiter=100)
    except np.linalg.LinAlgError:
        return np.nan, False
    value = fitted.llf - sizes @ np.log(sizes / len(x))
    return value, bool(fitted.mle_retvals["converged"] and np.isfinite(value))


def examine(problem: Problem, engines: list[str]) -> tuple[Counter[str], list[str], dict[str, float]]:
    """Counts, complaints, and the seconds that each engine took."""
    warnings.simplefilter("ignore")
    samples = problem.samples
    # Making two populations equal is the same as merging their samples.
    merged = [np.concatenate(samples[:2]), *samples[2:]]
    counts: Counter[str] = Counter()
    complaints, seconds = [], dict.fromkeys(engines, 0.0)
    for null, data in [(None, samples), ("F[0] == F[1]", merged)]:
        expected, converged = oracle(data, problem.basis) if len(data) > 1 else (0.0, True)
        fits = {}
        for engine in engines:
            start = time.perf_counter()
            try:
                fits[engine] = drm.DRM(samples, problem.basis).fit(null, engine=engine)
            except Exception as error:
                complaints.append(f"{engine} failed under {null}: {error!r}")
            seconds[engine] += time.perf_counter() - start
        for engine, fit in fits.items():
            if expected > fit.loglik + 5e-7 or (converged and abs(expected - fit.loglik) > 5e-7):
                complaints.append(f"{engine} has {fit.loglik} under {null}, and MNLogit {expected}")
            if any(other.loglik > fit.loglik + fit.gap + other.gap for other in fits.values()):
                complaints.append(f"{engine} is beaten by more than its gap under {null}")
        if len({fit.separated for fit in fits.values()}) > 1:
            complaints.append(f"the engines disagree on separation under {null}")
        counts.update(fits=1, converged=converged, separated=any(fit.separated for fit in fits.values()))
    return counts, complaints, seconds


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engines", nargs="+", default=["conic", "conic-full", "newton"])
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()

    battery = list(problems(args.count, rng=args.seed))
    outcomes = Parallel(args.jobs, return_as="generator")(
        delayed(examine)(each, args.engines) for each in battery
    )
    totals: Counter[str] = Counter()
    times = []
    for index, (problem, (counts, complaints, seconds)) in enumerate(zip(battery, outcomes, strict=True)):
        totals.update(counts, complaints=len(complaints))
        times.append(seconds)
        for complaint in complaints:
            print(f"problem {index} ({problem.kind}; {problem.basis}): {complaint}", flush=True)
    print(f"{args.count} problems, {totals['fits']} fits on each of {', '.join(args.engines)}")
    print(f"{totals['separated']} separated; MNLogit converged on {totals['converged']}")
    for engine in args.engines:
        took = [each[engine] for each in times]
        print(
            f"{engine}: median {np.median(took):.3f} s, longest {max(took):.1f} s (problem {np.argmax(took)})"
        )
    print(f"{totals['complaints']} failures or disagreements")
    return 1 if totals["complaints"] else 0


if __name__ == "__main__":
    sys.exit(main())
