"""The commands fit, test, pairwise and compare.

Each builds a `DRM` from its flags, calls the method of the same name, and returns a `Result`. That is printed
as JSON, or as text. The module `model_options` has the flags and functions that the commands share.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from drmcvx.cli import model_options
from drmcvx.estimation.summary import DerivedResult, make_data_fields
from drmcvx.utils.distributions.chi_square import compute_chi_square_logsf
from drmcvx.utils.exceptions import suppress_warnings
from drmcvx.utils.formatting import Column, Description, Field, Result, ResultTable, format_pvalue

if TYPE_CHECKING:
    import pandas as pd

    from drmcvx.fit import Fit

_RESAMPLING_CALIBRATIONS = ("bootstrap", "permutation")

_HEADINGS = {
    "first": "first",
    "second": "second",
    "test": "test",
    "statistic": "statistic",
    "df": "df",
    "design_effect": "design effect",
    "bartlett_factor": "Bartlett factor",
    "pvalue": "p-value",
    "asymptotic_pvalue": "uncorrected",
    "pvalue_se": "Monte Carlo error",
    "adjusted_pvalue": "adjusted",
    "auc": "AUC",
    "auc_low": "low",
    "auc_high": "high",
}
"""The heading of each column that is displayed, if the table of tests has that column."""

_LABEL_COLUMNS = ("first", "second", "test")
"""The columns that identify a row."""


def add_commands(commands: model_options.Commands) -> None:
    """Add the four commands, with their flags."""
    fit = model_options.add_command(commands, "fit", "estimate the model, with standard errors")
    fit.add_argument("--null", metavar="TEXT", help="constraints to fit under")
    fit.set_defaults(run=_run_fit)

    test = model_options.add_command(commands, "test", "test a hypothesis")
    test.add_argument(
        "--null",
        metavar="TEXT",
        help='such as "F[a] == F[b]" (default: the boundary of --alternative, or else all populations equal)',
    )
    test.add_argument("--alternative", metavar="TEXT", help="such as an ordering (default: the free model)")
    test.set_defaults(run=_run_test)

    pairwise = model_options.add_command(commands, "pairwise", "test each pair of populations for equality")
    pairwise.add_argument("--no-pool", action="store_true", help="test each pair on its own two samples")
    pairwise.add_argument("--control", metavar="LABEL", help="compare each population with this one only")
    model_options.add_confidence(pairwise)
    pairwise.set_defaults(run=_run_pairwise)

    compare = model_options.add_command(commands, "compare", "set the DELR test beside ANOVA and rank tests")
    compare.add_argument("--pairwise", action="store_true", help="test each pair")
    compare.set_defaults(run=_run_compare)

    for parser in (test, pairwise):
        parser.add_argument(
            "--method", choices=["delr", "wald", "score"], default="delr", help="default: delr"
        )
        parser.add_argument(
            "--calibration",
            choices=["asymptotic", "rao-scott", "bartlett", *_RESAMPLING_CALIBRATIONS],
            help="default: chosen for the data; asymptotic gives the paper's p-value",
        )
        parser.add_argument("--resamples", type=int, metavar="N", help="default: 999")
        parser.add_argument("--seed", type=int, metavar="N", help="makes resampling repeatable")
        parser.add_argument("--jobs", type=int, metavar="N", help="workers for resampling; -1 for every core")
    for parser in (pairwise, compare):
        model_options.add_adjust(parser)
    for parser in (fit, test):
        model_options.add_max_boxes(parser)
    for parser in (fit, test, pairwise, compare):
        model_options.add_solver_options(parser)


def _get_test_options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keyword arguments that `DRM.test` and `DRM.pairwise` share."""
    options = {"method": args.method, "calibration": args.calibration, "rng": args.seed}
    if args.calibration in _RESAMPLING_CALIBRATIONS:
        options |= {"n_resamples": args.resamples, "n_jobs": args.jobs}
    else:
        model_options.warn_unused_flags(
            args, ["resamples", "jobs"], "without --calibration bootstrap or permutation"
        )
    return options | model_options.get_solver_options(args)


def _run_fit(args: argparse.Namespace) -> Result:
    return model_options.build_model(args).fit(
        args.null, max_boxes=args.max_boxes, **model_options.get_solver_options(args)
    )


def _run_test(args: argparse.Namespace) -> Result:
    model = model_options.build_model(args)
    options = _get_test_options(args)
    result = model.test(args.null, alternative=args.alternative, max_boxes=args.max_boxes, **options)
    if result.pvalue_se is None:
        model_options.warn_unused_flags(args, ["seed"], "on a p-value that needs no simulation")
    return result


def _run_pairwise(args: argparse.Namespace) -> Result:
    model = model_options.build_model(args)
    options = _get_test_options(args)
    table = model.pairwise(
        args.adjust,
        control=args.control,
        pool=False if args.no_pool else None,
        confidence=args.confidence,
        **options,
    )
    if "pvalue_se" not in table:
        model_options.warn_unused_flags(args, ["seed"], "on a p-value that needs no simulation")
    with suppress_warnings():  # `pairwise` has emitted the warnings already.
        fit = model.fit(**model_options.get_solver_options(args))
    auc_description = (
        f"the chance that the second's value is the larger, with its {100 * args.confidence:.10g}% interval"
    )
    pool_caption = None if table.attrs["pool"] else "Data"  # A field without a caption is not displayed.
    option_fields = [
        Field("method", args.method, caption="Method"),
        Field("calibration", table.attrs["calibration"], caption="Calibration"),
        Field("pool", table.attrs["pool"], caption=pool_caption, text="each pair alone"),
        Field("control", args.control, caption="Control"),
        Field("adjust", args.adjust, caption="Adjustment"),
        Field("confidence", args.confidence, caption="AUC", text=auc_description),
    ]
    return _TestTable(
        fit, table, title="Pairwise tests of equality", key="pairs", option_fields=option_fields
    )


def _run_compare(args: argparse.Namespace) -> Result:
    option_fields = []
    if args.pairwise:
        option_fields.append(Field("adjust", args.adjust, "Adjustment"))
    else:
        model_options.warn_unused_flags(args, ["adjust"], "without --pairwise")
    model = model_options.build_model(args)
    table = model.compare(args.pairwise, adjust=args.adjust, **model_options.get_solver_options(args))
    fit = model.fit(**model_options.get_solver_options(args))
    return _TestTable(fit, table, title="Tests of equality", key="tests", option_fields=option_fields)


@dataclass(frozen=True, repr=False, eq=False)
class _TestTable(DerivedResult["Fit"]):
    """A `table` of `DRM.pairwise` or `DRM.compare`, as a result that can be printed.

    The `fit` describes the data, and `option_fields` lists the options that the tests were run with. In
    JSON, the rows of the table are a list named `key`.
    """

    fit: Fit
    table: pd.DataFrame
    title: str
    key: str
    option_fields: Sequence[Field]

    def _describe(self) -> Description:
        from drmcvx.model_selection.classical_tests.comparison import collect_test_notes

        records = self.table.to_dict("records")
        columns = []
        for name in self.table.columns:
            values = [record[name] for record in records]
            if name in _LABEL_COLUMNS:
                columns.append(Column(name, values, _HEADINGS[name], is_label=True))
            elif name in _HEADINGS:
                texts = [_format_cell(row, name) for row in records]
                columns.append(Column(name, values, _HEADINGS[name], texts=texts))
            else:  # A column without a heading is not displayed.
                columns.append(Column(name, values))
        rows = ResultTable(self.key, columns, labels=sum(name in self.table for name in _LABEL_COLUMNS))
        fields = [
            *make_data_fields(self._fitted),
            *self.option_fields,
            Field("engine", self.table.attrs["engine"], "Engine"),
        ]
        return Description(
            self.title, fields, [rows], [*collect_test_notes(self.table), *self.table.attrs["notes"]]
        )


def _format_cell(row: dict[str, Any], name: str) -> object:
    """Return the displayed value of the column `name` in `row`."""
    if name in ("pvalue", "adjusted_pvalue"):
        bound = row.get(name.replace("pvalue", "bound"))  # Some tests give only a bound on p.
        return bound or format_pvalue(row[name], row[f"log_{name}"])
    if name == "asymptotic_pvalue" and not math.isnan(row[name]):
        return format_pvalue(row[name], compute_chi_square_logsf(row["statistic"], int(row["df"])))
    if name == "df" and row.get("df_denominator", 0) > 0:
        return f"{row['df']:.0f}, {row['df_denominator']:.0f}"
    if name == "statistic" and not math.isnan(row[name]):
        return f"{row[name]:.6f}"
    if name.startswith("auc") and not math.isnan(row[name]):
        return f"{row[name]:.3f}"
    return row[name]
