"""Every simulation study in section 5 of Cai, Chen and Zidek (arXiv:1309.4740), with its figures.

    python examples/paper_studies                  10,000 replicates a setting; figures go in ./results
    python examples/paper_studies --quick          a few replicates of a few settings, to check that it runs
    python examples/paper_studies 5.1 5.5.1        the named sections

It prints Markdown tables. The seed of each study is the position of its setting, from 0.
"""

import argparse
import math
import sys
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import settings
from matplotlib.figure import Figure
from scipy import stats

import drmcvx as drm
from drmcvx import plots

NAMES = {
    "delr": "DELR",
    "wald": "Wald",
    "anova": "ANOVA",
    "kruskal-wallis": "Kruskal-Wallis",
    "anderson-darling": "Anderson-Darling",
    "cox": "Cox",
}
PAPER_REPLICATES = 10_000


@dataclass
class Run:
    replicates: int
    jobs: int | None
    quick: bool
    output: Path
    total: int = 0
    single: int = 0

    def simulate(self, *arguments: Any, **options: Any) -> Any:
        study = drm.simulate(
            *arguments, calibration="asymptotic", n_replicates=self.replicates, n_jobs=self.jobs, **options
        )
        if study.n_replicates < self.replicates:  # Ctrl-C ended this study, and should end the rest.
            raise KeyboardInterrupt
        self.total, self.single = self.total + study.n_replicates, self.single + study.n_single
        return study

    def curve(
        self, curve: settings.Curve, methods: Sequence[str], samples: int | None = None
    ) -> dict[float, Any]:
        """A study at each setting, of the first few `samples` or of all."""
        chosen = list(enumerate(curve.settings.items()))
        return {
            key: self.simulate(
                laws[:samples], curve.sizes[:samples], curve.basis, curve.null, methods=methods, rng=seed
            )
            for seed, (key, laws) in ([chosen[0], chosen[-1]] if self.quick else chosen)
        }

    def save(self, figure: Figure, name: str) -> None:
        figure.savefig(self.output / f"{name}.png", dpi=30 if self.quick else 80)


def panels(count: int) -> tuple[Figure, np.ndarray]:
    rows, columns = (2, 2) if count == 4 else (1, count)
    figure = Figure(figsize=(5.5 if count == 1 else 4.2 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def rate(study: Any, digits: int = 4) -> str:
    failed = f" ({study.n_failed} failed)" * bool(study.n_failed)
    return f"{study.rejection_rate():.{digits}f} ± {study.rejection_rate_se():.{digits}f}{failed}"


def beside(study: Any, printed: float) -> list[str]:
    """Our rate, the paper's, and their difference in its standard errors: both are simulations."""
    error = math.sqrt(printed * (1 - printed) * (1 / study.n_replicates + 1 / PAPER_REPLICATES))
    return [rate(study), str(printed), f"{(study.rejection_rate() - printed) / error:+.1f}"]


def null_law(run: Run) -> None:
    (figure, axes), rows = panels(2), []
    for ax, (name, (laws, basis, printed)) in zip(axes, settings.NULL_CASES.items(), strict=True):
        study = run.simulate(laws, settings.NULL_SIZES, basis, settings.NULL, rng=0)
        plots.qq(study, ax=ax).set_title(name.capitalize())
        rows.append([name, *beside(study, printed), study.n_separated])
    print_table(
        "Type I error at 0.05", ["Data", "Ours", "Paper", "Difference / its error", "Separated"], rows
    )
    run.save(figure, "study-null")


def local_law(run: Run) -> None:
    (figure, axes), rows, sizes = panels(2), [], np.array(settings.LOCAL_SIZES)
    for ax, (name, (design, null, c, printed)) in zip(axes, settings.LOCAL_CASES.items(), strict=True):
        limit = design.local_power(null, c=c, approximation="local")
        study = run.simulate(design, sizes, null=null, shift=c / np.sqrt(sizes[1:, None]), rng=0)
        plots.qq(study, stats.ncx2(limit.df, limit.noncentrality), ax=ax)
        ax.set(title=name.capitalize(), xlabel=f"quantile of ncx2({limit.df}, {limit.noncentrality:.2f})")
        rows.append(
            [
                name,
                f"{limit.noncentrality:.5f}",
                f"{printed:.2f}",
                f"{limit.power:.4f}",
                rate(study),
                study.n_separated,
            ]
        )
    header = ["Data", "Noncentrality", "Paper", "Limiting power", "Simulated power", "Separated"]
    print_table("Local alternatives", header, rows)
    run.save(figure, "study-local")


def print_curve(
    curve: settings.Curve, columns: dict[str, dict[float, Any]], fits: Sequence[dict[float, Any]]
) -> None:
    keys = list(fits[0])
    rows = [
        [
            f"{key:g}",
            *(rate(column[key], 3) for column in columns.values()),
            ", ".join(str(fit[key].n_separated) for fit in fits),
        ]
        for key in keys
    ]
    first = "Setting" if curve.axis == "parameter setting" else "Mean"
    print_table(f"{curve.title}, basis `{curve.basis}`", [first, *columns, "Separated"], rows)


def against_competitors(run: Run, curves: Sequence[settings.Curve], name: str, *, positive: bool) -> None:
    (figure, axes), methods = panels(len(curves)), [method for method in NAMES if positive or method != "cox"]
    for ax, curve in zip(axes, curves, strict=True):
        studies = run.curve(curve, methods)
        plots.rejection_rates(studies, ax=ax).set(
            title=f"{curve.title}\nbasis {curve.basis}", xlabel=curve.axis
        )
        columns = {
            NAMES[method]: {key: study[method] for key, study in studies.items()} for method in methods
        }
        print_curve(curve, columns, [studies])
    run.save(figure, name)


def pooling(run: Run, curves: Sequence[settings.Curve], name: str) -> list[Any]:
    """The tests on two samples and on all. Returns the pooled studies of the null settings."""
    (figure, axes), methods, nulls = panels(len(curves)), ["delr", "wald"], []
    for ax, curve in zip(axes, curves, strict=True):
        kinds = {"two samples": run.curve(curve, methods, 2), "all samples": run.curve(curve, methods)}
        for (kind, studies), linestyle in zip(kinds.items(), ["--", "-"], strict=True):
            plots.rejection_rates(studies, label=kind, linestyle=linestyle, ax=ax)
        ax.set(title=f"{curve.title}\nbasis {curve.basis}", xlabel=curve.axis)
        columns = {
            f"{NAMES[method]}, {kind}": {key: study[method] for key, study in studies.items()}
            for method in methods
            for kind, studies in kinds.items()
        }
        print_curve(curve, columns, list(kinds.values()))
        nulls.append(kinds["all samples"][0])
    run.save(figure, name)
    return nulls


def power(run: Run) -> None:
    against_competitors(run, settings.NORMAL, "study-normal", positive=False)
    against_competitors(run, settings.NON_NORMAL, "study-non-normal", positive=True)


def basis_length(run: Run) -> None:
    pairs = zip(pooling(run, settings.BASES, "study-basis"), settings.BASIS_LEVELS.items(), strict=True)
    rows = [[f"`{basis}`", *beside(study, printed)] for study, (basis, printed) in pairs]
    print_table(
        "Type I error of DELR on all samples", ["Basis", "Ours", "Paper", "Difference / its error"], rows
    )


SECTIONS = {
    "5.1": null_law,
    "5.2": local_law,
    "5.3": power,
    "5.4": lambda run: against_competitors(run, settings.MISSPECIFIED, "study-misspecified", positive=True),
    "5.5": lambda run: pooling(run, settings.POOLING, "study-pooling"),
    "5.5.1": basis_length,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"among {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="keeps no figures, unless --output is given")
    parser.add_argument("--jobs", type=int, help="worker processes; the results do not depend on it")
    parser.add_argument("--output", type=Path, help="the folder for the figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(sorted(unknown))}; choose among {', '.join(SECTIONS)}")
    warnings.filterwarnings("ignore", ".* gave no answer in ", drm.DRMWarning)  # The tables show the counts.
    with tempfile.TemporaryDirectory() as scratch:
        output = arguments.output or Path(scratch if arguments.quick else "results")
        output.mkdir(parents=True, exist_ok=True)
        run = Run(20 if arguments.quick else PAPER_REPLICATES, arguments.jobs, arguments.quick, output)
        for section in arguments.sections or SECTIONS:
            print(f"## Section {section}\n")
            SECTIONS[section](run)
    print(f"{run.total:,} replicates, of which {run.single:,} went to the conic engine.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
