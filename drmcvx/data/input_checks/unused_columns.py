"""Checks for an unused column that changes what the values mean: weights, counts, flags or events."""

import re
from collections.abc import Iterator

import numpy as np

from drmcvx.data.cell_parser import ABOVE, BELOW, EXACT
from drmcvx.data.cell_text import fold_text, format_option_and_flag, is_integer_text
from drmcvx.data.check_policy import CheckKind
from drmcvx.data.columns import list_unused_columns
from drmcvx.data.factors import Factor
from drmcvx.data.input_checks.layout import preview_cells
from drmcvx.data.nondetects import FALSE_FLAGS, TRUE_FLAGS, is_detection_name, parse_flag, read_flag_column
from drmcvx.data.observations import Observations
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import PREVIEW_ROWS

MAX_FREQUENCY_TABLE_ROWS = 10_000
MIN_FILLED_PROPORTION = 0.75  # Of all pairs of a group and a value, in a frequency table.
MAX_UNUSED_COLUMNS = 5  # A table with more is a frequency table only if a column is named as counts.
MAX_FLAG_COUNT = 10  # Distinct entries in a column of flags or events.
MIN_FLAGGED_VALUES = 5  # Fewer flagged values are equal by chance.
MAX_COMPARED_VALUES = 5_000

_COUNT_WORDS = frozenset(["count", "counts", "freq", "frequency", "n"])
_CENSORING_WORDS = frozenset(["cen", "cens", "censor", "censored", "censoring", "cnsr"])
_FLAG_WORDS = _CENSORING_WORDS | {"nd", "bdl", "lod", "loq", "nondetect", "detect", "detected", "detection"}
_FLAG_QUALIFIERS = frozenset(
    ["is", "non", "not", "below", "left", "limit", "flag", "ind", "indicator", "result"]
)
_EVENT_WORDS = _CENSORING_WORDS | {
    *("event", "status", "fustat", "died", "dead", "death", "deceased", "delta", "failed", "failure"),
    *("relapse", "recurrence", "observed", "churn", "churned", "arrest", "dropout"),
}
_EVENT_ENTRIES = TRUE_FLAGS | FALSE_FLAGS | _EVENT_WORDS | {"2", "alive", "living", "suspended"}
_TIME_WORD = re.compile(
    r"(?:fu|surv|life|s)?times?|surv\w*|life(?:span)?|duration|follow(?:up)?|tenure|tte|os|pfs|dfs|rfs|t"
    r"|(?:hour|day|week|month|year|cycle)s|week|hrs|yrs"
)


def split_words(name: object) -> set[str]:
    """Return the lower-case words of a column name.

    >>> sorted(split_words("CuCen_flag2"))
    ['cen', 'cu', 'flag']
    """
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()))


def check_weight_variable(observations: Observations, options: TableOptions) -> None:
    """Reject an SPSS file whose weight variable has no role. The file does not say which role it needs."""
    table, columns = observations.table, observations.columns
    if table.weight_column not in (None, *columns.counts, *columns.sampling_weights):
        name = table.names[table.weight_column or 0]
        options.checks.reject(
            CheckKind.UNUSED_WEIGHT,
            f"The file declares column {name!r} as its weight variable, but that column is not used.",
            "If it holds frequencies, give "
            + format_option_and_flag("counts", name)
            + ". If it holds survey weights, give "
            + format_option_and_flag("sampling_weights", name)
            + ".",
        )


def check_unused_counts(observations: Observations, options: TableOptions) -> None:
    """Reject a frequency table whose column of counts is not used."""
    table, columns = observations.table, observations.columns
    unused = list_unused_columns(table.names, columns)
    if columns.counts or not (columns.group and unused) or len(table) > MAX_FREQUENCY_TABLE_ROWS:
        return
    indices = np.concatenate(observations.indices_by_group)
    distinct, value_codes = np.unique(observations.values[indices], axis=0, return_inverse=True)
    if not 2 <= len(distinct) <= MIN_FILLED_PROPORTION * len(indices):
        return
    cells = observations.groups.codes[indices].astype(int) * len(distinct) + value_codes.ravel()
    _, repeats = np.unique(cells, return_counts=True)
    is_balanced = repeats.min() == repeats.max()
    is_filled = len(repeats) >= MIN_FILLED_PROPORTION * len(distinct) * len(observations.groups.labels)
    # A column that is named as counts is reported in preference to any other.
    for column in sorted(unused, key=lambda j: not split_words(table.names[j]) <= _COUNT_WORDS):
        texts = preview_cells(table, column)
        if not all(is_integer_text(text) and "-" not in text for text in texts):
            continue
        steps = np.diff([float(text) for text in texts])
        words = split_words(table.names[column])
        if words and words <= _COUNT_WORDS:
            is_suspect = is_balanced or _is_cross_classified(observations, column)
        else:
            is_counter = 2 * np.isin(steps, (0, 1)).sum() > len(steps)
            is_indicator = set(texts) <= {"0", "1"}
            is_table = is_balanced and is_filled and (repeats[0] == 1 or repeats[0] < len(distinct))
            is_table &= len(unused) <= MAX_UNUSED_COLUMNS
            is_suspect = is_table and not (is_counter or is_indicator or columns.sampling_weights)
        if is_suspect and steps.any():
            options.checks.reject(
                CheckKind.UNUSED_COUNTS,
                "The table looks like a frequency table, but each row would count as one observation.",
                f"If column {table.quote_name(column)} holds the frequencies, give "
                + format_option_and_flag("counts", table.names[column])
                + ".",
            )


def _is_cross_classified(observations: Observations, count_column: int) -> bool:
    """Return whether the other columns identify each row, and half of their combinations occur."""
    frame = observations.table.frame
    others = frame.iloc[:, [j for j, name in enumerate(frame.columns) if j != count_column and name != ""]]
    others = others.astype(str)
    return bool(2 * len(frame) >= others.nunique().astype(float).prod() and not others.duplicated().any())


def _iterate_indicators(observations: Observations, columns: list[int]) -> Iterator[tuple[int, Factor]]:
    """Yield each of `columns` that has few distinct entries, as flags aligned with the observations."""
    table = observations.table
    for column in columns:
        try:
            distinct_count = table.get_column(column).iloc[:PREVIEW_ROWS].nunique()
        except TypeError, NotImplementedError:  # The column holds lists or records.
            continue
        if distinct_count <= MAX_FLAG_COUNT:
            yield column, observations.align_factor(read_flag_column(table, column))


def _is_time_name(name: object) -> bool:
    words = split_words(name)
    return "age" not in words and any(map(_TIME_WORD.fullmatch, words))


def check_survival_data(observations: Observations, options: TableOptions) -> None:
    """Reject times with an event indicator, whether it is unused or is given as `censored`."""
    table, columns = observations.table, observations.columns
    unused = list_unused_columns(table.names, columns)
    is_time = observations.unit == "s" or any(_is_time_name(table.names[j]) for j in columns.value)
    has_other_time = any(_is_time_name(table.names[j]) for j in unused)
    values = observations.values[:, 0]
    candidates = [j for j in unused if split_words(table.names[j]) & _EVENT_WORDS]
    for column, flags in _iterate_indicators(observations, [*columns.censored, *candidates]):
        is_named_event = split_words(table.names[column]) == {"event"} and not has_other_time
        if not (is_time or is_named_event):
            continue
        if column in columns.censored:  # One upper limit for all rows is valid, and "<" is explicit.
            is_above = observations.sides[:, 0] == ABOVE
            is_suspect = bool(TRUE_FLAGS & set(flags.labels)) or len(np.unique(values[is_above])) > 1
        else:
            upper_limit = options.censoring.limits[1]
            is_covered = any(
                (values[flags.codes == k] >= upper_limit).all() for k in range(len(flags.labels))
            )
            is_suspect = len(flags.labels) > 1 and set(flags.labels) <= _EVENT_ENTRIES and not is_covered
        if is_suspect:
            options.checks.reject(
                CheckKind.SURVIVAL_DATA,
                f"Column {table.quote_name(columns.value[0])} looks like survival times, with column "
                f"{table.quote_name(column)} as the event indicator. drmcvx does not analyse times that are "
                "right-censored at different points of follow-up.",
                "Use a log-rank test or a Cox model, such as scipy.stats.logrank, lifelines, or R's survival "
                "package.",
            )


def check_unused_flags(observations: Observations, options: TableOptions) -> None:
    """Reject an unused column that flags non-detects, unless the given limits cover the flagged values."""
    table, columns = observations.table, observations.columns
    if columns.censored:
        return
    unused = list_unused_columns(table.names, columns)
    value_words = set().union(*(split_words(table.names[j]) for j in columns.value))
    lower_limit, upper_limit = options.censoring.limits
    values = observations.values[:, 0]
    # A column with a leading cell that is not a flag is excluded without being factorized.
    candidates = [j for j in unused if all(_is_flag(cell) for cell in set(preview_cells(table, j)))]
    for column, flags in _iterate_indicators(observations, candidates):
        sides = _parse_flag_sides(table.names[column], flags, observations.is_complete)
        if sides is None or not (
            (values[sides == BELOW] > lower_limit).any() or (values[sides == ABOVE] < upper_limit).any()
        ):
            continue
        words = split_words(table.names[column])
        is_named = bool(words & _FLAG_WORDS) and words <= _FLAG_WORDS | _FLAG_QUALIFIERS | value_words
        # "zinc_flag" belongs to the unused column "zinc".
        is_for_other = not words & value_words and any(
            set() < split_words(table.names[j]) < words for j in unused
        )
        if is_named or (
            not is_for_other and (_has_laboratory_flags(flags) or _are_limits(values, sides != EXACT))
        ):
            options.checks.reject(
                CheckKind.UNUSED_CENSORING,
                f"Column {table.quote_name(column)} looks like flags for non-detects, but is not used, "
                "so the limits of detection would count as measurements.",
                "If it marks values that are below or above a limit, give "
                + format_option_and_flag("censored", table.names[column])
                + ".",
            )


def _is_flag(cell: str) -> bool:
    return cell in DEFAULT_MISSING or parse_flag(fold_text(cell)) is not None


def _parse_flag_sides(name: object, flags: Factor, is_complete: np.ndarray) -> np.ndarray | None:
    """Return the side of each observation, if all the entries are flags and only some rows are censored."""
    label_sides = [parse_flag(flag) for flag in flags.labels]
    if None in label_sides:
        return None
    sides_by_code = np.array([*label_sides, EXACT], dtype=np.int8)
    if is_detection_name(name) and TRUE_FLAGS & set(flags.labels):
        sides_by_code = BELOW * (sides_by_code == EXACT).astype(np.int8)
    sides = sides_by_code[flags.codes]
    return None if sides.all() else sides * is_complete


def _has_laboratory_flags(flags: Factor) -> bool:
    """Return whether the flags have no other common meaning. 1 has, and so has U beside Y and N."""
    markers = {flag for flag in flags.labels if parse_flag(flag) != EXACT} - TRUE_FLAGS
    return set(flags.labels) <= {"=", "u", "j", "e"} if markers == {"u"} else bool(markers)


def _are_limits(values: np.ndarray, is_flagged: np.ndarray) -> bool:
    """Return whether the flagged values repeat a few low positive numbers, while the others seldom repeat."""
    step = len(values) // MAX_COMPARED_VALUES + 1
    values, is_flagged = values[::step], is_flagged[::step]
    flagged = values[is_flagged & (values > 0)]
    others = values[~is_flagged & ~np.isnan(values)]
    if min(len(flagged), len(others)) < MIN_FLAGGED_VALUES or 3 * len(np.unique(flagged)) > len(flagged):
        return False
    comparable = others[: max(len(flagged), 2 * MIN_FLAGGED_VALUES)]
    others_vary = len(np.unique(comparable)) >= 0.7 * len(comparable)
    overlaps = others.min() < flagged.max()  # An indicator of low values would flag all below a threshold.
    return bool(others_vary and overlaps and np.median(flagged) < np.median(others))
