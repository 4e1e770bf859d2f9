"""The time and memory of the jobs that users wait for, as the table of docs/performance.md.

    python examples/benchmark                        every case but 10m, about fifteen minutes
    python examples/benchmark --release CHECKOUT     with the rows that race an older version
    python examples/benchmark 825 pairwise           the named cases
    python examples/benchmark --quick                tiny sizes, to check that it runs

Every figure is a ratio within one run, with the default settings and the certificate included.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import earlier
import fits
import proofs
import studies
from timing import HEADING, Settings

import drmcvx as drm

CASES = {
    "825": partial(fits.one_fit, 825, 3, 1, 0.5),
    "10k": partial(fits.one_fit, 10_000, 5, 1, 2),
    "1m": partial(fits.one_fit, 1_000_000, 5, 1, 20),
    "10m": partial(fits.one_fit, 10_000_000, 5, 1, None),
    "vector": partial(fits.one_fit, 200_000, 3, 3, 4),
    "30-populations": partial(fits.one_fit, 30_000, 30, 1, None),
    "automatic": fits.automatic,
    "uncompressed": fits.uncompressed,
    "pairwise": fits.pairwise,
    "pairwise-40": partial(earlier.against_release, "pairwise-40"),
    "pairwise-60": partial(earlier.against_release, "pairwise-60"),
    "reading": studies.reading,
    "one-extreme": studies.one_extreme,
    "hard": partial(earlier.against_release, "hard"),
    "nonlinear": partial(earlier.against_release, "nonlinear"),
    "proofs": proofs.proofs,
    "two-workers": studies.two_workers,
    "counts": studies.counts,
    "clusters": studies.clusters,
    "quantities": studies.quantities,
    "growth": studies.growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--release", type=Path, help="a folder that holds an older drmcvx package")
    parser.add_argument("--reference", type=Path, help="the reference data, for one-extreme's own file")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}. Choose from {', '.join(CASES)}")
    warnings.filterwarnings("ignore", module="sklearn")
    warnings.simplefilter("ignore", drm.DRMWarning)
    print("With --quick the sizes are tiny, and the figures mean nothing.\n" * args.quick + HEADING)
    for name in args.cases or [name for name in CASES if name != "10m"]:
        for row in CASES[name](Settings(args.quick, args.release, args.reference)):
            print(row, flush=True)
