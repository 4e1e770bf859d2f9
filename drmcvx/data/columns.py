"""Resolution of column names to positions, and validation of the roles that they are given."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from drmcvx.data.cell_text import fold_text, format_option_and_flag, normalize_text, quote_cell
from drmcvx.data.labels import check_population_count, sort_labels
from drmcvx.utils.exceptions import DRMError
from drmcvx.utils.formatting import format_list


@dataclass(frozen=True)
class ColumnRoles[Column]:
    """The columns, as names or as positions, that were given to each argument of the same name."""

    value: list[Column]
    group: list[Column]
    counts: list[Column]
    sampling_weights: list[Column]
    cluster: list[Column]
    strata: list[Column]
    censored: list[Column]

    @property
    def numeric(self) -> list[Column]:
        """The columns that hold numbers, starting with `value`."""
        return [*self.value, *self.counts, *self.sampling_weights]

    @property
    def categorical(self) -> list[Column]:
        """The columns that hold labels or flags. One column may have several of these roles."""
        return list(dict.fromkeys([*self.group, *self.cluster, *self.strata, *self.censored]))

    @property
    def used(self) -> list[Column]:
        """The columns that have any role."""
        return [*self.numeric, *self.categorical]


def match_name(names: Sequence[Hashable], requested: Hashable) -> list[int]:
    """Return the positions of `requested`: exact matches, or else matches up to case and spacing."""
    if requested != "" and requested in names:
        return [index for index, name in enumerate(names) if name == requested]
    for normalize in (normalize_text, fold_text, lambda text: fold_text(text).lstrip("# ")):
        key = normalize(str(requested))
        matches = [index for index, name in enumerate(names) if normalize(str(name)) == key]
        if key and matches:
            return matches
    return []


def split_names(names: Sequence[Hashable], requested: Sequence[Hashable]) -> list[Hashable]:
    """Return `requested` with "a,b" split into two names, unless a column has that name."""
    parts: list[Hashable] = []
    for name in requested:
        parts += name.split(",") if isinstance(name, str) and not match_name(names, name) else [name]
    return parts


def describe_columns(names: Sequence[Hashable]) -> str:
    """Return a sentence that lists the column names."""
    return f"The columns are: {format_list([name for name in names if name != ''], 40)}."


def list_unused_columns(names: Sequence[Hashable], columns: ColumnRoles[int]) -> list[int]:
    """Return the named columns that have no role."""
    used = set(columns.used)
    return [index for index, name in enumerate(names) if name != "" and index not in used]


def resolve_columns(names: Sequence[Hashable], requested: ColumnRoles[Hashable]) -> ColumnRoles[int]:
    """Return the positions of the `requested` columns. `value` defaults to the columns with no other role."""
    columns = ColumnRoles(
        **{
            role: [_find_column(names, name) for name in split_names(names, role_names)]
            for role, role_names in vars(requested).items()
        }
    )
    if not columns.value:
        unused = [names[index] for index in list_unused_columns(names, columns)]
        if not (columns.group or columns.counts or columns.censored):
            check_population_count(len(unused))
        elif len(unused) != 1:
            raise DRMError(
                "Name the column of observations with " + format_option_and_flag("value", "COLUMN") + ".",
                remedy=describe_columns(names),
            )
        columns = replace(columns, value=[_find_column(names, name) for name in sort_labels(unused)])
    _validate_roles(names, columns)
    return columns


def _find_column(names: Sequence[Hashable], requested: Hashable) -> int:
    matches = match_name(names, requested)
    if not matches:
        raise DRMError(f"There is no column {quote_cell(requested)}.", remedy=describe_columns(names))
    if len(matches) > 1:
        raise DRMError(f"Several columns are named {quote_cell(requested)}.", remedy="Rename all but one.")
    return matches[0]


def _validate_roles(names: Sequence[Hashable], columns: ColumnRoles[int]) -> None:
    """Reject a combination of roles that is neither a long nor a wide layout."""
    for column in (*columns.value, *columns.counts):
        if columns.used.count(column) > 1:
            raise DRMError(
                f"Column {quote_cell(names[column])} is requested twice.", remedy="Give each column one role."
            )
    if len(columns.sampling_weights) > 1:
        raise DRMError(format_option_and_flag("sampling_weights") + " takes one column.")
    if columns.group and len(columns.counts) > 1:
        raise DRMError(
            "With a group column there is one column of counts.",
            remedy="Name one, or omit " + format_option_and_flag("group") + ".",
        )
    if not columns.group:
        _validate_wide_roles(names, columns)
    if columns.censored and len(columns.censored) != len(columns.value):
        raise DRMError(
            format_option_and_flag("censored") + " needs one column of flags for each column of values.",
            remedy="Name them in the same order as in " + format_option_and_flag("value") + ".",
        )


def _validate_wide_roles(names: Sequence[Hashable], columns: ColumnRoles[int]) -> None:
    if columns.counts and (len(columns.value) != 1 or len(columns.counts) == 1):
        raise DRMError(
            "Without a group column, "
            + format_option_and_flag("counts")
            + " names one column for each population, and "
            + format_option_and_flag("value")
            + " the one column of scores.",
            remedy="For one column of counts, give " + format_option_and_flag("group", "COLUMN") + ".",
        )
    if len(columns.value) == 1 and not columns.counts:
        raise DRMError(
            f"Column {quote_cell(names[columns.value[0]])} alone is one sample.",
            remedy="Name the column of population labels with "
            + format_option_and_flag("group", "COLUMN")
            + ", or name one column for each population.",
        )
    check_population_count(len(columns.counts or columns.value))
