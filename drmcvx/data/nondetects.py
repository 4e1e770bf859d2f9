"""Non-detects: censored values, of which only a detection limit is known.

A table marks them in the cell, as ``<0.5``, ``0.5 U``, ``ND`` or ``>60``, or in a column of flags. The model
has one limit on each side, so every such value is moved to it. That is valid if the common limit covers the
value's own: a value below 0.2 is also below 0.5.
"""

import re
from dataclasses import replace

import numpy as np

from drmcvx.data.cell_parser import ABOVE, BELOW, EXACT, split_censoring_marker
from drmcvx.data.cell_text import fold_text, format_option_and_flag, quote_cell
from drmcvx.data.censoring import Censoring
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.factors import Factor
from drmcvx.data.observations import Observations
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import Table, factorize_column, format_cell
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_count, format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note

TRUE_FLAGS = frozenset(["1", "1.0", "true", "t", "yes", "y"])
FALSE_FLAGS = frozenset(["0", "0.0", "false", "f", "no", "n"])
MEASURED_FLAGS = frozenset(["=", "j", "e", "d", "detected"])
"""Flags of a measured value. Laboratories write J or E for an estimate, and D for detected."""

MIN_COSTLY_VALUES = 10  # A common limit that censors fewer measured values is always accepted.
MIN_COSTLY_PROPORTION = 0.1  # Likewise, as a proportion of the measured values.
MAX_COST_PER_ROW = 5  # A row is dropped in preference to censoring more measured values than this.
MAX_CENSORED_PROPORTION = 0.75  # Of the measured values, however many rows cause it.

_LIMIT_OPTIONS = {BELOW: "censor_below", ABOVE: "censor_above"}


def read_flag_column(table: Table, column: int) -> Factor:
    """Return a column of flags in lower case. A missing value is no flag."""
    factor = factorize_column(table.get_column(column))
    texts = [format_cell(label).strip() for label in factor.labels]
    return factor.rename_labels([None if text in DEFAULT_MISSING else fold_text(text) for text in texts])


def parse_flag(flag: object) -> int | None:
    """Return the side that a lower-case `flag` stands for, or None if it is unknown."""
    if flag in MEASURED_FLAGS or flag in FALSE_FLAGS:
        return EXACT
    if flag in TRUE_FLAGS or flag in ("<", "<=", "≤"):
        return BELOW
    if flag in (">", ">=", "≥"):
        return ABOVE
    side, limit = split_censoring_marker(str(flag))
    return None if side == EXACT or limit else side


def is_detection_name(name: object) -> bool:
    """Return whether a column is named "detected" or similar, so that TRUE would mark a measured value."""
    text = fold_text(str(name))
    return "detect" in text and not re.search(r"non|not|(?<![a-z])(?:un|no)|below|under|limit|cens", text)


def apply_flags(table: Table, value_column: int, flag_column: int, cell_sides: np.ndarray) -> np.ndarray:
    """Return the side of each row of `value_column`, from its flag or else from `cell_sides`."""
    flags = read_flag_column(table, flag_column)
    for code, flag in enumerate(flags.labels):
        if parse_flag(flag) is None:
            raise DRMError(
                f"{table.describe_cell(flag_column, flags.find_first_row(code))}, which is not a known flag.",
                remedy="Write <, U, ND, TRUE or 1 for a value below its limit, > for one above it, and "
                "nothing, =, FALSE or 0 for a measured value.",
            )
        if flag in TRUE_FLAGS and is_detection_name(table.names[flag_column]):
            raise DRMError(
                f"The flag {quote_cell(flag)} would mark a non-detect, but in column "
                f"{table.quote_name(flag_column)} it seems to mark a measured value.",
                remedy="Give a column that is TRUE or < for the non-detects, and name it 'censored'.",
            )
    sides = flags.expand_to_rows([parse_flag(flag) for flag in flags.labels], missing=EXACT).astype(np.int8)
    is_conflict = sides * cell_sides < 0
    if is_conflict.any():
        cell = table.describe_cell(value_column, int(is_conflict.argmax()))
        raise DRMError(f"{cell}, but its flag has the opposite side.", remedy="Correct one of them.")
    return np.where(sides == EXACT, cell_sides, sides)


def apply_common_limits(observations: Observations, options: TableOptions) -> tuple[Observations, Censoring]:
    """Move each censored value to the common limit of its side. Return the result, and the limits."""
    censoring = options.censoring
    if not observations.sides.any():
        return observations, censoring
    if observations.values.shape[1] > 1:
        raise DRMError("Limits of detection require scalar data.", remedy="Fit one column alone.")
    values = observations.values.copy()
    notes = list(observations.notes)
    for side, given_limit in ((BELOW, censoring.below), (ABOVE, censoring.above)):
        is_censored = (observations.sides[:, 0] == side) & observations.is_complete
        if not is_censored.any():
            continue
        row_limits = np.where(is_censored, observations.values[:, 0], np.nan)
        limit = _select_limit(observations, row_limits, side, options) if given_limit is None else given_limit
        censoring = replace(censoring, below=limit) if side == BELOW else replace(censoring, above=limit)
        is_beyond = side * row_limits < side * limit
        values[is_censored] = limit
        if is_beyond.any():
            notes.append(_drop_beyond_limit(observations, row_limits, side, limit, options))
            values[is_beyond] = np.nan
        if given_limit is None or (side * row_limits > side * limit).any():
            cost = _count_censored_measurements(observations, side, np.array([limit]))[0]
            cause = (
                f"The common {'lower' if side == BELOW else 'upper'} limit is {limit:.15g}. Censoring every "
                f"row there is valid, and costs {cost:,.0f} of the measured values."
            )
            notes.append(Note("common-limit", cause))
    sides = np.zeros_like(observations.sides)
    return replace(observations, values=values, sides=sides, notes=tuple(notes)), censoring


def _select_limit(
    observations: Observations, row_limits: np.ndarray, side: int, options: TableOptions
) -> float:
    """Return the limit that covers all `row_limits`. Only a column of flags may set it implicitly."""
    stated_limits = np.unique(row_limits[~np.isnan(row_limits)])[::side]  # The most restrictive is first.
    if len(stated_limits):
        _check_limit_cost(observations, row_limits, stated_limits, side, options)
        if observations.columns.censored:
            return float(stated_limits[0])
    is_cause = row_limits == stated_limits[0] if len(stated_limits) else observations.sides[:, 0] == side
    row = observations.get_row_name(int(is_cause.argmax()))
    suggestion = float(stated_limits[0]) if len(stated_limits) else "LIMIT"
    raise DRMError(
        f"Row {row} has a value that is censored, not missing.",
        remedy=f"Give the {'highest limit of detection' if side == BELOW else 'lowest upper limit'} with "
        + format_option_and_flag(_LIMIT_OPTIONS[side], suggestion)
        + ".",
    )


def _count_censored_measurements(observations: Observations, side: int, limits: np.ndarray) -> np.ndarray:
    """Return, for each of `limits`, the number of measured values at or beyond it."""
    is_measured = observations.is_complete & (observations.sides[:, 0] == EXACT)
    keys = -side * observations.values[is_measured, 0]
    order = np.argsort(keys)
    counts = np.ones(len(keys)) if observations.counts is None else observations.counts[is_measured]
    cumulative_counts = np.append(0, np.nancumsum(counts[order]))
    return cumulative_counts[np.searchsorted(keys[order], -side * limits, side="right")]


def _check_limit_cost(
    observations: Observations,
    row_limits: np.ndarray,
    stated_limits: np.ndarray,
    side: int,
    options: TableOptions,
) -> None:
    """Reject ``stated_limits[0]`` if a few rows, or any number of rows, make it censor most of the data."""
    costs = _count_censored_measurements(observations, side, np.append(stated_limits, -side * np.inf))
    costs, measured_count = costs[:-1], costs[-1]
    is_stated = ~np.isnan(row_limits)
    counts = None if observations.counts is None else np.nan_to_num(observations.counts[is_stated])
    rows_per_limit = np.bincount(np.searchsorted(side * stated_limits, side * row_limits[is_stated]), counts)
    dropped_counts = rows_per_limit.cumsum() - rows_per_limit
    best = int(np.argmin(costs + MAX_COST_PER_ROW * dropped_counts))
    if costs[0] > MAX_CENSORED_PROPORTION * measured_count:
        best = max(best, int(np.argmax(costs <= measured_count / 2)))
    is_avoidable = costs[0] - costs[best] >= max(MIN_COSTLY_VALUES, MIN_COSTLY_PROPORTION * measured_count)
    if is_avoidable:
        limit = float(stated_limits[best])
    elif costs[0] >= max(MIN_COSTLY_VALUES, MAX_COST_PER_ROW * rows_per_limit.sum(), measured_count / 2):
        is_measured = observations.is_complete & (observations.sides[:, 0] == EXACT)
        limit = side * float((side * observations.values[is_measured, 0]).max())
    else:
        return
    rows = np.flatnonzero(side * row_limits < side * limit)
    options.checks.reject(
        CheckKind.COSTLY_LIMIT,
        f"The common limit would be {stated_limits[0]:.15g}, which censors {costs[0]:,.0f} of the "
        f"{measured_count:,.0f} measured values. The cause is {format_count(len(rows), 'row')} with a limit "
        f"beyond {limit:.15g}: {_format_rows(observations, row_limits, rows, side)}.",
        "To drop those rows and keep the rest, give "
        + format_option_and_flag(_LIMIT_OPTIONS[side], limit)
        + " and "
        + format_option_and_flag("drop_beyond_limit", True)
        + ".",
    )


def _format_rows(observations: Observations, row_limits: np.ndarray, rows: np.ndarray, side: int) -> str:
    """Return the `rows` with their limits, the most restrictive first."""
    rows = rows[np.argsort(side * row_limits[rows], kind="stable")]
    return format_list((f"row {observations.get_row_name(row)} ({row_limits[row]:.15g})" for row in rows), 6)


def _drop_beyond_limit(
    observations: Observations, row_limits: np.ndarray, side: int, limit: float, options: TableOptions
) -> Note:
    """Return a note on the rows that `limit` does not cover. Raise unless they may be dropped."""
    rows = np.flatnonzero(side * row_limits < side * limit)
    cause = (
        f"The limit of {format_count(len(rows), 'row')} is beyond "
        + format_option(_LIMIT_OPTIONS[side], limit)
        + f": {_format_rows(observations, row_limits, rows, side)}."
    )
    if options.drop_beyond_limit:
        return Note("dropped-limits", cause + " Those rows were dropped.")
    raise DRMError(
        cause,
        remedy="Cover them with "
        + format_option_and_flag(_LIMIT_OPTIONS[side], side * float((side * row_limits[rows]).min()))
        + ", or drop them with "
        + format_option_and_flag("drop_beyond_limit", True)
        + ".",
    )
