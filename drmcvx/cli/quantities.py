"""The commands interval and estimate. Each returns one result for one --of, and a table for several."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from drmcvx.cli import model_options
from drmcvx.estimation.summary import (
    DerivedResult,
    format_fit_hypothesis,
    make_data_fields,
    make_expression_field,
)
from drmcvx.utils.exceptions import suppress_warnings
from drmcvx.utils.formatting import (
    Column,
    Description,
    Field,
    Result,
    ResultTable,
    count_significant_digits,
    describe_result,
    format_number,
    format_pvalue,
    make_display_field,
    truncate_text,
)
from drmcvx.utils.notes import Note, emit_warnings

if TYPE_CHECKING:
    from drmcvx.estimation.fit_record import FitRecord
    from drmcvx.fit import Fit
    from drmcvx.inference.estimate import Estimate
    from drmcvx.inference.interval import Interval


def add_commands(commands: model_options.Commands) -> None:
    """Add the two commands, with their flags."""
    interval = model_options.add_command(
        commands, "interval", "find a likelihood interval, or a one-sided limit"
    )
    _add_shared_options(interval, '"mean[b] - mean[a]", "quantile[a, 0.05]" or "beta[b, log(x)]"')
    model_options.add_side(interval)
    interval.set_defaults(run=_run_interval)

    estimate = model_options.add_command(
        commands, "estimate", "estimate a quantity, with an interval and a test"
    )
    _add_shared_options(estimate, '"auc[a, b]", "gini[a] - gini[b]" or "mean[b] / mean[a]"')
    estimate.add_argument("--null", metavar="TEXT", help="constraints to fit under")
    estimate.add_argument(
        "--against",
        type=float,
        metavar="VALUE",
        help="the value to test, such as 1 for a ratio (default: 0 for a difference, and otherwise no test)",
    )
    estimate.add_argument(
        "--alternative",
        choices=["two-sided", "less", "greater"],
        default="two-sided",
        help="the last two give a one-sided test and interval (default: two-sided)",
    )
    estimate.add_argument(
        "--interval",
        choices=["likelihood", "studentized", "wald"],
        help="also of the test (default: likelihood where the quantity has one, and otherwise studentized)",
    )
    estimate.set_defaults(run=_run_estimate)


def _add_shared_options(parser: argparse.ArgumentParser, examples: str) -> None:
    parser.add_argument(
        "--of", required=True, action="append", metavar="TEXT", help=f"such as {examples}; may be repeated"
    )
    model_options.add_confidence(parser)
    model_options.add_solver_options(parser)


def _run_estimate(args: argparse.Namespace) -> Result:
    model = model_options.build_model(args)
    with suppress_warnings():  # With no basis named, the fit's warnings on beta may not apply to the result.
        fit = model.fit(args.null, **model_options.get_solver_options(args))
        results = [
            fit.estimate(
                text,
                confidence=args.confidence,
                null=args.against,
                alternative=args.alternative,
                interval=args.interval,
            )
            for text in args.of
        ]
    result = results[0] if len(results) == 1 else _EstimateTable(fit, results)
    emit_warnings(describe_result(result).notes)
    return result


def _run_interval(args: argparse.Namespace) -> Result:
    model = model_options.build_model(args)
    solver_options = model_options.get_solver_options(args)
    with suppress_warnings():  # As in `_run_estimate`.
        results = [
            model.profile_interval(text, args.confidence, side=args.side, **solver_options)
            for text in args.of
        ]
        result = results[0] if len(results) == 1 else _IntervalTable(model.fit(**solver_options), results)
    emit_warnings(describe_result(result).notes)
    return result


@dataclass(frozen=True, repr=False, eq=False)
class _EstimateTable(DerivedResult["Fit"]):
    """Several estimates from one fit."""

    fit: Fit
    results: Sequence[Estimate[Fit]]

    def _describe(self) -> Description:
        from drmcvx.estimation.populations.confidence_limits import format_interval_name
        from drmcvx.inference.estimate import ALTERNATIVES, INTERVALS

        results = self.results
        first = results[0]
        side = ALTERNATIVES[first.alternative]
        is_tested = [not math.isnan(result.null) for result in results]
        nulls = [result.null if tested else "" for result, tested in zip(results, is_tested, strict=True)]
        pvalues = [
            format_pvalue(result.pvalue, result.log_pvalue) if tested else ""
            for result, tested in zip(results, is_tested, strict=True)
        ]
        intervals = [result.interval for result in results]
        expression, estimate, low, high = _make_shared_columns(
            results, [result.se for result in results], side
        )
        columns = [
            expression,
            estimate,
            Column("se", [result.se for result in results], "std. error"),
            low,
            high,
            Column("null", [result.null for result in results], "against" if any(is_tested) else None, nulls),
            Column(
                "pvalue",
                [result.pvalue for result in results],
                "p-value" if any(is_tested) else None,
                pvalues,
            ),
            Column("log_pvalue", [result.log_pvalue for result in results]),
            Column("interval", intervals, "interval", [INTERVALS[name] for name in intervals]),
        ]
        fields = [
            *_select_data_fields(self._fitted, [make_data_fields(result._fitted) for result in results]),
            make_expression_field("hypothesis", format_fit_hypothesis(self._fitted), "Hypothesis"),
            Field("confidence", first.confidence, "Each has a", format_interval_name(first.confidence, side)),
            Field("alternative", first.alternative, None if side == "both" else "Alternative"),
        ]
        return Description("Estimates", fields, [ResultTable("estimates", columns)], _collect_notes(results))


@dataclass(frozen=True, repr=False, eq=False)
class _IntervalTable(DerivedResult["Fit"]):
    """Several likelihood intervals from one model."""

    fit: Fit
    results: Sequence[Interval]

    def _describe(self) -> Description:
        from drmcvx.estimation.populations.confidence_limits import format_interval_name

        results = self.results
        first = results[0]
        spreads = [
            min(abs(result.low - result.estimate), abs(result.high - result.estimate)) for result in results
        ]
        fields = [
            *_select_data_fields(self._fitted, [result._data_fields for result in results]),
            make_display_field("Each has a", format_interval_name(first.confidence, first.side)),
            Field("confidence", first.confidence),
            Field("side", first.side),
        ]
        rows = ResultTable("intervals", _make_shared_columns(results, spreads, first.side))
        return Description("Likelihood intervals", fields, [rows], _collect_notes(results))


def _make_shared_columns(
    results: Sequence[Estimate[Fit] | Interval], spreads: Sequence[float], side: str
) -> list[Column]:
    """Return the columns of expressions, estimates and limits, with enough digits to resolve `spreads`."""
    expressions = [result.expression for result in results]
    digits = [
        count_significant_digits(result.estimate, spread)
        for result, spread in zip(results, spreads, strict=True)
    ]

    def make_column(name: str, *, is_displayed: bool = True) -> Column:
        values = [getattr(result, name) for result in results]
        return Column(
            name,
            values,
            name if is_displayed else None,
            list(map(format_number, values, digits, strict=True)),
        )

    return [
        Column("expression", expressions, "of", list(map(truncate_text, expressions))),
        make_column("estimate"),
        make_column("low", is_displayed=side != "upper"),
        make_column("high", is_displayed=side != "lower"),
    ]


def _select_data_fields(fitted: FitRecord, fields_by_row: Sequence[Sequence[Field]]) -> Sequence[Field]:
    """Return the fields that all the rows share, or those of `fitted` if only some rows use its basis."""
    first = fields_by_row[0]
    return first if all(fields == first for fields in fields_by_row) else make_data_fields(fitted)


def _collect_notes(results: Sequence[Estimate[Fit] | Interval]) -> list[Note]:
    """Return the notes that all `results` share, and then each one's others, prefixed with its expression."""
    shared = [note for note in results[0].notes if all(note in result.notes for result in results)]
    notes = list(shared)
    for result in results:
        notes += [note.about(truncate_text(result.expression)) for note in result.notes if note not in shared]
    return notes
