"""Conversion of a table's columns to labels, and selection of populations by `only` and `omit`."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence

from drmcvx.data.cell_text import make_similarity_key, normalize_text, quote_cell
from drmcvx.data.factors import Factor
from drmcvx.data.input_checks.groups import check_missing_groups
from drmcvx.data.labels import MAX_DISTINCT_LABELS, check_population_count, sort_labels
from drmcvx.data.options import DEFAULT_MISSING, TableOptions
from drmcvx.data.table import Table, factorize_column, format_cell
from drmcvx.utils.exceptions import DRMError, LabelError
from drmcvx.utils.formatting import format_list
from drmcvx.utils.messages import format_option
from drmcvx.utils.notes import Note

# A treatment may be "None", an element "Na", and a category "Missing".
_MISSING_LABELS = DEFAULT_MISSING - {"None", "none", "NONE", "Na", "Nan", "Missing", "missing", "MISSING"}
_MINUS_SIGNS = frozenset(["-", "--", "---"])


def read_label_column(table: Table, column: int, options: TableOptions) -> Factor:
    """Return a column of clusters or strata. A row whose label is missing has none."""
    return _remove_missing_labels(_read_labels(table, column, options), table, options)


def read_group_column(table: Table, column: int, options: TableOptions) -> Factor:
    """Return a column of population labels, in category order, in code order, or else sorted."""
    all_labels = _read_labels(table, column, options)
    if len(all_labels.labels) > MAX_DISTINCT_LABELS and not options.only:
        check_population_count(len(all_labels.labels))
    groups = _remove_missing_labels(all_labels, table, options)
    check_missing_groups(table, column, all_labels, groups, options)
    groups = groups.resolve_similar_labels(options.similar_labels)
    is_categorical = table.is_typed and table.get_column(column).dtype == "category"
    return groups if is_categorical or table.value_labels.get(column) else groups.sort_labels()


def _read_labels(table: Table, column: int, options: TableOptions) -> Factor:
    entries = table.get_column(column)
    factor = factorize_column(entries)
    if value_labels := table.value_labels.get(column):
        factor = _apply_value_labels(factor.sort_labels(), value_labels, options.missing or ())
    elif table.is_file:
        factor = factor.rename_labels([format_cell(label) for label in factor.labels])
    elif entries.dtype.kind == "f" and all(float(str(label)).is_integer() for label in factor.labels):
        # pandas stores an integer column with missing values as floats.
        factor = factor.rename_labels([int(float(str(label))) for label in factor.labels])
    return factor.normalize_labels()


def _apply_value_labels(
    factor: Factor, value_labels: Mapping[Hashable, str], missing: Collection[str]
) -> Factor:
    """Replace codes by their value labels. Codes that share a label stay distinct: "Mill (1)", "Mill (2)"."""
    codes = [format_cell(entry) for entry in factor.labels]
    labels = [normalize_text(value_labels.get(entry, "")) or format_cell(entry) for entry in factor.labels]
    label_counts = Counter(map(make_similarity_key, labels))
    names = []
    for code, label in zip(codes, labels, strict=True):
        if code in missing:
            names.append(code)
        elif label_counts[make_similarity_key(label)] > 1 and label not in missing:
            names.append(f"{label} ({code})")
        else:
            names.append(label)
    return factor.rename_labels(names)


def _remove_missing_labels(factor: Factor, table: Table, options: TableOptions) -> Factor:
    """Return `factor` without the spellings of a missing value, except those that `only` or `omit` name."""
    if options.missing is not None:
        missing = options.missing_spellings
    elif table.is_typed:
        return factor
    else:
        missing = _MISSING_LABELS - _MINUS_SIGNS if "+" in factor.labels else _MISSING_LABELS
    missing -= {
        normalize_text(part) for text in (*options.only, *options.omit) for part in (text, *text.split(","))
    }
    return factor.rename_labels([None if str(label) in missing else label for label in factor.labels])


def select_populations(
    aliases: Mapping[Hashable, Sequence[Hashable]], options: TableOptions
) -> tuple[list[Hashable], list[Note]]:
    """Return the labels that `only` and `omit` keep, and a note on the others.

    `aliases` maps each label to the parts that it was crossed from. Each part also selects it.
    """
    names = {label: {str(name) for name in (label, *parts)} for label, parts in aliases.items()}
    known = set().union(*names.values())
    only, omit = (_resolve_labels(requested, known) for requested in (options.only, options.omit))
    kept = [label for label, own in names.items() if not own & omit and (not only or own & only)]
    if len(kept) == len(aliases):
        return kept, []
    if len(kept) < 2:
        raise DRMError(
            "A comparison needs at least two samples, and "
            + format_option("only")
            + " or "
            + format_option("omit")
            + f" leaves {len(kept)}.",
            remedy="Keep more.",
        )
    omitted = [label for label in aliases if label not in kept]
    return kept, [Note("omitted-populations", f"Omitted as requested: {format_list(omitted, 6)}.")]


def _resolve_labels(requested: Sequence[str], known: set[str]) -> set[str]:
    """Return the `requested` labels. "a,b" is two labels, unless a population has that label."""
    labels = {
        normalize_text(part)
        for text in requested
        for part in ([text] if normalize_text(text) in known else text.split(","))
    }
    if unknown := labels - known:
        raise LabelError(
            f"No population is labelled {quote_cell(min(unknown))}.",
            remedy=f"The labels are: {format_list(sort_labels(known), 40)}.",
        )
    return labels
