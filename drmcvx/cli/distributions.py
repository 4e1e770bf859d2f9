"""The command quantiles."""

import argparse
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from drmcvx.cli import model_options
from drmcvx.utils.exceptions import suppress_warnings
from drmcvx.utils.formatting import Description, Field, Result, describe_result, make_display_field
from drmcvx.utils.notes import emit_warnings

if TYPE_CHECKING:
    import pandas as pd

    from drmcvx.fit import Fit
    from drmcvx.inference.quantile_table import Quantiles
    from drmcvx.model import DRM

DEFAULT_PROBABILITIES = (0.05, 0.5, 0.95)


def add_commands(commands: model_options.Commands) -> None:
    """Add the command, with its flags."""
    parser = model_options.add_command(
        commands, "quantiles", "estimate quantiles, with intervals or tolerance limits"
    )
    add_probabilities(parser)
    model_options.add_confidence(parser)
    model_options.add_side(parser)
    parser.add_argument(
        "--interval",
        choices=["likelihood", "woodruff", "wald"],
        help="also of --pairwise (default: likelihood, or woodruff with --null or --cdf-shift)",
    )
    parser.add_argument("--pairwise", action="store_true", help="test each pair for equal quantiles")
    model_options.add_adjust(parser)
    parser.add_argument("--null", metavar="TEXT", help="constraints to fit under")
    parser.add_argument("--interpolate", action="store_true", help="join the CDF's steps by lines")
    parser.add_argument("--bandwidth", type=float, metavar="H", help="of the density in standard errors")
    parser.add_argument("--cdf-shift", type=float, default=0.0, metavar="S", help="added to each CDF")
    parser.set_defaults(run=_run_quantiles)


def add_probabilities(parser: argparse.ArgumentParser) -> None:
    """Add --p, whose value is None if it is not given."""
    parser.add_argument(
        "--p",
        type=_parse_probabilities,
        action="extend",
        metavar="P",
        help="the quantiles' probabilities; repeat it or join them with commas (default: 0.05,0.5,0.95)",
    )


def _parse_probabilities(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give probabilities such as 0.05,0.5, not {text!r}") from None


def _run_quantiles(args: argparse.Namespace) -> Result:
    if not args.pairwise:
        model_options.warn_unused_flags(args, ["adjust"], "without --pairwise")
    model = model_options.build_model(args)
    with suppress_warnings():  # With no basis named, the fit's warnings on beta may not apply to the result.
        result = _compute_quantiles(model, args)
    emit_warnings(describe_result(result).notes)
    return result


def _compute_quantiles(model: DRM, args: argparse.Namespace) -> Result:
    fit = model.fit(args.null, engine=args.engine)
    quantiles = fit.quantiles(
        args.p or DEFAULT_PROBABILITIES,
        confidence=args.confidence,
        side=args.side,
        interval=args.interval,
        interpolate=args.interpolate,
        bandwidth=args.bandwidth,
        cdf_shift=args.cdf_shift,
    )
    if not args.pairwise:
        return quantiles
    return _QuantileComparison(quantiles, quantiles.pairwise(args.adjust), args.adjust)


@dataclass(frozen=True, repr=False, eq=False)
class _QuantileComparison(Result):
    """A table of quantiles, followed by the tests of its `pairs`."""

    quantiles: Quantiles[Fit]
    pairs: pd.DataFrame
    adjust: str

    def to_frame(self) -> pd.DataFrame:
        return self.pairs

    def _describe(self) -> Description:
        from drmcvx.inference.quantile_table import INTERVALS, make_pair_rows

        description = describe_result(self.quantiles)
        method = INTERVALS[self.pairs.attrs["interval"]]
        pair_fields = [
            make_display_field("Differences", f"second less first, with two-sided {method} intervals"),
            Field("adjust", self.adjust, "Adjustment"),
        ]
        return replace(
            description,
            fields=[*description.fields, *pair_fields],
            tables=[*description.tables, make_pair_rows(self.pairs)],
            notes=tuple(dict.fromkeys([*description.notes, *self.pairs.attrs["notes"]])),
        )
