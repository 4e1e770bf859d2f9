"""Notes on the sampling design: paired data without `cluster`, and cluster ids that may be misread."""

import re

import numpy as np

from drmcvx.data.cell_parser import is_number
from drmcvx.data.cell_text import fold_text, format_option_and_flag, is_integer_text, quote_cell
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import list_unused_columns
from drmcvx.data.factors import Factor, cross_factors
from drmcvx.data.input_checks.layout import preview_cells
from drmcvx.data.labels import MAX_DISTINCT_LABELS
from drmcvx.data.observations import Observations
from drmcvx.data.options import TableOptions
from drmcvx.data.table import Table, factorize_column
from drmcvx.utils.messages import make_dual_message
from drmcvx.utils.notes import Note

MIN_PAIRS = 3
MIN_PAIRED_PROPORTION = 0.8  # Of the rows. A few subjects may lack a measurement.
MAX_RECURRING_IDS = 6  # More cluster ids than this are seldom numbered within strata.
PROBE_ROWS = 20


def check_design(observations: Observations, cluster: Factor | None, options: TableOptions) -> list[Note]:
    """Return notes on columns that suggest a different `cluster`."""
    if cluster is not None:
        return [*_check_similar_clusters(cluster), *_check_recurring_clusters(observations, cluster)]
    if observations.counts is None and options.checks.is_enabled(CheckKind.PAIRED_DATA):
        return _check_paired_data(observations)
    return []


def _is_id_column(table: Table, column: int) -> bool:
    """Return whether a column holds scalars that could be ids: text, dates or integers."""
    entries = table.get_column(column).iloc[:PROBE_ROWS]
    is_scalar = not any(isinstance(entry, list | dict | set | np.ndarray) for entry in entries)
    return is_scalar and all(
        is_integer_text(cell) or not is_number(cell) for cell in preview_cells(table, column)
    )


def _check_paired_data(observations: Observations) -> list[Note]:
    """Return a note if each id of an unused column occurs once in each group."""
    table, columns, groups = observations.table, observations.columns, observations.groups
    probe_rows = observations.get_table_rows(observations.indices_by_group[0][:PROBE_ROWS])
    for column in list_unused_columns(table.names, columns):
        # In a wide table, any column of distinct entries would match. Ids precede the values.
        if not (columns.group or column < min(columns.value)) or not _is_id_column(table, column):
            continue
        entries = table.get_column(column)
        probe = entries.iloc[probe_rows].dropna()
        if not probe.is_unique or (columns.group and entries.is_monotonic_increasing and entries.is_unique):
            continue  # Covariates and row numbers are excluded here, without being factorized.
        ids = observations.align_factor(factorize_column(entries).normalize_labels())
        is_labelled = ids.has_label & groups.has_label
        id_codes = ids.codes[is_labelled].astype(np.int64)
        cells = np.sort(id_codes * len(groups.labels) + groups.codes[is_labelled])
        pair_count = np.count_nonzero(np.bincount(id_codes) == len(groups.labels))
        min_pair_count = max(MIN_PAIRS, MIN_PAIRED_PROPORTION * groups.has_label.sum() / len(groups.labels))
        if pair_count >= min_pair_count and np.diff(cells).all():
            cause = (
                f"The data look paired: {pair_count:,} ids of column {table.quote_name(column)} occur "
                "once in each group. The samples are analysed as independent."
            )
            remedy = (
                "If the ids are subjects or blocks, give "
                + format_option_and_flag("cluster", table.names[column])
                + "."
            )
            # The rows of a wide table are often numbered without being paired.
            return [
                Note("paired-data", cause, remedy=remedy, severity="warning" if columns.group else "info")
            ]
    return []


def _check_similar_clusters(cluster: Factor) -> list[Note]:
    """Return a note on ids such as B1 and b1. They are not merged, since case may be significant."""
    first_spellings: dict[str, str] = {}
    for label in cluster.labels[:MAX_DISTINCT_LABELS]:
        if isinstance(label, str) and (first := first_spellings.setdefault(fold_text(label), label)) != label:
            cause = f"{quote_cell(first)} and {quote_cell(label)} count as two clusters."
            return [Note("similar-clusters", cause, remedy="For one, spell them alike.")]
    return []


def _check_recurring_clusters(observations: Observations, cluster: Factor) -> list[Note]:
    """Return a note if a few cluster ids recur in every level of another column, as ids within strata do.

    Blocks that span the groups look the same, so this is not a warning. An unused column must be named as
    strata or have more levels than there are ids, since a covariate such as sex occurs in every cluster.
    """
    table, columns = observations.table, observations.columns
    id_count = len(cluster.labels)
    if len(columns.cluster) > 1 or columns.strata or not 2 <= id_count <= MAX_RECURRING_IDS:
        return []
    unused = [j for j in list_unused_columns(table.names, columns) if _is_id_column(table, j)]
    named_strata = [j for j in unused if re.search("strat|stra$", fold_text(str(table.names[j])))]
    for column in (*named_strata, *unused, *columns.group):
        levels = observations.align_factor(factorize_column(table.get_column(column)).normalize_labels())
        if len(levels.labels) <= id_count and column not in (*named_strata, *columns.group):
            continue
        if _has_recurring_ids(levels, cluster):
            names = [str(table.names[j]) for j in (column, *columns.cluster)]
            cause = (
                f"Column {quote_cell(names[1])} has only {id_count} cluster ids, and they recur "
                f"in every level of {quote_cell(names[0])}. Equal ids count as one cluster."
            )
            crossing = make_dual_message(f"cluster={names}", f'--cluster "{",".join(names)}"', "--cluster")
            remedy = "If the ids restart in each level, cross the columns with " + crossing + "."
            return [Note("recurring-clusters", cause, remedy=remedy)]
    return []


def _has_recurring_ids(levels: Factor, cluster: Factor) -> bool:
    """Return whether the `levels` share most ids, and the crossed clusters would have several rows each."""
    cells = cross_factors([levels, cluster])
    first_rows = np.unique(cells.codes, return_index=True)[1]
    ids_per_level = np.unique(levels.codes[first_rows[cells.has_label[first_rows]]], return_counts=True)[1]
    if len(ids_per_level) < 2 or ids_per_level.min() < 2:
        return False
    return bool(2 * ids_per_level.mean() > len(cluster.labels) and len(cells.codes) >= 2 * len(cells.labels))
