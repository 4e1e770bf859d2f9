"""Checks on labels: a group that would be dropped as missing, and rows that are commented out."""

import re

import numpy as np

from drmcvx.data.cell_text import format_option_and_flag, quote_cell
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import ColumnRoles
from drmcvx.data.factors import Factor
from drmcvx.data.labels import sort_labels
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import Table, factorize_column, has_text_match
from drmcvx.utils.formatting import format_count, format_list, truncate_text

_REGION_CODES = frozenset(["AF", "AS", "EU", "OC", "SA", "APAC", "EMEA", "LATAM"])
_UPPER_CASE_WORDS = frozenset(["TRUE", "FALSE", "YES", "MALE", "HIGH", "LOW", "CTRL", "PRE", "POST"])


def check_missing_groups(
    table: Table, column: int, all_labels: Factor, groups: Factor, options: TableOptions
) -> None:
    """Reject rows that seem to be a group, but have no label in `groups`. `all_labels` is the raw column."""
    if groups.has_label.all():
        return
    subject = f"Column {table.quote_name(column)}"
    _check_block_labels(subject, ~all_labels.has_label, groups, options)
    names = {str(label) for label in groups.labels}
    are_codes = all(re.fullmatch("[A-Z]{2,5}", name) for name in names) and not names & _UPPER_CASE_WORDS
    if (
        table.is_typed
        and are_codes
        and names & _REGION_CODES
        and "NA" not in names
        and options.missing is None
    ):
        options.checks.reject(
            CheckKind.MISSING_GROUP,
            f"{subject} is missing in {format_count(int((~groups.has_label).sum()), 'row')}, "
            f"beside the codes {format_list(sorted(names))}. pandas reads the region NA as a missing value.",
            "If it is a group, read the file with keep_default_na=False.",
        )
    for label, row_count in zip(all_labels.labels, all_labels.count_labels(), strict=True):
        if str(label) in names or options.only:
            continue
        if options.missing is None:
            is_suspect = label == "NA" and are_codes
        else:
            is_suspect = str(label) not in DEFAULT_MISSING
        if is_suspect:
            options.checks.reject(
                CheckKind.MISSING_GROUP,
                f"{subject} has the group {quote_cell(label)} in {format_count(int(row_count), 'row')}, "
                "which would be dropped as missing.",
                "To keep it, list every group in "
                + format_option_and_flag(
                    "only", truncate_text(",".join(map(str, sort_labels([*names, label]))), 200)
                )
                + ". To drop it, give "
                + format_option_and_flag("omit", str(label))
                + ".",
            )


def _check_block_labels(subject: str, is_blank: np.ndarray, groups: Factor, options: TableOptions) -> None:
    """Reject labels that are written only in the first row of each block, as unmerged cells leave them."""
    labelled_rows = np.flatnonzero(groups.has_label)
    is_each_label_once = 1 < len(labelled_rows) == len(groups.labels) <= is_blank.sum()
    is_blank_after_each = len(labelled_rows) > 1 and np.append(is_blank, False)[labelled_rows + 1].all()
    if is_each_label_once or is_blank_after_each:
        options.checks.reject(
            CheckKind.MISSING_GROUP,
            f"{subject} names the group only once per block of rows, so the other rows would be dropped.",
            "Fill it in on every row.",
        )


def check_commented_rows(table: Table, columns: ColumnRoles[int], options: TableOptions) -> None:
    """Reject rows whose first cell starts with #, unless most rows do, or it is a label such as "#1"."""
    first_column = table.get_column(0)
    if 0 in columns.numeric or not has_text_match(first_column, r"\s*#"):
        return
    factor = factorize_column(first_column)
    labels = {str(label).strip() for label in factor.labels}

    def is_comment(text: str) -> bool:
        if not text.startswith("#") or text in options.missing_spellings:
            return False
        is_numbered_label = 0 in columns.categorical and text[1:2].isdigit() and text[1:] not in labels
        return not is_numbered_label

    is_label_commented = [is_comment(str(label).strip()) for label in factor.labels]
    if not any(is_label_commented):
        return
    rows = np.flatnonzero(factor.expand_to_rows(is_label_commented, missing=False))
    label = str(factor.get_label(rows[0])).strip()
    if 2 * len(rows) < len(table) or label.lstrip("# ") in labels:
        remedy = (
            "Remove them, or give " + format_option_and_flag("omit", label) + "."
            if 0 in columns.group
            else "Remove them."
        )
        options.checks.reject(
            CheckKind.COMMENTED_ROWS,
            f"Rows that start with # seem to be commented out: {format_list(table.frame.index[rows], 5)}.",
            remedy,
        )
