"""The command verify."""

import argparse

from drmcvx.cli import model_options
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import Result


def add_commands(commands: model_options.Commands) -> None:
    """Add the command, with its flags."""
    parser = model_options.add_command(
        commands, "verify", "check another program's estimate or statistic", basis=False
    )
    parser.add_argument(
        "--basis",
        default="auto",  # `DRM.verify` rejects it, with the reason.
        metavar="TEXT",
        help='required: the q(x) that the other program used, such as "log(x), x", or a family such as gamma',
    )
    parser.add_argument("--estimates", metavar="FILE", help="the numbers, as text, CSV or JSON")
    parser.add_argument(
        "--order",
        choices=["paper", "drmdel", "statsmodels", "sklearn"],
        default="paper",
        help="paper (the default): alphas, then betas; drmdel: alpha_1, beta_1, alpha_2, ...",
    )
    parser.add_argument("--null", metavar="TEXT", help="the constraints that they were fitted under")
    parser.add_argument("--statistic", type=float, metavar="R", help="a DELR statistic to check")
    parser.add_argument(
        "--atol", type=float, default=1e-4, help="the largest error in the DEL to pass (default: 1e-4)"
    )
    model_options.add_max_boxes(parser)
    parser.set_defaults(run=_run_verify)


def _run_verify(args: argparse.Namespace) -> Result:
    from drmcvx.io.estimates import read_vector

    if args.estimates is None and args.statistic is None:
        raise DRMError("There is nothing to verify.", remedy="Give --estimates, --statistic or both.")
    if args.estimates is None:
        model_options.warn_unused_flags(args, ["order"], "without --estimates")
    model = model_options.build_model(args)
    row_counts = [len(model.labels) - 1]
    if args.order == "sklearn":  # Its multinomial fit has a row for the baseline too.
        row_counts.append(len(model.labels))
    sizes = [count * (len(model.terms) + 1) for count in row_counts]
    theta = None if args.estimates is None else read_vector(args.estimates, sizes)
    return model.verify(
        theta,
        args.null,
        args.order,
        statistic=args.statistic,
        atol=args.atol,
        engine=args.engine,
        max_boxes=args.max_boxes,
    )
