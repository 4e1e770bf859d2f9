"""Measure how often `verify` diagnoses the correct cause, or a wrong one, or fails a correct solver.

Each seeded test problem is fitted without constraints, and under random linear equalities, by every program
in programs.py. A case counts only if the correct solver converges on it by its own test.
"""

import argparse
import warnings
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from programs import CORRECT, LIBRARIES, OTHER_BUGS, PLANTED, Case

from drmcvx.testing import problems

PROGRAMS = CORRECT | PLANTED | LIBRARIES | OTHER_BUGS
OUTCOMES = ["no answer", "passed", "right cause", "no cause", "wrong cause"]


def generate_cases(count, seed):
    """Yield the cases on which the correct solver converges, with None for each of the others."""
    rng = np.random.default_rng(seed)
    for problem in problems(count, rng=seed):
        for constrained in (False, True):
            try:
                case = Case(problem, constrained, rng)
            except np.linalg.LinAlgError:
                yield None
            else:
                yield case if case.free_fit.converged and case.null_fit.converged else None


def classify_outcome(program, case):
    """Return the outcome of `verify` on the program's output, or None if the program does not apply."""
    try:
        output = program.run(case)
    except np.linalg.LinAlgError:
        return "no answer"
    if output is None:
        return None
    arguments = {"hypothesis": case.hypothesis} | output
    engine = None if "hypothesis" in output else "newton"  # Only the conic engine takes a nonlinear null.
    verification = case.model.verify(**arguments, engine=engine)
    if verification.ok:
        return "passed"
    if not verification.causes:
        return "no cause"
    return "right cause" if program.cause in verification.causes else "wrong cause"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run one problem only")
    parser.add_argument("--count", type=int, default=90, help="the number of problems (default: 90)")
    parser.add_argument("--seed", type=int, default=2, help="the seed of the problems (default: 2)")
    args = parser.parse_args()
    warnings.simplefilter("ignore")

    counts = defaultdict(Counter)
    all_cases = list(generate_cases(1 if args.quick else args.count, args.seed))
    converged_cases = [case for case in all_cases if case is not None]
    for case in converged_cases:
        for name, program in PROGRAMS.items():
            counts[name][classify_outcome(program, case)] += 1
    print(f"The correct solver converged on {len(converged_cases)} of {len(all_cases)} cases.\n")
    rows = [[counts[name][column] for column in OUTCOMES] for name in PROGRAMS]
    print(pd.DataFrame(rows, index=list(PROGRAMS), columns=OUTCOMES).to_string())


if __name__ == "__main__":
    main()
