"""The flags that describe the input file, shared by every command that reads one."""

import argparse
from typing import TYPE_CHECKING, Any

from drmcvx.utils.messages import get_flag_name

if TYPE_CHECKING:
    from drmcvx.data.samples import Samples


# By section of the help: the keywords of read_samples, and two of DRM. A flag not given is None.
_OPTIONS: dict[str, dict[str, dict[str, Any]]] = {
    "data": {
        "value": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column of observations; for vector data, repeat it or join names with commas; "
            "without --group, the columns to compare",
        },
        "group": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column of population labels, or several to cross; "
            "without it, each column is one population",
        },
        "only": {"metavar": "LABEL", "action": "append", "help": "the populations to keep"},
        "omit": {"metavar": "LABEL", "action": "append", "help": "the populations to leave out"},
        "baseline": {"metavar": "LABEL", "help": "the baseline population (default: the first)"},
        "levels": {
            "metavar": "WORDS",
            "action": "append",
            "help": "the words of an ordered scale, lowest first: joined with commas, or one per flag",
        },
        "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    },
    "how the data were sampled": {
        "counts": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column of frequencies; without --group, one for each population",
        },
        "cluster": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column of clusters, such as batches or schools, or several to cross",
        },
        "strata": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column of a survey's strata, or several to cross",
        },
        "sampling_weights": {"metavar": "COLUMN", "help": "the column of survey weights"},
        "rescale_weights": {
            "action": argparse.BooleanOptionalAction,
            "help": "scale those weights to a mean of 1 within each population "
            "(default: if their means differ fivefold)",
        },
        "zeros": {"action": "store_true", "help": "zeros have a mass of their own"},
        "censored": {
            "metavar": "COLUMN",
            "action": "append",
            "help": "the column that flags non-detects with <, >, U, TRUE or 1; "
            "the limit is then the highest flagged value",
        },
        "censor_below": {
            "metavar": "LIMIT",
            "type": float,
            "help": "the limit of detection, for cells such as <0.5 and ND",
        },
        "censor_above": {"metavar": "LIMIT", "type": float, "help": "the upper limit, for cells such as >60"},
        "drop_beyond_limit": {
            "action": "store_true",
            "help": "drop the censored rows whose own limit those limits do not cover",
        },
    },
    "how the file is written (needed only when a message asks)": {
        "encoding": {"metavar": "NAME", "help": "such as utf-8 or cp1250"},
        "delimiter": {"metavar": "CHAR", "help": "one character, tab, tabs (any run of them) or space"},
        "decimal": {"metavar": "MARK", "choices": [".", ","], "help": "the decimal mark: . or ,"},
        "header_row": {"metavar": "N", "type": int, "help": "the row of column names, from 1"},
        "no_header": {"action": "store_true", "help": "there is no such row: call the columns 1, 2, ..."},
        "missing": {
            "metavar": "TEXT",
            "action": "append",
            "help": "a spelling of a missing value, in place of the usual ones; may be repeated",
        },
        "similar_labels": {
            "choices": ["merge", "keep"],
            "help": "whether labels such as Oak and oak are one group or two",
        },
        "keep_summaries": {"action": "store_true", "help": "read as data what looks like a mean or a total"},
        "skip_check": {
            "metavar": "KIND",
            "action": "append",
            "help": "disable the input check that an error names, such as missing-code; may be repeated",
        },
    },
}


def add_arguments(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Add FILE, which is optional unless `required`, and the options for reading it."""
    sections = {title: parser.add_argument_group(title) for title in _OPTIONS}
    sections["data"].add_argument(
        "file",
        metavar="FILE",
        nargs=None if required else "?",
        help="a CSV, text, xlsx, xls, ods, Parquet, Stata, SPSS or SAS file, or - for standard input",
    )
    for title, options in _OPTIONS.items():
        for name, settings in options.items():
            sections[title].add_argument(get_flag_name(name), default=None, **settings)


def get_given_flags(args: argparse.Namespace) -> list[str]:
    """Return the flags about FILE that were given, such as "--group". Without a FILE they are rejected."""
    return [get_flag_name(name) for name in _get_given_options(args)]


def read_input(args: argparse.Namespace) -> Samples:
    """Return the samples that the arguments describe, baseline first."""
    from drmcvx.io.readers import read_samples

    options = _get_given_options(args)
    baseline = options.pop("baseline", None)
    rescale_weights = options.pop("rescale_weights", None)
    options["skip_checks"] = [kind for kinds in options.pop("skip_check", []) for kind in kinds.split(",")]
    samples = read_samples(args.file, **options).with_baseline(baseline)
    return samples.apply_weight_scaling(rescale_weights)


def _get_given_options(args: argparse.Namespace) -> dict[str, Any]:
    names = (name for options in _OPTIONS.values() for name in options)
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}
