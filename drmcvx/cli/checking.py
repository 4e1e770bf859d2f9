"""``drmcvx check``: find a named basis that fits, and compare it with the automatic one."""

import argparse
from typing import TYPE_CHECKING

from drmcvx.cli import model_options

if TYPE_CHECKING:
    from drmcvx.data.samples import Samples
    from drmcvx.utils.formatting import Result

DEFAULT_RESAMPLE_COUNT = 199
"""Enough resamples for a goodness-of-fit test at level 0.05."""

MAX_RESAMPLING_SIZE = 300_000
"""Rows times populations above which the default resampling takes a minute, and is skipped."""


def add_commands(commands: model_options.Commands) -> None:
    """Add the command check."""
    summary = "find a named basis that fits, and compare it with the automatic one"
    parser = model_options.add_command(commands, "check", summary, basis=False)
    parser.add_argument(
        "--basis",
        metavar="TEXT",
        action="append",
        help="a basis to rank; repeat it for each (default: a list that suits the data)",
    )
    parser.add_argument("--criterion", choices=["aic", "bic"], default="aic", help="default: aic")
    parser.add_argument(
        "--resamples",
        type=int,
        metavar="N",
        help="for the goodness-of-fit test; 0 leaves it out "
        f"(default: {DEFAULT_RESAMPLE_COUNT}, or 0 when slow)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for resampling (default: 0)")
    parser.add_argument("--jobs", type=int, metavar="N", help="workers for resampling; -1 for every core")
    parser.set_defaults(run=_run_check)


def _run_check(args: argparse.Namespace) -> Result:
    samples = model_options.load_samples(args)
    # These are slow to import, so an invalid file is rejected first.
    from drmcvx.inference.resampling.monte_carlo import ResamplingOptions
    from drmcvx.model_selection.basis_selection import select_basis
    from drmcvx.model_selection.candidate_bases import generate_candidate_bases
    from drmcvx.solving.options import Options

    bases = list(dict.fromkeys(args.basis or generate_candidate_bases(samples)))
    resampling = ResamplingOptions(
        "bootstrap", args.resamples or DEFAULT_RESAMPLE_COUNT, args.seed, args.jobs
    )
    skip_reason = _get_skip_reason(samples, args.resamples)
    advice = select_basis(samples, bases, args.criterion, Options(args.engine), skip_reason or resampling)
    if advice.chosen.goodness is None:
        unused_flags = ["seed", "jobs"]
        if args.resamples:
            unused_flags.append("resamples")
        model_options.warn_unused_flags(args, unused_flags, "when the fit is not tested")
    return advice


def _get_skip_reason(samples: Samples, n_resamples: int | None) -> str | None:
    """Return the reason for skipping the goodness-of-fit test, or None to run it."""
    if samples.dimension > 1:
        return "The test is for scalar data."
    if n_resamples == 0:
        return "No resamples were asked for."
    if n_resamples is None and len(samples.pooled) * len(samples) > MAX_RESAMPLING_SIZE:
        return f"It would be slow on so many rows: ask for it with --resamples {DEFAULT_RESAMPLE_COUNT}."
    return None
