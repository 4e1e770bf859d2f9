"""The arguments that define a model and how to solve it, shared by every command that fits one."""

import argparse
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from drmcvx.cli import input_options
from drmcvx.utils.messages import get_flag_name
from drmcvx.utils.notes import emit_warnings, make_warning

if TYPE_CHECKING:
    from drmcvx.data.samples import Samples
    from drmcvx.model import DRM

    Commands = argparse._SubParsersAction[argparse.ArgumentParser]


def add_command(
    commands: Commands, name: str, summary: str, *, basis: bool = True
) -> argparse.ArgumentParser:
    """Add a command with a data file, --engine, --json and, usually, one --basis."""
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    input_options.add_arguments(parser)
    if basis:
        parser.add_argument(
            "--basis",
            default="auto",
            metavar="TEXT",
            help='q(x), such as "log(x), x, x**2", or a family such as gamma (default: auto)',
        )
    parser.add_argument("--engine", choices=["conic", "conic-full", "newton"], help="default: conic")
    parser.add_argument("--json", action="store_true", help="print JSON")
    return parser


def add_solver_options(parser: argparse.ArgumentParser) -> None:
    """Add --solver and --tol."""
    parser.add_argument("--solver", metavar="NAME", help="a cvxpy solver in place of Clarabel")
    parser.add_argument(
        "--tol", type=float, default=1e-8, help="the largest duality gap to accept (default: 1e-8)"
    )


def add_max_boxes(parser: argparse.ArgumentParser) -> None:
    """Add --max-boxes, for a command that takes a nonlinear null."""
    parser.add_argument(
        "--max-boxes",
        type=int,
        metavar="N",
        help="the budget for proving the optimum under a nonlinear null (default: 300000; 0 skips the proof)",
    )


def add_confidence(parser: argparse.ArgumentParser) -> None:
    """Add --confidence, for a command that gives intervals."""
    parser.add_argument(
        "--confidence", type=float, default=0.95, metavar="C", help="of each interval (default: 0.95)"
    )


def add_side(parser: argparse.ArgumentParser) -> None:
    """Add --side, for a command that can give one-sided limits."""
    parser.add_argument(
        "--side",
        choices=["both", "lower", "upper"],
        default="both",
        help="default: both; lower with a low quantile gives a tolerance limit",
    )


def add_adjust(parser: argparse.ArgumentParser) -> None:
    """Add --adjust, for a command that tests pairs."""
    parser.add_argument(
        "--adjust",
        choices=["none", "bonferroni", "holm", "bh"],
        default="holm",
        help="for the number of pairs (default: holm)",
    )


def get_solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments `engine`, `solver` and `tol`."""
    return {"engine": args.engine, "solver": args.solver, "tol": args.tol}


def warn_unused_flags(args: argparse.Namespace, names: Iterable[str], condition: str) -> None:
    """Warn that each flag in `names`, if it was given, has no effect under the `condition`.

    It is a warning and not an error, so that scripts with such a flag keep working.
    """
    given = getattr(args, "given", ())
    for name in names:
        if name in given:
            _warn_unused_flag(name, f" {condition}")


def _warn_unused_flag(name: str, reason: str) -> None:
    emit_warnings([make_warning("unused-option", f"{get_flag_name(name)} has no effect{reason}.")])


def load_samples(args: argparse.Namespace) -> Samples:
    """Read the samples, and warn if --zeros, --censor-below or --censor-above applies to no value."""
    samples = input_options.read_input(args)
    censoring = samples.censoring
    if args.zeros and not censoring.zeros:
        _warn_unused_flag("zeros", ", since no value is zero")
    if args.censor_below is not None and censoring.below is None:
        _warn_unused_flag("censor_below", ", since no value reaches the limit")
    if args.censor_above is not None and censoring.above is None:
        _warn_unused_flag("censor_above", ", since no value reaches the limit")
    return samples


def build_model(args: argparse.Namespace) -> DRM:
    """Return the model that the arguments describe."""
    samples = load_samples(args)
    from drmcvx.model import DRM  # A slow import, so an invalid file is rejected first.

    return DRM(samples, args.basis, rescale_weights=False)  # The samples are rescaled already.
