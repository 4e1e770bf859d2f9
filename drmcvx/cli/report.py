"""The command report."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from drmcvx.cli import distributions, model_options, output_files
from drmcvx.utils.formatting import Description, Field, Result
from drmcvx.utils.messages import format_for_command_line
from drmcvx.utils.notes import Note


def add_commands(commands: model_options.Commands) -> None:
    """Add the command, with its flags."""
    report = model_options.add_command(
        commands, "report", "write the finding and its evidence as one HTML page"
    )
    report.add_argument("-o", "--output", default="report.html", metavar="FILE", help="default: report.html")
    report.add_argument("--title", metavar="TEXT", help="default: made from the names of file and columns")
    distributions.add_probabilities(report)
    report.add_argument(
        "--confidence",
        type=float,
        default=0.95,
        metavar="C",
        help="of each interval or, with --side, of the tolerance limits only (default: 0.95)",
    )
    model_options.add_side(report)
    report.add_argument(
        "--interval",
        choices=["wald", "woodruff", "likelihood"],
        help="for each group's percentiles (default: likelihood)",
    )
    report.add_argument("--level", type=float, default=0.05, metavar="L", help="of the tests (default: 0.05)")
    model_options.add_adjust(report)
    report.add_argument("--control", metavar="LABEL", help="compare each group with this one only")
    report.add_argument("--null", metavar="TEXT", help="a hypothesis to test too")
    report.add_argument(
        "--alternative", metavar="TEXT", help="such as an ordering; without --null, its boundary is the null"
    )
    report.add_argument(
        "--resamples",
        type=int,
        metavar="N",
        help="for the goodness-of-fit test; 0 leaves it out (default: 999 for a named basis, unless slow)",
    )
    report.add_argument("--seed", type=int, default=0, metavar="N", help="for resampling (default: 0)")
    report.set_defaults(run=_run_report)


def _run_report(args: argparse.Namespace) -> Result:
    path = output_files.resolve_destination("--output", args.output, [args.file], force=args.force)
    model = model_options.build_model(args)
    if args.resamples == 0:
        model_options.warn_unused_flags(args, ["seed"], "with --resamples 0")
    elif args.resamples is None and model.automatic:
        model_options.warn_unused_flags(args, ["seed"], "without --resamples")

    from drmcvx.report.options import ReportOptions
    from drmcvx.report.page import Report

    options = ReportOptions(
        p=args.p,
        confidence=args.confidence,
        side=args.side,
        interval=args.interval,
        level=args.level,
        adjust=args.adjust,
        control=args.control,
        null=args.null,
        alternative=args.alternative,
        n_resamples=args.resamples,
        rng=args.seed,
        engine=args.engine,
    )
    report = Report(model, options, format_message=partial(format_for_command_line, flags=args.flags))
    source = "standard input" if args.file == "-" else os.path.basename(args.file)
    title = f"{report.analysis.names.title} in {source}" if args.group else source
    output_files.write_atomically(path, report.render_html(args.title or title))
    verdict = None if report.stated_hypothesis is None else report.stated_hypothesis.format_verdict()
    return _ReportResult(args.output, report.headline, verdict, report.omissions)


@dataclass(frozen=True, repr=False, eq=False)
class _ReportResult(Result):
    """The name of the report's file, its finding, the verdict on a stated hypothesis, and its omissions."""

    output: str
    finding: str
    verdict: str | None
    omissions: Sequence[Note]

    def _describe(self) -> Description:
        fields = [
            Field("output", self.output),
            Field("verdict", self.verdict, "Hypothesis"),
            Field("finding", self.finding, "Finding"),
        ]
        return Description(f"Wrote {self.output}", fields, notes=self.omissions)
